"""Short logs of plants made of lags, in open loop and under a PI."""

import numpy as np
from scipy import signal

import dpc


def step(before, after):
    return np.repeat([0.0, 10], [before, after])


def bumps(hold):
    return np.repeat([0.0, 10, 0, -10, 0], hold)


def sampled(numerator, denominator, delay=0):
    """The taps of a continuous plant whose input is held, for `lfilter`."""
    b, a, _ = signal.cont2discrete((numerator, denominator), 1)
    return np.append(np.zeros(delay), b), a


def polynomial(lags):
    return np.poly(-1 / np.array(lags)) * np.prod(lags)


def oven(u, gain=1.0, lags=(20, 5), delay=4):
    return signal.lfilter(*sampled([gain], polynomial(lags), delay), u)


def logged(u, y, noise, dt=1, *names, seed=0):
    """The plant rests at u = 40 and y = 50."""
    y = 50 + np.array(y) + np.random.default_rng(seed).normal(0, noise, np.shape(y))
    return dpc.Trajectory(40 + np.array(u), y, dt, *names)


def under_pi(set_points, loads=0.0, gain=1.0, play=0.0, noise=0.05, seed=0, keep=True):
    """The oven under a PI, with `play` in its valve. The record may `keep` the set points."""
    rng, (b, a) = np.random.default_rng(seed), sampled([gain], polynomial((20, 5)), 4)
    state, y, total, stem, rows = np.zeros(len(b) - 2), 0.0, 0.0, 0.0, []
    for wanted, load in zip(set_points, np.broadcast_to(loads, len(set_points)), strict=True):
        reading = y + noise * rng.normal()
        total += 0.06 / gain * (wanted - reading)
        u = total + 1.3 / gain * (wanted - reading)
        rows.append((round(40 + u, 2), 50 + reading))
        stem = np.clip(stem, u - play / 2, u + play / 2)
        (y,), state = signal.lfilter(b[1:], a, [stem + load], zi=state)
    return dpc.Trajectory(*np.transpose(rows), 1, set_points=50 + set_points if keep else None)


def effect_of(identification):
    (effect,) = identification.effects.values()
    return effect


def kinds(identification):
    return [finding.kind for finding in identification.findings]

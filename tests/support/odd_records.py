"""Short, odd and degenerate records with options to match, each from a seed."""

import numpy as np
from scipy.signal import lfilter

import dpc


def _input(rng, samples):
    k, hold = np.arange(samples), int(rng.choice([1, 3, 20]))
    shapes = [
        lambda: rng.normal(size=samples // hold + 1).repeat(hold)[:samples],
        lambda: np.sign(rng.normal(size=samples // hold + 1)).repeat(hold)[:samples],
        lambda: 1.0 * (k >= rng.integers(samples)),
        lambda: 1.0 * (k == rng.integers(samples)),
        lambda: np.sin(k * rng.uniform(0.01, 3)),
        lambda: k / samples,
        lambda: np.zeros(samples),
    ]
    return shapes[rng.choice(7, p=[0.3, 0.3, 0.2, 0.05, 0.05, 0.05, 0.05])]()


def _answer(rng, u):
    poles = rng.choice([0, 0.5, 0.9, 0.9, 0.99, 1, 1.01, -0.7], rng.integers(1, 3))
    delay = rng.choice([0, 1, 1, 1, 2, 5, 30, 61])
    return lfilter([0] * delay + [rng.choice([0, 0.1, 0.1, 0.1, -1])], np.poly(poles), u)


def _sensed(rng, y):
    size = np.ptp(y) or 1.0
    y = y + rng.normal(0, size * rng.choice([0, 1e-9, 1e-3, 1e-2, 1e-2, 1]), len(y))
    if rng.random() < 0.3:
        step = size * rng.choice([0.002, 0.05, 0.7])
        y = np.round(y / step) * step
    if rng.random() < 0.1:
        y = y.clip(max=np.quantile(y, 0.7))
    if rng.random() < 0.15:
        first = rng.integers(len(y))
        y[first : first + rng.choice([1, 40])] = rng.choice([y[first], 0, -127 * size])
    return y


def odd_record(rng):
    """One or two records, and bounds for their inputs."""
    samples = int(rng.choice([3, 5, 9, 17, 33, 70, 130, 300, 600]))
    m, p = rng.choice([1, 1, 1, 1, 1, 2], 2)
    u = np.array([_input(rng, samples) for _ in range(m)])
    y = np.array([_sensed(rng, sum(_answer(rng, x) for x in u)) for _ in range(p)])
    if rng.random() < 0.1:  # the input follows the output
        u[0] = -y[0] + rng.choice([0, 0.1]) * u[0]
    units, levels = 10.0 ** rng.choice([0, 0, 0, 2, -8, 8], 2), rng.choice([0, 0, 1, 1e4], 2)
    u, y = units[0] * (u + levels[0]), units[1] * (y + levels[1])
    record = dpc.Trajectory(u.T, y.T, rng.choice([None, 1, 1e-6, 3600]))
    cut, reach = rng.integers(1, samples), units[0] * rng.choice([0.01, 3, 3, 1e4])
    records = [record[:cut], record[cut:]] if rng.random() < 0.2 else [record]
    return records, (u.mean() - reach, u.mean() + reach)


def odd_options(rng, records):
    """A few that `tune` and a controller both take. They need not suit each other."""
    y = np.hstack([x.outputs for x in records])
    choices = {
        "horizon": [1, 2, 10, 70],
        "past": [1, 2, 5, 12],
        "Q": [0, 1e-12, 1, 1e12],
        "R": [1e-9, 1, 1e9],
        "R_rate": [0, 1e-9, 1, 1e9],
        "du_bounds": [(-1e-9, 1e-9), (-1, 1), (0, 0)],
        "y_bounds": [(y.min(), y.max()), (-np.inf, y.mean()), (y.max() + 1, np.inf)],
        "soft_outputs": [1e-6, 100],
        "control_horizon": [1, 3, [1, 4], 40],
        "order": [1, 3, "auto", None, 50],
        "feedthrough": [True, False],
        "current_output": [True, False],
        "terminal_cost": ["lqr"],
        "input_target": ["steady"],
    }
    return {x: own[rng.integers(len(own))] for x, own in choices.items() if rng.random() < 0.12}

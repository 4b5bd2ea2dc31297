"""Seeded logs as people have them, of plants within and beyond the process structure."""

import control
import numpy as np

import dpc

s = control.tf("s")
PLANTS = (
    "lag",
    "lags",
    "many_lags",
    "integrator",
    "inverse",
    "lead",
    "resonance",
    "two_scales",
    "recycle",
)
LOGS = "step", "bumps", "random", "relay", "saturating", "start_up", "set_points"


def random_plant(kind, rng):
    """Sampled once a second; of gain 1, unless it integrates."""
    T, delay = np.exp(rng.uniform(np.log(5), np.log(40))), int(rng.choice([0, 1, 2, 4, 8, 14]))

    def lag(share):
        return 1 / (share * T * s + 1)

    def sampled(system, samples):
        return control.c2d(system, 1) * control.tf(1, [1] + [0] * samples, 1)

    if kind == "recycle":
        return sampled(0.7 * lag(0.3), delay // 2) + sampled(
            0.3 * lag(0.3), delay // 2 + int(rng.integers(10, 25))
        )
    systems = {
        "lag": lag(1),
        "lags": lag(1) * lag(rng.uniform(0.1, 0.8)),
        "many_lags": lag(0.3) ** 3 * lag(0.2) * lag(0.1),
        "integrator": lag(rng.uniform(0.05, 0.3)) / (2 * T * s),
        "inverse": (1 - rng.uniform(0.2, 0.6) * T * s) * lag(0.8) * lag(0.4),
        "lead": (1 + 0.6 * T * s) * lag(1.2) * lag(0.2),
        "resonance": lag(0.2) / ((0.3 * T * s) ** 2 + 2 * rng.uniform(0.15, 0.5) * 0.3 * T * s + 1),
        "two_scales": (0.7 * lag(0.3) + 0.3 * lag(3)) * lag(0.1),
    }
    return sampled(systems[kind], delay)


def old_pi(plant):
    """The gain and the integral time of a PI with a peak near 1.6, found by trial."""
    z = np.exp(1j * np.geomspace(1e-3, 3, 400))
    response = plant(z)
    crossing = np.argmax(np.unwrap(np.angle(response)) < -np.pi)
    reset, gain = (
        2 * np.pi / np.angle(z[crossing]) * (1.2 if abs(response[0]) < 2 else 4),
        0.4 / abs(response[crossing]),
    )
    gains = gain * 0.9 ** np.arange(25)[:, None]
    peaks = np.abs(1 / (1 + gains * (1 + 1 / (reset * (z - 1))) * response)).max(axis=1)
    gain = gains[np.argmax(peaks <= max(1.6, peaks.min())), 0]
    return gain, reset


def everyday_log(seed):
    """The kinds, the plant and its log. The input lies between 0 and 100."""
    rng, kinds = np.random.default_rng(seed), (PLANTS[seed % 9], LOGS[seed % 7])
    plant, kind = random_plant(kinds[0], rng), kinds[1]
    system, (gain, reset) = control.ss(plant), old_pi(plant)
    step = control.step_response(plant, np.arange(900)).outputs
    n = (
        int(np.flatnonzero(abs(step - step[-1]) > 0.05)[-1]) + 5
        if abs(step[-1]) < 2
        else int(reset)
    )
    samples = {"step": 2 * n, "bumps": 6 * n, "random": 1200}.get(kind, max(10 * n, 500))
    noise, quantum = rng.choice([0.02, 0.05, 0.12]), rng.choice([0, 0, 0.1, 0.25])
    drift = rng.choice([0, 0.15, 0.4]) / np.sqrt(n) * rng.normal(size=samples).cumsum()
    signs, k = rng.choice([-1, 1], samples), np.arange(samples)
    planned = {
        "step": 10.0 * (k >= n // 2),
        "bumps": np.array([0, 10, 0, -10, 0, 0])[k // n % 6],
        "random": 8 * signs[k // max(n // 10, 2)],
    }
    set_points = (
        30.0 * (k >= 10) if kind == "start_up" else np.array([0, 6, 0, -5])[4 * k // samples]
    )
    limit = {"saturating": 7, "start_up": 45}.get(kind, 50)
    x, total, u, rows = np.zeros(system.nstates), 0.0, 5.0, []
    for j in k:
        y = system.C[0] @ x + noise * rng.normal()
        y = np.round(y / quantum) * quantum if quantum else y
        error = set_points[j] - y
        if kind in planned:
            u = planned[kind][j]
        elif kind == "relay":
            u = 8 * np.sign(error) if abs(error) > 0.5 else u
        else:
            u = np.clip(gain * (error + total / reset), -limit, limit)
            total += error * (abs(u) < limit)
        rows.append((50 + u, 20 + y))
        x = system.A @ x + system.B[:, 0] * (u + drift[j])
    return kinds, plant, dpc.Trajectory(*np.transpose(rows), 1)

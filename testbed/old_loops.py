"""Logs of plants under the controllers that they usually have, and the verdict that each gets."""

import warnings
from dataclasses import dataclass

import control
import numpy as np

import dpc

_S = control.tf("s")
#: Each plant has a gain of about one, and is given with its dead time and a PID's K, T_i and T_d.
PLANTS = {
    "two lags": (1 / (10 * _S + 1) / (2 * _S + 1), 0, (1.5, 10, 0)),
    "dead time": (1 / (15 * _S + 1), 4, (1.2, 14, 1)),
    "three lags": (1 / (5 * _S + 1) ** 3, 0, (1.2, 11, 2)),
    "room": (1 / (50 * _S + 1) / (3 * _S + 1), 0, (4, 25, 0)),
    "level": (0.05 / _S / (2 * _S + 1), 1, (2, 30, 0)),
    "swinging": (1 / (16 * _S**2 + 3 * _S + 1), 0, (0.5, 6, 3)),
}
KINDS = "relay", "saturating", "coarse"
SAMPLES = 3000


@dataclass
class OldLoop:
    plant: control.StateSpace
    u: np.ndarray
    y: np.ndarray


def old_loop(name, kind, moved, seed):
    """No test signal is added; the set point is `moved` in steps, or stays."""
    rng = np.random.default_rng([seed, list(PLANTS).index(name), KINDS.index(kind), moved])
    lags, delay, (gain, integral, derivative) = PLANTS[name]
    plant = control.ss(control.c2d(lags, 1) * control.tf(1, [1] + [0] * delay, 1))
    A, B, C = plant.A, plant.B[:, 0], plant.C[0]
    noise, upsets = 10 ** rng.uniform(-2.5, -1.5, 2)
    memory, at_input, is_late = rng.choice([0.95, 0.995]), rng.random() < 0.5, rng.random() < 0.25
    set_points = moved * np.repeat(rng.uniform(-0.5, 0.5, 15), SAMPLES // 15)
    band, step = rng.uniform(0.02, 0.2), rng.choice([0.02, 0.05, 0.1, 0.2])
    lower = -0.45 if moved else -rng.uniform(0.5, 2) * upsets / np.sqrt(1 - memory**2)
    lower, upper = (lower, rng.choice([-lower, np.inf])) if kind == "saturating" else (-9, 9)
    x, load, total, slope, u, y = np.zeros(len(A)), 0.0, 0.0, 0.0, [1.0 * (kind == "relay")], [0.0]
    for set_point in set_points:
        y.append(C @ x + load * (not at_input) + rng.normal(0, noise))
        error = set_point - y[-1 - is_late]
        slope = 0.5 * slope + 0.5 * (y[-1 - is_late] - y[max(len(y) - 2 - is_late, 0)])
        total = np.clip(total + gain / integral * error, lower, upper)
        wanted = np.clip(total + gain * (error - derivative * slope), lower, upper)
        if kind == "relay":
            wanted = np.sign(error) if abs(error) > band else u[-1]
        u.append(np.round(wanted / step) * step if kind == "coarse" else wanted)
        x, load = A @ x + B * (u[-1] + 2 * load * at_input), memory * load + rng.normal(0, upsets)
    return OldLoop(plant, np.array(u[1:]), np.array(y[1:]))


@dataclass
class Verdict:
    warned: bool  # by a finding
    trusted: bool
    stable: bool  # on the true plant


def verdict_on(loop, R_rate=1.0):
    """The way that the manual recommends."""
    with warnings.catch_warnings(action="ignore"):
        report = dpc.report((loop.u, loop.y), horizon=25)
        controller = dpc.ReducedDPCController(25, report.past + 1, R_rate=R_rate, offset_free=True)
        try:
            review = controller.fit(report.usable).review()
        except dpc.DataError:
            return Verdict(warned=True, trusted=False, stable=False)
    trusted = review.stable and review.confidence > 0.9
    return Verdict(bool(report.findings), trusted, controller.review(loop.plant).stable)

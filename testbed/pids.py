"""PIDs on the random loops of the reference cases, judged on their true plants."""

import numpy as np

import dpc
from testbed import reference


def against_the_best(pid, loop):
    """The true peak of `pid`, and its load error over that of the best PID at equal travel."""
    difference = np.array([1, -1, 0])
    terms = difference + np.array([1 / pid.integral_time, 0, 0])
    terms += pid.derivative_time * np.array([1, -2, 1])
    denominator = np.convolve([1, -1], [pid.filter_time + 1, -pid.filter_time])
    peak, load, _, travel = loop.path.judge(
        -pid.gain * terms / denominator[0], denominator / denominator[0]
    )
    return peak, load / loop.path.best_pid(travel=travel)[1]


def logged_with_set_points(seed):
    """A random loop's log under a PI, with its set points; and that PI's gain and integral time."""
    loop = reference.module("fleet").Loop(seed)
    rng = np.random.default_rng([seed, 1])
    kp, ki = loop.path.best_pid(rng.uniform(1.25, 1.7), derivative=False)[0][:2]
    hold = int(2.7 * loop.path.settling)
    wanted = loop.y0 + loop.gain * np.repeat([0, 8, 0, -8][: rng.integers(2, 5)], hold)
    load = np.cumsum(rng.normal(0, loop.drift / np.sqrt(loop.path.settling), len(wanted)))
    advance, y, integral, rows = loop.path.running(), 0.0, 0.0, []
    for r, d in zip(wanted, load, strict=True):
        reading = loop.y0 + y + loop.noise * rng.normal()
        reading = loop.resolution * np.round(reading / loop.resolution)
        u = np.clip(integral + (kp + ki) * (r - reading), -loop.u0, 100 - loop.u0)
        integral = u - kp * (r - reading)
        rows.append((round(loop.u0 + u, 1), reading))
        y = advance(u + d)
    return dpc.Trajectory(*np.transpose(rows), 1, set_points=wanted), kp, kp / ki

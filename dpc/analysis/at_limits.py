"""What large steps of each set point do to a loop with its bounds."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import signal

from dpc.analysis.closed_loop import Scenario, run_loop, scenario_of
from dpc.analysis.performance import Performance
from dpc.analysis.plants import Plant
from dpc.common.arrays import Array, ones_where_zero
from dpc.common.display import Lines
from dpc.errors import DPCError
from dpc.formulation.constraints import row_names
from dpc.formulation.options import Options
from dpc.layout import Layout, Policy

#: A large step takes this share of the inputs' room at rest, and one beyond reach the second.
LARGE, BEYOND = 0.7, 2.0
#: But it asks for at most so many times that room at once.
SATURATING = 10.0
#: Where an input has no bound, its room is so many times its size.
FREE_ROOM = 5.0
#: A step is followed for at most so many samples.
LONGEST_STAGE = 1500
#: A signal this share of its swing from a bound is at it; an output so far from its set point has
#: given way.
NEAR = 0.02


@dataclass(frozen=True, eq=False)
class AtLimits:
    """Each set point in turn goes up, far beyond reach, down, and far beyond reach again.

    Attributes
    ----------
    overshoot : (p,) ndarray
        The most by which an output went past its set point, as a share of that step. It is infinite
        if the loop ran away.
    passed : (p,) ndarray
        The most by which an output passed its bounds, in its own unit.
    swing : (p,) ndarray
        From its lowest value to its highest.
    shaking : (m,) ndarray
        The largest standard deviation of each input once a step is over.
    gives_way : tuple of str
        For each set point beyond reach: which outputs gave way, and at which bounds.
    infeasible : int
        The samples at which no input met the bounds.
    reference : (p, samples) ndarray
        The set points, for `simulate`.
    """

    overshoot: Array
    passed: Array
    swing: Array
    shaking: Array
    gives_way: tuple[str, ...]
    infeasible: int
    reference: Array

    def lines(self, layout: Layout) -> Lines:
        """For the review."""
        names = layout.output_names
        if np.isinf(self.overshoot).any():
            yield "At limits", "after a large step the loop RUNS AWAY"
            return
        over = [f"{names[j]} by {100 * self.overshoot[j]:.0f} %" for j in layout.weighted]
        passed = [
            f"{names[j]} passes its bound by {self.passed[j]:.2g}"
            for j in np.flatnonzero(self.passed).tolist()
        ]
        yield "At limits", "; ".join([f"large steps overshoot {', '.join(over)}", *passed])
        if self.infeasible:
            yield "At limits", f"no input met the bounds at {self.infeasible} samples"
        yield from (("At limits", text) for text in self.gives_way)


def at_limits(
    policy: Policy, options: Options, best: Performance, plant: Plant, noise: Array | None = None
) -> AtLimits | None:
    """Around `plant`, whose linear loop is `best`. None without bounds, or without a set point."""
    layout = best.layout
    bounds = options.u_bounds, options.du_bounds, options.y_bounds
    if not (best.loop.stable and best.tracked and any(x.is_given for x in bounds)):
        return None
    rest = plant.read(0, plant.state, plant.inputs)
    stages = list(_stages(options, best, plant.inputs[layout.commanded], rest))
    length, set_points = _stage_length(options, best), np.array([x for _, x, _ in stages])
    scenario = scenario_of(layout, plant, set_points.repeat(length, axis=0).T, noise, None)
    figures = np.zeros((3, layout.outputs))
    try:
        with np.errstate(over="ignore", invalid="ignore"):
            u, y, statuses = run_loop(policy, layout, plant, scenario, "hold")[:3]
    except DPCError:
        overshoot, passed, swing = figures + np.inf
        return AtLimits(
            overshoot, passed, swing, np.full(layout.inputs, np.inf), (), 0, scenario.reference
        )
    (overshoot, passed, _), swing, gives_way = figures, np.ptp(y, axis=1), []
    lower, upper = options.y_bounds.box(layout.outputs)[..., None]
    for k, (j, set_point, is_beyond) in enumerate(stages):
        if j is None:
            continue
        own, end = y[:, k * length :][:, :length], (k + 1) * length - 1
        passed[:] = np.maximum(passed, np.maximum(own - upper, lower - own).max(axis=1))
        if is_beyond:
            gives_way += _who_gives_way(options, best, scenario, u, y, end, j)
        elif abs(step := set_point[j] - own[j, 0]) > NEAR * swing[j]:
            overshoot[j] = max(overshoot[j], ((own[j] - set_point[j]) / step).max())
    passed[passed < 1e-6 * swing] = 0.0
    ends = u.reshape(len(u), len(stages), length)[..., -length // 3 :]
    shaking = signal.detrend(ends).std(axis=2).max(axis=1)
    held = sum(x == "hold" for x in statuses)
    return AtLimits(overshoot, passed, swing, shaking, tuple(gives_way), held, scenario.reference)


def _stages(
    options: Options, best: Performance, u: Array, y: Array
) -> Iterator[tuple[int | None, Array, bool]]:
    """The output whose set point steps, all set points, and whether it is beyond reach."""
    layout, p = best.layout, best.layout.outputs
    box, band = options.u_bounds.box(layout.inputs), options.y_bounds.box(p)
    if np.any(u != u.clip(*box)) or np.any(y != y.clip(*band)):
        yield None, (y := y.clip(*band)), False
    room = np.where(np.isfinite(box), np.abs(box - u), FREE_ROOM * best.scaling.inputs)
    room = np.maximum(room, 0.05 * room.sum(axis=0))
    answers = best.loop.steps(int(best.settling.clip(2, LONGEST_STAGE).max()))[:, p:, :p]
    peaks, steady = np.abs(answers).max(axis=0), best.loop.at_rest[p:, :p]
    gives_way = len(layout.weighted) > 1 or options.y_bounds.is_given
    for j in best.tracked:
        for sign in (1, -1):
            own = np.where(sign * steady[:, j] > 0, room[1], room[0])
            reach = 1 / max((np.abs(steady[:, j]) / ones_where_zero(own)).max(), 1e-300)
            large = min(LARGE * reach, SATURATING / (peaks[:, j] / ones_where_zero(own)).max())
            yield j, y + sign * large * np.eye(p)[j], False
            to_bound = np.nan_to_num(abs(band[(sign + 1) // 2, j] - y[j]), posinf=0)
            beyond = BEYOND * (reach if reach < 1e3 * large else to_bound)
            if gives_way and beyond:
                yield j, y + sign * beyond * np.eye(p)[j], True
        if j != best.tracked[-1]:
            yield None, y, False


def _stage_length(options: Options, best: Performance) -> int:
    m, poles = best.layout.inputs, np.abs(np.linalg.eigvals(best.plant.A))
    rates = np.abs(options.du_bounds.box(m)).min(axis=0)
    ranges = np.minimum(best.scaling.ranges, 1e3 * best.scaling.inputs)
    travel = (ranges / np.maximum(rates, 1e-300)).max()
    lag = 1 / (1 - poles[poles < 1 - 1e-6].max(initial=0.0))
    slow = 4 * (travel + options.horizon) if travel else 0
    return int(min(2 * best.settling.max() + 3 * lag + slow + 20, LONGEST_STAGE))


def _who_gives_way(
    options: Options, best: Performance, scenario: Scenario, u: Array, y: Array, k: int, j: int
) -> list[str]:
    layout, pressed = best.layout, []
    for limits, names, x in (
        (options.y_bounds, layout.output_names, y),
        (options.u_bounds, layout.input_names, u),
    ):
        bounds = limits.polyhedron(len(x))
        near = bounds.b - bounds.A @ x[:, k] <= NEAR * np.abs(bounds.A) @ np.ptp(x, axis=1)
        pressed += [
            name for name, is_near in zip(row_names(bounds, names), near, strict=True) if is_near
        ]
    wanted, names = scenario.reference[:, k], layout.output_names
    missed = np.abs(y[:, k] - wanted) > NEAR * np.ptp(y, axis=1)
    who = [f"{names[i]} stays at {y[i, k]:.4g}" for i in layout.weighted if missed[i]]
    if not (who and pressed):
        return []
    return [f"asked for {names[j]} = {wanted[j]:.4g}, {' and '.join(who)}, by {', '.join(pressed)}"]

"""What large steps of each set point do to a loop with its bounds."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy import signal

from dpc.analysis.closed_loop import Scenario, Trace, make_scenario, run_loop
from dpc.analysis.performance import Performance
from dpc.analysis.plants import Plant
from dpc.common.arrays import Array, Flags, ones_where_zero
from dpc.common.display import Lines, as_list
from dpc.errors import DPCError
from dpc.formulation.constraints import row_names
from dpc.formulation.options import Options
from dpc.geometry.bounds import Limits
from dpc.layout import Layout, Policy
from dpc.loop.pid import SampledPID

#: A large step takes this share of the inputs' room, which is from their rest to their bounds.
LARGE_STEP_SHARE = 0.7
#: A step beyond reach is this many times the largest that the inputs can hold.
UNREACHABLE_STEP_FACTOR = 2.0
#: Without bounds, the inputs' first answer to a large step is at most this many times their room.
MOST_DEMAND_FACTOR = 10.0
#: Where an input has no bound, its room is this many times its usual size.
UNBOUNDED_ROOM_FACTOR = 5.0
#: The most samples for which one step is followed.
MOST_STAGE_SAMPLES = 1500
#: A loop has run away if its error grows to this many times the steps that it was asked for.
RUNAWAY_FACTOR = 3.0
#: A signal within this share of its swing from a bound or a set point counts as being there.
NEARNESS_SHARE = 0.02


@dataclass(frozen=True, eq=False)
class AtLimits:
    """The results of a simulated test of the loop with its bounds.

    Each set point in turn goes up, far beyond reach, down, and far beyond reach again.

    Attributes
    ----------
    overshoot : (p,) ndarray
        The most by which an output went past its set point, as a share of that step. It is infinite
        if the loop ran away.
    passed : (p,) ndarray
        The most by which an output passed its bounds, in its own unit.
    swing : (p,) ndarray
        The distance from each output's lowest value to its highest.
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
        """Yield the review's lines "At limits", with the signals' names taken from `layout`."""
        names = layout.output_names
        if np.isinf(self.overshoot).any():
            yield "At limits", "After a large step the loop RUNS AWAY."
            return
        overshoots = [
            f"{names[j]} overshoots by {100 * self.overshoot[j]:.0f} %" for j in layout.weighted
        ]
        violations = [
            f"{names[j]} passes its bound by {self.passed[j]:.2g}"
            for j in np.flatnonzero(self.passed).tolist()
        ]
        steps = "large steps, one at a time" if len(overshoots) > 1 else "large steps"
        yield "At limits", f"After {steps}, {as_list(overshoots + violations)}."
        if self.infeasible:
            yield "At limits", f"At {self.infeasible} samples, no input met the bounds."
        for sentence in self.gives_way:
            yield "At limits", sentence


class _Stage(NamedTuple):
    """One stretch of the test at limits, during which the set points are constant."""

    stepped_output: int | None  # None for a return to rest
    set_points: Array
    is_beyond_reach: bool


def at_limits(
    policy: Policy | SampledPID,
    options: Options,
    best: Performance,
    plant: Plant,
    noise: Array | None = None,
) -> AtLimits | None:
    """Simulate large steps of each set point with `policy` on `plant`, and return what happened.

    `best` is the same loop without bounds, and sizes the steps. `noise` is each sensor's standard
    deviation. The result is None if that loop is unstable, or has no bounds or no set point.
    """
    layout = best.layout
    bounds = options.u_bounds, options.du_bounds, options.y_bounds
    if not (best.loop.stable and best.tracked and any(limits.is_given for limits in bounds)):
        return None
    resting_outputs = plant.read(0, plant.state, plant.inputs)
    stages = list(_stages(options, best, plant.inputs[layout.commanded], resting_outputs))
    length = stage_length(options, best)
    reference = np.array([stage.set_points for stage in stages]).repeat(length, axis=0).T
    scenario = make_scenario(layout, plant, reference, noise, None)
    try:
        with np.errstate(over="ignore", invalid="ignore"):
            trace = run_loop(policy, layout, plant, scenario, "hold")
    except DPCError:
        return AtLimits(
            overshoot=np.full(layout.outputs, np.inf),
            passed=np.full(layout.outputs, np.inf),
            swing=np.full(layout.outputs, np.inf),
            shaking=np.full(layout.inputs, np.inf),
            gives_way=(),
            infeasible=0,
            reference=scenario.reference,
        )

    overshoot = np.zeros(layout.outputs)
    violation = np.zeros(layout.outputs)
    swing = np.ptp(trace.outputs, axis=1)
    asked = np.ptp(reference, axis=1)
    gives_way = []
    lower, upper = options.y_bounds.box(layout.outputs)[..., None]
    for k, (j, set_points, is_beyond_reach) in enumerate(stages):
        if j is None:
            continue
        end = (k + 1) * length
        y = trace.outputs[:, k * length : end]
        violation[:] = np.maximum(violation, np.maximum(y - upper, lower - y).max(axis=1))
        step = set_points[j] - y[j, 0]
        if is_beyond_reach:
            gives_way += _explain_missed_set_points(options, layout, scenario, trace, end - 1, j)
        elif abs(y[j, -1] - set_points[j]) > RUNAWAY_FACTOR * max(abs(step), asked[j]):
            overshoot[j] = np.inf
        elif abs(step) > NEARNESS_SHARE * swing[j]:
            overshoot[j] = max(overshoot[j], ((y[j] - set_points[j]) / step).max())
    violation[violation < 1e-6 * swing] = 0.0
    late_inputs = trace.inputs.reshape(layout.inputs, len(stages), length)[..., -length // 3 :]
    is_over = ~_is_under_way((reference - trace.outputs)[layout.weighted, :], length)
    shaking = signal.detrend(late_inputs).std(axis=2)[:, is_over].max(axis=1, initial=0.0)
    return AtLimits(
        overshoot=overshoot,
        passed=violation,
        swing=swing,
        shaking=shaking,
        gives_way=tuple(gives_way),
        infeasible=trace.statuses.count("hold"),
        reference=scenario.reference,
    )


def _is_under_way(errors: Array, length: int) -> Flags:
    """Say for each stage of this `length` whether an output still closes in on its set point.

    A level that ramps at its inputs' limit can arrive late, and its inputs then move with good
    reason. An output that swings or is stuck ends no nearer than it was in the first half.
    """
    by_stage = errors.reshape(len(errors), -1, length)
    remaining = np.maximum(by_stage * np.sign(by_stage[..., :1]), 0.0)
    progress = remaining[..., : length // 2].min(axis=2) - remaining[..., -1]
    largest_errors = np.abs(errors).max(axis=1, keepdims=True)
    return np.any(progress > NEARNESS_SHARE * largest_errors, axis=0)


def _stages(options: Options, best: Performance, u: Array, y: Array) -> Iterator[_Stage]:
    """Yield the set-point steps of the test at limits, for a plant that rests at `u` and `y`.

    Each tracked output takes a large step up and down. Where outputs can conflict or have bounds,
    a step beyond reach follows each of those.
    """
    layout = best.layout
    p = layout.outputs
    input_box = options.u_bounds.box(layout.inputs)
    output_box = options.y_bounds.box(p)
    if np.any(u != u.clip(*input_box)) or np.any(y != y.clip(*output_box)):
        y = y.clip(*output_box)
        yield _Stage(None, y, False)
    room_below, room_above = input_rooms(options, best, u)
    samples = int(best.settling.clip(2, MOST_STAGE_SAMPLES).max())
    peak_inputs = np.abs(best.loop.steps(samples)[:, p:, :p]).max(axis=0)
    steady_inputs = best.loop.at_rest[p:, :p]
    can_conflict = len(layout.weighted) > 1 or options.y_bounds.is_given
    for j in best.tracked:
        for sign in (1, -1):
            room = ones_where_zero(np.where(sign * steady_inputs[:, j] > 0, room_above, room_below))
            reach = 1 / max((np.abs(steady_inputs[:, j]) / room).max(), 1e-300)
            saturating_step = MOST_DEMAND_FACTOR / (peak_inputs[:, j] / room).max()
            large_step = min(LARGE_STEP_SHARE * reach, saturating_step)
            yield _Stage(j, y + sign * large_step * np.eye(p)[j], False)
            to_bound = np.nan_to_num(abs(output_box[(sign + 1) // 2, j] - y[j]), posinf=0)
            far_step = UNREACHABLE_STEP_FACTOR * (reach if reach < 1e3 * large_step else to_bound)
            if can_conflict and far_step:
                yield _Stage(j, y + sign * far_step * np.eye(p)[j], True)
        if j != best.tracked[-1]:
            yield _Stage(None, y, False)


def input_rooms(options: Options, best: Performance, u: Array) -> Array:
    """Return how far each input can move down and up from `u`, (2, m); a little even on a bound."""
    box = options.u_bounds.box(best.layout.inputs)
    rooms = np.where(np.isfinite(box), np.abs(box - u), UNBOUNDED_ROOM_FACTOR * best.scaling.inputs)
    return np.maximum(rooms, 0.05 * rooms.sum(axis=0))


def stage_length(options: Options, best: Performance) -> int:
    """Return the samples to allow for each large step, so that the loop `best` can settle.

    It allows for the plant's slowest time constant, and for the rate bounds in `options`.
    """
    rates = np.abs(options.du_bounds.box(best.layout.inputs)).min(axis=0)
    ranges = np.minimum(best.scaling.ranges, 1e3 * best.scaling.inputs)
    travel_time = (ranges / np.maximum(rates, 1e-300)).max()
    for_rate_bounds = 4 * (travel_time + options.horizon) if travel_time else 0
    poles = np.abs(np.linalg.eigvals(best.plant.A))
    time_constant = 1 / (1 - poles[poles < 1 - 1e-6].max(initial=0.0))
    # An integrator takes a large step with its input on a bound, and so at a fixed speed.
    settling_times = 6 if poles.max(initial=0.0) > 1 - 1e-6 else 2
    samples = settling_times * best.settling.max() + 3 * time_constant + for_rate_bounds + 20
    return int(min(samples, MOST_STAGE_SAMPLES))


def _explain_missed_set_points(
    options: Options, layout: Layout, scenario: Scenario, trace: Trace, sample: int, stepped: int
) -> list[str]:
    """Return a sentence on the outputs that miss their set points at `sample`, and the reason.

    `stepped` is the output whose set point is beyond reach. The list is empty if no set point is
    missed, or no bound is reached.
    """
    names = layout.output_names
    reached = _reached_bounds(options.y_bounds, names, trace.outputs, sample)
    reached += _reached_bounds(options.u_bounds, layout.input_names, trace.inputs, sample)
    set_points = scenario.reference[:, sample]
    y = trace.outputs[:, sample]
    is_missed = np.abs(y - set_points) > NEARNESS_SHARE * np.ptp(trace.outputs, axis=1)
    stops = [f"{names[j]} stops at {y[j]:.4g}" for j in layout.weighted if is_missed[j]]
    if not (stops and reached):
        return []
    request = f"a set point of {set_points[stepped]:.4g}"
    if len(stops) > 1 or not is_missed[stepped]:
        request += f" for {names[stepped]}"
    limits = f"limit {reached[0]} is" if len(reached) == 1 else f"limits {as_list(reached)} are"
    return [f"With {request}, {as_list(stops)}, because the {limits} reached."]


def _reached_bounds(limits: Limits, names: Sequence[str], values: Array, sample: int) -> list[str]:
    """Return the rows of `limits` that the signals `values` are at in `sample`, as "skin ≤ 230"."""
    bounds = limits.polyhedron(len(values))
    slack = bounds.b - bounds.A @ values[:, sample]
    is_reached = slack <= NEARNESS_SHARE * np.abs(bounds.A) @ np.ptp(values, axis=1)
    return list(compress(row_names(bounds, names), is_reached))

"""Tuning for the limits: the steady target, firm bounds, and a horizon to brake in.

A bound on samples that the inputs can barely move makes the controller kick at every noisy reading.
One that starts too late is passed, since the plan postpones the cut at every step. So each output's
bound starts where that output answers.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dpc.analysis.at_limits import AtLimits
from dpc.analysis.performance import GAIN_ERROR
from dpc.common.arrays import Array, ones_where_zero
from dpc.data.findings import Finding
from dpc.design.design import Design, redesign
from dpc.design.load_design import allowed_noise
from dpc.design.review import own_limits
from dpc.errors import DPCError
from dpc.tuning.moves import growing_blocks
from dpc.tuning.task import Choices, Task, rounded

#: A bound weighs one of these times as much as the errors over the whole horizon.
FIRMNESS = 100.0, 10.0, 1.0
#: At its limits, noise may move an input so many times as much as `input_noise` allows.
SHAKING = 1.5
#: An output answers once it moves in a sample by this share of the most that it ever does.
ANSWERS = 0.25
#: The bounded samples lie ever further apart, by this factor, and span at least so many.
SPACING, LEAST_SPAN = 1.5, 10
#: A price moves an output by this share of its size, when it changes by as much as it is.
PRICE_EFFECT = 0.005
#: Large steps may overshoot by this share, and pass a bound by the second of the output's swing.
#: So many times as much earns a warning.
OVERSHOOT, PASSED, MATTERS = 0.1, 0.01, 2.0
#: Horizons are doubled up to this while that helps, or while the overshoot is over the second
#: times what it may be.
LONGEST_TO_BRAKE, RUNS_AWAY = 500, 3.0


def implied_options(task: Task) -> Choices:
    """Those that follow from the limits and the number of inputs."""
    options, m = task.options, len(task.commanded)
    spare = m > np.count_nonzero(np.diag(options.Q.full(len(task.plant.C))))
    limited = options.y_bounds.is_given or options.prices is not None
    needs_target = spare or (limited and not isinstance(options.input_target, np.ndarray))
    implied: Choices = (
        {"steady_target": True} if needs_target and options.priorities is None else {}
    )
    return implied | ({"gain_error": GAIN_ERROR} if m > 1 else {})


class _Tried(NamedTuple):
    """A design, and what large steps did to it."""

    designed: Design
    firmness: float
    found: AtLimits | None

    @classmethod
    def from_design(cls, designed: Design, task: Task, firmness: float) -> "_Tried":
        designed = with_bounds(designed, task, firmness)
        return cls(designed, firmness, own_limits(designed.problem))

    def faults(self, task: Task) -> tuple[float, float, float]:
        """Overshoot, passed bounds and noise; each is one at its limit."""
        if (found := self.found) is None or np.isinf(found.overshoot).any():
            return (0.0 if found is None else np.inf,) * 3
        problem = self.designed.problem
        allowed = SHAKING * allowed_noise(problem.options, task.scaling)
        passed = found.passed / ones_where_zero(PASSED * found.swing + problem.margins)
        return found.overshoot.max() / OVERSHOOT, passed.max(), (found.shaking / allowed).max()


def design_for_limits(task: Task, search: Callable[[Task], Design]) -> Design:
    """What `search` finds, with bounds and a horizon that keep the limits if there are such."""
    options = task.options
    if not (options.y_bounds.is_given or options.du_bounds.is_given):
        return with_bounds(search(task), task, FIRMNESS[0])
    if options.y_bounds.is_given:
        task = replace(task, least_horizon=int(first_answers(task).max()) + LEAST_SPAN)
    best = _firmest(search(task), task)
    while (horizon := _horizon_that_helps(best, task)) is not None:
        task = replace(task, least_horizon=horizon)
        try:
            longer = _firmest(search(task), task)
        except DPCError:
            break
        if not max(longer.faults(task)) < max(best.faults(task)):
            break
        best = longer
    return best.designed._replace(findings=[*best.designed.findings, *_findings(best, task)])


def _firmest(designed: Design, task: Task) -> _Tried:
    """Of the bounds that noise does not shake the inputs at."""
    tried = []
    is_free = designed.problem.options.y_bounds.is_given and "soft_outputs" not in task.given
    for firmness in FIRMNESS if is_free else FIRMNESS[:1]:
        tried.append(_Tried.from_design(designed, task, firmness))
        if tried[-1].faults(task)[2] <= 1:
            return tried[-1]
    return min(tried, key=lambda x: max(x.faults(task)))


def with_bounds(designed: Design, task: Task, firmness: float) -> Design:
    """With the options for `y_bounds` and `prices`, none of which changes the linear loop."""
    options, sizes = designed.problem.options, task.scaling
    heaviest = (np.diag(options.Q.full(len(sizes.outputs))) * sizes.outputs**2).max()
    chosen: Choices = {}
    if options.y_bounds.is_given:
        firm = rounded(firmness * options.horizon * heaviest / sizes.outputs**2)
        each = [_spaced(x, options.horizon, task.bounded) for x in first_answers(task).tolist()]
        chosen = {"soft_outputs": firm, "y_bounds_at": each[0] if len(each) == 1 else each}
    chosen |= task.price_weight(2 * PRICE_EFFECT * heaviest)
    chosen = {name: x for name, x in chosen.items() if name not in task.given}
    if not chosen:
        return designed
    return designed._replace(problem=redesign(designed.problem, options.changed(chosen)).problem)


def first_answers(task: Task) -> Array:
    """For each output, the first sample at which the inputs can move it well."""
    plant = task.scaling.plant(task.plant, task.commanded)
    steps = plant.step_responses(task.lag + task.delay + LEAST_SPAN)
    pulses = np.abs(np.diff(steps, axis=0, prepend=0)).max(axis=2)
    return np.argmax(pulses >= ANSWERS * pulses.max(axis=0), axis=0)


def _spaced(first: int, horizon: int, most: int | None) -> list[int]:
    """Where there may be only so many, the last goes first, since the target stands for it."""
    later = first - 1 + np.unique(np.ceil(SPACING ** np.arange(30))).astype(int)
    every = [*later[later < horizon - 1].tolist(), horizon - 1]
    count = min(most or len(every), len(every))
    return [every[int((k + 0.3) * len(every) / count)] for k in range(count)]


def _horizon_that_helps(tried: _Tried, task: Task) -> int | None:
    """The first doubling that keeps the limits with the same weights; else the best, if any."""
    options, fault, best = tried.designed.problem.options, max(tried.faults(task)), None
    longest = min(LONGEST_TO_BRAKE, task.longest_horizon(options.past or 0))
    horizon = options.horizon
    while fault > 1 and horizon < longest and "horizon" not in task.given:
        horizon = min(max(2 * horizon, 30), longest)
        blocks = growing_blocks(horizon - task.delay, task.moves)
        choices = {"horizon": horizon, "control_horizon": blocks}
        try:
            designed = task.design(options.given | choices | {"y_bounds_at": None}, task.excerpt)
        except DPCError:
            break
        if max(faults := _Tried.from_design(designed, task, tried.firmness).faults(task)) < max(
            fault / 1.5, 1
        ):
            best, fault = horizon, max(faults)
        elif faults[0] <= RUNS_AWAY:
            break
    return best


def _findings(tried: _Tried, task: Task) -> Iterator[Finding]:
    if (found := tried.found) is None:
        return
    problem, (overshoots, passes, shakes) = tried.designed.problem, tried.faults(task)
    outputs, inputs = problem.layout.output_names, problem.layout.input_names
    limits = "du_bounds" if problem.options.du_bounds.is_given else "the bounds"
    advice = f"Move set points in smaller steps, or widen {limits}; see review()."
    if np.isinf(overshoots):
        yield Finding("at_limits", None, f"After a large step the loop runs away. {advice}")
        return
    if passes > MATTERS:
        name = outputs[j := int(np.argmax(found.passed / ones_where_zero(found.swing)))]
        text = f"After a large step {name} passes y_bounds by {found.passed[j]:.2g}. {advice}"
        yield Finding("at_limits", name, text)
    elif overshoots > MATTERS:
        name, share = outputs[found.overshoot.argmax()], found.overshoot.max()
        text = f"After a large step {name} overshoots by {100 * share:.0f} %. {advice}"
        yield Finding("at_limits", name, text)
    elif shakes > MATTERS:
        name = inputs[j := int(np.argmax(found.shaking / task.scaling.ranges))]
        text = (
            f"After a large step {name} keeps moving, with a deviation of {found.shaking[j]:.2g}."
        )
        yield Finding("at_limits", name, f"{text} {advice}")

"""Tuning for the limits: the steady target, firm bounds, and a horizon to brake in.

A bound on samples that the inputs can barely move makes the controller kick at every noisy reading.
One that starts too late is passed, since the plan postpones the cut at every step. So each output's
bound starts where that output answers.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dpc.analysis.at_limits import AtLimits
from dpc.analysis.performance import GAIN_ERROR
from dpc.common.arrays import Array, ones_where_zero
from dpc.data.findings import Finding
from dpc.design.design import Design, redesign
from dpc.design.load_design import allowed_noise
from dpc.design.review import simulate_large_steps
from dpc.errors import DPCError
from dpc.tuning.acceptance import accepted
from dpc.tuning.moves import growing_blocks
from dpc.tuning.search import trusted
from dpc.tuning.task import Choices, Task, rounded

#: A bound weighs this many times as much as the errors over the whole horizon.
FIRMNESS = 100.0
#: At its limits, noise may move an input this many times as much as `input_noise` allows.
ALLOWED_NOISE_RATIO = 1.5
#: An output answers once it moves in one sample by this share of the most that it ever does.
ANSWER_SHARE = 0.25
#: The bounded samples lie ever further apart, by this factor.
SPACING_FACTOR = 1.5
#: An output's first answer is sought up to this many samples beyond the window and the delay.
ANSWER_SEARCH_SAMPLES = 10
#: A price moves an output by this share of its size, when it changes by as much as it is.
PRICE_EFFECT_SHARE = 0.005
#: Large steps may overshoot by this share.
ALLOWED_OVERSHOOT = 0.1
#: Large steps may pass a bound by this share of the output's swing.
ALLOWED_PASSING_SHARE = 0.01
#: A fault that is this many times what is allowed earns a warning.
NOTABLE_FAULT = 2.0
#: A horizon is doubled up to at most this many samples, so that the plan sees where to brake.
LONGEST_BRAKING_HORIZON = 500
#: It is doubled even where that did not help, if the overshoot is this many times what is allowed.
RUNAWAY_OVERSHOOT = 3.0


def implied_options(task: Task) -> Choices:
    """Return the options that follow from the limits of `task`, and from its number of inputs."""
    options = task.options
    m = len(task.commanded)
    has_spare_inputs = m > np.count_nonzero(np.diag(options.Q.full(len(task.plant.C))))
    is_limited = options.y_bounds.is_given or options.prices is not None
    has_fixed_target = isinstance(options.input_target, np.ndarray)
    implied: Choices = {}
    if (has_spare_inputs or (is_limited and not has_fixed_target)) and options.priorities is None:
        implied["steady_target"] = True
    if m > 1:  # valves differ from their model each in its own way, which can upset decoupling
        implied["gain_error"] = GAIN_ERROR
    return implied


class _Faults(NamedTuple):
    """How badly large steps go, each figure scaled to be one at what is allowed."""

    overshoot: float
    passing: float  # of the outputs' bounds
    noise: float  # on the inputs


class _LimitTrial(NamedTuple):
    """A design with its bounds, and what large steps did to it."""

    designed: Design
    steps: AtLimits | None  # None if no step reaches a bound
    faults: _Faults

    @classmethod
    def from_design(cls, designed: Design, task: Task) -> "_LimitTrial":
        """Give `designed` the options for its bounds, and simulate large steps with it."""
        designed = with_bound_options(designed, task)
        problem = designed.problem
        steps = simulate_large_steps(problem)
        if steps is None:
            return cls(designed, steps, _Faults(0.0, 0.0, 0.0))
        if np.isinf(steps.overshoot).any():
            return cls(designed, steps, _Faults(np.inf, np.inf, np.inf))
        allowed_passing = ones_where_zero(ALLOWED_PASSING_SHARE * steps.swing + problem.margins)
        noise_limits = ALLOWED_NOISE_RATIO * allowed_noise(problem.options, task.scaling)
        faults = _Faults(
            overshoot=steps.overshoot.max() / ALLOWED_OVERSHOOT,
            passing=(steps.passed / allowed_passing).max(),
            noise=(steps.shaking / noise_limits).max(),
        )
        return cls(designed, steps, faults)


def design_for_limits(task: Task, search: Callable[[Task], Design]) -> Design:
    """Return the design that `search` finds for `task`, made to keep its limits."""
    options = task.options
    is_unstable = task.plant.radius > 1 + 1e-6
    if not (options.y_bounds.is_given or options.du_bounds.is_given or is_unstable):
        return accepted(with_bound_options(search(task), task), task)
    best = _LimitTrial.from_design(search(task), task)
    while (helped := _with_longer_horizon(best, task)) is not None:
        chosen = helped.designed.problem.options
        task = replace(task, least_horizon=chosen.horizon, least_past=chosen.past or 1)
        # With several loops a search takes long, and the weights at hand serve nearly as well.
        is_final = task.has_several_loops and task.quick_source is task.source
        if is_final and (designed := trusted(helped.designed)) is not None:
            best = helped._replace(designed=designed)
            break
        try:
            longer = _LimitTrial.from_design(search(task), task)
        except DPCError:
            break
        if not max(longer.faults) < max(best.faults):
            break
        best = longer
    return accepted(best.designed, task).with_findings(_large_step_findings(best, task))


def with_bound_options(designed: Design, task: Task) -> Design:
    """Add the options that `y_bounds` and `prices` need, none of which changes the linear loop."""
    options = designed.problem.options
    sizes = task.scaling.outputs
    heaviest = (np.diag(options.Q.full(len(sizes))) * sizes**2).max()
    chosen = task.price_weight(2 * PRICE_EFFECT_SHARE * heaviest)
    if options.y_bounds.is_given:
        firsts = first_answers(task).tolist()
        samples = [spaced_samples(first, options.horizon, task.bounded_samples) for first in firsts]
        chosen["soft_outputs"] = rounded(FIRMNESS * options.horizon * heaviest / sizes**2)
        chosen["y_bounds_at"] = samples[0] if len(samples) == 1 else samples
    chosen = {name: value for name, value in chosen.items() if name not in task.given}
    if not chosen:
        return designed
    return designed._replace(problem=redesign(designed.problem, options.changed(chosen)).problem)


def first_answers(task: Task) -> Array:
    """Return for each output of `task` the first sample at which inputs move it well."""
    plant = task.scaling.plant(task.plant, task.commanded)
    steps = plant.step_responses(task.least_window + task.delay + ANSWER_SEARCH_SAMPLES)
    pulses = np.abs(np.diff(steps, axis=0, prepend=0)).max(axis=2)
    return np.argmax(pulses >= ANSWER_SHARE * pulses.max(axis=0), axis=0)


def spaced_samples(first: int, horizon: int, most: int | None) -> list[int]:
    """Return the samples to bound: from `first` to the end of the `horizon`, ever further apart.

    If there may be only `most` of them, the last goes first, since the steady target stands for it.
    """
    growing = first - 1 + np.unique(np.ceil(SPACING_FACTOR ** np.arange(30))).astype(int)
    samples = [*growing[growing < horizon - 1].tolist(), horizon - 1]
    count = min(most or len(samples), len(samples))
    return [samples[int((k + 0.3) * len(samples) / count)] for k in range(count)]


def _with_longer_horizon(trial: _LimitTrial, task: Task) -> _LimitTrial | None:
    """Double the horizon of `trial` until large steps keep the limits; return the best trial.

    The weights stay as they are. Return None if it keeps them already, or no doubling helps.
    """
    if "horizon" in task.given:
        return None
    options = trial.designed.problem.options
    longest = min(LONGEST_BRAKING_HORIZON, task.longest_horizon(options.past or 0))
    horizon = options.horizon
    best = None
    least_fault = max(trial.faults)
    while least_fault > 1 and horizon < longest:
        horizon = min(max(2 * horizon, 30), longest)
        blocks = growing_blocks(horizon - task.delay, task.moves)
        changes = {"horizon": horizon, "control_horizon": blocks, "y_bounds_at": None}
        try:
            designed = task.design(options.given | changes, task.quick_source)
        except DPCError:
            break
        longer = _LimitTrial.from_design(designed, task)
        faults = longer.faults
        if max(faults) < max(least_fault / 1.5, 1):
            best = longer
            least_fault = max(faults)
        elif faults.overshoot <= RUNAWAY_OVERSHOOT:
            break
    return best


def _large_step_findings(trial: _LimitTrial, task: Task) -> list[Finding]:
    """Return a finding for the worst thing that large steps do to `trial`, if it is notable."""
    steps, faults = trial.steps, trial.faults
    if steps is None or max(faults) <= NOTABLE_FAULT:
        return []
    problem = trial.designed.problem
    if np.isinf(faults.overshoot):
        name = None
        symptom = "the loop runs away"
    elif faults.passing > NOTABLE_FAULT:
        j = int(np.argmax(steps.passed / ones_where_zero(steps.swing)))
        name = problem.layout.output_names[j]
        symptom = f"{name} passes y_bounds by {steps.passed[j]:.2g}"
    elif faults.overshoot > NOTABLE_FAULT:
        name = problem.layout.output_names[steps.overshoot.argmax()]
        symptom = f"{name} overshoots by {100 * steps.overshoot.max():.0f} %"
    else:
        j = int(np.argmax(steps.shaking / task.scaling.ranges))
        name = problem.layout.input_names[j]
        symptom = f"{name} keeps moving, with a standard deviation of {steps.shaking[j]:.2g}"
    limits = "du_bounds" if problem.options.du_bounds.is_given else "the bounds"
    advice = f"Move set points in smaller steps, or widen {limits}; see review()."
    return [Finding("at_limits", name, f"After a large step {symptom}. {advice}")]

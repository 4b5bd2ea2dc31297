"""Settling times that a user asks for: one for all outputs, or one for each.

The effort sets the pace of the slowest output. The weights in Q set that of the others beside it.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from dpc.common.arrays import Array, Indices, as_channels, as_floats, as_positive
from dpc.data.findings import Finding
from dpc.design.review import nominal_performance
from dpc.errors import OptionError
from dpc.problem.problem import ControlProblem
from dpc.tuning.moves import MovePlanner
from dpc.tuning.task import Task, rounded

#: A loop that takes this many times the settling time that was asked for earns a warning.
LATE_SETTLING_RATIO = 1.3
#: The weights are corrected at most this many times.
MOST_CORRECTIONS = 8
#: They are good once every output settles within this factor of its time.
NEAR_RATIO = 1.12
#: A settling time goes roughly with a weight to the power of minus one over this.
WEIGHT_POWER = 2.5
#: No weight is raised by more than this factor, which a time that is out of reach would call for.
MOST_WEIGHT_FACTOR = 1e5


def as_settling_times(value: ArrayLike) -> Array:
    """Check that `value` is one positive time, or one for each output; NaN leaves one open."""
    if np.ndim(value) == 0:
        return np.array([as_positive(value, "settling_time")])
    times = as_floats(value, "settling_time")
    given = times[~np.isnan(times)]
    if times.ndim > 1 or not given.size or not np.all((given > 0) & np.isfinite(given)):
        raise OptionError(
            f"settling_time must be a positive time, or one for each output with NaN where any "
            f"will do; not {value!r}."
        )
    return times


def with_settling_times(task: Task, times: Array) -> Task:
    """Return `task` with the longest of the `times`, and with weights that give the others."""
    p = len(task.plant.C)
    samples = _for_each_output(times, p) / float(task.source.dt or 1)
    Q = task.options.Q.full(p)
    weighted = np.flatnonzero(np.diag(Q))
    if len(times) > 1 and not np.isnan(np.delete(times, weighted)).all():
        raise OptionError(
            "settling_time is given for an output that Q does not weight, and that so has no set "
            "point. Write NaN for it."
        )
    task = replace(task, settling=float(samples[weighted].max()))
    if np.ptp(samples[weighted]) == 0:
        return task
    if not np.array_equal(Q, np.diag(np.diag(Q) > 0)):
        raise OptionError(
            "Settling times that differ are met by choosing Q. Leave it unset, or let it hold only "
            "ones, and zeros for the outputs without a set point."
        )
    return _with_balanced_weights(task, samples, weighted)


def _with_balanced_weights(task: Task, samples: Array, weighted: Indices) -> Task:
    """Return `task` with a Q by which each `weighted` output settles in its number of `samples`."""
    past = task.windows[0]
    factors = np.isin(range(len(samples)), weighted).astype(float)
    tried = []
    for _ in range(MOST_CORRECTIONS):
        trial = task.with_given(Q=rounded(factors / task.scaling.outputs**2))
        planner = MovePlanner(trial)
        effort = planner.effort_for(samples[weighted].max(), past)
        reached = planner.planned_response(effort, past).settling_by_output
        if reached is None or not np.isfinite(reached).all():
            break
        lateness = reached[weighted].clip(1) / samples[weighted]
        # To be late counts for more than to be early.
        tried.append((max(lateness.max(), lateness.min() ** -0.5), trial))
        if lateness.max() < NEAR_RATIO and lateness.min() > NEAR_RATIO**-2:
            break
        factors[weighted] *= lateness**WEIGHT_POWER
        factors = (factors / factors[weighted].min()).clip(max=MOST_WEIGHT_FACTOR)
    return min(tried, key=lambda pair: pair[0])[1] if tried else task


def _for_each_output(times: Array, p: int) -> Array:
    """Return the `times` for each of `p` outputs; one that was left open gets the longest."""
    filled = np.where(np.isnan(times), np.nanmax(times), times)
    return as_channels(np.squeeze(filled), p, "settling_time")


def settling_messages(problems: list[ControlProblem], times: Array) -> list[str]:
    """Return a message on each output that settles much later than its time, in any `problems`."""
    layout, options = problems[0].layout, problems[0].options
    samples = np.max([nominal_performance(problem).settling for problem in problems], axis=0)
    reached = samples * (layout.dt or 1)
    asked = _for_each_output(times, layout.outputs)
    calm = "input_noise" if options.input_travel is None else "input_travel"
    reason = f"is out of reach within max_sensitivity and {calm}, which were kept"
    is_late = reached > LATE_SETTLING_RATIO * asked
    if len(times) == 1:
        message = f"settling_time={asked[0]:g} {reason}: the loop settles in {reached.max():.3g}."
        return [message] if is_late.any() else []
    return [
        f"settling_time={asked[j]:g} for {layout.output_names[j]} {reason}: it settles in "
        f"{reached[j]:.3g}."
        for j in np.flatnonzero(is_late & ~np.isnan(times))
    ]


def with_settling_time_named(finding: Finding) -> Finding:
    """Return `finding`; if it is on the travel, with word that the settling time was kept too."""
    if finding.kind != "input_travel":
        return finding
    return replace(finding, message=f"{finding} So may a longer settling_time, which came first.")

"""A surge tank that uses its whole band: the gentlest controller that still holds the largest load.

A band's controller is the gentler, the longer its horizon is. So the horizon is sought at which the
largest load, stepping in from rest amid the band, just takes an output to the band's edge.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dpc.analysis.closed_loop import make_scenario, run_loop
from dpc.analysis.plants import linear_plant
from dpc.common.arrays import Array, as_channels
from dpc.data.findings import Finding
from dpc.data.size import MOST_HORIZON
from dpc.design.design import Design
from dpc.errors import DataError, OptionError
from dpc.formulation.option_checks import as_deviations
from dpc.layout import Signal
from dpc.problem.problem import ControlProblem
from dpc.tuning.limits import first_answers, spaced_samples
from dpc.tuning.task import Choices, Task
from dpc.tuning.zones import SHORTEST_HORIZON, design_by_rule

#: The largest load is to use about this share of the way to the band's edge. The rest allows for
#: noise and for the model's error.
USED_SHARE = 0.9
#: The search ends once the share that is used lies this near to that.
USED_TOLERANCE = 0.04
#: It tries at most this many horizons.
MOST_TRIALS = 7
#: A load is followed for two horizons, the time that a slow valve needs, and this many samples.
LEAST_SAMPLES = 100
#: Less than this share earns a warning, if a slower sample time would let the load use more.
NOTABLE_UNUSED_SHARE = 0.6


class _Trial(NamedTuple):
    """A design, and how it answers the largest load."""

    used: float  # the share of the way from the band's middle to its edge
    obstacle: str  # the bounds that the inputs reached on the way, if any
    designed: Design


def as_largest_loads(value: ArrayLike, given: Choices, keeps_band_only: bool) -> Array:
    """Check `largest_load`, and that the other options `given` leave it something to choose."""
    if not keeps_band_only:
        raise OptionError(
            "largest_load says how much of a band a load may use, and a set point would pull the "
            "output back at once. Give Q=0 too, or leave it unset."
        )
    for name in ("horizon", "control_horizon", "y_bounds_at", Signal.PRICES):
        if given.get(name) is not None:
            raise OptionError(
                f"largest_load is met by choosing a horizon for gentle moves alone, and {name} "
                "stands in the way. Give only one of the two."
            )
    return as_deviations(value, "largest_load")


def design_for_largest_load(task: Task, loads: Array) -> Design:
    """Return the gentlest design for the band of `task` that holds a step of any of `loads`."""
    loads = as_channels(np.squeeze(loads), len(task.commanded), "largest_load")
    box = task.options.y_bounds.box(len(task.plant.C))
    if not np.isfinite(box).all(axis=0).any():
        raise DataError("largest_load needs a band: give y_bounds with a lower and an upper side.")
    task = replace(task, is_in_inputs=True)
    shortest = task.delay + SHORTEST_HORIZON // 2
    longest = max(min(MOST_HORIZON, task.longest_horizon(task.windows[-1])), shortest)
    horizon = int(np.clip(4 * SHORTEST_HORIZON, shortest, longest))
    tried: dict[int, _Trial] = {}
    while horizon not in tried and len(tried) < MOST_TRIALS:
        designed = _design_with_horizon(task, horizon)
        used, obstacle = _used_share(designed.problem, loads)
        tried[horizon] = _Trial(used, obstacle, designed)
        if abs(used - USED_SHARE) < USED_TOLERANCE:
            break
        horizon = int(np.clip(_next_horizon(tried), shortest, longest))
    holding = [h for h, trial in tried.items() if trial.used < USED_SHARE + USED_TOLERANCE]
    horizon = max(holding, default=min(tried, key=lambda h: tried[h].used))
    best = tried[horizon]
    return best.designed.with_findings(_findings(best, horizon == longest, task))


def _design_with_horizon(task: Task, horizon: int) -> Design:
    """Design the band's controller with this `horizon`, and with bounds at only some samples."""
    firsts = first_answers(task).clip(max=horizon - 1).tolist()
    samples = [spaced_samples(first, horizon, None) for first in firsts]
    return design_by_rule(task.with_given(horizon=horizon, y_bounds_at=samples))


def _next_horizon(tried: dict[int, _Trial]) -> float:
    """Return the horizon to try after those `tried`, each with the share that it used."""
    short = [h for h, trial in tried.items() if trial.used < USED_SHARE]
    long = [h for h, trial in tried.items() if trial.used >= USED_SHARE]
    if short and long:  # the share levels off near the edge, so halve the gap
        return float(np.sqrt(max(short) * min(long)))
    if short:
        return max(short) * USED_SHARE / max(tried[max(short)].used, 0.01)
    # A slow valve needs a longer view, where a quick one needs a tighter loop.
    return 2 * max(long) if tried[max(long)].obstacle == Signal.DU_BOUNDS else min(long) / 2


def _used_share(problem: ControlProblem, loads: Array) -> tuple[float, str]:
    """Return the largest share of the way from the band's middle to its edge that `loads` take.

    Also return the name of the inputs' bounds that were reached on that way; else an empty one.
    """
    layout = problem.layout
    lower, upper = problem.options.y_bounds.box(layout.outputs)
    has_band = np.isfinite(lower) & np.isfinite(upper)
    resting = problem.default_plant()
    middle = resting.read(0, resting.state, resting.inputs).copy()
    middle[has_band] = (lower[has_band] + upper[has_band]) / 2
    system = problem.internal.plant.system
    plant = linear_plant(system, np.zeros(len(system.A)), resting.inputs, middle)
    box = problem.options.u_bounds.box(layout.inputs)
    rates = problem.options.du_bounds.box(layout.inputs)
    stroke = (loads / np.abs(rates).min(axis=0).clip(1e-300)).max()
    samples = int(min(2 * layout.steps + 4 * stroke + LEAST_SAMPLES, 5 * MOST_HORIZON))
    results = []
    for load in np.vstack([np.diag(loads), -np.diag(loads)]):
        scenario = make_scenario(layout, plant, middle, None, samples, load=load)
        trace = run_loop(problem, layout, plant, scenario, "hold")
        shares = (2 * np.abs(trace.outputs.T - middle) / (upper - lower))[:, has_band].max(axis=1)
        is_on_bound = np.isclose(trace.inputs.T[:, None], box)
        obstacle = str(Signal.U_BOUNDS) if is_on_bound.any() else ""
        if not obstacle and np.isclose(np.diff(trace.inputs).T[:, None], rates).any():
            obstacle = str(Signal.DU_BOUNDS)
        is_lost = is_on_bound[-1].any() and shares[-1] > shares[-2] and system.radius > 1 - 1e-6
        results.append((np.inf if is_lost else float(shares.max()), obstacle))
    return max(results)


def _findings(trial: _Trial, has_longest_horizon: bool, task: Task) -> list[Finding]:
    """Return a finding if the largest load has used more than the band in `trial`, or far less."""
    used = trial.used
    if used > 1:
        effect = f"takes an output {used:.3g} times as far as the band allows"
        effect = "runs away with an output" if np.isinf(used) else effect
        advice = f"{trial.obstacle} were kept. Widen those, or the band."
        if not trial.obstacle:
            advice = "It acts too quickly for that. Widen the band, or hold a set point with Q."
        message = f"largest_load cannot be held within y_bounds: it {effect}. {advice}"
    elif used < NOTABLE_UNUSED_SHARE and has_longest_horizon and task.plant.radius > 1 - 1e-6:
        message = (
            f"largest_load uses only {100 * used:.0f} % of the band, since the horizon can be no "
            "longer. A longer sample_time would let it use more."
        )
    else:
        return []
    return [Finding("largest_load", None, message)]

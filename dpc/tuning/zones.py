"""Tuning without a set point: a band is kept with the least movement, or at the least price.

There is no error to trade against robustness, so nothing is searched. The horizon is long, and the
window short enough to see a load in time.
"""

from contextlib import suppress

import numpy as np

from dpc.data.findings import Finding
from dpc.design.design import Design
from dpc.design.review import own_performance
from dpc.errors import DataError, DPCError
from dpc.identification.identification import Identification
from dpc.problem.problem import ControlProblem
from dpc.tuning.limits import first_answers
from dpc.tuning.task import Choices, Task, rounded

#: The horizon lies between these. It has about so many moves. With prices, so many of the first
#: are short, so that a move can fall on the sample at which a price changes.
HORIZONS, MOVES, SHORT_MOVES = (30, 300), 24, 8
#: An excess of an output's size weighs so many times as much as a move of an input's size.
FIRMNESS = 1e4
#: A price, paid for an input's size over one sample, weighs so many times as much as that move.
PRICE = 20.0
#: A load shows fully after a window, so that takes at most this share of the horizon if it can.
WINDOW_SHARE = 0.08
#: A lasting load is taken to be this share of an input's range.
LASTING_LOAD = 0.1


def zone_design(task: Task, peak: float, may_forget_loads: bool) -> Design:
    """`peak` is the sensitivity above which the user is warned."""
    options = task.options
    if not options.y_bounds.is_given:
        raise DataError(
            "Q is zero and there are no y_bounds, so the controller has nothing to do. Weight an "
            "output, or give it a band."
        )
    if options.prices is not None:
        return (may_forget_loads and _with_passing_loads(task)) or _design(task)
    designed, is_free = _design(task), "horizon" not in task.given
    while (found := own_performance(designed.problem).peak) > peak:
        own = designed.problem.options
        longer = min(2 * own.horizon, HORIZONS[1], task.longest_horizon(own.past or 0))
        if not (is_free and longer > own.horizon):
            text = f"max_sensitivity={peak:g} is not met: the peak is {found:.3g}. Raise horizon."
            return designed._replace(findings=[*designed.findings, Finding("peak", None, text)])
        designed = _design(task.giving(horizon=longer, past=own.past))
    return designed


def _design(task: Task) -> Design:
    options, sizes = task.options, task.scaling
    horizon = task.given.get("horizon") or _time_to_cross(task)
    past = next((x for x in task.windows if x <= WINDOW_SHARE * horizon), task.windows[-1])
    horizon = task.given.get("horizon") or min(horizon, task.longest_horizon(past))
    firsts = [range(min(x, horizon - 1), horizon) for x in first_answers(task).tolist()]
    choices: Choices = {
        "horizon": horizon,
        "past": past,
        "R_rate": rounded(1 / sizes.inputs**2),
        "control_horizon": _blocks(horizon, 1 if options.prices is None else SHORT_MOVES),
        "soft_outputs": rounded(FIRMNESS / sizes.outputs**2),
        "y_bounds_at": firsts[0] if len(firsts) == 1 else firsts,
    }
    choices |= task.price_weight(PRICE)
    return task.design(choices | {"steady_target": options.prices is None}, task.source)


def _blocks(horizon: int, alike: int) -> list[int]:
    """Their length starts at one, and doubles after so many `alike`."""
    lengths = np.minimum(2 ** np.arange(2 * MOVES).repeat(alike), -(-horizon // MOVES))
    return lengths[np.cumsum(lengths) <= horizon].tolist()


def _with_passing_loads(task: Task) -> Design | None:
    """Without `offset_free`, if the bounds' margins cover what a lasting load would then do.

    Over a long horizon it pays to expect loads to come and go as they did in the record, which the
    ARX model does.
    """
    found = task.source
    if isinstance(found, Identification) and found.is_noisy and found.arx.dt == found.dt:
        given = {name: x for name, x in task.given.items() if name != "estimator"}
        with suppress(DPCError):
            designed = _design(Task.from_source(found.arx, given | {"offset_free": False}, None))
            if _bears_lasting_loads(designed.problem, task):
                return designed
    return None


def _bears_lasting_loads(problem: ControlProblem, task: Task) -> bool:
    layout, firsts = problem.layout, first_answers(task)
    past, outputs, steps = layout.past or 0, np.arange(layout.outputs), layout.steps
    loads = task.plant.from_inputs(task.commanded).step_responses(past + 2 * steps)[steps:]
    loads = (loads * LASTING_LOAD * task.scaling.ranges).transpose(2, 0, 1)
    m = len(layout.recorded_inputs)
    windows = np.pad(loads[:, : past + 1].reshape(len(loads), -1), ((0, 1), (m * past, 0)))
    predicted = problem.predict_recorded(windows, np.zeros((len(windows), m * steps)))
    errors = (predicted[:-1] - predicted[-1]).reshape(len(loads), steps, -1) - loads[:, past:]
    return bool(np.all(np.abs(errors[:, firsts.clip(max=steps - 1), outputs]) <= problem.margins))


def _time_to_cross(task: Task) -> int:
    """Twice the samples in which a load of an input's size takes an output across half its band."""
    band = np.diff(task.options.y_bounds.box(len(task.plant.C)), axis=0)[0]
    steps = task.plant.from_inputs(task.commanded).step_responses(HORIZONS[1] // 2)
    moved = np.abs(steps * task.scaling.inputs).max(axis=2)
    within = np.all(moved < np.minimum(band / 2, 0.95 * moved.max(axis=0)), axis=1)
    return int(np.clip(2 * np.argmin(within) + task.delay, *HORIZONS))

"""Tuning without a set point: a band is kept with the least movement, or at the least price.

There is no error to trade against robustness, so nothing is searched. The horizon is long, and the
window short enough to see a load in time.
"""

import numpy as np

from dpc.data.findings import Finding
from dpc.design.design import Design
from dpc.design.review import nominal_performance
from dpc.errors import DataError, DPCError
from dpc.identification.identification import Identification
from dpc.identification.preparation import without_lags
from dpc.problem.problem import ControlProblem
from dpc.tuning.limits import first_answers
from dpc.tuning.task import Choices, Task, rounded

#: The horizon is at least this many samples.
SHORTEST_HORIZON = 30
#: The horizon is at most this many samples.
LONGEST_HORIZON = 300
#: The plan has about this many moves.
MOVES = 24
#: With prices, this many of the first moves last one sample, to meet a change of price.
SHORT_MOVES = 8
#: Leaving the band by an output's size weighs this many times as much as a move of an input's size.
BAND_FIRMNESS = 1e4
#: A price, paid for an input's size over one sample, weighs this many times as much as that move.
PRICE_COST = 20.0
#: A load shows fully after a window, so that takes at most this share of the horizon if it can.
WINDOW_SHARE = 0.08
#: A lasting load is taken to be this share of an input's range.
LASTING_LOAD_SHARE = 0.1


def design_for_band(task: Task, peak: float, may_drop_offset_free: bool) -> Design:
    """Design a controller that only keeps the outputs of `task` within their band.

    Without prices, its horizon grows until the sensitivity stays below `peak`. With prices, it does
    without `offset_free` if it `may_drop_offset_free`, and if that is safe.
    """
    if not task.options.y_bounds.is_given:
        raise DataError(
            "Q is zero and there are no y_bounds, so the controller has nothing to do. Weight an "
            "output, or give it a band."
        )
    if task.options.prices is not None:
        cheaper = _design_for_passing_loads(task) if may_drop_offset_free else None
        return cheaper or design_by_rule(task)
    designed = design_by_rule(task)
    while (reached := nominal_performance(designed.problem).peak) > peak:
        options = designed.problem.options
        longer = min(2 * options.horizon, LONGEST_HORIZON, task.longest_horizon(options.past or 0))
        if "horizon" in task.given or longer <= options.horizon:
            text = f"max_sensitivity={peak:g} is not met: the peak is {reached:.3g}. Raise horizon."
            return designed.with_findings([Finding("peak", None, text)])
        designed = design_by_rule(task.with_given(horizon=longer, past=options.past))
    return designed


def design_by_rule(task: Task) -> Design:
    """Design a band's controller with the horizon, window and weights that follow from `task`."""
    has_prices = task.options.prices is not None
    sizes = task.scaling
    horizon = task.given.get("horizon") or _horizon_for_band(task)
    short_windows = (past for past in task.windows if past <= WINDOW_SHARE * horizon)
    past = next(short_windows, task.windows[-1])
    horizon = task.given.get("horizon") or min(horizon, task.longest_horizon(past))
    samples = [range(min(first, horizon - 1), horizon) for first in first_answers(task).tolist()]
    choices: Choices = {
        "horizon": horizon,
        "past": past,
        "R_rate": rounded(1 / sizes.inputs**2),
        "control_horizon": _doubling_blocks(horizon, SHORT_MOVES if has_prices else 1),
        "soft_outputs": rounded(BAND_FIRMNESS / sizes.outputs**2),
        "y_bounds_at": samples[0] if len(samples) == 1 else samples,
        "steady_target": not has_prices,
    }
    return task.design(choices | task.price_weight(PRICE_COST), task.source)


def _doubling_blocks(horizon: int, repeats: int) -> list[int]:
    """Return block lengths within `horizon` that start at one and double after `repeats` blocks."""
    longest = -(-horizon // MOVES)
    lengths = np.minimum(2 ** np.arange(2 * MOVES).repeat(repeats), longest)
    return lengths[np.cumsum(lengths) <= horizon].tolist()


def _design_for_passing_loads(task: Task) -> Design | None:
    """Design without `offset_free`; return None unless the bounds' margins cover a lasting load.

    Over a long horizon it pays to expect loads to come and go as they did in the record, which the
    ARX model does.
    """
    source = task.source
    if not isinstance(source, Identification) or source.dt != source.records[0].dt:
        return None
    given = {name: value for name, value in task.given.items() if name != "estimator"}
    try:
        arx_task = Task.from_source(without_lags(source), given | {"offset_free": False})
        designed = design_by_rule(arx_task)
        return designed if _bears_lasting_loads(designed.problem, task) else None
    except DPCError:
        return None


def _bears_lasting_loads(problem: ControlProblem, task: Task) -> bool:
    """Say whether `problem` predicts the effect of a lasting load to within its bounds' margins."""
    layout = problem.layout
    past, horizon, m = layout.past or 0, layout.steps, len(layout.recorded_inputs)
    steps = task.plant.from_inputs(task.commanded).step_responses(past + 2 * horizon)[horizon:]
    effects = (steps * LASTING_LOAD_SHARE * task.scaling.ranges).transpose(2, 0, 1)
    # There is one window for a load on each input, and a last one without a load.
    windows = np.pad(effects[:, : past + 1].reshape(len(effects), -1), ((0, 1), (m * past, 0)))
    predicted = problem.predict_recorded(windows, np.zeros((len(windows), m * horizon)))
    foreseen = (predicted[:-1] - predicted[-1]).reshape(len(effects), horizon, -1)
    errors = foreseen - effects[:, past:]
    first_bounded = first_answers(task).clip(max=horizon - 1)
    at_first_bound = errors[:, first_bounded, np.arange(layout.outputs)]
    return bool(np.all(np.abs(at_first_bound) <= problem.margins))


def _horizon_for_band(task: Task) -> int:
    """Return twice the samples in which a load of an input's size crosses half an output's band."""
    band = np.diff(task.options.y_bounds.box(len(task.plant.C)), axis=0)[0]
    steps = task.plant.from_inputs(task.commanded).step_responses(LONGEST_HORIZON // 2)
    moved = np.abs(steps * task.scaling.inputs).max(axis=2)
    is_within = np.all(moved < np.minimum(band / 2, 0.95 * moved.max(axis=0)), axis=1)
    return int(np.clip(2 * np.argmin(is_within) + task.delay, SHORTEST_HORIZON, LONGEST_HORIZON))

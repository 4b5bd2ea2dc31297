"""Tuning without a set point: a band is kept with the least movement, or at the least price.

There is no error to trade against robustness, so nothing is searched. The state is estimated with
the least noise, the horizon is long, and its moves are spread evenly.
"""

import numpy as np

from dpc.data.findings import Finding
from dpc.design.design import Design
from dpc.design.review import Basis, verdict
from dpc.errors import DataError
from dpc.tuning.limits import first_answers
from dpc.tuning.task import STAND_INS, Choices, Task, checked_options, rounded

#: The horizon lies between these, and has about so many moves.
HORIZONS, MOVES = (30, 300), 24
#: An excess of an output's size weighs so many times as much as a move of an input's size.
FIRMNESS = 1e4
#: A price, paid for an input's size over one sample, weighs so many times as much as that move.
PRICE = 3.0


def zone_design(task: Task, peak: float) -> Design:
    """`peak` is the sensitivity above which the user is warned."""
    options, sizes = checked_options(task.source, STAND_INS | task.given), task.scaling
    if not options.y_bounds.is_given:
        raise DataError(
            "Q is zero and there are no y_bounds, so the controller has nothing to do. Weight an "
            "output, or give it a band."
        )
    past = task.windows[0]
    horizon = task.given.get("horizon") or min(_time_to_cross(task), task.longest_horizon(past))
    length = -(-horizon // MOVES)
    firsts = [range(min(x, horizon - 1), horizon) for x in first_answers(task).tolist()]
    choices: Choices = {
        "horizon": horizon,
        "past": past,
        "R_rate": rounded(1 / sizes.inputs**2),
        "control_horizon": [1] + [length] * ((horizon - 1) // length),
        "soft_outputs": rounded(FIRMNESS / sizes.outputs**2),
        "y_bounds_at": firsts[0] if len(firsts) == 1 else firsts,
    }
    if worth := np.abs(options.unit_prices(len(sizes.inputs)) * sizes.inputs).max():
        choices["price_weight"] = rounded(np.array([PRICE / worth]))
    designed = task.design(choices | {"steady_target": options.prices is None}, task.source)
    if not designed.problem.options.has_target:
        return designed
    review = verdict(designed.problem, Basis.own(designed.problem))
    text = (
        f"max_sensitivity={peak:g} is not met: the peak is {review.sensitivity:.3g}. Raise horizon."
    )
    missed = [Finding("peak", None, text)] if review.sensitivity > peak else []
    return designed._replace(findings=designed.findings + missed)


def _time_to_cross(task: Task) -> int:
    """Twice the samples in which a load of an input's size takes an output across half its band."""
    options = checked_options(task.source, STAND_INS | task.given)
    band = np.diff(options.y_bounds.box(len(task.plant.C)), axis=0)[0]
    steps = task.plant.from_inputs(task.commanded).step_responses(HORIZONS[1] // 2)
    moved = np.abs(steps * task.scaling.inputs).max(axis=2)
    within = np.all(moved < np.minimum(band / 2, 0.95 * moved.max(axis=0)), axis=1)
    return int(np.clip(2 * np.argmin(within) + task.delay, *HORIZONS))

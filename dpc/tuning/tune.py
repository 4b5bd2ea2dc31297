"""From a record to a tuned controller in one call."""

import warnings
from typing import Any

import numpy as np

from dpc.analysis.review import SURE, Review
from dpc.common.arrays import as_positive
from dpc.common.progress import Progress
from dpc.controllers.base import PredictiveController
from dpc.controllers.inside import options_of
from dpc.controllers.mpc import MPCController
from dpc.controllers.reduced import ReducedDPCController
from dpc.data.records import Data
from dpc.errors import DataError, warn
from dpc.geometry.bounds import BoundsLike
from dpc.prediction.systems import Model, is_model
from dpc.tuning.moves import Choices
from dpc.tuning.search import Search, Trial
from dpc.tuning.soft_bounds import soft_bounds
from dpc.tuning.survey import Survey

#: A loop that settles this many times as slowly as was asked earns a warning.
LATE = 1.3
#: So many choices are tried again without `current_output`, if none is trusted with it.
WAITING = 3


def tune(
    data: Data | Model,
    u_bounds: BoundsLike,
    *,
    max_sensitivity: float = 1.6,
    settling_time: float | None = None,
    schedule_by: str | None = "auto",
    progress: bool | None = None,
    **options: Any,
) -> PredictiveController:
    """A fitted controller that rejects loads as well as robustness and noise allow.

    It chooses the window, the horizon, the blocks of moves, the order, the weights and how firm any
    `y_bounds` are. The result has `offset_free`, and `current_output` unless the plant has a direct
    term. Its ``repr`` is the call that builds it again.

    Parameters
    ----------
    data : record or discrete-time model
        As in `PredictiveController.fit`. Bad readings are left out, with a warning.
    u_bounds : bounds
        They must be finite.
    max_sensitivity : float
        The limit on the sensitivity's peak: 1.4 is cautious, and 2 is bold.
    settling_time : float, optional
        Asks for a gentler answer to set points; in the unit of the sample time.
    schedule_by : "auto" or None
        Both give one controller for the whole range.
    progress : bool, optional
        Whether to show a bar; by default where a person is watching.
    **options
        Any of `PredictiveController`'s, such as `y_bounds` or `input_noise`. They are kept.

    Returns
    -------
    ReducedDPCController, or MPCController for a model

    Raises
    ------
    DataError
        If the review trusts no controller from this record. It says what the record lacks.

    Warns
    -----
    DataWarning
        If a limit is out of reach, as `max_sensitivity` may be on an unstable plant.
    """
    if schedule_by not in ("auto", None):
        raise ValueError(f'schedule_by must be "auto" or None, not {schedule_by!r}.')
    if settling_time is not None and "R_rate" in options:
        raise ValueError("settling_time is met by choosing R_rate; give only one of the two.")
    asked = None if settling_time is None else as_positive(settling_time, "settling_time")
    given: Choices = {"offset_free": True, "u_bounds": u_bounds} | options
    given["max_sensitivity"] = as_positive(max_sensitivity, "max_sensitivity")
    kind = MPCController if is_model(data) else ReducedDPCController
    stand_ins: Choices = {"horizon": 2000, "past": 2, "R_rate": 1}
    bar = Progress("Tuning", "fits", None, progress)
    survey = Survey.of(data, options_of(kind(**stand_ins | given)))
    given = {"current_output": not survey.plant.D.any() and not options.get("feedthrough")} | given
    given = {"affine": True} | given if kind is ReducedDPCController else given
    dt = 1.0 if survey.plant.dt is True else survey.plant.dt
    try:
        trials = Search(survey, given, asked and asked / dt, bar).ranked()
        may_wait = given["current_output"] and "current_output" not in options
        controller = _trusted(trials, survey, may_wait)
        if options_of(controller).y_bounds.is_given:
            controller = controller.replace(**soft_bounds(controller, survey, given))
    finally:
        bar.close()
    if may_wait and not controller.current_output:
        warn(
            "The record is too weak to trust a controller that answers y(k) at once, so this one "
            "has current_output=False. A longer record or a larger test signal would allow it."
        )
    if survey.oversampled:
        warn(survey.oversampled.message)
    if asked and (taken := controller.review(survey.plant).settling_time.max()) > LATE * asked:
        warn(
            f"settling_time={asked:g} is out of reach within max_sensitivity and input_noise: the "
            f"loop settles in {taken:.3g}."
        )
    return controller


def _trusted(trials: list[Trial], survey: Survey, may_wait: bool) -> PredictiveController:
    """The first that the review trusts, fitted to the whole record; with that fit's warnings.

    If `may_wait`, the best few are at last tried without `current_output`, which is more cautious.
    """
    surest, fitted = None, [x for x in trials if x.controller and np.isfinite(x.score)]
    waiting = [Trial(x.options | {"current_output": False}, x.score) for x in fitted[:WAITING]]
    for trial in fitted + waiting * may_wait:
        review = trial.controller.review() if trial.controller else None
        if review is None or _is_trusted(review):
            with warnings.catch_warnings(record=True, action="always") as caught:
                controller = survey.kind(**trial.options).fit(survey.source)
            if _is_trusted(review := controller.review()):
                for warning in caught or ():
                    warn(str(warning.message), warning.category)
                return controller
        surest = max(surest or 0.0, review.confidence * review.stable)
    raise DataError(f"tune found no controller that can be trusted. {_why(trials, survey, surest)}")


def _is_trusted(review: Review) -> bool:
    return review.stable and review.confidence > SURE and not review.slow


def _why(trials: list[Trial], survey: Survey, surest: float | None) -> str:
    if survey.oversampled:
        return survey.oversampled.message
    if surest is None and (errors := [x.error for x in trials if x.error]):
        return str(errors[0])
    if surest is not None and surest > SURE:
        return (
            "All that are stable are too slow to be of use. Raise input_noise or max_sensitivity, "
            "and leave the weights to tune."
        )
    return (
        f"The best is stable on {100 * (surest or 0):.0f} % of the plants that fit the record. "
        "Record for longer, or with a larger test signal."
    )

"""The best choice that the review trusts; or what the record lacks, if there is none."""

import warnings

import numpy as np

from dpc.analysis.review import SURE, Review
from dpc.controllers.base import PredictiveController
from dpc.errors import DataError, warn
from dpc.tuning.search import Trial
from dpc.tuning.survey import Survey

#: So many choices are tried again without `current_output`, if none is trusted with it.
WAITING = 3


def first_trusted(trials: list[Trial], survey: Survey, may_wait: bool) -> PredictiveController:
    """The first that the review trusts, fitted to the whole record; with that fit's warnings.

    If `may_wait`, the best few are at last tried without `current_output`, which is more cautious.
    """
    surest, fitted = None, [x for x in trials if x.controller and np.isfinite(x.score)]
    waiting = [Trial(x.options | {"current_output": False}, x.score) for x in fitted[:WAITING]]
    for trial in fitted + waiting * may_wait:
        review = trial.controller.review() if trial.controller else None
        if review is None or _is_trusted(review):
            with warnings.catch_warnings(record=True, action="always") as caught:
                controller = survey.fitted(trial.options)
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
    if survey.nonlinear and survey.point is None:
        return f"{survey.nonlinear} Leave schedule_by at its default, or record a narrower range."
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

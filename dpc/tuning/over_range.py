"""Tuning each operating point of a schedule.

All points share the window, the horizon and the blocks of moves, which are chosen where the plant
is slowest. Each then gets its own weight on moves, and its own design for loads.
"""

import contextlib
import warnings

import numpy as np

from dpc.common.progress import Progress
from dpc.controllers.base import PredictiveController
from dpc.controllers.inside import given_options, options_of
from dpc.errors import DataError
from dpc.identification.design_model import DRAWS
from dpc.identification.uncertainty import draws_of
from dpc.scheduling.controller import OWN_TO_A_POINT, ScheduledController
from dpc.scheduling.learning import RangeStudy, at_points
from dpc.tuning.moves import Choices, Moves
from dpc.tuning.search import Search, penalty, windows_for
from dpc.tuning.soft_bounds import soft_bounds
from dpc.tuning.survey import Point, Survey
from dpc.tuning.trust import first_trusted

#: A design with less of a penalty than this keeps its limits, and a longer window must gain this.
KEEPS_LIMITS = 0.1


def tuned_schedule(
    survey: Survey, given: Choices, by: str, settling: float | None, progress: Progress
) -> ScheduledController:
    """See `tune`."""
    assert isinstance(survey.source, list)
    surveys = _surveys(survey, given, by)
    points = surveys[0].point.points if surveys[0].point else ()
    slowest = int(np.argmax([Moves(x, given).optimum(1.0).settling for x in surveys]))

    def tuned(places: list[int], fixed: Choices) -> list[PredictiveController]:
        def work(i: int) -> PredictiveController:
            own = surveys[places[i]]
            return first_trusted(Search(own, fixed, settling, progress).ranked(), own, False)

        return at_points(by, [points[i] for i in places], work)

    with warnings.catch_warnings(action="ignore"):  # the last fit repeats those that matter
        (first,), every = tuned([slowest], given), list(range(len(points)))
        chosen = given_options(first)
        shared = {x: chosen[x] for x in chosen if x not in OWN_TO_A_POINT} | given
        fitted = tuned(every, shared)
        for past in [x for x in windows_for(survey) if x > shared["past"] and "past" not in given]:
            if _worst(fitted) < KEEPS_LIMITS:
                break
            with contextlib.suppress(DataError):
                longer = tuned(every, shared | {"past": past})
                fitted = longer if _worst(longer) < _worst(fitted) - KEEPS_LIMITS else fitted
        soft: Choices = {}
        if options_of(first).y_bounds.is_given:
            each = [soft_bounds(x, own, given) for x, own in zip(fitted, surveys, strict=True)]
            soft = max(each, key=lambda x: (x.badness, min(x.options["y_bounds_at"]))).options
        controllers = [survey.kind(**given_options(x) | soft) for x in fitted]
    alike = len(set(map(repr, controllers))) == 1
    return ScheduledController(controllers[:1] if alike else controllers, by, points).fit(
        survey.source
    )


def _worst(fitted: list[PredictiveController]) -> float:
    return max(map(penalty, fitted))


def _surveys(survey: Survey, given: Choices, by: str) -> list[Survey]:
    assert isinstance(survey.source, list)
    stand_ins: Choices = {"horizon": 2, "past": survey.lag + 1, "R_rate": 1}
    plain = {x: given[x] for x in ("offset_free", "disturbances", "feedthrough") if x in given}
    with warnings.catch_warnings(action="ignore"):
        study = RangeStudy(survey.kind(**stand_ins | plain), survey.source, by, None)
    points, surveys = tuple(study.placement.points.tolist()), []
    for place in range(len(points)):
        diagnosis, plant = study.diagnosis_at(place), survey.plant
        if diagnosis.wider is not None:  # as the design has it
            matrices = draws_of(diagnosis.wider, diagnosis.wider, DRAWS)[0]
            plant = matrices.as_control(plant.dt)
        surveys.append(survey.at(Point(by, points, place), plant))
    return surveys

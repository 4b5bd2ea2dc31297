"""The review of a scheduled controller: each point's, and the worst of them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dpc.analysis.review import Review
from dpc.design.review import Basis, verdict, with_remedies
from dpc.errors import DataError
from dpc.scheduling.problem import ScheduledProblem


def review_schedule(whole: ScheduledProblem, plant: Any) -> Review:
    """See `ScheduledController.review`."""
    by, points, problems = whole.schedule.by, whole.schedule.points, whole.at_points()
    if plant is None:
        bases = [Basis.own(x) for x in problems]
    elif isinstance(plant, Mapping):
        keys = sorted(plant)
        if len(keys) != len(points) or not np.allclose(keys, points, atol=0):
            raise DataError(
                f"plant has models for {by} = {keys}, where the controller's points are "
                f"{list(points)}."
            )
        bases = [Basis.given(x, plant[key]) for x, key in zip(problems, keys, strict=True)]
    else:
        bases = [Basis.given(problems[0], plant)] * len(points)
        found = bases[0].identification
        if found and bases[0].has_other_states and found.diagnosis.model:
            local = found.placement(by, points).local_records(found.records, found.diagnosis)
            bases = [Basis.at_point(found.at(x)) for x in local]
    review = Review.from_points(by, points, whole.logged, list(map(verdict, problems, bases)))
    place = points.index(review.point or 0.0)
    worst = with_remedies(review.points[place], problems[place], bases[place])
    remedies = tuple(f"At {by} = {review.point:.3g}: {text}" for text in worst.remedies)
    each = (*review.points[:place], worst, *review.points[place + 1 :])
    return replace(review, remedies=remedies, points=each)

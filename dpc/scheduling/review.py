"""The review of a scheduled controller: each point's, and the worst of them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dpc.analysis.review import Review
from dpc.design.review import ReviewPlants, review_linear_loop, with_remedies
from dpc.errors import DataError
from dpc.identification.operating_points import OperatingPoints
from dpc.scheduling.problem import ScheduledProblem


def review_schedule(whole: ScheduledProblem, plant: Any) -> Review:
    """Review the loop at each point of a schedule; return the worst, with its remedies."""
    by, points = whole.schedule.by, whole.schedule.points
    problems = whole.at_points()
    plants = _plants_by_point(whole, plant)
    reviews = list(map(review_linear_loop, problems, plants))
    review = Review.from_points(by, points, whole.logged, reviews)
    place = points.index(review.point or 0.0)
    worst = with_remedies(review.points[place], problems[place], plants[place])
    remedies = tuple(f"At {by} = {review.point:.3g}: {text}" for text in worst.remedies)
    by_point = (*review.points[:place], worst, *review.points[place + 1 :])
    return replace(review, remedies=remedies, points=by_point)


def _plants_by_point(whole: ScheduledProblem, plant: Any) -> list[ReviewPlants]:
    """Return the plants to review each point on: from the user's `plant`, or else its own fit."""
    by, points = whole.schedule.by, whole.schedule.points
    problems = whole.at_points()
    if plant is None:
        return [ReviewPlants.from_controller(problem) for problem in problems]
    if isinstance(plant, Mapping):
        levels = sorted(plant)
        if len(levels) != len(points) or not np.allclose(levels, points, atol=0):
            raise DataError(
                f"plant has models for {by} = {levels}, where the controller's points are "
                f"{list(points)}."
            )
        pairs = zip(problems, levels, strict=True)
        return [ReviewPlants.from_argument(problem, plant[level]) for problem, level in pairs]
    given = ReviewPlants.from_argument(problems[0], plant)
    if not (given.identification and given.has_other_states):  # a model is the same everywhere
        return [given] * len(points)
    operating_points = OperatingPoints(given.identification, by, points)
    local = map(operating_points.identification_at, range(len(points)))
    return [ReviewPlants.from_identification(identification) for identification in local]

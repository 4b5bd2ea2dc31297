"""The review of a scheduled controller: each point's, and the worst of them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dpc.analysis.range_review import RangeReview
from dpc.analysis.review import Review
from dpc.controllers.base import PredictiveController
from dpc.controllers.inside import options_of, problem_of
from dpc.data.local import LocalRecords
from dpc.data.records import as_records, require_alike
from dpc.design.review import review_at_point
from dpc.errors import DataError
from dpc.identification.best_plant import plants_of
from dpc.prediction.systems import is_model
from dpc.scheduling.learning import placement
from dpc.scheduling.schedule import Schedule


def review_schedule(
    schedule: Schedule,
    controllers: Sequence[PredictiveController],
    logged: tuple[float, float],
    plant: Any,
) -> Review:
    """See `ScheduledController.review`."""
    if isinstance(plant, Mapping):
        keys = sorted(plant)
        if len(keys) != len(controllers) or not np.allclose(keys, schedule.points, atol=0):
            raise DataError(
                f"plant has models for {schedule.by} = {keys}, where the controller's points are "
                f"{list(schedule.points)}."
            )
        reviews = [x.review(plant[key]) for x, key in zip(controllers, keys, strict=True)]
    elif plant is None or is_model(plant):
        reviews = [x.review(plant) for x in controllers]
    else:
        reviews = _around_record(schedule, controllers, plant)

    def advise(worst: Review) -> list[str]:
        return [f"At {schedule.by} = {worst.point:.3g}: {text}" for text in worst.remedies]

    return RangeReview.over(schedule.by, np.array(schedule.points), logged, reviews, advise)


def _around_record(
    schedule: Schedule, controllers: Sequence[PredictiveController], data: Any
) -> list[Review]:
    records, layout = as_records(data), controllers[0].layout
    require_alike(records[0], "The record", layout.recorded_inputs, layout.output_names, layout.dt)
    whole = plants_of(records, options_of(controllers[0]).direct_term, 2)[0]
    if whole.model is None or layout.past is None:  # the same at all points, or refused
        return [x.review(records) for x in controllers]
    where = placement(records, whole, schedule.by, schedule.points)
    local = LocalRecords.of(records, whole, where.channel, where.points)

    def review(controller: PredictiveController, shares: Any) -> Review:
        def changed(options: dict[str, Any]) -> Any:
            return problem_of(controller.replace(**options))

        return review_at_point(problem_of(controller), local.diagnosis(shares, whole), changed)

    return list(map(review, controllers, where.shares))

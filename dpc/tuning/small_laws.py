"""Tuning for a small explicit law: ever fewer moves and bounded samples, until it fits."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dpc.controllers.base import PredictiveController
from dpc.data.findings import Finding
from dpc.errors import DataError, LimitError
from dpc.geometry.bounds import BoundsLike
from dpc.scheduling.controller import ScheduledController
from dpc.tuning.task import Task

Tuned = tuple[PredictiveController | ScheduledController, list[Finding]]

#: The moves of each input and the bounded samples of each output, in the order they are tried.
SHAPES = (5, None), (4, 4), (3, 4), (3, 3), (2, 3), (2, 2), (2, 1), (1, 2), (1, 1)
#: The law of the plan is not followed beyond so many times the regions that u(0) may have.
MERGED = 5


def with_small_law(
    task: Task, tuned: Callable[[Task], Tuned], most: int, reference_bounds: BoundsLike
) -> Tuned:
    """The first of `SHAPES` for which the law of u(0) has at most so many regions."""
    options, m = task.options, len(task.commanded)
    has_moves, has_samples = "control_horizon" not in task.given, "y_bounds_at" not in task.given
    shapes = dict.fromkeys(
        (moves if has_moves else 1, bounded if has_samples and options.y_bounds.is_given else None)
        for moves, bounded in SHAPES
    )
    least, failure = np.inf, None
    for moves, bounded in shapes:
        is_last = (moves, bounded) == [*shapes][-1]
        # Each move is free or at one of two bounds, and merging seldom halves that count.
        if 3 ** (m * moves) > 2 * most and not is_last:
            continue
        try:
            controller, findings = tuned(replace(task, moves=moves, bounded=bounded))
        except DataError as error:
            failure = error
            continue
        bounds = (-np.inf, np.inf) if reference_bounds is None else reference_bounds
        searched = MERGED * most + (20_000 if is_last else 0)
        try:
            law = controller.explicit(reference_bounds=bounds, max_regions=searched, progress=False)
        except LimitError:
            continue
        if (least := min(least, len(law.first_input()))) <= most:
            return controller, findings
    if failure is not None and np.isinf(least):
        raise failure
    raise LimitError(
        f"max_regions={most} cannot be met: the smallest law that was found has "
        f"{least if np.isfinite(least) else f'over {searched}'} regions. Raise max_regions, drop "
        "bounds that are never reached, or export the controller's own solver with to_c."
    )

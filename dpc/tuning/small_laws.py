"""Tuning for a small explicit law: ever fewer moves and bounded samples, until it fits."""

import tempfile
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dpc.controllers.base import PredictiveController
from dpc.data.findings import Finding
from dpc.errors import DataError, DPCError, LimitError
from dpc.geometry.bounds import BoundsLike
from dpc.law.law import PiecewiseAffineLaw
from dpc.scheduling.controller import ScheduledController
from dpc.scheduling.law import ScheduledLaw
from dpc.tuning.task import Task

#: This is a tuned controller, and what its user should be told.
Tuned = tuple[PredictiveController | ScheduledController, list[Finding]]


class _PlanSize(NamedTuple):
    """The number of moves of each input, and of bounded samples of each output."""

    moves: int
    bounded_samples: int | None  # None for as many as the limits call for


#: These numbers of moves and of bounded samples are tried in turn.
PLAN_SIZES = (5, None), (4, 4), (3, 4), (3, 3), (2, 3), (2, 2), (2, 1), (1, 2), (1, 1)
#: The law of the whole plan is given up beyond this many times the regions that u(0) may have.
MOST_REGIONS_RATIO = 5
#: The smallest plan is followed for this many regions more, so that an error can give its count.
EXTRA_REGIONS = 20_000
#: Up to this many regions, a plan is preferred whose law can be exported in integers.
MOST_REGIONS_IN_INTEGERS = 500


def tune_for_small_law(
    task: Task, tune_task: Callable[[Task], Tuned], max_regions: int, reference_bounds: BoundsLike
) -> Tuned:
    """Call `tune_task` with ever smaller plans, until the law of u(0) has at most `max_regions`.

    The regions are counted for set points within `reference_bounds`, or for any.
    """
    task = replace(task, is_for_small_law=True)
    sizes = _plan_sizes(task)
    set_points = (-np.inf, np.inf) if reference_bounds is None else reference_bounds
    fewest = np.inf
    failure = None
    without_lattice: Tuned | None = None
    for size in sizes:
        is_last = size == sizes[-1]
        # Each move is free or at one of two bounds, and merging seldom halves that count.
        if 3 ** (len(task.commanded) * size.moves) > 2 * max_regions and not is_last:
            continue
        try:
            smaller = replace(task, moves=size.moves, bounded_samples=size.bounded_samples)
            controller, findings = tune_task(smaller)
        except DataError as error:
            failure = error
            continue
        limit = MOST_REGIONS_RATIO * max_regions + (EXTRA_REGIONS if is_last else 0)
        try:
            law = controller.explicit(
                reference_bounds=set_points, max_regions=limit, progress=False
            )
        except LimitError:
            continue
        first_input = law.first_input()
        fewest = min(fewest, len(first_input))
        if len(first_input) <= max_regions:
            if _has_lattice(first_input):
                return controller, findings
            without_lattice = without_lattice or (controller, findings)
    if without_lattice:
        return without_lattice
    if failure is not None and np.isinf(fewest):
        raise failure
    count = fewest if np.isfinite(fewest) else f"over {limit}"
    raise LimitError(
        f"max_regions={max_regions} cannot be met: the smallest law that was found has {count} "
        "regions. Raise max_regions, drop bounds that are never reached, or export the "
        "controller's own solver with to_c."
    )


def _has_lattice(law: PiecewiseAffineLaw | ScheduledLaw) -> bool:
    """Say whether `law` has the lattice form that an export in integers needs; a steep one has not.

    A law that is too large for a small processor anyway is not tried.
    """
    if isinstance(law, ScheduledLaw) or len(law) > MOST_REGIONS_IN_INTEGERS:
        return True
    with tempfile.TemporaryDirectory() as folder:
        try:
            law.to_c(folder, "law", form="lattice", progress=False)
        except DPCError:
            return False
    return True


def _plan_sizes(task: Task) -> list[_PlanSize]:
    """Return the sizes to try for `task`, without those that its given options make alike."""
    chooses_moves = "control_horizon" not in task.given
    chooses_samples = "y_bounds_at" not in task.given and task.options.y_bounds.is_given
    sizes = (
        _PlanSize(moves if chooses_moves else 1, samples if chooses_samples else None)
        for moves, samples in PLAN_SIZES
    )
    return list(dict.fromkeys(sizes))

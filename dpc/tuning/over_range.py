"""Tuning each operating point of a schedule.

All points share the window, the horizon and the blocks of moves, which are chosen where the plant
is slowest. Each then gets its own weight on moves, and its own design for loads.
"""

from dataclasses import replace
from typing import cast

from dpc.common.progress import Progress
from dpc.controllers.reduced import ReducedDPCController
from dpc.data.findings import Finding
from dpc.design.design import Design
from dpc.errors import DataError
from dpc.identification.identification import Identification
from dpc.scheduling.controller import OWN_TO_A_POINT, ScheduledController
from dpc.scheduling.design import PointDesigns, require_signal
from dpc.scheduling.schedule import Schedule
from dpc.tuning.limits import design_for_limits
from dpc.tuning.moves import Moves
from dpc.tuning.search import FOR_SHORTER, best_design, score
from dpc.tuning.task import WINDOWS, Point, Task


def tuned_schedule(
    task: Task, by: str, progress: Progress
) -> tuple[ScheduledController, list[Finding]]:
    """See `tune`."""
    found = cast(Identification, task.source)
    require_signal(by, found.records[0], task.options)
    placement = found.placement(by, None)
    schedule = Schedule(by, tuple(placement.points.tolist()))
    plants = [task.plant] * len(placement.points)
    if task.uses_arx:
        local = map(found.at, placement.local_records(found.records, found.diagnosis))
        plants = [
            x.models.design_model(WINDOWS[-1], task.given.get("order", "auto")) for x in local
        ]
    tasks = [
        replace(task, plant=x, point=Point(by, schedule.points, i)) for i, x in enumerate(plants)
    ]

    def tuned(own: Task) -> Design:
        with schedule.naming(cast(Point, own.point).place):
            return best_design(own, progress)

    slowest = max(tasks, key=lambda x: Moves(x).optimum(1.0).settling)
    past, *shorter = task.windows
    first = design_for_limits(slowest.giving(past=past), tuned)
    chosen = first.problem.options.given
    shared = {name: x for name, x in chosen.items() if name not in OWN_TO_A_POINT} | task.given
    designs = [first if x is slowest else tuned(replace(x, given=shared)) for x in tasks]
    for past in shorter:
        if not (others := _with_window(past, tasks, designs)):
            break
        designs = others
    each = [x.problem.options for x in designs]
    problem, findings = PointDesigns(found, each[0], by, schedule.points).joined(
        designs.__getitem__
    )
    each = each[:1] if all(x.settings == each[0].settings for x in each) else each
    controller = ScheduledController(
        [ReducedDPCController(**x.given) for x in each], by, schedule.points
    )
    return controller.solving(problem, found), findings


def _with_window(past: int, tasks: list[Task], designs: list[Design]) -> list[Design] | None:
    """The same `designs` with a shorter window, if that does no harm at any point."""
    others = []
    for task, designed in zip(tasks, designs, strict=True):
        try:
            given = designed.problem.options.given | {"past": past}
            others.append(best_design(replace(task, given=given), Progress("", "", None, False)))
        except DataError:
            return None
        if not score(others[-1]) < score(designed) + FOR_SHORTER:
            return None
    return others

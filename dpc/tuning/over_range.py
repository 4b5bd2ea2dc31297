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
from dpc.identification.identification import Identification
from dpc.identification.operating_points import OperatingPoints
from dpc.scheduling.controller import PER_POINT_OPTIONS, ScheduledController
from dpc.scheduling.design import PointDesigner, require_scheduling_signal
from dpc.scheduling.schedule import Schedule
from dpc.tuning.limits import design_for_limits
from dpc.tuning.moves import MovePlanner
from dpc.tuning.search import best_design
from dpc.tuning.task import WINDOWS, Point, Task


def tune_schedule(
    task: Task, by: str, progress: Progress
) -> tuple[ScheduledController, list[Finding]]:
    """Tune a controller at each point of the signal `by`; return the schedule and its findings."""
    identification = cast(Identification, task.source)
    require_scheduling_signal(by, identification.records[0], task.options)
    operating_points = OperatingPoints(identification, by)
    schedule = Schedule(by, tuple(operating_points.placement.points.tolist()))
    tasks = []
    for place in range(len(schedule.points)):
        model = operating_points.identification_at(place).model
        plant = model.design_system(WINDOWS[-1], task.given.get("order", "auto"))
        tasks.append(replace(task, plant=plant, point=Point(by, schedule.points, place)))

    def tune_point(point_task: Task) -> Design:
        with schedule.naming_point_in_errors(cast(Point, point_task.point).place):
            return best_design(point_task, progress)

    slowest = max(tasks, key=lambda other: MovePlanner(other).ideal_response(1.0).settling)
    first = design_for_limits(slowest.with_given(past=task.windows[0]), tune_point)
    chosen = first.problem.options.given
    shared = {name: chosen[name] for name in chosen if name not in PER_POINT_OPTIONS} | task.given
    designs = [
        first if other is slowest else tune_point(replace(other, given=shared)) for other in tasks
    ]

    options = [designed.problem.options for designed in designs]
    designer = PointDesigner(identification, options[0], by, schedule.points)
    problem, findings = designer.assemble(designs.__getitem__)
    if all(other.settings == options[0].settings for other in options):
        options = options[:1]
    templates = [ReducedDPCController(**other.given) for other in options]
    controller = ScheduledController(templates, by, schedule.points)
    return controller.solving(problem, identification), findings

"""From records, or from models by point, to a design at each operating point."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from dpc.common.arrays import Array
from dpc.data.findings import Finding
from dpc.data.rank import exact_observability_index
from dpc.data.trajectory import Trajectory
from dpc.design.checks import late_signal_findings, unreached_bound_findings
from dpc.design.design import Design, as_source_of_design, design, problem_with_estimator
from dpc.design.from_record import check_record, learn_from_record
from dpc.errors import DataError
from dpc.formulation.layouts import make_layout
from dpc.formulation.options import Options
from dpc.identification.identification import Identification
from dpc.identification.operating_points import OperatingPoints
from dpc.identification.placement import Points
from dpc.layout import Signal
from dpc.problem.problem import ControlProblem
from dpc.scheduling.problem import ScheduledProblem
from dpc.scheduling.schedule import Schedule, as_points, locate_signal

#: This is a schedule's problem, and what its user should be told.
ScheduledDesign = tuple[ScheduledProblem, list[Finding]]


class PointDesigner:
    """Records that are checked and factorised once, for the designs at all points.

    A design's options may differ from the constructor's only in what the matrices do not depend on.
    """

    def __init__(
        self, source: list[Trajectory] | Identification, options: Options, by: str, points: Points
    ) -> None:
        """Check `source` for controllers with `options`, and place `points` of the signal `by`."""
        if options.past is None:
            raise DataError(
                "The states of models that are learned at different points do not match, so a "
                "schedule from a record needs a window. Set past."
            )
        if options.estimator == "process":
            raise DataError(
                'Lags and dead times are fitted to a whole record, so estimator="process" '
                "cannot be scheduled. Leave it unset."
            )
        records = source.records if isinstance(source, Identification) else source
        require_scheduling_signal(by, records[0], options)
        # Each point has a level of its own to learn, unless one linear plant explains it all.
        learns_levels = (
            not options.offset_free and exact_observability_index(records, False) is None
        )
        self._changes = {"affine": True} if learns_levels else {}
        self._record = check_record(source, options.changed(self._changes))
        self._points = OperatingPoints(
            self._record.identification, by, points, options.past, options.horizon
        )
        self._schedule = Schedule(by, tuple(self._points.placement.points.tolist()))

    def design_at(self, place: int, options: Options) -> Design:
        """Design the controller with `options` at the operating point with this `place`."""
        options = options.changed(self._changes)
        record = self._record._replace(identification=self._points.identification_at(place))
        internal, findings = learn_from_record(record, options)
        return problem_with_estimator(internal, findings, options)

    def assemble(self, design_at: Callable[[int], Design]) -> ScheduledDesign:
        """Join the designs that `design_at` gives for each place into one schedule."""
        problems, findings = design_each_point(self._schedule, design_at)
        middle = problems[len(problems) // 2]
        findings += self._record.findings
        findings += late_signal_findings(middle) + unreached_bound_findings(middle)
        problem = ScheduledProblem(self._schedule, problems, self._points.placement.logged)
        return problem, findings + _sign_change_findings(problem)


def require_scheduling_signal(by: str, record: Trajectory, options: Options) -> None:
    """Raise DataError unless a controller with `options` knows the signal `by` while it runs."""
    rest_input = np.zeros(len(record.inputs))
    layout = make_layout(options, record.input_names, record.output_names, (), None, rest_input)
    locate_signal(by, layout)


def schedule_from_records(
    options: Sequence[Options], source: list[Trajectory] | Identification, by: str, points: Points
) -> ScheduledDesign:
    """Design a schedule from records, with one set of `options` for all points or one for each."""
    designer = PointDesigner(source, options[0], by, points)
    return designer.assemble(lambda place: designer.design_at(place, options[place % len(options)]))


def schedule_from_models(
    options: Sequence[Options], models: Mapping[Any, Any], by: str, points: Points
) -> ScheduledDesign:
    """Design a schedule from `models` by point, with the same `options` or one set each."""
    if options[0].scheme != "mpc":
        raise DataError("Only a schedule of MPCController takes a dict of models by point.")
    levels = as_points(np.sort(list(models)), by)
    if points not in (None, len(levels), levels):
        raise DataError(f"points={points}, but the models are for {by} = {list(levels)}.")
    ordered = [models[level] for level in sorted(models)]

    def design_at(place: int) -> Design:
        return design(as_source_of_design(ordered[place], "mpc"), options[place % len(options)])

    problems, findings = design_each_point(Schedule(by, levels), design_at)
    schedule = Schedule(by, levels, on_state=_signal_from_state(by, problems))
    problem = ScheduledProblem(schedule, problems, (levels[0], levels[-1]))
    return problem, findings + _sign_change_findings(problem)


def design_each_point(
    schedule: Schedule, design_at: Callable[[int], Design]
) -> tuple[list[ControlProblem], list[Finding]]:
    """Call `design_at` for each point of `schedule`, and return the problems and their findings.

    An error names its point, and a finding that recurs at several points is given once.
    """
    problems = []
    first_findings: dict[tuple[str, str | None], Finding] = {}
    levels: dict[tuple[str, str | None], list[str]] = {}
    for place, point in enumerate(schedule.points):
        with schedule.naming_point_in_errors(place):
            designed = design_at(place)
            designed.problem.prepare()
        problems.append(designed.problem)
        for finding in designed.findings:
            first_findings.setdefault((finding.kind, finding.signal), finding)
            levels.setdefault((finding.kind, finding.signal), []).append(f"{point:.4g}")
    findings = []
    for key, finding in first_findings.items():
        first, *others = levels[key]
        also = f" The like holds at {', '.join(others)}." if others else ""
        findings.append(replace(finding, message=f"At {schedule.by} = {first}: {finding}{also}"))
    return problems, findings


def _signal_from_state(by: str, problems: Sequence[ControlProblem]) -> tuple[float, ...]:
    """Return the row of C that gives the signal `by` from the state; empty if ξ holds it."""
    layout = problems[0].layout
    signal, channel = locate_signal(by, layout)
    if layout.places(signal):
        return ()
    models = [problem.internal.plant for problem in problems]
    if signal is Signal.MEASURED and len({model.C.shape for model in models}) == 1:
        j = layout.measured[channel]
        row = models[0].C[j]
        if all(np.array_equal(model.C[j], row) and not model.D[j].any() for model in models):
            return tuple(row.tolist())
    raise DataError(
        f"With the state as parameter, these models do not tell the controller {by}. Set past."
    )


def _sign_change_findings(whole: ScheduledProblem) -> list[Finding]:
    """Return a finding if the gain changes sign between two points, whose moves would cancel."""
    by, points = whole.schedule.by, whole.schedule.points
    effects = [_mean_step_response(problem) for problem in whole.at_points()]
    for i, (lower, upper) in enumerate(pairwise(effects)):
        is_wide = lower.shape[0] <= lower.shape[1]
        if np.linalg.det(lower @ upper.T if is_wide else lower.T @ upper) < 0:
            message = (
                f"The plant's gain changes sign between {by} = {points[i]:.4g} and "
                f"{points[i + 1]:.4g}, where the controller cannot steer it. Keep the plant on one "
                "side, and fit to that side alone."
            )
            return [Finding("sign", by, message)]
    return []


def _mean_step_response(problem: ControlProblem) -> Array:
    """Return the step response's mean over the horizon, as (weighted outputs, commanded inputs)."""
    layout = problem.layout
    pulses = problem.internal.predictor.T[:, layout.commanded]
    pulses = pulses.reshape(layout.steps, layout.outputs, -1)
    return pulses.cumsum(axis=0).mean(axis=0)[layout.weighted]

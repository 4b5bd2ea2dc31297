"""From records, or from models by point, to a design at each operating point."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from dpc.data.findings import Finding
from dpc.data.rank import exact_observability_index
from dpc.data.trajectory import Trajectory
from dpc.design.design import Design, design, record_findings, source_in, stated
from dpc.design.from_record import checked_record, from_record
from dpc.errors import DataError
from dpc.formulation.layouts import make_layout
from dpc.formulation.options import Options
from dpc.identification.identification import Identification
from dpc.identification.placement import Points, too_short_to_schedule
from dpc.layout import Signal
from dpc.problem.problem import ControlProblem
from dpc.scheduling.problem import ScheduledProblem
from dpc.scheduling.schedule import Schedule, as_points, located

#: A schedule's problem, and what its user should be told.
Scheduled = tuple[ScheduledProblem, list[Finding]]


class PointDesigns:
    """Records that are checked and factorised once, for the designs at all points.

    Their options may differ from these only in what the matrices do not depend on.
    """

    def __init__(
        self, source: list[Trajectory] | Identification, options: Options, by: str, points: Points
    ) -> None:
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
        require_signal(by, records[0], options)
        # Each point has a level of its own to learn, unless one linear plant explains it all.
        adds_level = not options.offset_free and exact_observability_index(records, False) is None
        self._changes = {"affine": True} if adds_level else {}
        self._record = checked_record(source, options.changed(self._changes))
        found = self._record.identification
        self._placement, self._local = found.placement(by, points), []
        self._schedule = Schedule(by, tuple(self._placement.points.tolist()))
        if found.diagnosis.model is not None:
            self._local = self._placement.local_records(
                records, found.diagnosis, options.past, options.horizon
            )
        elif not self._record.data.exact:
            raise too_short_to_schedule(by)

    def at(self, place: int, options: Options) -> Design:
        """The design at one point. An exact record shows the same plant at all of them."""
        record, options = self._record, options.changed(self._changes)
        if self._local:
            record = record._replace(identification=record.identification.at(self._local[place]))
        return stated(*from_record(record, options), options)

    def joined(self, design_at: Callable[[int], Design]) -> Scheduled:
        """The schedule of the designs that are given for each place."""
        problems, findings = designs_at(self._schedule, design_at)
        findings += record_findings(self._record, problems[len(problems) // 2])
        return _checked(
            ScheduledProblem(self._schedule, problems, self._placement.logged), findings
        )


def require_signal(by: str, record: Trajectory, options: Options) -> None:
    """Raise unless a controller with these options knows the signal `by` while it runs."""
    located(
        by,
        make_layout(
            options, record.input_names, record.output_names, (), None, np.zeros(len(record.inputs))
        ),
    )


def from_records(
    each: Sequence[Options], source: list[Trajectory] | Identification, by: str, points: Points
) -> Scheduled:
    """For the same options at all points, or for those of each."""
    designs = PointDesigns(source, each[0], by, points)
    return designs.joined(lambda i: designs.at(i, each[i % len(each)]))


def from_models(
    each: Sequence[Options], models: Mapping[Any, Any], by: str, points: Points
) -> Scheduled:
    """The same from a dict of models by point."""
    if each[0].scheme != "mpc":
        raise DataError("Only a schedule of MPCController takes a dict of models by point.")
    schedule = Schedule(by, values := as_points(np.sort(list(models)), by))
    if points not in (None, len(values), values):
        raise DataError(f"points={points}, but the models are for {by} = {list(values)}.")
    ordered = [models[key] for key in sorted(models)]
    problems, findings = designs_at(
        schedule, lambda i: design(source_in(ordered[i], "mpc"), each[i % len(each)])
    )
    schedule = replace(schedule, on_state=_on_state(by, problems))
    return _checked(ScheduledProblem(schedule, problems, (values[0], values[-1])), findings)


def designs_at(
    schedule: Schedule, design_at: Callable[[int], Design]
) -> tuple[list[ControlProblem], list[Finding]]:
    """For each point's place. An error names its point, and findings of one kind are joined."""
    problems, seen = [], dict[tuple[str, str | None], tuple[Finding, list[str]]]()
    for place, point in enumerate(schedule.points):
        with schedule.naming(place):
            problem, findings, _ = design_at(place)
            problem.prepare()
        problems.append(problem)
        for finding in findings:
            seen.setdefault((finding.kind, finding.signal), (finding, []))[1].append(f"{point:.4g}")
    joined = []
    for finding, (first, *others) in seen.values():
        likewise = f" The like holds at {', '.join(others)}." if others else ""
        joined.append(replace(finding, message=f"At {schedule.by} = {first}: {finding}{likewise}"))
    return problems, joined


def _on_state(by: str, problems: Sequence[ControlProblem]) -> tuple[float, ...]:
    layout = problems[0].layout
    signal, channel = located(by, layout)
    if layout.places(signal):
        return ()
    models = [x.internal.plant for x in problems]
    if signal is Signal.MEASURED and len({x.C.shape for x in models}) == 1:
        j = layout.measured[channel]
        if all(np.array_equal(x.C[j], models[0].C[j]) and not x.D[j].any() for x in models):
            return tuple(models[0].C[j].tolist())
    raise DataError(
        f"With the state as parameter, these models do not tell the controller {by}. Set past."
    )


def _checked(problem: ScheduledProblem, findings: list[Finding]) -> Scheduled:
    """With a finding if the gain changes sign, where a blend of opposite moves does nothing."""
    layout, by, points, effects = problem.layout, problem.schedule.by, problem.schedule.points, []
    for T in (x.internal.predictor.T for x in problem.at_points()):
        pulses = T[:, layout.commanded].reshape(layout.steps, layout.outputs, -1)
        effects.append(pulses.cumsum(axis=0).mean(axis=0)[layout.weighted])
    for i, (own, other) in enumerate(pairwise(effects)):
        if np.linalg.det(own @ other.T if len(own) <= len(own.T) else own.T @ other) < 0:
            message = (
                f"The plant's gain changes sign between {by} = {points[i]:.4g} and "
                f"{points[i + 1]:.4g}, where the controller cannot steer it. Keep the plant on one "
                "side, and fit to that side alone."
            )
            return problem, [*findings, Finding("sign", by, message)]
    return problem, findings

"""From an identification or a model, and options, to a problem and its findings.

Nothing here warns, prints or changes its arguments.
"""

from typing import Any, NamedTuple, TypeAlias

import control
import numpy as np

from dpc.data.findings import Finding
from dpc.data.records import Data, as_records
from dpc.data.trajectory import Trajectory
from dpc.design.from_model import from_model
from dpc.design.from_process import from_process, takes_process
from dpc.design.from_record import (
    CheckedRecord,
    checked_record,
    from_record,
    require_fit_for_records,
)
from dpc.design.load_design import designed_for_loads, limits_missed
from dpc.design.load_rejection import Excess
from dpc.errors import DataError
from dpc.formulation.options import Options, Scheme
from dpc.formulation.printing import as_source
from dpc.identification.dead_time import exact_dead_time, short_horizon
from dpc.identification.identification import Identification
from dpc.prediction.systems import Model, discrete_system, is_model
from dpc.problem.deepc import DeePCProblem
from dpc.problem.internal_model import InternalModel
from dpc.problem.problem import ControlProblem
from dpc.problem.reduced import ReducedProblem

#: What a controller is fitted to. Plain records are identified on the way.
Origin: TypeAlias = Identification | list[Trajectory] | control.StateSpace
PROBLEMS = {"mpc": ControlProblem, "reduced": ReducedProblem, "deepc": DeePCProblem}
#: The options that have no effect on the estimator that is designed for `max_sensitivity`.
BESIDE_THE_ESTIMATOR = {
    "y_bounds",
    "y_bounds_at",
    "soft_outputs",
    "du_bounds",
    "terminal_set",
    "price_weight",
}


class Design(NamedTuple):
    """A problem, and what its user should be told."""

    problem: ControlProblem
    findings: list[Finding]
    excess: Excess | None = None  # over the limits of a new design for `max_sensitivity`


def source_in(data: Data | Identification | Model, scheme: Scheme) -> Origin:
    """Check what a user hands to ``fit``."""
    if isinstance(data, Identification):
        return data
    return discrete_system(data) if is_model(data) and scheme == "mpc" else as_records(data)


def design(source: Origin, options: Options) -> Design:
    """The whole way."""
    if isinstance(source, control.StateSpace):
        designed = stated(*from_model(source, options), options)
        return designed._replace(findings=designed.findings + late_signals(designed.problem))
    if takes_process(source, options):
        problem, findings, excess = stated(*from_process(source, options), options)
        return Design(problem, findings + late_signals(problem) + unreached_bounds(problem), excess)
    record = checked_record(source, options)
    designed = stated(*from_record(record, options), options)
    return designed._replace(findings=designed.findings + record_findings(record, designed.problem))


def redesign(problem: ControlProblem, options: Options) -> Design:
    """With other options. It keeps what was learnt, as far as they allow."""
    internal, found, old = problem.internal, problem.internal.identification, problem.options
    if touched := ", ".join(learnt_otherwise(problem, options)):
        if found and found.extent == "point":
            raise DataError(
                f"A change of {touched} needs the record, and this controller is one point of a "
                "schedule. Call replace on the ScheduledController."
            )
        if (
            found is None
            or found.extent == "whole"
            or (takes_process(found, options) and found.process)
        ):
            return design(found or internal.system(), options)
        if internal.data is not None and not old.offset_free:  # else they are only the increments
            return design(internal.data.matrix.records, options)
        raise DataError(
            f"A change of {touched} needs the record, which this controller no longer has: it was "
            "not kept in the pickle. Build a new controller, and fit it."
        )
    if found:
        require_fit_for_records(options)
    changed = {x for x in old.given if as_source(old.given[x]) != as_source(options.given[x])}
    pins = "terminal_set" in changed and "steady" in (old.terminal_set, options.terminal_set)
    keeps = changed <= BESIDE_THE_ESTIMATOR and not pins
    new = Design(problem_for(options, internal), []) if keeps else stated(internal, [], options)
    new.problem.check()
    late = late_signals(new.problem) if "terminal_cost" in changed else []
    unreached = unreached_bounds(new.problem) if "u_bounds" in changed else []
    return new._replace(findings=new.findings + late + unreached)


def stated(internal: InternalModel, findings: list[Finding], options: Options) -> Design:
    """The problem of `internal`; with `max_sensitivity`, for an estimator that is designed here."""
    if options.max_sensitivity is None:
        return Design(problem_for(options, internal), findings)
    internal, excess = designed_for_loads(internal, options)
    findings = [*findings, *limits_missed(excess, options.max_sensitivity)]
    return Design(problem_for(options, internal), findings, excess)


def problem_for(options: Options, internal: InternalModel) -> ControlProblem:
    """In the variables of the options' scheme."""
    return PROBLEMS[options.scheme](options, internal)


def learnt_otherwise(problem: ControlProblem, options: Options) -> list[str]:
    """The names of those `options` that make it necessary to learn again."""
    data = problem.internal.data

    def what_matters(x: Options) -> dict[str, Any]:
        exact = data is not None and data.exact
        return x.of_learning | {
            "the terminal options": exact and x.uses_model,
            "max_sensitivity": x.max_sensitivity is not None,
            "a regulariser": bool(x.lambda_g or x.lambda_1 or (x.lambda_proj and not exact)),
        }

    before, after = what_matters(problem.options), what_matters(options)
    return [name for name in before if not np.array_equal(before[name], after[name])]


def record_findings(record: CheckedRecord, problem: ControlProblem) -> list[Finding]:
    """All that is wrong with the record, for a `problem` that was designed from it."""
    return record.findings + late_signals(problem) + unreached_bounds(problem)


def late_signals(problem: ControlProblem) -> list[Finding]:
    """A finding for each signal whose dead time outlasts the horizon."""
    internal, layout, found = problem.internal, problem.layout, problem.internal.identification
    if problem.options.terminal_cost is not None:  # it sees beyond the horizon
        return []
    if found and found.process:
        delays = found.models.delays[1]
    elif found and (arx := found.diagnosis.model):
        if arx.past < layout.steps:
            return []
        delays = found.models.delays[1]
    else:
        seen = internal.predictor.T[:, layout.commanded].reshape(layout.steps, layout.outputs, -1)
        if seen.any(axis=(0, 1)).all() and seen.any(axis=(0, 2)).all():
            return []
        delays = exact_dead_time(internal.plant.system)
    names = layout.input_names, layout.output_names
    return short_horizon(delays[:, layout.commanded], layout.steps, *names)


def unreached_bounds(problem: ControlProblem) -> list[Finding]:
    """A finding for each input that the records never show within its bounds."""
    found, layout, options = problem.internal.identification, problem.layout, problem.options
    if found is None or (found.extent != "whole" and not found.local):
        return []
    logged = np.hstack([x.inputs for x in found.records])[layout.commanded]
    box = options.u_bounds.box(layout.inputs)
    return [
        Finding(
            "outside_bounds",
            name,
            f"{name} lies between {u.min():.4g} and {u.max():.4g} in the record, and never within "
            f"u_bounds, {lower:.4g} to {upper:.4g}. Check that both are in the same unit, and that "
            "the bounds are levels and not deviations.",
        )
        for name, u, (lower, upper) in zip(layout.input_names, logged, box.T, strict=True)
        if u.min() > upper or u.max() < lower
    ]

"""From an identification or a model, and options, to a control problem and its findings.

Nothing here warns, prints or changes its arguments.
"""

from typing import Any, NamedTuple, TypeAlias

import control
import numpy as np

from dpc.data.findings import Finding
from dpc.data.records import Data, as_records
from dpc.data.trajectory import Trajectory
from dpc.design.checks import late_signal_findings, unreached_bound_findings
from dpc.design.from_model import learn_from_model
from dpc.design.from_process import learn_from_process, uses_fitted_lags
from dpc.design.from_record import check_record, learn_from_record, refuse_model_options
from dpc.design.load_design import design_load_estimator, violation_findings
from dpc.design.load_rejection import Violations
from dpc.errors import DataError
from dpc.formulation.options import Options, Scheme
from dpc.formulation.printing import as_source
from dpc.identification.identification import Identification
from dpc.prediction.systems import Model, discrete_system, is_model
from dpc.problem.deepc import DeePCProblem
from dpc.problem.internal_model import InternalModel
from dpc.problem.problem import ControlProblem
from dpc.problem.reduced import ReducedProblem

#: This is what a controller is fitted to. Plain records are identified on the way.
Source: TypeAlias = Identification | list[Trajectory] | control.StateSpace
#: Each scheme states its problem in variables of its own.
PROBLEM_CLASSES = {"mpc": ControlProblem, "reduced": ReducedProblem, "deepc": DeePCProblem}
#: These options have no effect on the estimator that is designed for `max_sensitivity`.
OPTIONS_BESIDE_THE_ESTIMATOR = {
    "y_bounds",
    "y_bounds_at",
    "soft_outputs",
    "du_bounds",
    "terminal_set",
    "price_weight",
}


class Design(NamedTuple):
    """A control problem, and what its user should be told."""

    problem: ControlProblem
    findings: list[Finding]
    violations: Violations | None = None  # of the limits of a new design for `max_sensitivity`

    def with_findings(self, further: list[Finding]) -> "Design":
        """Return the same design with the `further` findings after its present ones."""
        return self._replace(findings=[*self.findings, *further])


def as_source_of_design(data: Data | Identification | Model, scheme: Scheme) -> Source:
    """Check the `data` that a user hands to ``fit``; only the MPC `scheme` takes a model."""
    if isinstance(data, Identification):
        return data
    return discrete_system(data) if is_model(data) and scheme == "mpc" else as_records(data)


def design(source: Source, options: Options) -> Design:
    """Build the control problem for a model or record, and list what is doubtful."""
    record_findings: list[Finding] = []
    if isinstance(source, control.StateSpace):
        internal, findings = learn_from_model(source, options)
    elif options.estimator == "process" or uses_fitted_lags(source, options):
        internal, findings = learn_from_process(source, options)
    else:
        record = check_record(source, options)
        internal, findings = learn_from_record(record, options)
        record_findings = record.findings
    designed = problem_with_estimator(internal, findings, options)
    problem = designed.problem
    return designed.with_findings(
        record_findings + late_signal_findings(problem) + unreached_bound_findings(problem)
    )


def redesign(problem: ControlProblem, options: Options) -> Design:
    """Design `problem` again with other `options`, and keep what was learnt where they allow it."""
    internal, old = problem.internal, problem.options
    if needing_refit := options_that_need_refit(problem, options):
        return design(_source_for_refit(problem, options, ", ".join(needing_refit)), options)
    if internal.identification:
        refuse_model_options(options)
    changed = {
        name for name in old.given if as_source(old.given[name]) != as_source(options.given[name])
    }
    # A steady terminal set pins the plan's end, and so changes the loop even far from the bounds.
    changes_loop = "terminal_set" in changed and "steady" in (
        old.terminal_set,
        options.terminal_set,
    )
    if changed <= OPTIONS_BESIDE_THE_ESTIMATOR and not changes_loop:
        designed = Design(build_problem(options, internal), [])
    else:
        designed = problem_with_estimator(internal, [], options)
    designed.problem.check()
    late = late_signal_findings(designed.problem) if "terminal_cost" in changed else []
    unreached = unreached_bound_findings(designed.problem) if "u_bounds" in changed else []
    return designed.with_findings(late + unreached)


def _source_for_refit(problem: ControlProblem, options: Options, changes: str) -> Source:
    """Return the model or record that `problem` came from, to fit it again with other `options`.

    Raise DataError, naming the `changes`, if the controller no longer has it.
    """
    internal = problem.internal
    identification = internal.identification
    if identification is None:
        return internal.system()
    if identification.model.is_local:
        raise DataError(
            f"A change of {changes} needs the record, and this controller is one point of a "
            "schedule. Call replace on the ScheduledController."
        )
    if not identification.is_excerpt or uses_fitted_lags(identification, options):
        return identification
    if internal.data is not None and not problem.options.offset_free:  # else they are increments
        return internal.data.matrix.records
    raise DataError(
        f"A change of {changes} needs the record, which this controller no longer has: it was "
        "not kept in the pickle. Build a new controller, and fit it."
    )


def problem_with_estimator(
    internal: InternalModel, findings: list[Finding], options: Options
) -> Design:
    """Build the problem for what was learnt; for `max_sensitivity`, design its estimator first.

    The result has the `findings` so far, and then those of that design.
    """
    if options.max_sensitivity is None:
        return Design(build_problem(options, internal), findings)
    internal, violations = design_load_estimator(internal, options)
    findings = [*findings, *violation_findings(violations, options.max_sensitivity)]
    return Design(build_problem(options, internal), findings, violations)


def build_problem(options: Options, internal: InternalModel) -> ControlProblem:
    """Return the control problem of `internal`, in the variables of the options' scheme."""
    return PROBLEM_CLASSES[options.scheme](options, internal)


def options_that_need_refit(problem: ControlProblem, options: Options) -> list[str]:
    """Name those of the `options` that differ from the problem's, and call for a new fit."""
    data = problem.internal.data
    is_exact = data is not None and data.exact

    def what_the_fit_depends_on(options: Options) -> dict[str, Any]:
        projects = options.lambda_proj and not is_exact
        return options.of_learning | {
            "the terminal options": is_exact and options.uses_model,
            "max_sensitivity": options.max_sensitivity is not None,
            "a regulariser": bool(options.lambda_g or options.lambda_1 or projects),
        }

    before = what_the_fit_depends_on(problem.options)
    after = what_the_fit_depends_on(options)
    return [name for name in before if not np.array_equal(before[name], after[name])]

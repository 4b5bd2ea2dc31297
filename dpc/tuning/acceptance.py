"""The acceptance run: a design serves in a simulation, and its faults are mended or told."""

from collections.abc import Iterator

import numpy as np

from dpc.analysis.service import ServiceResult
from dpc.data.findings import Finding
from dpc.design.design import Design, redesign
from dpc.design.review import nominal_performance, service_trial
from dpc.errors import DPCError
from dpc.problem.problem import ControlProblem
from dpc.tuning.search import trusted, violation_penalty
from dpc.tuning.task import Choices, Task, rounded

#: A job with limits serves on its best plant, and on this many drawn ones.
DRAWS = 2
#: An offset earns a warning if it is this many times what is slight.
NOTABLE_OFFSET = 2.5
#: Against an offset, the inputs' travel is cut to each of these shares in turn.
CALMER_SHARES = 0.5, 0.25
#: Against running away, the weight on moves is multiplied by each of these in turn.
GENTLER_FACTORS = 10.0, 100.0
#: A mended design may add this much to the penalty for passing the linear loop's limits.
ALLOWED_PENALTY_RISE = 0.3


def accepted(designed: Design, task: Task) -> Design:
    """Return `designed`, or a mended one that serves better; with a finding if it still fails."""
    result = _serve(designed.problem)
    if result is None:
        return designed
    allowed_penalty = violation_penalty(designed) + ALLOWED_PENALTY_RISE
    for changes in list(_remedies(designed.problem, result, task)):
        if result.fault <= 1:
            break
        try:
            mended = redesign(designed.problem, designed.problem.options.changed(changes))
        except DPCError:
            break
        mended = mended._replace(findings=_on_the_design(mended.findings, wanted=True))
        after = _serve(mended.problem) if violation_penalty(mended) <= allowed_penalty else None
        if after is not None and after.fault < result.fault and (checked := trusted(mended)):
            designed = checked.with_findings(_on_the_design(designed.findings, wanted=False))
            result = after
    return designed.with_findings(_findings(result, designed))


def _serve(problem: ControlProblem) -> ServiceResult | None:
    """Run `problem` through its service; return None if it has no set point to hold."""
    options = problem.options
    has_limits = options.has_target or options.y_bounds.is_given or options.du_bounds.is_given
    trial = service_trial(problem, DRAWS if has_limits else 1)
    if trial is None:
        return None
    # With no limit but the inputs' range, the linear review has told nearly all.
    return trial.run(trial.plants if has_limits else trial.plants[-1:])


def _remedies(problem: ControlProblem, result: ServiceResult, task: Task) -> Iterator[Choices]:
    """Yield changes of options that may mend this `result`, and that the user has left open."""
    if result.fault <= 1 or task.point is not None:  # a schedule's points must stay alike
        return
    m = problem.layout.inputs
    if np.isinf(result.fault):
        weights = np.diag(problem.options.R_rate.full(m))
        is_open = "R_rate" not in task.given and not task.settling
        yield from ({"R_rate": rounded(factor * weights)} for factor in GENTLER_FACTORS if is_open)
    elif task.may_lower_travel:
        travel = nominal_performance(problem).travel.max() / task.scaling.ranges.max()
        # A calmer valve may need a longer window to keep the peak.
        past = problem.options.past or 0
        longer = next((window for window in task.longer_windows if window > past), past)
        for share in CALMER_SHARES if travel > 0 else ():
            calmer = rounded(share * travel * task.scaling.ranges)
            for window in sorted({past, longer}):
                yield {"input_travel": calmer, "past": window}


def _on_the_design(findings: list[Finding], wanted: bool) -> list[Finding]:
    """Return the `findings` of the design for loads if they are `wanted`, and else the others."""
    kinds = "peak", "fitting", "changed", "input_noise", "input_travel"
    return [finding for finding in findings if (finding.kind in kinds) == wanted]


def _findings(result: ServiceResult, designed: Design) -> list[Finding]:
    """Return a finding on the worst output of `result`, if its fault is notable and is news."""
    if result.fault <= NOTABLE_OFFSET:
        return []
    options = designed.problem.options
    j = int(np.argmax(result.offset / result.slight))
    name = designed.problem.layout.output_names[j]
    if np.isinf(result.fault):
        limits = "du_bounds" if options.du_bounds.is_given else "u_bounds"
        symptom = f"{name} runs away"
        advice = f"The inputs cannot hold the plant within their limits; widen {limits}."
    else:
        symptom = f"{name} stays {result.offset[j]:.2g} off its set point"
        advice = "Noise meets a limit there. Lower input_travel, or keep further from the limit."
    message = f"In a simulation with the record's noise, a new set point and a load, {symptom}."
    return [Finding("in_service", name, f"{message} {advice}")]

"""What to change, where a review finds fault. Each change of options is tried first."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from dpc.analysis.review import SURE, Review
from dpc.errors import DPCError, OptionError
from dpc.formulation.printing import as_source
from dpc.identification.diagnosis import Diagnosis
from dpc.problem.problem import ControlProblem

#: Above this peak of the sensitivity a loop is fragile, unless such a peak was asked for.
USUAL_PEAK = 2.0
#: It is unsafe below this factor of gain, or so many degrees of phase.
ENOUGH_GAIN, ENOUGH_PHASE = 1.4, 25.0
#: A steady error above this share of the set point is an offset.
SMALL_OFFSET = 0.02
#: A change helps if it lowers the figure at fault to this share.
BETTER = 0.9
#: So many of those that help are named.
NAMED = 2

Changes = dict[str, Any]
#: The review with other options; with the plants that fit the record, or without.
Trial = Callable[[Changes, bool], Review]


class _Fault(NamedTuple):
    figure: Callable[[Review], float]  # the less, the better
    outcome: Callable[[Review], str]
    otherwise: str = ""  # what to say if no change helps
    with_draws: bool = False


def remedies(review: Review, problem: ControlProblem, tried: Trial) -> list[str]:
    """For the record's faults, the loop's worst fault, and its offset."""
    found, common = list(_for_record(review, problem)), {}
    if _is_biased(problem):
        common = {"estimator": "one_step"}
    if fault := _worst_fault(review, problem):
        found += _helpful(review, fault, _changes(problem), common, tried)
    if review.stable and _offset(review) > SMALL_OFFSET:
        fault = _Fault(_offset, _without_offset, _why_offset(problem))
        found += _helpful(review, fault, _against_offset(problem), common, tried)
    return found


def _helpful(
    review: Review,
    fault: _Fault,
    changes: Iterator[tuple[str, Changes]],
    common: Changes,
    tried: Trial,
) -> list[str]:
    helped = []
    for text, options in changes:
        try:
            after = tried(common | options, fault.with_draws)
        except (DPCError, OptionError):  # the change is not open to this controller or record
            continue
        fragile = after.sensitivity > max(USUAL_PEAK, review.sensitivity / BETTER)
        harms = (
            not after.stable
            or (fragile and fault.figure is not _offset)
            or (after.slow and not review.slow)
        )
        if not harms and fault.figure(after) < BETTER * fault.figure(review):
            helped.append((fault.figure(after), f"{text}: {fault.outcome(after)}."))
    return [text for _, text in sorted(helped)[:NAMED]] or list(filter(None, [fault.otherwise]))


def _worst_fault(review: Review, problem: ControlProblem) -> _Fault | None:
    none_helps = "No change of the weights, the horizon or the window that was tried"
    if not review.stable:
        return _Fault(
            lambda x: x.sensitivity,
            lambda x: f"the loop is then stable, with a peak of {x.sensitivity:.3g}",
            f"{none_helps} makes the loop stable. Weight every output that can run away, and check "
            "the signals' signs and the record.",
        )
    if review.confidence < SURE:
        return _Fault(
            lambda x: x.sensitivity if x.confidence >= SURE else np.inf,
            lambda x: f"the confidence is then {100 * x.confidence:.0f} %",
            f"{none_helps} makes the loop sure. Record for longer or with a larger test signal.",
            with_draws=True,
        )
    if review.slow:
        unit = "s" if problem.layout.dt else "samples"
        return _Fault(
            lambda x: np.inf if x.slow else float(x.settling_time.max()),
            lambda x: f"the loop then settles in {x.settling_time.max():.4g} {unit}",
            f"{none_helps} makes the loop quick. Lower R and R_rate much further.",
        )
    thin = np.abs(np.log(review.gain_margin)).min() < np.log(ENOUGH_GAIN)
    thin = bool(thin or np.abs(review.phase_margin).min() < ENOUGH_PHASE)
    if thin or review.sensitivity > max(
        USUAL_PEAK, (problem.options.max_sensitivity or 0) / BETTER
    ):
        return _Fault(
            lambda x: x.sensitivity,
            lambda x: f"the sensitivity then peaks at {x.sensitivity:.3g}",
            f"{none_helps} widens the thin margins. An unstable plant may allow no more."
            if thin
            else "",
        )
    return None


def _offset(review: Review) -> float:
    return float(np.abs(np.diag(review.offset)).max())


def _without_offset(review: Review) -> str:
    return (
        f"the offset is then {100 * _offset(review):.1f} %, and the peak {review.sensitivity:.3g}"
    )


def _changes(problem: ControlProblem) -> Iterator[tuple[str, Changes]]:
    options, fitted = problem.options, problem.internal.diagnosis.model
    weights = [x for x in (options.R, options.R_rate) if x.matrix.any()]
    for factor in (10, 0.1, 100, 1e-2, 1e-4):
        scaled = {x.name: np.squeeze(factor * x.matrix) for x in weights}
        verb = "Multiply" if factor > 1 else "Divide"
        yield f"{verb} {' and '.join(scaled)} by {max(factor, 1 / factor):g}", scaled
    longer = 2 * options.horizon
    yield f"Lengthen the horizon to {longer}", {"horizon": longer}
    if options.terminal_cost is None:
        yield _setting(terminal_cost="lqr")
    if options.past is None:
        return
    wanted = fitted.past + options.offset_free if fitted else 0
    if options.max_sensitivity is not None:
        wanted = 3 * options.past // 2
    if options.past < wanted:
        yield f"Raise past from {options.past} to {wanted}", {"past": wanted}
    if not options.current_output:
        yield _setting(current_output=True)
    if options.offset_free and options.max_sensitivity is None:
        yield _setting(max_sensitivity=1.6, past=max(options.past, 30))


def _against_offset(problem: ControlProblem) -> Iterator[tuple[str, Changes]]:
    options = problem.options
    moves = np.squeeze((options.R_rate if options.R_rate.matrix.any() else options.R).matrix)
    changes: Changes = {"offset_free": True, "R": 0, "R_rate": moves, "input_target": None}
    if options.past is not None:
        yield _setting(**changes, past=options.past + (not options.offset_free))
    if options.R.matrix.any() and options.input_target is None:
        yield _setting(input_target="steady")


def _why_offset(problem: ControlProblem) -> str:
    if problem.layout.inputs < len(problem.layout.weighted):
        return (
            "With fewer inputs than outputs, not every set point can be held; Q shares the error."
        )
    if not problem.options.offset_free:
        return "To remove the offset, set past and offset_free=True, with R=0 and a weight R_rate."
    return "An output keeps an offset: check that the inputs can hold it at its set point."


def _setting(**options: Any) -> tuple[str, Changes]:
    named = [f"{name}={as_source(x)}" for name, x in options.items() if x is not None]
    return f"Set {', '.join(named)}", options


def _is_biased(problem: ControlProblem) -> bool:
    diagnosis = problem.internal.diagnosis
    return diagnosis.model is not None and diagnosis.feedback and not problem.internal.uses_arx


def record_faults(diagnosis: Diagnosis) -> Iterator[str]:
    """A pointer to the report, if it has findings."""
    if diagnosis.findings:
        signals = ", ".join(dict.fromkeys(str(x.signal) for x in diagnosis.findings))
        cut = ", and fit to its usable" if any(len(x.samples) for x in diagnosis.findings) else ""
        yield f"The record has faults in {signals}; see dpc.report{cut}."


def _for_record(review: Review, problem: ControlProblem) -> Iterator[str]:
    diagnosis = problem.internal.diagnosis
    yield from record_faults(diagnosis)
    if _is_biased(problem):
        yield (
            "The record was taken under feedback, which biases this predictor: use "
            'ReducedDPCController or MPCController with estimator="one_step". Any further remedy '
            "was tried with that."
        )
    if diagnosis.other_direct_term is not None and (not review.stable or review.confidence < SURE):
        yield (
            "The record leaves open whether u(k) acts on y(k) within the same sample, or a "
            "controller answered y(k) at once. Set feedthrough to True or False."
        )

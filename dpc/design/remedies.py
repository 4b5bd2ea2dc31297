"""What to change, where a review finds fault. Each change is tried before it is named."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from dpc.analysis.review import LEAST_CONFIDENCE, Review
from dpc.errors import DPCError, OptionError
from dpc.formulation.printing import as_source
from dpc.identification.diagnosis import Diagnosis
from dpc.problem.problem import ControlProblem

#: Above this peak of the sensitivity a loop is fragile, unless such a peak was asked for.
FRAGILE_PEAK = 2.0
#: A loop is unsafe with a gain margin below this factor.
LEAST_GAIN_MARGIN = 1.4
#: A loop is unsafe with a phase margin below this many degrees.
LEAST_PHASE_MARGIN = 25.0
#: A steady error above this share of the set point is an offset.
LARGEST_OFFSET = 0.02
#: A change helps if it lowers the figure at fault to this share.
IMPROVEMENT_SHARE = 0.9
#: At most this many of the changes that help are named.
MOST_NAMED = 2

#: These are options by name, as `replace` takes them.
Changes = dict[str, Any]
#: This reviews the loop with changed options; on the drawn plants too, if the flag is set.
ReviewWith = Callable[[Changes, bool], Review]


class _Fault(NamedTuple):
    """One fault of a loop: how to measure it, and how to word its remedy."""

    measure: Callable[[Review], float]  # the lower, the better
    describe_outcome: Callable[[Review], str]
    if_nothing_helps: str = ""
    needs_draws: bool = False


class _Suggestion(NamedTuple):
    """A change of options, and the words in which it is advised."""

    text: str
    changes: Changes


def find_remedies(review: Review, problem: ControlProblem, review_with: ReviewWith) -> list[str]:
    """Return advice on the record's faults, on the loop's worst fault, and on any offset."""
    remedies = list(_record_advice(review, problem))
    always: Changes = {"estimator": "one_step"} if _is_biased(problem) else {}

    def review_change(changes: Changes, needs_draws: bool) -> Review:
        return review_with(always | changes, needs_draws)

    if fault := _worst_fault(review, problem):
        remedies += _helpful(review, fault, _general_suggestions(problem), review_change)
    if review.stable and _offset(review) > LARGEST_OFFSET:
        fault = _Fault(_offset, _describe_offset, _offset_advice(problem))
        remedies += _helpful(review, fault, _offset_suggestions(problem), review_change)
    return remedies


def _helpful(
    review: Review, fault: _Fault, suggestions: Iterator[_Suggestion], review_with: ReviewWith
) -> list[str]:
    """Try each of the `suggestions`, and return the best that mend `fault` and do no other harm."""
    helped = []
    for text, changes in suggestions:
        try:
            after = review_with(changes, fault.needs_draws)
        except (DPCError, OptionError):  # the change is not open to this controller or record
            continue
        is_fragile = after.sensitivity > max(FRAGILE_PEAK, review.sensitivity / IMPROVEMENT_SHARE)
        does_harm = (
            not after.stable
            or (is_fragile and fault.measure is not _offset)
            or (after.slow and not review.slow)
        )
        if not does_harm and fault.measure(after) < IMPROVEMENT_SHARE * fault.measure(review):
            helped.append((fault.measure(after), f"{text}: {fault.describe_outcome(after)}."))
    if helped:
        return [text for _, text in sorted(helped)[:MOST_NAMED]]
    return [fault.if_nothing_helps] if fault.if_nothing_helps else []


def _worst_fault(review: Review, problem: ControlProblem) -> _Fault | None:
    """Return the first fault that `review` shows, if any: unstable, unsure, slow, or fragile."""
    no_change = "No change of the weights, the horizon or the window that was tried"
    if not review.stable:
        return _Fault(
            lambda after: after.sensitivity,
            lambda after: f"the loop is then stable, with a peak of {after.sensitivity:.3g}",
            f"{no_change} makes the loop stable. Weight every output that can run away, and check "
            "the signals' signs and the record.",
        )
    if review.confidence < LEAST_CONFIDENCE:
        return _Fault(
            lambda after: after.sensitivity if after.confidence >= LEAST_CONFIDENCE else np.inf,
            lambda after: f"the confidence is then {100 * after.confidence:.0f} %",
            f"{no_change} makes the loop sure. Record for longer or with a larger test signal.",
            needs_draws=True,
        )
    if review.slow:
        unit = "s" if problem.layout.dt else "samples"
        return _Fault(
            lambda after: np.inf if after.slow else float(after.settling_time.max()),
            lambda after: f"the loop then settles in {after.settling_time.max():.4g} {unit}",
            f"{no_change} makes the loop quick. Lower R and R_rate much further.",
        )
    has_thin_margins = bool(
        np.abs(np.log(review.gain_margin)).min() < np.log(LEAST_GAIN_MARGIN)
        or np.abs(review.phase_margin).min() < LEAST_PHASE_MARGIN
    )
    allowed_peak = max(FRAGILE_PEAK, (problem.options.max_sensitivity or 0) / IMPROVEMENT_SHARE)
    if has_thin_margins or review.sensitivity > allowed_peak:
        last_word = f"{no_change} widens the thin margins. An unstable plant may allow no more."
        return _Fault(
            lambda after: after.sensitivity,
            lambda after: f"the sensitivity then peaks at {after.sensitivity:.3g}",
            last_word if has_thin_margins else "",
        )
    return None


def _offset(review: Review) -> float:
    """Return the largest steady error of an output, as a share of the step in its set point."""
    return float(np.abs(np.diag(review.offset)).max())


def _describe_offset(review: Review) -> str:
    """Return a clause that gives the offset and the sensitivity's peak of `review`."""
    offset = 100 * _offset(review)
    return f"the offset is then {offset:.1f} %, and the peak {review.sensitivity:.3g}"


def _general_suggestions(problem: ControlProblem) -> Iterator[_Suggestion]:
    """Yield changes of the weights, the horizon and the window that may mend a loop."""
    options = problem.options
    weights = [weight for weight in (options.R, options.R_rate) if weight.matrix.any()]
    for factor in (10, 0.1, 100, 1e-2, 1e-4):
        scaled = {weight.name: np.squeeze(factor * weight.matrix) for weight in weights}
        verb = "Multiply" if factor > 1 else "Divide"
        yield _Suggestion(f"{verb} {' and '.join(scaled)} by {max(factor, 1 / factor):g}", scaled)
    longer = 2 * options.horizon
    yield _Suggestion(f"Lengthen the horizon to {longer}", {"horizon": longer})
    if options.terminal_cost is None:
        yield _suggest_setting(terminal_cost="lqr")
    if options.past is None:
        return
    past = problem.internal.diagnosis.best_window + options.offset_free
    if options.max_sensitivity is not None:
        past = 3 * options.past // 2
    if options.past < past:
        yield _Suggestion(f"Raise past from {options.past} to {past}", {"past": past})
    if not options.current_output:
        yield _suggest_setting(current_output=True)
    if options.offset_free and options.max_sensitivity is None:
        yield _suggest_setting(max_sensitivity=1.6, past=max(options.past, 30))


def _offset_suggestions(problem: ControlProblem) -> Iterator[_Suggestion]:
    """Yield changes of the options that may remove a steady offset."""
    options = problem.options
    if options.past is not None:
        weight = options.R_rate if options.R_rate.matrix.any() else options.R
        yield _suggest_setting(
            offset_free=True,
            R=0,
            R_rate=np.squeeze(weight.matrix),
            input_target=None,
            past=options.past + (not options.offset_free),
        )
    if options.R.matrix.any() and options.input_target is None:
        yield _suggest_setting(input_target="steady")


def _offset_advice(problem: ControlProblem) -> str:
    """Return a sentence on why `problem` keeps an offset, for when no tried change removes it."""
    if problem.layout.inputs < len(problem.layout.weighted):
        return (
            "With fewer inputs than outputs, not every set point can be held; Q shares the error."
        )
    if not problem.options.offset_free:
        return "To remove the offset, set past and offset_free=True, with R=0 and a weight R_rate."
    return "An output keeps an offset: check that the inputs can hold it at its set point."


def _suggest_setting(**changes: Any) -> _Suggestion:
    """Return the suggestion to set options to these values, worded as "Set name=value"."""
    named = [f"{name}={as_source(value)}" for name, value in changes.items() if value is not None]
    return _Suggestion(f"Set {', '.join(named)}", changes)


def _is_biased(problem: ControlProblem) -> bool:
    """Say whether `problem` predicts with a multi-step fit that feedback in its record biases."""
    internal = problem.internal
    return internal.diagnosis.biases_multi_step and not internal.runs_one_step_model


def record_fault_advice(diagnosis: Diagnosis) -> Iterator[str]:
    """Yield a sentence that points to `dpc.report`, if the `diagnosis` has any findings."""
    findings = diagnosis.findings
    if findings:
        signals = ", ".join(dict.fromkeys(str(finding.signal) for finding in findings))
        has_bad_samples = any(len(finding.samples) for finding in findings)
        remedy = ", and fit to its usable" if has_bad_samples else ""
        yield f"The record has faults in {signals}; see dpc.report{remedy}."


def _record_advice(review: Review, problem: ControlProblem) -> Iterator[str]:
    """Yield advice on the record behind `problem`: its faults, its bias, and its direct term."""
    diagnosis = problem.internal.diagnosis
    yield from record_fault_advice(diagnosis)
    if _is_biased(problem):
        yield (
            "The record was taken under feedback, which biases this predictor: use "
            'ReducedDPCController or MPCController with estimator="one_step". Any further remedy '
            "was tried with that."
        )
    if diagnosis.doubts_direct_term and (not review.stable or review.confidence < LEAST_CONFIDENCE):
        yield (
            "The record leaves open whether u(k) acts on y(k) within the same sample, or a "
            "controller answered y(k) at once. Set feedthrough to True or False."
        )

"""What a study comes to: whether to use the controller, why, and what to do next."""

import shlex
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

import dpc
from dpc.cli.comparison import Comparison, Contender
from dpc.cli.numbers import number
from dpc.cli.scenario import Controller
from dpc.cli.study import Study
from dpc.cli.wording import Wording
from dpc.common.display import as_list

#: One controller does as well as another if its error is no more than this many times as large.
AS_WELL_RATIO = 1.1
#: A loop whose sensitivity peaks above this rings, and bears little change of its plant.
FRAGILE_PEAK = 2.0
#: An old PID is worth keeping only if it moves its input at most this many times as much.
MOST_TRAVEL_RATIO = 2.0
#: These are the contenders' names within a sentence.
IN_A_SENTENCE = {
    "Your PID": "your PID",
    "Best PID": "the best PID",
    "Predictive": "the predictive controller",
}
#: This is the step after a refusal or a warning.
AGAIN = "Follow the advice above, record a new log if the plant changes, and run the command again."


class Verdict(NamedTuple):
    """The opening of a report."""

    tone: Literal["good", "doubtful", "refused"]
    headline: str
    reasons: list[str]
    steps: list[str]  # what to do next; a command stands between backticks


def verdict_on(study: Study, saved_as: Path, say: Wording) -> Verdict:
    """Return the verdict on `study`, whose controller, if any, is in the file `saved_as`."""
    if study.refusal is not None:
        what = "controller" if study.identification else "model"
        steps = ["Keep the controller that you have.", AGAIN]
        reasons = [say(study.refusal)]
        if saved_as.exists():
            reasons.append(f"The controller in {saved_as.name} is from an earlier run.")
        return Verdict("refused", f"This run gives no {what}.", reasons, steps)
    if study.doubts:
        return _doubtful(study, say)
    if study.comparison is None or study.controller is None:
        reasons = _of_the_model(study)
        steps = [
            "Check the gains and the times below against what you know of the plant.",
            "To get a controller, run `dpc tune` with the same flags and `--bounds LOW HIGH`.",
        ]
        return Verdict("good", "This log gives a model, with no warning.", reasons, steps)
    comparison = study.comparison
    extras = _beyond_a_pid(study.controller)
    if not extras and _does_as_well(comparison.old_pid, comparison) and _is_calm(comparison):
        return _keep_the_old_pid(comparison)
    if not extras and _does_as_well(comparison.best_pid, comparison):
        return _use_a_pid(study, comparison)
    return _use_the_controller(study, comparison, extras, saved_as)


def _doubtful(study: Study, say: Wording) -> Verdict:
    """Return the verdict on a result that came with warnings."""
    what = "controller" if study.controller else "model"
    reasons = [say(doubt) for doubt in study.doubts]
    if study.controller:
        reasons.append(
            "The figures and the PID settings below rest on the same model and the same limits, so "
            "they are in doubt too."
        )
    steps = ["Keep the controller that you have for now.", AGAIN]
    return Verdict("doubtful", f"Do not rely on this {what} yet.", reasons, steps)


def _keep_the_old_pid(comparison: Comparison) -> Verdict:
    """Return the verdict where the old PID is as good as the predictive controller."""
    assert comparison.old_pid is not None
    reasons = [
        "Neither another PID nor the predictive controller would gain much. "
        + _errors(comparison.old_pid, comparison),
        "Its settings, as read from the log, are "
        f"{settings_in_words(comparison.old_pid, comparison)}.",
    ]
    return Verdict("good", "Keep your PID.", reasons, ["Change nothing."])


def _use_a_pid(study: Study, comparison: Comparison) -> Verdict:
    """Return the verdict where a PID with other settings is as good as the predictive one."""
    assert comparison.best_pid is not None
    reasons = [
        "A well-tuned PID does as well as the predictive controller here, or better, and is "
        f"simpler to run. {_errors(comparison.best_pid, comparison)}",
        *_of_the_old_pid(comparison),
        *_wear(comparison.best_pid, comparison),
        *_of_the_model(study),
    ]
    steps = [
        f"Give your PID {settings_in_words(comparison.best_pid, comparison)}. That is the ideal "
        "form, in the log's units. Read “PID settings” first: it has the other forms, and a PI.",
        "Make a small step in the set point, and compare it with the plot below.",
    ]
    headline = "Retune your PID." if comparison.old_pid else "Use a PID."
    return Verdict("good", f"{headline} You do not need the predictive controller.", reasons, steps)


def _use_the_controller(
    study: Study, comparison: Comparison, extras: list[str], saved_as: Path
) -> Verdict:
    """Return the verdict where the predictive controller is the better choice."""
    review = comparison.predictive.review
    best_pid = comparison.best_pid
    reasons = [*extras, *_of_the_old_pid(comparison), *_wear(comparison.predictive, comparison)]
    if best_pid is not None:
        reasons.insert(0, _errors(comparison.predictive, comparison))
    elif not extras:
        reasons.insert(0, comparison.why_no_pid or "No PID was found that makes this loop stable.")
    if best_pid is not None and not best_pid.keeps_limits:
        reasons.append("No PID keeps the limits on robustness and noise that were asked for.")
    reasons += _of_the_model(study)
    reasons.append(
        f"The loop is stable on {100 * review.confidence:.0f} % of the plants that fit the log."
    )
    name = shlex.quote(saved_as.name)
    steps = [
        "Check the model's gains and times below against what you know of the plant.",
        f"To run it on a PC beside the PLC, list the PLC's tags and {saved_as.name} in a file, as "
        "“Going live” in the manual shows. `dpc run` then only watches, until you add `--control`.",
        f"For a microcontroller, `dpc export {name}` writes it as C.",
    ]
    if best_pid is not None and best_pid.keeps_limits:
        steps.append("If you stay with a PID, its best settings are under “PID settings”.")
    return Verdict("good", "Use the predictive controller.", reasons, steps)


def _beyond_a_pid(controller: Controller) -> list[str]:
    """Return a sentence for each thing that `controller` was asked to do, and that a PID cannot."""
    layout = controller.layout
    abilities = {
        "It moves its inputs together, and allows for the effect of each one on every output.": (
            layout.inputs > 1 or layout.outputs > 1
        ),
        "It plans ahead to keep the limits on the outputs.": (
            np.isfinite(controller.limits("y_bounds")).any()
        ),
        "It keeps the limits on how fast the inputs move.": (
            np.isfinite(controller.limits("du_bounds")).any()
        ),
        "It answers a measured disturbance before that shows in the output.": layout.disturbances,
        "It counts what the inputs cost.": controller.prices is not None,
        "The plant changes with its operating point, and the controller changes with it.": (
            isinstance(controller, dpc.ScheduledController)
        ),
    }
    return [sentence for sentence, is_asked_for in abilities.items() if is_asked_for]


def _does_as_well(pid: Contender | None, comparison: Comparison) -> bool:
    """Say whether `pid` is robust, and rejects a load nearly as well as the best contender."""
    if pid is None or not pid.keeps_limits:
        return False
    rivals = [x for x in (comparison.predictive, comparison.best_pid) if x and x.keeps_limits]
    peak = max(FRAGILE_PEAK, AS_WELL_RATIO * comparison.predictive.review.sensitivity)
    least_error = min(rival.load_error for rival in rivals)
    return pid.review.sensitivity <= peak and pid.load_error <= AS_WELL_RATIO * least_error


def _is_calm(comparison: Comparison) -> bool:
    """Say whether the old PID wears its input little more than the predictive controller does."""
    assert comparison.old_pid is not None
    travel = comparison.old_pid.review.travel[0]
    return bool(travel <= MOST_TRAVEL_RATIO * comparison.predictive.review.travel[0])


def _errors(chosen: Contender, comparison: Comparison) -> str:
    """Return a sentence that compares the error of the `chosen` contender with the others'."""
    clauses = []
    for other in comparison.contenders:
        if other is not chosen and 0 < other.load_error < np.inf:
            change = 100 * (chosen.load_error / other.load_error - 1)
            amount = f"{min(-change, 99):.0f} % less" if change < 0 else f"{change:.0f} % more"
            clauses.append(f"{amount} error than {IN_A_SENTENCE[other.name]}")
    if not clauses:
        return "No PID that was tried holds this loop."
    return f"After a load, {IN_A_SENTENCE[chosen.name]} leaves {', and '.join(clauses)}."


def _of_the_old_pid(comparison: Comparison) -> list[str]:
    """Return a sentence on what is wrong with the old PID beside its error, if anything is."""
    if comparison.old_pid is None:
        return []
    review = comparison.old_pid.review
    if not review.stable:
        return ["On this model, your PID is unstable."]
    if review.sensitivity > FRAGILE_PEAK:
        return [
            f"Your PID is tuned too tightly: its sensitivity peaks at "
            f"{number(review.sensitivity)}, so it rings, and bears little change in the plant."
        ]
    if np.isinf(review.load_error).any():
        return ["Your PID has no integral action, so an error stays after a load."]
    return [] if _is_calm(comparison) else ["Your PID passes far more noise to its input."]


def _wear(chosen: Contender, comparison: Comparison) -> list[str]:
    """Return a sentence on the price of the `chosen` controller, if it is a far busier input."""
    if comparison.old_pid is None or not comparison.old_pid.review.travel[0] > 0:
        return []
    ratio = chosen.review.travel[0] / comparison.old_pid.review.travel[0]
    if ratio <= MOST_TRAVEL_RATIO:
        return []
    return [
        f"The price is that noise moves the input {number(ratio, 2)} times as far under "
        f"{IN_A_SENTENCE[chosen.name]} as under your PID. If that would wear a valve, tune again "
        f"with --input-travel {number(chosen.review.travel[0] / 2, 2)}, which halves it."
    ]


def _of_the_model(study: Study) -> list[str]:
    """Return a sentence on how well the model follows the log, and one on any load in it."""
    assert study.identification is not None
    pairs = zip(study.records[0].output_names, study.identification.fits, strict=True)
    fits = ", ".join(f"{name} with a fit of {fit:.0f} %" for name, fit in pairs)
    sentences = [f"From the inputs alone, the model follows {fits}."]
    if any(finding.kind == "load_step" for finding in study.identification.findings):
        sentences.append(
            "The model puts part of the log down to steps in the load, which the plot of its fit "
            "marks. If nothing upset the plant at those times, its gain may change with its level "
            "or its valve may stick: record steps at several levels before you rely on this."
        )
    return sentences


def settings_in_words(pid: Contender, comparison: Comparison) -> str:
    """Return the settings of `pid` in the ideal form, as a phrase."""
    assert isinstance(pid.controller, dpc.PID)
    settings = pid.controller.settings()
    unit = comparison.time_unit
    phrases = [f"a gain of {number(settings.pop('gain'))}"]
    for name, seconds in settings.items():
        if 0 < seconds < np.inf:
            article = "an" if name == "integral_time" else "a"
            phrases.append(f"{article} {name.replace('_', ' ')} of {number(seconds)} {unit}")
    return as_list(phrases)

"""The search for the effort and the window. It judges each choice by a full design for loads.

The effort, which `moves` defines, is searched in steps: step 0 is the first guess, and each step up
is a gentler loop.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from dpc.analysis.review import LEAST_CONFIDENCE, Review
from dpc.common.progress import Progress
from dpc.design.design import Design
from dpc.design.load_design import violation_findings
from dpc.design.load_rejection import Violations
from dpc.design.review import ReviewPlants, nominal_performance, review_linear_loop
from dpc.errors import DataError, DPCError
from dpc.tuning.moves import ALLOWED_OVERSHOOT, MovePlanner
from dpc.tuning.task import Choices, Task

#: One step changes the effort by this factor.
EFFORT_FACTOR = 10**0.5
#: The effort goes at most this many steps away from the first guess.
MOST_STEPS = 10
#: The plant between a schedule's points may be stronger than at them, so there the effort goes no
#: lower than this step.
LOWEST_STEP_AT_A_POINT = -2
#: Each step away from the first guess must lower the score by this, for each pair of signals.
GAIN_FOR_A_STEP = 0.01
#: A bolder loop passes an output's bound further if the gain is off, so each step must gain this.
GAIN_FOR_BOLDNESS_AT_LIMITS = 0.1
#: With several loops a design takes seconds. Up to this many pairs of signals, the step below the
#: first guess nearly always wins if it has no fault, so it is tried first and then taken at once.
MOST_PAIRS_FOR_A_BOLD_START = 6
#: A step away from a settling time that was asked for, or a longer window, must lower it by this.
GAIN_FOR_A_SLOWER_LOOP = 0.3
#: A shorter window saves RAM, and may raise the score by this.
LOSS_FOR_A_SHORTER_WINDOW = 0.02
#: The error after a set point counts in the score with this power, beside the error after a load.
SET_POINT_EXPONENT = 0.3
#: A new set point may kick the input this many times as hard as a step in the reading does. In a
#: PID the two are alike.
ALLOWED_KICK = 2.0
#: A violation of each kind of limit adds this many times its share to the score.
VIOLATION_PENALTIES = Violations(
    stability_on_draws=30,
    peak=10,
    noise=6,
    peak_on_draws=4,
    peak_on_changed_plants=2,
    travel=6,
    peak_in_manual=0,
)
#: A design meets its limits only to within this share, which must not sway the search.
SLIGHT_VIOLATION = 0.01
#: A user is told if the peak passes its limit by this share.
NOTABLE_PEAK_VIOLATION = 0.06
#: A user is told if the peak on the drawn plants passes its limit by this share.
NOTABLE_DRAW_VIOLATION = 0.25
#: A design's time grows steeply with its pairs of signals, so a search designs at most this many.
MOST_DESIGNED_PAIRS = 64
#: Beyond this many pairs, a longer window is tried only for a fault that grows with that time.
PAIRS_OF_A_QUICK_DESIGN = 4
#: This many of a search's best trials are reviewed, until one is trusted.
MOST_REVIEWED = 4
#: Every draw with this stride is tried first. If the loop is stable on all of those, it is trusted.
SAMPLED_DRAW_STRIDE = 4
#: The first guess is the effort that settles within this many windows after the delay.
FIRST_SETTLING_WINDOWS = 1.2


class Trial(NamedTuple):
    """A choice of options, and the design or the error that came of it."""

    choices: Choices
    score: float
    outcome: Design | DPCError
    is_faultless: bool = False  # whether nothing but the errors adds to its score

    @property
    def earns_a_warning(self) -> bool:
        """Whether the design failed, or passes a limit by enough to be warned of."""
        return not isinstance(self.outcome, Design) or bool(self.outcome.findings)

    @property
    def violates_a_limit(self) -> bool:
        """Whether the design passes a limit; a bolder loop or a shorter window would do so more."""
        return isinstance(self.outcome, Design) and violation_penalty(self.outcome) > 0


def best_design(task: Task, progress: Progress, may_drop_current_output: bool = False) -> Design:
    """Return the best design for `task` that the review trusts; else raise, saying what is lacking.

    If it `may_drop_current_output`, it tries at last without that option, which is more cautious.
    """
    searches = [_Search(task, progress)]
    if task.order_choices:
        searches = [_Search(task.with_given(order=order), progress) for order in task.order_choices]
    if may_drop_current_output:
        searches.append(_Search(searches[0].task.with_given(current_output=False), progress))
    confidences = []
    errors = []
    for search in searches:
        for trial in search.ranked_trials()[:MOST_REVIEWED]:
            if isinstance(trial.outcome, DPCError):
                errors.append(trial.outcome)
                continue
            if not np.isfinite(trial.score):
                continue
            designed = trial.outcome
            if search.task.quick_source is not task.source:
                designed = search.task.design(trial.choices, task.source)
            review = _review(designed)
            if _is_trusted(review):
                return _with_notable_violations(designed, review)
            confidences.append(review.confidence * review.stable)
    reason = _reason_for_failure(task, confidences, errors)
    raise DataError(f"tune found no controller that can be trusted. {reason}")


def trusted(designed: Design) -> Design | None:
    """Return `designed` with the findings that matter, if its review trusts it; else None."""
    review = _review(designed)
    return _with_notable_violations(designed, review) if _is_trusted(review) else None


def _review(designed: Design) -> Review:
    """Review the linear loop of `designed` on the plants that fit its record."""
    plants = ReviewPlants.from_controller(designed.problem)
    sampled = plants._replace(plants=plants.plants[::SAMPLED_DRAW_STRIDE])
    review = review_linear_loop(designed.problem, sampled)
    is_clear = review.confidence == 1 or len(plants.plants) == 1
    return review if is_clear else review_linear_loop(designed.problem, plants)


def _is_trusted(review: Review) -> bool:
    """Say whether the loop in `review` is surely stable, and quick enough to be of use."""
    return review.stable and review.confidence > LEAST_CONFIDENCE and not review.slow


def _with_notable_violations(designed: Design, review: Review) -> Design:
    """Return `designed` with findings on the peak only where its `review` shows that they matter.

    A small violation on the draws is no news, since the loop is already gentler for them.
    """
    limit = designed.problem.options.max_sensitivity or np.inf
    on_the_peak = "peak", "fitting"
    findings = [finding for finding in designed.findings if finding.kind not in on_the_peak]
    if designed.violations is not None:
        peak = review.sensitivity / limit - 1
        on_draws = designed.violations.peak_on_draws
        notable = designed.violations._replace(
            peak=peak if peak > NOTABLE_PEAK_VIOLATION else 0.0,
            peak_on_draws=on_draws if on_draws > NOTABLE_DRAW_VIOLATION else 0.0,
        )
        findings += [f for f in violation_findings(notable, limit) if f.kind in on_the_peak]
    return designed._replace(findings=findings)


def violation_penalty(designed: Design) -> float:
    """Return what the limits that a design passes add to its score; zero if it keeps them all."""
    violations = np.subtract(designed.violations or 0, SLIGHT_VIOLATION).clip(0)
    return float(np.sum(VIOLATION_PENALTIES * np.log1p(violations)))


class _Search:
    """The search over efforts and windows for one task. It designs each choice only once."""

    def __init__(self, task: Task, progress: Progress) -> None:
        self.task = task
        self._progress = progress
        self._planner = MovePlanner(task)
        self._trials: dict[tuple[int, int], Trial] = {}

    def _first_trial(self, past: int) -> Trial:
        """Return the trial that the search starts from, with a window of `past` samples."""
        return self._trial(-1 if self._starts_boldly else 0, past)

    @property
    def _starts_boldly(self) -> bool:
        """Whether to start one step below the first guess of the effort, as a few loops do."""
        task = self.task
        is_free = not (task.settling or task.point or "R_rate" in task.given)
        return is_free and task.has_several_loops and task.pairs <= MOST_PAIRS_FOR_A_BOLD_START

    @cached_property
    def _first_effort(self) -> float:
        """The effort that gives the settling time asked for, or else one that suits the window."""
        task = self.task
        past = task.windows[0]
        if task.settling:
            return self._planner.effort_for(task.settling, past)
        # After an inverse response, no effort is small enough to settle within the window.
        settling = task.delay + FIRST_SETTLING_WINDOWS * past
        return self._planner.effort_for(max(settling, 1.3 * self._planner.quickest_settling))

    def ranked_trials(self) -> list[Trial]:
        """Run the search, and return the preferred trial, and then the others by their scores."""
        first_window, *shorter_windows = self.task.windows
        past = self._window_that_suits()
        # With several loops, a shorter window would cost a design, and seldom serves.
        if self.task.has_several_loops or past > first_window:
            shorter_windows = []
        step = self._best_step(past)
        best = self._trial(step, past)
        longer_windows = [longer for longer in self.task.longer_windows if longer > past]
        for past in longer_windows if len(self.task.commanded) == 1 else []:
            if not best.earns_a_warning:
                break
            shorter_windows = []
            longer = self._trial(self._best_step(past), past)
            if longer.score < best.score - GAIN_FOR_A_SLOWER_LOOP:
                best = longer
        for past in shorter_windows:
            if best.violates_a_limit:
                break
            shorter = self._trial(step, past)
            if not shorter.score < best.score + LOSS_FOR_A_SHORTER_WINDOW:
                break
            best = shorter
        return sorted(self._trials.values(), key=lambda trial: (trial is not best, trial.score))

    def _window_that_suits(self) -> int:
        """Return the first window, or a longer one if the first effort needs it for the limits.

        A window that is short beside the plant's lags gives a nervous estimate of its state. Only a
        very slow loop would make up for that.
        """
        past = max(self.task.windows[0], self.task.least_past)
        if self.task.prefers_short_window:
            return past
        worthwhile = GAIN_FOR_A_SLOWER_LOOP * max(self.task.pairs / PAIRS_OF_A_QUICK_DESIGN, 1) ** 2
        for longer in (window for window in self.task.longer_windows if window > past):
            present = self._first_trial(past)
            if not isinstance(present.outcome, Design):
                break
            # No window mends what is uncertain in the model.
            violations = present.outcome.violations
            on_model = violations and violations._replace(stability_on_draws=0, peak_on_draws=0)
            if violation_penalty(present.outcome._replace(violations=on_model)) < worthwhile:
                break
            if not self._first_trial(longer).score < present.score - GAIN_FOR_A_SLOWER_LOOP:
                break
            past = longer
        return past

    def _best_step(self, past: int) -> int:
        """Return the step of the effort that scores best with a window of `past` samples."""
        task = self.task
        if "R_rate" in task.given:
            return 0
        if self._starts_boldly and self._first_trial(past).is_faultless:
            return -1
        lowest = LOWEST_STEP_AT_A_POINT if task.point else -MOST_STEPS
        # A settling time that was asked for is left only to keep the limits, and only upwards.
        if task.settling or self._first_trial(past).violates_a_limit:
            lowest = 0
        price = GAIN_FOR_A_SLOWER_LOOP if task.settling else GAIN_FOR_A_STEP * task.pairs
        bold_price = max(price, GAIN_FOR_BOLDNESS_AT_LIMITS * task.options.y_bounds.is_given)
        most_trials = max(MOST_DESIGNED_PAIRS // task.pairs, 2)
        costs: dict[int, float] = {}
        step = 0
        while step not in costs and len(costs) < most_trials:
            costs[step] = self._trial(step, past).score + max(price * step, -bold_price * step)
            step = int(np.clip(_next_step(costs, lowest), lowest, MOST_STEPS))
        return min(costs, key=costs.__getitem__)

    def _trial(self, step: int, past: int) -> Trial:
        """Design and score the controller at this `step` of the effort, with the window `past`."""
        if (step, past) not in self._trials:
            self._progress.show(len(self._trials), MOST_STEPS, f"past={past}")
            effort = self._first_effort * EFFORT_FACTOR**step
            choices = self._planner.options(effort, past) | {"past": past}
            try:
                designed = self.task.design(choices, self.task.quick_source)
                error, penalty = _error_and_penalty(designed)
                self._trials[step, past] = Trial(choices, error + penalty, designed, penalty == 0)
            except DPCError as failure:
                self._trials[step, past] = Trial(choices, np.inf, failure)
        return self._trials[step, past]


def _next_step(costs: dict[int, float], lowest: int) -> int:
    """Return the step to try after those with these `costs`; one that is known ends the search.

    It goes downhill in growing strides, no lower than `lowest`, and then by a parabola.
    """
    steps = sorted(costs)
    best = min(costs, key=costs.__getitem__)
    if not np.isfinite(costs[best]):  # go past choices that fail, to the first that does not
        return next((step for step in (-1, 1, -2, 2) if step >= lowest and step not in costs), best)
    if best == steps[0] > lowest:
        return min(2 * best, best - 1)
    if best == steps[-1]:
        return max(2 * best, best + 1)
    if best == steps[0]:
        return best
    place = steps.index(best)
    nearest = steps[place - 1 : place + 2]
    a, b, _ = np.polyfit(nearest, [min(costs[step], costs[best] + 10) for step in nearest], 2)
    return round(-b / (2 * a)) if a > 0 else best


def score(designed: Design) -> float:
    """Return the logarithm of a design's errors, plus penalties for its faults; lower is better."""
    return sum(_error_and_penalty(designed))


def _error_and_penalty(designed: Design) -> tuple[float, float]:
    """Return the two parts of a design's score: that of its errors, and that of its faults."""
    performance = nominal_performance(designed.problem)
    if not performance.loop.stable:
        return np.inf, np.inf
    tracked = performance.tracked
    weights = np.sqrt(np.diag(designed.problem.options.Q.full(performance.layout.outputs)))
    error = np.log(weights @ performance.transient_load_error @ performance.scaling.inputs)
    error += SET_POINT_EXPONENT * np.log(performance.set_point_error[tracked].sum() + 1)
    penalty = violation_penalty(designed)
    penalty += 10 * (performance.overshoot[tracked] - ALLOWED_OVERSHOOT - 0.01).clip(0).sum()
    penalty += np.log(max(performance.set_point_kick / ALLOWED_KICK, 1))
    return float(error), float(penalty)


def _reason_for_failure(task: Task, confidences: list[float], errors: list[DPCError]) -> str:
    """Return why no design for `task` was trusted, and what to do about it.

    `confidences` are those of the designs that were reviewed, and `errors` those that failed.
    """
    if cause := task.finding("weak_test") or task.finding("oversampled"):
        return cause.message
    nonlinear = task.finding("nonlinear")
    if nonlinear and task.point is None:
        return f"{nonlinear} Leave schedule_by at its default, or record a narrower range."
    if errors and not confidences:
        return str(errors[0])
    surest = max(confidences, default=0.0)
    if surest > LEAST_CONFIDENCE:
        return (
            "All that are stable are too slow to be of use. Raise input_noise or max_sensitivity, "
            "and leave the weights to tune."
        )
    return (
        f"The best is stable on {100 * surest:.0f} % of the plants that fit the record. "
        "Record for longer, or with a larger test signal."
    )

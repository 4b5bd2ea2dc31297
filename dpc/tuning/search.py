"""The search for the effort and the window. It judges each choice by its design."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from dpc.analysis.review import SURE, Review
from dpc.common.progress import Progress
from dpc.design.design import Design
from dpc.design.load_design import limits_missed
from dpc.design.load_rejection import Excess
from dpc.design.review import Basis, own_performance, verdict
from dpc.errors import DataError, DPCError
from dpc.tuning.moves import OVERSHOOT, Moves
from dpc.tuning.task import Choices, Task

#: Efforts are tried in steps of this factor, at most so many away from the first.
STEP, MOST_STEPS = 10**0.5, 10
#: The plant between a schedule's points may be stronger than at them, so there the effort goes at
#: most so many steps below the first.
BOLDEST_AT_A_POINT = -2
#: Each step must lower the score by this share for each pair of signals; away from a settling time
#: that was asked for, or to a longer window, by the second.
#: A shorter window saves RAM, and may raise it by the third.
FOR_A_STEP, FOR_SLOWER, FOR_SHORTER = 0.01, 0.3, 0.02
#: The error after a set point counts with this power, beside the load's.
SET_POINTS = 0.3
#: A new set point may kick the input this many times as hard as a step in the reading does. In a
#: PID the two are alike.
KICK = 2.0
#: What a share of excess over each limit adds to the logarithm of the score.
PENALTIES = Excess(stable=30, peak=10, noise=6, fitting=4, changed=2)
#: A design meets its limits only to within this share, which must not sway the search.
SLIGHT_EXCESS = 0.01
#: A user is told if the peak passes its limit by this share; or by the second, on plants that fit.
PEAK_MATTERS, FIT_MATTERS = 0.06, 0.25
#: A design's time grows steeply with its pairs of signals. So many pairs are designed at most.
MOST_TRIED = 64
#: Of each search, so many of the best trials are reviewed.
MOST_REVIEWED = 4
#: The first effort is that with which the optimum settles within so many windows, after the delay.
FIRST_SETTLING = 1.2


class Trial(NamedTuple):
    """A choice of options, and what came of it."""

    choices: Choices
    score: float
    outcome: Design | DPCError

    @property
    def misses_a_limit(self) -> bool:
        """Whether it fails, or passes a limit by enough to be warned of."""
        return not isinstance(self.outcome, Design) or bool(self.outcome.findings)

    @property
    def is_strained(self) -> bool:
        """Whether it passes a limit. A bolder loop or a shorter window would then pass it more."""
        return isinstance(self.outcome, Design) and penalty(self.outcome) > 0


def best_design(task: Task, progress: Progress, may_wait: bool = False) -> Design:
    """The best one that the review trusts; if there is none, this says what the record lacks.

    If `may_wait`, it is at last sought without `current_output`, which is more cautious.
    """
    searches = [_Search(task, progress)]
    if task.uses_arx and "order" not in task.given:
        # A point has few samples, from which too few states would stand out.
        orders = (None, "auto") if task.point else ("auto", None)
        searches = [_Search(task.giving(order=x), progress) for x in orders]
        if searches[0].first.misses_a_limit:
            searches.sort(key=lambda x: x.first.score)
    if may_wait:
        searches.append(_Search(searches[0].task.giving(current_output=False), progress))
    surest, errors = None, []
    for search in searches:
        own = search.task
        for trial in search.ranked()[:MOST_REVIEWED]:
            if isinstance(designed := trial.outcome, DPCError):
                errors.append(designed)
            elif np.isfinite(trial.score):
                designed = (
                    designed if own.excerpt is own.source else own.design(trial.choices, own.source)
                )
                review = verdict(designed.problem, Basis.own(designed.problem))
                if review.stable and review.confidence > SURE and not review.slow:
                    return _with_misses_that_matter(designed, review)
                surest = max(surest or 0.0, review.confidence * review.stable)
    raise DataError(f"tune found no controller that can be trusted. {_why(task, surest, errors)}")


def _with_misses_that_matter(designed: Design, review: Review) -> Design:
    """The peak is the review's, and a weak record is allowed for by a gentler loop."""
    limit, excess = designed.problem.options.max_sensitivity or np.inf, designed.excess
    findings = [x for x in designed.findings if x.kind not in ("peak", "fitting")]
    if excess is not None:
        peak = review.sensitivity / limit - 1
        matter = excess._replace(
            peak=peak * (peak > PEAK_MATTERS),
            fitting=excess.fitting * (excess.fitting > FIT_MATTERS),
        )
        findings += [x for x in limits_missed(matter, limit) if x.kind in ("peak", "fitting")]
    return designed._replace(findings=findings)


def penalty(designed: Design) -> float:
    """For the limits that a design passes; zero if it keeps them all."""
    excess = np.subtract(designed.excess or 0, SLIGHT_EXCESS).clip(0)
    return float(np.sum(PENALTIES * np.log1p(excess)))


class _Search:
    """A choice is a window and a step: the effort is the first one times `STEP` to that power."""

    def __init__(self, task: Task, progress: Progress) -> None:
        self.task, self._progress, self._moves = task, progress, Moves(task)
        self._trials: dict[tuple[int, int], Trial] = {}

    @property
    def first(self) -> Trial:
        """The trial that the search starts from."""
        return self._tried(0, self.task.windows[0])

    @cached_property
    def _first_effort(self) -> float:
        past, asked = self.task.windows[0], self.task.settling
        # After an inverse response, no effort is small enough to settle that quickly.
        usual = max(self.task.delay + FIRST_SETTLING * past, 1.3 * self._moves.quickest)
        return self._moves.effort_for(asked or usual, past if asked else None)

    def ranked(self) -> list[Trial]:
        """The preferred trial, and then the others by their scores."""
        past, *shorter = self.task.windows
        step = 0 if "R_rate" in self.task.given else self._best_step(past)
        best = self._tried(step, past)
        for past in self.task.longer_windows if best.misses_a_limit else ():
            other = self._tried(
                step if "R_rate" in self.task.given else self._best_step(past), past
            )
            best, shorter = other if other.score < best.score - FOR_SLOWER else best, []
            if not best.misses_a_limit:
                break
        for past in shorter:
            if best.is_strained or not self._tried(step, past).score < best.score + FOR_SHORTER:
                break
            best = self._tried(step, past)
        return sorted(self._trials.values(), key=lambda x: (x is not best, x.score))

    def _best_step(self, past: int) -> int:
        """Downhill from the first effort in growing strides; then by parabolas around the best."""
        task, costs = self.task, dict[int, float]()
        # A settling time that was asked for is left only to keep the limits, and only upwards.
        least = BOLDEST_AT_A_POINT if task.point else -MOST_STEPS
        least = 0 if task.settling or self.first.is_strained else least
        pairs, step = len(task.commanded) * len(task.plant.C), 0
        price = FOR_SLOWER if task.settling else FOR_A_STEP * pairs
        while step not in costs and len(costs) < max(MOST_TRIED // pairs, 2):
            costs[step] = self._tried(step, past).score + price * abs(step)
            step = int(np.clip(_next_step(costs, least), least, MOST_STEPS))
        return min(costs, key=costs.__getitem__)

    def _tried(self, step: int, past: int) -> Trial:
        if (step, past) not in self._trials:
            self._progress.show(len(self._trials), MOST_STEPS, f"past={past}")
            choices = self._moves.options(self._first_effort * STEP**step, past) | {"past": past}
            try:
                designed = self.task.design(choices, self.task.excerpt)
                self._trials[step, past] = Trial(choices, score(designed), designed)
            except DPCError as error:
                self._trials[step, past] = Trial(choices, np.inf, error)
        return self._trials[step, past]


def _next_step(costs: dict[int, float], least: int) -> int:
    """Where to look for a lower cost; a step that is known already ends the search."""
    steps, best = sorted(costs), min(costs, key=costs.__getitem__)
    if not np.isfinite(costs[best]):  # past choices that fail, to the first that does not
        return next((x for x in (-1, 1, -2, 2) if x >= least and x not in costs), best)
    if best == steps[0] > least:
        return min(2 * best, best - 1)
    if best == steps[-1]:
        return max(2 * best, best + 1)
    if best == steps[0]:
        return (best + steps[1]) // 2
    near = steps[(k := steps.index(best)) - 1 : k + 2]
    a, b, _ = np.polyfit(near, [min(costs[x], costs[best] + 10) for x in near], 2)
    return round(-b / (2 * a)) if a > 0 else best


def score(designed: Design) -> float:
    """The logarithm of the errors, with penalties; the less, the better."""
    found = own_performance(designed.problem)
    if not found.loop.stable:
        return np.inf
    weights = np.sqrt(np.diag(designed.problem.options.Q.full(found.layout.outputs)))
    total = np.log(weights @ found.passing_load_error @ found.scaling.inputs)
    total += SET_POINTS * np.log(found.set_point_error[found.tracked].sum() + 1)
    total += 10 * (found.overshoot[found.tracked] - OVERSHOOT - 0.01).clip(0).sum()
    return float(total + np.log(max(found.kick / KICK, 1))) + penalty(designed)


def _why(task: Task, surest: float | None, errors: list[DPCError]) -> str:
    found = {x.kind: x for x in getattr(task.source, "findings", ())}
    if "oversampled" in found:
        return found["oversampled"].message
    if "nonlinear" in found and task.point is None:
        return f"{found['nonlinear']} Leave schedule_by at its default, or record a narrower range."
    if surest is None and errors:
        return str(errors[0])
    if surest is not None and surest > SURE:
        return (
            "All that are stable are too slow to be of use. Raise input_noise or max_sensitivity, "
            "and leave the weights to tune."
        )
    return (
        f"The best is stable on {100 * (surest or 0):.0f} % of the plants that fit the record. "
        "Record for longer, or with a larger test signal."
    )

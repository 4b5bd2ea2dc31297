"""The search for the effort and the window. It judges each choice by its design."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dpc.analysis.review import SURE
from dpc.common.progress import Progress
from dpc.design.design import Design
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
#: Each step must lower the score by this share; away from a settling time that was asked for, by
#: the second. A shorter window saves RAM, and may raise it by the third.
FOR_A_STEP, FOR_SLOWER, FOR_SHORTER = 0.01, 0.3, 0.03
#: The error after a set point counts with this power, beside the load's.
SET_POINTS = 0.3
#: A new set point may kick the input this many times as hard as a step in the reading does. In a
#: PID the two are alike.
KICK = 2.0
#: What a share of excess over each limit adds to the logarithm of the score.
PENALTIES = Excess(stable=30, peak=10, noise=6, fitting=4, changed=2)
#: A design meets its limits only to within this share, which must not sway the search.
SLIGHT_EXCESS = 0.01
#: The first effort is that with which the optimum settles within so many windows, after the delay.
FIRST_SETTLING = 1.2


class Trial(NamedTuple):
    """A choice of options, and what came of it."""

    choices: Choices
    score: float
    outcome: Design | DPCError

    @property
    def is_strained(self) -> bool:
        """Whether it passes a limit. A bolder loop or a shorter window would then pass it more."""
        return isinstance(self.outcome, Design) and penalty(self.outcome) > 0


def best_design(task: Task, progress: Progress, may_wait: bool = False) -> Design:
    """The best one that the review trusts; if there is none, this says what the record lacks.

    If `may_wait`, it is at last sought without `current_output`, which is more cautious.
    """
    tasks = [task]
    if task.is_noisy and "order" not in task.given:
        # A point has few samples, from which too few states would stand out.
        orders = (None, "auto") if task.point else ("auto", None)
        tasks = [replace(task, given=task.given | {"order": x}) for x in orders]
    if may_wait:
        tasks.append(replace(tasks[0], given=tasks[0].given | {"current_output": False}))
    surest, errors = None, []
    for own in tasks:
        for trial in _Search(own, progress).ranked():
            if isinstance(designed := trial.outcome, DPCError):
                errors.append(designed)
            elif np.isfinite(trial.score):
                designed = (
                    designed if own.excerpt is own.source else own.design(trial.choices, own.source)
                )
                review = verdict(designed.problem, Basis.own(designed.problem))
                if review.stable and review.confidence > SURE and not review.slow:
                    return designed
                surest = max(surest or 0.0, review.confidence * review.stable)
    raise DataError(f"tune found no controller that can be trusted. {_why(task, surest, errors)}")


def penalty(designed: Design) -> float:
    """For the limits that a design passes; zero if it keeps them all."""
    excess = np.subtract(designed.excess or 0, SLIGHT_EXCESS).clip(0)
    return float(np.sum(PENALTIES * np.log1p(excess)))


class _Search:
    """A choice is a window and a step: the effort is the first one times `STEP` to that power."""

    def __init__(self, task: Task, progress: Progress) -> None:
        self._task, self._progress, self._moves = task, progress, Moves(task)
        self._trials: dict[tuple[int, int], Trial] = {}
        past, asked = task.windows[0], task.settling
        usual = task.delay + FIRST_SETTLING * past
        self._first = self._moves.effort_for(asked or usual, past if asked else None)

    def ranked(self) -> list[Trial]:
        """The preferred trial, and then the others by their scores."""
        past, *shorter = self._task.windows
        step = 0 if "R_rate" in self._task.given else self._best_step(past)
        best = self._tried(step, past)
        for past in shorter:
            if best.is_strained or not self._tried(step, past).score < best.score + FOR_SHORTER:
                break
            best = self._tried(step, past)
        return sorted(self._trials.values(), key=lambda x: (x is not best, x.score))

    def _best_step(self, past: int) -> int:
        """Downhill from the first effort, in strides that grow for as long as they pay."""
        # A settling time that was asked for is left only to keep the limits, and only upwards.
        least = (
            0 if self._task.settling else BOLDEST_AT_A_POINT if self._task.point else -MOST_STEPS
        )
        price, best = FOR_SLOWER if self._task.settling else FOR_A_STEP, 0

        def pays(step: int) -> bool:
            cost = price * (abs(step) - abs(best))
            return self._tried(step, past).score + cost < self._tried(best, past).score

        for direction in (1,) if self._tried(0, past).is_strained else (-1, 1):
            stride, growth = 1.0, 2.0
            while stride >= 1:
                step = int(np.clip(best + direction * stride, least, MOST_STEPS))
                if step != best and pays(step):
                    best = step
                elif np.isfinite(self._tried(best, past).score) or stride > 2:
                    stride, growth = min(stride, abs(step - best)), 0.5
                stride *= 1 if abs(best) == 1 and step == best else growth
            if best:
                break
        return best

    def _tried(self, step: int, past: int) -> Trial:
        if (step, past) not in self._trials:
            self._progress.show(len(self._trials), MOST_STEPS, f"past={past}")
            choices = self._moves.options(self._first * STEP**step, past) | {"past": past}
            try:
                designed = self._task.design(choices, self._task.excerpt)
                self._trials[step, past] = Trial(choices, score(designed), designed)
            except DPCError as error:
                self._trials[step, past] = Trial(choices, np.inf, error)
        return self._trials[step, past]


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

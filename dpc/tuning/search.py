"""The search over the effort, the window and the order. It judges a choice by fitting it."""

import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dpc.common.progress import Progress
from dpc.controllers.base import PredictiveController
from dpc.controllers.inside import excess_of, performance_of
from dpc.errors import DataError, DPCError
from dpc.formulation.weights import as_weight
from dpc.tuning.moves import OVERSHOOT, Choices, Moves
from dpc.tuning.survey import Survey

#: The windows that are tried; and the one to start with, for a single loop and for more signals.
WINDOWS, USUAL, USUAL_FOR_MORE = (6, 12, 20, 30, 45, 70, 100, 150), 30, 20
#: None beyond this is tried, unless the plant's own lag is long.
LONG = 45
#: In a schedule, a long window would span other operating points. And the plant between the points
#: may be stronger than at them, so the effort goes at most so many steps below the first.
LONG_AT_A_POINT, BOLDEST_AT_A_POINT = 20, -2
#: Efforts are tried in steps of this factor, at most so many in one direction.
STEP, MOST_STEPS = 10**0.5, 10
#: A step must lower the score by this share.
GAIN = 0.01
#: A longer window costs RAM, and must lower it by this share. A shorter one may raise it by the
#: second.
FOR_LONGER, FOR_SHORTER = 0.35, 0.03
#: Each step away from a settling time that was asked for must lower it by this.
FOR_SLOWER = 0.3
#: The error after a set point counts with this power, beside the load's.
SET_POINTS = 0.3
#: A new set point may kick the input this many times as hard as a step in the reading does. In a
#: PID the two are alike.
KICK = 2.0
#: What a share of excess over each limit adds to the logarithm of the score.
PENALTIES = {"stable": 30, "peak": 10, "noise": 6, "fitting": 4, "changed": 2}
#: A design meets its limits only to within this share, which must not sway the search.
SLIGHT = 0.01
#: With more of a penalty than this, the effort grows by two steps at a time.
FAR = 3.0
#: The first effort is that with which the optimum settles within so many windows, after the delay.
FIRST_SETTLING = 1.2
#: At most so many choices are fitted. After the first few, the search also ends once it has done
#: the work of so many fits of a single loop. Neither is a time, so that the result repeats.
MOST_TRIALS, FIRST_FEW, MOST_WORK = 22, 5, 45


class Choice(NamedTuple):
    """One point of the search."""

    step: int  # the effort is the first one times `STEP` to this power
    past: int
    order: int | str | None


@dataclass(frozen=True, eq=False)
class Trial:
    """A choice as options, and what came of them."""

    options: Choices
    score: float  # the logarithm of the errors, with penalties; the less, the better
    controller: PredictiveController | None = None  # fitted to an excerpt of a long record
    error: DPCError | None = None


class Search:
    """Remembers what it has tried."""

    def __init__(
        self, survey: Survey, given: Choices, settling: float | None, progress: Progress
    ) -> None:
        self._survey, self._given, self._progress = survey, given, progress
        self._moves, self._trials = Moves(survey, given), dict[Choice, Trial]()
        usable = windows_for(survey)
        self._windows = [given["past"]] if "past" in given else usable
        if survey.point:  # longer ones are tried only if some point needs them
            self._windows = [x for x in self._windows if x <= LONG_AT_A_POINT] or self._windows[:1]
        self._channels, self._work = len(survey.commanded) * survey.plant.noutputs, 0.0
        start = USUAL if self._channels == 1 else USUAL_FOR_MORE
        self._usual = min(self._windows, key=lambda past: abs(np.log(past / start)))
        usual = survey.delay + FIRST_SETTLING * self._usual
        self._first = self._moves.effort_for(settling or usual, self._usual if settling else None)
        # A settling time that was asked for is left only to keep the limits, and only upwards.
        self._asked, self._is_fixed = settling is not None, "R_rate" in given

    def ranked(self) -> list[Trial]:
        """The preferred trial, and then the others by their scores."""
        orders = ["auto", None] if self._survey.is_noisy else [None]
        orders = [self._given["order"]] if "order" in self._given else orders
        best = self._along_effort(Choice(0, self._usual, orders[0]))
        for order in orders[1:]:  # before the work runs out, in case the review trusts no other
            self._score(best._replace(order=order))
        longer = [x for x in self._windows if x > self._usual]
        shorter = [x for x in self._windows[::-1] if x < self._usual]
        for windows, gain in ((longer, FOR_LONGER), (shorter, -FOR_SHORTER)):
            for past in windows:
                best = self._if_better(best, best._replace(past=past), gain)
                if best.past != past:
                    break
            if best.past != self._usual:
                break
        for order in orders[1:]:
            best = self._if_better(best, best._replace(order=order), 2 * FOR_SHORTER)
        others = sorted(self._trials.values(), key=lambda trial: trial.score)
        return list(dict.fromkeys([self._trials[best], *others]))

    def _if_better(self, best: Choice, other: Choice, gain: float) -> Choice:
        other = self._along_effort(other)
        better = self._score(other) < self._score(best) - gain
        return other if better else best

    def _along_effort(self, start: Choice) -> Choice:
        """Downhill from `start`; past choices that fail, as far as the first that does not."""
        best = other = start
        self._score(start)
        directions = (1,) if self._asked else (1, -1) if self._is_far(start) else (-1, 1)
        for direction in () if self._is_fixed else directions:
            for count in range(1, MOST_STEPS + 1):
                stride = 2 if direction > 0 and self._is_far(other) else 1
                other = start._replace(step=other.step + direction * stride)
                if self._score(other) < self._score(best) - GAIN:
                    best = other
                elif np.isfinite(self._score(best)) or count == 2:
                    break
            if best is not start:
                break
            other = start
        return best

    def _is_far(self, choice: Choice) -> bool:
        """From keeping the limits. A gentler loop then nearly always does better."""
        fitted = np.isfinite(self._score(choice)) and self._trials[choice].controller
        return bool(fitted and penalty(fitted) > FAR)

    def _score(self, choice: Choice) -> float:
        if choice not in self._trials:
            count = len(self._trials)
            if self._survey.point and choice.step < BOLDEST_AT_A_POINT:
                return np.inf
            if count == MOST_TRIALS or (count >= FIRST_FEW and self._work > MOST_WORK):
                return np.inf
            self._work += (self._channels * choice.past / USUAL) ** 1.5
            self._progress.show(count, MOST_TRIALS, f"past={choice.past}")
            options = self._moves.options(self._first * STEP**choice.step, choice.past)
            options = options | {"past": choice.past, "order": choice.order} | self._given
            try:
                with warnings.catch_warnings(action="ignore"):
                    controller = self._survey.fitted(options, quickly=True)
                slower = FOR_SLOWER * choice.step * self._asked
                self._trials[choice] = Trial(options, self._judged(controller) + slower, controller)
            except DPCError as error:
                self._trials[choice] = Trial(options, np.inf, error=error)
        return self._trials[choice].score

    def _judged(self, controller: PredictiveController) -> float:
        found, sizes = performance_of(controller, self._survey.plant), self._survey.sizes
        if not found.loop.stable:
            return np.inf
        weights = np.sqrt(np.diag(as_weight(controller.Q, "Q").full(len(sizes.outputs))))
        load = weights @ found.passing_load_error @ sizes.inputs
        score = np.log(load) + SET_POINTS * np.log(found.set_point_error[found.tracked].sum() + 1)
        score += 10 * (found.overshoot[found.tracked] - OVERSHOOT - 0.01).clip(0).sum()
        score += np.log(max(found.kick / KICK, 1))
        return float(score) + penalty(controller)


def windows_for(survey: Survey) -> list[int]:
    """Those that hold the plant's lag, and that the record can carry."""
    windows = [x for x in WINDOWS if x >= 1.3 * survey.lag + 2] or [2 * survey.lag]
    windows = [x for x in windows if x <= max(LONG, 4 * survey.lag)] or windows[:1]
    carried = [x for x in windows if survey.longest_horizon(x) >= survey.delay + 10]
    if survey.is_noisy and not carried:
        raise DataError(
            f"The record is too short to tune from: it cannot carry a window of {windows[0]} and a "
            f"horizon of {survey.delay + 10}. Record for longer: with noise, a thousand samples or "
            "more are usual."
        )
    return carried or windows[:1]


def penalty(controller: PredictiveController) -> float:
    """For the limits that its design passes; zero if it keeps them all."""
    excess = excess_of(controller)
    return float(
        sum(price * np.log1p(max(excess[x] - SLIGHT, 0)) for x, price in PENALTIES.items())
    )

"""The weights, the horizon and the blocks of moves, judged with the best model's state known.

That is quick, and it settles the answer to set points, which no estimate of the state changes.
"""

from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy import optimize

from dpc.design.design import design
from dpc.design.load_design import USUAL_NOISE, noise_root
from dpc.design.review import own_performance
from dpc.errors import DPCError, OptionError
from dpc.formulation.option_checks import as_samples
from dpc.formulation.options import Options
from dpc.formulation.weights import as_weight
from dpc.tuning.task import MOVES, Choices, Task, rounded

#: The longest horizon that is chosen.
LONGEST_HORIZON = 120
#: The model's answer to a set point may overshoot by this share, which leaves room for its error.
OVERSHOOT = 0.07
#: Blocks may cost this much more error after a set point than the unconstrained optimum has.
AFFORDABLE = 1.15
#: Against overshoot, R is tried at these shares of R_rate.
DAMPINGS = 0.01, 0.04, 0.15, 0.6
#: By a given R_rate, the moves that noise causes may weigh this squared times the noise itself.
NOISY_MOVES = 6.0


class Answer(NamedTuple):
    """To a step in the set points, in the worst output; times are in samples."""

    settling: float
    overshoot: float
    error: float


UNSTABLE = Answer(np.inf, np.inf, np.inf)


class Moves:
    """Options by `effort`: the weight of a move, beside that of an error, on scaled signals."""

    def __init__(self, task: Task) -> None:
        self._task, self._given, scaling = task, task.given, task.scaling
        self._Q = task.given.get("Q", rounded(1 / scaling.outputs**2))
        scaled = np.diag(as_weight(self._Q, "Q").full(len(task.plant.C))) * scaling.outputs**2
        self._per_effort = (scaled.max() or 1.0) / scaling.inputs**2
        self._plant = task.plant.from_inputs(task.commanded).as_control(True)

    def weights(self, effort: float) -> Choices:
        """Q and R_rate."""
        return {"Q": self._Q, "R_rate": rounded(effort * self._per_effort)}

    def optimum(self, effort: float) -> Answer:
        """With every move free, for ever."""
        free = {"horizon": 1, "terminal_cost": "lqr", "control_horizon": None}
        return self._answer(self.weights(effort) | self._given | free)

    @property
    def quickest(self) -> float:
        """The settling time of the optimum whose moves are nearly free; zero if it has none."""
        return np.nan_to_num(self.optimum(1e-4).settling, posinf=0)

    def effort_for(self, settling: float, past: int | None = None) -> float:
        """The largest effort, to a tenth of a decade, with which the optimum settles in time.

        Given `past`, it is for the loop with `options`, which takes longer to find.
        """
        low, high = -6.0, 8.0
        while high - low > 0.1:
            effort = 10 ** (middle := (low + high) / 2)
            if past is None:
                answer = self.optimum(effort)
            else:
                answer = self._answer(self.options(effort, past) | self._given)
            low, high = (middle, high) if answer.settling <= settling else (low, middle)
        return float(10**low)

    def options(self, effort: float, past: int) -> Choices:
        """The simplest that come near the optimum without overshoot; else the nearest."""
        best, tried = self.optimum(effort), []
        for options in self._candidates(effort, past, best):
            answer = self._answer(options | self._given)
            allowed = AFFORDABLE * (1 + best.overshoot) * max(best.error, 1e-9)
            fault = max(answer.overshoot / OVERSHOOT, (answer.error / allowed) ** 4)
            tried.append((fault if np.isfinite(answer.error) else np.inf, options))
            if tried[-1][0] <= 1:
                break
        return min(tried, key=lambda pair: pair[0])[1]

    def _candidates(self, effort: float, past: int, best: Answer) -> Iterator[Choices]:
        task, weights = self._task, self.weights(effort)
        longest = max(min(task.longest_horizon(past), LONGEST_HORIZON), 2)
        covering = int(min(max(best.settling, task.delay + 2 * MOVES), longest))
        shapes = []
        for horizon, terminal in (
            (covering, None),
            (covering, "lqr"),
            (covering // 2, "lqr"),
            (MOVES, "lqr"),
        ):
            least = max(min(task.delay + MOVES, longest), least_horizon(self._given))
            least = max(least, min(task.least_horizon, task.longest_horizon(past)))
            horizon = self._given.get("horizon", max(horizon, least))
            blocks = growing_blocks(horizon - task.delay, task.moves)
            shapes.append(
                {"horizon": horizon, "control_horizon": blocks, "terminal_cost": terminal}
            )
            yield weights | shapes[-1]
        if self._given.keys().isdisjoint({"R", "input_target"}):
            for share in DAMPINGS:
                damping = {
                    "R": rounded(share * effort * self._per_effort),
                    "input_target": "steady",
                }
                yield weights | shapes[1] | damping

    def _answer(self, options: Choices) -> Answer:
        kept = ["horizon", "Q", "R", "R_rate", "control_horizon", "terminal_cost", "input_target"]
        if not isinstance(options.get("input_target"), str):
            kept = kept[:-1]  # a level, which changes no answer
        try:
            checked = Options.from_arguments("mpc", {x: options[x] for x in kept if x in options})
            found = own_performance(design(self._plant, checked).problem)
        except (DPCError, OptionError):
            return UNSTABLE
        if not (found.loop.stable and (held := found.tracked)):
            return UNSTABLE
        figures = found.settling, found.overshoot, found.set_point_error
        return Answer(*(float(x[held].max(initial=0.0)) for x in figures))


def least_horizon(given: Choices) -> int:
    """The shortest that holds the `given` moves and bounded samples."""
    blocks, samples = (given.get(name) for name in ("control_horizon", "y_bounds_at"))
    last = 0 if samples is None else max(chain(*as_samples(samples, "y_bounds_at")), default=0)
    return int(max(1 if blocks is None else np.sum(blocks), last + 1))


def affordable_noise(task: Task) -> float | list[float] | None:
    """`input_noise` for a given R_rate, where its default would cost too much by that weight."""
    scaling, given, p, m = task.scaling, task.given, len(task.plant.C), len(task.commanded)
    Q = as_weight(given.get("Q", 1 / scaling.outputs**2), "Q").full(p)
    per_move = np.diag(as_weight(given["R_rate"], "R_rate").full(m))
    worth = np.sqrt(np.sum(noise_root(scaling) * (Q @ noise_root(scaling))))
    usual = USUAL_NOISE * scaling.ranges
    limits = np.minimum(usual, NOISY_MOVES * worth / np.sqrt(per_move.clip(1e-300)))
    return rounded(limits) if worth > 0 and np.any(limits < usual) else None


def growing_blocks(span: int, moves: int = MOVES) -> list[int]:
    """So many lengths that grow from one by a constant factor, and fill `span`."""
    if span <= moves or moves == 1:
        return [1] * min(max(span, 1), moves)
    ratio = optimize.brentq(lambda x: np.sum(x ** np.arange(moves)) - span, 1, span)
    return np.diff(np.cumsum(ratio ** np.arange(moves)).round(), prepend=0).astype(int).tolist()

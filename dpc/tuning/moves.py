"""The weights, the horizon and the blocks of moves, judged with the best model's state known.

That is quick, and it settles the answer to set points, which no estimate of the state changes. The
effort is the weight of a move beside that of an error, both on scaled signals: the larger it is,
the gentler the loop.
"""

from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy import optimize

from dpc.common.arrays import Array
from dpc.design.design import design
from dpc.design.load_design import USUAL_NOISE_SHARE, sensor_noise_root
from dpc.design.review import nominal_performance
from dpc.errors import DPCError, OptionError
from dpc.formulation.option_checks import as_samples
from dpc.formulation.options import Options
from dpc.formulation.weights import as_weight
from dpc.prediction.linear_system import LinearSystem
from dpc.tuning.task import USUAL_MOVES, Choices, Task, rounded

#: No horizon is chosen longer than this, unless the limits need it.
LONGEST_HORIZON = 120
#: The model's answer to a set point may overshoot by this share, which leaves room for its error.
ALLOWED_OVERSHOOT = 0.07
#: Blocks of moves may give this many times the error after a set point that free moves give.
ALLOWED_ERROR_RATIO = 1.15
#: Against overshoot, R is tried at each of these shares of R_rate.
DAMPING_SHARES = 0.01, 0.04, 0.15, 0.6
#: By a given R_rate, moves caused by noise may cost the square of this times the noise itself.
NOISY_MOVE_RATIO = 6.0
#: Only these options change the answer to a set point while no bound is active.
LINEAR_OPTIONS = "horizon", "Q", "R", "R_rate", "control_horizon", "terminal_cost"


class SetPointResponse(NamedTuple):
    """The figures of the answer to a step in the set points, in the worst output."""

    settling: float  # in samples
    overshoot: float
    error: float
    settling_by_output: Array | None = None


#: These are the figures of a loop that is unstable, or cannot be built.
UNSTABLE = SetPointResponse(np.inf, np.inf, np.inf)


class MovePlanner:
    """Chooses the weights, the horizon and the blocks of moves that go with an effort."""

    def __init__(self, task: Task) -> None:
        self._task = task
        sizes = task.scaling
        self._Q = task.given.get("Q", rounded(1 / sizes.outputs**2))
        scaled_Q = np.diag(as_weight(self._Q, "Q").full(len(task.plant.C))) * sizes.outputs**2
        self._weight_per_effort = (scaled_Q.max() or 1.0) / sizes.inputs**2
        self._plant = _in_scaled_signals(task).as_control(True)

    def ideal_response(self, effort: float) -> SetPointResponse:
        """Return the answer to a set point at this `effort`, if every move is free for ever."""
        unlimited = {"horizon": 1, "terminal_cost": "lqr", "control_horizon": None}
        return self._response(self._weights(effort) | self._task.given | unlimited)

    @property
    def quickest_settling(self) -> float:
        """The settling time, in samples, if moves cost next to nothing; zero if it has none."""
        return np.nan_to_num(self.ideal_response(1e-4).settling, posinf=0)

    def effort_for(self, settling: float, past: int | None = None) -> float:
        """Return the largest effort, to a tenth of a decade, that settles in `settling` samples.

        Given `past`, it is judged with the horizon and the blocks for that window, which is slower.
        """
        low, high = -6.0, 8.0
        while high - low > 0.1:
            middle = (low + high) / 2
            if past is None:
                response = self.ideal_response(10**middle)
            else:
                response = self.planned_response(10**middle, past)
            if response.settling <= settling:
                low = middle
            else:
                high = middle
        return float(10**low)

    def options(self, effort: float, past: int) -> Choices:
        """Return the simplest options at this `effort` that come near the ideal without overshoot.

        If none does, return the nearest. The window `past` limits the horizon on a short record.
        """
        ideal = self.ideal_response(effort)
        allowed_error = ALLOWED_ERROR_RATIO * (1 + ideal.overshoot) * max(ideal.error, 1e-9)
        tried = []
        for options in self._candidates(effort, past, ideal):
            response = self._response(options | self._task.given)
            fault = np.inf  # it is one at the limit of either figure
            if np.isfinite(response.error):
                error_ratio = response.error / allowed_error
                fault = max(response.overshoot / ALLOWED_OVERSHOOT, error_ratio**4)
            tried.append((fault, options))
            if fault <= 1:
                break
        return min(tried, key=lambda pair: pair[0])[1]

    def planned_response(self, effort: float, past: int) -> SetPointResponse:
        """Return the answer to a set point at this `effort`, with the horizon and the blocks."""
        return self._response(self.options(effort, past) | self._task.given)

    def _weights(self, effort: float) -> Choices:
        """Return the options Q and R_rate that stand for this `effort`."""
        return {"Q": self._Q, "R_rate": rounded(effort * self._weight_per_effort)}

    def _candidates(self, effort: float, past: int, ideal: SetPointResponse) -> Iterator[Choices]:
        """Yield options to try at this `effort`, the simplest first.

        The first has a horizon that covers the `ideal` settling time. The next have a terminal cost
        and ever shorter horizons, whose blocks are finer. The last weight the input itself too,
        which damps the loop.
        """
        task = self._task
        weights = self._weights(effort)
        supported = task.longest_horizon(past)
        longest = max(min(supported, LONGEST_HORIZON), 2)
        covering = int(min(max(ideal.settling, task.delay + 2 * USUAL_MOVES), longest))
        shortest = max(
            min(task.delay + USUAL_MOVES, longest),
            _shortest_horizon(task.given),
            min(task.least_horizon, supported),
        )

        def plan(horizon: int, terminal_cost: str | None) -> Choices:
            horizon = task.given.get("horizon", max(horizon, shortest))
            blocks = growing_blocks(horizon - task.delay, task.moves)
            return {"horizon": horizon, "control_horizon": blocks, "terminal_cost": terminal_cost}

        yield weights | plan(covering, None)
        for horizon in (covering, covering // 2, USUAL_MOVES):
            yield weights | plan(horizon, "lqr")
        if task.given.keys().isdisjoint({"R", "input_target"}):
            for share in DAMPING_SHARES:
                R = rounded(share * effort * self._weight_per_effort)
                yield weights | plan(covering, "lqr") | {"R": R, "input_target": "steady"}

    def _response(self, options: Choices) -> SetPointResponse:
        """Return the answer to a set point with these `options`, if the model's state is known."""
        linear = {name: options[name] for name in LINEAR_OPTIONS if name in options}
        sizes = self._task.scaling
        for name, size in (("Q", sizes.outputs), ("R", sizes.inputs), ("R_rate", sizes.inputs)):
            if name in linear:
                linear[name] = as_weight(linear[name], name).full(len(size)) * np.outer(size, size)
        if isinstance(options.get("input_target"), str):  # a fixed level changes no answer
            linear["input_target"] = options["input_target"]
        try:
            problem = design(self._plant, Options.from_arguments("mpc", linear)).problem
            performance = nominal_performance(problem)
        except (DPCError, OptionError):
            return UNSTABLE
        if not (performance.loop.stable and performance.tracked):
            return UNSTABLE
        figures = performance.settling, performance.overshoot, performance.set_point_error
        worst = (float(figure[performance.tracked].max(initial=0.0)) for figure in figures)
        settling, overshoot, error = worst
        return SetPointResponse(settling, overshoot, error, performance.settling)


def _in_scaled_signals(task: Task) -> LinearSystem:
    """Return the plant of `task` in signals and states of ordinary size, whatever their units."""
    A, B, C, D = task.scaling.plant(task.plant, task.commanded)
    balance = np.sqrt((np.abs(C).max(initial=0.0) or 1.0) / (np.abs(B).max(initial=0.0) or 1.0))
    return LinearSystem(A, B * balance, C / balance, D)


def _shortest_horizon(given: Choices) -> int:
    """Return the shortest horizon that holds the `given` blocks of moves and bounded samples."""
    blocks = given.get("control_horizon")
    samples = given.get("y_bounds_at")
    last = 0 if samples is None else max(chain(*as_samples(samples, "y_bounds_at")), default=0)
    return int(max(1 if blocks is None else np.sum(blocks), last + 1))


def affordable_noise(task: Task) -> float | list[float] | None:
    """Return an `input_noise` that suits the R_rate a user gave; None if the default does.

    A heavy R_rate asks for a calm input, which the design for loads would otherwise ignore.
    """
    scaling, given = task.scaling, task.given
    Q = as_weight(given.get("Q", 1 / scaling.outputs**2), "Q").full(len(task.plant.C))
    move_weights = np.diag(as_weight(given["R_rate"], "R_rate").full(len(task.commanded)))
    noise_root = sensor_noise_root(scaling)
    weighted_noise = np.sqrt(np.sum(noise_root * (Q @ noise_root)))
    usual = USUAL_NOISE_SHARE * scaling.ranges
    affordable = NOISY_MOVE_RATIO * weighted_noise / np.sqrt(move_weights.clip(1e-300))
    if weighted_noise > 0 and np.any(affordable < usual):
        return rounded(np.minimum(usual, affordable))
    return None


def growing_blocks(span: int, moves: int = USUAL_MOVES) -> list[int]:
    """Return `moves` block lengths that grow from one by a fixed factor, and add up to `span`."""
    if span <= moves or moves == 1:
        return [1] * min(max(span, 1), moves)
    powers = np.arange(moves)
    factor = optimize.brentq(lambda factor: np.sum(factor**powers) - span, 1, span)
    return np.diff(np.cumsum(factor**powers).round(), prepend=0).astype(int).tolist()

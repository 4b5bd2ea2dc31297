"""The problems of all operating points as one: blended plans, and predictions that follow."""

from collections.abc import Sequence
from dataclasses import fields

import numpy as np

from dpc.analysis.plants import Plant
from dpc.common.arrays import Array
from dpc.controllers.problem import ControlProblem
from dpc.controllers.solution import Solution
from dpc.data.local import nearness
from dpc.layout import Arguments, Signal
from dpc.prediction.predictor import Predictor
from dpc.scheduling.schedule import LevelReader, Schedule


class ScheduledProblem:
    """See `ControlProblem` for the methods."""

    def __init__(self, schedule: Schedule, problems: Sequence[ControlProblem]) -> None:
        self.schedule, self._problems = schedule, list(problems)
        self._middle = problems[len(problems) // 2]
        self.layout = layout = self._middle.layout
        self._level = LevelReader(schedule, layout)
        self._channel = [*layout.recorded_inputs, *layout.output_names].index(schedule.by)

    def at_points(self) -> list[ControlProblem]:
        return self._problems

    def takes_any_window(self) -> bool:
        return True

    def present_bounds(self, given: Arguments) -> dict[Signal, Array]:
        return self._middle.present_bounds(given)

    def plan(self, given: Arguments) -> Array:
        below, share = self.schedule.between(self._level(given))
        plan = self._problems[below].solve(given).inputs
        if share:  # in place, since every call of NumPy counts in a step this short
            other = self._problems[below + 1].solve(given).inputs
            other -= plan
            other *= share
            plan += other
        return plan.ravel("F")

    def solve(self, given: Arguments) -> Solution:
        below, share = self.schedule.between(self._level(given))
        first = self._problems[below].solve(given)
        if not share:
            return first
        second, blend = self._problems[below + 1].solve(given), {}
        for name in _BLENDED:
            own = getattr(first, name)
            blend[name] = own + share * (getattr(second, name) - own)
        return Solution(active_set=tuple(sorted({*first.active_set, *second.active_set})), **blend)

    def shares(self, inputs: Array, outputs: Array) -> Array:
        return self._shares(np.vstack([inputs, outputs])[self._channel]).T

    def predict(self, given: Arguments, inputs: Array) -> Array:
        observed, every = self._middle.to_predict_from(given, inputs)
        if self.layout.past is None:
            return self._from_state(observed, every)
        return self._rolled(observed[None], every[None])[0]

    def predict_recorded(self, windows: Array, inputs: Array) -> Array:
        return self._rolled(windows[:, self.layout.observed_in_record], inputs)

    def own_plant(self) -> Plant:
        rest, layout = self._middle.own_plant(), self.layout
        if layout.past is None:
            return Plant(
                lambda _, x, u: self._state_step(x, u)[1],
                lambda _, x, u: self._state_step(x, u)[0],
                rest.state,
                rest.inputs,
            )
        predictors, past = [x.learnt.predictor for x in self._problems], layout.past
        m, y = len(rest.inputs), rest.read(0, rest.state, rest.inputs)
        place = self._channel + (past - 1) * (m if self._channel < m else m + len(y))

        def read(_: int, window: Array, u: Array) -> Array:
            return self._next_outputs(predictors, window[None], u[None], place)[0]

        def move(k: int, window: Array, u: Array) -> Array:
            return layout.shifted(window, u, read(k, window, u))

        return Plant(
            read, move, np.append(np.tile(rest.inputs, past), np.tile(y, past)), rest.inputs
        )

    def _shares(self, levels: Array) -> Array:
        return nearness(levels, np.array(self.schedule.points))

    def _next_outputs(
        self, predictors: Sequence[Predictor], windows: Array, u: Array, place: int
    ) -> Array:
        """y(k) after each of the `windows`, which hold the signal's value at k − 1 at `place`."""
        p, shares = self.layout.outputs, self._shares(windows[:, place]).T
        own = [
            windows @ (x.O[:p] @ x.K).T + u @ x.T[:p, : u.shape[1]].T + x.constant[:p]
            for x in predictors
        ]
        return np.sum(shares[..., None] * own, axis=0)

    def _rolled(self, observed: Array, inputs: Array) -> Array:
        """One sample at a time, each with the models of the level that the last one reached."""
        layout, outputs = self.layout, []
        entries = enumerate(layout.entries[: layout.xi_size])
        place = next(k for k, x in entries if x.name == f"{self.schedule.by}(k-1)")
        predictors = [x.observing_predictor for x in self._problems]
        for u in np.hsplit(inputs, layout.steps):
            outputs.append(self._next_outputs(predictors, observed, u, place))
            xi, y = observed[:, : layout.xi_size], outputs[-1][:, layout.measured]
            observed = layout.shifted(xi.T, u.T, y.T).T
            predictors = [x.predictor for x in self._problems]
        return np.hstack(outputs)

    def _state_step(self, x: Array, u: Array) -> list[Array]:
        """The next state and the output, for models that were given."""
        on_state = self.schedule.on_state
        level = float(x @ on_state if on_state else u[self._channel])

        def at(point: int) -> Array:
            model = self._problems[point].learnt.model
            return np.append(model.A @ x + model.B @ u, model.C @ x + model.D @ u)

        return np.split(self.schedule.blended(level, at), [len(x)])

    def _from_state(self, x: Array, inputs: Array) -> Array:
        outputs = []
        for u in np.split(inputs, self.layout.steps):
            x, y = self._state_step(x, u)
            outputs.append(y)
        return np.concatenate(outputs)


_BLENDED = [x.name for x in fields(Solution) if x.name != "active_set"]

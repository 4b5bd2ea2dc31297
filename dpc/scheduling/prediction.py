"""Predictions that follow the scheduling signal from sample to sample.

Models frozen at the window's end predict worse than one linear model does. So each sample takes the
models of the level that the prediction has reached.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dpc.analysis.plants import Plant
from dpc.common.arrays import Array, Flags
from dpc.identification.arx import ArxModel
from dpc.identification.local_records import age_of
from dpc.problem.problem import ControlProblem
from dpc.scheduling.schedule import Schedule


@dataclass(frozen=True, eq=False)
class BlendedModel:
    """A one-step model at each point. Signals are (runs, samples, channels), the inputs first."""

    gains: Sequence[Array]  # y(k) over (its window, u(k), 1); the windows may differ in length
    schedule: Schedule
    channel: int  # of the scheduling signal
    m: int
    measured: list[int]  # the outputs that the signals hold

    @classmethod
    def from_problems(
        cls,
        schedule: Schedule,
        problems: Sequence[ControlProblem],
        models: Sequence[ArxModel | None],
    ) -> "BlendedModel":
        """From the `models` of the levels; without them, from the controllers' own predictors."""
        layout = problems[0].layout
        m, p, measured = len(layout.recorded_inputs), layout.outputs, list(range(layout.outputs))
        gains = [np.column_stack([x.gain, x.constant]) for x in models if x is not None]
        if not gains:
            own = [(x.internal.free_response[:p], x.internal.predictor.T[:p, :m]) for x in problems]
            gains, measured = (
                [np.hstack([x[:, :-1], D, x[:, -1:]]) for x, D in own],
                layout.measured,
            )
        names = [*layout.recorded_inputs, *(layout.output_names[j] for j in measured)]
        return cls(gains, schedule, names.index(schedule.by), m, measured)

    @cached_property
    def windows(self) -> list[int]:
        """Of each point's model."""
        return [(x.shape[1] - self.m - 1) // (self.m + len(self.measured)) for x in self.gains]

    def outputs(self, signals: Array, k: int) -> Array:
        """All outputs at sample k, (runs, p)."""
        m, direct = self.m, any(x[:, -1 - self.m : -1].any() for x in self.gains)
        level = signals[:, k - age_of(self.channel, m, direct), self.channel]

        def at(point: int, rows: Flags) -> Array:
            own, gain, past = signals[rows], self.gains[point], self.windows[point]
            parts = own[:, k - past : k, :m], own[:, k - past : k, m:], own[:, k : k + 1, :m]
            known = np.hstack([x.reshape(len(x), x.shape[1] * x.shape[2]) for x in parts])
            return known @ gain[:, :-1].T + gain[:, -1]

        return self.schedule.blended_rows(level, at, len(self.gains[0]))

    def predicted(self, observed: Array, inputs: Array, past: int) -> Array:
        """The stacked outputs after each window, which y(k) may follow, under stacked inputs.

        What the models miss on average within the window is taken as a load that stays.
        """
        runs, m, p = len(observed), self.m, len(self.measured)
        u, y = np.hstack([observed[:, : past * m], inputs]), observed[:, past * m :]
        signals = np.pad(u.reshape(runs, -1, m), ((0, 0), (0, 0), (0, p)))
        known = y.shape[1] // p
        signals[:, :known, m:] = y.reshape(runs, known, p)
        load, outputs = np.zeros((runs, len(self.gains[0]))), []
        if max(self.windows) < past:
            ages = range(max(self.windows), known)
            load += np.mean([signals[:, k, m:] - self.outputs(signals, k) for k in ages], axis=0)
        for k in range(past, signals.shape[1]):
            outputs.append(self.outputs(signals, k) + load)
            if k < known:
                outputs[-1][:, self.measured] = signals[:, k, m:]
            signals[:, k, m:] = outputs[-1][:, self.measured]
        return np.hstack(outputs)

    def plant(self, u: Array, y: Array) -> Plant:
        """One whose state is its window, shifted by what it takes to rest at these values."""
        past, sample = max(self.windows), np.append(u, y[self.measured])
        shift = y - self.outputs(np.tile(sample, (1, past + 1, 1)), past)[0]

        def with_input(window: Array, u: Array) -> Array:
            return np.append(window, np.append(u, 0 * y[self.measured])).reshape(1, past + 1, -1)

        def read(_: int, window: Array, u: Array) -> Array:
            return self.outputs(with_input(window, u), past)[0] + shift

        def move(k: int, window: Array, u: Array) -> Array:
            return np.concatenate([window[len(sample) :], u, read(k, window, u)[self.measured]])

        return Plant(read, move, np.tile(sample, past), u)


@dataclass(frozen=True, eq=False)
class BlendedStates:
    """A state-space model at each point, for a controller whose parameter is the state."""

    schedule: Schedule
    problems: Sequence[ControlProblem]

    def predicted(self, x: Array, inputs: Array) -> Array:
        """The stacked outputs."""
        outputs = []
        for u in np.split(inputs, self.problems[0].layout.steps):
            x, y = self._step(x, u)
            outputs.append(y)
        return np.concatenate(outputs)

    def plant(self, rest: Plant) -> Plant:
        """It starts as `rest` does."""
        return rest._replace(
            read=lambda _, x, u: self._step(x, u)[1], move=lambda _, x, u: self._step(x, u)[0]
        )

    def _step(self, x: Array, u: Array) -> list[Array]:
        def at(point: int) -> Array:
            model = self.problems[point].internal.plant
            return np.append(model.A @ x + model.B @ u, model.C @ x + model.D @ u)

        schedule, names = self.schedule, self.problems[0].layout.recorded_inputs
        level = x @ schedule.on_state if schedule.on_state else u[names.index(schedule.by)]
        return np.split(schedule.blended(float(level), at), [len(x)])

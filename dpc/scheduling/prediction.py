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
from dpc.identification.arx import ArxFit
from dpc.identification.local_records import newest_acting_age
from dpc.problem.problem import ControlProblem
from dpc.scheduling.schedule import Schedule


@dataclass(frozen=True, eq=False)
class BlendedModel:
    """A one-step model at each point. Signals are (runs, samples, channels), the inputs first."""

    gains: Sequence[Array]  # y(k) over (its window, u(k), 1); the windows may differ in length
    schedule: Schedule
    channel: int  # of the scheduling signal
    m: int  # the number of inputs
    measured: list[int]  # the outputs that the signals hold

    @classmethod
    def from_problems(
        cls, schedule: Schedule, problems: Sequence[ControlProblem], fits: Sequence[ArxFit | None]
    ) -> "BlendedModel":
        """Blend the points' ARX `fits`; without any, the first steps of their predictors."""
        layout = problems[0].layout
        m = len(layout.recorded_inputs)
        measured = list(range(layout.outputs))
        gains = [np.column_stack([fit.gain, fit.constant]) for fit in fits if fit is not None]
        if not gains:
            gains = [_first_predicted_step(problem) for problem in problems]
            measured = layout.measured
        names = [*layout.recorded_inputs, *(layout.output_names[j] for j in measured)]
        return cls(gains, schedule, names.index(schedule.by), m, measured)

    @cached_property
    def windows(self) -> list[int]:
        """The length of the window of each point's model, in samples."""
        channels = self.m + len(self.measured)
        return [(gain.shape[1] - self.m - 1) // channels for gain in self.gains]

    def outputs(self, signals: Array, k: int) -> Array:
        """Predict all outputs at sample `k` from the earlier `signals`, as (runs, p)."""
        m = self.m
        has_direct_term = any(gain[:, -1 - m : -1].any() for gain in self.gains)
        level = signals[:, k - newest_acting_age(self.channel, m, has_direct_term), self.channel]

        def predict_at(point: int, runs: Flags) -> Array:
            chosen = signals[runs]
            window = chosen[:, k - self.windows[point] : k]
            parts = window[:, :, :m], window[:, :, m:], chosen[:, k : k + 1, :m]
            flat = [part.reshape(len(part), part.shape[1] * part.shape[2]) for part in parts]
            gain = self.gains[point]
            return np.hstack(flat) @ gain[:, :-1].T + gain[:, -1]

        return self.schedule.blended_rows(level, predict_at, len(self.gains[0]))

    def predict(self, observed: Array, inputs: Array, past: int) -> Array:
        """Return the stacked outputs for each row of `observed` windows and of stacked `inputs`.

        A window has `past` samples, and y(k) may follow it. What the models miss on average within
        the window is taken as a load that stays.
        """
        runs, m, p = len(observed), self.m, len(self.measured)
        u = np.hstack([observed[:, : past * m], inputs])
        y = observed[:, past * m :]
        signals = np.pad(u.reshape(runs, -1, m), ((0, 0), (0, 0), (0, p)))
        readings = y.shape[1] // p
        signals[:, :readings, m:] = y.reshape(runs, readings, p)
        load = np.zeros((runs, len(self.gains[0])))
        if max(self.windows) < past:
            samples = range(max(self.windows), readings)
            load += np.mean([signals[:, k, m:] - self.outputs(signals, k) for k in samples], axis=0)
        outputs = []
        for k in range(past, signals.shape[1]):
            predicted = self.outputs(signals, k) + load
            if k < readings:
                predicted[:, self.measured] = signals[:, k, m:]
            signals[:, k, m:] = predicted[:, self.measured]
            outputs.append(predicted)
        return np.hstack(outputs)

    def plant(self, u: Array, y: Array) -> Plant:
        """Return a plant to simulate that rests at the inputs `u` and the outputs `y`.

        Its state is its window, and its outputs are shifted by what it takes to rest there.
        """
        past = max(self.windows)
        resting_sample = np.append(u, y[self.measured])
        shift = y - self.outputs(np.tile(resting_sample, (1, past + 1, 1)), past)[0]

        def read(_: int, window: Array, u: Array) -> Array:
            present_sample = np.append(u, np.zeros(len(self.measured)))
            signals = np.append(window, present_sample).reshape(1, past + 1, -1)
            return self.outputs(signals, past)[0] + shift

        def move(k: int, window: Array, u: Array) -> Array:
            kept = window[len(resting_sample) :]
            return np.concatenate([kept, u, read(k, window, u)[self.measured]])

        return Plant(read, move, np.tile(resting_sample, past), u)


def _first_predicted_step(problem: ControlProblem) -> Array:
    """Return the map from the window, u(k) and 1 to the first outputs that `problem` predicts."""
    m, p = len(problem.layout.recorded_inputs), problem.layout.outputs
    free_response = problem.internal.free_response[:p]
    direct_term = problem.internal.predictor.T[:p, :m]
    return np.hstack([free_response[:, :-1], direct_term, free_response[:, -1:]])


@dataclass(frozen=True, eq=False)
class BlendedStates:
    """A state-space model at each point, for a controller whose parameter is the state."""

    schedule: Schedule
    problems: Sequence[ControlProblem]

    def predict(self, x: Array, inputs: Array) -> Array:
        """Return the stacked outputs that follow the state `x` under the stacked `inputs`."""
        outputs = []
        for u in np.split(inputs, self.problems[0].layout.steps):
            x, y = self._step(x, u)
            outputs.append(y)
        return np.concatenate(outputs)

    def plant(self, rest: Plant) -> Plant:
        """Return a plant to simulate that blends the models, and starts where `rest` does."""
        return rest._replace(
            read=lambda _, x, u: self._step(x, u)[1], move=lambda _, x, u: self._step(x, u)[0]
        )

    def _step(self, x: Array, u: Array) -> list[Array]:
        """Return the next state and the present outputs, blended at the level of `x` or `u`."""

        def step_at(point: int) -> Array:
            model = self.problems[point].internal.plant
            return np.append(model.A @ x + model.B @ u, model.C @ x + model.D @ u)

        schedule = self.schedule
        inputs = self.problems[0].layout.recorded_inputs
        level = x @ schedule.on_state if schedule.on_state else u[inputs.index(schedule.by)]
        return np.split(schedule.blended(float(level), step_at), [len(x)])

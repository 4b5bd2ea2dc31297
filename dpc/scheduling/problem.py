"""The problems of all operating points as one: blended plans, and predictions that follow."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from dpc.analysis.closed_loop import Scenario, Trace
from dpc.analysis.plants import Plant
from dpc.common.arrays import Array
from dpc.errors import DataError
from dpc.layout import Arguments, Signal
from dpc.problem.problem import ControlProblem
from dpc.problem.solution import Solution
from dpc.scheduling.prediction import BlendedModel, BlendedStates
from dpc.scheduling.schedule import LevelReader, Schedule, locate_signal


class ScheduledProblem:
    """The control problems of all operating points, with the methods of one `ControlProblem`."""

    def __init__(
        self, schedule: Schedule, problems: Sequence[ControlProblem], logged: tuple[float, float]
    ) -> None:
        """Join the `problems` at the points of `schedule`; `logged` is the signal's range."""
        for point, problem in zip(schedule.points, problems, strict=True):
            if problem.layout != problems[0].layout:
                raise DataError(
                    f"The controller at {schedule.by} = {point:.4g} has other signals than the "
                    "first. All need the same names, states, sample time and weighted outputs."
                )
        self.schedule = schedule
        self.logged = logged
        self._problems = list(problems)
        self._middle = problems[len(problems) // 2]
        self.layout = self._middle.layout
        self._level = LevelReader(schedule, self.layout)

    def at_points(self) -> list[ControlProblem]:
        """Return the control problem at each operating point."""
        return self._problems

    @property
    def takes_any_window(self) -> bool:
        """True: only DeePC refuses windows that cannot occur, and it is never scheduled."""
        return True

    def present_bounds(self, given: Arguments) -> dict[Signal, Array]:
        """Return the run-time bounds in the `given` arguments, checked, for the present sample."""
        return self._middle.present_bounds(given)

    def plan(self, given: Arguments) -> Array:
        """Return the blended optimal inputs for the `given` arguments, as one flat vector."""
        level = self._level(given)
        inputs = self.schedule.blended(level, lambda i: self._problems[i].solve(given).inputs)
        return inputs.ravel("F")

    def solve(self, given: Arguments) -> Solution:
        """Solve the two points nearest to the signal in the `given` arguments, and blend them."""
        return self.schedule.blended(self._level(given), lambda i: self._problems[i].solve(given))

    def expected(self, window: Array) -> Array:
        """Return the reading that the blended models expect after `window`, for a lost one."""
        signal, channel = locate_signal(self.schedule.by, self.layout)
        level = window[self.layout.places_at(signal, -1)[channel]]
        return self.schedule.blended(level, lambda i: self._problems[i].expected(window))

    def costs(self, trace: Trace, scenario: Scenario) -> Array:
        """Return the cost of each sample of a simulated `trace`, by the weights at its level."""
        layout = self.layout
        by_point = [problem.costs(trace, scenario) for problem in self._problems]
        signals = np.vstack([layout.all_inputs(trace.inputs, scenario.disturbance), trace.outputs])
        levels = signals[[*layout.recorded_inputs, *layout.output_names].index(self.schedule.by)]
        return self.schedule.blended_rows(levels, lambda i, rows: by_point[i][rows, None], 1)[:, 0]

    def predict(self, given: Arguments, inputs: Array) -> Array:
        """Return the stacked outputs after the `given` window or state under these `inputs`."""
        observed, all_inputs = self._middle.to_predict_from(given, inputs)
        if self.layout.past is None:
            return BlendedStates(self.schedule, self._problems).predict(observed, all_inputs)
        return self._blended_model.predict(observed[None], all_inputs[None], self.layout.past)[0]

    def predict_recorded(self, windows: Array, inputs: Array) -> Array:
        """Return a row of stacked outputs for each row of recorded `windows` and later `inputs`."""
        observed = windows[:, self.layout.observed_in_record]
        return self._blended_model.predict(observed, inputs, self.layout.past or 0)

    def default_plant(self) -> Plant:
        """Return a plant to simulate that blends the points' models, resting at the middle one."""
        rest = self._middle.default_plant()
        if self.layout.past is None:
            return BlendedStates(self.schedule, self._problems).plant(rest)
        fits = [problem.internal.diagnosis.arx_fit for problem in self._problems]
        blended = BlendedModel.from_problems(self.schedule, self._problems, fits)
        return blended.plant(rest.inputs, rest.read(0, rest.state, rest.inputs))

    @cached_property
    def _blended_model(self) -> BlendedModel:
        """The one-step model that predictions run forward, following the scheduling signal."""
        fits = [problem.internal.level_fit for problem in self._problems]
        return BlendedModel.from_problems(self.schedule, self._problems, fits)

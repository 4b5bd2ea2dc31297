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
from dpc.scheduling.schedule import LevelReader, Schedule, located


class ScheduledProblem:
    """See `ControlProblem` for the methods. `logged` is the range of the signal."""

    def __init__(
        self, schedule: Schedule, problems: Sequence[ControlProblem], logged: tuple[float, float]
    ) -> None:
        for point, problem in zip(schedule.points, problems, strict=True):
            if problem.layout != problems[0].layout:
                raise DataError(
                    f"The controller at {schedule.by} = {point:.4g} has other signals than the "
                    "first. All need the same names, states, sample time and weighted outputs."
                )
        self.schedule, self._problems, self.logged = schedule, list(problems), logged
        self._middle = problems[len(problems) // 2]
        self.layout = layout = self._middle.layout
        self._level = LevelReader(schedule, layout)

    def at_points(self) -> list[ControlProblem]:
        return self._problems

    @property
    def takes_any_window(self) -> bool:
        return True

    def present_bounds(self, given: Arguments) -> dict[Signal, Array]:
        return self._middle.present_bounds(given)

    def plan(self, given: Arguments) -> Array:
        plan = self.schedule.blended(
            self._level(given), lambda i: self._problems[i].solve(given).inputs
        )
        return plan.ravel("F")

    def solve(self, given: Arguments) -> Solution:
        return self.schedule.blended(self._level(given), lambda i: self._problems[i].solve(given))

    def expected(self, window: Array) -> Array:
        signal, channel = located(self.schedule.by, self.layout)
        level = window[self.layout.places_at(signal, -1)[channel]]
        return self.schedule.blended(level, lambda i: self._problems[i].expected(window))

    def costs(self, trace: Trace, scenario: Scenario) -> Array:
        layout, each = self.layout, [x.costs(trace, scenario) for x in self._problems]
        signals = np.vstack([layout.all_inputs(trace.inputs, scenario.disturbance), trace.outputs])
        levels = signals[[*layout.recorded_inputs, *layout.output_names].index(self.schedule.by)]
        return self.schedule.blended_rows(levels, lambda i, rows: each[i][rows, None], 1)[:, 0]

    def predict(self, given: Arguments, inputs: Array) -> Array:
        observed, every = self._middle.to_predict_from(given, inputs)
        if self.layout.past is None:
            return BlendedStates(self.schedule, self._problems).predicted(observed, every)
        return self._predicting.predicted(observed[None], every[None], self.layout.past)[0]

    def predict_recorded(self, windows: Array, inputs: Array) -> Array:
        observed = windows[:, self.layout.observed_in_record]
        return self._predicting.predicted(observed, inputs, self.layout.past or 0)

    def own_plant(self) -> Plant:
        rest = self._middle.own_plant()
        if self.layout.past is None:
            return BlendedStates(self.schedule, self._problems).plant(rest)
        models = [x.internal.diagnosis.model for x in self._problems]
        blended = BlendedModel.from_problems(self.schedule, self._problems, models)
        return blended.plant(rest.inputs, rest.read(0, rest.state, rest.inputs))

    @cached_property
    def _predicting(self) -> BlendedModel:
        models = [x.internal.of_levels for x in self._problems]
        return BlendedModel.from_problems(self.schedule, self._problems, models)

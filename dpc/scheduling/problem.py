"""The problems of all operating points as one: blended plans, and predictions that follow."""

from collections.abc import Sequence
from dataclasses import fields
from functools import cached_property

import numpy as np

from dpc.analysis.plants import Plant
from dpc.common.arrays import Array
from dpc.data.local import nearness
from dpc.layout import Arguments, Signal
from dpc.problem.problem import ControlProblem
from dpc.problem.solution import Solution
from dpc.scheduling.prediction import BlendedModel, BlendedStates
from dpc.scheduling.schedule import LevelReader, Schedule


class ScheduledProblem:
    """See `ControlProblem` for the methods."""

    def __init__(self, schedule: Schedule, problems: Sequence[ControlProblem]) -> None:
        self.schedule, self._problems = schedule, list(problems)
        self._middle = problems[len(problems) // 2]
        self.layout = layout = self._middle.layout
        self._level = LevelReader(schedule, layout)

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
        names = [*self.layout.recorded_inputs, *self.layout.output_names]
        levels = np.vstack([inputs, outputs])[names.index(self.schedule.by)]
        return nearness(levels, np.array(self.schedule.points)).T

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
        models = [x.learnt.diagnosis.model for x in self._problems]
        blended = BlendedModel.of(self.schedule, self._problems, models)
        return blended.plant(rest.inputs, rest.read(0, rest.state, rest.inputs))

    @cached_property
    def _predicting(self) -> BlendedModel:
        models = [x.learnt.of_levels for x in self._problems]
        return BlendedModel.of(self.schedule, self._problems, models)


_BLENDED = [x.name for x in fields(Solution) if x.name != "active_set"]

"""What a controller expects of its plant: step responses, at the sample time of a log."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import interpolate

from dpc.common.arrays import Array
from dpc.data.trajectory import Trajectory, signals_of
from dpc.layout import Layout
from dpc.problem.problem import ControlProblem

#: The model's own uncertainty is judged from this many draws.
DRAWS = 24
#: The stretch around a change of the set point is this many horizons long.
FOLLOWED_HORIZONS = 3
#: That is at least this many samples of the log.
LEAST_FOLLOWED_SAMPLES = 75
#: An unstable plant is followed only until its response has grown by this factor.
MOST_GROWTH = 1e3


@dataclass(frozen=True, eq=False)
class Expectation:
    """The models of a controller, one for each operating point, for a log with another `dt`."""

    problems: Sequence[ControlProblem]
    step: float  # the log's sample time, in the controller's samples
    by: str | None = None  # the scheduling signal
    points: Sequence[float] = ()

    @property
    def layout(self) -> Layout:
        """The controller's signals."""
        return self.problems[0].layout

    @property
    def input_ranges(self) -> Array:
        """The range between the bounds of each commanded input; infinite where a side is free."""
        lower, upper = self.problems[0].options.u_bounds.enclosing_box(self.layout.inputs)
        return upper - lower

    @cached_property
    def followed_samples(self) -> int:
        """The length of the stretch around a change of the set point, in samples of the log."""
        wanted = max(FOLLOWED_HORIZONS * self.layout.steps / self.step, LEAST_FOLLOWED_SAMPLES)
        return int(min(wanted, self.longest_simulation))

    @cached_property
    def longest_simulation(self) -> float:
        """The most samples of the log for which the plant can be simulated from its inputs."""
        radius = max(problem.internal.plant.system.radius for problem in self.problems)
        growth = np.log(max(radius, 1)) * self.step
        return np.log(MOST_GROWTH) / growth if growth > 0 else np.inf

    def step_responses(self, stretch: Trajectory, samples: int) -> Array:
        """Return the step responses that suit a `stretch` of the log, (plants, samples, p, m).

        The first is the best model's. The others are as plausible: draws, or for a schedule the
        models at the lowest and the highest level that the stretch visits.
        """
        if self.by is None:
            return self._of_problem(self.problems[0], samples, DRAWS)
        names = [*self.layout.recorded_inputs, *self.layout.output_names]
        levels = signals_of([stretch])[names.index(self.by)]
        at_points = [self._of_problem(problem, samples, 0)[0] for problem in self.problems]
        visited = np.clip(
            [levels.mean(), levels.min(), levels.max()], *np.take(self.points, [0, -1])
        )
        return interpolate.make_interp_spline(self.points, at_points, k=1)(visited)

    def _of_problem(self, problem: ControlProblem, samples: int, draws: int) -> Array:
        """Return the step responses of the model in `problem` and of some `draws`."""
        times = self.step * np.arange(samples)
        length = int(times[-1]) + 2
        if model := problem.internal.noisy_model:
            responses = np.array(list(model.step_responses(draws, length)))[: 1 + draws]
        else:
            responses = problem.internal.plant.system.step_responses(length)[None]
        responses = np.nan_to_num(responses).clip(-1e100, 1e100)  # a draw may run away
        return interpolate.make_interp_spline(np.arange(length), responses, k=1, axis=1)(times)

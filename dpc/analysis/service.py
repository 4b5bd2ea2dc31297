"""A simulated spell of ordinary service: rest, new set points near the limits, and then a load.

The readings have the record's noise. What this shows, and a linear review cannot, comes from the
bounds: noise that a shut valve rectifies, an estimate that strays over a limit, or a slow valve.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dpc.analysis.at_limits import RUNAWAY_FACTOR, input_rooms, stage_length
from dpc.analysis.closed_loop import Scenario, make_scenario, run_loop
from dpc.analysis.performance import Performance
from dpc.analysis.plants import Plant
from dpc.common.arrays import Array
from dpc.errors import DPCError
from dpc.formulation.options import Options
from dpc.layout import Policy

#: A set point moves by this many times its output's usual size, where the bounds allow it.
STEP_SIZES = 2.0
#: It goes at most this share of the way to a bound of its output.
WAY_TO_BOUND_SHARE = 0.9
#: The new set points take at most this share of the inputs' room.
STEP_ROOM_SHARE = 0.5
#: The load takes this share of each input's room, on the side where there is more.
LOAD_ROOM_SHARE = 0.06
#: A stage lasts at least this many samples, so that its mean error is not mere noise.
LEAST_STAGE_SAMPLES = 120
#: It lasts at most this many.
MOST_STAGE_SAMPLES = 600
#: A mean error is slight up to this share of the step, or up to the deviation of the noise.
SLIGHT_ERROR_SHARE = 0.01
#: A set point is within reach if the plant, without noise, comes within this many times that.
REACHED_ERROR_RATIO = 10.0


class ServiceResult(NamedTuple):
    """The worst that happened to each output in a spell of service."""

    offset: Array  # the lasting error that noise left; infinite if it ran away
    slight: Array  # the offset that would not matter

    @property
    def fault(self) -> float:
        """The largest offset, as a multiple of what is slight."""
        return float((self.offset / self.slight).max())


@dataclass(frozen=True, eq=False)
class ServiceTrial:
    """A controller, its linear loop `best`, and some `plants` at rest, with the best one first."""

    policy: Policy
    options: Options
    best: Performance
    plants: list[Plant]

    def run(self, plants: list[Plant]) -> ServiceResult:
        """Simulate the service on each of these `plants`, and return the worst of it."""
        deviations = np.sqrt(np.diag(self.best.scaling.noise))
        sizes = STEP_SIZES * self.best.scaling.outputs
        slight = np.maximum(SLIGHT_ERROR_SHARE * sizes, deviations)
        noise = deviations[self.best.layout.measured]
        worst = np.zeros(len(sizes))
        for seed, plant in enumerate(plants):
            errors = np.abs(self._lasting_errors(plant, noise, seed))
            has_run_away = errors > RUNAWAY_FACTOR * sizes
            if np.any(errors > slight):
                # What the plant misses without noise is beyond reach, or has not settled yet.
                expected = np.abs(self._lasting_errors(plant, 0 * noise, seed))
                is_reached = expected <= REACHED_ERROR_RATIO * slight
                errors = np.subtract(errors, expected, where=is_reached, out=np.zeros(errors.shape))
            errors[has_run_away & self._can_run_away] = np.inf
            worst = np.maximum(worst, errors.max(axis=0))
        return ServiceResult(worst, slight)

    def _lasting_errors(self, plant: Plant, noise: Array, seed: int) -> Array:
        """Return the mean errors at the end of each stage on `plant`, (stages, outputs)."""
        layout = self.best.layout
        set_points, loads = self._stages
        scenario = self._scenario(plant, noise, seed)
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                outputs = run_loop(self.policy, layout, plant, scenario, "hold").outputs
        except DPCError:
            return np.full(set_points.shape, np.inf)
        by_stage = outputs.reshape(layout.outputs, len(loads), -1)
        ends = by_stage[..., -self._length // 3 :].mean(axis=2).T
        return np.where(np.isin(range(layout.outputs), self.best.tracked), ends - set_points, 0)

    def _scenario(self, plant: Plant, noise: Array, seed: int) -> Scenario:
        """Return the stages as series for `plant`, with readings that have this much `noise`."""
        reference, load = (values.repeat(self._length, axis=0).T for values in self._stages)
        return make_scenario(self.best.layout, plant, reference, noise, None, load=load, seed=seed)

    @property
    def _can_run_away(self) -> bool:
        """Whether a vast error is the loop's fault: the plant does not settle, and has the inputs.

        A stable plant has merely met a bound, and too few inputs cannot hold every set point.
        """
        layout = self.best.layout
        return self.best.plant.radius > 1 - 1e-6 and layout.inputs >= len(self.best.tracked)

    @cached_property
    def _length(self) -> int:
        """The samples in one stage."""
        samples = stage_length(self.options, self.best)
        return int(np.clip(samples, LEAST_STAGE_SAMPLES, MOST_STAGE_SAMPLES))

    @cached_property
    def _stages(self) -> tuple[Array, Array]:
        """The set points and the loads of each stage, as (stages, channels)."""
        layout = self.best.layout
        plant = self.plants[0]
        p = layout.outputs
        lower, upper = self.options.y_bounds.box(p)
        resting = plant.read(0, plant.state, plant.inputs).clip(lower, upper)
        below, above = input_rooms(self.options, self.best, plant.inputs[layout.commanded])

        towards_upper = upper - resting <= resting - lower
        way = np.where(towards_upper, upper - resting, resting - lower)
        step = np.minimum(STEP_SIZES * self.best.scaling.outputs, WAY_TO_BOUND_SHARE * way)
        step *= np.where(towards_upper, 1, -1) * np.isin(range(p), self.best.tracked)
        needed = self.best.loop.at_rest[p:, :p] @ step
        used = np.abs(needed) / np.where(needed > 0, above, below)
        step /= max(used.max() / STEP_ROOM_SHARE, 1)
        load = LOAD_ROOM_SHARE * np.where(above >= below, -above, below)
        load[1:] *= layout.inputs <= len(layout.weighted)  # loads on spare inputs would cancel
        return np.array([resting, resting + step, resting + step]), np.outer([0, 0, 1], load)

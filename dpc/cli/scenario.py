"""The steps that every controller in a report meets, and what is measured of its answer."""

from typing import NamedTuple, TypeAlias

import numpy as np

import dpc
from dpc.common.arrays import Array

Controller: TypeAlias = dpc.PredictiveController | dpc.ScheduledController

#: A step in a set point is this share of the range that its output had in the log.
STEP_SHARE = 0.25
#: A step in the load is this share of its input's range.
LOAD_SHARE = 0.05
#: An output has settled once it stays within this share of a step.
SETTLING_BAND = 0.02
#: A step is measured for this many times as long as its loop takes to settle without limits.
PATIENCE = 4
#: That is at least and at most these numbers of samples.
MEASURED_SAMPLES = 200, 8000


class Scenario(NamedTuple):
    """Where the outputs rest, and the size of a step in each set point and in each load."""

    resting: Array
    steps: Array  # zero for an output that has no set point
    loads: Array

    @classmethod
    def for_controller(cls, controller: Controller, plant: dpc.Identification) -> "Scenario":
        """Return steps that suit the sizes in the log of `plant`, and stay within the limits."""
        layout = controller.layout
        resting = dpc.simulate(controller, reference=plant.rest[1], steps=2).outputs[:, 0]
        lower, upper = controller.limits("y_bounds")
        resting = resting.clip(lower, upper)
        logged = np.hstack([record.outputs for record in plant.records])
        goes_up = upper - resting >= resting - lower
        room = np.where(goes_up, upper - resting, resting - lower)
        steps = _rounded(np.minimum(STEP_SHARE * np.ptp(logged, axis=1), room / 2))
        steps *= np.where(goes_up, 1, -1) * np.isin(range(layout.outputs), layout.weighted)
        least, most = controller.limits("u_bounds")
        resting_inputs = plant.rest[0][layout.commanded]
        loads = _rounded(LOAD_SHARE * (most - least))
        loads *= np.where(most - resting_inputs >= resting_inputs - least, -1, 1)
        return cls(resting, steps, loads)

    def in_turn(self, length: int) -> tuple[Array, Array]:
        """Return the set points and the loads of one run that takes each step, `length` apart."""
        stepped = np.flatnonzero(self.steps)
        stages = 1 + len(stepped) + len(self.loads)
        lengths = [length // 10, *[length] * (stages - 1)]
        has_stepped = np.zeros((len(self.steps), stages))
        has_stepped[stepped] = np.triu(np.ones((len(stepped), stages)), 1)
        has_load = np.triu(np.ones((len(self.loads), stages)), 1 + len(stepped))
        reference = self.resting[:, None] + self.steps[:, None] * has_stepped
        load = self.loads[:, None] * has_load
        return reference.repeat(lengths, axis=1), load.repeat(lengths, axis=1)


class Measures(NamedTuple):
    """What one controller makes of a scenario, with its limits and without noise; by output."""

    load_error: Array  # the area under the error after the worst load; infinite if it stays
    load_peak: Array
    settling_time: Array
    overshoot: Array


def measure(
    controller: Controller | dpc.PID, review: dpc.Review, plant: Controller, scenario: Scenario
) -> Measures:
    """Simulate each step of `scenario` on its own, on the model of the controller `plant`."""
    dt = plant.layout.dt or 1
    sizes = np.abs(scenario.loads)
    with np.errstate(invalid="ignore", divide="ignore"):
        load_times = np.nan_to_num(review.load_error / review.load_peak, posinf=0)
    moving_time = _time_to_move(plant, sizes)
    slowest = max(review.settling_time.max(), 3 * load_times.max()) / dt + moving_time
    samples = int(np.clip(PATIENCE * slowest, *MEASURED_SAMPLES))
    lead = samples // 4  # in which prices or a target take the plant to where it then rests

    def outputs_after(step: Array | float, load: Array | float) -> Array:
        has_begun = np.arange(lead + samples) >= lead
        reference = scenario.resting[:, None] + np.outer(step, has_begun)
        loads = np.outer(load * np.ones(len(sizes)), has_begun)
        return dpc.simulate(controller, plant, reference=reference, load=loads).outputs[:, lead:]

    at_rest = outputs_after(0 * scenario.steps, 0.0)
    errors = np.abs(
        [outputs_after(0 * scenario.steps, x) - at_rest for x in np.diag(scenario.loads)]
    )
    stays = np.isinf(review.load_error).any(axis=1)
    settling_time, overshoot = np.zeros((2, len(scenario.steps)))
    for j in np.flatnonzero(scenario.steps):
        moved = outputs_after(np.diag(scenario.steps)[j], 0.0)[j] - at_rest[j]
        share = moved / (moved[-1] or np.inf)
        unsettled = np.flatnonzero(np.abs(share - 1) > SETTLING_BAND).max(initial=-1) + 1
        settling_time[j] = unsettled * dt if unsettled < 0.9 * samples else np.inf
        overshoot[j] = max(share.max() - 1, 0)
    load_error = np.where(stays, np.inf, dt * errors.sum(axis=2).max(axis=0))
    return Measures(load_error, errors.max(axis=(0, 2)), settling_time, overshoot)


def _time_to_move(controller: Controller, sizes: Array) -> float:
    """Return the samples in which the rate limits let every input move by its entry of `sizes`."""
    rates = np.abs(controller.limits("du_bounds")).min(axis=0)
    return float((sizes / np.maximum(rates, 1e-300)).max())


def _rounded(values: Array) -> Array:
    """Return `values` with two digits each, so that a sentence can state them."""
    return np.array([float(f"{value:.2g}") for value in values])

"""How well a PID does on one loop: its load error, and how near it comes to each limit.

Everything is read off frequency responses, so that a search can try thousands of PIDs. They are
taken on a circle just outside the unit one, which has an integrator's pole inside it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dpc.analysis.frequency import frequency_grid, travel_per_deviation, variance_weights
from dpc.common.arrays import Array, Complex
from dpc.design import load_conditions as conditions
from dpc.design.load_design import allowed_noise, allowed_travel, sensor_noise_root
from dpc.identification.arx_draws import DESIGN_DRAWS
from dpc.identification.identification import Identification
from dpc.identification.operating_points import at_point
from dpc.identification.plant_model import PlantModel
from dpc.identification.preparation import with_direct_term
from dpc.loop.pid import SampledPID
from dpc.prediction.linear_system import LinearSystem
from dpc.tuning.task import Task

#: The circle's radius is one plus this.
OUTSIDE = 1e-7
#: The loop is examined at about this many frequencies.
FREQUENCIES = 240
#: A load is followed for this many of the plant's time constants and dead times.
LOAD_TIME_FACTOR = 40
#: That is at least this many samples.
LEAST_LOAD_SAMPLES = 2**11
#: It is at most this many.
MOST_LOAD_SAMPLES = 2**14
#: Passing the limit on the peak by 1 % costs as much as this many per cent of load error.
PEAK_PENALTY = 40.0
#: The other limits come second, and cost this much.
OTHER_PENALTY = 10.0


class Ratios(NamedTuple):
    """Each figure of a loop over its limit; all are infinite if it is unstable on the model."""

    peak: float
    robustness: float  # the peak on changed plants, and on those that fit the record
    noise: float
    travel: float


class Plants(NamedTuple):
    """Some plants' frequency responses, (plants, angles), and how many unstable poles each has."""

    responses: Complex
    unstable_poles: Array

    @classmethod
    def from_systems(cls, systems: list[LinearSystem], angles: Array) -> "Plants":
        """Evaluate the one-loop `systems` at these `angles`."""
        responses = [system.response(_points(angles))[:, 0, 0] for system in systems]
        poles = [np.abs(np.linalg.eigvals(system.A)) > 1 + OUTSIDE for system in systems]
        return cls(np.array(responses), np.array([flags.sum() for flags in poles]))

    def peaks(self, feedback: Complex) -> Array:
        """Return the sensitivity's peak on each plant; by Nyquist's test, infinite if unstable."""
        distance = 1 + self.responses * feedback
        half_turns = np.angle(distance[:, 1:] * distance[:, :-1].conj()).sum(axis=1) / np.pi
        is_stable = np.abs(half_turns - self.unstable_poles) < 0.5
        return np.where(is_stable, 1 / np.abs(distance).min(axis=1), np.inf)


@dataclass(frozen=True, eq=False)
class PIDJudge:
    """The plants that a PID must suit, and the limits that it must keep on them."""

    angles: Array
    models: Plants  # the best one, and of a nonlinear plant also that of each operating point
    changed: Plants  # the best one with more gain, faster and slower
    drawn: Plants | None
    peak: float
    peak_on_draws: float
    noise_gain: float  # the most that the input's deviation may be, over the sensor's
    travel_gain: float  # the same for the input's travel
    load_angles: Array  # evenly spaced, for the transform of the load's response
    load_plant: Complex

    @classmethod
    def from_task(cls, task: Task) -> "PIDJudge":
        """Gather the plants and the limits of a `task` that has one loop."""
        systems, draws, margin = [task.plant], [], PlantModel.design_margin
        if isinstance(task.source, Identification):
            identification = with_direct_term(task.source, False)
            model = identification.model
            best, *draws = model.plants(DESIGN_DRAWS)
            nonlinearity = model.nonlinearity_in_range()
            nearby = nonlinearity.local_records if nonlinearity else []
            systems = [best, *(at_point(identification, near).model.system for near in nearby)]
            margin = model.design_margin
        systems, draws = ([x.from_inputs(task.commanded) for x in xs] for xs in (systems, draws))
        poles = np.linalg.eigvals(systems[0].A)
        slowest = np.geomspace(OUTSIDE / 10, 1e-4, 12)
        angles = np.unique([0, *slowest, *frequency_grid(poles, FREQUENCIES), np.pi])
        models = Plants.from_systems(systems, angles)
        peak = task.options.max_sensitivity or np.inf
        sensor = sensor_noise_root(task.scaling).item()
        load_angles = _load_angles(poles, task.delay)
        return cls(
            angles=angles,
            models=models,
            changed=_changed_plants(systems[0], models, angles),
            drawn=Plants.from_systems(draws, angles) if draws else None,
            peak=peak,
            peak_on_draws=margin.peak_factor * peak,
            noise_gain=allowed_noise(task.options, task.scaling).item() / sensor,
            travel_gain=allowed_travel(task.options, 1).item() / sensor,
            load_angles=load_angles,
            load_plant=systems[0].response(np.exp(1j * load_angles))[:, 0, 0],
        )

    @property
    def plant(self) -> Complex:
        """The best plant's frequency response at `angles`."""
        return self.models.responses[0]

    def loop_gain(self, pid: SampledPID) -> Array:
        """Return the size of the open loop of `pid` and the best plant, at `angles`."""
        return np.abs(self.models.responses[0] * _feedback(pid, _points(self.angles)))

    def time_scale(self, pid: SampledPID) -> float:
        """Return the samples in which the loop of `pid` acts: one over its crossover frequency."""
        crossover = self.angles[np.argmax(self.loop_gain(pid) < 1)]
        return float(1 / max(crossover, 1 / MOST_LOAD_SAMPLES))

    def cost(self, pid: SampledPID) -> float:
        """Return the logarithm of the load error of `pid`, plus a penalty for each passed limit."""
        excess = np.log(self.ratios(pid)).clip(0)
        if np.isinf(excess[0]):
            return np.inf
        penalty = PEAK_PENALTY * excess[0] + OTHER_PENALTY * excess[1:].sum()
        return float(np.log(self._load_error(pid)) + penalty)

    def ratios(self, pid: SampledPID) -> Ratios:
        """Return each figure of the loop of `pid` over its limit."""
        feedback = _feedback(pid, _points(self.angles))
        peak = self.models.peaks(feedback).max()
        if np.isinf(peak):
            return Ratios(np.inf, np.inf, np.inf, np.inf)
        limit_if_changed = conditions.PEAK_FACTOR_ON_CHANGED_PLANTS * self.peak
        robustness = self.changed.peaks(feedback).max() / limit_if_changed
        if self.drawn is not None:
            peaks = np.sort(self.drawn.peaks(feedback))
            ignored = int(conditions.IGNORED_DRAW_SHARE * len(peaks))
            robustness = max(robustness, peaks[-1 - ignored] / self.peak_on_draws)
        power = np.abs(feedback / (1 + self.plant * feedback)) ** 2 * variance_weights(self.angles)
        return Ratios(
            peak=peak / self.peak,
            # An unstable neighbour must not hide what the other figures say.
            robustness=min(robustness, conditions.PEAK_FACTOR_FOR_STABILITY**2),
            noise=np.sqrt(power.sum()) / self.noise_gain,
            travel=max(
                np.sqrt(power @ travel_per_deviation(self.angles) ** 2) / self.travel_gain, 1e-9
            ),
        )

    def _load_error(self, pid: SampledPID) -> float:
        """Return the summed absolute error after a unit step in the load at the input."""
        z = np.exp(1j * self.load_angles)
        spectrum = self.load_plant / (1 + self.load_plant * _feedback(pid, z)) / (1 - 1 / z)
        # The signed sum of the error is known from the integral gain alone.
        signed_sum = pid.integral_samples / pid.gain
        return float(np.abs(np.fft.irfft(np.append(signed_sum, spectrum))).sum())


def _points(angles: Array) -> Complex:
    """Return the points at these `angles` on the circle just outside the unit one."""
    return (1 + OUTSIDE) * np.exp(1j * angles)


def _feedback(pid: SampledPID, z: Complex) -> Complex:
    """Return the frequency response of `pid` from the error to the input, at the points `z`."""
    s = 1 - 1 / z
    terms = 1 + 1 / (pid.integral_samples * s) + pid.derivative_samples * s
    return pid.gain * terms / (pid.filter_samples * s + 1)


def _changed_plants(plant: LinearSystem, models: Plants, angles: Array) -> Plants:
    """Return `plant` with more gain, and with its times stretched, as a design for loads has it."""
    responses = [conditions.GAIN_INCREASE * models.responses[0]]
    for stretch in conditions.TIME_STRETCHES:
        responses.append(plant.response(_points(np.minimum(stretch * angles, np.pi)))[:, 0, 0])
    return Plants(np.array(responses), models.unstable_poles[:1])


def _load_angles(poles: Complex, delay: int) -> Array:
    """Return the angles of a Fourier transform that is long enough for a load, without zero."""
    distances = np.abs(1 - np.abs(poles))
    time_constant = 1 / distances[distances > 1 / MOST_LOAD_SAMPLES].min(initial=1.0)
    wanted = 2 ** np.ceil(np.log2(LOAD_TIME_FACTOR * (time_constant + delay)))
    samples = int(np.clip(wanted, LEAST_LOAD_SAMPLES, MOST_LOAD_SAMPLES))
    return np.linspace(0, np.pi, samples // 2 + 1)[1:]

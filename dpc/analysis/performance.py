"""How a linear loop answers a set point, a load and noise. Times are in samples."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dpc.analysis.frequency import (
    encircles,
    largest_gain,
    sign_patterns,
    travel_per_deviation,
    variance_weights,
)
from dpc.analysis.loop import Loop
from dpc.analysis.scaling import Scaling
from dpc.common.arrays import Array, Complex
from dpc.identification.plant_model import NoiseModel
from dpc.layout import Layout
from dpc.prediction.linear_system import LinearSystem

#: A response has settled once it stays within this share of its end.
SETTLING_BAND = 0.02
#: The most samples for which a step response is followed.
MOST_FOLLOWED_SAMPLES = 2**15
#: An error after a load stays if its end is above this share of its peak.
LASTING_ERROR_SHARE = 1e-4
#: The number of standard deviations by which only one reading in 160 is too high.
RARE_DEVIATIONS = 2.5
#: A loop is too slow if it takes this many times as long as the plant to get half way; or as the
#: horizon, for a plant that does not settle by itself.
TOO_SLOW_FACTOR = 6.0
#: An input's gain is often off by this share.
GAIN_ERROR = 0.2


@dataclass(frozen=True, eq=False)
class Performance:
    """The figures of merit of a linear closed loop: robustness, speed, load errors and noise.

    Times are in samples. `Review` presents these figures to the user.
    """

    loop: Loop
    layout: Layout
    scaling: Scaling
    plant: LinearSystem
    noise_model: NoiseModel | None
    held: tuple[int, ...] = ()  # the inputs that stand still in this loop

    @cached_property
    def sensitivity(self) -> Array:
        """The scaled sensitivity's largest singular value at each of the loop's frequencies."""
        return self._sensitivity_gain(self.loop.spectrum)

    @property
    def peak_with_gain_errors(self) -> float:
        """The sensitivity's peak with each input's gain up or down by `GAIN_ERROR`.

        It is that of the worst combination, and infinite if any of them is unstable.
        """
        if not self.loop.stable:
            return np.inf
        spectrum = self.loop.spectrum
        loads = self.loop.loads
        worst = self.peak
        # A gain error is a load in proportion to the command, which is the input less the load.
        eye = np.eye(self.layout.inputs)
        commands = spectrum[:, loads].copy()
        commands[:, :, loads] -= eye
        for errors in GAIN_ERROR * sign_patterns(len(eye)):
            return_difference = eye - commands[:, :, loads] * errors
            if encircles(np.linalg.det(return_difference)):
                return np.inf
            changed = spectrum + (spectrum[:, :, loads] * errors) @ np.linalg.solve(
                return_difference, commands
            )
            worst = max(worst, float(self._sensitivity_gain(changed, 1 + errors).max()))
        return worst

    def _sensitivity_gain(self, spectrum: Complex, gains: Array | None = None) -> Array:
        """Return the sensitivity's largest singular value at each frequency of `spectrum`.

        `spectrum` is a closed loop's frequency response, and `gains` are any factors on its inputs.
        The sensitivity is taken at the inputs or at the measured outputs, whichever are fewer, and
        at both where they are as many.
        """
        layout = self.layout
        loads = self.loop.loads
        by_noise = spectrum[:, layout.measured, loads.stop :]
        measured = by_noise.shape[2]
        free = np.delete(np.arange(layout.inputs), self.held)
        sides = []
        if not 0 < measured < len(free):
            sizes = self.scaling.inputs * (1 if gains is None else gains)
            sides.append((spectrum[:, loads, loads][:, free][..., free], sizes[free]))
        if 0 < measured <= len(free):
            sides.append((by_noise + np.eye(measured), self.scaling.outputs[layout.measured]))
        return np.max([largest_gain(S * size / size[:, None]) for S, size in sides], axis=0)

    @property
    def peak(self) -> float:
        """The sensitivity's peak over all frequencies; infinite for an unstable loop."""
        return float(self.sensitivity.max()) if self.loop.stable else np.inf

    @cached_property
    def settling(self) -> Array:
        """The samples that each output takes to settle after a step in its set point.

        It is zero for an output without a set point, and infinite for one that does not settle.
        """
        is_outside = ~(np.abs(self._set_point_responses - 1) < SETTLING_BAND)
        last_outside = (is_outside * np.arange(1, len(is_outside) + 1)[:, None]).max(axis=0)
        return self._for_weighted_outputs(np.where(is_outside[-1], np.inf, last_outside), np.inf)

    @property
    def overshoot(self) -> Array:
        """Each output's overshoot after a step in its set point, as a share of its final value.

        It is zero for an output without a set point.
        """
        return self._for_weighted_outputs(
            (self._set_point_responses.max(axis=0) - 1).clip(0), np.nan
        )

    @property
    def tracked(self) -> list[int]:
        """The indices of the outputs that follow a step in their set point at least half way."""
        return [j for j in self.layout.weighted if self._final_values[j, j] > 0.5]

    @property
    def set_point_error(self) -> Array:
        """Each output's summed absolute error after a step in its set point.

        The error is measured from the output's final value, and per unit of that value.
        """
        return self._for_weighted_outputs(np.abs(self._set_point_responses - 1).sum(axis=0), np.inf)

    @property
    def set_point_kick(self) -> float:
        """The inputs' peak after a step in a set point, over their peak after one in a reading.

        Both are on scaled signals.
        """
        layout = self.layout
        sizes = self.scaling
        p = layout.outputs
        inputs = self.loop.system.step_responses(len(self.loop.poles))[:, p:]
        peaks = np.abs(inputs).max(axis=0) / sizes.inputs[:, None]
        to_readings = peaks[:, self.loop.loads.stop :] * sizes.outputs[layout.measured]
        return float((peaks[:, :p] * sizes.outputs).max() / (to_readings.max() or np.inf))

    @property
    def load_peak(self) -> Array:
        """Each output's largest error after a unit step load on each input, (p, m)."""
        return np.abs(self._load_responses).max(axis=0)

    @property
    def transient_load_error(self) -> Array:
        """Each output's summed distance from its final value after a unit step load, (p, m).

        Unlike `load_error`, it leaves out any error that stays.
        """
        return np.abs(self._load_responses - self._final_values[:, self.loop.loads]).sum(axis=0)

    @cached_property
    def load_error(self) -> Array:
        """Each output's summed absolute error after a unit step load on each input, (p, m).

        It is infinite where an error stays.
        """
        if not self.loop.stable:
            return np.full((self.layout.outputs, self.layout.inputs), np.inf)
        scale = self.scaling.inputs / self.scaling.outputs[:, None]
        stays = (
            np.abs(self._final_values[:, self.loop.loads]) * scale
            > LASTING_ERROR_SHARE * (self.load_peak * scale).max()
        )
        return np.where(stays, np.inf, self.transient_load_error)

    @property
    def input_noise(self) -> Array:
        """The standard deviation of each input that the sensors' noise causes."""
        return self._filtered_input_noise(np.ones(len(self.loop.angles)))

    @property
    def travel(self) -> Array:
        """The mean size of each input's move in one sample that the sensors' noise causes."""
        return self._filtered_input_noise(travel_per_deviation(self.loop.angles))

    def _filtered_input_noise(self, gains: Array) -> Array:
        """Return each input's standard deviation after a filter with these `gains` by frequency."""
        by_noise = self.loop.spectrum[:, self.loop.loads, self.loop.loads.stop :]
        measured = self.layout.measured[: by_noise.shape[2]]
        covariance = self.scaling.noise[np.ix_(measured, measured)]
        return self._standard_deviations(gains[:, None, None] * by_noise, covariance)

    @property
    def bound_margin(self) -> Array:
        """The distance that each output rarely strays under noise, by which to tighten its bounds.

        It is `RARE_DEVIATIONS` times the output's standard deviation in closed loop.
        """
        S = self._output_sensitivity
        measured = self.layout.measured
        whole = np.tile(np.eye(self.layout.outputs, dtype=complex), (len(S), 1, 1))
        whole[:, :, measured[: S.shape[2]]] = S
        if self.noise_model is None:
            return RARE_DEVIATIONS * self._standard_deviations(whole, self.scaling.noise)
        shaping = self.noise_model.shaping(self.loop.angles)
        return RARE_DEVIATIONS * self._standard_deviations(whole @ shaping, self.noise_model.noise)

    @cached_property
    def is_slow(self) -> bool:
        """Whether the loop follows its set points far more slowly than the plant could.

        Where there are fewer inputs than set points, only as many outputs as inputs need be quick.
        """
        layout = self.layout
        if not self.loop.stable or not layout.weighted:
            return False
        rise_time = float(layout.steps)
        radius = self.plant.radius
        if radius < 1 - 1 / MOST_FOLLOWED_SAMPLES:
            steps = self.scaling.plant(self.plant, layout.commanded).step_responses(
                _decay_samples(radius)
            )
            reach = np.linalg.norm(steps, axis=2)[:, layout.weighted]
            rise_time = min(rise_time, np.argmax(reach >= reach[-1] / 2, axis=0).max() + 1)
        rise_time = max(rise_time, layout.steps / TOO_SLOW_FACTOR)
        reached = (
            np.diagonal(self._steps, axis1=1, axis2=2)[: int(TOO_SLOW_FACTOR * rise_time) + 1]
            >= 0.5
        )
        quick = reached[:, layout.weighted].any(axis=0)
        return bool(quick.sum() < min(layout.inputs, len(layout.weighted)))

    @property
    def _output_sensitivity(self) -> Complex:
        """The frequency response from the sensors' noise to each output's reading.

        An output without a sensor counts as it is. The shape is (angles, p, sensors).
        """
        by_noise = self.loop.spectrum[:, : self.layout.outputs, self.loop.loads.stop :]
        direct = np.eye(self.layout.outputs)[:, self.layout.measured]
        return by_noise + direct[:, : by_noise.shape[2]]

    @cached_property
    def _steps(self) -> Array:
        """The outputs after a unit step in each set point and load, until they have settled.

        The shape is (samples, p, p + m).
        """
        samples = _decay_samples(self.loop.radius) + len(self.loop.poles) if self.loop.stable else 2
        return self.loop.steps(samples)[:, : self.layout.outputs]

    @property
    def _final_values(self) -> Array:
        """The value at which each output ends after a unit step in each set point and load."""
        return self.loop.at_rest[: self.layout.outputs] if self.loop.stable else self._steps[-1]

    @property
    def _set_point_responses(self) -> Array:
        """Each output's response to a step in its set point, divided by its final value.

        The shape is (samples, p). It is NaN for an output that ends at zero.
        """
        p = self.layout.outputs
        ends = np.diag(self._final_values)
        return self._steps[:, range(p), range(p)] / np.where(
            np.abs(ends) > LASTING_ERROR_SHARE, ends, np.nan
        )

    @property
    def _load_responses(self) -> Array:
        """Each output's response to a unit step load on each input, (samples, p, m)."""
        return self._steps[..., self.loop.loads]

    def _for_weighted_outputs(self, figures: Array, if_unstable: float) -> Array:
        """Return `figures`, one per output, with zero for the outputs that have no set point.

        In an unstable loop, the others get the value `if_unstable`.
        """
        weighted = np.isin(np.arange(len(figures)), self.layout.weighted)
        return np.where(weighted, figures if self.loop.stable else if_unstable, 0.0)

    def _standard_deviations(self, by_noise: Complex, covariance: Array) -> Array:
        """Return the standard deviation of each signal under white noise of this `covariance`.

        `by_noise` is the frequency response from the noise to the signals. The result is infinite
        for an unstable loop.
        """
        power = np.einsum("wij,jk,wik->wi", by_noise, covariance, by_noise.conj()).real
        deviation = np.sqrt(variance_weights(self.loop.angles) @ power.clip(0))
        return deviation if self.loop.stable else np.full(len(deviation), np.inf)


def _decay_samples(radius: float) -> int:
    """Return the number of samples within which a pole of magnitude `radius` dies out."""
    return int(min(14 / (1 - radius), MOST_FOLLOWED_SAMPLES))

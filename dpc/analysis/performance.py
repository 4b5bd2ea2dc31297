"""How a linear loop answers a set point, a load and noise. Times are in samples."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dpc.analysis.frequency import encircles, largest_gain, mean_square, sign_patterns
from dpc.analysis.loop import Loop
from dpc.analysis.scaling import Scaling
from dpc.common.arrays import Array, Complex
from dpc.identification.plant_model import NoiseModel
from dpc.layout import Layout
from dpc.prediction.linear_system import LinearSystem

#: A response has settled once it stays within this share of its end.
SETTLED = 0.02
#: It is followed for at most so many samples.
MOST_FOLLOWED_SAMPLES = 2**15
#: An error after a load stays if its end is above this share of its peak.
STAYS = 1e-4
#: One reading in 160 is more than so many standard deviations too high.
RARE = 2.5
#: A loop is too slow if it takes so many times as long as the plant to get half way; or as the
#: horizon, for a plant that does not settle by itself.
SLUGGISH = 6.0
#: An input's gain is often off by this share.
GAIN_ERROR = 0.2


@dataclass(frozen=True, eq=False)
class Performance:
    """`Review` says what each figure means."""

    loop: Loop
    layout: Layout
    scaling: Scaling
    plant: LinearSystem
    noise_model: NoiseModel | None

    @cached_property
    def sensitivity(self) -> Array:
        """Its largest gain at each of the loop's frequencies."""
        return self._largest(self.loop.spectrum)

    @property
    def worst_peak(self) -> float:
        """`peak` with each input's gain up or down by `GAIN_ERROR`, in the worst combination."""
        spectrum, loads, worst = self.loop.spectrum, self.loop.loads, self.peak
        if not self.loop.stable:
            return np.inf
        # A gain error is a load in proportion to the command, which is the input less the load.
        commands, eye = spectrum[:, loads].copy(), np.eye(self.layout.inputs)
        commands[:, :, loads] -= eye
        for errors in GAIN_ERROR * sign_patterns(len(eye)):
            closing = eye - commands[:, :, loads] * errors
            if encircles(np.linalg.det(closing)):
                return np.inf
            changed = spectrum + (spectrum[:, :, loads] * errors) @ np.linalg.solve(
                closing, commands
            )
            worst = max(worst, float(self._largest(changed, 1 + errors).max()))
        return worst

    def _largest(self, spectrum: Complex, gains: Array | None = None) -> Array:
        """The sensitivity of a loop with this `spectrum`, whose commands act with these `gains`."""
        layout, loads, sides = self.layout, self.loop.loads, []
        by_noise = spectrum[:, layout.measured, loads.stop :]
        if not 0 < (measured := by_noise.shape[2]) < layout.inputs:
            sizes = self.scaling.inputs * (1 if gains is None else gains)
            sides.append((spectrum[:, loads, loads], sizes))
        if 0 < measured <= layout.inputs:
            sides.append((by_noise + np.eye(measured), self.scaling.outputs[layout.measured]))
        return np.max([largest_gain(S * size / size[:, None]) for S, size in sides], axis=0)

    @property
    def peak(self) -> float:
        """The sensitivity's largest value; infinite for an unstable loop."""
        return float(self.sensitivity.max()) if self.loop.stable else np.inf

    @cached_property
    def settling(self) -> Array:
        """The settling time of each output; zero for one without a set point."""
        away = ~(np.abs(self._to_set_points - 1) < SETTLED)
        last = (away * np.arange(1, len(away) + 1)[:, None]).max(axis=0)
        return self._of_weighted(np.where(away[-1], np.inf, last), np.inf)

    @property
    def overshoot(self) -> Array:
        """For each output, as a share of its end; zero for one without a set point."""
        return self._of_weighted((self._to_set_points.max(axis=0) - 1).clip(0), np.nan)

    @property
    def tracked(self) -> list[int]:
        """The outputs that follow their set points at least half way."""
        return [j for j in self.layout.weighted if self._ends[j, j] > 0.5]

    @property
    def set_point_error(self) -> Array:
        """For each output, the summed distance from its end, per unit of that end."""
        return self._of_weighted(np.abs(self._to_set_points - 1).sum(axis=0), np.inf)

    @property
    def kick(self) -> float:
        """How much harder the inputs answer a step in a set point than one in a reading."""
        layout, sizes, p = self.layout, self.scaling, self.layout.outputs
        inputs = self.loop.system.step_responses(len(self.loop.poles))[:, p:]
        peaks = np.abs(inputs).max(axis=0) / sizes.inputs[:, None]
        to_readings = peaks[:, self.loop.loads.stop :] * sizes.outputs[layout.measured]
        return float((peaks[:, :p] * sizes.outputs).max() / (to_readings.max() or np.inf))

    @property
    def load_peak(self) -> Array:
        """The largest error after a unit load, (p, m)."""
        return np.abs(self._to_loads).max(axis=0)

    @property
    def passing_load_error(self) -> Array:
        """The summed distance from the end after a unit load, (p, m)."""
        return np.abs(self._to_loads - self._ends[:, self.loop.loads]).sum(axis=0)

    @cached_property
    def load_error(self) -> Array:
        """The summed error after a unit load, (p, m); infinite where an error stays."""
        if not self.loop.stable:
            return np.full((self.layout.outputs, self.layout.inputs), np.inf)
        scale = self.scaling.inputs / self.scaling.outputs[:, None]
        stays = (
            np.abs(self._ends[:, self.loop.loads]) * scale > STAYS * (self.load_peak * scale).max()
        )
        return np.where(stays, np.inf, self.passing_load_error)

    @property
    def input_noise(self) -> Array:
        """The standard deviation of each input."""
        by_noise = self.loop.spectrum[:, self.loop.loads, self.loop.loads.stop :]
        measured = self.layout.measured[: by_noise.shape[2]]
        return self._deviation(by_noise, self.scaling.noise[np.ix_(measured, measured)])

    @property
    def bound_margin(self) -> Array:
        """How far each output rarely strays."""
        S, measured = self._at_outputs, self.layout.measured
        whole = np.tile(np.eye(self.layout.outputs, dtype=complex), (len(S), 1, 1))
        whole[:, :, measured[: S.shape[2]]] = S
        if self.noise_model is None:
            return RARE * self._deviation(whole, self.scaling.noise)
        shaping = self.noise_model.shaping(self.loop.angles)
        return RARE * self._deviation(whole @ shaping, self.noise_model.noise)

    @cached_property
    def is_slow(self) -> bool:
        """Where inputs are too few for the set points, it is enough that one output is quick."""
        layout = self.layout
        if not self.loop.stable or not layout.weighted:
            return False
        own = float(layout.steps)
        if (radius := self.plant.radius) < 1 - 1 / MOST_FOLLOWED_SAMPLES:
            steps = self.scaling.plant(self.plant, layout.commanded).step_responses(_span(radius))
            reach = np.linalg.norm(steps, axis=2)[:, layout.weighted]
            own = min(own, np.argmax(reach >= reach[-1] / 2, axis=0).max() + 1)
        own = max(own, layout.steps / SLUGGISH)
        reached = np.diagonal(self._steps, axis1=1, axis2=2)[: int(SLUGGISH * own) + 1] >= 0.5
        quick = reached[:, layout.weighted].any(axis=0)
        return bool(quick.sum() < min(layout.inputs, len(layout.weighted)))

    @property
    def _at_outputs(self) -> Complex:
        """From the noise to the readings, and to any outputs without a sensor."""
        by_noise = self.loop.spectrum[:, : self.layout.outputs, self.loop.loads.stop :]
        own = np.eye(self.layout.outputs)[:, self.layout.measured]
        return by_noise + own[:, : by_noise.shape[2]]

    @cached_property
    def _steps(self) -> Array:
        samples = _span(self.loop.radius) + len(self.loop.poles) if self.loop.stable else 2
        return self.loop.steps(samples)[:, : self.layout.outputs]

    @property
    def _ends(self) -> Array:
        return self.loop.at_rest[: self.layout.outputs] if self.loop.stable else self._steps[-1]

    @property
    def _to_set_points(self) -> Array:
        """Each output after a step in its own set point, per unit of its end; NaN if that is 0."""
        p, ends = self.layout.outputs, np.diag(self._ends)
        return self._steps[:, range(p), range(p)] / np.where(np.abs(ends) > STAYS, ends, np.nan)

    @property
    def _to_loads(self) -> Array:
        return self._steps[..., self.loop.loads]

    def _of_weighted(self, figures: Array, if_unstable: float) -> Array:
        weighted = np.isin(np.arange(len(figures)), self.layout.weighted)
        return np.where(weighted, figures if self.loop.stable else if_unstable, 0.0)

    def _deviation(self, by_noise: Complex, covariance: Array) -> Array:
        power = np.einsum("wij,jk,wik->wi", by_noise, covariance, by_noise.conj()).real
        deviation = np.sqrt(mean_square(self.loop.angles) @ power.clip(0))
        return deviation if self.loop.stable else np.full(len(deviation), np.inf)


def _span(radius: float) -> int:
    """The samples within which a mode of this size dies out."""
    return int(min(14 / (1 - radius), MOST_FOLLOWED_SAMPLES))

"""Whether a record's dynamics change with the level of one of its signals, and by how much."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dpc.common.arrays import Array, ones_where_zero
from dpc.data.findings import Finding
from dpc.data.trajectory import Trajectory
from dpc.identification.arx_draws import DESIGN_DRAWS
from dpc.identification.arx_model import ArxModels
from dpc.identification.diagnosis import Diagnosis
from dpc.identification.local_models import BLOCKS, LocalModels
from dpc.identification.local_records import LocalRecords, Placement, spread_pieces

#: Models at so many points are compared with one model; and so many points are described.
TRIED, DESCRIBED = 9, 7
#: They must leave at most this share of its held-out error. On linear plants they leave over 0.95.
CLEARLY_LESS = 0.9
#: And their gain, block by block, must be so many standard errors.
SURELY = 3.5
#: An input must beat the outputs by this, since a load shifts the level that it needs. With a
#: direct term it is the other way round: an output is then largely a late copy of the input.
FAVOUR = 0.06
#: A point's step response is followed for so many samples; for the second, unless it settles.
STEP_SAMPLES, UNSETTLED = 300, 20
#: It has settled if it moves by less than this share in its second half.
SETTLED = 0.2


@dataclass(frozen=True, eq=False)
class Nonlinearity:
    """The dynamics change with the signal `channel`, counted over inputs and then outputs."""

    pieces: list[Trajectory]
    diagnosis: Diagnosis
    models: LocalModels
    channel: int
    error_left: float  # by models that follow the signal, as a share of one model's

    @classmethod
    def from_records(
        cls, records: list[Trajectory], diagnosis: Diagnosis, without: Iterable[int] = ()
    ) -> "Nonlinearity | None":
        """For the signal that explains it best, other than the outputs `without` a sensor."""
        if (models := LocalModels.from_records(records, diagnosis)) is None:
            return None
        one, found = np.zeros(1), []
        linear = models.held_out_errors(0, one, models.moments(0, one), one)
        for channel in sorted({*range(models.levels.shape[2])} - {models.m + j for j in without}):
            points = models.evenly(channel, TRIED)
            if np.all(np.diff(points) > 0):
                moments = models.moments(channel, points)
                neighbour_weights = models.neighbour_weights(channel, points, moments)
                errors = models.held_out_errors(channel, points, moments, neighbour_weights)
                found.append((_error_left(errors, linear), channel))
        if not (found := [x for x in found if x[0] <= CLEARLY_LESS]):
            return None
        favours_inputs = models.direct.any()
        error_left, channel = min(
            found, key=lambda x: x[0] - FAVOUR * ((x[1] < models.m) == favours_inputs)
        )
        return cls(spread_pieces(records), diagnosis, models, channel, error_left)

    @property
    def signal(self) -> str:
        """Its name."""
        return self._names[self.channel]

    @cached_property
    def placement(self) -> Placement:
        """Points that are evenly spread over the logged range, where the record has samples."""
        models, channel = self.models, self.channel
        points, values = models.evenly(channel, DESCRIBED), models.levels[:, :, channel]
        points = points[models.nearest_counts(channel, points) > models.past]
        weights = models.neighbour_weights(channel, points, models.moments(channel, points))
        return Placement(channel, points, weights, (float(values.min()), float(values.max())))

    @cached_property
    def local_records(self) -> list[LocalRecords]:
        """At each of those points."""
        return self.placement.local_records(self.pieces, self.diagnosis)

    @cached_property
    def response(self) -> "LocalResponse":
        """Of the input and the output between which it changes most."""
        models, m = self.models, self.models.m
        local = (x.diagnosis(self.diagnosis) for x in self.local_records)
        plants = (ArxModels(self.pieces, x).plants(DESIGN_DRAWS)[0] for x in local)
        steps = np.array([plant.step_responses(STEP_SAMPLES) for plant in plants])
        sizes = ones_where_zero(models.levels[:, 0].std(axis=0))
        change = steps[:, :UNSETTLED].std(axis=0).sum(axis=0) * sizes[:m] / sizes[m:, None]
        j, i = np.unravel_index(np.argmax(change), change.shape)
        own = steps[:, :, j, i]
        settles = bool(
            np.all(np.abs(own[:, -1] - own[:, STEP_SAMPLES // 2]) < SETTLED * abs(own[:, -1]))
        )
        own = own if settles else own[:, :UNSETTLED]
        rise = np.argmax(own / ones_where_zero(own[:, -1:]) >= 0.63, axis=1).clip(1)
        return LocalResponse(self._names[i], self._names[m + j], own, rise, settles)

    @property
    def finding(self) -> Finding:
        """It says by how much gain and speed vary."""
        found, dt, points = self.response, self.pieces[0].dt, self.placement.points
        gains, times, unit = found.steps[:, -1], found.rise * (dt or 1), "s" if dt else "samples"
        gain = "gain" if found.settles else f"effect within {UNSETTLED} samples"
        speed = f"stays at {times[0]:.3g}"
        if np.ptp(times):
            speed = f"varies from {times.min():.3g} to {times.max():.3g}"
        message = (
            f"The plant is nonlinear: it changes with {self.signal}. Between "
            f"{points[0]:.3g} and {points[-1]:.3g}, the {gain} of {found.input} on "
            f"{found.output} varies from {gains.min():.2g} to {gains.max():.2g}, and the time to "
            f"63 % of it {speed} {unit}. Models that follow {self.signal} predict with "
            f"{100 * (1 - self.error_left):.0f} % less error. {self.remedy}"
        )
        return Finding("nonlinear", self.signal, message)

    @property
    def remedy(self) -> str:
        """As a sentence."""
        return f'Use dpc.tune, or dpc.ScheduledController(controller, by="{self.signal}").'

    @property
    def _names(self) -> list[str]:
        return [*self.pieces[0].input_names, *self.pieces[0].output_names]


@dataclass(frozen=True, eq=False)
class LocalResponse:
    """How one output answers a unit step of one input, at each operating point."""

    input: str
    output: str
    steps: Array  # (points, samples)
    rise: Array  # the samples to 63 % of the end
    settles: bool


def _error_left(errors: Array, linear: Array) -> float:
    """One where the gain may be chance. Both are (blocks, samples ahead, outputs)."""
    floor = 1e-6 * linear.mean(axis=0) + 1e-300
    errors, linear = np.nan_to_num(errors, nan=np.inf).clip(max=1e100) + floor, linear + floor
    gains = np.log(linear.sum(axis=1) / errors.sum(axis=1)).mean(axis=1)
    is_sure = gains.mean() > SURELY * gains.std() / np.sqrt(BLOCKS)
    return (
        float(np.exp(np.log(errors.sum(axis=0) / linear.sum(axis=0)).mean() / 2))
        if is_sure
        else 1.0
    )

"""Whether a record's dynamics change with the level of one of its signals, and by how much."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dpc.common.arrays import Array, ones_where_zero
from dpc.data.findings import Finding
from dpc.data.trajectory import Trajectory
from dpc.identification.arx_draws import DESIGN_DRAWS, plants_from_diagnosis
from dpc.identification.cross_validation import BLOCKS, CrossValidation
from dpc.identification.diagnosis import Diagnosis
from dpc.identification.excerpt import even_excerpt
from dpc.identification.local_records import LocalRecords, Placement

#: Fits at this many operating points are compared with one fit to the whole record.
COMPARED_POINTS = 9
#: A nonlinear plant's gain and speed are given at this many points.
DESCRIBED_POINTS = 7
#: Local fits must leave at most this share of the single fit's held-out error. On linear plants
#: they leave over 0.95.
LARGEST_ERROR_SHARE = 0.9
#: Their lead, block by block, must also be this many standard errors.
LEAD_STANDARD_ERRORS = 3.5
#: An input must beat the outputs by this share of the error, since a load shifts the level that it
#: needs. With a direct term it is the other way round: an output is then a late copy of the input.
PREFERENCE = 0.06
#: A point's step response is followed for this many samples.
STEP_SAMPLES = 300
#: If it does not settle, only this many samples of it are described.
UNSETTLED_SAMPLES = 20
#: It has settled if it moves by less than this share in its second half.
SETTLED_SHARE = 0.2


@dataclass(frozen=True, eq=False)
class LocalResponse:
    """How one output answers a unit step in one input, at each operating point."""

    input: str
    output: str
    steps: Array  # (points, samples)
    rise: Array  # the samples to 63 % of the end
    settles: bool


@dataclass(frozen=True, eq=False)
class Nonlinearity:
    """The evidence that a plant's dynamics change with the level of one signal."""

    pieces: list[Trajectory]
    diagnosis: Diagnosis
    validation: CrossValidation
    channel: int  # the signal, counted over the inputs and then the outputs
    error_left: float  # by fits that follow the signal, as a share of a single fit's

    @classmethod
    def from_records(
        cls, records: list[Trajectory], diagnosis: Diagnosis, unmeasured: Iterable[int] = ()
    ) -> "Nonlinearity | None":
        """Find the signal that best explains how the plant changes; return None if it is linear.

        The `unmeasured` outputs are passed over, since no controller could follow them.
        """
        validation = CrossValidation.from_records(records, diagnosis)
        if validation is None:
            return None
        one_point = np.zeros(1)
        moments = validation.moments(0, one_point)
        linear_errors = validation.held_out_errors(0, one_point, moments, one_point)
        passed_over = {validation.m + j for j in unmeasured}
        error_shares = {}
        for channel in sorted(set(range(validation.levels.shape[2])) - passed_over):
            points = validation.even_points(channel, COMPARED_POINTS)
            if not np.all(np.diff(points) > 0):
                continue
            moments = validation.moments(channel, points)
            weights = validation.neighbour_weights(channel, points, moments)
            errors = validation.held_out_errors(channel, points, moments, weights)
            share = _error_share(errors, linear_errors)
            if share <= LARGEST_ERROR_SHARE:
                error_shares[channel] = share
        if not error_shares:
            return None

        def ranking(channel: int) -> float:
            is_preferred = (channel < validation.m) == validation.direct.any()
            return error_shares[channel] - PREFERENCE * is_preferred

        best = min(error_shares, key=ranking)
        return cls(even_excerpt(records), diagnosis, validation, best, error_shares[best])

    @property
    def signal(self) -> str:
        """The name of the signal that the plant changes with."""
        return self._signal_names[self.channel]

    @cached_property
    def placement(self) -> Placement:
        """Operating points that are evenly spread over the signal's range, where it has samples."""
        validation, channel = self.validation, self.channel
        points = validation.even_points(channel, DESCRIBED_POINTS)
        points = points[validation.nearest_counts(channel, points) > validation.past]
        weights = validation.neighbour_weights(channel, points, validation.moments(channel, points))
        values = validation.levels[:, :, channel]
        return Placement(channel, points, weights, (float(values.min()), float(values.max())))

    @cached_property
    def local_records(self) -> list[LocalRecords]:
        """The records, weighted for each of the operating points in `placement`."""
        return self.placement.local_records(self.pieces, self.diagnosis)

    @cached_property
    def response(self) -> LocalResponse:
        """The step response at each point, for the input and output where it changes most."""
        m = self.validation.m
        diagnoses = (local.diagnosis(self.diagnosis) for local in self.local_records)
        plants = (plants_from_diagnosis(diagnosis, DESIGN_DRAWS)[0] for diagnosis in diagnoses)
        all_steps = np.array([plant.step_responses(STEP_SAMPLES) for plant in plants])
        sizes = ones_where_zero(self.validation.levels[:, 0].std(axis=0))
        variation = all_steps[:, :UNSETTLED_SAMPLES].std(axis=0).sum(axis=0)
        variation = variation * sizes[:m] / sizes[m:, None]
        j, i = np.unravel_index(np.argmax(variation), variation.shape)
        steps = all_steps[:, :, j, i]
        late_moves = np.abs(steps[:, -1] - steps[:, STEP_SAMPLES // 2])
        settles = bool(np.all(late_moves < SETTLED_SHARE * abs(steps[:, -1])))
        if not settles:
            steps = steps[:, :UNSETTLED_SAMPLES]
        rise = np.argmax(steps / ones_where_zero(steps[:, -1:]) >= 0.63, axis=1).clip(1)
        return LocalResponse(self._signal_names[i], self._signal_names[m + j], steps, rise, settles)

    @property
    def finding(self) -> Finding:
        """The finding that tells the user by how much the gain and the speed vary."""
        response = self.response
        dt = self.pieces[0].dt
        points = self.placement.points
        gains = response.steps[:, -1]
        times = response.rise * (dt or 1)
        gain = "gain" if response.settles else f"effect within {UNSETTLED_SAMPLES} samples"
        speed = f"stays at {times[0]:.3g}"
        if np.ptp(times):
            speed = f"varies from {times.min():.3g} to {times.max():.3g}"
        message = (
            f"The plant is nonlinear: it changes with {self.signal}. Between "
            f"{points[0]:.3g} and {points[-1]:.3g}, the {gain} of {response.input} on "
            f"{response.output} varies from {gains.min():.2g} to {gains.max():.2g}, and the time "
            f"to 63 % of it {speed} {'s' if dt else 'samples'}. Models that follow {self.signal} "
            f"predict with {100 * (1 - self.error_left):.0f} % less error. {self.remedy}"
        )
        return Finding("nonlinear", self.signal, message)

    @property
    def remedy(self) -> str:
        """A sentence that tells the user how to schedule a controller by the signal."""
        return f'Use dpc.tune, or dpc.ScheduledController(controller, by="{self.signal}").'

    @property
    def _signal_names(self) -> list[str]:
        """The names of the record's inputs, and then of its outputs."""
        return [*self.pieces[0].input_names, *self.pieces[0].output_names]


def _error_share(local_errors: Array, linear_errors: Array) -> float:
    """Return the local fits' error as a share of the single fit's; one if it may be chance.

    Both arguments are squared errors, as (blocks, samples ahead, outputs).
    """
    floor = 1e-6 * linear_errors.mean(axis=0) + 1e-300
    local = np.nan_to_num(local_errors, nan=np.inf).clip(max=1e100) + floor
    linear = linear_errors + floor
    leads = np.log(linear.sum(axis=1) / local.sum(axis=1)).mean(axis=1)
    if not leads.mean() > LEAD_STANDARD_ERRORS * leads.std() / np.sqrt(BLOCKS):
        return 1.0
    return float(np.exp(np.log(local.sum(axis=0) / linear.sum(axis=0)).mean() / 2))

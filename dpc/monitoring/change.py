"""Whether the plant's gains or times have changed, judged around changes of the set point.

Elsewhere only loads move a loop, and a fit there shows the controller as much as the plant.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dpc.common.arrays import Array, ones_where_zero
from dpc.data.resolution import sensor_resolution
from dpc.data.trajectory import Trajectory
from dpc.monitoring.expectation import Expectation
from dpc.monitoring.stretch_fit import RESPONSE_FACTOR, Factors, StretchFit, slowed

#: Only this many of the latest changes are judged, since the plant may have changed in the log.
MOST_STRETCHES = 6
#: A stretch begins this share of its length before its change.
LEAD_SHARE = 0.35
#: A stretch needs this many samples.
LEAST_SAMPLES = 20
#: A set point has changed if it moves by this many deviations of its sensor's noise.
CHANGE_DEVIATIONS = 5.0
#: The plant's times are tried at these multiples of the model's.
TIME_RATIOS = 2 ** np.linspace(-1.5, 1.5, 13)
#: Other times are believed if they lower the deviance by this much for each stretch.
TIME_EVIDENCE = 15.0
#: The times that are tried lie so far apart that the best may be off by this share.
TIMING_ERROR_SHARE = 0.05
#: A log's timing may be off by this much of a sample.
TIMING_ERROR_SAMPLES = 0.1
#: Even an unchanged plant's gain ratio differs from one stretch to the next by about this much.
USUAL_SCATTER = 0.08
#: The plant has changed between two stretches if they disagree by this many standard errors.
DISAGREEMENT_ERRORS = 3.5


class Stretch(NamedTuple):
    """Some samples of one record."""

    record: int
    samples: slice


class OutputChange(NamedTuple):
    """How one output answers, over how its model does. Each array has an entry for each input."""

    gain_ratios: Array
    errors: Array  # the standard errors that the log leaves; infinite where it tells nothing
    model_errors: Array  # those that the model itself has, in the same measure
    time_ratio: float
    expected: list[Array]  # the model's own answer over each stretch


def stretches_around_changes(records: list[Trajectory], length: int) -> list[Stretch]:
    """Return the latest stretches of `length` samples in which a set point changes."""
    stretches = [
        Stretch(k, samples)
        for k, record in enumerate(records)
        for samples in _around_changes(record, length)
    ]
    return stretches[-MOST_STRETCHES:]


def _around_changes(record: Trajectory, length: int) -> Iterator[slice]:
    """Yield the samples around each change of a set point in one `record`."""
    if record.set_points is None or len(record) < LEAST_SAMPLES:
        return
    least_changes = CHANGE_DEVIATIONS * np.array([noise_deviation(y) for y in record.outputs])
    lead = int(LEAD_SHARE * length)
    end_of_last = 0
    next_to_try = 0
    for change in (1 + np.flatnonzero(np.diff(record.set_points).any(axis=0))).tolist():
        if change < next_to_try:
            continue
        start = max(change - lead, end_of_last)
        stop = min(start + length, len(record))
        is_large = np.ptp(record.set_points[:, start:stop], axis=1) > least_changes
        next_to_try = change + lead
        if is_large.any() and stop - start >= LEAST_SAMPLES and stop - change >= LEAST_SAMPLES // 2:
            yield slice(start, stop)
            end_of_last = stop
            next_to_try = stop + 1


def noise_deviation(y: Array) -> float:
    """Return the standard deviation of the noise on the readings `y`, from its second changes."""
    typical = np.median(np.abs(np.diff(y, 2))) / (0.675 * np.sqrt(6))
    return float(max(typical, sensor_resolution(y) / np.sqrt(12)))


def output_changes(pieces: list[Trajectory], expectation: Expectation) -> dict[int, OutputChange]:
    """Return how each measured output has changed, by its place, from these `pieces` of a log."""
    if not pieces:
        return {}
    samples = RESPONSE_FACTOR * max(map(len, pieces))
    responses = [expectation.step_responses(piece, samples) for piece in pieces]
    commanded = expectation.layout.commanded
    changes = {}
    for j in expectation.layout.measured:
        of_output = [steps[:, :, j] for steps in responses]
        fits = [
            StretchFit(x.outputs[j], steps[0], commanded)
            for x, steps in zip(pieces, of_output, strict=True)
        ]
        first = _first_since_a_change(
            [fit.factors(fit.answers(x.inputs)) for x, fit in zip(pieces, fits, strict=True)]
        )
        expected = [
            fit.aligned(fit.answers(x.inputs).sum(axis=0))
            for x, fit in zip(pieces, fits, strict=True)
        ]
        changes[j] = _output_change(pieces[first:], of_output[first:], fits[first:], expected)
    return changes


def _first_since_a_change(fits: list[Factors]) -> int:
    """Return the place of the oldest of the `fits` from which on all agree on the gains."""
    for first in range(len(fits) - 1, 0, -1):
        later, later_covariance = _combined(fits[first:])
        earlier, covariance = _combined(fits[first - 1 : first])
        covariance = covariance + later_covariance + USUAL_SCATTER**2 * np.eye(len(later))
        if np.any(np.abs(later - earlier) > DISAGREEMENT_ERRORS * np.sqrt(np.diag(covariance))):
            return first
    return 0


def _output_change(
    pieces: list[Trajectory], responses: list[Array], fits: list[StretchFit], expected: list[Array]
) -> OutputChange:
    """Fit one output, given its step responses for each piece as (plants, samples, inputs)."""

    def factors_at(time_ratio: float) -> list[Factors]:
        return [
            fit.factors(fit.answers(piece.inputs, slowed(fit.steps, time_ratio)))
            for piece, fit in zip(pieces, fits, strict=True)
        ]

    def deviance(time_ratio: float) -> float:
        evidence_needed = TIME_EVIDENCE * len(pieces) * (time_ratio != 1)
        return sum(factors.deviance for factors in by_time[time_ratio]) + evidence_needed

    by_time = {time_ratio: factors_at(time_ratio) for time_ratio in TIME_RATIOS.tolist()}
    time_ratio = min(by_time, key=deviance)
    ratios, covariance = _combined(by_time[time_ratio])
    ratios = ratios * _slope_factors(fits[0].steps, time_ratio)

    def shifts_on(plants: list[Array]) -> Array:
        """Return how far the ratios would be off on each of the `plants` but the first."""
        evidence = np.zeros((len(plants[0]), len(ratios)))
        for piece, steps, fit, factors in zip(pieces, plants, fits, by_time[1.0], strict=True):
            answers = np.array([fit.answers(piece.inputs, other).sum(axis=0) for other in steps])
            evidence += (answers - answers[0])[:, fit.kept] @ factors.weights.T
        return np.abs(evidence[1:] @ _covariance(by_time[1.0]))

    # Where the inputs moved nearly alike, a slight error in time passes for large ones in gain.
    timing_errors = shifts_on([_slightly_late(fit.steps) for fit in fits]).max(axis=0)
    errors = np.hypot(np.sqrt(np.diag(covariance)), timing_errors)
    shifts = shifts_on(responses)
    model_errors = np.quantile(shifts, 0.68, axis=0) if len(shifts) else 0 * ratios
    return OutputChange(ratios, errors, model_errors, time_ratio, expected)


def _slightly_late(steps: Array) -> Array:
    """Return the step responses `steps`, and then copies that are slightly slower or later."""
    later = steps - TIMING_ERROR_SAMPLES * np.diff(steps, axis=0, prepend=0)
    return np.array([steps, slowed(steps, 1 + TIMING_ERROR_SHARE), later])


def _slope_factors(steps: Array, time_ratio: float) -> Array:
    """Return by how much slowing changes the size of each of the `steps`, (samples, inputs).

    That is one for a response that settles. For an integrator it is the change of its slope.
    """
    end = len(steps) // RESPONSE_FACTOR
    late = steps[end] - steps[end // 2]
    integrates = np.abs(steps[2 * end] - steps[end]) > 1.9 * np.abs(late)
    return np.where(integrates & (np.abs(late) > 0.2 * np.abs(steps[end])), 1 / time_ratio, 1.0)


def _covariance(fits: list[Factors]) -> Array:
    """Return the covariance of the factors that all `fits` share; vast where they tell nothing."""
    information = np.sum([fit.information for fit in fits], axis=0)
    return np.linalg.inv(information + np.diag(1e-12 * ones_where_zero(np.diag(information))))


def _combined(fits: list[Factors]) -> tuple[Array, Array]:
    """Return the factors that all `fits` share, and their covariance.

    That is widened where the stretches disagree by more than their own errors allow.
    """
    covariance = _covariance(fits)
    ratios = covariance @ np.sum([fit.evidence for fit in fits], axis=0)
    if len(fits) == 1:
        return ratios, covariance
    pulls = [fit.evidence - fit.information @ ratios for fit in fits]
    scatter = sum(pull @ _covariance([fit]) @ pull for pull, fit in zip(pulls, fits, strict=True))
    return ratios, covariance * max(scatter / (len(fits) - 1) / len(ratios), 1)

"""Where the operating points of a schedule lie, and whether a record shows the plant there."""

from typing import NamedTuple

import numpy as np

from dpc.common.arrays import Array
from dpc.data.trajectory import Trajectory
from dpc.errors import DataError
from dpc.identification.cross_validation import CrossValidation, evenly_spaced
from dpc.identification.diagnosis import Diagnosis
from dpc.identification.excerpt import even_excerpt
from dpc.identification.local_records import Placement

#: By default there are this many points, less any at which the record has no samples.
USUAL_POINTS = 7
#: A short record gets one point for this many samples.
SAMPLES_PER_POINT = 150
#: A point needs this many samples that are nearer to it than to any other.
LEAST_SAMPLES = 10
#: Near a point, the inputs must move by this share of what they do over the whole record.
LEAST_MOVEMENT_SHARE = 0.02
#: An output has hardly moved if its range is within this many deviations of its noise.
NOISE_RANGE = 8.0

#: This is how a user asks for points: by their values, by their number, or None for the default.
Points = int | tuple[float, ...] | None


class _UnusablePoint(NamedTuple):
    """An operating point at which the record teaches nothing, and what the record lacks there."""

    place: int
    lack: str


def place_points(
    records: list[Trajectory], diagnosis: Diagnosis, by: str, points: Points
) -> Placement:
    """Place the operating points of the signal named `by`, as `points` asks.

    Raise DataError unless the records show the plant at each. Default points are dropped instead.
    """
    first = records[0]
    m = len(first.inputs)
    channel = [*first.input_names, *first.output_names].index(by)
    tables = [np.vstack([piece.inputs, piece.outputs]) for piece in even_excerpt(records)]
    values = np.hstack([table[channel] for table in tables])
    _require_movement(values, diagnosis, by, channel - m)
    validation = CrossValidation.from_records(records, diagnosis)
    if isinstance(points, tuple):
        levels: Array = np.array(points)
    else:
        count = points or int(np.clip(len(values) // SAMPLES_PER_POINT, 2, USUAL_POINTS))
        if validation is None:
            levels = evenly_spaced(values, count)
        else:
            levels = validation.adapted_points(channel, count)
    while unusable := _first_unusable_point(tables, channel, levels, m):
        if points is not None or len(levels) == 2:
            raise DataError(
                f"The record has {unusable.lack} near {by} = {levels[unusable.place]:.4g}; it "
                f"covers {values.min():.4g} to {values.max():.4g}. Record there with a test "
                "signal, or leave points unset."
            )
        levels = np.delete(levels, unusable.place)
    weights: Array = np.ones(len(levels))
    if validation is not None:
        weights = validation.neighbour_weights(channel, levels, validation.moments(channel, levels))
    elif diagnosis.arx_fit is not None:
        raise too_short_to_schedule(by)
    return Placement(channel, levels, weights, (float(values.min()), float(values.max())))


def too_short_to_schedule(by: str) -> DataError:
    """Return the error for a noisy record that is too short for local models of the signal `by`."""
    return DataError(f"The record is too short to schedule by {by}. Record for longer.")


def _require_movement(values: Array, diagnosis: Diagnosis, by: str, output: int) -> None:
    """Raise DataError if the `values` of the signal `by` vary by no more than noise.

    `output` is the signal's place among the outputs, and negative for an input.
    """
    fit = diagnosis.arx_fit
    variance = fit.noise[output, output] if fit and output >= 0 else 0.0
    low, high = evenly_spaced(values, 2)
    idle = diagnosis.findings_of("still") + diagnosis.findings_of("dead")
    is_idle = any(finding.signal == by for finding in idle)
    if is_idle or high - low <= NOISE_RANGE * np.sqrt(variance):
        raise DataError(
            f"{by} hardly moved in this record ({low:.4g} to {high:.4g}), so there is nothing to "
            "schedule by. Record over its whole range, as with dpc.excitation(stairs=…), or use a "
            "plain controller."
        )


def _first_unusable_point(
    tables: list[Array], channel: int, points: Array, m: int
) -> _UnusablePoint | None:
    """Return the first of the `points` near which samples or input moves are lacking, if any.

    Each of the `tables` holds a piece of the record: its `m` inputs above its outputs.
    """
    levels = np.hstack([table[channel, 1:] for table in tables])
    nearest = np.abs(levels[:, None] - points).argmin(axis=1)
    squared_moves = np.hstack([np.diff(table[:m]) for table in tables]) ** 2
    least_moves = LEAST_MOVEMENT_SHARE**2 * squared_moves.mean(axis=1)
    for place in range(len(points)):
        if np.sum(nearest == place) < LEAST_SAMPLES:
            return _UnusablePoint(place, "no samples, or too few,")
        if np.all(squared_moves[:, nearest == place].mean(axis=1) <= least_moves):
            return _UnusablePoint(place, "no excitation of the inputs")
    return None

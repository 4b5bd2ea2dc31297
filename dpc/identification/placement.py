"""Where the operating points of a schedule lie, and whether a record shows the plant there."""

import numpy as np

from dpc.common.arrays import Array
from dpc.data.trajectory import Trajectory
from dpc.errors import DataError
from dpc.identification.diagnosis import Diagnosis
from dpc.identification.local_models import LocalModels, evenly
from dpc.identification.local_records import Placement, spread_pieces

#: By default there are so many points, less any at which the record has no samples.
POINTS = 7
#: A short record gets one for so many samples.
SAMPLES_PER_POINT = 150
#: A point needs so many samples that are nearer to it than to any other.
LEAST_SAMPLES = 10
#: Its inputs must move by this share of what they do over the whole record.
LEAST_MOVEMENT = 0.02
#: An output has hardly moved if its range is within so many deviations of its noise.
NOISE_ALONE = 8.0

#: The values of the points, their number, or None for the default.
Points = int | tuple[float, ...] | None


def placement(
    records: list[Trajectory], diagnosis: Diagnosis, by: str, points: Points
) -> Placement:
    """Raises unless the record shows the plant at each point."""
    first = records[0]
    channel = [*first.input_names, *first.output_names].index(by)
    tables = [np.vstack([x.inputs, x.outputs]) for x in spread_pieces(records)]
    values = np.hstack([x[channel] for x in tables])
    _require_movement(values, diagnosis, by, channel - len(first.inputs))
    models = LocalModels.from_records(records, diagnosis)
    if isinstance(points, tuple):
        found: Array = np.array(points)
    else:
        count = points or int(np.clip(len(values) // SAMPLES_PER_POINT, 2, POINTS))
        found = models.placed(channel, count) if models else evenly(values, count)
    while (fault := _first_fault(tables, channel, found, len(first.inputs))) is not None:
        if points is not None or len(found) == 2:
            raise DataError(
                f"The record has {fault[1]} near {by} = {found[fault[0]]:.4g}; it covers "
                f"{values.min():.4g} to {values.max():.4g}. Record there with a test signal, or "
                "leave points unset."
            )
        found = np.delete(found, fault[0])
    weights: Array = np.ones(len(found))
    if models is not None:
        weights = models.neighbour_weights(channel, found, models.moments(channel, found))
    elif diagnosis.model is not None:
        raise too_short_to_schedule(by)
    return Placement(channel, found, weights, (float(values.min()), float(values.max())))


def too_short_to_schedule(by: str) -> DataError:
    """The error for a noisy record that cannot carry local models."""
    return DataError(f"The record is too short to schedule by {by}. Record for longer.")


def _require_movement(values: Array, diagnosis: Diagnosis, by: str, output: int) -> None:
    noise = diagnosis.model.noise[output, output] if diagnosis.model and output >= 0 else 0.0
    low, high = evenly(values, 2)
    idle = any(x.signal == by and x.kind in ("still", "dead") for x in diagnosis.findings)
    if idle or high - low <= NOISE_ALONE * np.sqrt(noise):
        raise DataError(
            f"{by} hardly moved in this record ({low:.4g} to {high:.4g}), so there is nothing to "
            "schedule by. Record over its whole range, as with dpc.excitation(stairs=…), or use a "
            "plain controller."
        )


def _first_fault(
    tables: list[Array], channel: int, points: Array, m: int
) -> tuple[int, str] | None:
    """The place of a point at which the record teaches nothing, and what it lacks there."""
    nearest = np.abs(np.hstack([x[channel, 1:] for x in tables])[:, None] - points).argmin(axis=1)
    moves = np.hstack([np.diff(x[:m]) for x in tables]) ** 2
    for i in range(len(points)):
        if np.sum(nearest == i) < LEAST_SAMPLES:
            return i, "no samples, or too few,"
        if np.all(moves[:, nearest == i].mean(axis=1) <= LEAST_MOVEMENT**2 * moves.mean(axis=1)):
            return i, "no excitation of the inputs"
    return None

"""Every form in which a user may hand over data, as a list of trajectories."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import control
import numpy as np
from scipy import signal

from dpc.common.arrays import ones_where_zero
from dpc.common.names import numbered
from dpc.data.rank import ABOVE_NOISE, DEPENDENT, ENOUGH, EXACT
from dpc.data.resolution import FEW
from dpc.data.trajectory import Trajectory
from dpc.errors import DataError, warn
from dpc.layout import SAME_RATE

Data: TypeAlias = Trajectory | tuple[Any, Any] | control.TimeResponseData | Sequence[Any]


def as_records(data: Data) -> list[Trajectory]:
    """The separate experiments in `data`, which must describe the same signals."""
    records = [record for item in _experiments(data) for record in _records_of(item)]
    if not records:
        raise DataError("The list of records is empty.")
    first = records[0]
    dt = next((record.dt for record in records if record.dt is not None), None)
    named = next((record for record in records if _is_named(record)), first)
    for k, record in enumerate(records):
        require_alike(record, f"Record {k}", named.input_names, named.output_names, dt)
    return [record.labelled_as(named, dt) for record in records]


def require_alike(
    record: Trajectory, what: str, inputs: Sequence[str], outputs: Sequence[str], dt: float | None
) -> None:
    """Raise unless `record` has these signals, in this order, at this rate."""
    if (len(record.inputs), len(record.outputs)) != (len(inputs), len(outputs)):
        raise DataError(
            f"{what} has {len(record.inputs)} inputs and {len(record.outputs)} outputs, where "
            f"{len(inputs)} and {len(outputs)} are expected."
        )
    own, expected = record.input_names + record.output_names, [*inputs, *outputs]
    if own != expected and set(own) == set(expected):
        raise DataError(f"{what} has the signals {own}; put them in the order {expected}.")
    if record.dt is not None and dt is not None and abs(record.dt - dt) > SAME_RATE * dt:
        raise DataError(
            f"{what} has the sample time {record.dt:g}, where {dt:g} is expected. Resample the "
            "faster of the two."
        )


def _is_named(record: Trajectory) -> bool:
    default = numbered("u", len(record.inputs)) + numbered("y", len(record.outputs))
    return tuple(record.input_names + record.output_names) != default


def _experiments(data: Data) -> Sequence[Any]:
    if not isinstance(data, list | tuple):
        return [data]
    if not data or any(isinstance(item, Trajectory | control.TimeResponseData) for item in data):
        return data
    if isinstance(data, list) and all(map(_is_pair, data)):
        return data
    if len(data) == 2 and all(isinstance(item, tuple) and _is_pair(item) for item in data):
        raise DataError(
            "A tuple of two pairs could be two experiments or two channels. Pass experiments as "
            "a list, [(u1, y1), (u2, y2)], and channels as arrays."
        )
    return data if all(isinstance(item, tuple) and _is_pair(item) for item in data) else [data]


def _is_pair(item: Any) -> bool:
    return isinstance(item, tuple | list) and len(item) == 2 and hasattr(item[0], "__len__")


def _records_of(item: Any) -> list[Trajectory]:
    if isinstance(item, Trajectory):
        return [item]
    if isinstance(item, control.TimeResponseData):
        return _traces(item)
    if isinstance(item, tuple | list) and len(item) == 2:
        return [Trajectory(*item)]
    hint = (
        " Only MPCController takes a model." if isinstance(item, control.LTI | signal.dlti) else ""
    )
    raise DataError(
        "Data must be a Trajectory, a tuple (u, y), a TimeResponseData or a list of these, not "
        f"this {type(item).__name__}.{hint}"
    )


def _traces(response: control.TimeResponseData) -> list[Trajectory]:
    if response.u is None or np.size(response.u) == 0:
        raise DataError("The response holds no inputs; record one with forced_response.")
    steps = np.diff(response.t)
    if len(steps) == 0 or np.ptp(steps) > SAME_RATE * steps.mean():
        raise DataError("The response is not sampled at a constant rate; simulate on an even grid.")
    if _is_interpolated(response):
        warn(
            "The response is of a continuous-time system, whose inputs python-control ramps from "
            "sample to sample, whereas a controller holds them. Simulate control.c2d(system, dt)."
        )
    dt, samples = float(f"{steps.mean():.12g}"), len(response.t)
    u = np.reshape(response.u, (response.ninputs, -1, samples))
    y = np.reshape(response.y, (response.noutputs, -1, samples))
    return [
        Trajectory(u[:, trace], y[:, trace], dt, response.input_labels, response.output_labels)
        for trace in range(y.shape[1])
    ]


def _is_interpolated(response: control.TimeResponseData) -> bool:
    """Whether the next state depends on the next input, which no held input can bring about."""
    if response.x is None or not response.nstates:
        return False
    x = np.reshape(response.x, (response.nstates, -1, len(response.t)))[:, 0, :ENOUGH]
    u = np.reshape(response.u, (response.ninputs, -1, len(response.t)))[:, 0, :ENOUGH]
    held = np.vstack([x[:, :-1], u[:, :-1], np.ones(x.shape[1] - 1)])
    known = np.vstack([held, u[:, 1:], x[:, 1:]])
    if known.shape[1] < len(known) or not np.isfinite(known).all():
        return False
    known = known / ones_where_zero(
        np.abs(known).max(axis=0)
    )  # an unstable plant outgrows its inputs
    known = (known / ones_where_zero(np.abs(known).max(axis=1, keepdims=True))).T
    later, left = known[:, -len(x) :], []
    for count in (len(held), len(held) + len(u)):
        fit = np.linalg.lstsq(known[:, :count], later, rcond=None)[0]
        left.append(np.linalg.norm(later - known[:, :count] @ fit) / (np.linalg.norm(later) or 1))
    # By chance, the next input explains no more than a few equations' worth.
    spare = len(known) - count
    return bool(
        left[0] > ABOVE_NOISE * EXACT
        and left[1] / left[0] < min(DEPENDENT ** (1 / max(spare, 1)), 1 - FEW)
    )

"""Every form in which a user may hand over data, as a list of trajectories."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import control
import numpy as np
from scipy import signal

from dpc.common.arrays import Array, ones_where_zero
from dpc.common.names import numbered
from dpc.data.rank import DEPENDENT_SHARE, EXACT_RESIDUAL, SEARCH_SAMPLES, SIGNAL_OVER_NOISE
from dpc.data.resolution import EXCEPTION_SHARE
from dpc.data.trajectory import Trajectory
from dpc.errors import DataError, warn
from dpc.layout import SAMPLE_TIME_TOLERANCE

Data: TypeAlias = Trajectory | tuple[Any, Any] | control.TimeResponseData | Sequence[Any]


def as_records(data: Data) -> list[Trajectory]:
    """Return `data`, in any form that users may give, as a list with a record for each experiment.

    Raise unless all of them have the same signals and sample time.
    """
    records = [record for item in _split_experiments(data) for record in _records_of(item)]
    if not records:
        raise DataError("The list of records is empty.")
    first = records[0]
    dt = next((record.dt for record in records if record.dt is not None), None)
    named = next((record for record in records if _has_given_names(record)), first)
    for k, record in enumerate(records):
        require_alike(record, f"Record {k}", named.input_names, named.output_names, dt)
    return [record.labelled_as(named, dt) for record in records]


def require_alike(
    record: Trajectory, what: str, inputs: Sequence[str], outputs: Sequence[str], dt: float | None
) -> None:
    """Raise unless `record` has the signals `inputs` and `outputs` in order, at sample time `dt`.

    `what` is the name by which the message calls the record.
    """
    if (len(record.inputs), len(record.outputs)) != (len(inputs), len(outputs)):
        raise DataError(
            f"{what} has {len(record.inputs)} inputs and {len(record.outputs)} outputs, where "
            f"{len(inputs)} and {len(outputs)} are expected."
        )
    names = record.input_names + record.output_names
    expected = [*inputs, *outputs]
    if names != expected and set(names) == set(expected):
        raise DataError(f"{what} has the signals {names}; put them in the order {expected}.")
    if (
        record.dt is not None
        and dt is not None
        and abs(record.dt - dt) > SAMPLE_TIME_TOLERANCE * dt
    ):
        raise DataError(
            f"{what} has the sample time {record.dt:g}, where {dt:g} is expected. Resample the "
            "faster of the two."
        )


def _has_given_names(record: Trajectory) -> bool:
    """Say whether any signal of `record` has a name other than the default ``u[i]`` or ``y[i]``."""
    default = numbered("u", len(record.inputs)) + numbered("y", len(record.outputs))
    return tuple(record.input_names + record.output_names) != default


def _split_experiments(data: Data) -> Sequence[Any]:
    """Return `data` as a sequence of experiments, telling a list of them from one pair (u, y).

    Raise where it could be either.
    """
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
    """Say whether `item` looks like a pair (u, y): a tuple or list of two, the first a sequence."""
    return isinstance(item, tuple | list) and len(item) == 2 and hasattr(item[0], "__len__")


def _records_of(item: Any) -> list[Trajectory]:
    """Return the records in one experiment `item`: a trajectory, a response or a pair (u, y).

    Raise if it is none of these.
    """
    if isinstance(item, Trajectory):
        return [item]
    if isinstance(item, control.TimeResponseData):
        return _records_of_response(item)
    if isinstance(item, tuple | list) and len(item) == 2:
        return [Trajectory(*item)]
    is_model = isinstance(item, control.LTI | signal.dlti)
    hint = " Only MPCController takes a model." if is_model else ""
    raise DataError(
        "Data must be a Trajectory, a tuple (u, y), a TimeResponseData or a list of these, not "
        f"this {type(item).__name__}.{hint}"
    )


def _records_of_response(response: control.TimeResponseData) -> list[Trajectory]:
    """Return a record for each trace of python-control's `response`.

    Raise if it has no inputs or an uneven time grid, and warn if its inputs were not held.
    """
    if response.u is None or np.size(response.u) == 0:
        raise DataError("The response holds no inputs; record one with forced_response.")
    steps = np.diff(response.t)
    if len(steps) == 0 or np.ptp(steps) > SAMPLE_TIME_TOLERANCE * steps.mean():
        raise DataError("The response is not sampled at a constant rate; simulate on an even grid.")
    if _is_interpolated(response):
        warn(
            "The response is of a continuous-time system, whose inputs python-control ramps from "
            "sample to sample, whereas a controller holds them. Simulate control.c2d(system, dt)."
        )
    dt = float(f"{steps.mean():.12g}")
    samples = len(response.t)
    u = np.reshape(response.u, (response.ninputs, -1, samples))
    y = np.reshape(response.y, (response.noutputs, -1, samples))
    return [
        Trajectory(u[:, trace], y[:, trace], dt, response.input_labels, response.output_labels)
        for trace in range(y.shape[1])
    ]


def _is_interpolated(response: control.TimeResponseData) -> bool:
    """Say whether `response` was simulated with its inputs ramped between samples, and not held.

    The sign of that is a next state that depends on the next input.
    """
    if response.x is None or not response.nstates:
        return False
    x = np.reshape(response.x, (response.nstates, -1, len(response.t)))[:, 0, :SEARCH_SAMPLES]
    u = np.reshape(response.u, (response.ninputs, -1, len(response.t)))[:, 0, :SEARCH_SAMPLES]
    held = np.vstack([x[:, :-1], u[:, :-1], np.ones(x.shape[1] - 1)])
    known = np.vstack([held, u[:, 1:], x[:, 1:]])
    if known.shape[1] < len(known) or not np.isfinite(known).all():
        return False
    # Each sample is scaled too, since an unstable plant outgrows its inputs.
    known = known / ones_where_zero(np.abs(known).max(axis=0))
    known = (known / ones_where_zero(np.abs(known).max(axis=1, keepdims=True))).T
    next_states = known[:, -len(x) :]
    error_if_held = _relative_residual(next_states, known[:, : len(held)])
    error_if_ramped = _relative_residual(next_states, known[:, : len(held) + len(u)])
    # By chance, the next input explains no more than a few equations' worth.
    spare_equations = max(len(known) - len(held) - len(u), 1)
    return bool(
        error_if_held > SIGNAL_OVER_NOISE * EXACT_RESIDUAL
        and error_if_ramped / error_if_held
        < min(DEPENDENT_SHARE ** (1 / spare_equations), 1 - EXCEPTION_SHARE)
    )


def _relative_residual(targets: Array, regressors: Array) -> float:
    """Return the share of `targets` that a least-squares fit to the columns `regressors` misses."""
    fit = np.linalg.lstsq(regressors, targets, rcond=None)[0]
    return float(np.linalg.norm(targets - regressors @ fit) / (np.linalg.norm(targets) or 1))

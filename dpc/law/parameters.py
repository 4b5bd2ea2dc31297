"""Assembling a law's whole parameter from the arguments of a call."""

import numpy as np
from numpy.typing import ArrayLike

from dpc.common.arrays import Array, Flags, as_floats
from dpc.errors import DataError
from dpc.layout import Layout

#: An entry this near to its fixed value, relative to that, has it.
SAME_VALUE = 1e-9


def whole_parameters(
    layout: Layout | None,
    size: int,
    xi: ArrayLike,
    reference: ArrayLike | None,
    last_input: ArrayLike | None,
    disturbance: ArrayLike | None,
) -> tuple[Array, bool]:
    """The parameters, (points, size), and whether a single point was meant."""
    given = as_floats(xi, "xi")
    if reference is None and last_input is None and disturbance is None:
        own_size = size if layout is None else layout.xi_size
        if own_size == size or given.shape[-1:] == (size,):
            meaning = layout.xi_meaning if layout and own_size == size else "the parameter"
            return _points(given, size, "xi", meaning)
    if layout is None:
        raise DataError("The law of a ParametricQP takes its parameter alone.")
    parts = [_points(given, layout.xi_size, "xi", layout.xi_meaning)]
    if layout.needs_last_input:
        if last_input is None:
            raise DataError("This law has rate terms, so it needs last_input beside the state.")
        parts.append(_channels(last_input, layout.inputs, "last_input"))
    elif last_input is not None:
        raise DataError("This law takes no last_input: it is in the window, or has no effect.")
    if layout.takes_reference:
        if reference is None:
            raise DataError("This law has the set point as a parameter; pass reference=….")
        parts.append(_channels(reference, layout.outputs, "reference"))
    elif reference is not None:
        raise DataError(
            "This law was computed for a fixed set point and takes no reference; compute it "
            "with explicit(reference_bounds=…) to change the set point at run time."
        )
    layout.check_disturbance(disturbance)
    if layout.takes_disturbance and disturbance is None:
        parts.append((layout.last_disturbance_in(parts[0][0]), parts[0][1]))
    elif layout.takes_disturbance and disturbance is not None:
        parts.append(_channels(disturbance, layout.disturbances, "disturbance"))
    elif disturbance is not None:
        raise DataError(
            "This law holds the window's last disturbance and takes no other; compute it with "
            "explicit(disturbance_bounds=…) to give the present one."
        )
    counts = {len(points) for points, single in parts if not single}
    if len(counts) > 1:
        raise DataError(f"The arguments hold different numbers of points: {sorted(counts)}.")
    count = max(counts, default=1)
    columns = [np.broadcast_to(points, (count, points.shape[1])) for points, _ in parts]
    return np.ascontiguousarray(np.hstack(columns)), not counts


def off_fixed_values(layout: Layout | None, thetas: Array) -> Flags:
    """For each parameter, whether an entry that the law takes as fixed has another value."""
    off = np.zeros(len(thetas), dtype=bool)
    for place, value in layout.fixed_parameters if layout else ():
        off |= np.abs(thetas[:, place] - value) > SAME_VALUE * (abs(value) or 1e-3)
    return off


def _channels(value: ArrayLike, size: int, name: str) -> tuple[Array, bool]:
    array = as_floats(value, name)
    return _points(
        np.full(size, array) if array.ndim == 0 else array, size, name, "one per channel"
    )


def _points(array: Array, size: int, name: str, meaning: str) -> tuple[Array, bool]:
    if array.ndim == 2 and array.shape[1] == size:
        return array, False
    if array.shape in ((size,), (size, 1)) or (array.ndim == 0 and size == 1):
        return array.reshape(1, size), True
    raise DataError(
        f"{name} has shape {array.shape}; one point has length {size} ({meaning}), and a batch "
        f"has shape (points, {size})."
    )

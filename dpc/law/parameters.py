"""Assembling a law's whole parameter from the arguments of a call."""

import numpy as np
from numpy.typing import ArrayLike

from dpc.common.arrays import Array, Flags, as_floats
from dpc.errors import DataError
from dpc.layout import Arguments, Layout, Part

#: An entry this near to its fixed value, relative to that, has it.
SAME_VALUE = 1e-9


def whole_parameters(layout: Layout | None, size: int, given: Arguments) -> tuple[Array, bool]:
    """Return the parameters, (points, size), and whether a single point was meant."""
    name = layout.declared[0].name if layout else next(iter(given))
    first = given[name]
    if all(value is None for other, value in given.items() if other != name):
        whole = as_floats(first, name)
        first_size = size if layout is None else layout.xi_size
        if first_size == size or whole.shape[-1:] == (size,):
            meaning = layout.xi_meaning if layout and first_size == size else "the parameter"
            return _points(whole, size, name, meaning)
    if layout is None:
        raise DataError("The law of a ParametricQP takes its parameter alone.")
    window = _points(as_floats(first, name), layout.xi_size, name, layout.xi_meaning)
    parts = [window]
    for part in layout.declared[1:]:
        value = given.get(part.name)
        if value is not None and not part.entries:
            raise DataError(part.unwanted)
        if value is not None:
            parts.append(_channels(value, part))
        elif (
            part.entries
            and part.optional
            and part.signal
            and (newest := layout.places_at(part.signal, -1))
        ):
            parts.append((window[0][:, newest], window[1]))
        elif part.entries:
            raise DataError(part.missing)
    counts = {len(points) for points, single in parts if not single}
    if len(counts) > 1:
        raise DataError(f"The arguments hold different numbers of points: {sorted(counts)}.")
    count = max(counts, default=1)
    columns = [np.broadcast_to(points, (count, points.shape[1])) for points, _ in parts]
    return np.ascontiguousarray(np.hstack(columns)), not counts


def off_fixed_values(layout: Layout | None, thetas: Array) -> Flags:
    """Say for each of `thetas` whether an entry that the law takes as fixed has another value."""
    off = np.zeros(len(thetas), dtype=bool)
    for place, value in layout.fixed_parameters if layout else ():
        off |= np.abs(thetas[:, place] - value) > SAME_VALUE * (abs(value) or 1e-3)
    return off


def _channels(value: ArrayLike, part: Part) -> tuple[Array, bool]:
    """Return the argument `value` for `part` as (points, channels), and whether it is one point."""
    array = as_floats(value, part.name)
    array = part.fill(array).ravel() if array.ndim == 0 else array
    return _points(array, len(part.entries), part.name, "one per channel")


def _points(array: Array, size: int, name: str, meaning: str) -> tuple[Array, bool]:
    """Return `array` as (points, size), and whether it is one point; raise for any other shape."""
    if array.ndim == 2 and array.shape[1] == size:
        return array, False
    if array.shape in ((size,), (size, 1)) or (array.ndim == 0 and size == 1):
        return array.reshape(1, size), True
    raise DataError(
        f"{name} has shape {array.shape}; one point has length {size} ({meaning}), and a batch "
        f"has shape (points, {size})."
    )

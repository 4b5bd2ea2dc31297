"""Turning what users pass into checked arrays and numbers."""

import math
import sys
from numbers import Integral, Real
from types import SimpleNamespace
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dpc.errors import DataError, LimitError, OptionError

Array = NDArray[np.floating[Any]]
Complex = NDArray[Any]
Indices = NDArray[Any]
Flags = NDArray[np.bool_]

#: A sum below this share of the size of its terms is what rounding left of zero.
CANCELLATION_SHARE = 1e-13


def as_floats(value: Any, name: str) -> Array:
    """Return a new C-ordered float array; masked entries become NaN."""
    if value is None:
        raise DataError(f"{name} is None; pass numbers.")
    try:
        if np.iscomplexobj(value):
            raise TypeError("it is complex")
        if isinstance(value, np.ma.MaskedArray):
            value = np.ma.filled(value.astype(float), np.nan)
        return np.array(value, dtype=float, order="C")
    except (TypeError, ValueError, OverflowError, MemoryError) as error:
        raise DataError(f"{name} must be a regular array of real numbers ({error}).") from None


def require_finite(array: Array, name: str) -> Array:
    """Return `array`, or say where its first NaN or infinity is."""
    if not np.isfinite(array).all():
        where = [int(i) for i in np.argwhere(~np.isfinite(np.atleast_1d(array)))[0]]
        fault = "NaN" if np.isnan(np.atleast_1d(array)[tuple(where)]) else "infinity"
        raise DataError(f"{name} holds {fault} at index {where}; every entry must be finite.")
    return array


def as_vector(value: Any, size: int, name: str, meaning: str = "", finite: bool = True) -> Array:
    """Return a new vector of `size` entries from a flat array, a row or a column."""
    array = as_floats(value, name)
    if array.size != size or (array.ndim > 1 and size not in array.shape):
        detail = f" ({meaning})" if meaning else ""
        raise DataError(
            f"{name} has shape {array.shape}; it must be a flat vector of length {size}{detail}."
        )
    array = array.reshape(size)
    return require_finite(array, name) if finite else array


def as_channels(value: Any, size: int, name: str) -> Array:
    """Return one finite value per channel; a scalar stands for all of them."""
    array = as_floats(value, name)
    if array.ndim == 0:
        array = np.full(size, array)
    return as_vector(array, size, name, "one value per channel")


def as_count(value: Any, name: str, least: int = 1, most: float = math.inf) -> int:
    """Check an option that counts something. `most` is far above any real use."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    if int(value) < least:
        raise OptionError(f"{name} must be at least {least}, not {value}.")
    if int(value) > most:
        raise LimitError(f"{name} is {value}, and the limit is {most:,}.")
    return int(value)


def as_positive(value: Any, name: str, or_zero: bool = False) -> float:
    """Check an option that is a finite number above zero, or at it if `or_zero`."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    number = math.inf if sys.float_info.max < abs(cast(float, value)) else float(value)
    if not math.isfinite(number) or number < 0 or (number == 0 and not or_zero):
        kind = "zero or positive" if or_zero else "positive"
        raise OptionError(f"{name} must be finite and {kind}, not {value}.")
    return number


def as_switch(value: Any, name: str) -> bool:
    """Check an option that is True or False."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def frozen(array: NDArray[Any]) -> NDArray[Any]:
    """Make `array` read-only and return it."""
    array.flags.writeable = False
    return array


def without_rounding(value: Array, magnitude: Array) -> Array:
    """Zero the entries of `value` that are only the rounding of terms of size `magnitude`."""
    return np.where(np.abs(value) <= CANCELLATION_SHARE * magnitude, 0.0, value)


def clean_product(left: Array, right: Array) -> Array:
    """Return ``left @ right``, with exact zeros where its terms cancel."""
    return without_rounding(left @ right, np.abs(left) @ np.abs(right))


def ones_where_zero(scale: Array) -> Array:
    """Return `scale` with ones in place of zeros, so that it can divide."""
    return np.where(scale > 0, scale, 1.0)


def unit_blocks(**sizes: int) -> SimpleNamespace:
    """Return the rows of the identity that pick each block of a vector, by the blocks' names.

    `sizes` gives the blocks in order. Affine maps are built from these rows.
    """
    ends = np.cumsum(list(sizes.values()))
    return SimpleNamespace(**dict(zip(sizes, np.vsplit(np.eye(ends[-1]), ends[:-1]), strict=True)))


def over_horizon(
    value: ArrayLike, channels: int, steps: int, name: str, kinds: str, finite: bool = True
) -> Array:
    """Check `value`, which holds one value per channel, or one for each of `steps` samples too.

    The result is (1, channels) or (steps, channels). A shorter series holds its last value to the
    end. `kinds` names both forms for the message.
    """
    given = require_finite(as_floats(value, name), name) if finite else as_floats(value, name)
    if given.shape in ((), (channels,), (channels, 1)):
        return np.full((1, channels), given.reshape(-1))
    series = given[None] if channels == 1 and given.ndim == 1 else given
    if series.ndim == 2 and len(series) == channels and 0 < series.shape[1] <= steps:
        return series.take(range(steps), axis=1, mode="clip").T
    held, varying = kinds.split(" or ")
    raise DataError(
        f"{name} has shape {given.shape}; it must be {held}, ({channels},), or {varying}, "
        f"({channels}, {steps})."
    )


def as_side(value: Any, free: float, name: str) -> Array:
    """Check `value` as one side of a pair of bounds, and return it with `free` in place of None."""
    if isinstance(value, tuple | list):
        value = [free if entry is None else entry for entry in value]
    side = as_floats(free if value is None else value, name)
    if np.isnan(side).any():
        raise DataError(f"{name} holds NaN; use an infinite bound where a channel is free.")
    return side


def as_sides(value: Any, name: str) -> tuple[Array, Array]:
    """Return the lower and the upper side of bounds `value` that are given at run time."""
    if not (np.iterable(value) and isinstance(value, tuple | list | np.ndarray)) or len(value) != 2:
        raise DataError(f"At run time {name} must be (lower, upper), and no polyhedron.")
    return as_side(value[0], -np.inf, name), as_side(value[1], np.inf, name)


def bounds_over_horizon(value: Any, channels: int, steps: int, name: str) -> Array:
    """Check the bounds `value`, (lower, upper), and return them as (2, 1 or steps, channels).

    Each side is as in `over_horizon`.
    """
    kinds = "one value per channel or one for each sample"
    lower, upper = np.broadcast_arrays(
        *(over_horizon(side, channels, steps, name, kinds, False) for side in as_sides(value, name))
    )
    is_empty = (lower > upper) | (lower == np.inf) | (upper == -np.inf)
    if is_empty.any():
        k, j = np.argwhere(is_empty)[0]
        raise DataError(
            f"{name} is empty: at sample {k}, channel {j} has the lower bound {lower[k, j]:g} and "
            f"the upper bound {upper[k, j]:g}. They must not be crossed."
        )
    return np.array([lower, upper])


def stacked(signal: Array) -> Array:
    """Return `signal`, (samples, channels, columns), as rows, sample by sample."""
    return signal.reshape(len(signal) * signal.shape[1], signal.shape[2])

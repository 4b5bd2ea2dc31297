"""Cheap access to NumPy arrays for the loops that run once per control step.

A typed memoryview costs more to open than a small law costs to evaluate, so those loops
index plain pointers. Interpreted, a "pointer" is the flattened array itself.
"""

from typing import Any

import cython
import numpy as np

from dpc.common.arrays import Array

if not cython.compiled:
    from math import isfinite

COMPILED = bool(cython.compiled)

_empty = np.empty
_NDARRAY = np.ndarray
_FLOAT = np.dtype(np.float64)


def flat(array: Array) -> Array:
    """Return the entries of a C-ordered float array, which the caller must keep alive."""
    if cython.compiled:
        view = cython.declare(Py_buffer)  # type: ignore[name-defined]  # noqa: F821
        PyObject_GetBuffer(array, cython.address(view), PyBUF_SIMPLE)  # type: ignore[name-defined]  # noqa: F821
        entries = cython.cast(cython.p_double, view.buf)
        PyBuffer_Release(cython.address(view))  # type: ignore[name-defined]  # noqa: F821
        return entries
    else:
        return array.reshape(-1)


def is_vector(value: Any, size: int) -> bool:
    """Say whether `value` is a contiguous float vector of `size` entries, fit for `flat`."""
    if type(value) is not _NDARRAY or value.dtype is not _FLOAT:
        return False
    if cython.compiled:
        view = cython.declare(Py_buffer)  # type: ignore[name-defined]  # noqa: F821
        PyObject_GetBuffer(value, cython.address(view), PyBUF_STRIDES)  # type: ignore[name-defined]  # noqa: F821
        fits = view.ndim == 1 and view.shape[0] == size and view.strides[0] == 8
        PyBuffer_Release(cython.address(view))  # type: ignore[name-defined]  # noqa: F821
        return fits
    else:
        return value.shape == (size,) and value.flags.c_contiguous


def store(target: Array, first: int, value: Any, size: int) -> bool:
    """Copy `value` to `target` from `first` on, if it plainly is `size` finite numbers.

    Whatever is not plain is left to `dpc.common.arrays`, which converts it or names its fault.
    """
    if size == 0:
        return value is None
    if is_vector(value, size):
        entries = flat(value)
        for i in range(size):
            target[first + i] = entries[i]
    elif size == 1 and isinstance(value, (float, int)):
        target[first] = value
    elif (type(value) is list or type(value) is tuple) and len(value) == size:
        for i in range(size):
            if not isinstance(value[i], (float, int)):
                return False
            target[first + i] = value[i]
    else:
        return False
    return _all_finite(target, first, size)


def _all_finite(values: Array, first: int, size: int) -> bool:
    """Say whether the `size` entries of `values` from `first` on are all finite."""
    for i in range(size):  # noqa: SIM110
        if not isfinite(values[first + i]):
            return False
    return True


def _by_sample(value: Any, shape: tuple[int, int]) -> Any:
    """Return a matrix `value` of this `shape` flattened sample by sample.

    Any other value is returned as it is for one channel, and as None for several.
    """
    if type(value) is _NDARRAY and value.shape == shape:
        return value.ravel("F")
    return value if shape[0] == 1 else None


def _count_given(given: dict[str, Any]) -> int:
    """Return the number of arguments in `given` that are not None."""
    count = 0
    for value in given.values():
        count += value is not None
    return count


class Packer:
    """Lays the arguments of a call end to end, if each plainly is as long as its part.

    `shapes` has (channels, samples) for the parts that are given as such a matrix.
    """

    def __init__(self, parts: dict[str, slice], shapes: dict[str, tuple[int, int]]) -> None:
        self.shapes = shapes
        self.names = [name for name, at in parts.items() if at.stop > at.start]
        self.starts = [0, *(parts[name].stop for name in self.names)]

    def pack_into(self, target: Array, first: int, given: dict[str, Any]) -> bool:
        """Copy the arguments `given` into `target`, from index `first` on.

        Return False unless all of them are there and plain, and no others are.
        """
        if _count_given(given) != len(self.names):
            return False
        for i in range(len(self.names)):
            start = self.starts[i]
            end = self.starts[i + 1]
            value = given.get(self.names[i])
            if self.shapes and self.names[i] in self.shapes:
                value = _by_sample(value, self.shapes[self.names[i]])
            if not store(target, first + start, value, end - start):
                return False
        return True

    def pack(self, given: dict[str, Any]) -> Array | None:
        """Return the arguments `given` end to end as a vector; None unless they are all plain.

        A part that stands alone is not copied.
        """
        size = self.starts[len(self.names)]
        count = _count_given(given)
        if count != len(self.names):
            return None
        theta = given.get(self.names[0]) if count == 1 else None
        if count == 1 and is_vector(theta, size):
            return theta if _all_finite(flat(theta), 0, size) else None  # type: ignore[arg-type]
        theta = _empty(size)
        return theta if self.pack_into(flat(theta), 0, given) else None


def add_columns(
    total: Array, size: int, columns: Array, first: int, weights: Array, count: int
) -> None:
    """Add to `total` a weighted sum of `count` columns of `size` entries, from `first` on."""
    for j in range(count):
        weight = weights[j]
        for i in range(size):
            total[i] += weight * columns[(first + j) * size + i]

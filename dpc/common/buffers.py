# cython: language_level=3, annotation_typing=False
# cython: boundscheck=False, wraparound=False, initializedcheck=False, cdivision=True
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
    """The entries of a C-ordered float array, which the caller must keep alive."""
    if cython.compiled:
        view = cython.declare(Py_buffer)  # type: ignore[name-defined]  # noqa: F821
        PyObject_GetBuffer(array, cython.address(view), PyBUF_SIMPLE)  # type: ignore[name-defined]  # noqa: F821
        entries = cython.cast(cython.p_double, view.buf)
        PyBuffer_Release(cython.address(view))  # type: ignore[name-defined]  # noqa: F821
        return entries
    else:
        return array.reshape(-1)


def is_vector(value: Any, size: int) -> bool:
    """Whether `value` is a contiguous float vector of `size` entries, fit for `flat`."""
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
    for i in range(size):  # noqa: SIM110
        if not isfinite(target[first + i]):
            return False
    return True


class Packer:
    """Lays the arguments of a call end to end, if each plainly is as long as its part."""

    def __init__(self, parts: dict[str, slice]) -> None:
        self.names = [name for name, at in parts.items() if at.stop > at.start]
        self.starts = [0, *(parts[name].stop for name in self.names)]

    def pack_into(self, target: Array, first: int, given: dict[str, Any]) -> bool:
        """From `first` on; False unless all are there, and plain, and no more."""
        count = 0
        for value in given.values():
            count += value is not None
        if count != len(self.names):
            return False
        for i in range(count):
            start, end = self.starts[i], self.starts[i + 1]
            if not store(target, first + start, given.get(self.names[i]), end - start):
                return False
        return True

    def pack(self, given: dict[str, Any]) -> Array | None:
        """The same into a new vector, or None."""
        theta = _empty(self.starts[len(self.names)])
        return theta if self.pack_into(flat(theta), 0, given) else None


def add_columns(
    total: Array, size: int, columns: Array, first: int, weights: Array, count: int
) -> None:
    """Add to `total` a weighted sum of `count` columns of `size` entries, from `first` on."""
    for j in range(count):
        weight = weights[j]
        for i in range(size):
            total[i] += weight * columns[(first + j) * size + i]

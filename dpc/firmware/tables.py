"""Arrays in the types that C gets. C has no empty array, so none of them is."""

from typing import Any

import numpy as np

from dpc.common.arrays import Array, Indices
from dpc.errors import DataError
from dpc.firmware.loop import loop_tables
from dpc.layout import Layout


def as_tables(
    reals: dict[str, Array], limits: Array, layout: Layout | None, real: np.dtype[Any]
) -> dict[str, Indices]:
    """Return an evaluator's `reals`, with the `limits` of its results and what a loop needs."""
    largest = float(np.finfo(real).max)
    reals = reals | {"limits": limits.clip(-largest, largest)}
    reals |= loop_tables(layout, largest) if layout else {}
    if max(np.abs(values).max(initial=0.0) for values in reals.values()) > largest:
        raise DataError("The numbers do not fit in a float; export as double.")
    tables = {name: _not_empty(values.astype(real)) for name, values in reals.items()}
    for name in {"limits", "rate_box"} & tables.keys():
        # A limit that rounds outwards would let an input pass its bound.
        exact = reals[name]
        rounded = tables[name]
        outside = (np.sign(rounded - exact) == [[-1], [1]]) & (exact[0] < exact[1])
        rounded[outside] = np.nextafter(rounded, rounded[::-1])[outside]
    return tables


def index_table(values: Indices, least: int = 0) -> Indices:
    """Return `values` in the smallest unsigned type that also holds `least`."""
    return _not_empty(values.astype(np.min_scalar_type(int(values.max(initial=least)))))


def _not_empty(values: Indices) -> Indices:
    """Return `values`, or one row of zeros if it is empty."""
    return values if len(values) else np.zeros((1, *values.shape[1:]), values.dtype)

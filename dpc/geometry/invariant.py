"""The largest set that a linear system never leaves, and sets without their redundant rows.

A set is ``rows @ (x, 1) ≥ 0``, with each row in units of the bound that it stems from.
"""

import numpy as np

from dpc.common.arrays import Array, Indices, ones_where_zero
from dpc.geometry.cone import facets

#: A row this short, beside the bound's width and the longest row, limits nothing.
NEGLIGIBLE_ROW_SHARE = 1e-10


def largest_invariant(step: Array, rows: Array, limit_rows: Array, most_steps: int) -> Array | None:
    """Return the points from which (x, 1)⁺ = step @ (x, 1) meets `rows` for ever.

    `limit_rows` are the same rows at the end of all time, made a little stricter; without them the
    set can have infinitely many facets (Gilbert and Tan, IEEE TAC 1991). The result has no rows if
    nothing is bounded, and is None if the set has no interior.

    Raises
    ------
    OverflowError
        If new facets still appear after `most_steps`.
    """
    known = np.vstack([limit_rows, rows])
    later = rows
    taken = 0
    while taken < most_steps:
        batch = []
        for _ in range(min(max(taken // 2, 4), most_steps - taken)):
            later = later @ step
            taken = taken + 1
            batch.append(later)
        candidates = np.vstack([known, *batch])
        needed = needed_rows(candidates)
        if needed is None:
            return None
        known = candidates[needed]
        # Once one step adds no facet, no later one can.
        if not np.any(needed >= len(candidates) - len(rows)):
            return known
    raise OverflowError


def needed_rows(rows: Array) -> Indices | None:
    """Return the indices of the facets among `rows`, or None if the set has no interior.

    Of rows that repeat, the earliest is kept.
    """
    slopes = rows[:, :-1] / ones_where_zero(np.abs(rows[:, :-1]).max(axis=0, initial=0.0))
    left, values, _ = np.linalg.svd(slopes, full_matrices=False)
    # In these coordinates the set is about as wide in every direction, and near the origin.
    left = left[:, values > NEGLIGIBLE_ROW_SHARE * values.max(initial=0.0)]
    length = np.linalg.norm(left, axis=1)
    limiting = length > NEGLIGIBLE_ROW_SHARE
    if np.any(rows[~limiting, -1] < 0):
        return None
    kept = np.flatnonzero(limiting)
    if len(kept) == 0:
        return kept
    offsets = rows[:, -1] - left @ (left.T @ rows[:, -1])
    size = np.linalg.norm(offsets) / np.sqrt(len(offsets)) or 1.0
    scaled = np.column_stack([left / length.max(), offsets / size])[kept]
    scaled /= np.linalg.norm(scaled, axis=1)[:, None]
    first = np.sort(np.unique(scaled.round(10) + 0.0, axis=0, return_index=True)[1])
    is_facet = facets(scaled[first])
    return None if is_facet is None else kept[first[is_facet]]

"""The facets of a law's feasible set, which is convex, from those of its regions."""

import numpy as np

from dpc.common.arrays import Array
from dpc.geometry.cone import facets, interior_point
from dpc.law.table import BOUNDARY, CLEARLY, UNKNOWN, WIDEST_MARGIN, Table

#: The rounding in a region's rows, times its margin, which is narrow where the law is steep.
ROW_ROUNDING = 1e-20


def feasible_rows(table: Table) -> Array:
    """Return the feasible set's facets: rows over (t, 1) that must not be negative."""
    owners = np.repeat(np.arange(table.regions), np.diff(table.starts))
    centres = np.column_stack([table.centres, np.ones(table.regions)])
    sizes = np.linalg.norm(centres, axis=1)
    outer = np.flatnonzero(table.neighbours < 0)
    # Of the copies of one plane, that of the gentlest region is the most accurate.
    outer = outer[np.lexsort((-table.margins[owners[outer]], -table.neighbours[outer]))]
    units = table.rows[outer] / np.linalg.norm(table.rows[outer], axis=1, keepdims=True)
    doubt = np.clip(ROW_ROUNDING / table.margins[owners[outer]], 0.1 * WIDEST_MARGIN, CLEARLY)
    doubt[table.neighbours[outer] == UNKNOWN] = CLEARLY
    kept = []
    left = np.arange(len(outer))
    while len(left):
        row = table.rows[outer[left[0]]]
        kind = table.neighbours[outer[left[0]]]
        slack = centres @ row
        if kind == BOUNDARY or ((slack > -CLEARLY * sizes).all() and _bounds_all(table, row)):
            kept.append(np.append(row[:-1], row[-1] - slack.min(initial=0.0)))
            left = left[np.abs(units[left] - units[left[0]]).max(axis=1) > doubt[left]]
        else:
            left = left[1:]
    rows = np.reshape(kept, (-1, centres.shape[1]))
    needed = facets(rows) if len(rows) else None
    return rows if needed is None else rows[needed]


def _bounds_all(table: Table, row: Array) -> bool:
    """Say whether no region reaches clearly beyond `row`, behind which only slivers were found."""
    beyond = -row - CLEARLY * (1 + abs(row[-1])) * np.eye(len(row))[-1]
    return all(
        interior_point(np.vstack([table.rows_of(region), beyond])) is None
        for region in range(table.regions)
    )

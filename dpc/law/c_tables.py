"""A law's regions or lattice as the tables of its C code, in as few bytes as they fit.

The evaluator of the regions, ``firmware/templates/regions.c.in``, follows `location`.
"""

from typing import Any

import numpy as np

from dpc.common.arrays import Array, Indices
from dpc.firmware.lattice import Lattice, arranged, signs_of
from dpc.firmware.tables import as_tables, index_table
from dpc.firmware.writing import Evaluator
from dpc.law.parameters import SAME_VALUE
from dpc.law.table import BOUNDARY, CLEARLY, GREEDY_STEPS, NEAR, ROUNDING, WIDEST_MARGIN, Table
from dpc.layout import Layout

#: The error of a slack in float, relative to the size of its terms: a few roundings each of
#: the parameter, the tables and the sums. Below it, a facet would open a hole.
FLOAT_ROUNDING = 4e-7


def regions_evaluator(table: Table, layout: Layout | None, real: np.dtype[Any]) -> Evaluator:
    """Return the C code that evaluates `table` region by region.

    Its worst case is the longest walk through the regions with the most rows, and then a scan.
    """
    planes, facets = _shared_planes(table.rows, real)
    normals, normal_of = _distinct(planes[:, :-1], real)
    gains = table.gains.reshape(-1, table.gains.shape[2])
    reals = {"normals": normals, "offsets": planes[:, -1], "gains": gains}
    if real.itemsize == 8:
        reals["margins"] = table.margins
    marks = np.where(table.neighbours == BOUNDARY, table.regions, table.regions + 1)
    indices = {
        "starts": table.starts,
        "facets": facets,
        "normal_of": normal_of,
        "neighbours": np.where(table.neighbours < 0, marks, table.neighbours),
        "functions": table.functions,
    }
    tables, fields, operations = _projected(table, layout, real, reals)
    tables |= {name: index_table(values, table.regions + 1) for name, values in indices.items()}
    walk = min(table.regions, GREEDY_STEPS)
    dimension = len(table.projection)
    fields |= {
        "regions": table.regions,
        "longest_walk": walk,
        "has_margins": int("margins" in tables),
        "inside": real.type(ROUNDING if real.itemsize == 8 else 0.0),
        "clearly": real.type(CLEARLY),
    }
    rows = walk * int(np.diff(table.starts).max()) + len(table.rows)
    operations += rows * (2 * dimension + 10) + 2 * table.regions + 6
    return Evaluator(
        templates=("reals", "limits", "projection", "regions"),
        summary=f"An explicit law of {table.regions} regions.",
        shape=(len(table.direct), table.direct.shape[1]),
        tables=tables,
        fields=fields,
        operations=operations + 2 * dimension * len(table.direct),
        stack_bytes=real.itemsize * (dimension + 3),
    )


def lattice_evaluator(
    lattice: Lattice, table: Table, layout: Layout | None, real: np.dtype[Any]
) -> Evaluator:
    """Return the C code that evaluates the `lattice` of `table` in the type `real`."""
    dimension = len(table.projection)
    pieces = lattice.pieces if len(lattice.pieces) else np.zeros((1, dimension + 1))
    planes = np.vstack([pieces, lattice.facets])
    signs = signs_of(planes[:, :-1])
    slopes = np.pad(planes[:, :-1] * signs[:, None], ((0, 0), (0, dimension == 0)))
    order = arranged(lattice.terms, len(pieces), slopes.astype(real), signs)
    reals = {"slopes": slopes[order.firsts], "offsets": planes[order.order, -1]}
    tables, fields, operations = _projected(table, layout, real, reals)
    fields["highest"] = np.finfo(real).max
    fields["margin"] = real.type(1.2 * WIDEST_MARGIN)  # over that of any region
    return Evaluator(
        templates=("reals", "limits", "projection", "planes", "lattice"),
        summary=order.summary,
        shape=(len(table.direct), table.direct.shape[1]),
        tables=tables | order.tables,
        fields=fields | order.fields,
        operations=operations + order.operations + 2 * dimension * len(order.firsts) + 7,
        stack_bytes=real.itemsize * (dimension + 3 + len(pieces)),
    )


def _projected(
    table: Table, layout: Layout | None, real: np.dtype[Any], reals: dict[str, Array]
) -> tuple[dict[str, Indices], dict[str, Any], int]:
    """Return the tables, `reals` among them, the fields and the work of ``projection.c.in``."""
    reals = {"projection": table.projection} | reals
    if table.direct.any():
        reals["direct"] = table.direct
    places, values = np.reshape(layout.fixed_parameters if layout else (), (-1, 2)).T
    if len(places):
        share = max(SAME_VALUE, 2 * float(np.finfo(real).eps))
        allowed = share * np.where(values, np.abs(values), 1e-3)
        reals["fixed_values"] = np.column_stack([values, allowed])
    tables = as_tables(reals, table.limits, layout, real)
    if len(places):
        tables["fixed_places"] = index_table(places)
    results, parameters = table.direct.shape
    dimension = len(table.projection)
    fields = {
        "dimension": dimension,
        "most_dimension": dimension,
        "fixed": len(places),
        "near": real.type(NEAR),
        "has_direct": int("direct" in tables),
        "largest": real.type(_largest_parameter(table, real)),
        "rounding": real.type(ROUNDING if real.itemsize == 8 else FLOAT_ROUNDING),
    }
    projecting = 2 * parameters + dimension * (4 * parameters + 2) + 3 * len(places)
    return tables, fields, projecting + results * (2 * parameters * ("direct" in tables) + 2)


def _largest_parameter(table: Table, real: np.dtype[Any]) -> float:
    """Return a size of the parameter's entries up to which no sum can overflow."""
    point = 1 + np.abs(table.projection).sum()
    gain = 1 + np.abs(table.gains).sum(axis=2).max() + np.abs(table.direct).sum()
    return float(np.finfo(real).max) / (8 * point * gain)


def _shared_planes(rows: Array, real: np.dtype[Any]) -> tuple[Array, Indices]:
    """Return the planes that differ once rounded to `real`, and each row as in C's `facets`."""
    flipped = signs_of(rows[:, :-1]) < 0
    planes = np.where(flipped[:, None], -rows, rows)
    planes[np.abs(planes) < 1e-3 * np.finfo(real).eps] = 0.0
    planes, which = _distinct(planes, real)
    return planes, 2 * which + flipped


def _distinct(rows: Array, real: np.dtype[Any]) -> tuple[Array, Indices]:
    """Return the rows that differ once rounded to `real`, and which of them each row is."""
    if rows.size == 0:
        return np.zeros((1, max(rows.shape[1], 2))), np.zeros(len(rows), dtype=np.intp)
    _, first, which = np.unique(rows.astype(real), True, True, axis=0)
    return rows[first], which.ravel()

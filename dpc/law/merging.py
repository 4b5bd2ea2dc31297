"""The smaller law of the leading results: shared functions, and merged regions.

Two regions with disjoint interiors have a convex union exactly when they lie on the two sides
of a common facet and each meets all the other's remaining rows. Those rows then describe the
union. Neighbours with the same function are merged until no such pair is left.
"""

from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from dpc.common.arrays import Array, Indices, ones_where_zero
from dpc.geometry.cone import facets, interior_point
from dpc.law.table import Table

#: Functions, or rows, that differ by less than this share of their size are the same.
SAME_SHARE = 1e-11


@dataclass
class _Piece:
    """One region, or the convex union of several."""

    rows: Array
    neighbours: Indices  # for each row, as in the table that the pieces came from
    members: list[int]
    adjacent: set[int]  # the pieces with the same function that touch this one


def leading_results(table: Table, count: int) -> Table:
    """Return the table of the first `count` results."""
    gains = table.gains[:, :count]
    distinct, shared = np.unique(representatives(gains, table.scales[:count]), return_inverse=True)
    functions = shared[table.functions]
    pieces = _merged(table, functions)

    number = np.empty(table.regions, dtype=np.intp)
    for k, piece in enumerate(pieces):
        number[piece.members] = k
    first = [piece.members[0] for piece in pieces]
    neighbours = np.concatenate([piece.neighbours for piece in pieces])
    return replace(
        table,
        rows=np.vstack([piece.rows for piece in pieces]),
        starts=np.cumsum([0] + [len(piece.rows) for piece in pieces]),
        neighbours=np.where(neighbours >= 0, number[np.maximum(neighbours, 0)], neighbours),
        functions=functions[first],
        gains=gains[distinct],
        direct=table.direct[:count],
        limits=table.limits[:, :count],
        scales=table.scales[:count],
        margins=np.array([table.margins[piece.members].min() for piece in pieces]),
        centres=table.centres[first],
        active=np.array([np.bitwise_and.reduce(table.active[piece.members]) for piece in pieces]),
    )


def representatives(gains: Array, scales: Array) -> Indices:
    """Return, for each function in `gains`, the index of an equal one that stands for it."""
    size = ones_where_zero(scales + np.linalg.norm(gains, axis=2))
    shapes = np.hstack([(gains / size[:, :, None]).reshape(len(gains), -1), np.log(size)])
    keys = shapes @ np.cos(np.arange(shapes.shape[1]))
    chosen = np.arange(len(gains))
    recent: deque[int] = deque()
    for k in np.argsort(keys, kind="stable").tolist():
        while recent and keys[k] - keys[recent[0]] > SAME_SHARE * shapes.shape[1]:
            recent.popleft()
        same = (other for other in recent if np.abs(shapes[other] - shapes[k]).max() <= SAME_SHARE)
        chosen[k] = next(same, k)
        if chosen[k] == k:
            recent.append(k)
    return chosen


def _merged(table: Table, functions: Indices) -> list[_Piece]:
    """Return the pieces, in the order of their first members."""
    behind = np.split(table.neighbours, table.starts[1:-1])
    pieces = {i: _Piece(table.rows_of(i), behind[i], [i], set()) for i in range(table.regions)}
    owners = np.repeat(np.arange(table.regions), np.diff(table.starts))
    alike = (table.neighbours >= 0) & (functions[owners] == functions[table.neighbours.clip(0)])
    for i, j in zip(owners[alike].tolist(), table.neighbours[alike].tolist(), strict=True):
        if i != j:
            pieces[i].adjacent.add(j)
            pieces[j].adjacent.add(i)

    pairs = deque((i, j) for i, piece in pieces.items() for j in sorted(piece.adjacent) if i < j)
    while pairs:
        i, j = pairs.popleft()
        union = _union(pieces[i], pieces[j], table.centres) if i in pieces and j in pieces else None
        if union is None:
            continue
        union.adjacent -= {i, j}
        pieces[i] = union
        del pieces[j]
        for other in sorted(union.adjacent):
            pieces[other].adjacent = (pieces[other].adjacent - {j}) | {i}
            pairs.append((min(i, other), max(i, other)))
    return list(pieces.values())


def _union(one: _Piece, other: _Piece, centres: Array) -> _Piece | None:
    """Return the union of two pieces, if it is convex."""
    cuts = [_only_cut(a.rows, centres[b.members]) for a, b in ((one, other), (other, one))]
    if cuts[0] is None or cuts[1] is None:
        return None
    wall = one.rows[cuts[0]]
    if np.abs(wall + other.rows[cuts[1]]).max() > 10 * SAME_SHARE * np.abs(wall).max():
        return None
    kept = [np.delete(one.rows, cuts[0], axis=0), np.delete(other.rows, cuts[1], axis=0)]
    if not (_meets(other.rows, kept[0]) and _meets(one.rows, kept[1])):
        return None
    rows = np.vstack(kept)
    needed = facets(rows)
    if needed is None:
        return None
    behind = np.append(np.delete(one.neighbours, cuts[0]), np.delete(other.neighbours, cuts[1]))
    members = one.members + other.members
    adjacent = one.adjacent | other.adjacent
    return _Piece(rows[needed], behind[needed], members, adjacent)


def _only_cut(rows: Array, points: Array) -> int | None:
    """Return the one row that some of `points` break, if there is exactly one."""
    broken = np.flatnonzero((points @ rows[:, :-1].T + rows[:, -1]).min(axis=0) < 0)
    return int(broken[0]) if len(broken) == 1 else None


def _meets(region: Array, rows: Array) -> bool:
    """Say whether all of `region` meets `rows`."""
    for row in rows:
        shared = np.abs(region - row).max(axis=1).min() <= SAME_SHARE * np.abs(row).max()
        if not shared and interior_point(np.vstack([region, -row])) is not None:
            return False
    return True

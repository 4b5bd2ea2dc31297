"""Cutting a law's regions with a line or a plane of its parameter."""

from collections.abc import Iterator

import numpy as np

from dpc.common.arrays import Array, ones_where_zero
from dpc.law.table import Table

#: A vertex this many times farther out than the regions' centres stands for infinity.
INFINITY_FACTOR = 1e4


class Slice:
    """The law on a line or a plane; `embedding` gives (θ, 1) from (point, 1)."""

    def __init__(self, table: Table, embedding: Array) -> None:
        self._table = table
        self._embedding = embedding
        self._rows = table.over_parameter(table.rows) @ self._embedding

    def cells(self, box: Array) -> Iterator[tuple[int, Array]]:
        """Yield each region that the slice meets within `box`, (2, 1 or 2), with its vertices."""
        low, high = box
        starts = self._table.starts
        corners = (
            box if len(low) == 1 else np.array([low, [high[0], low[1]], high, [low[0], high[1]]])
        )
        for region in range(self._table.regions):
            vertices = corners
            for row in self._rows[starts[region] : starts[region + 1]]:
                vertices = _clip(vertices, row)
                if len(vertices) <= len(low):
                    break
            else:
                yield region, vertices

    def values(self, region: int, points: Array) -> Array:
        """Return the results of one region's function at `points`, (points, results)."""
        table = self._table
        function = table.over_parameter(table.gains[table.functions[region]])
        function[:, :-1] += table.direct
        return np.column_stack([points, np.ones(len(points))]) @ (function @ self._embedding).T

    def natural_box(self, likely: Array | None) -> Array | None:
        """Return a box around all finite vertices, within the `likely` one; None if no region."""
        if likely is not None and (cells := [vertices for _, vertices in self.cells(likely)]):
            return np.array([np.vstack(cells).min(axis=0), np.vstack(cells).max(axis=0)])
        table = self._table
        moves = table.projection @ self._embedding
        unit = 1 / ones_where_zero(np.linalg.norm(moves[:, :-1], axis=0))
        extent = 1 + np.linalg.norm(moves[:, -1]) + np.median(np.linalg.norm(table.centres, axis=1))
        far = INFINITY_FACTOR * extent * unit
        cells = [vertices for _, vertices in self.cells(np.array([-far, far]))]
        if not cells:
            return None
        vertices = np.vstack(cells)
        finite = vertices[np.all(np.abs(vertices) < 0.99 * far, axis=1)]
        if len(finite) == 0:
            return 3 * extent * np.array([-unit, unit])
        low, high = finite.min(axis=0), finite.max(axis=0)
        room = (0.04 if len(finite) == len(vertices) else 0.3) * (high - low)
        room = np.where(room > 1e-9 * unit, room, 3 * unit)
        return np.array([low - room, high + room])


def _clip(vertices: Array, row: Array) -> Array:
    """Return the part of a segment or a convex polygon where ``row @ (point, 1) ≥ 0``."""
    slack = vertices @ row[:-1] + row[-1]
    if slack.min() >= 0 or slack.max() <= 0:
        return vertices if slack.min() >= 0 else vertices[:0]
    kept = []
    for k, following in enumerate([*range(1, len(vertices)), 0]):
        if slack[k] >= 0:
            kept.append(vertices[k])
        closes_segment = len(vertices) == 2 and following == 0
        if slack[k] * slack[following] < 0 and not closes_segment:
            share = slack[k] / (slack[k] - slack[following])
            kept.append(vertices[k] + share * (vertices[following] - vertices[k]))
    return np.array(kept)

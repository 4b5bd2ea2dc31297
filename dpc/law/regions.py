"""The regions of a law, in the user's coordinates."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import cast, overload

import numpy as np
from scipy.spatial import ConvexHull

from dpc.common.arrays import Array, ones_where_zero
from dpc.law.planes import operating_point
from dpc.law.table import Table
from dpc.layout import Layout, Signal

#: A corner that lies over one by this times the region's width away is taken for a direction.
AT_INFINITY = 1e-9


@dataclass(frozen=True, eq=False)
class Region:
    """One region of a law: where ``A @ θ ≤ b``, the law is ``gain @ θ + offset``.

    Attributes
    ----------
    A : (facets, k) ndarray
        Rows of unit length; none is redundant.
    b : (facets,) ndarray
    gain : (n, k) ndarray
    offset : (n,) ndarray
    active_set : tuple of int
        The rows of the QP's G that hold with equality throughout the region.

    Examples
    --------
    >>> import dpc
    >>> qp = dpc.ParametricQP(H=1, F=-1, G=[1], E=[0], d=[2])  # z follows θ, up to 2
    >>> [region.active_set for region in qp.explicit().regions]
    [(), (0,)]
    """

    A: Array
    b: Array
    gain: Array
    offset: Array
    active_set: tuple[int, ...]
    _law: "Regions" = field(default=cast("Regions", None), repr=False)
    _index: int = field(default=0, repr=False)

    @property
    def centre(self) -> Array:
        """A whole parameter inside; as near to the operating point as the region leaves open."""
        table = self._law.table
        layout = self._law.layout
        rest = operating_point(table, layout)
        slopes = table.projection[:, :-1]
        scale = np.linalg.norm(slopes, axis=0)
        for places in chain(*map(layout.places, Signal)) if layout else ():
            scale[places] = scale[places].max()
        way = table.centres[self._index] - table.projection @ np.append(rest, 1.0)
        return rest + np.linalg.pinv(slopes / ones_where_zero(scale)) @ way / ones_where_zero(scale)

    @property
    def neighbours(self) -> tuple[int, ...]:
        """The indices of the regions that share a facet with it."""
        table = self._law.table
        i = self._index
        facing = np.searchsorted(table.starts, np.flatnonzero(table.neighbours == i), "right") - 1
        adjacent = np.union1d(table.neighbours[table.starts[i] : table.starts[i + 1]], facing)
        return tuple(j for j in adjacent.tolist() if j >= 0 and j != i)

    @property
    def active(self) -> tuple[str, ...]:
        """The names of its active bounds, as in `Solution.active`; "row 3" where it has none."""
        names = self._law.table.names
        active_names = (names[i] if i < len(names) else f"row {i}" for i in self.active_set)
        return tuple(filter(None, dict.fromkeys(active_names)))

    def vertices(self) -> Array:
        """Return its corners, (count, dimension), in the coordinates of the law's `projection`.

        An unbounded region has only some, or none.
        """
        table = self._law.table
        return _corners(table.rows_of(self._index), table.centres[self._index])


class Regions(Sequence[Region]):
    """A read-only sequence that builds each `Region` when it is asked for."""

    def __init__(self, table: Table, layout: Layout | None = None) -> None:
        self.table = table
        self.layout = layout

    def __len__(self) -> int:
        return self.table.regions

    @overload
    def __getitem__(self, index: int) -> Region: ...
    @overload
    def __getitem__(self, index: slice) -> list[Region]: ...
    def __getitem__(self, index: int | slice) -> Region | list[Region]:
        if isinstance(index, slice):
            return [self[i] for i in range(len(self))[index]]
        table = self.table
        i = range(len(self))[index]
        rows = table.over_parameter(table.rows_of(i))
        rows /= np.linalg.norm(rows[:, :-1], axis=1, keepdims=True)
        function = table.over_parameter(table.gains[table.functions[i]])
        active = np.flatnonzero(np.unpackbits(table.active[i], bitorder="little"))
        return Region(
            A=-rows[:, :-1],
            b=rows[:, -1].copy(),
            gain=function[:, :-1] + table.direct,
            offset=function[:, -1].copy(),
            active_set=tuple(active.tolist()),
            _law=self,
            _index=i,
        )

    def __repr__(self) -> str:
        return f"<{len(self)} regions>"


def _corners(rows: Array, centre: Array) -> Array:
    """Return the vertices of the polyhedron `rows`, which has `centre` inside.

    They are the facets of the polar set, which is the hull of the rows and the origin.
    """
    polar = -rows[:, :-1] / (rows @ np.append(centre, 1.0))[:, None]
    if (size := len(centre)) == 0 or np.linalg.matrix_rank(polar) < size:
        return np.zeros((0, size))
    if size == 1:
        return centre + 1 / polar
    round_ = np.linalg.inv(np.linalg.qr(polar, mode="r"))  # makes a sliver well conditioned
    planes = ConvexHull(np.vstack([polar @ round_, np.zeros(size)])).equations
    planes = planes[np.unique(planes.round(9), True, axis=0)[1]]
    planes = planes[planes[:, -1] < -AT_INFINITY]
    return centre + planes[:, :-1] / -planes[:, -1:] @ round_.T

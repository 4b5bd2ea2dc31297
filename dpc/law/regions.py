"""The regions of a law, in the user's coordinates."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import overload

import numpy as np

from dpc.common.arrays import Array
from dpc.law.table import Table


@dataclass(frozen=True, eq=False)
class Region:
    """Where ``A @ θ ≤ b``, the law is ``gain @ θ + offset``.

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


class Regions(Sequence[Region]):
    """A read-only sequence that builds each `Region` when it is asked for."""

    def __init__(self, table: Table) -> None:
        self._table = table

    def __len__(self) -> int:
        return self._table.regions

    @overload
    def __getitem__(self, index: int) -> Region: ...
    @overload
    def __getitem__(self, index: slice) -> list[Region]: ...
    def __getitem__(self, index: int | slice) -> Region | list[Region]:
        if isinstance(index, slice):
            return [self[i] for i in range(len(self))[index]]
        table, i = self._table, range(len(self))[index]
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
        )

    def __repr__(self) -> str:
        return f"<{len(self)} regions>"

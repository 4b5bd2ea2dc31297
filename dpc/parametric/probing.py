"""Finding active sets by solving the QP at a point: to start, and to jump over slivers."""

from collections.abc import Iterator

import cython
import numpy as np

from dpc.common.arrays import Array, Flags, Indices
from dpc.parametric.online import LeastDistance
from dpc.parametric.register import UNMET
from dpc.parametric.space import SearchSpace

if not cython.compiled:
    from math import fabs

    from dpc.common.buffers import flat
    from dpc.geometry.cone import Cone
    from dpc.parametric.register import Register

#: How far past a facet to look, relative to the size of the point.
STEPS = (1e-9, 1e-7, 1e-5)


class Prober:
    """The solver that finds the active set at a point, as a bit mask of shape (1, bytes)."""

    def __init__(self, space: SearchSpace) -> None:
        movable = space.M.any(axis=1)
        self.width = space.sides.shape[1] - 1
        self.bytes = (len(space.M) + 7) // 8
        self.movable = np.flatnonzero(movable)
        self.excess, self.limits = -space.sides[movable], space.sides[~movable]
        self.problem = LeastDistance(space.M[movable])
        self.cone = Cone(len(space.M) + 1, self.width)
        self.on_facet = np.zeros(self.width - 1)
        self.x = np.zeros(self.width + 1)  # (t, 1, ε)
        self.unsettled: list[Array] = []

    def starts(self) -> Iterator[Indices]:
        """Yield the active sets of points scattered around the origin, which is feasible."""
        generator = np.random.default_rng(0)
        for attempt in range(200):
            point = generator.normal(size=self.width - 1) * 0.1 ** (1 + attempt % 5)
            self.x = np.append(point, [1.0, 0.01 ** (4 + attempt % 3)])
            active_set = self._active_set()
            if active_set is not None:
                yield active_set

    def beyond(
        self, rows: Array, centre: Array, facet: int, register: Register, kept: Flags
    ) -> list[Indices]:
        """Return the active sets just past row `facet` of the region with `rows`, nearest first.

        They end with one that is `kept` as a region; else a feasible point goes to `unsettled`.
        """
        sets: list[Indices] = []
        if not self._find_point_on(rows, centre, facet):
            return sets
        size = 0.0
        for c in range(self.width - 1):
            size = max(size, fabs(self.on_facet[c]))
        for step in STEPS:
            self._go_past(rows, facet, step * (1.0 + size))
            active_set = self._active_set()
            if active_set is None:
                return sets
            sets.append(active_set)
            number = register.find(active_set, 0)
            if number != UNMET and kept[number]:
                return sets
        self._go_past(rows, facet, 0.5 * step * (1.0 + size))
        self.unsettled.append(np.array(self.x[: self.width - 1]))
        return sets

    def _find_point_on(self, rows: Array, centre: Array, facet: int) -> bool:
        """Put `on_facet` between the `centre` and a point that breaks this facet alone."""
        last = self.width - 1
        if not self.cone.assign(rows, facet):
            return False
        here = rows[facet, last]
        there = rows[facet, last]
        for c in range(last):
            self.on_facet[c] = self.cone.centre[c] / self.cone.centre[last]
            here += rows[facet, c] * centre[c]
            there += rows[facet, c] * self.on_facet[c]
        if not there < 0 < here:
            return False
        for c in range(last):
            self.on_facet[c] = centre[c] + (self.on_facet[c] - centre[c]) * here / (here - there)
        return True

    def _go_past(self, rows: Array, facet: int, distance: float) -> None:
        """Put `x` at this `distance` beyond the point `on_facet` of row `facet`."""
        for c in range(self.width - 1):
            self.x[c] = self.on_facet[c] - distance * rows[facet, c]
        self.x[self.width] = 1e-3 * distance

    def _at_x(self, rows: Array, row: int) -> float:
        """Return the value of ``rows[row]`` at the point `x`."""
        total = 0.0
        for c in range(self.width + 1):
            total += rows[row, c] * self.x[c]
        return total

    def _active_set(self) -> Indices | None:
        """Return the active set at the point `x`, or None if it is infeasible."""
        for row in range(self.limits.shape[0]):
            if self._at_x(self.limits, row) < 0:
                return None
        excess = np.empty(self.excess.shape[0])
        entries = flat(excess)
        for row in range(self.excess.shape[0]):
            entries[row] = self._at_x(self.excess, row)
        answer = self.problem.solve_in_place(excess)
        if answer is None:
            return None
        mask = bytearray(self.bytes)
        for place in answer[5].tolist():
            if place > 0:
                row = self.movable[place - 1]
                mask[row >> 3] |= 1 << (row & 7)
        return np.ndarray((1, self.bytes), np.uint8, mask)

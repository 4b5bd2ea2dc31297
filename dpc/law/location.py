"""Point location and evaluation: a walk from region to region.

The walk starts in the first region and leaves each one through the facet that the point
breaks most; a long walk takes the broken facets in turn, so that it cannot circle. The
feasible set is convex, so breaking a facet on its boundary proves the point infeasible. A walk
that does not arrive (the point is in a sliver, or within rounding of a facet) ends in a scan
for the region that the point misses least.
"""

from typing import Any

import cython
import numpy as np

from dpc.common.arrays import Array, Indices
from dpc.law import table as tables
from dpc.law.table import Table
from dpc.layout import Layout

if not cython.compiled:
    from math import fabs, isfinite

    from dpc.common.buffers import Packer, flat, store

#: The most regions that a walk passes through before all of them are scanned.
LONGEST_WALK = 512

# Copies, so that the compiled loops hold them as C numbers.
ROUNDING = tables.ROUNDING
CLEARLY = tables.CLEARLY
NEAR = tables.NEAR
GREEDY_STEPS = tables.GREEDY_STEPS
BOUNDARY = tables.BOUNDARY
OUTSIDE = tables.OUTSIDE
NOT_FINITE = tables.NOT_FINITE
_empty = np.empty


class Locator:
    """Evaluates one table. It keeps no state between calls."""

    def __init__(self, table: Table, layout: Layout | None = None) -> None:
        self.projection = np.ascontiguousarray(table.projection)
        self.rows = np.ascontiguousarray(table.rows)
        self.gains = np.ascontiguousarray(table.gains)
        self.direct = np.ascontiguousarray(table.direct)
        self.limits = np.ascontiguousarray(table.limits)
        self.margins = np.ascontiguousarray(table.margins)
        self.starts = np.ascontiguousarray(table.starts, dtype=np.intp)
        self.neighbours = np.ascontiguousarray(table.neighbours, dtype=np.intp)
        self.functions = np.ascontiguousarray(table.functions, dtype=np.intp)
        self.results, self.parameters = table.direct.shape
        self.dimension = len(table.projection)
        self.packer = Packer(layout.parts if layout else {}, {})
        self.has_parts = layout is not None
        self.has_direct = bool(table.direct.any())

    def value(self, given: Any) -> Array | None:
        """Return the result for a whole parameter or `Arguments`; None unless plain and inside."""
        space = _empty(self.parameters + self.dimension + 1)
        result = _empty(self.results)
        theta, first = flat(space), self.dimension + 1  # the projected point comes first
        if type(given) is dict:
            plain = self.has_parts and self.packer.pack_into(theta, first, given)
        else:
            plain = store(theta, first, given, self.parameters)
        if not plain or self._evaluate(theta, first, theta, flat(result), 0) < 0:
            return None
        return result

    def values(self, thetas: Array) -> tuple[Array, Indices]:
        """Return the results and the regions for the rows of a C-ordered float array."""
        count = len(thetas)
        point = _empty(self.dimension + 1)
        results = _empty((count, self.results))
        regions = _empty(count, dtype=np.intp)
        self._evaluate_all(flat(thetas), flat(point), flat(results), regions)
        return results, regions

    def _evaluate_all(self, thetas: Array, point: Array, results: Array, regions: Indices) -> None:
        """Evaluate each of `thetas` into `results` and `regions`, without the GIL."""
        with cython.nogil:
            for k in range(regions.shape[0]):
                regions[k] = self._evaluate(
                    thetas, k * self.parameters, point, results, k * self.results
                )

    def _evaluate(self, theta: Array, first: int, point: Array, result: Array, at: int) -> int:
        """Evaluate the parameter that begins at `first` into `result`, from `at` on."""
        size = 1.0
        terms = 1.0
        check = 0.0
        for j in range(self.parameters):
            check += 0.0 * theta[first + j]
        for i in range(self.dimension):
            total = self.projection[i, self.parameters]
            for j in range(self.parameters):
                term = self.projection[i, j] * theta[first + j]
                total += term
                terms += fabs(term)
            point[i] = total
            size += fabs(total)
        if not isfinite(check + terms):
            return NOT_FINITE
        region = self._walk(point, size, ROUNDING * (size + terms))
        if region < 0:
            return region
        function = self.functions[region]
        for i in range(self.results):
            total = self.gains[function, i, self.dimension]
            for j in range(self.dimension):
                total += self.gains[function, i, j] * point[j]
            for j in range(self.parameters if self.has_direct else 0):
                total += self.direct[i, j] * theta[first + j]
            check += 0.0 * total
            result[at + i] = min(max(total, self.limits[0, i]), self.limits[1, i])
        return region if isfinite(check) else NOT_FINITE

    def _slack(self, row: int, point: Array) -> float:
        """Return the value of facet `row` at `point`, which is negative outside it."""
        slack = self.rows[row, self.dimension]
        for j in range(4):  # a fixed count, which the compiler unrolls; most laws need no more
            if j < self.dimension:
                slack += self.rows[row, j] * point[j]
        for j in range(4, self.dimension):
            slack += self.rows[row, j] * point[j]
        return slack

    def _walk(self, point: Array, size: float, rounding: float) -> int:
        """Walk from the first region to the one that holds `point`, and return it or `OUTSIDE`."""
        region = 0
        previous = OUTSIDE
        for step in range(LONGEST_WALK):
            # Selections, not branches: which rows are broken cannot be predicted.
            least = 0.0
            outermost = 0.0
            strongest = -rounding
            ahead = OUTSIDE
            for row in range(self.starts[region], self.starts[region + 1]):
                slack = self._slack(row, point)
                neighbour = self.neighbours[row]
                least = min(least, slack)
                outermost = min(outermost, slack * (neighbour == BOUNDARY))
                if step >= GREEDY_STEPS and slack < -rounding:
                    slack = -rounding * (2.0 + (row + 7) * (step + 3) % 101)
                slack *= (neighbour >= 0) & (neighbour != previous)
                ahead = neighbour if slack < strongest else ahead
                strongest = min(strongest, slack)
            if least >= -rounding:
                return region
            if outermost < -CLEARLY * size - rounding:
                return OUTSIDE
            if ahead == OUTSIDE:
                break
            previous = region
            region = ahead
        return self._scan(point, size, rounding)

    def _scan(self, point: Array, size: float, rounding: float) -> int:
        """Return the region that the point misses by the least share of its margin."""
        best = OUTSIDE
        least = 1.0
        for region in range(self.functions.shape[0]):
            allowed = self.margins[region] * size + rounding
            outwards = allowed / (self.margins[region] * min(size, NEAR) + rounding)
            missed = 0.0
            for row in range(self.starts[region], self.starts[region + 1]):
                slack = self._slack(row, point)
                missed = max(missed, -slack * (outwards if self.neighbours[row] == BOUNDARY else 1))
                if missed >= least * allowed:
                    break
            if missed < least * allowed:
                best = region
                least = missed / allowed
        return best

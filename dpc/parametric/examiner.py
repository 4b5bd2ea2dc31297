"""Examining a batch of active sets: which have a region, and what lies around each."""

from typing import NamedTuple

import cython
import numpy as np

from dpc.common import arrays
from dpc.common.arrays import Array, Flags, Indices

if not cython.compiled:
    from math import fabs, sqrt

    from dpc.geometry.cone import FACET, Cone
    from dpc.parametric.conditions import Conditions
    from dpc.parametric.crossing import Crossing

_CANCELLED = arrays.CANCELLATION_SHARE


class ExaminedBatch(NamedTuple):
    """The regions, facets and proposals that one batch gave. Rows and gains act on (t, 1)."""

    kept: Flags  # per active set: whether it has a region
    facet_counts: Indices  # per region
    centres: Array  # per region
    gains: Array  # per region
    steepness: Array  # per region: the size of v's gain
    rows: Array  # per facet, with unit normals
    boundary: Flags  # per facet: whether it bounds the feasible set
    proposal_facets: Indices  # per proposal: the facet that it lies behind
    proposals: Indices  # per proposal: its active set, as a bit mask


class Examiner:
    """One thread's workspace, for batches of up to `batch` active sets.

    The law's result is ``result_v @ v + result_x @ x``. The last row of `M` is the horizon.
    """

    def __init__(
        self, M: Array, sides: Array, result_v: Array, result_x: Array, batch: int
    ) -> None:
        rows = len(M)
        width = sides.shape[1] - 1
        self.region = Conditions(M, sides)
        self.crossing = Crossing(M, sides)
        self.cone = Cone(rows, width)
        self.source = np.zeros(rows, dtype=np.intp)  # the problem's row for each of the cone's
        self.slack = np.zeros(rows)
        self.result_v = result_v.copy()
        self.result_x = result_x.copy()
        self.kept = np.empty(batch, dtype=np.uint8)
        self.facet_counts = np.empty(batch, dtype=np.intp)
        self.centres = np.empty((batch, width - 1))
        self.gains = np.empty((batch, len(result_v), width))
        self.steepness = np.empty(batch)
        self.rows = np.empty((batch * rows, width))
        self.boundary = np.empty(batch * rows, dtype=np.uint8)
        self._make_room(16 * batch)

    def examine(self, sets: Indices) -> ExaminedBatch:
        """Examine the bit masks `sets`, without holding the interpreter's lock."""
        if len(sets) > self.kept.shape[0]:
            raise IndexError(f"{len(sets)} sets do not fit a batch of {self.kept.shape[0]}.")
        self._examine_all(sets)
        if self.proposed > self.proposals.shape[0]:
            self._make_room(2 * self.proposed)
            self._examine_all(sets)
        return ExaminedBatch(
            np.asarray(self.kept)[: len(sets)].astype(bool),
            np.asarray(self.facet_counts)[: self.regions].copy(),
            np.asarray(self.centres)[: self.regions].copy(),
            np.asarray(self.gains)[: self.regions].copy(),
            np.asarray(self.steepness)[: self.regions].copy(),
            np.asarray(self.rows)[: self.facets].copy(),
            np.asarray(self.boundary)[: self.facets].astype(bool),
            np.asarray(self.proposal_facets)[: self.proposed].copy(),
            np.asarray(self.proposals)[: self.proposed].copy(),
        )

    def _make_room(self, proposals: int) -> None:
        """Allocate the arrays for this number of `proposals`."""
        self.proposal_facets = np.empty(proposals, dtype=np.int32)
        self.proposals = np.empty((proposals, self.crossing.bytes), dtype=np.uint8)

    def _examine_all(self, sets: Indices) -> None:
        """Examine each of the `sets`, and store the region and the facets of any that has one."""
        self.regions = 0
        self.facets = 0
        self.proposed = 0
        with cython.nogil:
            for index in range(sets.shape[0]):
                self.kept[index] = self.region.build(sets, index) and self._has_region()
                if self.kept[index]:
                    self._store_region()
                    self._store_facets(sets, index)
                    self.regions += 1

    def _has_region(self) -> bool:
        """Load the conditions into the cone, and say whether they leave it an interior.

        A condition that vanishes is judged by its ε part.
        """
        width = self.region.width
        count = 0
        for row in range(self.region.rows):
            if self.region.length[row] > 0.0:
                if self.region.value[width - 1, row] == -self.region.length[row]:
                    return False  # a negative constant
                self.source[count] = row
                for c in range(width):
                    self.cone.row[count, c] = self.region.value[c, row]
                count += 1
            elif self.region.value[width, row] < 0.0:
                return False
        self.cone.count = 0
        while self.cone.count < count:  # apart from the writing, which a read would wait for
            self.cone.push()
        return self.cone.has_interior()

    def _store_region(self) -> None:
        """Store the present region's centre, steepness and affine function."""
        last = self.region.width - 1
        for c in range(last):
            self.centres[self.regions, c] = self.cone.centre[c] / self.cone.centre[last]
        self.steepness[self.regions] = self.region.steepness
        for i in range(self.result_v.shape[0]):
            for c in range(last + 1):
                total = self.result_x[i, c]
                size = fabs(total)
                for j in range(self.region.variables):
                    term = self.result_v[i, j] * self.region.v[j, c]
                    total += term
                    size += fabs(term)
                # An input on its bound must not depend on t, however far out t is.
                self.gains[self.regions, i, c] = total if fabs(total) > _CANCELLED * size else 0.0

    def _store_facets(self, sets: Indices, index: int) -> None:
        """Find the facets of the region of ``sets[index]``, and store what lies behind each."""
        self.cone.find_facets()
        for i in range(self.cone.count):
            self.slack[i] = self.cone.slack_at_centre(i)
        first = self.facets
        for i in range(self.cone.count - 1):
            if self.cone.verdict[i] != FACET or not self._store_row(i):
                continue
            tolerance = 4.0 * self.cone.tolerance[i]
            if self.cone.count < self.region.rows or self._is_repeated(i, tolerance):
                self.crossing.cross_degenerate(self.region, sets, index, self.source[i], tolerance)
            else:
                self.crossing.cross_plain(self.region, sets, index, self.source[i])
            self._store_proposals()
            self.facets += 1
        self.facet_counts[self.regions] = self.facets - first

    def _store_row(self, i: int) -> bool:
        """Store the cone's row `i` as a facet with a unit normal; return False if it has none."""
        square = 0.0
        for c in range(self.cone.width - 1):
            square += self.cone.row[i, c] * self.cone.row[i, c]
        if square == 0.0:
            return False
        inverse = 1.0 / sqrt(square)
        for c in range(self.cone.width):
            self.rows[self.facets, c] = self.cone.row[i, c] * inverse
        return True

    def _is_repeated(self, i: int, tolerance: float) -> bool:
        """Say whether another condition has the same plane as the cone's row `i`."""
        reach = 0.0
        for c in range(self.cone.width):
            reach += tolerance * fabs(self.cone.centre[c])
        for other in range(self.cone.count):
            if fabs(self.slack[other] - self.slack[i]) <= reach and other != i:
                apart = 0.0
                for c in range(self.cone.width):
                    apart = max(apart, fabs(self.cone.row[other, c] - self.cone.row[i, c]))
                if apart <= tolerance:
                    return True
        return False

    def _store_proposals(self) -> None:
        """Copy the crossing's proposals; those that find no room are still counted."""
        self.boundary[self.facets] = self.crossing.boundary
        for k in range(self.crossing.proposed):
            if self.proposed < self.proposals.shape[0]:
                self.proposal_facets[self.proposed] = self.facets
                for byte in range(self.crossing.bytes):
                    self.proposals[self.proposed, byte] = self.crossing.sets[k, byte]
            self.proposed += 1

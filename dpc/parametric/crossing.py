"""The active sets on the far side of a facet.

Where one condition alone reaches zero on the facet, its row is dropped or added. If it
depends on the active rows it replaces one of them, and which one may vary along the facet,
so each is proposed. If it can replace none, the facet bounds the feasible set.

Where several conditions reach zero together, the perturbation ε p pulls them apart, and the
facet becomes a stack of infinitely thin regions. They are passed one at a time, each by the
rule above, until no condition is left that falls in the direction of the crossing.
"""

import cython
import numpy as np

from dpc.common.arrays import Array, Indices

if not cython.compiled:
    from math import fabs

    from dpc.geometry.cone import Cone
    from dpc.geometry.tableau import NONE
    from dpc.parametric.conditions import DEPENDENT, Conditions

#: A row this close to the span of the active ones may give a region too thin to keep, so
#: the sets beyond that region are proposed as well.
NEARLY_DEPENDENT = 1e-5
#: The most active sets that one degenerate facet may pass through.
LONGEST_PASSAGE = 2048


class Crossing:
    """A workspace for crossing facets; the first `proposed` rows of `sets` then hold the result."""

    def __init__(self, M: Array, sides: Array) -> None:
        rows, variables = M.shape
        self.passing = Conditions(M, sides)
        self.cone = Cone(rows, sides.shape[1] - 1)
        self.bytes = (rows + 7) // 8
        self.sets = np.zeros((LONGEST_PASSAGE + variables + 2, self.bytes), dtype=np.uint8)
        self.arrived = np.zeros(LONGEST_PASSAGE + variables + 2, dtype=np.intp)
        self.normal = np.zeros(sides.shape[1] - 1)
        self.fall = np.zeros(rows)  # of a condition, per unit of distance past the facet
        self.tight = np.zeros(rows, dtype=np.intp)  # whether it is zero all over the facet
        self.proposed = 0
        self.boundary = False

    def cross_plain(self, region: Conditions, sets: Indices, index: int, row: int) -> None:
        """Cross the facet of ``sets[index]`` on which only the condition of `row` is zero."""
        self.proposed = 0
        self.boundary = False
        if region.place[row] >= 0:
            self._propose(sets, index, row, NONE)
            return
        distance = region.express(row)
        if distance > DEPENDENT:
            self._propose(sets, index, row, NONE)
        if distance < NEARLY_DEPENDENT:
            self._propose_exchanges(region, sets, index, row)
        self.boundary = self.proposed == 0

    def cross_degenerate(
        self, region: Conditions, sets: Indices, index: int, row: int, tolerance: float
    ) -> None:
        """Cross the facet of `row`, with which other conditions agree within `tolerance`."""
        for c in range(region.width):
            self.normal[c] = region.value[c, row] / region.length[row]
        self.proposed = 0
        self.boundary = False
        self._propose(sets, index, NONE, NONE)
        current = 0
        while current < self.proposed and self.proposed <= LONGEST_PASSAGE:
            self.arrived[current] = self._pass(current, tolerance)
            current += 1
        self.proposed = 0
        for k in range(current):
            if self.arrived[k]:
                self._propose(self.sets, k, NONE, NONE)
        self.boundary = self.boundary and self.proposed == 0

    def _pass(self, index: int, tolerance: float) -> bool:
        """Propose what follows ``sets[index]``, or return True if it holds past the facet."""
        if not self.passing.build(self.sets, index):
            return False
        self._compare_with_facet(tolerance)
        if index > 0 and not self._touches_facet():
            return False
        row = self._first_to_fail()
        if row == NONE:
            return True
        first = self.proposed
        if self.passing.place[row] >= 0 or self.passing.express(row) > DEPENDENT:
            self._propose(self.sets, index, row, NONE)
        else:
            leaving = self._first_to_leave(row)
            if leaving != NONE:
                self._propose(self.sets, index, row, leaving)
            else:
                self._propose_exchanges(self.passing, self.sets, index, row)
            if self.proposed == first:
                self.boundary = True
        self._forget_repeats(first)
        return False

    def _compare_with_facet(self, tolerance: float) -> None:
        """Store how fast each condition falls across the facet, and whether it is zero on it."""
        for row in range(self.passing.rows):
            length = self.passing.length[row]
            fall = 0.0
            apart = 0.0
            if length > 0.0:
                for c in range(self.passing.width):
                    fall += self.passing.value[c, row] * self.normal[c]
                for c in range(self.passing.width):
                    apart = max(apart, fabs(self.passing.value[c, row] - fall * self.normal[c]))
            self.fall[row] = fall
            self.tight[row] = apart <= tolerance * length

    def _touches_facet(self) -> bool:
        """Say whether the conditions that are not tight leave room on the facet's plane."""
        self.cone.count = 0
        for row in range(self.passing.rows):
            if not self.tight[row]:
                for c in range(self.passing.width):
                    on_plane = self.passing.value[c, row] - self.fall[row] * self.normal[c]
                    self.cone.row[self.cone.count, c] = on_plane
                self.cone.push()
        return self.cone.count > 0 and self.cone.has_interior()

    def _distance_to_zero(self, row: int) -> float:
        """Return how far past the facet, in units of ε, the tight condition `row` fails."""
        return self.passing.value[self.passing.width, row] / self.fall[row]

    def _first_to_fail(self) -> int:
        """Return the tight condition that fails first past the facet, or `NONE`."""
        first = NONE
        for row in range(self.passing.rows):
            if self.tight[row] and self.fall[row] > 0.0:  # noqa: SIM102
                if first == NONE or self._distance_to_zero(row) < self._distance_to_zero(first):
                    first = row
        return first

    def _first_to_leave(self, entering: int) -> int:
        """Return the active row of infinitesimal multiplier that `entering` drives out first."""
        distance = self._distance_to_zero(entering)
        first = NONE
        least = 0.0
        for i in range(self.passing.size):
            row = self.passing.active[i]
            share = self.passing.share[i] * self.passing.release[i]
            if self.tight[row] and share > DEPENDENT:
                multiplier = self.passing.value[self.passing.width, row] - distance * self.fall[row]
                if first == NONE or multiplier / share < least:
                    first = row
                    least = multiplier / share
        return first

    def _propose_exchanges(self, region: Conditions, sets: Indices, index: int, row: int) -> None:
        """Propose each set in which `row` replaces an active row that it depends on."""
        for i in range(region.size):
            if region.share[i] * region.release[i] > DEPENDENT:
                self._propose(sets, index, row, region.active[i])

    def _propose(self, sets: Indices, index: int, row: int, other: int) -> None:
        """Append ``sets[index]`` with up to two rows switched."""
        for k in range(self.bytes):
            self.sets[self.proposed, k] = sets[index, k]
        if row != NONE:
            self.sets[self.proposed, row >> 3] ^= 1 << (row & 7)
        if other != NONE:
            self.sets[self.proposed, other >> 3] ^= 1 << (other & 7)
        self.proposed += 1

    def _forget_repeats(self, first: int) -> None:
        """Drop the proposals from `first` on that this passage has already met."""
        end = self.proposed
        self.proposed = first
        for new in range(first, end):
            old = 0
            while old < first and not self._same(old, new):
                old += 1
            if old == first:
                self._propose(self.sets, new, NONE, NONE)

    def _same(self, one: int, other: int) -> bool:
        """Say whether the proposals `one` and `other` are the same active set."""
        for k in range(self.bytes):  # noqa: SIM110
            if self.sets[one, k] != self.sets[other, k]:
                return False
        return True

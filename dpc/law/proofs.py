"""Where on a region the minimum of some affine pieces lies above the law, or below it.

Each question is one feasibility test: the region's rows, and a row for each piece that must differ
from the region's own by more than its allowance. What holds of a single piece on a whole region is
remembered, and settles most questions without a test.
"""

import cython
import numpy as np

from dpc.common import arrays
from dpc.common.arrays import Array, Indices
from dpc.law.table import Table

if not cython.compiled:
    from math import fabs

    from dpc.geometry.cone import Cone

CANCELLED = arrays.CANCELLATION_SHARE
#: It has not been tested whether a piece passes the law in a region.
UNTRIED = 0
#: The piece passes the law nowhere in the region.
NEVER = 1
#: The piece passes the law somewhere in the region.
SOMEWHERE = 2


class Prover:
    """The tests on `pieces` over (t, 1), of which `piece_of` gives each region's.

    `allowance` may only grow.

    The law is clipped at the pieces in `top`, so they never count as below it.
    """

    def __init__(
        self, table: Table, pieces: Array, piece_of: Indices, top: list[int], allowance: Array
    ) -> None:
        self.rows = np.ascontiguousarray(table.rows)
        self.starts = np.ascontiguousarray(table.starts, dtype=np.intp)
        self.centres = np.column_stack([table.centres, np.ones(table.regions)]).copy()
        self.pieces = pieces
        self.piece_of = piece_of
        self.allowance = allowance
        self.width = pieces.shape[1]
        self.rises = np.zeros((table.regions, len(pieces)), dtype=np.int8)
        self.dips = np.zeros((table.regions, len(pieces)), dtype=np.int8)
        np.asarray(self.dips)[:, top] = NEVER
        self.cone = Cone(np.diff(table.starts).max() + len(pieces) + 1, self.width)

    def overshoots(self, term: Indices, regions: Indices, most: int) -> list:
        """Return up to `most` (place in `regions`, point) where all of `term` exceeds the law."""
        failures = []
        for k in range(regions.shape[0]):
            region = regions[k]
            if self._has_lower_piece(term, region):
                continue
            self._load(region, term.shape[0])
            for j in range(term.shape[0]):
                self._push(region, term[j], 1.0, -1.0)
            if self.cone.has_interior():
                failures.append((k, self._point()))
                if len(failures) == most:
                    break
        return failures

    def shortfalls(self, term: Indices, region: int, cuts: tuple) -> list:
        """Return the parts of `cuts` in `region` where `term` is below the law, as (cuts, point).

        A part is where each piece j in `cuts` is below the law, and each piece ~j is not.
        """
        parts = []
        for k in range(term.shape[0]):
            piece = term[k]
            if ~piece in cuts or not self.dips_in(region, piece):
                continue
            self._load(region, len(cuts) + 1)
            for j in cuts:
                if j < 0:
                    self._push(region, ~j, 1.0, 1.0)
                else:
                    self._push(region, j, -1.0, -1.0)
            self._push(region, piece, -1.0, -1.0)
            if self.cone.has_interior():
                parts.append(((*cuts, piece), self._point()))
                cuts = (*cuts, ~piece)
        return parts

    def surest(self, terms: list, region: int, cuts: tuple) -> int:
        """Return the place of the term with the fewest pieces that may be below the law there."""
        best = 0
        fewest = len(self.pieces) + 1
        for place in range(len(terms)):
            term = terms[place]
            count = 0
            for k in range(term.shape[0]):
                count += self.dips_in(region, term[k]) and ~term[k] not in cuts
            if count < fewest:
                best = place
                fewest = count
        return best

    def dips_in(self, region: int, piece: int) -> bool:
        """Say whether `piece` is below the law somewhere in `region`."""
        if self.dips[region, piece] == UNTRIED:
            self.dips[region, piece] = SOMEWHERE if self._passes(region, piece, -1.0) else NEVER
        return self.dips[region, piece] == SOMEWHERE

    def _has_lower_piece(self, term: Indices, region: int) -> bool:
        """Say whether one piece is known to stay at or below the law; the likeliest is tried."""
        for k in range(term.shape[0]):
            if term[k] == self.piece_of[region] or self.rises[region, term[k]] == NEVER:
                return True
        lowest = -1
        least = 0.0
        for k in range(term.shape[0]):
            piece = term[k]
            value = 0.0
            for c in range(self.width):
                value += self.centres[region, c] * (
                    self.pieces[piece, c] - self.pieces[self.piece_of[region], c]
                )
            if value < least and self.rises[region, piece] == UNTRIED:
                lowest = piece
                least = value
        if lowest < 0:
            return False
        self.rises[region, lowest] = SOMEWHERE if self._passes(region, lowest, 1.0) else NEVER
        return self.rises[region, lowest] == NEVER

    def _passes(self, region: int, piece: int, sign: float) -> bool:
        """Say whether `piece` lies beyond the law, towards `sign`, somewhere in `region`."""
        if piece == self.piece_of[region]:
            return False
        self._load(region, 1)
        self._push(region, piece, sign, -1.0)
        return self.cone.has_interior()

    def _load(self, region: int, more: int) -> None:
        """Put the rows of `region` in the cone, with room for `more` rows."""
        self.cone.clear(self.starts[region + 1] - self.starts[region] + 1 + more)
        for i in range(self.starts[region], self.starts[region + 1]):
            for c in range(self.width):
                self.cone.row[self.cone.count, c] = self.rows[i, c]
            self.cone.push()
        for c in range(self.width):
            self.cone.row[self.cone.count, c] = 1.0 if c == self.width - 1 else 0.0
        self.cone.push()

    def _push(self, region: int, piece: int, sign: float, margin: float) -> None:
        """Add the row: `sign` × (piece − law) + `margin` × allowance ≥ 0."""
        of_law = self.piece_of[region]
        for c in range(self.width):
            gap = sign * (self.pieces[piece, c] - self.pieces[of_law, c])
            size = fabs(self.pieces[piece, c]) + fabs(self.pieces[of_law, c])
            self.cone.row[self.cone.count, c] = gap if fabs(gap) > CANCELLED * size else 0.0
        self.cone.row[self.cone.count, self.width - 1] += margin * self.allowance[region]
        self.cone.push()

    def _point(self) -> list:
        """Return the interior point that the last test gave, over (t, 1)."""
        point = []
        for c in range(self.width):
            point.append(self.cone.centre[c] / self.cone.centre[self.width - 1])
        return point

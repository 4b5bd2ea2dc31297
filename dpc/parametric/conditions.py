"""The optimality conditions of one active set, as affine functions of the parameter.

The problem is: minimise ½ |v|² subject to M v ≤ B x + ε p, with x = (t, 1). The vector p
is fixed and generic, and ε is infinitesimal: it only settles ties, so that exactly one
active set is optimal at almost every t however degenerate the problem is.

For an active set A with independent rows, factor M_A = Rᵀ Q with orthonormal rows Q. Then

    Y = R⁻ᵀ [B p]_A,    v = Qᵀ Y (x, ε),    λ_A = −R⁻¹ Y (x, ε).

Every row of the problem gives one condition: its multiplier if it is active, else its
slack, must not be negative. Rows of M are of unit length, or zero where they limit the
parameter alone. Multipliers are scaled by how far v moves when their row is let go, so all
conditions are distances in v.
"""

import cython
import numpy as np

from dpc.common.arrays import Array, Indices

if not cython.compiled:
    from math import fabs, sqrt

#: A unit row of M this close to the span of others depends on them.
DEPENDENT = 1e-10
#: A condition this small, beside the data of its row, holds with equality for every t.
VANISHING = 1e-11
#: The rounding in a condition, relative to the size of v.
ROUNDING = 3e-14
#: A condition up to this many times larger than either of those may be rounding too, and counts as
#: met. Two active sets that judge it differently then both keep a region with the same function,
#: where otherwise neither might.
DOUBTFUL = 100.0
#: The largest size of a condition that is excused in that way.
LARGEST_DOUBT = 1e-6


class Conditions:
    """A workspace for the problem with rows `M` and right-hand sides `sides` = [B p]."""

    def __init__(self, M: Array, sides: Array) -> None:
        rows, variables = M.shape
        self.rows = rows
        self.variables = variables
        self.width = sides.shape[1] - 1
        self.M_by_column = np.vstack([M.T, np.zeros(rows)]).copy()  # a zero completes the last pair
        self.sides = sides.T.copy()
        self.floor = VANISHING * (1.0 + np.linalg.norm(sides[:, : self.width], axis=1))
        self.size = 0
        self.active = np.zeros(variables + 1, dtype=np.intp)
        self.place = np.zeros(rows, dtype=np.intp)  # a row's index in `active`, or -1
        self.Q = np.zeros((variables + 1, variables))
        self.R_inverse = np.zeros((variables + 1, variables + 1))
        self.release = np.zeros(variables + 1)  # distance of an active row from the others
        self.along = np.zeros(variables + 1)
        self.share = np.zeros(variables + 1)
        self.Y = np.zeros((variables + 1, self.width + 1))
        self.v = np.zeros((variables + 1, self.width + 1))
        self.value = np.zeros((self.width + 1, rows))  # one condition per column
        self.length = np.zeros(rows)  # of a condition without its ε part; 0 if it vanishes
        self.steepness = 0.0

    def build(self, sets: Indices, index: int) -> bool:
        """Compute the conditions of the bit mask ``sets[index]``; False if its rows depend."""
        self.size = 0
        for row in range(self.rows):
            self.place[row] = -1
            if sets[index, row >> 3] >> (row & 7) & 1 and not self._append(row):
                return False
        self._solve_for_v()
        self._store_slacks()
        self._store_multipliers()
        self._store_lengths()
        return True

    def express(self, row: int) -> float:
        """Write row `row` of M as `share` times the active rows, and return the distance left.

        The distance is relative to the size of the shares, and the remainder is left in
        ``Q[size]``.
        """
        size = self.size
        for j in range(self.variables):
            self.Q[size, j] = self.M_by_column[j, row]
        for i in range(size):
            self.along[i] = 0.0
        left = self._orthogonalise()
        if left < 0.1:  # a second pass restores what cancellation took from the first
            left = self._orthogonalise()
        self.along[size] = left
        largest = 1.0
        for i in range(size):
            share = 0.0
            for k in range(i, size):
                share += self.R_inverse[i, k] * self.along[k]
            self.share[i] = share
            largest = max(largest, fabs(share))
        return left / largest

    def _orthogonalise(self) -> float:
        """Take the active rows out of ``Q[size]``, and return the length of what is left."""
        size = self.size
        for i in range(size):
            along = 0.0
            for j in range(self.variables):
                along += self.Q[i, j] * self.Q[size, j]
            for j in range(self.variables):
                self.Q[size, j] -= along * self.Q[i, j]
            self.along[i] += along
        square = 0.0
        for j in range(self.variables):
            square += self.Q[size, j] * self.Q[size, j]
        return sqrt(square)

    def _append(self, row: int) -> bool:
        """Extend Q, R⁻¹ and Y by one active row."""
        size = self.size
        if size == self.variables or self.express(row) <= 0.01 * DEPENDENT:
            return False
        inverse = 1.0 / self.along[size]
        for j in range(self.variables):
            self.Q[size, j] *= inverse
        for i in range(size):
            self.R_inverse[i, size] = -self.share[i] * inverse
        self.R_inverse[size, size] = inverse
        for c in range(self.width + 1):
            rest = self.sides[c, row]
            for i in range(size):
                rest -= self.along[i] * self.Y[i, c]
            self.Y[size, c] = rest * inverse
        self.active[size] = row
        self.place[row] = size
        self.size += 1
        return True

    def _solve_for_v(self) -> None:
        """Compute v as a function of (x, ε), and the size of its gain."""
        square = 0.0
        for j in range(self.variables):
            for c in range(self.width + 1):
                total = 0.0
                for i in range(self.size):
                    total += self.Q[i, j] * self.Y[i, c]
                self.v[j, c] = total
                if c < self.width:
                    square += total * total
        self.steepness = sqrt(square)

    def _store_slacks(self) -> None:
        """Store each row's slack as its condition."""
        rows = self.rows
        for c in range(self.width + 1):
            for row in range(rows):
                self.value[c, row] = self.sides[c, row]
            for j in range(0, self.variables, 2):  # in pairs, to halve the loads and stores
                weight = self.v[j, c]
                following = self.v[j + 1, c]
                for row in range(rows):
                    rest = self.value[c, row] - weight * self.M_by_column[j, row]
                    self.value[c, row] = rest - following * self.M_by_column[j + 1, row]

    def _store_multipliers(self) -> None:
        """Store each active row's scaled multiplier as its condition."""
        for i in range(self.size):
            square = 0.0
            for k in range(i, self.size):
                square += self.R_inverse[i, k] * self.R_inverse[i, k]
            self.release[i] = 1.0 / sqrt(square)
            for c in range(self.width + 1):
                total = 0.0
                for k in range(i, self.size):
                    total -= self.R_inverse[i, k] * self.Y[k, c]
                self.value[c, self.active[i]] = total * self.release[i]

    def _store_lengths(self) -> None:
        """Measure each condition. A slope of mere rounding would make a facet far away."""
        rows = self.rows
        last = self.width - 1
        for row in range(rows):
            self.length[row] = 0.0
        for c in range(last):
            for row in range(rows):
                self.length[row] += self.value[c, row] * self.value[c, row]
        for row in range(rows):
            slope = self.length[row]
            constant = self.value[last, row]
            length = sqrt(slope + constant * constant)
            noise = self.floor[row] + ROUNDING * self.steepness
            doubt = noise + min(DOUBTFUL * noise, LARGEST_DOUBT)
            if slope <= doubt * doubt:
                for c in range(last):
                    self.value[c, row] = 0.0
                if noise < length <= doubt:
                    self.value[self.width, row] = fabs(self.value[self.width, row])
                length = fabs(constant) if length > doubt else 0.0
            self.length[row] = length
        self.length[rows - 1] = 1.0  # the horizon

"""The online solve: the only call to quadprog, with checks on both sides of it."""

from typing import Any

import cython
import numpy as np
import quadprog

from dpc.common.arrays import Array
from dpc.errors import DataError
from dpc.parametric.normal_form import NormalForm
from dpc.parametric.optimality import OptimalityTest

if not cython.compiled:
    from math import fabs, isfinite

    from dpc.common.buffers import add_columns, flat

#: A returned point breaks no row by more than this, relative to the size of the row's terms.
FEASIBLE = 1e-9
#: A returned point misses its active rows, and the gradient misses zero, by no more than this share
#: of their terms.
OPTIMAL = 1e-8
#: quadprog has no iteration limit, and where its rounding exceeds its fixed tolerance of 2e-15
#: it can exchange two rows for ever. The largest violation is therefore scaled to this size.
SHRUNK = 0.02
#: Every row is also relaxed by about this much, each differently, so that there are no ties.
TIE_BREAK = 4e-16
#: quadprog takes a row within 4e-8 of the active rows' span for dependent. Weighting the cost
#: by 1 / MAGNIFY² leaves the optimum as it is, and narrows that to 4e-11.
MAGNIFY = 32.0

_empty = np.empty
_zeros = np.zeros


class LeastDistance:
    """Minimise ½ |v|² subject to M v ≤ b, for many b."""

    def __init__(self, M: Array) -> None:
        self.inverse_factor = MAGNIFY * np.eye(M.shape[1])
        self.zero = np.zeros(M.shape[1])
        self.normals = np.asfortranarray(-M.T) if len(M) else None

    def solve(self, excess: Array) -> tuple[Any, ...] | None:
        """Return quadprog's answer for b = −`excess`, or None if it finds the rows inconsistent.

        Its entries 0, 4 and 5 are v, the multipliers and the active rows, counted from 1.
        """
        return self.solve_in_place(np.array(excess))

    def solve_in_place(self, sides: Array) -> tuple[Any, ...] | None:
        """Solve as `solve` does, for an excess `sides` that may be overwritten."""
        rows = len(sides)
        entries = flat(sides)
        largest = 1e-100
        for i in range(rows):
            largest = max(largest, entries[i])
        scale = SHRUNK / largest
        for i in range(rows):
            entries[i] *= scale
        try:
            answer = quadprog.solve_qp(
                self.inverse_factor, self.zero, self.normals, sides if rows else None, 0, True
            )
        except ValueError:  # the problem is in least-distance form, so it can only be infeasible
            return None
        entries = flat(answer[0])
        for i in range(len(self.zero)):
            entries[i] /= scale
        entries = flat(answer[4])
        for i in range(rows):
            entries[i] *= MAGNIFY * MAGNIFY / scale
        return answer


class CheckedSolver:
    """Solves one QP for many parameters, and gives only answers that pass its `OptimalityTest`."""

    def __init__(self, form: NormalForm, test: OptimalityTest) -> None:
        self.equalities = tuple(form.equalities.tolist())
        form = form.select(np.flatnonzero(form.movable)).narrowed()
        self.parameters = form.B.shape[1] - 1
        self.variables = len(form.Z)
        self.constraints = len(test.rows)
        self.gradients = len(test.gradient)
        self.rows, self.reduced = form.M.shape
        self.problem = LeastDistance(form.M)
        self.source = form.source.astype(np.intp)
        self.divisor = form.divisor.copy()
        self.jitter = 0.5 + 0.5 * np.random.default_rng(0).random(len(form.M))
        self.v_scale = form.v_scale
        self.sides = form.B.T.copy()
        self.magnitude = form.magnitude.T.copy()
        self.result = np.hstack([form.Z, form.z0]).T.copy()
        # The rows and then the gradient, over (z, θ, 1); and the gradient per multiplier.
        width = test.rows.shape[1]
        self.terms = self.columns = np.vstack([test.rows, test.gradient[:, :width]]).T.copy()
        self.forces = test.gradient[:, width:].T.copy()
        self.floor = np.concatenate([test.row_floor, test.gradient_floor])

    def solve(self, theta: Array) -> tuple[Array, Array, tuple[int, ...]] | None:
        """Return z, the multipliers and the active set at `theta`; None if they fail the test."""
        excess = _empty(self.rows)
        space = _empty(max(self.rows, self.constraints + self.gradients))
        parameter = flat(theta)
        scratch = flat(space)
        self._store_sides(parameter, flat(excess), scratch)
        answer = self.problem.solve_in_place(excess)
        if answer is None:
            return None
        z = self._point(answer[0], parameter)
        multipliers = _zeros(self.constraints)
        given = flat(multipliers)
        scaled = flat(answer[4])
        for i in range(self.rows):
            given[self.source[i]] = scaled[i] / self.divisor[i]
        active = [self.source[i - 1] for i in answer[5].tolist() if i > 0]
        active.sort()
        if not self._is_optimal(flat(z), parameter, given, active, scratch):
            return None
        return z, multipliers, tuple(active)

    def _store_sides(self, theta: Array, excess: Array, size: Array) -> None:
        """Store −B (θ, 1), and the size of its terms."""
        for i in range(self.rows):
            excess[i] = -self.sides[self.parameters, i]
            size[i] = self.magnitude[self.parameters, i] + self.v_scale
        for j in range(self.parameters):
            value = theta[j]
            if not isfinite(value):
                raise DataError(f"The parameter holds {value} at index {j}; it must be finite.")
            if fabs(value) > 1e150:
                raise DataError("The parameter is too large to compute with; check its units.")
            for i in range(self.rows):
                excess[i] -= value * self.sides[j, i]
                size[i] += fabs(value) * self.magnitude[j, i]
        for i in range(self.rows):
            if not size[i] < 1e150:
                raise DataError("The parameter is too large to compute with; check its units.")
            excess[i] -= TIE_BREAK * self.jitter[i] * size[i]

    def _point(self, v: Array, theta: Array) -> Array:
        """Return z for the least-distance point `v` at the parameter `theta`."""
        z = _empty(self.variables)
        total = flat(z)
        columns = flat(self.result)
        last = self.variables * (self.reduced + self.parameters)
        for i in range(self.variables):
            total[i] = columns[last + i]
        add_columns(total, self.variables, columns, 0, flat(v), self.reduced)
        add_columns(total, self.variables, columns, self.reduced, theta, self.parameters)
        return z

    def _is_optimal(
        self, z: Array, theta: Array, multipliers: Array, active: list[int], residual: Array
    ) -> bool:
        """Say whether `z` and the `multipliers` meet the KKT conditions at `theta` closely."""
        count = self.constraints + self.gradients
        columns = flat(self.columns)
        for i in range(count):
            residual[i] = columns[(self.variables + self.parameters) * count + i]
        add_columns(residual, count, columns, 0, z, self.variables)
        add_columns(residual, count, columns, self.variables, theta, self.parameters)
        for i in range(self.constraints):
            if not self._is_small(residual[i], FEASIBLE, i, z, theta):
                return False
        for i in self.equalities:
            if not self._is_small(-residual[i], OPTIMAL, i, z, theta):
                return False
        for i in active:
            if multipliers[i] < 0 or not self._is_small(-residual[i], OPTIMAL, i, z, theta):
                return False
            for j in range(self.gradients):
                residual[self.constraints + j] += multipliers[i] * self.forces[i, j]
        for i in range(self.constraints, count):
            if not self._is_small(fabs(residual[i]), OPTIMAL, i, z, theta):
                return False
        for j in range(self.variables):  # noqa: SIM110
            if not isfinite(z[j]):
                return False
        return True

    def _is_small(self, residual: float, share: float, i: int, z: Array, theta: Array) -> bool:
        """Say whether `residual` is at most `share` of the size of the terms of condition `i`."""
        size = self.floor[i]
        if residual <= share * size:
            return True
        for j in range(self.variables + self.parameters):
            value = z[j] if j < self.variables else theta[j - self.variables]
            size += fabs(value * self.terms[j, i])
        return residual <= share * size

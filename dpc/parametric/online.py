# cython: language_level=3, annotation_typing=False
# cython: boundscheck=False, wraparound=False, initializedcheck=False, cdivision=True
"""The online solve: the only call to quadprog, with checks on both sides of it."""

from typing import Any

import cython
import numpy as np
import quadprog

from dpc.arrays import Array, Indices
from dpc.errors import DataError, DPCError, InfeasibleError
from dpc.parametric.normal_form import NormalForm

if not cython.compiled:
    from math import fabs, isfinite

    from dpc.buffers import add_columns, flat

#: A returned point breaks no row by more than this, relative to the size of the row's terms.
#: A problem is infeasible only if it stays so with every row relaxed by half as much.
FEASIBLE = 1e-9
#: A row whose terms all vanish still counts as this share of its typical size.
SMALLEST_SIZE = 1e-3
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
        """quadprog's answer for b = −`excess`, or None if it finds the rows inconsistent.

        Its entries 0, 4 and 5 are v, the multipliers and the active rows, counted from 1.
        """
        rows, given = len(excess), flat(excess)
        largest = 1e-100
        for i in range(rows):
            largest = max(largest, given[i])
        scale, sides = SHRUNK / largest, _empty(rows)
        entries = flat(sides)
        for i in range(rows):
            entries[i] = scale * given[i]
        try:
            answer = quadprog.solve_qp(
                self.inverse_factor, self.zero, self.normals, sides if rows else None, 0, True
            )
        except ValueError:
            return None
        entries = flat(answer[0])
        for i in range(len(self.zero)):
            entries[i] /= scale
        entries = flat(answer[4])
        for i in range(rows):
            entries[i] *= MAGNIFY * MAGNIFY / scale
        return answer


class OnlineSolver:
    """Solves one QP for many parameters, and checks each answer against its own rows."""

    def __init__(self, form: NormalForm, G: Array, Ed: Array) -> None:
        order = np.argsort(~form.movable, kind="stable")
        form = form.select(order).narrowed()
        self.form, self.G, self.Ed = form, G, Ed
        self.parameters = Ed.shape[1] - 1
        self.variables = G.shape[1]
        self.constraints = len(G)
        self.rows = len(form.M)
        self.movable = int(form.movable.sum())
        self.reduced = form.M.shape[1]
        self.problem = LeastDistance(form.M[: self.movable])
        self.source = form.source.astype(np.intp)
        self.divisor = form.divisor.copy()
        self.jitter = 0.5 + 0.5 * np.random.default_rng(0).random(self.rows)
        self.v_scale = form.v_scale
        self.sides = form.B.T.copy()
        self.magnitude = form.magnitude.T.copy()
        self.result = np.hstack([form.Z, form.z0]).T.copy()
        self.residual = self.residual_columns = np.hstack([G, -Ed]).T.copy()
        self.floor = np.abs(Ed[:, -1]) + SMALLEST_SIZE * form.row_scale

    def __reduce__(self) -> tuple[type, tuple[NormalForm, Array, Array]]:
        return OnlineSolver, (self.form, self.G, self.Ed)

    def solve(self, theta: Array) -> tuple[Array, Array, tuple[int, ...]]:
        """z, the multipliers and the active set, for a checked parameter vector."""
        excess, size = _empty(self.rows), _empty(self.rows)
        self._store_sides(flat(theta), flat(excess), flat(size))
        if self.movable < self.rows:
            excess = excess[: self.movable]
        answer = self.problem.solve(excess)
        z = None if answer is None else self._point(answer[0], theta)
        if z is None or not self._is_feasible(flat(z), flat(theta)):
            answer, z = self._solve_with_care(theta, excess)
        assert answer is not None
        multipliers = _zeros(self.constraints)
        given, found = flat(multipliers), flat(answer[4])
        for i in range(self.movable):
            given[self.source[i]] = found[i] / self.divisor[i]
        active = [self.source[i - 1] for i in answer[5].tolist() if i > 0]
        active.sort()
        return z, multipliers, tuple(active)

    def _store_sides(self, theta: Array, excess: Array, size: Array) -> None:
        """Store −B (θ, 1) and the size of its terms, and check the rows that v cannot move."""
        for i in range(self.rows):
            excess[i] = -self.sides[self.parameters, i]
            size[i] = self.magnitude[self.parameters, i] + self.v_scale
        for j in range(self.parameters):
            value = theta[j]
            if not isfinite(value):
                raise DataError(f"The parameter holds {value} at index {j}; it must be finite.")
            for i in range(self.rows):
                excess[i] -= value * self.sides[j, i]
                size[i] += fabs(value) * self.magnitude[j, i]
        for i in range(self.rows):
            if not size[i] < 1e150:
                raise DataError("The parameter is too large to compute with; check its units.")
            if i >= self.movable and excess[i] > 0.0 and excess[i] > self._allowance(i, theta):
                raise InfeasibleError(
                    f"The problem is infeasible: the parameter alone breaks row {self.source[i]} "
                    f"of the constraints, by {excess[i] * self.divisor[i]:.3g}."
                )
            excess[i] -= TIE_BREAK * self.jitter[i] * size[i]

    def _allowance(self, i: int, theta: Array) -> float:
        """How far row `i` of the normal form may be relaxed: half of its tolerance."""
        row = self.source[i]
        size = self.floor[row]
        for j in range(self.parameters):
            size += fabs(theta[j] * self.residual[self.variables + j, row])
        return 0.5 * FEASIBLE * size / self.divisor[i]

    def _allowances(self, theta: Array) -> Array:
        allowances = _empty(self.movable)
        for i in range(self.movable):
            allowances[i] = self._allowance(i, flat(theta)) * self.jitter[i]
        return allowances

    def _point(self, v: Array, theta: Array) -> Array:
        z = _empty(self.variables)
        total, columns = flat(z), flat(self.result)
        last = self.variables * (self.reduced + self.parameters)
        for i in range(self.variables):
            total[i] = columns[last + i]
        add_columns(total, self.variables, columns, 0, flat(v), self.reduced)
        add_columns(total, self.variables, columns, self.reduced, flat(theta), self.parameters)
        return z

    def _is_feasible(self, z: Array, theta: Array) -> bool:
        excesses = _empty(self.constraints)
        excess, columns = flat(excesses), flat(self.residual_columns)
        for i in range(self.constraints):
            excess[i] = self.residual[self.variables + self.parameters, i]
        add_columns(excess, self.constraints, columns, 0, z, self.variables)
        add_columns(excess, self.constraints, columns, self.variables, theta, self.parameters)
        for i in range(self.constraints):
            size = self.floor[i]
            if excess[i] <= FEASIBLE * size:
                continue
            for j in range(self.variables + self.parameters):
                value = z[j] if j < self.variables else theta[j - self.variables]
                size += fabs(value * self.residual[j, i])
            if not excess[i] <= FEASIBLE * size:
                return False
        for j in range(self.variables):  # noqa: SIM110
            if not isfinite(z[j]):
                return False
        return True

    def _solve_with_care(self, theta: Array, excess: Array) -> tuple[tuple[Any, ...], Array]:
        """Tell rounding from infeasibility: relax the rows by degrees, and polish the answer."""
        allowance = self._allowances(theta)
        if self.problem.solve(excess - allowance) is None:
            raise InfeasibleError("The problem is infeasible: no point meets all constraints.")
        for part in (0.0, 1e-5, 1e-4, 1e-3, 0.01, 0.1, 1.0):
            answer = self.problem.solve(excess - part * allowance)
            if answer is None:
                continue
            z = self._point(answer[0], theta)
            for _ in range(3):
                if self._is_feasible(flat(z), flat(theta)):
                    return answer, z
                z = self._onto_rows(z, theta, answer[5][answer[5] > 0] - 1)
        if self.problem.solve(excess) is None:
            raise InfeasibleError("The problem is infeasible, though only by a hair.")
        raise DPCError(
            "The QP cannot be solved accurately at this parameter: rounding breaks its "
            "constraints. Check the parameter's size, or shorten the horizon of an unstable plant."
        )

    def _onto_rows(self, z: Array, theta: Array, active: Indices) -> Array:
        """Move z onto the rows that are active or broken; it misses them when θ is far out."""
        rows = self.form.source[: self.movable]
        missed = self.G[rows] @ z - self.Ed[rows] @ np.append(theta, 1.0)
        missed /= self.form.divisor[: self.movable]
        held = np.union1d(active, np.flatnonzero(missed > 0))
        return z - self.form.Z @ np.linalg.lstsq(self.form.M[held], missed[held], rcond=None)[0]

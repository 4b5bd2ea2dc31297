"""A QP made ready: solved at a point, by the quick way or else the careful one, or tabulated."""

from bisect import bisect_left
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import linalg

from dpc.common.arrays import Array, ones_where_zero
from dpc.errors import DPCError, InfeasibleError
from dpc.law.table import Table
from dpc.law.verification import NUDGE, compare
from dpc.parametric.careful import CarefulSolver, Factors
from dpc.parametric.explicit import box_around, explicit_table
from dpc.parametric.normal_form import normal_form, typical_parameter
from dpc.parametric.online import CheckedSolver
from dpc.parametric.optimality import optimality_test
from dpc.parametric.watch import Watch

#: With a given H this badly conditioned, at unit diagonal, small residuals no longer prove a
#: small error. Every solve is then a careful one, which also estimates its error.
NEARLY_SINGULAR = 1e9
#: A law is compared with the online solve before it is returned, if the unconstrained optimum can
#: lie this many times farther out than the bounds. An H with this condition number may also make
#: a feasible set look empty.
ILL_CONDITIONED = 1e5
#: A law is also compared if its domain is this wide in its coordinates. The feasibility test
#: resolves a region at a distance r to r² × `THIN`, so it loses regions of unit size from r = 1e5
#: on.
WIDE = 3e4
#: The points in each round of that comparison; a few come first, since most wrong laws show at
#: once.
AUDIT_SAMPLES = (60, 600)
#: The relative error that the comparison allows.
AUDIT_TOLERANCE = 1e-6


class Solver:
    """Minimise ½ zᵀ H z + (Fc (θ, 1))ᵀ z subject to G z ≤ Ed (θ, 1)."""

    def __init__(self, H: Array, Fc: Array, G: Array, Ed: Array, factors: Factors) -> None:
        self._H = H
        self._Fc = Fc
        self._G = G
        self._Ed = Ed
        Z = linalg.lapack.dtrtri(factors.R)[0]
        self._form, self._pairs = normal_form(Z, factors.shift, G, Ed)
        test = optimality_test(H, Fc, G, Ed, self._form)
        self._quick = CheckedSolver(self._form, test)

        self._factors = factors
        scaled = factors.R / np.sqrt(np.diag(H))
        condition = 1.0 if factors.of_squares else np.linalg.cond(scaled) ** 2
        self._always_careful = condition > NEARLY_SINGULAR
        # How many times farther out than the bounds the unconstrained optimum can lie. The
        # condition number overstates that, since it takes the worst direction on both sides.
        remoteness = np.max(self._form.z_scale / ones_where_zero(test.z_size))
        self._cancellation = max(0.1 * condition, remoteness)
        self._form = replace(self._form, z_scale=test.z_size)

        self._first_equality = int(self._pairs.min(initial=len(G)))
        if len(self._pairs):
            # The multipliers of the equalities, per unit of the gradient that they must cancel.
            normals = G[self._pairs] @ Z
            length = np.linalg.norm(normals, axis=2)
            inverse = np.linalg.pinv(normals[:, 0].T / length[:, 0]) @ Z.T
            self._equality_gain = np.stack([-inverse, inverse], axis=1) / length[:, :, None]

    @cached_property
    def _careful(self) -> CarefulSolver:
        """The slow, sure solver, which is made on first use."""
        form = self._form
        return CarefulSolver(self._factors, self._G, self._Ed, form.z_scale, form.parameter_scale)

    @property
    def free_optimum(self) -> Array:
        """The map from (θ, 1) to z while no row is active but the equalities."""
        return self._form.z0

    @property
    def free_directions(self) -> Array:
        """The Z for which z = Z v + `free_optimum` meets the equalities, and costs ½ |v|² more."""
        return self._form.Z

    def solve(self, theta: Array, rows: int) -> tuple[Array, Array, tuple[int, ...]]:
        """Return z at `theta`, and the multipliers and the active set of the first `rows` rows."""
        answer = self._quick.solve(theta)
        if answer is None or self._always_careful:
            z, multipliers, active = self._careful.solve(theta)
        else:
            z, multipliers, active = answer
            if self._first_equality < rows:
                gradient = self._H @ z + self._Fc[:, :-1] @ theta + self._Fc[:, -1]
                signed = self._equality_gain @ (gradient + multipliers @ self._G)
                multipliers[self._pairs] = np.maximum(signed, 0.0)
                active = tuple(sorted(active + tuple(self._pairs.ravel().tolist())))
        if rows < len(multipliers):
            return z, multipliers[:rows], active[: bisect_left(active, rows)]
        return z, multipliers, active

    def box_around(self, lift: Array, domain: Array, points: Array) -> Array:
        """Return a domain's rows around the parameters `points`, adding no dimension to the law."""
        return box_around(self._form, lift, domain, points)

    def tabulate(self, readout: Array, lift: Array, domain: Array, watch: Watch) -> Table:
        """Return the law of ``readout @ (z, φ, 1)``; see `explicit_table`."""
        try:
            table = explicit_table(self._form, len(self._G), readout, lift, domain, watch)
        except InfeasibleError:
            if self._condition > ILL_CONDITIONED and self._careful.has_interior(lift, domain):
                raise _too_badly_conditioned("its feasible set is lost in rounding") from None
            raise

        def online(theta: Array) -> Array:
            """Return the law's results at `theta`, by the online solve."""
            given = lift @ np.append(theta, 1.0)
            return readout @ np.concatenate([self.solve(given[:-1], 0)[0], given])

        if accuracy := self._audited_accuracy(table, lift):
            for samples in AUDIT_SAMPLES:
                extra = self._careful.spread_parameters(lift, domain, samples // 2)
                outcome = compare(table, online, samples, accuracy, seed=0, also_at=extra)
                if not outcome:
                    raise _too_badly_conditioned(f"it differs from the online solve, {outcome!r}")
        return table

    @property
    def _condition(self) -> float:
        """The condition number of H, in the user's units."""
        return float(np.linalg.cond(self._factors.R) ** 2)

    def _audited_accuracy(self, table: Table, lift: Array) -> float | None:
        """Return the error to which `table` must match the online solve; None if not in doubt."""
        G = np.append(np.linalg.norm(self._G * self._form.z_scale, axis=1), [0] * len(table.domain))
        sides = np.abs(np.vstack([self._Ed @ lift, table.domain]))
        size = np.append(typical_parameter(sides, G), 1.0)  # at which θ meets a bound or the domain
        free = np.abs(self._form.z0 @ lift) @ size / ones_where_zero(self._form.z_scale)
        width = float(np.max(np.abs(table.projection) @ size, initial=0.0))
        if np.max([self._cancellation, *free]) <= ILL_CONDITIONED and width <= WIDE:
            return None
        only_wide = self._cancellation <= ILL_CONDITIONED and self._condition < NEARLY_SINGULAR / 10
        return max(
            AUDIT_TOLERANCE, only_wide * NUDGE * width
        )  # far out, θ's own rounding shows in z


def _too_badly_conditioned(symptom: str) -> DPCError:
    """Return the error for a law that rounding spoils, with this `symptom`."""
    return DPCError(
        f"No law is returned, since {symptom}: the problem is too badly conditioned. Bring the "
        "weights nearer to each other, narrow the domain, or solve online."
    )

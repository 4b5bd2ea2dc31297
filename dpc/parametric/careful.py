"""The slow, sure solve, for where the quick one finds no answer that passes its test.

It works in z itself and never inverts H. quadprog finds a feasible point, or that there is none,
from the rows alone. A primal active-set method then moves within the rows, each time to the best
point of a face, found by least squares on the factor of H.
"""

from dataclasses import dataclass

import numpy as np

from dpc.common.arrays import Array, ones_where_zero
from dpc.errors import DPCError, InfeasibleError
from dpc.geometry.cone import interior_point
from dpc.law.table import domain_box
from dpc.parametric.normal_form import DEPENDENT_EQUALITY, NO_EFFECT, matches, typical_parameter
from dpc.parametric.online import LeastDistance
from dpc.parametric.optimality import SMALLEST_SIZE

#: Rows are relaxed by the least share of their size, between these, that makes them consistent.
RELAXED = (1e-15, 5e-10)
#: A row this nearly parallel to a face, or to a step, is not crossed.
PARALLEL = 1e-12
#: An optimum that the rounding of H and F could move by this share of its size is refused.
UNDETERMINED = 1e-6
#: Spread parameters lie up to this many times farther out than the bounds suggest.
OUTWARDS_FACTOR = 1e3
_EPSILON = float(np.finfo(float).eps)


@dataclass(frozen=True, eq=False)
class Factors:
    """The cost in the form ½ ‖R z + shift (θ, 1)‖², with R upper triangular."""

    R: Array
    shift: Array
    of_squares: bool  # whether R came from the squares themselves, and not from a rounded H


class CarefulSolver:
    """The primal active-set solver, which works on z / `z_size` with rows of unit length."""

    def __init__(
        self, factors: Factors, G: Array, Ed: Array, z_size: Array, parameter_size: Array
    ) -> None:
        self._factors = factors
        self._scale = ones_where_zero(z_size)
        self._R = factors.R * self._scale
        length = np.linalg.norm(G * self._scale, axis=1)
        sides = np.abs(Ed) @ np.append(parameter_size, 1.0)
        self._movable = length > NO_EFFECT * sides
        self._length = np.where(self._movable, length, 1.0)
        self._G = G * self._scale * (self._movable / self._length)[:, None]
        self._Ed = Ed / self._length[:, None]
        self._floor = SMALLEST_SIZE * (sides / self._length + self._movable)
        self._jitter = 0.5 + 0.5 * np.random.default_rng(0).random(len(G))  # breaks ties
        # Opposite rows leave no room to move between, so z is sought in their null space.
        whole = np.hstack([self._G, self._Ed * np.append(parameter_size, 1.0)])
        pairs = matches(whole / ones_where_zero(np.linalg.norm(whole, axis=1))[:, None], -1.0)
        self._pairs = pairs[self._movable[pairs[:, 0]]]
        left, values, right = np.linalg.svd(self._G[self._pairs[:, 0]])
        rank = int(np.sum(values > DEPENDENT_EQUALITY))
        self._onto = right[:rank].T @ (left[:, :rank] / values[:rank]).T
        self._free = right[rank:].T if rank else np.eye(G.shape[1])

    def solve(self, theta: Array) -> tuple[Array, Array, tuple[int, ...]]:
        """Return z, the multipliers and the active set at the parameter `theta`."""
        given = np.append(theta, 1.0)
        b = self._Ed @ given
        shift = self._factors.shift @ given
        start = self._onto @ b[self._pairs[:, 0]]
        size = np.abs(self._Ed) @ np.abs(given) + np.abs(self._G) @ np.abs(start) + self._floor
        G = self._G @ self._free
        b = b - self._G @ start
        movable = np.linalg.norm(G, axis=1) > DEPENDENT_EQUALITY
        broken = np.flatnonzero(~movable & (b < -RELAXED[-1] * size))
        if len(broken):
            row = broken[0]
            raise InfeasibleError(
                f"The problem is infeasible: the parameter alone breaks row {row} of the "
                f"constraints, by {-b[row] * self._length[row]:.3g}."
            )
        rows = np.flatnonzero(movable)
        R = self._R @ self._free
        G = G[rows]
        size = (size * self._jitter)[rows]
        w, b = _feasible_point(G, b[rows], size)
        w, held, forces = _descend(R, shift + self._R @ start, G, b, w)
        if np.any(G @ w - b > RELAXED[-1] * (size + np.abs(G) @ np.abs(w))):
            raise _inaccurate("rounding breaks its constraints")
        z = start + self._free @ w
        active = rows[held]
        if not self._factors.of_squares:
            self._require_determined(z, given, G[held], forces)

        multipliers = np.zeros(len(self._G))
        multipliers[active] = np.maximum(forces, 0.0)
        signed = self._onto.T @ (self._R.T @ (self._R @ z + shift) + multipliers @ self._G)
        multipliers[self._pairs] = np.maximum(np.column_stack([-signed, signed]), 0.0)
        active = np.union1d(active, self._pairs)
        return z * self._scale, multipliers / self._length, tuple(active.tolist())

    def has_interior(self, lift: Array, domain: Array) -> bool:
        """Say whether the rows leave room in (z, θ), for the arguments of `explicit_table`."""
        return interior_point(self._joint_rows(lift, domain)[0]) is not None

    def spread_parameters(self, lift: Array, domain: Array, count: int) -> Array:
        """Return `count` parameters that owe nothing to a law, by a walk in the feasible set.

        Every other one is moved outwards, to the edge of the domain's box or far beyond the walk.
        """
        rows, scale = self._joint_rows(lift, domain)
        point = interior_point(rows)
        generator = np.random.default_rng(0)
        visited = []
        for _ in range(0 if point is None else count):
            assert point is not None
            for ray in generator.normal(size=(3, len(point))):
                nearness = -(rows[:, :-1] @ ray) / np.maximum(rows @ np.append(point, 1.0), 1e-300)
                ahead = 1 / nearness.max(initial=1.0)
                behind = 1 / nearness.min(initial=-1.0)
                point = point + 0.999 * generator.uniform(behind, ahead) * ray
            visited.append(point[len(self._R) :] * scale)
        points = np.reshape(visited, (-1, len(scale)))
        points[::2] *= OUTWARDS_FACTOR ** generator.random((len(points[::2]), 1))
        return points.clip(*domain_box(domain))

    def _joint_rows(self, lift: Array, domain: Array) -> tuple[Array, Array]:
        """Return unit rows over (z, θ, 1) that must not be negative, and the scale of θ in them."""
        G = np.vstack([self._G, np.zeros((len(domain), len(self._R)))])
        sides = np.vstack([self._Ed @ lift, domain])
        scale = typical_parameter(np.abs(sides), np.linalg.norm(G, axis=1))
        rows = np.hstack([-G, sides * np.append(scale, 1.0)])
        length = np.linalg.norm(rows, axis=1)
        return rows[length > 0] / length[length > 0, None], scale

    def _require_determined(self, z: Array, given: Array, held: Array, forces: Array) -> None:
        """Raise if rounding could move z along a face that no row firmly blocks."""
        R = np.abs(self._R)
        rounding = _EPSILON * R.T @ (R @ np.abs(z) + np.abs(self._factors.shift) @ np.abs(given))
        firm = forces > 100 * np.abs(self._free @ _face(held)[0]).T @ rounding
        free = self._free @ _face(held[firm])[1]
        inverse = free @ _inverse(self._R @ free)
        if np.any(np.abs(inverse @ inverse.T) @ rounding > UNDETERMINED * (np.abs(z) + 1)):
            raise _inaccurate("H is so nearly singular that rounding decides the optimum")


def _feasible_point(G: Array, b: Array, size: Array) -> tuple[Array, Array]:
    """Return a point that meets the rows, and their sides once relaxed as little as that takes.

    The optimum uses up all that it is given, so in a loop along the edge of the feasible set, any
    excess would grow from step to step.
    """
    if G.size == 0:
        return np.zeros(G.shape[1]), b
    nearest = LeastDistance(G)
    least, most = RELAXED
    if (answer := nearest.solve(-b - least * size)) is not None:
        return answer[0], b + least * size
    if (answer := nearest.solve(-b - most * size)) is None:
        raise InfeasibleError("The problem is infeasible: no point meets all constraints.")
    while most > 1.05 * least:
        middle = float(np.sqrt(least * most))
        if (better := nearest.solve(-b - middle * size)) is None:
            least = middle
        else:
            most = middle
            answer = better
    return answer[0], b + most * size


def _descend(
    R: Array, shift: Array, G: Array, b: Array, z: Array
) -> tuple[Array, list[int], Array]:
    """Return the optimum from the feasible `z`, the rows held there, and their multipliers."""
    held: list[int] = []
    doubtful: set[int] = set()
    dropped = -1
    for _ in range(20 * (len(G) + len(z) + 1)):
        inverse, free = _face(G[held])
        along = free @ _inverse(R @ free)
        for _ in range(2):  # the second step removes the rounding of a long first one
            z = z + inverse @ (b[held] - G[held] @ z)
            step = -along @ (R @ z + shift)
            speed = G @ step
            speed[np.linalg.norm(G @ free, axis=1) < PARALLEL] = 0.0
            crossing = np.flatnonzero(speed > PARALLEL * np.abs(G) @ np.abs(step))
            shares = np.maximum(b - G @ z, 0.0)[crossing] / speed[crossing]
            z = z + shares.min(initial=1.0) * step
            if shares.min(initial=1.0) < 1:
                held.append(int(crossing[shares.argmin()]))
                # A row that blocks as soon as it is dropped owes its multiplier's sign to rounding.
                doubtful = doubtful | {dropped} if held[-1] == dropped else set()
                dropped = -1
                break
        else:
            forces = -inverse.T @ (R.T @ (R @ z + shift))
            terms = np.abs(inverse.T) @ np.abs(R.T) @ (np.abs(R) @ np.abs(z) + np.abs(shift))
            pulls = np.where(np.isin(held, list(doubtful)), 0.0, forces + 10 * _EPSILON * terms)
            if np.all(pulls >= 0):
                return z, held, forces
            dropped = held.pop(int(pulls.argmin()))
    raise _inaccurate("rounding keeps its active set from settling")


def _face(rows: Array) -> tuple[Array, Array]:
    """Return the pseudo-inverse of independent `rows`, and the unit directions along them."""
    orthogonal, upper = np.linalg.qr(rows.T, mode="complete")
    across, along = np.hsplit(orthogonal, [len(rows)])
    return np.linalg.solve(upper[: len(rows)], across.T).T, along


def _inverse(matrix: Array) -> Array:
    """Return the left inverse by QR, which unlike `pinv` drops no weak direction."""
    orthogonal, upper = np.linalg.qr(matrix)
    return np.linalg.solve(upper, orthogonal.T)


def _inaccurate(cause: str) -> DPCError:
    """Return the error for a QP that rounding spoils, with this `cause`."""
    return DPCError(
        f"The QP cannot be solved accurately at this parameter: {cause}. Check the parameter's "
        "size, bring the weights nearer to each other, or shorten the horizon of an unstable plant."
    )

"""The samples after the horizon under the linear-quadratic regulator: its cost, and its set.

The state is ω = (w, u(−1)) and the variable v is the move. Without rate terms they are w and the
input itself. The set point, the disturbance and the conserved states are constants, which give
the terms b and e:

    ω⁺ = A ω + B v + b,        cost of a sample = ‖C ω + D v + e‖².

With P from the Riccati equation for (A, B, C, D), and the curvature G = Dᵀ D + Bᵀ P B,

    K = −G⁻¹ (Dᵀ C + Bᵀ P A),                      the feedback;
    s = (C + D K)ᵀ e + (A + B K)ᵀ (P b + s),       the slope of the cost to go;
    v = K ω − G⁻¹ (Dᵀ e + Bᵀ (P b + s)),           the best variable;

and the cost to go is ωᵀ P ω + 2 ωᵀ s, plus a constant. Where the constants ask for what cannot be
had at no cost, this is the limit of ever longer horizons, which settles at the best compromise.
"""

import numpy as np
from scipy import linalg

from dpc.common.arrays import Array, ones_where_zero
from dpc.errors import DataError
from dpc.formulation.steady_state import ZERO_SINGULAR_VALUE, ScaledPlant
from dpc.formulation.weights import is_definite
from dpc.geometry.bounds import single_channel_limits
from dpc.geometry.invariant import largest_invariant
from dpc.geometry.polyhedron import Polyhedron

#: The most samples after the horizon over which the terminal set is sought.
MOST_STEPS = 500
#: In the terminal set, the steady state keeps this share of each bound's width clear.
CLEARANCE_SHARE = 1e-3


class LQR:
    """The regulator that follows the horizon, as maps over a `ScaledPlant`'s coordinates."""

    def __init__(self, plant: ScaledPlant) -> None:
        options = plant.options
        m, p = (plant.layout.inputs, plant.layout.outputs)
        rated = options.has_rate_terms
        self._plant = plant
        carried = plant.last * rated  # the input is this plus the variable
        state = np.vstack([plant.w, plant.last[: m * rated]])
        later = np.vstack([plant.free + plant.B @ carried, carried[: m * rated]])
        moved = np.vstack([plant.B, np.eye(m * rated, m)])
        Q = options.Q.root(p)
        R = options.R.root(m) * plant.input_size
        rate = options.R_rate.root(m) * plant.input_size
        errors = Q @ (plant.output + plant.D @ carried - plant.r), R @ (carried - plant.target())
        cost = np.vstack([*errors, np.zeros((len(rate), state.shape[1]))])

        kept = linalg.null_space(_spare_directions(plant, R, len(state)).T)
        omega = kept.T @ state
        constants = np.eye(state.shape[1]) - state.T @ state
        A = kept.T @ later @ omega.T
        B = kept.T @ moved
        b = kept.T @ later @ constants
        C = cost @ omega.T
        D = np.vstack([Q @ plant.D, R, rate])
        e = cost @ constants

        P = _solve_riccati(A, B, C, D)
        G = D.T @ D + B.T @ P @ B
        if not is_definite(G):
            raise DataError(
                'R and R_rate are so small beside Q that rounding decides "lqr". Raise them.'
            )
        K = -np.linalg.solve(G, D.T @ C + B.T @ P @ A)
        closed = A + B @ K
        self._radius = np.abs(np.linalg.eigvals(closed)).max(initial=0.0)
        if not self._radius < 1 - ZERO_SINGULAR_VALUE:
            raise _no_regulator_error()
        s = np.linalg.solve(np.eye(len(A)) - closed.T, (C + D @ K).T @ e + closed.T @ P @ b)
        v = K @ omega - np.linalg.solve(G, D.T @ e + B.T @ (P @ b + s))

        size = ones_where_zero(np.sqrt(np.abs(np.diag(P))))
        size = np.maximum(size, 1e-6 * size.max(initial=0.0))
        values, vectors = np.linalg.eigh(P / np.outer(size, size))
        roots = np.sqrt(values[values > 1e-14, None])
        vectors = vectors[:, values > 1e-14].T
        #: The sum of its squares is the cost to go.
        self.cost = roots * vectors * size @ omega + vectors / size @ s / roots
        self._u = carried + v
        self._step = constants + state.T @ (later + moved @ v)

    def admissible(self) -> Array:
        """Return rows that are not negative where the regulator keeps every bound for ever."""
        plant = self._plant
        options = self._plant.options
        u = self._u
        m = plant.layout.inputs
        p = plant.layout.outputs
        size = plant.input_size[:, None]
        bounded = (
            (options.u_bounds.polyhedron(m), size * u),
            (options.y_bounds.polyhedron(p), plant.output + plant.D @ u),
            (options.du_bounds.polyhedron(m), size * (u - plant.last)),
        )
        rows = np.vstack(
            [_room_within_bounds(bounds, signal, plant.one) for bounds, signal in bounded]
        )
        if len(rows) == 0:
            return rows
        limit = self._step
        left = self._radius
        for _ in range(4):  # for the modes that end at once
            limit = limit @ limit
            left = left**2
        while left > 1e-30:
            limit = limit @ limit
            left = left**2
        limit_rows = rows @ limit
        limit_rows[np.abs(limit_rows) < 1e-12 * np.abs(rows).max(axis=0)] = 0.0
        try:
            invariant = largest_invariant(
                self._step, rows, limit_rows - CLEARANCE_SHARE * plant.one, MOST_STEPS
            )
        except OverflowError:
            raise DataError(
                f"The terminal set was not found within {MOST_STEPS} steps: the LQR is too slow, "
                f"with a pole at {self._radius:.5g}, or its bounds leave it unbounded. Sample more "
                "slowly, lower R and R_rate, give both sides of the bounds, or drop terminal_set."
            ) from None
        if invariant is None:
            raise DataError(
                "The terminal set is empty: no steady state lies strictly within u_bounds, "
                "y_bounds and du_bounds. Widen them, or drop terminal_set."
            )
        return invariant


def _spare_directions(plant: ScaledPlant, R: Array, size: int) -> Array:
    """Return the ways in which inputs can stand elsewhere at no cost.

    No feedback pulls them back.
    """
    n = len(plant.w)
    idle = plant.steady.idle
    _, values, right = np.linalg.svd(R @ idle[n:])
    free = idle @ right[int(np.sum(values > ZERO_SINGULAR_VALUE)) :].T
    if (
        free.size
        and np.sum(np.linalg.svd(free[n:], compute_uv=False) > ZERO_SINGULAR_VALUE) < free.shape[1]
    ):
        raise _no_regulator_error()
    return free[:size]


def _solve_riccati(A: Array, B: Array, C: Array, D: Array) -> Array:
    """Return P from the Riccati equation for x⁺ = A x + B v and the cost ‖C x + D v‖²."""
    if len(A) == 0:
        return A
    Q = C.T @ C
    R = D.T @ D
    S = C.T @ D
    try:
        return linalg.solve_discrete_are(A, B, (Q + Q.T) / 2, (R + R.T) / 2, s=S)
    except ValueError:  # SciPy's word for a pencil without a stable half, as LinAlgError is
        raise _no_regulator_error() from None


def _room_within_bounds(bounds: Polyhedron, signal: Array, one: Array) -> Array:
    """Return how far `signal` is within each of the `bounds`, in units of their width that way."""
    rows = bounds.b[:, None] @ one - bounds.A @ signal
    spans = np.diff(single_channel_limits(bounds), axis=0)[0]
    widths = np.array([np.abs(row[row != 0]) @ spans[row != 0] for row in bounds.A])
    otherwise = np.where(bounds.b != 0, np.abs(bounds.b), np.linalg.norm(rows, axis=1))
    return rows / ones_where_zero(np.where(np.isfinite(widths), widths, otherwise))[:, None]


def _no_regulator_error() -> DataError:
    """Return the error for a plant that no linear-quadratic regulator stabilises."""
    return DataError(
        'The tail of "lqr", which is the feedback after the horizon, does not exist: the plant has '
        "a mode that does not decay, and that the inputs cannot move or the weighted outputs do "
        "not show. Weight an output that shows it in Q, or drop the terminal options."
    )

"""The samples after the horizon, under the best feedback without bounds: its cost, and its set."""

import numpy as np
from scipy import linalg

from dpc.common.arrays import Array, nonzero
from dpc.errors import DataError
from dpc.formulation.steady_state import NEGLIGIBLE, ScaledPlant
from dpc.geometry.bounds import enclosing_box
from dpc.geometry.invariant import largest_invariant
from dpc.geometry.polyhedron import Polyhedron

#: The terminal set is sought over so many samples of the tail.
MOST_STEPS = 500
#: In it, the steady state keeps this share of each bound's width clear.
CLEARANCE = 1e-3


class LQR:
    """The LQ problem in ω = (w, u(−1)); without rate terms, in w alone.

    The other coordinates of the plant are constants. Where they ask for what cannot be had at no
    cost, the tail is the limit of ever longer horizons, and settles at the best compromise.
    """

    def __init__(self, plant: ScaledPlant) -> None:
        options, (m, p) = plant.options, (plant.layout.inputs, plant.layout.outputs)
        rated = options.has_rate_terms
        self._plant = plant
        # The variable is the move where there are rate terms, and else the input itself.
        carried = plant.last * rated
        state = np.vstack([plant.w, plant.last[: m * rated]])
        later = np.vstack([plant.free + plant.B @ carried, carried[: m * rated]])
        B = np.vstack([plant.B, np.eye(m * rated, m)])
        Q, R = options.Q.root(p), options.R.root(m) * plant.input_size
        rate = options.R_rate.root(m) * plant.input_size
        errors = Q @ (plant.output + plant.D @ carried - plant.r), R @ (carried - plant.target())
        cost = np.vstack([*errors, np.zeros((len(rate), state.shape[1]))])
        by_variable = np.vstack([Q @ plant.D, R, rate])

        kept = linalg.null_space(_spare_directions(plant, R, len(state)).T)
        core, core_B = kept.T @ state, kept.T @ B
        A, by_state = kept.T @ later @ core.T, cost @ core.T
        constants = np.eye(state.shape[1]) - state.T @ state
        pushed, offset = kept.T @ later @ constants, cost @ constants

        P = _cost_to_go(A, core_B, by_state, by_variable)
        curvature = by_variable.T @ by_variable + core_B.T @ P @ core_B
        K = -np.linalg.solve(curvature, by_variable.T @ by_state + core_B.T @ P @ A)
        closed = A + core_B @ K
        self._radius = np.abs(np.linalg.eigvals(closed)).max(initial=0.0)
        if not self._radius < 1 - NEGLIGIBLE:
            raise _no_tail()
        # The cost to go is ωᵀ P ω + 2 ωᵀ slope, and a constant.
        slope = (by_state + by_variable @ K).T @ offset + closed.T @ P @ pushed
        slope = np.linalg.solve(np.eye(len(A)) - closed.T, slope)
        ahead = by_variable.T @ offset + core_B.T @ (P @ pushed + slope)
        variable = K @ core - np.linalg.solve(curvature, ahead)

        size = nonzero(np.sqrt(np.abs(np.diag(P))))
        size = np.maximum(size, 1e-6 * size.max(initial=0.0))
        values, vectors = np.linalg.eigh(P / np.outer(size, size))
        roots, vectors = np.sqrt(values[values > 1e-14, None]), vectors[:, values > 1e-14].T
        #: The sum of its squares is the cost to go.
        self.cost = roots * vectors * size @ core + vectors / size @ slope / roots
        self._u = carried + variable
        self._step = constants + state.T @ (later + B @ variable)

    def admissible(self) -> Array:
        """Rows that are not negative where the tail keeps every bound for ever."""
        plant, options, u = self._plant, self._plant.options, self._u
        m, p, size = plant.layout.inputs, plant.layout.outputs, plant.input_size[:, None]
        bounded = (
            (options.u_bounds.polyhedron(m), size * u),
            (options.y_bounds.polyhedron(p), plant.output + plant.D @ u),
            (options.du_bounds.polyhedron(m), size * (u - plant.last)),
        )
        rows = np.vstack([_room(bounds, signal, plant.one) for bounds, signal in bounded])
        if len(rows) == 0:
            return rows
        limit, left = self._step, self._radius
        for _ in range(4):  # for the modes that end at once
            limit, left = limit @ limit, left**2
        while left > 1e-30:
            limit, left = limit @ limit, left**2
        limit_rows = rows @ limit
        limit_rows[np.abs(limit_rows) < 1e-12 * np.abs(rows).max(axis=0)] = 0.0
        try:
            found = largest_invariant(
                self._step, rows, limit_rows - CLEARANCE * plant.one, MOST_STEPS
            )
        except OverflowError:
            raise DataError(
                f"The terminal set was not found within {MOST_STEPS} steps: the tail is too slow, "
                f"with a pole at {self._radius:.5g}, or its bounds leave it unbounded. Sample more "
                "slowly, lower R and R_rate, give both sides of the bounds, or drop terminal_set."
            ) from None
        if found is None:
            raise DataError(
                "The terminal set is empty: no steady state lies strictly within u_bounds, "
                "y_bounds and du_bounds. Widen them, or drop terminal_set."
            )
        return found


def _spare_directions(plant: ScaledPlant, R: Array, size: int) -> Array:
    """The ways in which inputs can stand elsewhere at no cost. No feedback pulls them back."""
    n, idle = len(plant.w), plant.steady.idle
    _, values, right = np.linalg.svd(R @ idle[n:])
    free = idle @ right[int(np.sum(values > NEGLIGIBLE)) :].T
    if free.size and np.sum(np.linalg.svd(free[n:], compute_uv=False) > NEGLIGIBLE) < free.shape[1]:
        raise _no_tail()
    return free[:size]


def _cost_to_go(A: Array, B: Array, by_state: Array, by_input: Array) -> Array:
    if len(A) == 0:
        return A
    Q, R, S = by_state.T @ by_state, by_input.T @ by_input, by_state.T @ by_input
    try:
        return linalg.solve_discrete_are(A, B, (Q + Q.T) / 2, (R + R.T) / 2, s=S)
    except (np.linalg.LinAlgError, ValueError):
        raise _no_tail() from None


def _room(bounds: Polyhedron, signal: Array, one: Array) -> Array:
    """How far `signal` is within each bound, in units of the bounds' width in that direction."""
    rows = bounds.b[:, None] @ one - bounds.A @ signal
    spans = np.diff(enclosing_box(bounds), axis=0)[0]
    widths = np.array([np.abs(row[row != 0]) @ spans[row != 0] for row in bounds.A])
    otherwise = np.where(bounds.b != 0, np.abs(bounds.b), np.linalg.norm(rows, axis=1))
    return rows / nonzero(np.where(np.isfinite(widths), widths, otherwise))[:, None]


def _no_tail() -> DataError:
    return DataError(
        'The tail of "lqr" does not exist: the plant has a mode that does not decay, and that the '
        "inputs cannot move or the weighted outputs do not show. Weight an output that shows it in "
        "Q, or drop the terminal options."
    )

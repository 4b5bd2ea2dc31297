"""Independent statements of the problems, which share no code with the library."""

import contextlib
import itertools
import warnings

import cvxpy as cp
import numpy as np
from scipy import linalg


def hankel_blocks(record, past, horizon):
    """U_p, Y_p, U_f and Y_f, written out in full."""

    def hankel(signal):
        columns = signal.shape[1] - past - horizon + 1
        rows = np.vstack([signal[:, k : k + columns] for k in range(past + horizon)])
        return np.vsplit(rows, [past * len(signal)])

    (U_p, U_f), (Y_p, Y_f) = hankel(record.inputs), hankel(record.outputs)
    return U_p, Y_p, U_f, Y_f


def model_optimum(system, x, options, reference=0.0, last_input=0.0, offsets=(0.0, 0.0)):
    """Inputs, outputs and cost with the states as variables, or None if infeasible.

    `offsets` are constant disturbances on the inputs and the outputs.
    """
    steps, (p, m) = options["horizon"], system.D.shape
    states, u = cp.Variable((system.nstates, steps + 1)), cp.Variable((m, steps))
    acting = u + np.broadcast_to(offsets[0], m)[:, None]
    y = system.C @ states[:, :-1] + system.D @ acting + np.broadcast_to(offsets[1], p)[:, None]
    rows = [states[:, 0] == x, states[:, 1:] == system.A @ states[:, :-1] + system.B @ acting]
    first_soft = 0 if system.D.any() else 1  # no input can change y(0) otherwise
    return _optimum(u, y, 0, rows, options, reference, last_input, first_soft)


def deepc_optimum(record, xi, options, reference=0.0):
    """The same for the uncompressed, regularised problem in a, and a itself."""
    past, steps = options["past"], options["horizon"]
    U_p, Y_p, U_f, Y_f = hankel_blocks(record, past, steps)
    a, (u_p, y_p) = cp.Variable(U_p.shape[1]), np.split(xi, [len(U_p)])
    u, y = (cp.reshape(rows @ a, (len(rows) // steps, steps), order="F") for rows in (U_f, Y_f))
    known = np.vstack([U_p, Y_p, U_f])
    outside = np.eye(a.size) - np.linalg.pinv(known, rcond=1e-11) @ known
    penalty = options.get("lambda_g", 0) * cp.sum_squares(a)
    penalty += options.get("lambda_proj", 0) * cp.sum_squares(outside @ a)
    rows = [U_p @ a == u_p]
    if options.get("lambda_y") is None:  # on exact data these repeat, which Clarabel cannot take
        basis = linalg.orth(np.vstack([U_p, Y_p]), rcond=1e-11).T
        rows = [basis @ np.vstack([U_p, Y_p]) @ a == basis @ xi]
    else:
        penalty += options["lambda_y"] * cp.sum_squares(Y_p @ a - y_p)
    found = _optimum(u, y, penalty, rows, options, reference, u_p[-u.shape[0] :], 0)
    return found and (*found, a.value)


def _optimum(u, y, penalty, rows, options, reference, last_input, first_soft):
    m, p = u.shape[0], y.shape[0]
    du = u - cp.hstack([np.broadcast_to(last_input, m)[:, None], u[:, :-1]])
    wanted = np.broadcast_to(np.reshape(reference, (p, -1)) if np.ndim(reference) else 0, y.shape)
    cost = sum(
        cp.sum_squares(root_of(options.get(name, default), size) @ signal)
        for name, default, size, signal in (
            ("Q", 1, p, y - wanted),
            ("R", 0, m, u),
            ("R_rate", 0, m, du),
        )
    )
    rows += within(u, options.get("u_bounds")) + within(du, options.get("du_bounds"))
    if options.get("soft_outputs") is None:
        rows += within(y, options.get("y_bounds"))
    else:
        slack = cp.Variable((p, 1))
        rows += within(y[:, first_soft:], options.get("y_bounds"), slack)
        penalty += options["soft_outputs"] * cp.sum_squares(slack)
    rows += [du[:, k] == 0 for k in held_samples(options)]
    problem = cp.Problem(cp.Minimize(cost + penalty), rows)
    return (u.value, y.value, cost.value) if solved(problem) else None


def held_samples(options):
    """Those at which the input may not change."""
    blocks = options.get("control_horizon") or options["horizon"]
    blocks = [1] * blocks if np.ndim(blocks) == 0 else blocks
    return [k for k in range(options["horizon"]) if k not in np.cumsum([0, *blocks[:-1]])]


def solved(problem):
    """Solve a CVXPY problem as accurately as can be; whether it is feasible."""
    with warnings.catch_warnings():
        # These tolerances are beyond reach at times; the tests check what was reached.
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        for gap in (1e-14, 1e-12, 1e-10):
            with contextlib.suppress(cp.SolverError):
                problem.solve(cp.CLARABEL, tol_gap_abs=gap, tol_gap_rel=gap, tol_feas=10 * gap)
                break
    return "infeasible" not in problem.status


def root_of(weight, size):
    matrix = weight if np.ndim(weight) == 2 else np.diag(np.broadcast_to(weight, size))
    values, vectors = np.linalg.eigh(matrix)
    return np.sqrt(np.maximum(values, 0))[:, None] * vectors.T


def within(signal, bounds, slack=0):
    if bounds is None:
        return []
    if hasattr(bounds, "A"):
        return [bounds.A @ signal <= bounds.b[:, None]]
    lower, upper = (np.reshape(side, (len(np.atleast_1d(side)), -1)) for side in bounds)
    return [signal >= lower - slack, signal <= upper + slack]


def brute_force(qp, theta):
    """The optimum of a small QP from the KKT conditions of every active set, or None."""
    gradient, limits, n = qp.F @ theta + qp.c, qp.E @ theta + qp.d, len(qp.H)
    for size in range(min(n, len(limits)) + 1):
        for active in map(list, itertools.combinations(range(len(limits)), size)):
            rows = qp.G[active]
            if size and np.linalg.matrix_rank(rows) < size:
                continue
            system = np.block([[qp.H, rows.T], [rows, np.zeros((size, size))]])
            z, multipliers = np.split(
                np.linalg.solve(system, np.append(-gradient, limits[active])), [n]
            )
            if np.all(qp.G @ z <= limits + 1e-10) and np.all(multipliers >= -1e-10):
                return z
    return None

"""The whole problem, with disturbances and terminal terms, stated plainly from a model."""

import cvxpy as cp
import numpy as np
from scipy import linalg

from testbed.oracles import held_samples, root_of, solved, within


def _split(system, options):
    given = list(options.get("disturbances", ()))
    commanded = [j for j in range(system.ninputs) if j not in given]
    return system.B[:, commanded], system.B[:, given], system.D[:, commanded], system.D[:, given]


def steady_state(system, options, r, d, offsets=(0, 0)):
    """x and u that hold y at r; the plant must be square."""
    (B, E, D, F), n = _split(system, options), system.nstates
    balance = np.block([[np.eye(n) - system.A, -B], [system.C, D]])
    return np.split(
        np.linalg.solve(balance, np.r_[E @ d + offsets[0], r - F @ d - offsets[1]]), [n]
    )


def _target(system, options, r, d, offsets):
    target = options.get("input_target", 0.0)
    if isinstance(target, str):
        return steady_state(system, options, r, d, offsets)[1]
    return np.broadcast_to(target, _split(system, options)[0].shape[1])


def tail(system, options, r, d, offsets):
    """The cost to go, and the maps to u, y, the move and the next (x, u(−1), 1), by recursion."""
    (B, E, D, F), n = _split(system, options), system.nstates
    (p, m), target = D.shape, _target(system, options, r, d, offsets)
    x, last, one, u = np.vsplit(np.eye(n + 2 * m + 1), [n, n + m, n + m + 1])
    y = system.C @ x + D @ u + (F @ d + offsets[1])[:, None] * one
    later = np.vstack([system.A @ x + B @ u + (E @ d + offsets[0])[:, None] * one, u, one])
    parts = (
        ("Q", 1, p, y - r[:, None] * one),
        ("R", 0, m, u - target[:, None] * one),
        ("R_rate", 0, m, u - last),
    )
    stage = np.vstack(
        [root_of(options.get(name, usual), k) @ rows for name, usual, k, rows in parts]
    )
    P, closed = np.zeros((n + m + 1,) * 2), np.inf
    for step in range(100_000):
        before = closed
        whole = stage.T @ stage + later.T @ P @ later
        closed = np.vstack([np.eye(len(P)), -np.linalg.solve(whole[-m:, -m:], whole[-m:, :-m])])
        P = closed.T @ whole @ closed
        P[-1, -1] = 0
        if step > 50 and np.abs(closed - before).max() < 1e-13:
            break
    return P, *(rows @ closed for rows in (u, y, u - last, later))


def optimum(system, options, x, last, r, d, offsets=(0, 0)):
    """The commanded inputs and the outputs, or None; r and d have one column per sample.

    `offsets` are constant disturbances on the next state and on the outputs.
    """
    (B, E, D, F), n, steps = _split(system, options), system.nstates, options["horizon"]
    (p, m), offsets = D.shape, (offsets[0] + np.zeros(n), offsets[1] + np.zeros(len(D)))
    states, u = cp.Variable((n, steps + 1)), cp.Variable((m, steps))
    y = system.C @ states[:, :-1] + D @ u + F @ d + offsets[1][:, None]
    du = u - cp.hstack([last[:, None], u[:, :-1]])
    targets = np.array([_target(system, options, column, d[:, 0], offsets) for column in r.T]).T
    parts = (("Q", 1, p, y - r), ("R", 0, m, u - targets), ("R_rate", 0, m, du))
    cost = sum(cp.sum_squares(root_of(options.get(a, b), k) @ signal) for a, b, k, signal in parts)
    rows = [states[:, 0] == x]
    rows += [states[:, 1:] == system.A @ states[:, :-1] + B @ u + E @ d + offsets[0][:, None]]
    rows += within(u, options.get("u_bounds")) + within(du, options.get("du_bounds"))
    rows += [du[:, k] == 0 for k in held_samples(options)]
    for j, weight in enumerate(np.broadcast_to(options.get("soft_outputs", np.inf), p)):
        slack, samples = 0, options.get("y_bounds_at", range(steps))
        if np.isfinite(weight):
            slack, samples = cp.Variable(), [k for k in samples if k or D[j].any()]
            cost += weight * cp.square(slack)
        for k in samples if "y_bounds" in options else ():
            lower, upper = (np.resize(side[j], steps)[k] for side in options["y_bounds"])
            rows += [y[j, k] >= lower - slack, y[j, k] <= upper + slack]

    end, weight = cp.hstack([states[:, -1], u[:, -1]]), options.get("terminal_cost")
    if isinstance(weight, str) or "terminal_set" in options:
        P, *signals, later = tail(system, options, r[:, -1], d[:, -1], offsets)
    if isinstance(weight, str):
        cost += cp.sum_squares(root_of(P[:-1, :-1], n + m) @ end) + 2 * P[-1, :-1] @ end
    elif weight is not None:
        rest = steady_state(system, options, r[:, -1], d[:, -1], offsets)[0]
        cost += cp.sum_squares(linalg.cholesky(weight) @ (states[:, -1] - rest))
    if "terminal_set" in options:
        powers = [np.linalg.matrix_power(later, k) for k in range(150)]
        for name, signal in zip(("u_bounds", "y_bounds", "du_bounds"), signals, strict=True):
            maps = np.vstack([signal @ power for power in powers])
            values = cp.reshape(maps[:, :-1] @ end + maps[:, -1], (len(signal), -1), order="F")
            rows += within(values, options.get(name))
    return (u.value, y.value) if solved(cp.Problem(cp.Minimize(cost), rows)) else None

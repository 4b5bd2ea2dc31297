"""Noisy plants, their records, and the exact long-run cost of a controller on them."""

import functools

import control
import numpy as np
import scipy.linalg as sl

from testbed import reference


class Rig:
    def __init__(self, case):
        self.case = case
        self.A, self.B, self.C, self.W, self.V, self.Q, self.R = (
            np.array(case[k])
            for k in ("A", "B", "C", "process_noise", "measurement_noise", "Q", "R")
        )
        (self.n, self.m), self.p = self.B.shape, len(self.C)
        P = sl.solve_discrete_are(self.A.T, self.C.T, self.W, self.V)
        self.M = P @ self.C.T @ np.linalg.inv(self.C @ P @ self.C.T + self.V)
        self.L = self.A @ self.M

    def gain(self, R, steps):
        """The first gain of the LQ problem over the horizon."""
        A, B, Q, P = self.A, self.B, self.C.T @ self.Q @ self.C, np.zeros((self.n, self.n))
        for _ in range(steps):
            K = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
            P = Q + A.T @ P @ (A - B @ K)
        return K

    def record(self, seed):
        case, rng = self.case, np.random.default_rng(seed)
        count, weight = case["samples"], case["recording_weight"]
        K = np.zeros((self.m, self.n)) if weight is None else self.gain(weight * self.R, 2000)
        signal = case["signal_size"] * np.repeat(
            rng.choice([-1, 1], (count, self.m)), case["signal_hold"], 0
        )
        w = rng.multivariate_normal(np.zeros(self.n), self.W, count, method="eigh")
        v = rng.multivariate_normal(np.zeros(self.p), self.V, count)
        x, estimate, u, y = np.zeros(self.n), np.zeros(self.n), [], []
        for k in range(count):
            u.append(signal[k] - K @ estimate), y.append(self.C @ x + v[k])
            x = self.A @ x + self.B @ u[-1] + w[k]
            estimate = self.A @ estimate + self.B @ u[-1] + self.L @ (y[-1] - self.C @ estimate)
        return np.array(u), np.array(y)

    def cost(self, F, G, H, K, D=None):
        """For s+ = F s + G u + H y, u = K s + D y; infinite if the loop is unstable."""
        D = np.zeros((self.m, self.p)) if D is None else D
        loop = np.block(
            [[self.A + self.B @ D @ self.C, self.B @ K], [(H + G @ D) @ self.C, F + G @ K]]
        )
        if np.abs(np.linalg.eigvals(loop)).max() >= 1:
            return np.inf
        noise, u = np.vstack([self.B @ D, H + G @ D]), np.hstack([D @ self.C, K])
        S = sl.solve_discrete_lyapunov(
            loop, sl.block_diag(self.W, 0 * F) + noise @ self.V @ noise.T
        )
        y_variance = self.C @ S[: self.n, : self.n] @ self.C.T + self.V
        return np.trace(self.Q @ y_variance) + np.trace(self.R @ (u @ S @ u.T + D @ self.V @ D.T))

    def best_cost(self, current=False):
        """With a Kalman predictor, or with `current` a Kalman filter."""
        K, M = -self.gain(self.R, self.case["horizon"]), self.M * current
        return self.cost(self.A - self.L @ self.C, self.B, self.L, K - K @ M @ self.C, K @ M)

    def window_cost(self, K, D=None):
        """For u = K xi + D y."""
        past = K.shape[1] // (self.m + self.p)
        shift, last = np.eye(past, k=1), np.eye(past)[:, -1:]
        F = sl.block_diag(np.kron(shift, np.eye(self.m)), np.kron(shift, np.eye(self.p)))
        into = sl.block_diag(np.kron(last, np.eye(self.m)), np.kron(last, np.eye(self.p)))
        return self.cost(F, into[:, : self.m], into[:, self.m :], K, D)

    def ratio(self, controller):
        """Against the best controller that is given the same measurements."""
        size = controller.past * (self.m + self.p)
        if not getattr(controller, "current_output", False):
            return (
                self.window_cost(np.array([controller.solve(e).u for e in np.eye(size)]).T)
                / self.best_cost()
            )
        gain = np.array(
            [controller.solve(e[:size], output=e[size:]).u for e in np.eye(size + self.p)]
        ).T
        return self.window_cost(gain[:, :size], gain[:, size:]) / self.best_cost(current=True)

    def options(self):
        return dict(horizon=self.case["horizon"], Q=self.Q, R=self.R)

    def system(self):
        return control.ss(self.A, self.B, self.C, 0, self.case["dt"])


RIGS = ["pendulum_closed", "tanks_open", "tanks_closed", "transmission_open", "cart_closed"]


@functools.cache
def rig_named(name):
    return Rig(reference.cases("rigs")[name])


def random_rig(seed, closed):
    """A plant of up to four states, unstable only if it is recorded under feedback."""
    rng = np.random.default_rng(seed)
    n, (m, p) = rng.integers(1, 5), rng.integers(1, 3, 2)
    A = rng.normal(size=(n, n))
    A *= rng.uniform(0.6, 1.1 if closed else 0.97) / np.abs(np.linalg.eigvals(A)).max()
    case = {"A": A, "B": rng.normal(size=(n, m)), "C": rng.normal(size=(p, n)), "dt": 1}
    case |= {"process_noise": 0.01 * np.eye(n), "measurement_noise": 0.01 * np.eye(p)}
    case |= {"Q": np.eye(p), "R": 0.3 * np.eye(m), "horizon": 15, "samples": 800}
    case |= {"signal_size": 0.5, "signal_hold": int(rng.integers(1, 4))}
    return Rig(case | {"recording_weight": 3 if closed else None})

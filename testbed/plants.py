"""Textbook control problems, random plants, and records of them."""

from dataclasses import dataclass

import control
import numpy as np
from scipy import linalg

import dpc


@dataclass(frozen=True)
class Case:
    system: control.StateSpace
    past: int
    options: dict
    regions: int | None = None  # where two independent solvers agree on the count

    def mpc(self, **changes):
        return dpc.MPCController(**self.options | changes).fit(self.system)

    def from_data(self, kind=dpc.ReducedDPCController, samples=120, **changes):
        options = {"past": self.past} | self.options | changes
        return kind(**options).fit(record_of(self.system, samples))


def _integrators(order, dt):
    A, B = np.eye(order, k=1), np.eye(order)[:, -1:]
    return control.c2d(control.ss(A, B, np.eye(1, order), 0), dt)


def _masses(count, pushed):
    """Unit masses in a row between two walls, joined by unit springs; positions are measured."""
    springs = np.eye(count, k=1) + np.eye(count, k=-1) - 2 * np.eye(count)
    A = np.block([[0 * springs, np.eye(count)], [springs, 0 * springs]])
    B = np.eye(2 * count)[:, count + np.array(pushed)]
    return control.c2d(control.ss(A, B, np.eye(count, 2 * count), 0), 0.5)


def _options(horizon, Q, R, u, y):
    y_bounds = None if y is None else (-y, y)
    return {"horizon": horizon, "Q": Q, "R": R, "u_bounds": (-u, u), "y_bounds": y_bounds}


PLANTS = {
    "scalar": Case(control.ss(1.2, 1, 1, 1, dt=1), 1, _options(2, 0.5, 0.5, 1, 4), 5),
    "double_integrator": Case(_integrators(2, 1), 2, _options(5, 1, 0.01, 1, 25), 33),
    "double_integrator_15": Case(_integrators(2, 1), 2, _options(15, 1, 0.01, 1, 25)),
    "double_integrator_free": Case(_integrators(2, 1), 4, _options(8, 1, 0.01, 1, None), 147),
    "triple_integrator": Case(_integrators(3, 0.5), 3, _options(8, 1, 0.1, 1, 5), 131),
    "two_masses": Case(_masses(2, [0]), 2, _options(6, 10, 1, 0.5, 4)),
    "two_masses_two_forces": Case(_masses(2, [0, 1]), 2, _options(5, 10, 1, 0.5, 4)),
    "three_masses": Case(_masses(3, [0, 2]), 2, _options(4, 10, 1, 0.5, 4)),
    "three_masses_6": Case(_masses(3, [0, 2]), 2, _options(6, 10, 1, 0.5, 4)),
}
SCALAR, DOUBLE_INTEGRATOR = PLANTS["scalar"], PLANTS["double_integrator"]
#: Stable, with two inputs and two outputs.
COUPLED = control.ss(
    [[0.8, 0.2, 0], [-0.1, 0.85, 0.1], [0, 0, 0.7]],
    [[0.3, 0], [0.1, 0.2], [0, 0.4]],
    [[1, 0, 0], [0, 0.5, 1]],
    0,
    dt=0.5,
)
KINDS = (dpc.MPCController, dpc.DeePCController, dpc.ReducedDPCController)


def simulate(system, u, x=None):
    """The outputs under the inputs `u`, (m, samples), and the state after them."""
    x = np.zeros(system.nstates) if x is None else np.array(x, dtype=float)
    y = np.empty((system.noutputs, u.shape[1]))
    for k in range(u.shape[1]):
        y[:, k] = system.C @ x + system.D @ u[:, k]
        x = system.A @ x + system.B @ u[:, k]
    return y, x


def record_of(system, samples, seed=0, noise=0.0):
    """An open-loop record; `noise` is a share of each output's standard deviation."""
    generator = np.random.default_rng(seed)
    u = generator.uniform(-1, 1, (system.ninputs, samples))
    y = simulate(system, u)[0]
    if noise:
        y += noise * y.std(axis=1, keepdims=True) * generator.normal(size=y.shape)
    return dpc.Trajectory(u, y, system.dt)


def window_of(system, past, generator, size=1.0):
    """A window that the plant can produce, the state that follows it, and its last input."""
    u = size * generator.uniform(-1, 1, (system.ninputs, past))
    y, x = simulate(system, u, size * generator.normal(size=system.nstates))
    return np.concatenate([u.T.ravel(), y.T.ravel()]), x, u[:, -1]


def random_plant(generator, m, p, n, radius, direct):
    """A clearly minimal plant with this spectral radius, and its lag."""
    while True:
        A = generator.normal(size=(n, n))
        A *= radius / np.abs(np.linalg.eigvals(A)).max()
        B, C = generator.normal(size=(n, m)), generator.normal(size=(p, n))
        lag = -(-n // p)
        seen, reached = control.obsv(A, C)[: lag * p], control.ctrb(A, B)
        if max(np.linalg.cond(seen), np.linalg.cond(reached)) < 100:
            return control.ss(A, B, C, direct * generator.normal(size=(p, m)), dt=1), lag


def run_loop(system, loop, steps, x, reference=None, input_offset=0.0, output_offset=0.0):
    """The inputs and outputs of `system` under a `RecedingHorizon` loop."""
    u, y = np.zeros((system.ninputs, steps)), np.zeros((system.noutputs, steps))
    for k in range(steps):
        u[:, k] = loop.next_input(reference)
        measured, x = simulate(system, (u[:, k] + input_offset)[:, None], x)
        y[:, k] = measured[:, 0] + output_offset
        loop.update(u[:, k], y[:, k])
    return u, y


def lags(gains, times, delays=0):
    """A gain, a lag and a delay in samples for each pair of signals; an infinite lag integrates."""
    gains, times, delays = np.broadcast_arrays(np.atleast_2d(gains), times, delays)
    (p, m), paths = gains.shape, []
    for gain, pole, delay in zip(gains.flat, np.exp(-1 / times).flat, delays.flat, strict=True):
        paths.append(control.ss(control.tf(gain * (1 - pole or 1), [1, -pole] + [0] * delay, 1)))
    whole = control.append(*paths)
    B, C = whole.B @ np.tile(np.eye(m), (p, 1)), np.kron(np.eye(p), np.ones(m)) @ whole.C
    seen = linalg.orth(control.obsv(whole.A, C).T, 1e-11)
    return control.ss(seen.T @ whole.A @ seen, seen.T @ B, C @ seen, 0, 1)

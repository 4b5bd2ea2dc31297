"""Plants with two inputs and two outputs, their records, and the best PI for each pair."""

import control
import numpy as np
from scipy.integrate import trapezoid
from scipy.optimize import differential_evolution

import dpc
from testbed import reference
from testbed.plants import simulate
from testbed.rigs import rig_named

NAMES = "quadruple tank", "distillation column"
ANGLES = np.geomspace(1e-3, np.pi, 300)


def two_by_two(name, seed=0):
    """The plant, a record of it, and its input bounds."""
    if name == "quadruple tank":
        rig = rig_named("tanks_open")
        return rig.system(), dpc.Trajectory(*rig.record(seed), rig.case["dt"]), (-3, 3)
    case, rng = reference.cases("published")["wood_berry"], np.random.default_rng(seed)
    system = control.ss(case["A"], np.array(case["B"])[:, :2], case["C"], 0, 1)
    u = np.repeat(rng.choice([-0.05, 0.05], (2, 300)), 10, axis=1)
    y = simulate(system, u)[0] + rng.normal(0, 0.005, u.shape)
    return system, dpc.Trajectory(u, y, 1), (-0.5, 0.5)


class Judge:
    """The peak on both sides, scaled by the record; the summed load errors; the noise ratio."""

    def __init__(self, system, record):
        self.system, self.sizes = system, (record.inputs.std(axis=1), record.outputs.std(axis=1))
        self.G = system(np.exp(1j * ANGLES)).transpose(2, 0, 1)

    def __call__(self, controller):
        """For u = controller y."""
        loop = control.feedback(self.system, controller, sign=1)
        if np.abs(np.linalg.eigvals(loop.A)).max() >= 1:
            return np.inf, np.inf, np.inf
        delays = np.exp(1j * ANGLES)[:, None, None] * np.eye(controller.nstates) - controller.A
        K = controller.C @ np.linalg.inv(delays) @ controller.B + controller.D
        peaks = [
            np.linalg.norm(np.linalg.inv(np.eye(2) - L) * size / size[:, None], 2, (1, 2)).max()
            for L, size in zip((K @ self.G, self.G @ K), self.sizes, strict=True)
        ]
        pulses, power_of_A = loop.B[None], loop.A
        while len(pulses) < 600:
            pulses, power_of_A = np.vstack([pulses, power_of_A @ pulses]), power_of_A @ power_of_A
        error = np.abs(loop.C @ pulses[:600].cumsum(axis=0)).sum()
        power = np.sum(np.abs(np.linalg.solve(np.eye(2) - K @ self.G, K)) ** 2, axis=2)
        noise = np.sqrt(trapezoid(power, ANGLES, axis=0).max() / np.pi)
        return max(peaks), error * self.system.dt, noise

    def best_pi(self, peak=1.6, noise=np.inf):
        """The least load error of two PI loops, input j on output j, that use y(k)."""
        sign = np.sign(np.diag(self.system.dcgain()))

        def error(x):
            kp, ki = np.exp(x.reshape(2, 2)) * sign
            found, load, ratio = self(
                control.ss(np.eye(2), np.eye(2), -np.diag(ki), -np.diag(kp + ki), True)
            )
            if np.isinf(found):
                return 1e9 + np.exp(x).sum()
            return load + 1e6 * (max(found - peak, 0) + max(ratio - noise, 0))

        box = [(-5, 3)] * 2 + [(-8, 2)] * 2
        return differential_evolution(error, box, seed=0, popsize=8, tol=3e-3, polish=False).fun

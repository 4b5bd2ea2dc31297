"""Process plants after Åström and Hägglund's test batch, and how well a loop rejects a load."""

from typing import NamedTuple

import control as ct
import numpy as np
import scipy.signal as sig
from scipy.optimize import differential_evolution

import dpc

Z = np.exp(1j * np.geomspace(1e-4, np.pi, 1500))
SAMPLES = 3000


class Process:
    def __init__(self, case):
        self.case = case
        sampled = ct.c2d(ct.tf(case["numerator"], case["denominator"]), case["dt"])
        b, self.a = np.array(sampled.num[0][0]), np.array(sampled.den[0][0])
        self.b = np.r_[
            np.zeros(len(self.a) - len(b) + case["delay_samples"]), b
        ]  # in powers of 1/z

    def record(self, seed):
        """An open-loop test around 50 %, for input bounds of 0 and 100."""
        rng, hold = np.random.default_rng(seed), self.case["signal_hold"]
        u = np.repeat(rng.choice([-10.0, 10.0], SAMPLES), hold)[:SAMPLES]
        y = sig.lfilter(self.b, self.a, u)
        return 50 + u, 20 + y + rng.normal(0, self.case["noise"], SAMPLES)

    @property
    def settling(self):
        """In samples; 40 for a plant that integrates."""
        step = sig.lfilter(self.b, self.a, np.ones(2000))
        return (
            40
            if self.case["denominator"][-1] == 0
            else int(np.flatnonzero(abs(step / step[-1] - 1) > 0.05).max()) + 1
        )

    def one_step(self, seed):
        """A rest, and one step that is logged until the plant has settled."""
        return self._stepped(seed, [10], 0)

    def bumps(self, seed):
        """Up, back, down and back, while a load drifts."""
        return self._stepped(seed, [10, 0, -10, 0], 0.5)

    def _stepped(self, seed, levels, drift):
        rng, n = np.random.default_rng(seed), self.settling
        u = np.r_[np.zeros(n // 2), np.repeat(levels, int(1.3 * n))]
        y = sig.lfilter(self.b, self.a, u + np.cumsum(rng.normal(0, drift / np.sqrt(n), len(u))))
        return 50 + u, 20 + y + rng.normal(0, self.case["noise"], len(u))

    def under_pi(self, seed):
        """Three set points under a sluggish PI, while a load drifts. There is no test signal."""
        rng, n, mul = np.random.default_rng(seed), self.settling, np.convolve
        kp, ki = (
            (2, 1 / 60)
            if self.case["denominator"][-1] == 0
            else (0.5, 0.6 / max(self.case["best_pi"], 10))
        )
        r = np.r_[np.zeros(n), np.repeat([8, 0, -6], 3 * n)]
        load, noise = (
            np.cumsum(rng.normal(0, 0.5 / np.sqrt(n), len(r))),
            rng.normal(0, self.case["noise"], len(r)),
        )
        loop = np.polynomial.polynomial.polyadd(mul(self.a, [1, -1]), mul(self.b, [kp + ki, -kp]))
        u = sig.lfilter(
            mul(self.a, [kp + ki, -kp]), loop, r - noise - sig.lfilter(self.b, self.a, load)
        )
        return 50 + u, 20 + noise + sig.lfilter(self.b, self.a, u + load)

    def variants(self):
        """The same process with a quarter more gain; a fifth faster; and a quarter slower."""

        def changed(gain, time):
            case = self.case
            numerator, denominator = (
                np.array(case[k]) * time ** np.arange(len(case[k]))[::-1]
                for k in ("numerator", "denominator")
            )
            delay = case["delay_samples"] + int(case["delay_samples"] * (time - 1) * 1.001)
            integrates = denominator[-1] == 0
            return Process(
                {
                    **case,
                    "numerator": gain * time**integrates * numerator,
                    "denominator": denominator,
                    "delay_samples": delay,
                }
            )

        return changed(1.25, 1), changed(1, 0.8), changed(1, 1.25)

    def judge(self, b, a):
        """For u = (b / a) y in powers of 1/z: the sensitivity's peak, the summed |y| after a unit
        load at the input, and the ratio of the input's deviation to white sensor noise's."""
        b, a, mul = np.asarray(b, float), np.asarray(a, float), np.convolve
        loop = np.polynomial.polynomial.polysub(mul(self.a, a), mul(self.b, b))
        if np.abs(np.roots(loop)).max() >= 1:
            return np.inf, np.inf, np.inf
        peak = np.abs(np.polyval(mul(self.a, a)[::-1], 1 / Z) / np.polyval(loop[::-1], 1 / Z)).max()
        load = np.abs(sig.lfilter(mul(self.b, a), loop, np.ones(4000))).sum()
        return peak, load, np.linalg.norm(sig.lfilter(mul(self.a, b), loop, np.eye(1, 4000)[0]))

    def judge_controller(self, controller):
        """The same for a fitted controller, read off `solve` around the operating point."""
        past, current = controller.past, getattr(controller, "current_output", False)
        rest = np.r_[np.full(past, 50.0), np.full(past + 1, 20.0)]

        def u(x):
            return controller.solve(x[:-1], 20, **({"output": x[-1:]} if current else {})).u[0]

        gain = np.array([u(rest + 1e-4 * e) - u(rest) for e in np.eye(len(rest))]) / 1e-4
        return self.judge(gain[past:][::-1], np.r_[1, -gain[:past][::-1]])

    def system(self):
        length = max(len(self.a), len(self.b))
        return ct.tf(*(np.pad(x, (0, length - len(x))) for x in (self.b, self.a)), self.case["dt"])

    def log(self, seed):
        return dpc.Trajectory(*self.record(seed), self.case["dt"])

    def best_pid(self, peak=1.6, noise=10, derivative=True):
        """The PI or filtered PID with the least load error within these limits, on this plant."""

        def pid(x):
            return PID(*np.exp(x[:3]) * [1, 1, derivative], x[3])

        def error(x):
            found, load, ratio = self.judge(*pid(x).polynomials())
            if np.isinf(found):
                return 1e9 + np.exp(x[:3]).sum()
            return load + 1e6 * (max(found - peak, 0) + max(ratio / noise - 1, 0))

        box = [(-5, 3), (-9, 0), (-4, 6), (0, 0.95)]
        return pid(differential_evolution(error, box, seed=0, popsize=10, tol=1e-3, polish=False).x)

    def saturating_errors(self, controller):
        """The summed errors after a step in the set point, and after a load, that both saturate."""
        step = 100 if self.case["denominator"][-1] == 0 else 45
        errors = []
        for r, load in ((20 + step, 0), (20, -45)):
            reference, loads = np.full(600, r), np.full(600, load)
            if isinstance(controller, PID):
                y = self.under_pid(controller, reference, loads)
            else:
                run = {"reference": reference - 20, "load": loads}
                centred = controller.replace(u_bounds=(-50, 50))
                y = 20 + dpc.simulate(centred, self.system(), **run).outputs[0]
            errors.append(np.abs(y - r).sum())
        return np.array(errors)

    def under_pid(self, pid, reference, load):
        """The outputs from rest at 50 % and 20, with the integrator held while it would wind up."""
        system, total, slope, last, outputs = ct.ss(self.system()), 50.0, 0.0, 20.0, []
        x = np.zeros(system.nstates)
        for r, added in zip(reference, load, strict=True):
            outputs.append(y := 20 + (system.C @ x)[0])
            slope, last = pid.pole * slope + (1 - pid.pole) * (last - y), y
            wanted = total + (pid.kp + pid.ki) * (r - y) + pid.kd * slope
            if 0 <= wanted <= 100 or (wanted > 100) != (r > y):
                total += pid.ki * (r - y)
            x = system.A @ x + system.B[:, 0] * (np.clip(wanted, 0, 100) - 50 + added)
        return np.array(outputs)


class PID(NamedTuple):
    """Gains per sample, and the pole of the derivative's filter."""

    kp: float
    ki: float
    kd: float
    pole: float

    def polynomials(self):
        """For `Process.judge`."""
        a = np.convolve([1, -1], [1, -self.pole])
        derivative = self.kd * (1 - self.pole) * np.array([1, -2, 1])
        return -(self.kp * a + self.ki * np.r_[1, -self.pole, 0] + derivative), a

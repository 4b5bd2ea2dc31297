"""Nonlinear plants, their records, and a controller's cost over the whole operating range."""

import numpy as np

import dpc


class Plant:
    """x' = rates(x, u, d) and y = sense(x). `load` is an unmeasured error added to u."""

    disturbances = 0
    substeps = 4
    ideal_cost: float  # that of nonlinear MPC that knows the equations, the state and the load

    def sense(self, x):
        return x[-1:]

    def step(self, x, u, d):
        h = self.dt / self.substeps
        for _ in range(self.substeps):
            a = self.rates(x, u, d)
            b = self.rates(x + h / 2 * a, u, d)
            c = self.rates(x + h / 2 * b, u, d)
            x = x + h / 6 * (a + 2 * b + 2 * c + self.rates(x + h * c, u, d))
        return x

    def test_input(self, level, jitter, y, memory):
        return level + jitter

    def record(self, seed, samples=4000):
        """Inputs, then disturbances; and outputs. It is a staircase with a test signal on it."""
        rng = np.random.default_rng(seed)
        low, high = np.array(self.levels, float).reshape(2, -1)
        stairs = np.column_stack(
            [rng.permutation(np.linspace(a, b, 20)) for a, b in zip(low, high, strict=False)]
        )
        levels = np.repeat(stairs, samples // 20, 0)
        jitter = (
            np.repeat(rng.uniform(-1, 1, (samples // self.hold + 1, len(low))), self.hold, 0)
            * self.jitter
        )
        x, m, memory, inputs, outputs = (
            np.array(self.start, float),
            len(self.start_input),
            [],
            [],
            [],
        )
        for k in range(samples):
            y = self.sense(x) + rng.normal(0, self.noise, np.size(self.noise))
            v = self.test_input(levels[k], jitter[k], y, memory)
            u, d = np.clip(v[:m], *self.u_bounds), v[m:]
            inputs.append(np.r_[u, d]), outputs.append(y)
            x = self.step(x, u, d)
        return np.array(inputs), np.array(outputs)

    def log(self, seed):
        return dpc.Trajectory(*self.record(seed), self.dt)

    def scheduled(self, log, kind=dpc.ReducedDPCController, **options):
        options = {"past": dpc.report(log).past + 1} | self.options() | options
        return dpc.ScheduledController(kind(**options), self.scheduled_by).fit(log)

    def scenario(self):
        """Set points, disturbances and loads, time first. Its first stage is not counted."""
        stages = len(self.set_points)
        d = np.reshape(self.measured if self.disturbances else np.zeros(0), (stages, -1))
        load = np.outer(np.arange(stages) >= stages // 2, self.load)
        r, d, load = (
            np.repeat(np.reshape(x, (stages, -1)), self.stage, 0)
            for x in (self.set_points, d, load)
        )
        late = np.maximum(np.arange(len(r)) - self.stage // 2, 0)
        return r.astype(float), d[late].astype(float), load[late]

    def run(self, decide, seed=0):
        """The cost, inputs and outputs under u = decide(y, reference, disturbance, x, load)."""
        rng, x, inputs, outputs = np.random.default_rng(seed), np.array(self.start, float), [], []
        r, d, load = self.scenario()
        for k in range(len(r)):
            outputs.append(self.sense(x))
            inputs.append(
                decide(
                    outputs[-1] + rng.normal(0, self.noise, np.size(self.noise)),
                    r[k],
                    d[k],
                    x,
                    load[k],
                )
            )
            x = self.step(x, inputs[-1] + load[k], d[k])
        u, y = np.array(inputs), np.array(outputs)
        cost = np.sum(self.Q * (y - r)[self.stage :] ** 2) + np.sum(
            self.R_rate * np.diff(u, axis=0)[self.stage - 1 :] ** 2
        )
        return cost, u, y

    def ratio(self, controller, seed=0):
        """The cost of a fitted controller or law, as a multiple of the ideal one's."""
        loop = dpc.RecedingHorizon(controller, initial_input=self.start_input)
        return (
            self.run(lambda y, r, d, *_: loop.step(y, r, d if len(d) else None), seed)[0]
            / self.ideal_cost
        )

    def options(self):
        m = len(self.start_input)
        return dict(
            horizon=self.horizon,
            Q=self.Q,
            R_rate=self.R_rate,
            u_bounds=self.u_bounds,
            offset_free=True,
            current_output=True,
            disturbances=list(range(m, m + self.disturbances)),
        )


class Cone(Plant):
    """The level of a conical tank with a free outflow, filled by a pump with a lag."""

    ideal_cost = 8486.9
    dt, horizon, stage, hold, scheduled_by = 4, 20, 80, 5, "y[0]"
    start, start_input, u_bounds = [40, 0.25], [40], (0, 100)
    levels, jitter, noise = (28, 78), 10, 0.001
    Q, R_rate, load = 1e4, 0.02, [3]
    set_points = (0.25, 0.15, 0.2, 0.4, 0.7, 0.85, 0.8, 0.45, 0.15, 0.2)

    def rates(self, x, u, d):
        level = np.maximum(x[1], 1e-4)
        return np.array(
            [
                (u[0] - x[0]) / 6,
                1e-4 * (x[0] - 80 * np.sqrt(level)) / (0.8 * (0.1 + 0.6 * level) ** 2),
            ]
        )


class Valve(Plant):
    """A heater behind an equal-percentage valve with a rangeability of 30."""

    ideal_cost = 24890.5
    dt, horizon, stage, hold, scheduled_by = 2, 20, 70, 4, "u[0]"
    start, start_input, u_bounds = [0.183, 38.3, 38.3], [50], (0, 100)
    levels, jitter, noise = (10, 90), 10, 0.03
    Q, R_rate, load = 1.0, 0.05, [-2]
    set_points = (38, 27, 30, 45, 80, 95, 88, 55, 30, 26)

    def rates(self, x, u, d):
        return np.array(
            [(30 ** (u[0] / 100 - 1) - x[0]) / 3, (20 + 100 * x[0] - x[1]) / 25, (x[1] - x[2]) / 6]
        )


class Neutraliser(Plant):
    """The pH of a buffered stirred tank (Henson and Seborg, 1994), with a slow probe."""

    ideal_cost = 64.27
    dt, horizon, stage, hold, scheduled_by = 10, 20, 60, 4, "y[0]"
    start, start_input, u_bounds = [-4.36e-4, 5.28e-4, 7.0], [15.6], (5, 25)
    levels, jitter, noise = (10.5, 20), 1.0, 0.01
    Q, R_rate, load, substeps = 1.0, 0.5, [0.3], 1
    set_points = (7, 6.3, 5.6, 6.5, 8, 9, 9.8, 8.5, 7, 6)

    def rates(self, x, u, d):
        pH = np.linspace(2, 12, 401).reshape(-1, *np.ones(np.ndim(x[0]), int))
        charge = (
            x[0]
            + 10 ** (pH - 14)
            - 10.0**-pH
            + x[1] * (1 + 2 * 10 ** (pH - 10.25)) / (1 + 10 ** (6.35 - pH) + 10 ** (pH - 10.25))
        )
        below = np.clip(-charge[:-1] / np.diff(charge, axis=0), 0, 1).sum(0)
        return np.array(
            [
                (16.6 * (3e-3 - x[0]) + 0.55 * (-0.03 - x[0]) + u[0] * (-3.05e-3 - x[0])) / 2900,
                (-16.6 * x[1] + 0.55 * (0.03 - x[1]) + u[0] * (5e-5 - x[1])) / 2900,
                (2 + below / 40 - x[2]) / 15,
            ]
        )


class Ship(Plant):
    """A ship's heading (Nomoto's model), whose gain and time constant follow its measured speed."""

    ideal_cost = 9145.4
    dt, horizon, stage, hold, scheduled_by, disturbances = 2, 25, 90, 5, "u[1]", 1
    start, start_input, u_bounds = [0, 0, 0], [0], (-35, 35)
    levels, jitter, noise = ((-30, 2), (30, 11)), (10, 0.3), 0.05
    Q, R_rate, load = 1.0, 0.3, [1.5]
    set_points, measured = (
        [0, 10, -5, 5, 15, 5, -10, 0, 10, 0],
        [6, 10, 10, 7, 3, 2.5, 4, 8, 10.5, 5],
    )

    def rates(self, x, u, d):
        return np.array([(u[0] - x[0]) / 2, (0.025 * d[0] * x[0] - x[1]) * d[0] / 200, x[1]])

    def test_input(self, level, jitter, y, memory):
        memory.append(y[0])
        return (
            np.array(
                [0.7 * (level[0] - y[0]) - 5 * (y[0] - memory[max(len(memory) - 2, 0)]), level[1]]
            )
            + jitter
        )


class Mixer(Plant):
    """Hot and cold streams into a tank with a free outflow; its level and temperature."""

    ideal_cost = 11157.2
    dt, horizon, stage, hold, scheduled_by = 3, 15, 70, 4, "y[0]"
    start, start_input, u_bounds = [0.44, 45, 45], [30, 30], (0, 100)
    levels, jitter, noise = ((12, 12), (55, 55)), 8, (0.002, 0.05)
    Q, R_rate, load = np.array([2500, 1.0]), 0.05, [2, -1]
    set_points = (
        (0.44, 45),
        (0.2, 45),
        (0.2, 55),
        (0.15, 40),
        (0.6, 40),
        (1.0, 50),
        (1.0, 42),
        (0.5, 55),
        (0.2, 35),
        (0.25, 50),
    )

    def sense(self, x):
        return x[[0, 2]]

    def rates(self, x, u, d):
        level = np.maximum(x[0], 0.02)
        return np.array(
            [
                (u[0] + u[1] - 90 * np.sqrt(level)) / 3000,
                (u[0] * (75 - x[1]) + u[1] * (15 - x[1])) / (3000 * level),
                (x[1] - x[2]) / 5,
            ]
        )


class Reactor(Plant):
    """A cooled exothermic reactor, unstable from 335 to 380 K, logged under a PI controller."""

    ideal_cost = 1919.47
    dt, horizon, stage, hold, scheduled_by = 0.03, 20, 70, 3, "y[0]"
    start, start_input, u_bounds = [0.877, 324.5], [300], (270, 330)
    levels, jitter, noise = (318, 368), 3, 0.05
    Q, R_rate, load = 1.0, 0.1, [1]
    set_points = (324.5, 330, 338, 345, 352, 360, 355, 347, 335, 325)

    def rates(self, x, u, d):
        k = 7.2e10 * np.exp(-8750 / np.clip(x[1], 250, 450)) * x[0]
        return np.array([1 - x[0] - k, 350 - x[1] + 209.2 * k + 2.092 * (u[0] - x[1])])

    def test_input(self, level, jitter, y, memory):
        if not memory:
            memory += [300.0, 324.5]
        memory[1] += np.clip(level[0] - memory[1], -0.5, 0.5)
        e = memory[1] - y[0]
        memory[0] += 0.25 * e
        return memory[0] + 5 * e + jitter


PLANTS = {
    kind.__name__.lower(): kind() for kind in (Cone, Valve, Neutraliser, Ship, Mixer, Reactor)
}

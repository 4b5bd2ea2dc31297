"""Controllers to export as solvers, each with parameters such as it meets in operation."""

import functools
from dataclasses import dataclass

import control
import numpy as np

import dpc
from testbed import reference
from testbed.plants import PLANTS, simulate, window_of
from testbed.published import NAMES as PUBLISHED
from testbed.published import Published

HEATER = {
    **{"horizon": 20, "past": 6, "R_rate": 0.05, "u_bounds": (0, 100), "du_bounds": (-10, 10)},
    **{"y_bounds": (20, 60), "soft_outputs": 1e3, "offset_free": True, "order": 4},
}
BLOCKS = [1, 2, 3, 5, 9]
ALL_BOUNDS = "u_bounds", "du_bounds", "y_bounds"
CHAINS = [
    f"{name}/{steps}" for name in ("two_masses_two_forces", "three_masses") for steps in (10, 20)
]
#: Two heaters side by side, sampled every 10 s, as deviations from 23 °C.
HEATERS = control.c2d(
    control.ss(
        [[-0.009, 0.002, 0, 0], [0.002, -0.009, 0, 0], [0.05, 0, -0.05, 0], [0, 0.05, 0, -0.05]],
        [[0.005, 0], [0, 0.0035], [0, 0], [0, 0]],
        np.eye(2, 4, 2),
        0,
    ),
    10,
)


@dataclass
class Shipped:
    controller: dpc.PredictiveController
    draw: object  # a function from a generator to a whole parameter
    reference: bool = False
    forecast: bool = False
    adjustable: tuple = ()
    preview: bool = False

    def to_c(self, folder, name, dtype, **options):
        options |= {"adjustable": self.adjustable, "preview": self.preview}
        return self.controller.to_c(folder, name, dtype, self.reference, self.forecast, **options)

    def arguments(self, theta):
        """Those of `solve`, from the parameter in the order that the manual gives."""
        layout, rest = self.controller.layout, list(theta)
        m, p, ahead = layout.inputs, layout.outputs, layout.steps if self.preview else 1

        def taken(*shape):
            values = [rest.pop(0) for _ in range(np.prod(shape))]
            return np.reshape(values, shape) if values else None

        given = {"xi": taken(layout.xi_size), "last_input": taken(m * layout.needs_last_input)}
        r = taken(ahead, p * self.reference)
        d = taken(layout.steps if self.forecast else 1, layout.disturbances)
        given |= {"reference": r if r is None else r.T, "disturbance": d if d is None else d.T}
        given["output"] = taken(len(layout.measured) * layout.current_output)
        for name, shape in ("u_bounds", (1, m)), ("du_bounds", (1, m)), ("y_bounds", (ahead, p)):
            if name in self.adjustable:
                given[name] = taken(2, *shape).swapaxes(1, 2)
        assert not rest
        return given

    def solution(self, theta):
        """What `solve` gives; None if infeasible."""
        try:
            return self.controller.solve(**self.arguments(theta))
        except dpc.InfeasibleError:
            return None

    def points(self, count, seed=0):
        generator = np.random.default_rng(seed)
        return np.array([self.draw(generator) for _ in range(count)])


def heater_log(measured):
    if measured:
        path = reference.FOLDER / "data" / "tclab_prbs.csv"
        return dpc.read_csv(path, ["Q1", "Q2"], ["T1", "T2"], "t")[0].resample(10)
    u = dpc.excitation((20, 40), inputs=2, past=6, horizon=20, samples=600, hold=12)
    noise = np.random.default_rng(0).normal(0, 0.05, u.shape)
    return dpc.Trajectory(u, 23 + simulate(HEATERS, u, [21, 17, 21, 17])[0] + noise, 10)


def heater(measured=False, kind=dpc.ReducedDPCController, **changes):
    log = heater_log(measured)

    def draw(generator):
        """A recorded window at another level, and a set point near to it or far."""
        end = generator.integers(6, len(log))
        u, y = log.inputs[:, end - 6 : end].T, log.outputs[:, end - 6 : end].T
        u, y = u + generator.uniform(0, 100, 2) - u[-1], y + generator.uniform(18, 63, 2) - y[-1]
        return np.r_[
            u.ravel(),
            y.ravel(),
            y[-1] + 10 ** generator.uniform(-1, 1.3) * generator.normal(size=2),
        ]

    return Shipped(kind(**HEATER | changes).fit(log), draw, reference=True)


def closed_loop_cost(controller):
    """Of the simulated heaters, over four changes of the set point."""
    loop, x, cost = dpc.RecedingHorizon(controller, initial_input=0), np.zeros(4), 0.0
    last = np.zeros(2)
    for r in np.repeat([[23, 23], [50, 35], [40, 45], [58, 45], [45, 38]], [6, 60, 60, 60, 60], 0):
        y = 23 + HEATERS.C @ x
        u = loop.step(y, r)
        cost += np.sum((y - r) ** 2) + HEATER["R_rate"] * np.sum((u - last) ** 2)
        x, last = HEATERS.A @ x + HEATERS.B @ u, u
    return cost


def adjustable_heater(preview):
    """With all bounds in the parameter: moved, infinite at times, and with `preview` stepping."""
    plain, ahead = heater(), 20 if preview else 1

    def draw(generator):
        xi, r = np.split(plain.draw(generator), [24])
        later = np.arange(ahead)[:, None] >= generator.integers(20)
        r = r + later * generator.normal(0, 5, 2)
        u = generator.uniform([[-20], [60]], [[30], [120]], (2, 2))
        du = generator.uniform(3, 15, (2, 2)) * [[-1], [1]]
        y = [[[20]], [[60]]] + later * generator.uniform(0, 20, (2, 1, 2)) * [[[1]], [[-1]]]
        for sides in (u, du, y):
            sides[1] += np.inf if generator.random() < 0.1 else 0
        return np.concatenate([x.ravel() for x in (xi, r, u, du, y)])

    return Shipped(plain.controller, draw, True, False, ALL_BOUNDS, preview)


def _chain(name, horizon):
    case = PLANTS[name]

    def draw(generator):
        return window_of(case.system, case.past, generator, 10 ** generator.uniform(-1, 0.4))[0]

    return Shipped(case.from_data(samples=300, horizon=horizon), draw)


def _pendulum():
    """Upright, with a pole of 1.7. From most of its states it can no longer be caught."""
    rate = np.log(1.7)
    system = control.c2d(control.ss([[0, 1], [rate**2, 0]], [[0], [1]], [[1, 0]], 0), 1)
    controller = dpc.MPCController(20, R=0.01, u_bounds=(-1, 1)).fit(system)
    return Shipped(controller, lambda generator: generator.uniform(-1, 1, 2) * [8, 4])


def _published(name):
    problem = Published(name, None)
    layout, run = problem.controller.layout, problem.case["scenario"]
    tracks, samples = np.any(run["reference"]), layout.steps if run["forecast"] else 1
    known = []
    for point in problem.case["points"]:
        d = np.reshape(
            point["disturbance"] or [], (layout.disturbances, -1 if layout.disturbances else 1)
        )
        d = np.broadcast_to(d[:, :samples], (layout.disturbances, samples))
        known.append(
            np.r_[
                point["x"],
                point["last_input"] * layout.needs_last_input,
                point["reference"] * int(tracks),
                d.T.ravel(),
            ]
        )

    def draw(generator):
        """On a line through two of the published points, and a little off it."""
        first, second = generator.choice(known, 2, replace=False)
        noise = 0.02 * np.std(known, axis=0) * generator.normal(size=len(first))
        return first + generator.uniform(-0.5, 1.5) * (second - first) + noise

    return Shipped(problem.controller, draw, bool(tracks), samples > 1)


@functools.cache
def shipped(name):
    if name in PUBLISHED:
        return _published(name)
    if name in CHAINS:
        return _chain(name.split("/")[0], int(name.split("/")[1]))
    if name == "pendulum":
        return _pendulum()
    if name == "adjustable heater":
        return adjustable_heater(preview=True)
    if name == "heavy weights":
        return heater(soft_outputs=1e6)
    return heater(measured=name == "heater")

"""Random controllers that are hard on a solver, and how their compiled C compares with `solve`."""

import ctypes
import subprocess
import warnings
from dataclasses import dataclass

import control
import numpy as np
from scipy import linalg

import dpc
from testbed.compiling import TYPES
from testbed.plants import simulate
from testbed.shipped import Shipped

FAMILIES = "stable", "integrating", "unstable"
ORACLE = 1e-7  # `solve` at the level zero may differ by so much from the problem at its level


def _plant(rng, family, m):
    """Its impulse response is of size one over the first few samples."""
    poles = list(rng.uniform(0.3, 0.98, m + rng.integers(3)))
    if family == "integrating":
        poles[: rng.integers(1, 3)] = [1.0] * rng.integers(1, 3)
    if family == "unstable":
        poles[0] = 1 + 0.7 * 10 ** rng.uniform(-1.5, 0)
    n = len(poles)
    A = np.diag(poles) + np.triu(rng.uniform(0.2, 1, (n, n)), 1)
    if n > 2 and rng.random() < 0.4:
        angle = rng.uniform(0.1, 1.2)
        cos, sin = np.cos(angle), np.sin(angle)
        A[-2:, -2:] = rng.uniform(0.7, 0.99) * np.array([[cos, sin], [-sin, cos]])
    B, C = rng.normal(size=(n, m)), rng.normal(size=(m, n))
    size = max(linalg.norm(C @ np.linalg.matrix_power(A, k) @ B, 2) for k in range(3))
    return control.ss(A, B, C / size, 0, 1)


def _options(rng, m):
    horizon = int(np.exp(rng.uniform(np.log(3), np.log(61))))
    options = {"horizon": horizon, "Q": 10 ** rng.uniform(-0.5, 0.5, m)}
    options[rng.choice(["R", "R_rate"])] = 10 ** rng.uniform(-2.5, 1)
    options["u_bounds"] = -rng.uniform(0.3, 1.5, m), rng.uniform(0.3, 1.5, m)
    if m == 2 and rng.random() < 0.15:
        rows = np.vstack([np.eye(2), -np.eye(2), [[1, 1], [-1, -1]]])
        options["u_bounds"] = dpc.Polyhedron(rows, [1, 1, 1, 1, 1.2, 1.2])
    if rng.random() < 0.5:
        rate = 10 ** rng.uniform(-1.3, 0, m)
        options["du_bounds"] = -rate, rate
    if rng.random() < 0.7:
        lower = -rng.uniform(2, 8, m) if rng.random() < 0.8 else -np.inf
        options["y_bounds"] = lower, rng.uniform(2, 8, m)
        if rng.random() < 0.75:
            options["soft_outputs"] = 10 ** rng.uniform(0, 6)
    if rng.random() < 0.15:
        options["control_horizon"] = int(rng.integers(1, horizon + 1))
    if rng.random() < 0.15:
        options["terminal_cost"] = "lqr"
    return options


def _records(rng, system):
    """Noisy runs under feedback, since the plant may be unstable."""
    runs = [rng.uniform(-1, 1, (system.ninputs, 120)) for _ in range(10)]
    gain = control.dlqr(system, np.eye(system.nstates), np.eye(system.ninputs))[0]
    closed = control.ss(system.A - system.B @ gain, system.B, np.vstack([-gain, system.C]), 0, 1)
    records = []
    for signal in runs:
        answer, y = np.split(simulate(closed, signal)[0], 2)
        records.append(((signal + answer).T, (y + rng.normal(0, 0.01, y.shape)).T))
    return records


@dataclass
class HardCase(Shipped):
    """Its answers come from the same problem at the level zero, where `solve` loses no digits."""

    at_zero: Shipped = None
    shift: object = 0.0

    def solution(self, theta):
        return self.at_zero.solution(theta - self.shift)


def hard_case(seed):
    """A fitted controller and its points. A draw that `fit` refuses is drawn again."""
    rng = np.random.default_rng(seed)
    while True:
        try:
            with warnings.catch_warnings(action="ignore"):
                return _case(rng, FAMILIES[seed % 3])
        except dpc.DataError:
            pass


def _case(rng, family):
    m, source = rng.integers(1, 3), rng.choice(["state", "window", "record"], p=[0.5, 0.25, 0.25])
    system = _plant(rng, family, m)
    n, level = system.nstates, 10 ** rng.uniform(1, 6) * (source != "state")
    options, past = _options(rng, m), None if source == "state" else n + 1
    if source == "window" or (source == "record" and "R" not in options):
        options |= {"offset_free": True, "R_rate": options.pop("R", options.get("R_rate"))}
    records = _records(rng, system) if source == "record" else None

    def fitted(level):
        moved = {x: tuple(level + y for y in options[x]) for x in options.keys() & {"y_bounds"}}
        if records is None:
            return dpc.MPCController(past=past, **options | moved).fit(system)
        affine = "offset_free" not in options
        controller = dpc.ReducedDPCController(past=past, affine=affine, **options | moved)
        return controller.fit([(u, level + y) for u, y in records])

    controller = fitted(level)
    tracks = bool(level or rng.random() < 0.5)

    def draw(generator):
        """A state, or a noisy window that the plant can give, from near rest to far from it."""
        size = 10 ** generator.uniform(-1.5, 0.5)
        x = size * generator.normal(size=n)
        u = min(size, 0.3) * generator.uniform(-1, 1, (m, past or 1))
        set_point = (level + size * generator.normal(size=m))[: m * tracks]
        if past is None:
            return np.r_[x, u[: m * controller.layout.needs_last_input, 0], set_point]
        y = level + simulate(system, u, x)[0] + generator.normal(0, 0.01, u.shape)
        return np.r_[u.T.ravel(), y.T.ravel(), set_point]

    shift = level and np.repeat([0, level], [m * past, m * (past + 1)])
    return HardCase(
        controller, draw, tracks, at_zero=Shipped(fitted(0.0), None, tracks), shift=shift
    )


def compiled(export, dtype):
    """The export's `evaluate` over rows of points: the statuses and the results."""
    library = export.source.with_name(f"{export.source.stem}_{dtype}.so")
    command = ["gcc", "-O1", "-ffp-contract=off", "-shared", "-fPIC", export.source, "-o", library]
    subprocess.run(command, check=True)
    function = getattr(ctypes.CDLL(str(library)), f"{export.source.stem}_evaluate")

    def evaluate(points, results):
        points = np.ascontiguousarray(points, TYPES[dtype])
        found = np.full((len(points), results), np.nan, TYPES[dtype])
        rows = zip(points, found, strict=True)
        return np.array([function(x.ctypes, u.ctypes) for x, u in rows]), found

    return evaluate


@dataclass
class Outcome:
    feasible: int
    missed: int  # of those, how many got no input
    worst: float  # the largest error with status OK, as a share of the input's range
    understated: bool  # whether it is above the export's rounding_error


def expectations(case, count):
    """Points that both types hold exactly, and u(0) there; NaN where there is none."""
    points, inputs = [], []
    for theta in case.points(count).astype(np.float32).astype(float):
        try:
            solution = case.solution(theta)
        except dpc.DPCError:  # solve cannot vouch for any answer either
            continue
        points.append(theta)
        inputs.append(solution.u if solution else np.full(case.controller.layout.inputs, np.nan))
    return np.array(points), np.array(inputs)


def outcome(folder, case, dtype, points, expected):
    """None if the export is refused."""
    try:
        with warnings.catch_warnings(action="ignore"):
            export = case.to_c(folder, "law", dtype)
    except dpc.DPCError:
        return None
    status, found = compiled(export, dtype)(points, expected.shape[1])
    bounds = case.controller.u_bounds
    span = 2.0 if isinstance(bounds, dpc.Polyhedron) else bounds[1] - bounds[0]
    feasible = ~np.isnan(expected[:, 0])
    errors = np.abs(found - expected)[feasible & (status == 0)]
    accepted = np.any(~feasible & (status == 0))  # an input where there is none is wholly wrong
    return Outcome(
        feasible=int(feasible.sum()),
        missed=int(np.sum(feasible & (status != 0))),
        worst=1.0 if accepted else float((errors / span).max(initial=0.0)),
        understated=bool(errors.max(initial=0.0) > export.rounding_error + ORACLE),
    )

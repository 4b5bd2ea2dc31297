"""The exported solver: one step against DAQP and OSQP, and its answers on hard controllers."""

import tempfile
import time
from concurrent.futures import ProcessPoolExecutor

import daqp
import numpy as np
import osqp
from scipy import sparse

from benchmarks.firmware import flash_bytes, step_seconds
from benchmarks.measure import heading, needs_reference, row
from dpc.problem.c_export import exported_layout
from testbed import reference
from testbed import stress as hard
from testbed.shipped import BLOCKS, CHAINS, PUBLISHED, closed_loop_cost, heater, shipped

POINTS, TURNS = 300, 9
CONTROLLERS, STRESS_POINTS = 300, 1000


class TwoSided:
    """A case's QP with simple bounds first, opposite rows joined, and no row twice."""

    def __init__(self, case):
        problem = case.controller.problem
        layout = exported_layout(problem.layout, case.reference, case.forecast)
        form = problem.formulate(problem.search_variables(), layout)
        self.qp = qp = form.qp(lifted=True)
        rows = np.hstack([qp.G, -qp.E])
        sign = np.sign(rows[np.arange(len(rows)), np.argmax(rows != 0, axis=1)])
        n, joined = len(qp.H), {}
        for unit in np.eye(n, rows.shape[1]):
            joined[tuple(unit)] = [unit, -1e30, 1e30]
        for own, side, limit in zip(rows, sign, qp.d, strict=True):
            if own[:n].any():  # the other rows hold at every feasible parameter
                entry = joined.setdefault(tuple(side * own + 0.0), [side * own, -1e30, 1e30])
                entry[1:] = (
                    (entry[1], min(entry[2], limit))
                    if side > 0
                    else (max(entry[1], -limit), entry[2])
                )
        rows, self.lower, self.upper = map(np.array, zip(*joined.values(), strict=True))
        self.A, self.by_theta = rows[:, :n].copy(), rows[:, n:]

    def at(self, theta):
        shift = self.by_theta @ theta
        return self.qp.F @ theta + self.qp.c, self.lower - shift, self.upper - shift

    def daqp_seconds(self, theta):
        (f, lower, upper), n = self.at(theta), len(self.qp.H)
        info = daqp.solve(self.qp.H.copy(), f, self.A[n:].copy(), upper, lower)[3]
        return info["solve_time"]

    def osqp_seconds(self, points):
        solver, seconds = osqp.OSQP(), []
        f, lower, upper = self.at(points[0])
        options = {"eps_abs": 1e-5, "eps_rel": 1e-5, "warm_starting": False, "verbose": False}
        solver.setup(
            sparse.csc_matrix(self.qp.H), f, sparse.csc_matrix(self.A), lower, upper, **options
        )
        for theta in points:
            f, lower, upper = self.at(theta)
            solver.update(q=f, l=lower, u=upper)
            seconds.append(solver.solve(raise_error=False).info.solve_time)
        return np.array(seconds)


@needs_reference
def against_daqp():
    """A cold step in double (gcc -O2) against the peers' own solve times; float on a Cortex-M4"""
    heading(
        *("Case", "With an active bound", "Mean (µs)", "Worst (µs)", "DAQP's mean", "DAQP's worst"),
        *("Ratio", "OSQP's ratio", "Flash (B)", "RAM (B)"),
    )
    ratios = []
    for name in ["heater", *PUBLISHED, *CHAINS, "pendulum"]:
        case = shipped(name)
        solved = [(x, solution) for x in case.points(2 * POINTS) if (solution := case.solution(x))]
        points = np.array([x for x, _ in solved[:POINTS]])
        active = np.mean([bool(solution.active_set) for _, solution in solved[:POINTS]])
        peer, ours, theirs = TwoSided(case), np.inf, np.inf
        with tempfile.TemporaryDirectory() as folder:
            ram = case.to_c(folder, "law", "float").ram_bytes
            case.to_c(folder, "step", "double")
            for _ in range(TURNS):
                ours = np.minimum(ours, step_seconds(folder, "step", points, turns=3))
                for _ in range(3):
                    theirs = np.minimum(theirs, [peer.daqp_seconds(x) for x in points])
            flash = flash_bytes(folder)
        ratios.append(theirs.mean() / ours.mean())
        times = (1e6 * x for x in (ours.mean(), ours.max(), theirs.mean(), theirs.max()))
        row(
            name,
            f"{100 * active:.0f} %",
            *times,
            ratios[-1],
            peer.osqp_seconds(points).mean() / ours.mean(),
            flash,
            ram,
        )
    row("Geometric mean", *[""] * 5, float(np.exp(np.mean(np.log(ratios)))), *[""] * 3)


def blocks():
    """The heater's solver with a move at every sample, and with five blocks for each input"""
    heading("control_horizon", "Flash (B)", "RAM (B)", "Worst (µs)", "Closed-loop cost")
    figures = []
    for lengths in (None, BLOCKS):
        case = heater(reference.FOLDER is not None, control_horizon=lengths)
        points = np.array([x for x in case.points(2000) if case.solution(x)])
        with tempfile.TemporaryDirectory() as folder:
            ram = case.to_c(folder, "law", "float").ram_bytes
            case.to_c(folder, "step", "double")
            worst = 1e6 * step_seconds(folder, "step", points, turns=TURNS).max()
            cost = closed_loop_cost(heater(control_horizon=lengths).controller)
            figures.append([flash_bytes(folder), ram, worst, cost])
        row(str(lengths), *figures[-1])
    row("Ratio", *np.divide(*figures[::-1]))


def _outcomes(seed):
    case = hard.hard_case(seed)
    points, expected = hard.expectations(case, STRESS_POINTS)
    with tempfile.TemporaryDirectory() as folder:
        return {x: hard.outcome(folder, case, x, points, expected) for x in ("double", "float")}


def stress():
    """The compiled solver against `solve`, on random controllers that are hard on it"""
    with ProcessPoolExecutor() as pool:
        results = list(pool.map(_outcomes, range(CONTROLLERS)))
    heading(
        *("Type", "Plants", "Exports", "Refused", "Feasible points", "Without an input"),
        *("The most in one export", "Worst error with OK (%)", "Above rounding_error"),
    )
    for dtype in ("double", "float"):
        for k, family in enumerate(hard.FAMILIES):
            tried = [x[dtype] for x in results[k :: len(hard.FAMILIES)]]
            kept = [x for x in tried if x is not None]
            missed = [x.missed for x in kept]
            row(
                *(dtype, family, len(tried), len(tried) - len(kept)),
                *(sum(x.feasible for x in kept), sum(missed), max(missed)),
                *(f"{100 * max(x.worst for x in kept):.1g}", sum(x.understated for x in kept)),
            )


def export_time():
    """`to_c` of the simulated heater with a horizon of 40, against `fit`"""
    heading("Type", "to_c (s)", "fit (s)")
    start = time.perf_counter()
    case = heater(horizon=40)
    fitting = time.perf_counter() - start
    for dtype in ("double", "float"):
        with tempfile.TemporaryDirectory() as folder:
            start = time.perf_counter()
            case.to_c(folder, "law", dtype)
            row(dtype, time.perf_counter() - start, fitting)

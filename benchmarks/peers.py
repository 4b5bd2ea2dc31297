"""The other tools, each set up for the same problem as ours."""

import contextlib
import io
import multiprocessing
import os
import signal
import time

import cvxpy as cp
import numpy as np
import quadprog

from benchmarks.measure import calls
from testbed.oracles import hankel_blocks

#: The quickest of each of PPOPT's families, on one core and on all.
ALGORITHMS = (
    *("graph_parallel_exp", "geometric_parallel_exp", "combinatorial_graph"),
    *("combinatorial_parallel_exp", "graph", "geometric"),
)


def bare_quadprog(qp, points):
    """A task that solves `qp` at `points`, with every argument prepared beforehand."""
    H, C = qp.H.copy(), np.asfortranarray(-qp.G.T)
    return calls(quadprog.solve_qp, [(H, -qp.F @ x - qp.c, C, -qp.E @ x - qp.d) for x in points])


def best_ppopt(qp, domain, regions, time_limit):
    """The seconds, algorithm and count of PPOPT's quickest run that finds most of `regions`."""
    from ppopt.mp_solvers import solve_mpqp  # noqa: F401  (loaded once, before the forks)

    best, context = None, multiprocessing.get_context("fork")
    for algorithm in ALGORITHMS:
        ours, theirs = context.Pipe()
        process = context.Process(target=_run_ppopt, args=(qp, domain, algorithm, theirs))
        process.start()
        theirs.close()
        with contextlib.suppress(EOFError):  # PPOPT raised
            ours.recv()
            if ours.poll(best[0] if best else time_limit):
                seconds, found = ours.recv()
                if found >= 0.8 * regions and (best is None or seconds < best[0]):
                    best = seconds, algorithm, found
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)  # with its workers
        process.join()
    return best


def _run_ppopt(qp, domain, algorithm, pipe):
    from ppopt.mp_solvers.solve_mpqp import mpqp_algorithm, solve_mpqp
    from ppopt.mpqp_program import MPQP_Program
    from ppopt.solver import Solver

    os.setsid()
    for stream in (1, 2):
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
    parts = qp.G, qp.d[:, None], qp.c[:, None], qp.F, qp.H, domain.A, domain.b[:, None], qp.E
    pipe.send("started")
    start = time.perf_counter()
    program = MPQP_Program(*map(np.array, parts), solver=Solver({"lp": "glpk", "qp": "quadprog"}))
    solution = solve_mpqp(program, mpqp_algorithm[algorithm])
    pipe.send((time.perf_counter() - start, len(solution.critical_regions)))


def cvxpy_deepc(record, options, solver):
    """Regularised DeePC as a parametrised CVXPY problem: a function from ξ to the inputs."""
    U_p, Y_p, U_f, Y_f = hankel_blocks(record, options["past"], options["horizon"])
    a, xi = cp.Variable(U_p.shape[1]), cp.Parameter(len(U_p) + len(Y_p))
    u, y, missed = (cp.Variable(len(rows)) for rows in (U_f, Y_f, Y_p))
    weighted = (1, y), (options["R"], u), (options["lambda_g"], a), (options["lambda_y"], missed)
    rows = [U_p @ a == xi[: len(U_p)], Y_p @ a == xi[len(U_p) :] + missed, U_f @ a == u]
    rows += [Y_f @ a == y, u >= options["u_bounds"][0], u <= options["u_bounds"][1]]
    problem = cp.Problem(cp.Minimize(sum(w * cp.sum_squares(x) for w, x in weighted)), rows)

    def step(window):
        xi.value = window
        problem.solve(solver, warm_start=True)
        return u.value

    return step


def deepctools_deepc(record, options):
    """The same with deepctools, in its quicker form that compresses the data."""
    import deepctools

    (m, samples), p = record.inputs.shape, len(record.outputs)
    past, horizon, (lower, upper) = options["past"], options["horizon"], options["u_bounds"]
    with contextlib.redirect_stdout(io.StringIO()):
        tool = deepctools.deepctools(
            *(m, p, samples, past, horizon, record.inputs.T.copy(), record.outputs.T.copy()),
            Q=np.eye(p * horizon),
            R=options["R"] * np.eye(m * horizon),
            lambda_g=options["lambda_g"] * np.eye(samples - past - horizon + 1),
            lambda_y=options["lambda_y"] * np.eye(p * past),
            sp_change=True,
            ineqconidx={"u": list(range(m))},
            ineqconbd={"lbu": [lower] * m, "ubu": [upper] * m},
            svd=True,
        )
        quiet = {"ipopt.print_level": 0, "ipopt.sb": "yes", "print_time": 0}
        tool.init_RDeePCsolver(uloss="u", opts=quiet)
    zeros = np.zeros((m * horizon, 1)), np.zeros((p * horizon, 1))
    return lambda xi: tool.solver_step(*np.split(xi[:, None], [m * past]), *zeros)[0]

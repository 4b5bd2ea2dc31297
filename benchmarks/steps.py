"""One step in Python: a law's value and an online solve, against a bare call of quadprog."""

from functools import partial

import numpy as np

import dpc
from benchmarks.measure import best_times, calls, heading, peak_bytes, row
from benchmarks.peers import bare_quadprog
from testbed.plants import PLANTS, record_of, window_of
from testbed.shipped import HEATER, heater_log

#: The plants whose laws have up to 2,500 regions.
SMALL_PLANTS = [name for name in PLANTS if not name.startswith("three_masses")]
POINTS = 1000


def feasible_windows(case, law):
    """Windows from inputs and states of random sizes, from 0.1 to 10."""
    generator, windows = np.random.default_rng(0), []
    while len(windows) < POINTS:
        xi = window_of(case.system, case.past, generator, 10 ** generator.uniform(-1, 1))[0]
        windows += [xi] if law.locate(xi) >= 0 else []
    return np.array(windows)


def law_calls():
    """law(xi) against quadprog, and the cost of making a law ready for its first call"""
    heading(
        *("Plant", "Regions", "quadprog (µs)", "Call (µs)", "Ratio", "In a batch (ns)", "Ratio"),
        *("Set-up / search time", "Set-up / law memory"),
    )
    for name in SMALL_PLANTS:
        controller = PLANTS[name].from_data()
        law = controller.explicit()
        points = feasible_windows(PLANTS[name], law)
        tasks = bare_quadprog(controller.qp, points), calls(law, [(x,) for x in points])
        peer, single, batch = (
            np.array(best_times(*tasks, partial(law, points), repeats=25)) / POINTS
        )

        # The search leaves each facet's neighbour in the table, and a walk needs no more.
        set_up = partial(dpc.PiecewiseAffineLaw, law._table)
        building, searching = best_times(set_up, controller.explicit)
        extra = peak_bytes(set_up) + law._table.neighbours.nbytes
        memory = extra / (law._table.rows.nbytes + law._table.gains.nbytes)
        speeds = 1e6 * peer, 1e6 * single, peer / single, 1e9 * batch, peer / batch
        row(name, len(law), *speeds, building / searching, memory)


def online_solves():
    """solve(xi) against quadprog: time as a multiple of the bare call's"""
    heading("Plant", "quadprog (µs)", "MPC", "Reduced, 120 samples", "Reduced, 1,000 samples")
    for name in [*SMALL_PLANTS, "three_masses"]:
        case = PLANTS[name]
        controllers = case.mpc(past=case.past), case.from_data(), case.from_data(samples=1000)
        points = feasible_windows(case, controllers[0].explicit())
        tasks = [calls(controller.solve, [(x,) for x in points]) for controller in controllers]
        peer, *ours = best_times(bare_quadprog(controllers[0].qp, points), *tasks, repeats=25)
        row(name, 1e6 * peer / POINTS, *(seconds / peer for seconds in ours))


def loop_steps():
    """A RecedingHorizon step, as a multiple of solve(xi) or law(xi): `step`, and two calls"""
    heading("Plant", "solve (µs)", "step", "Two calls", "law (µs)", "step", "Two calls")
    for name in SMALL_PLANTS:
        case = PLANTS[name]
        controller = case.from_data()
        law, cells = controller.explicit(), []
        starts = feasible_windows(case, law)[:200]
        for policy, alone in ((controller, controller.solve), (law, law)):
            u, y = (np.zeros(count) for count in (law.layout.inputs, law.layout.outputs))
            seconds = []
            for _ in range(25):
                one, two = ([dpc.RecedingHorizon(policy, xi) for xi in starts] for _ in range(2))
                tasks = [calls(alone, [(x,) for x in starts])]
                tasks += partial(_step_each, one, y), partial(_two_calls_each, two, u, y)
                seconds.append(best_times(*tasks, repeats=1))
            part, *steps = np.min(seconds, axis=0)
            cells += [1e6 * part / len(starts), *(steps / part)]
        row(name, *cells)


def _step_each(loops, y):
    for loop in loops:
        loop.step(y)


def _two_calls_each(loops, u, y):
    for loop in loops:
        loop.next_input()
        loop.update(u, y)


def replacing():
    """`replace` of a weight or a bound, as a share of `fit`"""
    heading("Record", "fit (ms)", "R_rate", "u_bounds")
    cases = {
        "Heater, 600 noisy samples": (dpc.ReducedDPCController(**HEATER), heater_log(False)),
        "Three masses, 300 exact samples": (
            dpc.ReducedDPCController(past=2, **PLANTS["three_masses"].options),
            record_of(PLANTS["three_masses"].system, 300),
        ),
    }
    for name, (controller, record) in cases.items():
        changes = [partial(controller.replace, **x) for x in ({"R_rate": 1}, {"u_bounds": (0, 9)})]
        fitting, *others = best_times(partial(controller.fit, record), *changes, repeats=25)
        row(name, 1e3 * fitting, *(seconds / fitting for seconds in others))

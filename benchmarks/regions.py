"""The search for regions."""

import hashlib
import multiprocessing
import resource
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np

import dpc
from benchmarks.measure import best_times, heading, row
from benchmarks.peers import best_ppopt
from testbed import reference
from testbed.plants import PLANTS

#: Seconds for each of PPOPT's algorithms on each case. It finds under 200 regions a second,
#: so cases of more than `LARGEST` regions are not tried.
TIME_LIMIT = 20
LARGEST = 200 * TIME_LIMIT


def _plant_problem(name):
    """PPOPT needs a bounded domain, so both get a box around the regions."""
    qp = PLANTS[name].mpc().qp
    box = np.kron([[1], [-1]], np.eye(qp.F.shape[1]))
    return qp, dpc.Polyhedron(box, np.full(len(box), 100))


def _explicit_anew(qp, domain):
    return dpc.ParametricQP(qp.H, qp.F, qp.G, qp.E, qp.d, qp.c).explicit(domain, LARGEST)


def against_ppopt():
    """explicit() against PPOPT's best algorithm, on the cases of 100 regions or more"""
    if reference.FOLDER is None:
        print(f"The POP set is skipped: {reference.MISSING}.\n")
    heading("Case", "Regions", "dpc (ms)", "PPOPT (s)", "Its algorithm", "Its regions", "Ratio")
    sets = (
        ("plants", PLANTS, _plant_problem),
        ("POP", reference.cases("pop"), reference.pop_problem),
    )
    for title, names, problem in sets:
        ours = theirs = 0.0
        for name in names:
            task = partial(_explicit_anew, *problem(name))
            try:
                regions = len(task())
            except dpc.LimitError:
                continue
            if regions < 100:
                continue
            (seconds,) = best_times(task, repeats=5)
            peer = best_ppopt(*problem(name), regions, TIME_LIMIT)
            if peer is None:
                row(name, regions, 1e3 * seconds, "not finished", "", "", "")
                continue
            row(name, regions, 1e3 * seconds, *peer, peer[0] / seconds)
            ours, theirs = ours + seconds, theirs + peer[0]
        if ours:
            row(f"Total, {title}", "", 1e3 * ours, theirs, "", "", theirs / ours)


def data_against_model():
    """explicit() of reduced DPC against that of MPC"""
    heading("Plant", "past", "Regions", "MPC (ms)", "DPC (ms)", "Ratio")
    for name in ("two_masses_two_forces", "three_masses"):
        for past in (2, 5, 10):
            model, data = PLANTS[name].mpc(), PLANTS[name].from_data(samples=300, past=past)
            mpc, reduced = best_times(model.explicit, data.explicit)
            row(name, past, len(data.explicit()), 1e3 * mpc, 1e3 * reduced, reduced / mpc)


def _large_run():
    controller, laws = PLANTS["three_masses_6"].mpc(), []
    (seconds,) = best_times(lambda: laws.append(controller.explicit()), repeats=1)
    return len(laws[0]), seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def large_case():
    """three_masses_6 in a process of its own, against PPOPT's rate on two_masses"""
    with multiprocessing.get_context("forkserver").Pool(1) as pool:
        regions, seconds, megabytes = pool.apply(_large_run)
    peer_seconds, _, found = best_ppopt(*_plant_problem("two_masses"), 400, 3 * TIME_LIMIT)
    rate, peer_rate = regions / seconds, found / peer_seconds
    heading("Regions", "Time (s)", "Regions/s", "PPOPT's regions/s", "Ratio", "Process peak (MB)")
    row(regions, seconds, rate, peer_rate, rate / peer_rate, megabytes)


def _hash_twice(threads):
    """Work that divides perfectly: what two cores can gain on this machine at this moment."""
    data = bytes(2**27)
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(hashlib.sha256, [data, data]))


def two_cores():
    """explicit() of three_masses on two threads against one"""
    explicit = PLANTS["three_masses"].mpc().explicit
    tasks = [partial(task, threads=n) for task in (explicit, _hash_twice) for n in (1, 2)]
    one, two, ideal_one, ideal_two = best_times(*tasks, repeats=31)
    heading("One (ms)", "Two (ms)", "Ratio", "Ratio of perfectly parallel work")
    row(1e3 * one, 1e3 * two, one / two, ideal_one / ideal_two)

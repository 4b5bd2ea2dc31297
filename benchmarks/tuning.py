"""`tune` from a noisy log, against the best PI and PID for the true plant."""

import time
from concurrent.futures import ProcessPoolExecutor
from itertools import product

import numpy as np

import dpc
from benchmarks.measure import heading, row
from testbed import reference
from testbed.processes import Process
from testbed.separate_loops import NAMES, Judge, two_by_two

PEAKS, RECORDS = (1.4, 1.6, 2.0), 5


def _tuned(process, peak, seed):
    start = time.perf_counter()
    noise = 10 * process.case["noise"]
    controller = dpc.tune(process.log(seed), (0, 100), max_sensitivity=peak, input_noise=noise)
    return controller, time.perf_counter() - start


def _process(case):
    name, peak = case
    process, figures = Process(reference.cases("processes")[name]), []
    pi, pid = (process.best_pid(peak, derivative=x) for x in (False, True))
    errors = [process.judge(*x.polynomials())[1] for x in (pi, pid)]
    for seed in range(RECORDS if peak == 1.6 else 1):
        controller, seconds = _tuned(process, peak, seed)
        found, load, noise = process.judge_controller(controller)
        changed = max(x.judge_controller(controller)[0] for x in process.variants())
        overshoot = 100 * controller.review(process.system()).overshoot[0]
        saturated = process.saturating_errors(controller) / process.saturating_errors(pid)
        figures.append(
            [*np.divide(load, errors), found, changed, noise, overshoot, *saturated, seconds]
        )
    return np.array(figures)


def against_pid():
    """The load error over the best PI's and PID's, and the loop's other figures at their worst"""
    if reference.FOLDER is None:
        print(reference.MISSING)
        return
    names = list(reference.cases("processes"))
    with ProcessPoolExecutor() as pool:
        found = dict(
            zip(product(names, PEAKS), pool.map(_process, product(names, PEAKS)), strict=True)
        )
    heading("Process", *(f"{kind} at {peak:g}" for peak in PEAKS for kind in ("PI", "PID")))
    logs = np.array([[np.log(found[x, peak][:, :2]).mean(axis=0) for peak in PEAKS] for x in names])
    for name, own in zip([*names, "Geometric mean"], [*logs, logs.mean(axis=0)], strict=True):
        row(name, *(f"{x:.2f}" for x in np.exp(own).ravel()))
    print()
    heading(
        *("Process", "Load error", "Peak", "On changed plants", "Noise ratio", "Overshoot (%)"),
        *("Saturating set point", "Saturating load", "Time (s)"),
    )
    for name in names:
        row(name, *found[name, 1.6][:, 1:].max(axis=0))


def against_separate_loops():
    """Two by two: the load error over that of the best two PI loops with the same peak"""
    if reference.FOLDER is None:
        print(reference.MISSING)
        return
    heading("Plant", "Peak", "Noise ratio", "PI as noisy", "PI with any noise", "Time (s)")
    for name in NAMES:
        system, record, bounds = two_by_two(name)
        judge, start = Judge(system, record), time.perf_counter()
        controller = dpc.tune(record, bounds)
        seconds = time.perf_counter() - start
        peak, load, noise = judge(controller.linear_part()[:, :2])
        row(name, peak, noise, load / judge.best_pi(noise=noise), load / judge.best_pi(), seconds)

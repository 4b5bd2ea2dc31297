"""`tune` from a noisy log, against the best PI and PID for the true plant."""

import resource
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import product

import numpy as np

import dpc
from benchmarks.measure import heading, needs_reference, row
from testbed import other_plants, reference
from testbed.everyday import everyday_log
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


@needs_reference
def against_pid():
    """The load error over the best PI's and PID's, and the loop's other figures at their worst"""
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


@needs_reference
def against_separate_loops():
    """Two by two: the load error over that of the best two PI loops with the same peak"""
    heading("Plant", "Peak", "Noise ratio", "PI as noisy", "PI with any noise", "Time (s)")
    for name in NAMES:
        system, record, bounds = two_by_two(name)
        judge, start = Judge(system, record), time.perf_counter()
        controller = dpc.tune(record, bounds)
        seconds = time.perf_counter() - start
        peak, load, noise = judge(controller.linear_part()[:, :2])
        row(name, peak, noise, load / judge.best_pi(noise=noise), load / judge.best_pi(), seconds)


def _of_kind(job):
    kind, name, seed = job
    process, start = Process(reference.cases("processes")[name]), time.perf_counter()
    log, noise = getattr(process, kind)(seed), 10 * process.case["noise"]
    with warnings.catch_warnings(action="ignore"):
        controller = dpc.tune(log, (0, 100), input_noise=noise)
    seconds, (peak, load, _) = time.perf_counter() - start, process.judge_controller(controller)
    return load / process.case["best_pid"], peak, seconds


@needs_reference
def by_kind_of_log():
    """The eight processes from five logs of each kind, against the best PID"""
    heading("Log", "Load error", "Worst true peak", "Mean time (s)", "Worst time (s)")
    with ProcessPoolExecutor() as pool:
        for kind in ("one_step", "bumps", "under_pi", "record"):
            jobs = product([kind], reference.cases("processes"), range(RECORDS))
            load, peak, seconds = np.transpose([*pool.map(_of_kind, jobs)])
            row(kind, np.exp(np.log(load).mean()), peak.max(), seconds.mean(), seconds.max())


def _true_over_claimed(seed):
    _, plant, log = everyday_log(seed)
    try:
        with warnings.catch_warnings(action="ignore"):
            controller = dpc.tune(log, (0, 100), progress=False)
    except dpc.DataError:
        return np.nan
    return controller.review(plant).sensitivity / controller.review().sensitivity


def everyday_logs(seeds=range(200, 410)):
    """The true peak over the claimed one, on nine kinds of plant and seven kinds of log"""
    with ProcessPoolExecutor() as pool:
        ratios = np.array([*pool.map(_true_over_claimed, seeds)])
    heading("Logs", "Refused", "Unstable", "Over 1.25", "Median ratio")
    row(
        len(ratios),
        np.isnan(ratios).sum(),
        np.isinf(ratios).sum(),
        np.sum(ratios > 1.25),
        np.nanmedian(ratios),
    )


def _of_other_plant(seed):
    return other_plants.loop(seed).tried()


@needs_reference
def fleet_rates():
    """Random loops with ordinary logs: the usual kinds of plant, and kinds beyond the structure"""
    fleet = reference.module("fleet")
    with ProcessPoolExecutor() as pool:
        usual = fleet.rates([*pool.map(fleet.tried, range(480))])
        other = fleet.rates([*pool.map(_of_other_plant, range(168))])
    heading("Rate", "Usual plants", "Other plants")
    for name in usual:
        row(name, usual[name], other[name])


@needs_reference
def service_rates():
    """Random jobs with limits, each run with noise and loads on its true plant, against PIs"""
    service = reference.module("service")
    with ProcessPoolExecutor() as pool:
        rates = service.rates([*pool.map(service.tried, range(96))])
    heading("Rate", "Result")
    for name, value in rates.items():
        row(name, value)


def _of_unit(job):
    units = reference.module("units")
    (name, kind), rng = job, np.random.default_rng(0)
    gains, lags = np.eye(5) + 0.25 * rng.normal(size=(5, 5)), rng.uniform(6, 20, (5, 5))
    five = units.Unit(
        gains, lags, rng.integers(0, 5, (5, 5)), [0] * 5, [0] * 5, [2e-3] * 5, [0.1] * 5
    )
    unit = getattr(units, name.upper(), five)
    log, start = unit.record(0, kind), time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        controller = dpc.tune(log, (-0.5, 0.5), input_travel=None)
    seconds, (peak, load, _) = time.perf_counter() - start, unit.judge_controller(controller)
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1000
    return (
        name,
        kind,
        peak,
        load / units.BEST_PIDS[name] if unit is not five else "",
        seconds,
        memory,
    )


@needs_reference
def several_loops():
    """Two by two, three by three and five by five, against the best separate PIDs"""
    heading("Plant", "Log", "True peak", "Load error", "Time (s)", "Process peak (MB)")
    with ProcessPoolExecutor() as pool:
        for figures in pool.map(
            _of_unit, product(["column", "fractionator", "five"], ["random", "bumps"])
        ):
            row(*figures)

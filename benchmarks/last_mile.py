"""PIDs, the report, `check` and the runner."""

import contextlib
import gc
import sys
import tempfile
import threading
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import dpc
from benchmarks.measure import best_times, heading, needs_reference, row
from dpc.cli.main import main
from dpc.runtime.config import Plant
from dpc.runtime.runner import Runner
from testbed import pids, reference
from testbed.in_service import service_log
from testbed.servers import mixer
from testbed.servers.bench import Bench, configured
from testbed.servers.processes import LibModbus, NodeOpcUa

#: These hundred loops were not used in development. Their logs have a test.
SEEDS = [seed for seed in range(6000, 6150) if seed % 6 < 4]
#: Each case has the arguments of `service_log`, and the verdict that is right.
CASES = {
    "Unchanged": ({}, "healthy"),
    "1.6 times the gain": ({"gain": 1.6}, "changed"),
    "Half the gain": ({"gain": 0.5}, "changed"),
    "Loads alone": ({"moves": (0, 0, 0, 0)}, "cannot tell"),
    "4.5 times the gain": ({"gain": 4.5, "moves": (0, 3), "holds": 6}, "oscillating"),
    "A valve that sticks by 3 %": ({"sticks": 3, "moves": (0, 4), "holds": 8}, "oscillating"),
}


def _tuned_pid(seed):
    loop = reference.module("fleet").Loop(seed)
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(dpc.DataError):
        return pids.against_the_best(dpc.tune_pid(loop.log, (0, 100)), loop)


def _finds_the_old_pi(seed):
    log, gain, integral_time = pids.logged_with_set_points(seed)
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(dpc.DataError):
        old = dpc.identify(log).old_pid
        return old and np.allclose([old.gain, old.integral_time], [gain, integral_time], 0.1, 0)


@needs_reference
def pid_rates():
    """`tune_pid` against the best PID for the true plant, and `old_pid` against the true PI"""
    with ProcessPoolExecutor() as pool:
        peaks, errors = np.transpose([*filter(None, pool.map(_tuned_pid, SEEDS))])
        right = sum(map(bool, pool.map(_finds_the_old_pi, range(6003, 6603, 6))))
    heading("Loops tuned", "Median error", "True peak over 2.1", "Old PIs within 10 %, of 100")
    row(len(errors), np.median(errors), np.sum(peaks > 2.1), right)


def report_cost():
    """The command against `tune` alone, for the example's oven"""
    path = Path(__file__).parents[1] / "examples" / "oven.csv"
    flags = "--time time --inputs heater --outputs temperature --set-points set_point"

    def tune():
        return dpc.tune(dpc.read_log(path, 1, 2, 0, set_points=3), (0, 100))

    def command():
        with contextlib.redirect_stdout(None):
            main(["tune", str(path), *flags.split(), "--bounds", "0", "100"])

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        times = best_times(tune, command, lambda: dpc.load("oven.json"), repeats=3)
        sizes = [Path(f"oven.{suffix}").stat().st_size // 1000 for suffix in ("html", "json")]
    heading("`tune` (s)", "The command (s)", "`load` (s)", "Report (kB)", "Controller (kB)")
    row(*times, *sizes)


def _checks(seed):
    loop = reference.module("fleet").Loop(seed)
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(dpc.DataError):
        controller = dpc.tune(loop.log, (0, 100))
        checks = (controller.check(service_log(loop, controller, **x)) for x, _ in CASES.values())
        return [(x.verdict, x.gain_ratios.item(), "sticking" in str(x)) for x in checks]


@needs_reference
def check_rates():
    """What `check` says of random loops, each under the controller that was tuned from its log"""
    with ProcessPoolExecutor() as pool:
        by_case = zip(*filter(None, pool.map(_checks, SEEDS)), strict=True)
    verdicts = "healthy", "changed", "oscillating", "cannot tell"
    heading("The plant", *verdicts, "Right, with the ratio within 25 %", "Blames the valve")
    for (name, (arguments, right)), results in zip(CASES.items(), by_case, strict=True):
        said, ratios, blames = map(np.array, zip(*results, strict=True))
        is_near = np.abs(ratios / arguments.get("gain", 1) - 1) < 0.25
        near = np.sum((said == right) & is_near) if right in verdicts[:2] else ""
        row(name, *(np.sum(said == verdict) for verdict in verdicts), near, blames.sum())


def _missed_cycles(server, cycles):
    Path("plant.toml").write_text(mixer.configuration(server.table(), server.tag))
    decisions, stop = [], threading.Event()

    def show(_, decision):
        decisions.append(decision)
        plc.set("request", int(len(decisions) > 20))
        if len(decisions) == cycles + 30:
            stop.set()

    with mixer.Plc(server) as plc:
        start = time.thread_time()
        Runner(Plant.from_file(Path("plant.toml")), True, show, print).run(stop)
        busy = (time.thread_time() - start) / len(decisions) / mixer.DT
    return sum(x.reason != "requested" for x in decisions[30 : 30 + cycles]), 100 * busy


def runner_cycles(cycles=600):
    """Two by two at a cycle of 0.1 s, against each server; and the rules' memory"""
    heading("Server", "Cycles in control", "Missed", "The runner's thread is busy (%)")
    for kind in filter(lambda kind: kind.is_installed(), (LibModbus, NodeOpcUa)):
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            mixer.controller().save("mixer.json")
            row(kind.__name__, cycles, *_missed_cycles(kind(folder), cycles))
    print()
    heading("Cycles of the rules", "Python's blocks of memory")
    bench = Bench(configured())
    for done in range(1, 10**6 + 1):
        bench.tags["request"] = done % 1000 > 20
        bench.cycle("late" * (done % 370 == 0))
        if done in (10**4, 10**5, 10**6):
            gc.collect()
            row(f"{done:,}", sys.getallocatedblocks())

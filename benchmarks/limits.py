"""`tune` at its limits, on the true plant: five jobs, and a building with prices."""

import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np

import dpc
from benchmarks.measure import heading, needs_reference, row
from testbed import reference
from testbed.compiling import compiled_loop


def _job(case):
    name, kind = case
    job, start = reference.module("units").JOBS[name], time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        controller = dpc.tune(job.unit.record(0, kind), **job.options)
    seconds = time.perf_counter() - start
    with tempfile.TemporaryDirectory() as folder:
        try:
            dtype, in_c = "float", compiled_loop(Path(folder), controller, "float", job.unit.u0)
        except dpc.DataError:
            dtype, in_c = "double", compiled_loop(Path(folder), controller, "double", job.unit.u0)
        found = job.judge_controller(controller), job.judge(lambda y, r: in_c(y, r)[0])
    erring = [replace(job, error=x).judge_controller(controller) for x in (0.85, 1.15)]
    figures = [max(x[key] for x in found) for key in ("passed", "stays", "missed", "noise")]
    figures += [max(x[key] for x in erring) for key in ("passed", "stays", "missed")]
    return name, kind, dtype, *(f"{100 * x:.1f}" for x in figures), seconds


@needs_reference
def jobs():
    """Per cent of a large change, or of the input's range; the worse of Python and C"""
    heading(
        *("Job", "Log", "C", "Passed", "Stays", "Missed", "Noise"),
        *("Passed, gains off", "Stays, gains off", "Missed, gains off", "Time (s)"),
    )
    with ProcessPoolExecutor() as pool:
        for figures in pool.map(_job, product(reference.module("units").JOBS, ["random", "bumps"])):
            row(*figures)


@needs_reference
def building():
    """A week's bill over the least possible one, and the kelvin-hours outside the band"""
    house = reference.module("building").Building()
    tuned = [dpc.tune(house.record(seed), **house.options()) for seed in range(4)]
    found = {"tune, worst of four logs": np.max([*map(house.judge_controller, tuned)], axis=0)}
    heading("Controller", "Bill", "Outside (Kh)")
    for name, (bill, outside) in (found | {"PI": house.thermostat()}).items():
        row(name, bill / house.least_cost(), outside)

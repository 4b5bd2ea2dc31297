"""`tune(max_regions=…)` on the eight processes, and its law in integers on an ATmega328P."""

import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from pathlib import Path

import numpy as np

import dpc
from benchmarks.measure import heading, needs_reference, row
from testbed import reference
from testbed.avr import run_on_avr, sizes_on_avr
from testbed.processes import Process

LIMITS = {
    "Input": (30, {}),
    "Input and rate": (100, {"du_bounds": (-5, 5)}),
    "Input and output": (300, {"y_bounds": (None, 35)}),
}
SET_POINTS, READINGS = (-10, 50), (-20, 60)


def _figures(job):
    (most, limits), process = LIMITS[job[0]], Process(reference.cases("processes")[job[1]])
    options = limits | {"input_noise": 10 * process.case["noise"]}
    free = dpc.tune(process.log(0), (0, 100), **options)
    options |= {"max_regions": most, "reference_bounds": SET_POINTS}
    small = dpc.tune(free.identification, (0, 100), **options)
    law = small.explicit(reference_bounds=SET_POINTS).first_input()
    assert law.verify(small)
    load = process.judge_controller(small)[1] / process.judge_controller(free)[1]
    ranges = np.transpose([(0, 100)] * small.past + [READINGS] * (small.past + 2))
    x = np.random.default_rng(0).integers(-9000, 9000, (8, ranges.shape[1]), np.int16)
    with tempfile.TemporaryDirectory() as folder:
        start, export = time.perf_counter(), law.to_c(folder, "law", "int16", "lattice", ranges)
        seconds = time.perf_counter() - start
        on_chip = run_on_avr(Path(folder), x)[0].max(), sizes_on_avr(Path(folder))[0]
    return len(law), load, seconds, export.error_bound[0], export.worst_case_operations, *on_chip


@needs_reference
def small_laws():
    """The worst of the eight processes; the load error is over that without max_regions"""
    heading(
        *("Limits", "max_regions", "Regions", "Load error", "Export (s)", "Error (% of range)"),
        *("Operations", "Cycles", "Flash (B)"),
    )
    with ProcessPoolExecutor() as pool:
        for name, (most, _) in LIMITS.items():
            found = pool.map(_figures, product([name], reference.cases("processes")))
            row(name, most, *map(max, zip(*found, strict=True)))

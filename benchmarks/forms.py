"""One controller in each form of C: regions, lattice, integers and solver."""

import shutil
import tempfile
import warnings
from pathlib import Path

import numpy as np

import dpc
from benchmarks.firmware import flash_bytes, step_seconds
from benchmarks.measure import best_times, heading, row
from benchmarks.steps import feasible_windows
from testbed.avr import run_on_avr, sizes_on_avr
from testbed.plants import PLANTS

NAMES = [
    "double_integrator",
    "double_integrator_15",
    "triple_integrator",
    "two_masses",
    "two_masses_two_forces",
]
#: An ATmega328P's flash, less the test's own program and points; and its RAM, likewise.
AVR_FLASH, AVR_RAM = 27_000, 1900
AVR_POINTS = 100


def _exports(controller, law, points, folder):
    """Each form's name, its export in `folder`, and the points in its numbers."""
    floats = points.astype(np.float32)
    for form in ("regions", "lattice"):
        yield form, law.to_c(folder, "law", "float", form, progress=False), floats
    reach = np.abs(points).max(axis=0)
    try:
        export = law.to_c(folder, "law", "int16", "lattice", (-reach, reach), progress=False)
        steps = (points - export.parameter_offset) / export.parameter_scale
        yield "integers", export, np.rint(steps).astype(np.int16)
    except dpc.DataError:
        yield "integers", None, None
    yield "solver", controller.to_c(folder, "law", "float"), floats


def _on_avr(folder, export, points):
    if shutil.which("simavr") is None:
        return "no simulator", ""
    if export.table_bytes > AVR_FLASH or export.ram_bytes > AVR_RAM:
        return "too large", ""
    flash = sizes_on_avr(folder)[0]
    return flash, int(run_on_avr(folder, points)[0].max()) if flash < AVR_FLASH else ""


def side_by_side():
    """The first input as regions, lattice, integers and solver, from data"""
    heading(
        *("Plant", "Form", "Tables (B)", "Operations at most", "Error", "Worst on a PC (ns)"),
        *("Cortex-M4 (B)", "ATmega328P (B)", "Its worst cycles"),
    )
    for name in NAMES:
        controller = PLANTS[name].from_data()
        law = controller.explicit().first_input()
        windows = feasible_windows(PLANTS[name], law)
        with tempfile.TemporaryDirectory() as path, warnings.catch_warnings():
            warnings.simplefilter("ignore", dpc.DataWarning)  # the table gives the error
            folder = Path(path)
            for form, export, points in _exports(controller, law, windows, folder):
                title = name * (form == "regions")
                if export is None:
                    row(title, form, "too steep", *[""] * 6)
                    continue
                seconds = step_seconds(folder, "law", points)
                slowest = points[np.argsort(seconds)[-AVR_POINTS:]]
                row(
                    *(title, form, export.table_bytes, export.worst_case_operations),
                    *(f"{export.rounding_error:.0e}", 1e9 * seconds.max(), flash_bytes(folder)),
                    *_on_avr(folder, export, slowest),
                )


def lattice_times():
    """Finding and writing the lattice of the first input, against the search for regions"""
    heading("Plant", "Search (ms)", "Lattice (ms)", "Ratio")
    for name in NAMES:
        controller = PLANTS[name].from_data()
        law = controller.explicit().first_input()
        with tempfile.TemporaryDirectory() as folder:
            search, proof = best_times(
                controller.explicit,
                lambda law=law, folder=folder: law.to_c(folder, "law", form="lattice"),
                repeats=3,
            )
        row(name, 1e3 * search, 1e3 * proof, proof / search)

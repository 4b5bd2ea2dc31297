"""Scheduled controllers, against ideal nonlinear MPC and against plain controllers."""

import copy
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import dpc
from benchmarks.firmware import step_seconds
from benchmarks.measure import best_times, heading, peak_bytes, row
from testbed.nonlinear import PLANTS

RECORDS = 10


def _ratios(case):
    plant, log = PLANTS[case[0]], PLANTS[case[0]].log(case[1])
    report = dpc.report(log)
    with warnings.catch_warnings(action="ignore"):
        plain = dpc.ReducedDPCController(past=report.past + 1, **plant.options()).fit(log)
        tuned = dpc.tune(log, progress=False, **plant.options())
        controllers = plain, plant.scheduled(log), tuned
    with np.errstate(all="ignore"):
        return [*map(plant.ratio, controllers), report.schedule_by is not None]


def against_nonlinear_mpc():
    """The cost over the whole range, per unit of that of nonlinear MPC that knows the plant"""
    heading("Plant", "Found", "One controller", "Worst", "Scheduled", "Worst", "tune", "Worst")
    with ProcessPoolExecutor() as pool:
        for name in PLANTS:
            *ratios, found = np.transpose([*pool.map(_ratios, [(name, x) for x in range(RECORDS)])])
            figures = [f"{f(x):.2f}" for x in ratios for f in (np.median, np.max)]
            row(name, f"{found.sum():.0f} of {RECORDS}", *figures)


def _in_c(scheduled, points, levels):
    """Each sample's step is compared with those of the points that act there."""
    times, sizes = [], []
    for controller in (scheduled, *scheduled.controllers):
        with tempfile.TemporaryDirectory() as folder:
            export = controller.to_c(folder, "law", "float", reference=True)
            times.append(step_seconds(folder, "law", np.float32(points), turns=100))
            sizes.append([export.ram_bytes, export.table_bytes])
    shares = [np.interp(levels, scheduled.points, x) for x in np.eye(len(scheduled.points))]
    return times[0].sum() / np.sum(np.multiply(shares, times[1:])), *np.divide(*sizes[:2])


def _against_plain(plant):
    log, samples, points = plant.log(0), [], []
    scheduled = plant.scheduled(log)
    plain = scheduled.controllers[len(scheduled.points) // 2]
    loop = dpc.RecedingHorizon(scheduled, initial_input=plant.start_input)

    def decide(y, r, d, *_):
        if loop.ready:
            samples.append((copy.copy(loop), (y, r, d if len(d) else None)))
            points.append(np.hstack([loop.window, r, d, y]))
        return loop.step(y, r, d if len(d) else None)

    def steps(controller):
        for own, _ in (loops := [(copy.copy(x), given) for x, given in samples]):
            own.controller = controller
        return lambda: [own.step(*given) for own, given in loops]

    plant.run(decide)
    python = np.min([best_times(steps(plain), steps(scheduled), repeats=1) for _ in range(7)], 0)
    names = plain.layout.parameter_names
    newest = max(k for k, x in enumerate(names) if x.startswith(f"{scheduled.by}("))
    in_c = _in_c(scheduled, points, np.array(points)[:, newest])
    return 1e6 * python[0] / len(samples), python[1] / python[0], *in_c


def against_plain():
    """A step, RAM and tables, per unit of one point's; and `fit` by the record's length"""
    heading("Plant", "Plain step (µs)", "Step in Python", "Step in C", "RAM", "Tables")
    for name, plant in PLANTS.items():
        row(name, *_against_plain(plant))
    print()
    heading("Samples", "fit (s)", "Plain fit (s)", "Peak (MB)", "Plain peak (MB)")
    plant = PLANTS["cone"]
    plain = dpc.ReducedDPCController(past=20, **plant.options())
    for count in (1, 10, 100):
        logs = [plant.log(0)] * count
        fits = [
            lambda x=x, logs=logs: x.fit(logs)
            for x in (dpc.ScheduledController(plain, "y[0]"), plain)
        ]
        row(
            f"{4000 * count:,}", *best_times(*fits, repeats=3), *(peak_bytes(x) / 1e6 for x in fits)
        )

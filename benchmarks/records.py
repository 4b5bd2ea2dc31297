"""Costs that could grow with the record."""

import itertools
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import dpc
from benchmarks.measure import best_times, calls, heading, peak_bytes, row
from benchmarks.peers import cvxpy_deepc, deepctools_deepc
from testbed.plants import COUPLED, KINDS, record_of

OPTIONS = {"horizon": 10, "past": 4, "R": 0.1, "u_bounds": (-0.3, 0.3)}
REGULARISERS = {"lambda_g": 1.0, "lambda_y": 1e3}


def deepc_step():
    """One step of regularised DeePC (2 inputs, 2 outputs, past 4, horizon 10)"""
    heading("Samples", "Peer", "Peer (ms)", "dpc (µs)", "Ratio", "Largest difference in u")
    options, run = OPTIONS | REGULARISERS, record_of(COUPLED, 24, seed=1, noise=0.01)
    windows = [(run[:end].window(4),) for end in range(4, 24)]
    for samples in (400, 2000):
        record = record_of(COUPLED, samples, noise=0.01)
        controller = dpc.DeePCController(**options).fit(record)
        inputs = np.array([controller.solve(*xi).inputs.T.ravel() for xi in windows])
        peers = {f"CVXPY, {x}": cvxpy_deepc(record, options, x) for x in ("OSQP", "CLARABEL")}
        for name, step in (peers | {"deepctools": deepctools_deepc(record, options)}).items():
            difference = np.abs([step(*xi) for xi in windows] - inputs).max()
            tasks = calls(step, windows), calls(controller.solve, 50 * windows)
            theirs, ours = best_times(*tasks, repeats=3) / (len(windows) * np.array([1, 50]))
            row(samples, name, 1e3 * theirs, 1e6 * ours, theirs / ours, f"{difference:.0e}")


def long_records():
    """fit on a noisy record (2 inputs, 2 outputs, past 10, horizon 20)"""
    heading(
        "Controller", "10,000 (s)", "100,000 (s)", "1,000,000 (s)", "Last / middle", "Peak (MB)"
    )
    record = record_of(COUPLED, 1_000_000, noise=0.01)
    for kind in KINDS:
        controller = kind(20, 10, R=1, **(REGULARISERS if kind is dpc.DeePCController else {}))
        tasks = [partial(controller.fit, record[: 10**power]) for power in (4, 5, 6)]
        times = best_times(*tasks, repeats=2)
        row(kind.__name__, *times, times[2] / times[1], peak_bytes(tasks[-1]) / 1e6)


def long_logs():
    """read_log of a clean file against pandas.read_csv"""
    heading("File", "Rows", "dpc (s)", "pandas (s)", "Ratio", "Peak (MB)")
    for kind, rows in itertools.product(("plain", "decimal commas", "timestamps"), (10**5, 10**6)):
        values = np.random.default_rng(0).normal(50, 10, (rows, 4)).round(3)
        frame = pd.DataFrame(values, columns=["u1", "u2", "y1", "y2"])
        stamps = pd.date_range("2026-01-01", periods=rows, freq="s")
        frame.insert(0, "time", stamps if kind == "timestamps" else np.arange(rows) / 10)
        spelling = {"sep": ";", "decimal": ","} if kind == "decimal commas" else {}
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "log.csv")
            frame.to_csv(path, index=False, **spelling)
            dates = ["time"] if kind == "timestamps" else None
            ours = partial(dpc.read_log, path, ["u1", "u2"], ["y1", "y2"], "time")
            peer = partial(pd.read_csv, path, parse_dates=dates, **spelling)
            seconds = best_times(ours, peer, repeats=3)
            row(kind, f"{rows:,}", *seconds, seconds[0] / seconds[1], peak_bytes(ours) / 1e6)

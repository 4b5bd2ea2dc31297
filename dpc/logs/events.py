"""Signals that are reported when they change, or at uneven times, held on an even grid."""

from dataclasses import dataclass

import numpy as np

from dpc.common.arrays import Array, Indices
from dpc.errors import DataError

#: The most samples on a grid.
MOST_SAMPLES = 5_000_000


@dataclass(frozen=True, eq=False)
class Events:
    """One signal's reports. A NaN value says that it is unknown from then on."""

    name: str
    times: Array
    values: Array
    rows: Indices


def suggestion(times: list[Array]) -> str:
    """Return the remedy for rows that are not on a grid."""
    steps = [np.diff(np.unique(stamps[np.isfinite(stamps)])) for stamps in times]
    step = min((float(np.median(gaps)) for gaps in steps if len(gaps)), default=1.0)
    return (
        f"Pass dt, such as dt={float(f'{step:.1g}'):g}, to hold each signal's last value on a grid."
    )


def on_grid(
    signals: list[Events], lost: list[tuple[float, int]], dt: float
) -> tuple[Array, Indices]:
    """Return the values, (signals, samples), and the row of each sample's latest or missing one.

    At each (time, row) in `lost` a report may be missing, so no signal is known until its next.
    """
    for signal in signals:
        steps = np.diff(signal.times)
        if not np.isfinite(signal.values).any():
            raise DataError(f"{signal.name!r} never has a number and a time. Check the choice.")
        if steps.min(initial=0) < 0 < steps.max(initial=0):
            raise DataError(
                f"the time of {signal.name!r} runs backwards after {np.argmax(steps < 0) + 1} "
                "reports, as at a restart or a change of clocks. Cut the log there, or sort it."
            )
    start = max(signal.times[np.isfinite(signal.values)].min() for signal in signals)
    end = max(signal.times.max() for signal in signals)
    slack = max(1e-9 * dt, 4 * np.spacing(abs(end)))  # the rounding of a time that is on the grid
    if (end - start) / dt >= MOST_SAMPLES:
        raise DataError(
            f"dt={dt:g} s over its {end - start:g} s is over the limit of {MOST_SAMPLES} samples."
        )
    grid = start + dt * np.arange(int((end - start + slack) / dt) + 1) + slack
    lost_times, lost_rows = np.reshape(lost, (-1, 2)).T
    values = []
    rows = []
    for signal in signals:
        times = np.append(signal.times, lost_times)
        order = np.argsort(times, kind="stable")
        latest = order[np.searchsorted(times[order], grid, "right") - 1]
        values.append(np.append(signal.values, np.nan * lost_times)[latest])
        rows.append(np.append(signal.rows, lost_rows).astype(np.intp)[latest])
    held = np.array(values)
    return held, np.array(rows)[np.isnan(held).argmax(axis=0), np.arange(len(grid))]

"""Silence that cannot mean "unchanged", and so must not be filled with the last value."""

from dataclasses import replace

import numpy as np

from dpc.common.arrays import Array, Flags
from dpc.logs.events import Events
from dpc.logs.stretches import JITTER
from dpc.logs.table import Cells

#: Reports come at a steady rate if this share of the steps between them is the usual one.
STEADY_SHARE = 0.9
#: A silence is an outage if unchanged readings would give one as long less often than this.
OUTAGE_P_VALUE = 1e-2
_HOUR = 3600.0
#: The fewest seconds between two changes of clocks.
_SEASON = 130 * 86400.0


def unreported(cells: Cells, times: Array) -> Flags:
    """Return the rows that say nothing of a signal.

    A frame or a matrix has NaN for that and for a lost reading alike. If the rows are steady and
    most have a number, it is a lost reading.
    """
    blank = cells.blanks()
    is_lost = not cells.texts and blank.mean() < 1 / 2 and _steady_step(np.diff(times)) is not None
    return blank & (not is_lost)


def with_outages(signal: Events, dt: float, is_measured: bool) -> Events:
    """Return `signal` with a NaN where its steady reports stop.

    One that repeats values does not report on change, so any silence is an outage. A measured one
    that nearly always changes cannot rest for long either, except at an end of its range.
    """
    steps = np.diff(signal.times)
    values = signal.values
    if (usual := _steady_step(steps)) is None:
        return signal
    silent = steps > (1 + JITTER) * usual
    if not np.any(values[1:] == values[:-1]):
        chance = len(steps) * silent.mean() ** np.maximum(np.round(steps / usual) - 1, 1)
        at_an_end = np.isin(values[:-1], [np.fmin.reduce(values), np.fmax.reduce(values)])
        silent &= is_measured & (chance < OUTAGE_P_VALUE) & ~at_an_end
    at = np.flatnonzero(silent & (steps > (1 + JITTER) * dt)) + 1
    return replace(
        signal,
        times=np.insert(signal.times, at, signal.times[at - 1] + (1 - JITTER / 2) * usual),
        values=np.insert(values, at, np.nan),
        rows=np.insert(signal.rows, at, signal.rows[at - 1] + 1),
    )


def changes_of_clocks(times: Array) -> list[tuple[float, int]]:
    """Return the time and the row after which steady rows skip or repeat exactly an hour."""
    rows = np.flatnonzero(np.isfinite(times))
    stamps = times[rows]
    steps = np.diff(times[rows])
    if (usual := _steady_step(steps[steps != 0])) is None:
        return []
    shifts = np.abs(steps - usual)
    is_repeat = (steps == 0) & (np.mean(steps == 0) > 1 - STEADY_SHARE)  # one row for each tag
    at = np.flatnonzero((np.abs(shifts - _HOUR) < min(usual, _HOUR) * JITTER) & ~is_repeat)
    if np.any(np.diff(stamps[at]) < _SEASON):
        return []
    return [(stamps[k] + min(steps[k], usual) / 2, rows[k + 1]) for k in at]


def _steady_step(steps: Array) -> float | None:
    """Return the usual one of the time `steps`, if nearly all are close to it; else None."""
    usual = float(np.nanmedian(steps)) if np.isfinite(steps).any() else 0.0
    return (
        usual
        if usual > 0 and np.mean(np.abs(steps - usual) <= JITTER * usual) > STEADY_SHARE
        else None
    )

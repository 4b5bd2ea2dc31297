"""From the columns of any format to records."""

from dataclasses import replace

import numpy as np

from dpc.common.arrays import Array, Flags
from dpc.data.trajectory import Trajectory
from dpc.errors import DataError
from dpc.logs.clock import holds_timestamps, seconds_in
from dpc.logs.columns import matches
from dpc.logs.events import Events, on_grid, suggestion
from dpc.logs.numbers import decimal_mark, numbers_in
from dpc.logs.outages import changes_of_clocks, unreported, with_outages
from dpc.logs.request import Request
from dpc.logs.stretches import unbroken_stretches
from dpc.logs.table import DATED, Cells, Table


def records_in(table: Table, request: Request) -> list[Trajectory]:
    """One record for each unbroken stretch. Columns beyond the signals' or the tags' are time."""
    m, count = len(request.inputs), len(request.tags or request.inputs + request.outputs)
    signals, clocks = table.columns[:count], table.columns[count:]
    chosen = _tagged_rows(signals[0], request) if request.tags else {}
    if chosen:
        signals = [replace(signals[1].only(rows), name=name) for name, rows in chosen.items()]
    every = np.arange(len(table.places))
    rows = [every[flags] for flags in chosen.values()] or [every] * len(signals)
    numeric = [table.columns[1].only(np.any([*chosen.values()], axis=0))] if chosen else signals
    numeric = [*numeric, *(cells for cells in clocks if not holds_timestamps(cells.texts))]
    mark = table.decimal or decimal_mark(numeric, table.places, table.separator)
    places = np.asarray(table.places)
    values = [
        numbers_in(x, places[at] if chosen else places, mark)
        for x, at in zip(signals, rows, strict=True)
    ]
    times = seconds_in(clocks, table, request.unit, mark) if clocks else None
    names = [cells.name for cells in signals]

    if times is not None and (request.dt or chosen):
        events = []
        for cells, found, at in zip(signals, values, rows, strict=True):
            said = np.isfinite(times[at]) & (bool(chosen) | ~unreported(cells, times[at]))
            events.append(Events(cells.name, times[at[said]], found[said], at[said]))
        if request.dt:
            events = [with_outages(x, request.dt, j >= m) for j, x in enumerate(events)]
            dated = any(DATED in x.remarks or holds_timestamps(x.texts) for x in clocks)
            lost = _lost(times, table) + (changes_of_clocks(times) if dated else [])
            held, at = on_grid(events, lost, request.dt)
            faults = {k: table.faults[row] for k, row in enumerate(at) if row in table.faults}
            table = replace(table, places=places[at], faults=faults)
            return unbroken_stretches(held, m, None, names, table, request.dt)
        if not all(np.array_equal(x.times, events[0].times) for x in events):
            raise DataError(
                "its tags are reported on change, each at its own times. "
                + suggestion([x.times for x in events])
            )
        values, times = [x.values for x in events], events[0].times
        table = replace(table, places=places[events[0].rows], faults={})
    return unbroken_stretches(
        np.array(values), m, times, names, table, request.dt or table.stated_dt
    )


def _tagged_rows(names: Cells, request: Request) -> dict[str, Flags]:
    """For each chosen tag, as the log spells it, its rows."""
    tags, which = np.unique(np.array(names.spelled(), dtype=object), return_inverse=True)
    chosen = {}
    for tag in map(str, request.inputs + request.outputs):
        found = matches(tag, tags.tolist())
        if len(found) != 1:
            known = [name for name in tags.tolist() if name]
            raise DataError(
                f"{len(found) or 'no'} tags are named {tag!r}; column {names.name!r} holds "
                f"{known[:30]}{' and more' if len(known) > 30 else ''}."
            )
        if tags[found[0]] in chosen:
            raise DataError(f"the tag {tag!r} is chosen twice.")
        chosen[tags[found[0]]] = which == found[0]
    return chosen


def _lost(times: Array, table: Table) -> list[tuple[float, int]]:
    """For each damaged row, the time of the whole one before it."""
    timed = np.flatnonzero(np.isfinite(times))
    damaged = [row for row in table.faults if len(timed) and row > timed[0]]
    return [(times[timed[np.searchsorted(timed, row) - 1]], row) for row in damaged]

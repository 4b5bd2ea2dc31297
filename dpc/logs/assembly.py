"""From the columns of any format to records."""

from dataclasses import replace

import numpy as np

from dpc.common.arrays import Array, Flags
from dpc.data.trajectory import Trajectory
from dpc.errors import DataError, OptionError
from dpc.logs.clock import holds_timestamps, seconds_in
from dpc.logs.columns import matches
from dpc.logs.events import Events, on_grid, suggestion
from dpc.logs.numbers import decimal_mark, numbers_in
from dpc.logs.outages import changes_of_clocks, unreported, with_outages
from dpc.logs.request import Request
from dpc.logs.stretches import unbroken_stretches
from dpc.logs.table import DATED, Cells, Table


def records_in(table: Table, request: Request) -> list[Trajectory]:
    """Return a record for each unbroken stretch of `table`.

    Columns beyond the signals' or the tags' are time.
    """
    m, p = len(request.inputs), len(request.outputs)
    if len(request.set_points) not in (0, p):
        raise OptionError(
            f"set_points needs one column for each output: {p}, and not {len(request.set_points)}."
        )
    count = len(request.tags or request.signals)
    signals = table.columns[:count]
    clocks = table.columns[count:]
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
        numbers_in(cells, places[at] if chosen else places, mark)
        for cells, at in zip(signals, rows, strict=True)
    ]
    times = seconds_in(clocks, table, request.unit, mark) if clocks else None
    names = [cells.name for cells in signals]

    if times is not None and (request.dt or chosen):
        events = []
        for cells, readings, at in zip(signals, values, rows, strict=True):
            said = np.isfinite(times[at]) & (bool(chosen) | ~unreported(cells, times[at]))
            events.append(Events(cells.name, times[at[said]], readings[said], at[said]))
        if request.dt:
            events = [
                with_outages(signal, request.dt, is_measured=m <= j < m + p)
                for j, signal in enumerate(events)
            ]
            dated = any(DATED in clock.remarks or holds_timestamps(clock.texts) for clock in clocks)
            lost = _lost(times, table) + (changes_of_clocks(times) if dated else [])
            held, at = on_grid(events, lost, request.dt)
            faults = {k: table.faults[row] for k, row in enumerate(at) if row in table.faults}
            table = replace(table, places=places[at], faults=faults)
            return unbroken_stretches(held, request, None, names, table, request.dt)
        if not all(np.array_equal(signal.times, events[0].times) for signal in events):
            raise DataError(
                "its tags are reported on change, each at its own times. "
                + suggestion([signal.times for signal in events])
            )
        values = [signal.values for signal in events]
        times = events[0].times
        table = replace(table, places=places[events[0].rows], faults={})
    return unbroken_stretches(
        np.array(values), request, times, names, table, request.dt or table.stated_dt
    )


def _tagged_rows(names: Cells, request: Request) -> dict[str, Flags]:
    """Return the rows of each chosen tag in the column `names`, by the tag as the log spells it."""
    tags, which = np.unique(np.array(names.spelled(), dtype=object), return_inverse=True)
    chosen = {}
    for tag in map(str, request.signals):
        places = matches(tag, tags.tolist())
        if len(places) != 1:
            known = [name for name in tags.tolist() if name]
            raise DataError(
                f"{len(places) or 'no'} tags are named {tag!r}; column {names.name!r} holds "
                f"{known[:30]}{' and more' if len(known) > 30 else ''}."
            )
        if tags[places[0]] in chosen:
            raise DataError(f"the tag {tag!r} is chosen twice.")
        chosen[tags[places[0]]] = which == places[0]
    return chosen


def _lost(times: Array, table: Table) -> list[tuple[float, int]]:
    """Return each damaged row of `table`, with the time of the whole row before it."""
    timed = np.flatnonzero(np.isfinite(times))
    damaged = [row for row in table.faults if len(timed) and row > timed[0]]
    return [(times[timed[np.searchsorted(timed, row) - 1]], row) for row in damaged]

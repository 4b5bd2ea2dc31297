"""The columns of time as seconds. A unit is taken from the header or the format, never guessed."""

import re

import numpy as np

from dpc.common.arrays import Array
from dpc.errors import DataError, warn
from dpc.logs.numbers import is_number, numbers_in
from dpc.logs.request import SECONDS
from dpc.logs.table import DATED, Cells, Table
from dpc.logs.timestamps import is_timestamp, parse_timestamps
from dpc.logs.units import unit_in

#: Counts of days that are dates of our time: a spreadsheet's, MATLAB's datenum, and Julian days.
_DAY_COUNTS = (30_000, 70_000), (720_000, 770_000), (2_440_000, 2_490_000)


def holds_timestamps(texts: list[str]) -> bool:
    """Say whether `texts` are dates or clocks rather than numbers."""
    sample = texts[:: max(len(texts) // 50, 1)]
    return sum(map(is_timestamp, sample)) > sum(map(is_number, sample))


def seconds_in(columns: list[Cells], table: Table, unit: float | None, mark: str) -> Array:
    """Return the time of each row, NaN where it has none.

    `unit` is the user's; `mark` is the decimal.
    """
    stamped = any(holds_timestamps(cells.texts) for cells in columns)
    if unit is not None and (stamped or DATED in columns[0].remarks):
        raise DataError("its times are dates or clocks, which have no unit; leave time_unit out.")
    if stamped:
        texts = columns[0].spelled() if len(columns) == 1 else _joined(*columns)
        return parse_timestamps(texts, table.places)
    values = [numbers_in(cells, table.places, mark) for cells in columns]
    if len(columns) == 1:
        return values[0] * (
            unit or _stated_unit(columns[0]) or _bare_unit(columns[0], values[0], table)
        )
    first = unit or _stated_unit(columns[0]) or 1.0
    second = _stated_unit(columns[1]) or 1e-9
    rest = values[1][np.isfinite(values[1])] * second / first
    if len(rest) and not ((rest.min() >= 0 and 0.01 < rest.max() < 1) or not rest.any()):
        raise DataError(
            f"its second column of time, {columns[1].name!r}, does not count parts of the first. "
            "Give time=[seconds, nanoseconds] or [date, clock], or name its unit in the header."
        )
    start = np.min(values[0], initial=np.inf, where=np.isfinite(values[0]))
    return (values[0] - start) * first + values[1] * second


def _joined(first: Cells, second: Cells) -> list[str]:
    """Return the columns of date and clock, in either order, as one stamp for each row.

    A spreadsheet pads each with the other's zero.
    """
    sample = [text for text in first.texts[:50] if is_timestamp(text)]
    if sample and all(re.match(r"\d+:", text) for text in sample):
        first, second = second, first
    midnight = re.compile(r"[ T]00:00:00$")
    day = re.compile(r"^(?:1899-12-3\d|1900-01-01|0 days)[ T]")
    return [
        f"{midnight.sub('', date)} {day.sub('', clock)}" if date and clock else ""
        for date, clock in zip(first.spelled(), second.spelled(), strict=True)
    ]


def _stated_unit(cells: Cells) -> float | None:
    """Return the seconds in the unit that the header gives for `cells`; None if it gives none."""
    return next(filter(None, map(unit_in, (cells.name, *cells.remarks))), None)


def _bare_unit(cells: Cells, values: Array, table: Table) -> float:
    """Return the seconds in the unit of times that state none: 1, unless they show otherwise.

    It raises or warns if the numbers are as likely to count something else.
    """
    values = values[np.isfinite(values)]
    steps = np.diff(np.unique(values[:10_000]))
    if not len(steps):
        return 1.0
    step = float(np.median(steps))
    start = abs(float(values[0]))
    for unit in SECONDS.values() if table.stated_dt else ():
        if abs(step * unit / (table.stated_dt or 1.0) - 1) < 0.1:
            return unit
    if "%time" in (cells.name.lower(), *cells.remarks) and start > 1e17:  # ROS's mark for this
        return 1e-9
    in_minutes = abs(step - 60 * round(step / 60)) <= 2 and round(step, -1) % 1000 and step <= 86402
    unix = 1e9 < start < 4e9
    doubt = f"its time {cells.name!r} starts at {start:.12g} and steps by {step:g}, with no unit"
    remedy = f"Pass time_unit, one of {', '.join(SECONDS)}."
    if start > 1e11 or (step >= 990 and not in_minutes):
        raise DataError(f"{doubt}. {remedy}")
    if step >= 99 and not in_minutes and not unix:
        warn(f"The log is read in seconds, but {doubt}. {remedy}")
    _warn_of_days(start, step)
    return 1.0


def _warn_of_days(time: float, dt: float) -> None:
    """Warn if times that start at `time` and step by `dt` look like a count of days.

    Such a step is round in seconds and not as it is, or else absurdly short.
    """
    as_days, as_seconds = (abs(float(f"{step:.2g}") / step - 1) < 1e-3 for step in (86400 * dt, dt))
    is_date = any(first < time < last for first, last in _DAY_COUNTS)
    if is_date and dt < 0.05 and ((as_days or dt < 1e-3) and not as_seconds):
        warn(
            "The times look like a spreadsheet's days or MATLAB's datenum, but are read as "
            f"seconds, so dt is {dt:g} and not {86400 * dt:.3g}. Export them as timestamps, or "
            "in seconds."
        )

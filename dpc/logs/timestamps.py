"""Timestamps as they are spelled in logs, as seconds from the first."""

import contextlib
import itertools
import re
from collections import Counter
from collections.abc import Sequence
from datetime import UTC, date, datetime
from functools import lru_cache
from typing import Any

import numpy as np

from dpc.common.arrays import Array
from dpc.errors import DataError
from dpc.logs.numbers import is_missing

_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
DATE = r"(?:\d{1,4}|[a-z]{3,9})[-./ ](?:\d{1,2}|[a-z]{3,9}),?[-./ ]\d{1,4}"
CLOCK = r"\d+:\d\d(?::\d\d)?(?:[.,]\d+)?"
_STAMP = re.compile(
    rf"(?:(?P<date>{DATE}|\d\d?/\d\d?|\d\d?\.\d\d?\.)(?:T|,? +|_))?"
    rf"(?P<clock>{CLOCK}) ?(?P<half>[ap]m)?"
    r" ?(?:Z|UTC|GMT)?(?P<zone>[-+]\d\d(?::?\d\d)?)?"
    rf"|(?P<day>{DATE})",
    re.I | re.ASCII,
)
_PARTS = re.compile(r"[a-z]+|\d+")
_DAY = 86400
#: Up to this share of the stamps may be damaged, and each then costs only its line.
DAMAGED_SHARE = 0.05


def is_timestamp(cell: str) -> bool:
    """Say whether `cell` looks like a date, a time of day, or both."""
    return bool(_STAMP.fullmatch(cell))


def parse_timestamps(cells: Sequence[str], lines: Any) -> Array:
    """Return the seconds since the first stamp in `cells`, and NaN where one is missing."""
    if (quick := _plain_iso(cells)) is not None:
        return quick
    present = [k for k, cell in enumerate(cells) if re.search(r"\d", cell) and not is_missing(cell)]
    seconds = np.full(len(cells), np.nan)
    try:
        stamps = [datetime.fromisoformat(cells[k]) for k in present]
        stamps = [stamp if stamp.tzinfo else stamp.replace(tzinfo=UTC) for stamp in stamps]
        seconds[present] = [(stamp - stamps[0]).total_seconds() for stamp in stamps]
    except ValueError:
        present = _undamaged(cells, present)
        seconds[present] = _local_stamps([cells[k] for k in present], [lines[k] for k in present])
    return seconds


def _plain_iso(cells: Sequence[str]) -> Array | None:
    """Return the seconds of `cells` that are all ISO stamps of one form; else None.

    NumPy's parser is quick, but knows neither zones nor other orders of a date.
    """
    first = next(filter(None, cells), "")
    if not re.fullmatch(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(\.\d+)?Z?", first):
        return None
    zeros = str.maketrans("123456789", "0" * 9)
    if "".join(cells).translate(zeros) != first.translate(zeros) * (len(cells) - cells.count("")):
        return None  # NumPy would take any other character for a zone, and warn
    bare = [cell.removesuffix("Z") for cell in cells] if first.endswith("Z") else cells
    try:
        stamps = np.array(bare, dtype="datetime64[us]")
    except ValueError:
        return None
    return (stamps - stamps[cells.index(first)]) / np.timedelta64(1, "s")


def _undamaged(cells: Sequence[str], present: list[int]) -> list[int]:
    """Return those of the cells `present` that are stamps like the others, if few are not."""
    forms = [_form(cells[k]) for k in present]
    usual = Counter(forms).most_common(1)[0][0]
    kept = [k for k, form in zip(present, forms, strict=True) if form == usual]
    return kept if usual and len(kept) > (1 - DAMAGED_SHARE) * len(present) else present


def _form(cell: str) -> str | None:
    """Return "clock" or "date" for the kind of stamp in `cell`; None if it is no valid stamp."""
    match = _STAMP.fullmatch(cell)
    if match is None or re.fullmatch(r"\d+:\d\d", cell):
        return None
    day = match["date"] or match["day"]
    return "clock" if day is None else "date" if _is_a_date(day) else None


@lru_cache(maxsize=1024)
def _is_a_date(text: str) -> bool:
    """Say whether `text` is a valid date, with either the day or the month first."""
    whole = text if len(_PARTS.findall(text.lower())) > 2 else f"{text}/2004"
    for day_first in (True, False):
        with contextlib.suppress(ValueError):
            return bool(_day(whole, day_first))
    return False


def _local_stamps(cells: list[str], lines: list[int]) -> Array:
    """Return the seconds since the first of `cells`, which are stamps in a local spelling.

    It raises where the order of day and month, or of hours and minutes, is ambiguous.
    """
    dates = []
    clocks = np.zeros(len(cells))
    for k, cell in enumerate(cells):
        match = _STAMP.fullmatch(cell)
        if match is None:
            raise DataError(
                f"line {lines[k]} has the time {cell!r}, which is neither seconds nor a known "
                "timestamp. Write times as 2024-03-31 14:05:09."
            )
        if match["clock"] and re.fullmatch(r"\d+:\d\d", cell):
            raise DataError(
                f"the time {cell!r} in line {lines[k]} is ambiguous: it could be hours and "
                "minutes, or minutes and seconds. Write times as 14:05:09, or leave time= out."
            )
        dates.append(match["date"] or match["day"])
        clocks[k] = _clock(match) if match["clock"] else 0.0
    if not any(dates):  # a clock alone starts again at midnight
        return clocks - clocks[0] + _DAY * np.cumsum(np.diff(clocks, prepend=0) < -_DAY / 2)

    by_order: dict[bool, list[Array]] = {}
    yearless = len(_PARTS.findall((dates[0] or "").lower())) == 2
    for day_first, year in itertools.product((True, False), (2001, 2004) if yearless else (0,)):
        try:
            known = {
                text: _day(f"{text}/{year}" if year else text, day_first) for text in set(dates)
            }
        except (ValueError, TypeError, AttributeError):
            continue
        days = np.array([known[text] - known[dates[0]] for text in dates])
        if year:  # the count starts again at New Year
            days += (365 + (year == 2004)) * np.cumsum(np.diff(days, prepend=0) < -360)
        by_order.setdefault(day_first, []).append(_DAY * days + clocks - clocks[0])
    readings = [min(years, key=_travel) for years in by_order.values()]
    if not readings:
        raise DataError(f"its dates, from {cells[0]!r} on, are not valid in any one order.")
    # Where the order of day and month matters, only a reading without a jump can be trusted.
    best = min(readings, key=_travel)
    usual = np.median(np.diff(best)) if len(best) > 1 else 0.0
    for k in (np.flatnonzero(np.ptp(np.diff(readings), axis=0) > 1) + 1).tolist():
        if abs(best[k] - best[k - 1]) > max(1.5 * usual, _DAY / 2):
            raise DataError(
                f"the date {dates[k]!r} in line {lines[k]} is ambiguous: day or month could come "
                "first. Write dates as 2024-03-31."
            )
    return best


def _travel(seconds: Array) -> float:
    """Return the summed size of the steps in `seconds`, which a wrong reading of dates enlarges."""
    return float(np.abs(np.diff(seconds)).sum())


def _clock(match: re.Match[str]) -> float:
    """Return the seconds since midnight UTC in the stamp `match`."""
    parts = [float(part) for part in match["clock"].replace(",", ".").split(":")]
    if len(parts) == 2:  # 14:05 beside a date, or a spreadsheet's 05:09.5
        parts = [0.0, *parts] if re.search("[.,]", match["clock"]) else [*parts, 0.0]
    if match["half"]:
        parts[0] = parts[0] % 12 + 12 * (match["half"].lower() == "pm")
    zone = (match["zone"] or "+00").replace(":", "")
    ahead = int(zone[0] + "1") * (3600 * int(zone[1:3]) + 60 * int(zone[3:] or 0))
    return 3600 * parts[0] + 60 * parts[1] + parts[2] - ahead


def _day(text: str, day_first: bool) -> int:
    """Return the ordinal of the date `text`; `day_first` decides where its order is open."""
    first, second, third = _PARTS.findall(text.lower())
    if len(first) == 4 and first.isdigit():
        year = first
        month = second
        day = third
    elif first.isalpha() or not (second.isalpha() or day_first):
        month = first
        day = second
        year = third
    else:
        day = first
        month = second
        year = third
    number = _MONTHS.index(month[:3]) + 1 if month.isalpha() else int(month)
    return date(int(year) + 2000 * (len(year) == 2), number, int(day)).toordinal()

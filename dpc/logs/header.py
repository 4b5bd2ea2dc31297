"""Finding a log's header, what it says, and where the samples begin."""

import re
from dataclasses import dataclass

from dpc.errors import DataError, warn
from dpc.logs.columns import matches
from dpc.logs.dialect import Dialect, is_comment, is_value, split, uncommented
from dpc.logs.numbers import is_missing
from dpc.logs.units import unit_in

#: The header is looked for within this many lines.
LONGEST_PREAMBLE = 1000

_SAMPLE_TIME = re.compile(r"(?:sampl(?:e|ing)|cycle)[ _]?(?:time|period|interval)", re.I)


@dataclass(frozen=True)
class Header:
    """What stands above the samples."""

    names: list[str]
    start: int  # the index of the first line that may be a sample
    rows: list[list[str]]  # the cells of the lines above it
    line: str = ""  # that of the names, as written

    def remarks(self, place: int) -> tuple[str, ...]:
        """Return what the few lines below the names say of the column at `place`."""
        below = self.rows[self.rows.index(self.names) + 1 :] if self.names in self.rows else []
        said = [row[place] for row in below if place < len(row)] if len(below) < 4 else []
        if place == 0 and self.line.lower().startswith("%time"):
            said.append("ns" if self.line.startswith("%time,field") else "%time")  # as ROS writes
        return tuple(said)

    def sample_time(self, places: list[int]) -> tuple[float, float] | None:
        """Return the number and the unit's seconds in a line such as "SampleTime[ms], 2"."""
        for row in self.rows:
            labels = [
                k for k, cell in enumerate(row[:-1]) if _SAMPLE_TIME.match(cell) and unit_in(cell)
            ]
            if not labels:
                continue
            # There may be one for each signal: after a label of its own, or in its column.
            at = [
                k if k < len(row) and len(row) > 2 and row[k][:1].isdigit() else labels[0] + 1
                for k in places
            ]
            stated = {row[k].replace(",", ".") for k in at}
            if not all(re.fullmatch(r"\d*\.?\d+", text) and float(text) > 0 for text in stated):
                return None
            if len({float(text) for text in stated}) > 1:
                raise DataError(
                    f"its signals have different sample times, {' and '.join(sorted(stated))}, so "
                    "a line is no sample. Export them at one rate."
                )
            return float(stated.pop()), unit_in(row[labels[0]]) or 1.0
        return None


def find_header(lines: list[str], dialect: Dialect, names: list[str]) -> Header:
    """Return the header of `lines`; `names` are those that the user expects in it."""
    blank = next((k for k, line in enumerate(lines) if line), 0)
    rows = [_cells(line, dialect) for line in lines[: blank + LONGEST_PREAMBLE]]
    header, start = _header(lines, rows, dialect, names)
    typical = len(dialect.holds_value)
    spaced = dialect.separator == " "
    if header and (len(header) < typical or (spaced and len(header) != typical)):
        if names or dialect.separator == ",":
            raise DataError(
                f"its header has {len(header)} names, {header}, and its samples have {typical} "
                "cells, so the columns are ambiguous. Look for decimal commas in a file separated "
                "by commas, or for names with spaces in one separated by spaces."
            )
        header = []
    return Header(header, start, rows[:start], lines[rows.index(header)] if header else "")


def _header(
    lines: list[str], rows: list[list[str]], dialect: Dialect, names: list[str]
) -> tuple[list[str], int]:
    """Return the columns' names, if any, and the index of the first line that may be a sample."""
    hits = [sum(bool(matches(name, cells)) for name in names) for cells in rows]
    named = max(hits) > 0
    samples = [
        k
        for k, cells in enumerate(rows)
        if dialect.is_sample(cells) and not dialect.is_remark(lines[k])
    ]
    header_at = -1
    if named:  # the last such line before the samples, since a title may repeat the names
        candidates = [k for k, count in enumerate(hits) if count == max(hits)]
        until = next((k for k in samples if k > candidates[0]), len(rows))
        header_at = max(k for k in candidates if k < until)
        if sum(k < header_at for k in samples) > 2:
            warn(f"Lines of numbers above the header in line {header_at + 1} were not read.")
    first = next((k for k in samples if k > header_at), None)
    if first is None:
        raise DataError(f"no line of samples was found within its first {len(rows)} lines.")

    start = first
    for k in range(first - 1, header_at, -1):  # incomplete samples may come first
        if rows[k] and not dialect.is_remark(lines[k]):
            if not _is_partial_sample(rows[k], dialect):
                break
            start = k
    if named:
        return rows[header_at], start
    if _is_numbering(rows, first):
        warn(f"Line {first + 1} only numbers the columns, so it was taken as the header.")
        return rows[first], first + 1
    header: list[str] = []
    for cells in reversed([cells for cells in rows[:start] if cells]):  # units follow the names
        if sum(map(bool, cells)) < max(len(dialect.holds_value) - 1, 2) or any(
            map(is_value, cells)
        ):
            if header:
                break
        elif not header or len(cells) >= len(header):
            header = cells
    if not header and dialect.separator == "," and start > 0 and len(rows[start - 1]) > 1:
        header = (
            rows[start - 1]
            if not any(map(is_value, rows[start - 1])) and not is_comment(lines[start - 1])
            else []
        )
    return header, start


def _cells(line: str, dialect: Dialect) -> list[str]:
    """Return the cells of a `line` of the preamble.

    Names that hold single spaces may be set apart by wider ones.
    """
    cells = split(uncommented(line), dialect.separator)
    if dialect.separator == " " and len(cells) > len(dialect.holds_value):
        wide = re.split(r"\s{2,}|\t", uncommented(line).strip())
        return wide if len(wide) == len(dialect.holds_value) else cells
    return cells


def _is_partial_sample(cells: list[str], dialect: Dialect) -> bool:
    """Say whether `cells` look like a sample that lacks some values, and not like text."""
    if dialect.starts_with_word(cells):
        return False
    values = sum(map(is_value, cells))
    text = sum(not is_value(cell) and not is_missing(cell) for cell in cells)
    return values >= max(text, 1) or (text == 0 and "-" not in cells)


def _is_numbering(rows: list[list[str]], first: int) -> bool:
    """Say whether the first sample is the 0, 1, 2, … that pandas writes for unnamed columns."""
    numbering = [str(k) for k in range(len(rows[first]))]
    following = [cell for cells in rows[first + 1 : first + 3] for cell in cells]
    whole = any(re.fullmatch(r"[-+]?\d+", cell) for cell in following)
    return rows[first] == numbering and not any(rows[:first]) and bool(following) and not whole

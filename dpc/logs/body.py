"""The lines of a text log as a table.

Plain lines are left to the `Scanner`; any other is looked at by itself.
"""

import contextlib
import re
from dataclasses import replace
from itertools import compress

import numpy as np

from dpc.common.arrays import Array, Flags
from dpc.common.buffers import COMPILED
from dpc.errors import DataError
from dpc.logs.clock import holds_timestamps
from dpc.logs.columns import positions
from dpc.logs.dialect import DAMAGED, Dialect, all_cells, detect, is_value, split, trimmed
from dpc.logs.header import Header, find_header
from dpc.logs.labview import without_settings
from dpc.logs.numbers import decimal_mark
from dpc.logs.request import Request
from dpc.logs.scanner import EMPTY, IGNORED, TEXT, Scanner, with_open_quotes
from dpc.logs.table import Cells, Table
from dpc.logs.terminal import unwrapped

#: The number of lines at the start that show which columns hold text, and the decimal mark.
OPENING_LINES = 200
#: The most lines over which a quoted cell may go on.
MOST_NOTE_LINES = 50

_OPEN_QUOTE = re.compile(r'(?:^|[,;\t|])\s*"(?:[^"]|"")*$')


def table_of(
    lines: list[str], request: Request, separator: str | None, decimal: str | None
) -> Table:
    """Return the columns of `request` in `lines`, which may be changed."""
    lines, stated_separator = without_settings(lines)
    capture = unwrapped(lines, separator or stated_separator, request.names)
    lines = capture.lines
    dialect = detect(capture.lines, capture.separator)
    _join_quoted(lines, dialect)
    if capture.header:  # every line is then a sample, blank or damaged
        first_sample = next(k for k, line in enumerate(lines) if line and DAMAGED not in line)
        header = Header(capture.header, first_sample, [])
    else:
        header = find_header(lines, dialect, request.names)
    places = positions(
        request.columns, header.names, max(len(dialect.holds_value), len(header.names))
    )
    stated = header.sample_time(places[: len(places) - len(request.time)])
    if stated and not request.time:
        places += _counter(
            lines[header.start : header.start + OPENING_LINES], dialect, places[0], stated[0]
        )
    timed = len(places) > len(request.columns) - len(request.time)
    if lines[-1].strip() and (capture.from_terminal or _is_cut(lines, dialect, places)):
        lines[-1] = DAMAGED
    end = _end(lines, dialect, header.start)

    def read(first: int, last: int, mark: str | None, textual: list[bool]) -> Table:
        """Return the lines from `first` to `last` − 1 as a table, with what the header states."""
        table = _Body(lines, dialect, header, places, timed).table(first, last, mark, textual)
        return replace(table, decimal=decimal, stated_dt=stated and stated[0] * stated[1])

    opening = read(
        header.start, min(header.start + OPENING_LINES, end), None, [False] * len(places)
    )
    textual = [holds_timestamps(cells.texts) for cells in opening.columns]
    textual[:2] = [True, True] if request.tags else textual[:2]
    mark = decimal or _likely_mark(opening, textual)
    table = read(header.start, end, mark, textual)
    if mark and not decimal and _likely_mark(table, textual) != mark:  # the opening was misleading
        return read(header.start, end, None, textual)
    return table


def _likely_mark(table: Table, textual: list[bool]) -> str | None:
    """Return the decimal mark of the columns that are not `textual`; None if it is ambiguous."""
    with contextlib.suppress(DataError):
        numeric = [cells for cells, text in zip(table.columns, textual, strict=True) if not text]
        return decimal_mark(numeric, table.places, table.separator)
    return None


class _Body:
    """The reader of the cells at `places` in the lines below the header."""

    def __init__(
        self, lines: list[str], dialect: Dialect, header: Header, places: list[int], timed: bool
    ) -> None:
        self._lines = lines
        self._dialect = dialect
        self._header = header
        self._places = places
        self._timed = timed

    def table(self, first: int, end: int, mark: str | None, textual: list[bool]) -> Table:
        """Return the lines from `first` to `end` − 1 as a table.

        Without a decimal `mark`, and in the opening, cells are kept as text.
        """
        numbers = np.empty((len(self._places), end - first))
        words = {j: [""] * (end - first) for j, text in enumerate(textual) if text}
        kept = np.zeros(end - first, dtype=bool)
        if mark and COMPILED:
            self._scan(first, mark, numbers, words, kept)
        kept[:OPENING_LINES] = False

        careful = []
        rows = []
        faults = {}
        for k in np.flatnonzero(~kept).tolist():
            cells = self._cells(self._lines[first + k])
            if isinstance(cells, str):
                faults[k] = cells
                cells = []
            if cells is not None:
                careful.append(k)
                rows.append([cells[place] if place < len(cells) else "" for place in self._places])
        kept[careful] = True
        numbers[:, careful] = np.nan
        lines = np.flatnonzero(kept)
        numbers = numbers if kept.all() else numbers[:, lines]

        names = self._header.names
        columns = []
        for j, place in enumerate(self._places):
            texts = [row[j] for row in rows]
            at = np.searchsorted(lines, careful)
            if j in words:
                for k, text in zip(careful, texts, strict=True):
                    words[j][k] = text
                texts = words[j] if kept.all() else list(compress(words[j], kept))
                numbers[j] = np.nan
                at = np.arange(len(lines))
            name = names[place] if place < len(names) else ""
            columns.append(Cells(name, numbers[j], texts, at, self._header.remarks(place)))
        faults = dict(zip(np.searchsorted(lines, [*faults]).tolist(), faults.values(), strict=True))
        lines += first + 1
        return Table(columns, "line", lines, self._dialect.separator, faults=faults)

    def _scan(
        self, first: int, mark: str, numbers: Array, words: dict[int, list[str]], plain: Flags
    ) -> None:
        """Read the plain lines quickly into `numbers` and `words`, and flag them in `plain`."""
        dialect = self._dialect
        if max(self._places) >= dialect.cells or mark == dialect.separator:
            return
        if not dialect.separator.isascii():
            return
        roles = np.full(dialect.cells, IGNORED, dtype=np.intp)
        roles[max(len(dialect.holds_value), len(self._header.names)) :] = EMPTY
        roles[self._places] = [TEXT if j in words else j for j in range(len(self._places))]
        texts = [words[j] for j in sorted(words, key=self._places.__getitem__)]
        scanner = Scanner(dialect.separator, mark, roles, dialect.holds_value.index(True))
        scanner.scan(self._lines, first, numbers, texts, plain.view(np.uint8))

    def _cells(self, line: str) -> list[str] | str | None:
        """Return the cells of a sample `line`, or why it is no sample, or None to pass it over."""
        dialect = self._dialect
        names = self._header.names
        spaced = dialect.separator == " "
        tabbed = dialect.separator == "\t" and not self._timed
        if not line.strip(" \u00a0" if tabbed else None) or dialect.is_remark(line):
            return None
        if line == DAMAGED or ('"' in line and line.count('"') % 2 and _OPEN_QUOTE.search(line)):
            return "a cut or damaged line"
        every = all_cells(line.partition(" #")[0] if spaced else line, dialect.separator)
        if DAMAGED in line and (dialect.is_garbled(every) or len(every) != dialect.cells):
            return "a cut or damaged line"
        cells = trimmed(every)
        width = max(len(dialect.holds_value), len(names))
        if not cells:  # a spreadsheet's blank row; the times tell if it hides a gap
            return None if self._timed else cells
        if cells == names or dialect.starts_with_word(cells):
            return "text in place of a sample"
        if len(every) < dialect.fewest or any(map(is_value, cells[width:])):
            return f"{len(every)} cells in place of {dialect.cells}"
        return cells


def _join_quoted(lines: list[str], dialect: Dialect) -> None:
    """Put a quoted cell that goes on over several lines on its first, and blank the others."""
    for k in with_open_quotes(lines):
        if not _OPEN_QUOTE.search(lines[k]) or not lines[k].count('"') % 2:
            continue
        for last in range(k + 1, min(k + MOST_NOTE_LINES, len(lines))):
            if dialect.is_sample(split(lines[last], dialect.separator)):
                break
            if lines[last].count('"') % 2:
                lines[k : last + 1] = [" ".join(lines[k : last + 1]), *[""] * (last - k)]
                break


def _counter(lines: list[str], dialect: Dialect, signal: int, step: float) -> list[int]:
    """Return any column that counts the stated sample time: the nearest before the `signal`."""
    every_row = (split(line, dialect.separator) for line in lines)
    rows = [cells for cells in every_row if dialect.is_sample(cells)]
    for place in range(signal - 1, -1, -1):
        with contextlib.suppress(ValueError, IndexError):
            steps = np.diff([float(cells[place].replace(",", ".")) for cells in rows])
            if len(steps) and abs(np.median(steps) / step - 1) < 1e-3:
                return [place]
    return []


def _is_cut(lines: list[str], dialect: Dialect, places: list[int]) -> bool:
    """Say whether the last line, which has no line break, lacks decimals that all others have."""
    *before, last = (split(line, dialect.separator) for line in lines[-30:])
    place = len(last) - 1
    decimals = [
        len(re.sub(r"^[^.,]*", "", row[place]))
        for row in [*before, last]
        if len(row) == place + 1 > 0
    ]
    return (
        place in places
        and len(decimals) > 20
        and len(set(decimals[:-1])) == 1
        and decimals[-1] < decimals[0]
    )


def _end(lines: list[str], dialect: Dialect, start: int) -> int:
    """Return the index past the last line that is no footer."""
    end = len(lines)
    while end > start + 1:
        cells = split(lines[end - 1], dialect.separator)
        filled = any(compress(cells, dialect.holds_value))
        if filled and not dialect.starts_with_word(cells) and not dialect.is_remark(lines[end - 1]):
            break
        end -= 1
    return end

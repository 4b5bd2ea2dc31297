"""How the lines of a log split into cells, and what a line of samples looks like."""

import csv
import re
from collections import Counter
from dataclasses import dataclass

from dpc.errors import DataError
from dpc.logs.numbers import is_missing, is_number
from dpc.logs.timestamps import CLOCK, is_timestamp

#: In order of preference where several read a file equally well; " " is any white space.
SEPARATORS = ("\t", ";", ",", "|", " ")
#: A shorter line is whole if over this share of the lines have its number of cells.
RAGGED_SHARE = 0.3
#: Stands for a line that cannot be a sample.
DAMAGED = "\0\0"
_COMMENT = re.compile(r"\s*(?:#(?![A-Z/0]+[!?]|N/A)|%|//)+")
_WORD = re.compile(
    rf'"([^"]*)"|((?:\d{{1,4}}[-./]\d\d?[-./]\d{{1,4}} )?{CLOCK}(?: [AP]M)?(?!\S)|\S+)'
)


@dataclass(frozen=True)
class Dialect:
    """A separator, and for each cell of a typical line of samples whether it holds a value."""

    separator: str
    holds_value: tuple[bool, ...]
    cells: int  # of a typical line, with any empty ones at its end
    fewest: int  # of a whole line: less only where lines often leave out their last cells

    def is_sample(self, cells: list[str]) -> bool:
        """Say whether `cells` has a value wherever a typical line has."""
        filled = [is_value(cell) for cell in cells] + [False] * len(self.holds_value)
        return all(
            has_value for has_value, due in zip(filled, self.holds_value, strict=False) if due
        )

    def is_remark(self, line: str) -> bool:
        """Say whether `line` is a comment, and not a sample that starts with a note such as #2."""
        if not is_comment(line):
            return False
        return self.holds_value[0] or not self.is_sample(split(line, self.separator))

    def is_garbled(self, cells: list[str]) -> bool:
        """Say whether `cells` hold a run of NULs, other than those that pad a text."""
        values = [*self.holds_value, *[False] * len(cells)]
        return any(
            DAMAGED in (cell if due else cell.rstrip("\0"))
            for cell, due in zip(cells, values, strict=False)
        )

    def starts_with_word(self, cells: list[str]) -> bool:
        """Say whether `cells` begin with a word, such as Total, where samples have a value."""
        first = self.holds_value.index(True)
        lead = cells[first] if first < len(cells) else ""
        return not (is_value(lead) or is_missing(lead) or re.match(r"[-+−.]*\d", lead)) and not any(
            cells[:first]
        )


def split(line: str, separator: str) -> list[str]:
    """Return the cells of `line`, trimmed, without empty ones at the end."""
    return trimmed(all_cells(line, separator))


def trimmed(cells: list[str]) -> list[str]:
    """Return `cells` without the empty ones at the end."""
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return cells[:end]


def all_cells(line: str, separator: str) -> list[str]:
    """Return the cells of `line`, trimmed."""
    if separator == " ":
        if '"' not in line and ":" not in line:
            return line.split()
        return [quoted or plain for quoted, plain in _WORD.findall(line)]
    if '"' in line:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        cells = line.split(separator)
    return [cell.strip() for cell in cells]


def is_comment(line: str) -> bool:
    """Say whether `line` starts with #, % or //, and not with a spreadsheet's error value."""
    return bool(_COMMENT.match(line))


def uncommented(line: str) -> str:
    """Return `line` without its comment mark, behind which some programs write the header."""
    return _COMMENT.sub("", line, count=1) if is_comment(line) else line


def is_value(cell: str) -> bool:
    """Say whether `cell` is a number or a timestamp."""
    return is_number(cell) or is_timestamp(cell)


def sample_of(lines: list[str]) -> list[str]:
    """Return some of the `lines` that have digits and are no comments, from all over the file."""
    sample = lines[:: max(len(lines) // 300, 1) | 1]
    if sum(bool(line.strip()) for line in sample) < len(sample) / 2:
        return sample_of([line for line in lines if line.strip()])
    sample = [line for line in sample if re.search(r"\d", line)]
    return [line for line in sample if not is_comment(line)] or sample


def detect(lines: list[str], separator: str | None) -> Dialect:
    """Return the dialect in which most of a sample of `lines` reads as values."""
    sample = sample_of(lines)
    best = None
    most = 0.0
    for candidate in (separator,) if separator else SEPARATORS:
        every_row = (split(line, candidate) for line in sample)
        rows = [cells for cells in every_row if len(cells) > 1]
        shapes = Counter(tuple(map(is_value, cells)) for cells in rows)
        shapes = Counter({shape: count for shape, count in shapes.items() if any(shape)})
        if not shapes:
            continue
        typical = max(shapes, key=lambda shape: shapes[shape] * sum(shape))
        score = sum(_readable_share(cells, candidate) for cells in rows)
        if score > 1.05 * most:
            best = (candidate, typical)
            most = score
    if best is None:
        raise DataError(
            "it holds no lines of samples with two or more columns of numbers, separated by "
            "commas, semicolons, tabs or spaces."
        )
    counts: Counter[int] = Counter()
    for cells in (all_cells(line, best[0]) for line in sample):
        shape = tuple(map(is_value, trimmed(cells)))
        counts[len(cells)] += sum(shape) > 1 and shape[: len(best[1])] == best[1][: len(shape)]
        counts[len(cells)] += shape == best[1] and sum(shape) == 1
    usual = max((n for n in counts if n >= len(best[1])), key=counts.__getitem__)
    fewest = min((n for n in counts if counts[n] > RAGGED_SHARE * counts.total()), default=usual)
    return Dialect(*best, usual, min(fewest, usual))


def _readable_share(cells: list[str], separator: str) -> float:
    """Return the share of `cells` that do not look like several numbers run together.

    A wrong `separator` leaves such cells; plain text is no sign of one.
    """
    if not any(map(is_value, cells)):
        return 0.0
    merged = re.compile(r"\d[;|\t ]+[-+]?\d" if separator != " " else r"\d[;|,]|[;|,]$")
    return sum(is_value(cell) or not merged.search(cell) for cell in cells) / len(cells)

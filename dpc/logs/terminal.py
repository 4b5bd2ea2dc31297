"""What terminals and serial plotters write: a clock and an arrow, and label:value pairs."""

import re
from collections import Counter
from dataclasses import dataclass

from dpc.logs.dialect import DAMAGED, detect, is_value, sample_of
from dpc.logs.printers import printer_reports
from dpc.logs.timestamps import CLOCK

_BANNER = re.compile(r"=~=~=|putty log|^script started|tera ?term|minicom", re.I)
_STAMP = re.compile(rf"\s*(?:({CLOCK})\s*-+>|\[((?:\d{{4}}-\d\d-\d\d )?{CLOCK})\])\s*(?=[^\s,;|])")
_LABELS = [
    re.compile(rf"(?:^|[,;\t |]+)([^\W\d][^,;\t|:={more}]*?)\s*[:=]\s*") for more in (" ", "")
]


@dataclass(frozen=True)
class Capture:
    """A log's lines as a plain table, each in its place."""

    lines: list[str]
    separator: str | None
    header: list[str] | None  # where no line holds it
    from_terminal: bool


def unwrapped(lines: list[str], separator: str | None, names: list[str]) -> Capture:
    """Return `lines` without what a terminal or a plotter adds.

    Its clock becomes the first column.
    """
    sample = sample_of(lines)
    stamped = sum(bool(_STAMP.match(line)) for line in sample) > len(sample) / 2
    clocks: list[str | None] = []
    if stamped:
        stamps = [_STAMP.match(line) for line in lines]
        clocks = [match and (match[1] or match[2]) for match in stamps]
        lines = [
            line[match.end() :] if match else line
            for line, match in zip(lines, stamps, strict=True)
        ]
    labelled = printer_reports(lines, names) or _without_labels(lines)
    header = None
    if labelled:
        lines, header = labelled
        separator = "\t"
    if stamped:
        separator = detect(lines, separator).separator
        header = header and ["time", *header]
        lines = [
            _with_clock(line, clock, separator) for line, clock in zip(lines, clocks, strict=True)
        ]
    banner = any(map(_BANNER.search, lines[:3]))
    return Capture(lines, separator, header, stamped or bool(labelled) or banner)


def _with_clock(line: str, clock: str | None, separator: str) -> str:
    """Return `line` with the terminal's `clock` as its first cell; without one it is damaged."""
    if clock is None or not line:
        return DAMAGED if line.strip() else ""
    is_sample = line == DAMAGED or re.match(r"[-+−.]*\d", line)
    return f"{clock.replace(',', '.') if is_sample else 'time'}{separator}{line}"


def _without_labels(lines: list[str]) -> tuple[list[str], list[str]] | None:
    """Return the values between tabs and the labels, if most lines are such pairs."""
    sample = sample_of(lines)
    for pattern in _LABELS:
        sampled = (_pairs(line, pattern) for line in sample)
        counts = Counter(tuple(pairs) for pairs in sampled if any(map(is_value, pairs.values())))
        labels, count = max(counts.items(), key=lambda item: item[1], default=((), 0))
        if len(labels) > 1 and count > len(sample) / 2:
            rows = [_pairs(line, pattern) for line in lines]
            return [
                "\t".join(row[label] for label in labels)
                if row.keys() == {*labels}
                else DAMAGED * bool(line.strip())
                for row, line in zip(rows, lines, strict=True)
            ], list(labels)
    return None


def _pairs(line: str, pattern: re.Pattern[str]) -> dict[str, str]:
    """Return the values in `line` by their labels; none unless it holds only such pairs."""
    before, *rest = pattern.split(line.replace('"', "").strip(" \t,;|"))
    whole = not before and len(set(rest[::2])) == len(rest) // 2
    glued = any(re.search(r"[:=\t]", value) and not is_value(value) for value in rest[1::2])
    return dict(zip(rest[::2], rest[1::2], strict=True)) if whole and not glued else {}

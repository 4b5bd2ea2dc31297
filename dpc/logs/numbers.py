"""Numbers as they are spelled in logs."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from dpc.common.arrays import Array
from dpc.errors import DataError
from dpc.logs.table import Cells

_GROUP = "[ '’\u00a0\u202f\u2009]"
_EXPONENT = r"(?:[eEdD][-+−]?\d+)?"
_NUMBER = re.compile(
    rf"[-+−]?(?:\d*[.,]?\d+|\d+\.|\d{{1,3}}(?:,\d{{3}})+\.\d+|\d{{1,3}}(?:\.\d{{3}})+,\d+"
    rf"|\d{{1,3}}(?:[.,]\d{{3}}){{2,}}){_EXPONENT}",
    re.ASCII,
)
_MISSING = re.compile(
    r"|[-–—?.]+|[-+]?(?:nan|inf\w*|1[.,]#\w+)|n/?a|nat|null|none|<na>|#.*|.*[\0-\x08\ufffd].*", re.I
)
_SWITCHES = {"true": 1.0, "false": 0.0, "on": 1.0, "off": 0.0}


def is_number(cell: str) -> bool:
    """Say whether `cell` is a number with either decimal mark."""
    return bool(_NUMBER.fullmatch(cell)) or cell.lower() in _SWITCHES


def is_missing(cell: str) -> bool:
    """Say whether `cell` is garbled, or one of the ways in which programs write no value."""
    return bool(_MISSING.fullmatch(cell))


def decimal_mark(columns: Sequence[Cells], places: Any, separator: str) -> str:
    """Return the decimal mark that the text in `columns` uses, or raise if that is unclear."""
    if not any("," in "".join(column.texts) for column in columns):
        return "."
    certain: dict[str, str] = {}
    doubtful: dict[str, str] = {}
    for column in columns:
        for row, cell in zip(column.at, column.texts, strict=True):
            marks = [character for character in cell if character in ".,"]
            if not marks or not _NUMBER.fullmatch(cell):
                continue
            where = f"{cell!r} in line {places[row]}"
            if len(set(marks)) == 2:
                return marks[-1]
            if len(marks) > 1:
                return "." if marks[0] == "," else ","
            grouped = re.fullmatch(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}", cell)
            (doubtful if grouped else certain).setdefault(marks[0], where)
    seen = doubtful | certain
    if "," not in seen:
        return "."
    if "." not in seen and ("," in certain or separator == ";"):
        return ","
    examples = " and ".join(seen.values())
    raise DataError(
        f"its numbers are ambiguous: in {examples}, a comma or a point could mark decimals or "
        'thousands. Pass decimal="," or decimal=".".'
    )


def numbers_in(column: Cells, places: Any, decimal: str) -> Array:
    """Return the numbers in `column`, NaN where a cell has none; its text is parsed in place."""
    if column.texts:
        column.numbers[column.at] = _parsed(column, places, decimal)
    return column.numbers


def _parsed(column: Cells, places: Any, decimal: str) -> Array:
    """Return the text of `column` as numbers with this `decimal` mark; raise if one is bad."""
    cells = column.texts
    joined = "\n".join(cells)
    thousands = "," if decimal == "." else "."
    if thousands not in joined and "_" not in joined:
        try:
            return np.array(joined.replace(decimal, ".").split("\n"), dtype=float)
        except ValueError:
            pass
    grouped = re.compile(
        rf"[-+]?\d{{1,3}}(?:(?:[{thousands}]|{_GROUP})\d{{3}})+(?:[{decimal}]\d+)?"
    )
    values = np.full(len(cells), np.nan)
    for k, cell in enumerate(cells):
        plain = cell.replace("−", "-")
        if grouped.fullmatch(plain):
            plain = re.sub(f"[{thousands}]|{_GROUP}", "", plain)
        if plain.lower() in _SWITCHES:
            values[k] = _SWITCHES[plain.lower()]
        elif _NUMBER.fullmatch(plain) and thousands not in plain and plain.count(decimal) < 2:
            values[k] = float(plain.replace(decimal, ".").lower().replace("d", "e"))
        elif re.search(r"\d", cell) and not is_missing(cell):
            raise DataError(
                f"line {places[column.at[k]]} has {cell!r} in column {column.name!r}, which is not "
                f"a number with the decimal mark {decimal!r}. Remove units and other text from the "
                "cells, or pass decimal=."
            )
    return values

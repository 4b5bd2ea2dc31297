"""Choosing columns by name or position."""

import unicodedata
from collections.abc import Iterable, Sequence
from functools import lru_cache
from numbers import Integral

from dpc.errors import DataError

Column = str | int
Columns = Column | Iterable[Column]


def as_columns(given: Columns | None) -> list[Column]:
    """Return `given`, which is one column or several, as a list."""
    if given is None:
        return []
    columns = [given] if isinstance(given, str) or not isinstance(given, Iterable) else list(given)
    for column in columns:
        if isinstance(column, bool) or not isinstance(column, str | Integral):
            raise TypeError(
                f"A column is chosen by its name or its position from 0, not {column!r}."
            )
    return columns


def matches(name: str, header: Sequence[str]) -> list[int]:
    """Return the positions of `name` in `header`: exact, or else but for case, spacing, # and %."""
    exact = [k for k, cell in enumerate(header) if cell == name]
    return exact or [k for k, cell in enumerate(header) if _folded(cell) == _folded(name) != ""]


def positions(wanted: Sequence[Column], header: Sequence[str], width: int) -> list[int]:
    """Return where each `wanted` column is, among `width` columns with any names `header`."""
    chosen = []
    for column in wanted:
        if isinstance(column, str):
            places = matches(column, header)
            if len(places) != 1:
                problem = f"{len(places)} columns are" if places else "no column is"
                names = f"its columns are {list(header)}" if header else "it has no header"
                raise DataError(
                    f"{problem} named {column!r}; {names}. Choose by exact name, or by position "
                    "from 0."
                )
            chosen += places
        elif -width <= column < width:
            chosen.append(int(column) % width)
        else:
            raise DataError(f"it has {width} columns, counted from 0, and so no column {column}.")
    if len(set(chosen)) < len(chosen):
        raise DataError(f"the choice {list(wanted)} names one column twice.")
    return chosen


@lru_cache(maxsize=4096)
def _folded(name: str) -> str:
    """Return `name` without differences of case, spacing or a leading comment mark."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().lstrip("#%").split())

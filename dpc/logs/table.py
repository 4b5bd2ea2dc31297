"""The chosen columns of a log, as every format hands them on."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dpc.common.arrays import Array, Flags, Indices

#: A remark on seconds that were worked out from dates or durations.
DATED = "dated"


@dataclass(frozen=True, eq=False)
class Cells:
    """One column: numbers where they are already known, and text elsewhere."""

    name: str  # empty if it has none
    numbers: Array  # NaN at the text
    texts: list[str] = field(default_factory=list)
    at: Indices = field(default_factory=lambda: np.zeros(0, dtype=np.intp))  # the rows of `texts`
    remarks: tuple[str, ...] = ()  # what else the header says of it, such as its unit

    @classmethod
    def of_texts(cls, name: str, texts: list[str]) -> "Cells":
        """Return a column called `name` that holds nothing but the `texts`."""
        return cls(name, np.full(len(texts), np.nan), texts, np.arange(len(texts)))

    def spelled(self) -> list[str]:
        """Return every cell as text."""
        if len(self.texts) == len(self.numbers):
            return self.texts
        cells = np.array([f"{x:.17g}" if x == x else "" for x in self.numbers.tolist()], object)
        cells[self.at] = self.texts
        return cells.tolist()

    def blanks(self) -> Flags:
        """Return a flag for each cell in which nothing at all is written."""
        blank = np.isnan(self.numbers)
        blank[self.at] = [not text for text in self.texts]
        return blank

    def only(self, rows: Flags) -> "Cells":
        """Return the column with only the flagged `rows`."""
        kept = np.flatnonzero(rows[self.at])
        at = np.cumsum(rows)[self.at[kept]] - 1
        return Cells(self.name, self.numbers[rows], [self.texts[k] for k in kept], at, self.remarks)


@dataclass(frozen=True, eq=False)
class Table:
    """The columns of a `Request`. A line that is no whole sample is blank in all of them."""

    columns: list[Cells]
    unit: str  # messages name a sample as this "line" or "row"
    places: Sequence[Any] | Indices  # and by its entry here
    separator: str = ""
    decimal: str | None = None  # if known
    stated_dt: float | None = None  # by the header
    faults: dict[int, str] = field(default_factory=dict)  # why a row is blank

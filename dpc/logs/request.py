"""What the user asks of a log, checked."""

from dataclasses import dataclass
from typing import Literal

from dpc.common.arrays import as_positive
from dpc.errors import OptionError
from dpc.logs.columns import Column, Columns, as_columns
from dpc.logs.dialect import SEPARATORS

TimeUnit = Literal["ns", "us", "ms", "s", "min", "h"]
SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0}


@dataclass(frozen=True)
class Request:
    """The checked arguments of `read_log` that say which columns to read, and their timing."""

    inputs: list[Column]
    outputs: list[Column]
    time: list[Column]
    unit: float | None  # in seconds
    dt: float | None
    tags: list[Column]
    set_points: list[Column]

    @property
    def signals(self) -> list[Column]:
        """The inputs, the outputs and then any set points."""
        return self.inputs + self.outputs + self.set_points

    @property
    def columns(self) -> list[Column]:
        """The columns to read: the signals, or a tag's name and value; and then the time."""
        return [*(self.tags or self.signals), *self.time]

    @property
    def names(self) -> list[str]:
        """The columns that are chosen by name."""
        return [column for column in self.columns if isinstance(column, str)]


@dataclass(frozen=True)
class Spelling:
    """How a text is written; None where that is to be detected."""

    separator: str | None
    decimal: str | None
    encoding: str | None

    def __post_init__(self) -> None:
        if self.separator not in (None, *SEPARATORS) or self.decimal not in (None, ".", ","):
            raise OptionError(f'separator must be one of {SEPARATORS}, and decimal "." or ",".')


def checked_request(
    inputs: Columns,
    outputs: Columns,
    time: Columns | None,
    time_unit: str | None,
    dt: float | None,
    tags: Columns | None,
    set_points: Columns | None,
) -> Request:
    """Refuse arguments that no log could meet."""
    u, y, clock, pair = map(as_columns, (inputs, outputs, time, tags))
    if not u or not y:
        raise OptionError("Name at least one column of inputs and one of outputs.")
    if time is not None and len(clock) not in (1, 2):
        raise OptionError("time is one column, or two: date and clock, or seconds and nanoseconds.")
    if time_unit not in (None, *SECONDS):
        raise OptionError(f"time_unit must be one of {', '.join(SECONDS)}, not {time_unit!r}.")
    if time_unit is not None and not clock:
        raise OptionError("time_unit is the unit of the column of times; name that with time=.")
    if tags is not None and (len(pair) != 2 or not clock):
        raise OptionError(
            "tags is [name_column, value_column], and needs a column of times, time=."
        )
    step = None if dt is None else as_positive(dt, "dt")
    unit = None if time_unit is None else SECONDS[time_unit]
    return Request(u, y, clock, unit, step, pair, as_columns(set_points))

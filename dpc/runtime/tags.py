"""A value in the PLC, and the link through which it is read and written."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple, Protocol

import numpy as np

import dpc

#: A counter starts again at this value, so that it fits a signed 16-bit register.
COUNTER_END = 2**15


class Kind(Enum):
    """What a tag holds."""

    FLAG = "true or false"
    COUNTER = "a whole number"
    NUMBER = "a number"


@dataclass(frozen=True, eq=False)
class Tag:
    """One value in the PLC. Its `key` names it as the configuration does."""

    key: str
    kind: Kind
    address: Hashable  # in the form that its link takes
    places: frozenset[Hashable]  # all that it occupies, to see whether two tags overlap
    #: The least and the greatest value that is ever written to it; None if it is only read.
    written: tuple[float, float] | None = None


class Write(NamedTuple):
    """A value for a tag, and the limits that rounding it to the tag's type must not pass."""

    tag: Tag
    value: float
    lower: float = -np.inf
    upper: float = np.inf


class LinkError(dpc.DPCError):
    """The PLC did not answer in time, or refused a request."""


class Link(Protocol):
    """A connection to a PLC. No call but `open` blocks for longer than its `timeout` in seconds."""

    def open(self) -> None:
        """Connect, and check every tag. Raise LinkError with the reason if that fails."""

    def read(self, timeout: float) -> Mapping[Tag, float]:
        """Return each tag's value, or NaN where it is not good. Raise LinkError if none comes."""

    def write(self, writes: Sequence[Write], timeout: float) -> None:
        """Make the `writes` in turn. Raise LinkError at the first that fails, and make no more."""

    def close(self) -> None:
        """End the connection."""


def require_room(tag: Tag, dtype: np.dtype, scale: float = 1, offset: float = 0) -> None:
    """Raise DataError unless every value that is written to `tag` fits this type of number."""
    if tag.written is None or dtype.kind not in "iu":
        return
    raw = np.round((np.array(tag.written) - offset) / scale)
    if raw.min() < np.iinfo(dtype).min or raw.max() > np.iinfo(dtype).max:
        lower, upper = tag.written
        raise dpc.DataError(
            f"{tag.key} must take values from {lower:g} to {upper:g}, and its type, {dtype.name}, "
            "cannot hold them. Give it a wider type."
        )


def raw_value(write: Write, dtype: np.dtype, scale: float = 1, offset: float = 0) -> np.generic:
    """Return the number of this type that stands for a value, rounded so as to keep its limits."""
    exact = (write.value - offset) / scale
    lower, upper = sorted((limit - offset) / scale for limit in (write.lower, write.upper))
    if dtype.kind in "iu":
        slack = 1e-9 * abs(exact)  # what the division may have lost
        least, most = np.ceil(lower - slack), np.floor(upper + slack)
        return dtype.type(np.clip(round(exact), least, most) if least <= most else round(exact))
    raw = dtype.type(exact)
    if lower < upper and not lower <= float(raw) <= upper:
        return np.nextafter(raw, dtype.type(np.inf if float(raw) < lower else -np.inf))
    return raw

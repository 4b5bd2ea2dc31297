"""The arguments that every export has, checked before any work is done."""

import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dpc.common.arrays import Array
from dpc.errors import DataError, OptionError
from dpc.layout import Layout
from dpc.loop.stepping import checked_bridge

#: Counts are C longs, which may have 32 bits.
LARGEST_COUNT = 10**9

_TYPES = {"double": np.float64, "float": np.float32, "int16": np.int16}
_KEYWORDS = frozenset(
    """auto break case char const continue default do double else enum extern float for goto if
    inline int long register restrict return short signed sizeof static struct switch typedef
    union unsigned void volatile while _Bool _Complex _Imaginary""".split()  # noqa: SIM905
)


@dataclass(frozen=True, eq=False)
class Target:
    """Where an export goes, the type of its numbers, and how many lost readings it bridges."""

    folder: Path
    name: str
    real: np.dtype[Any]
    bridge: int
    coast: int = 0
    one_step: Array | None = None  # what it coasts by: the measured y(k) over (ξ, 1)
    price_measure: Array | None = None  # by which the prices of a call are brought to size one

    @classmethod
    def checked(
        cls,
        directory: str | os.PathLike[str],
        name: str,
        dtype: str,
        bridge: int,
        layout: Layout | None,
    ) -> "Target":
        """Check the arguments of `to_c`, and return them as a target."""
        if (
            not isinstance(name, str)
            or not re.fullmatch(r"[A-Za-z_]\w*", name, re.ASCII)
            or name in _KEYWORDS
        ):
            raise OptionError(
                "name must be a C identifier (letters, digits and _, no leading digit, no "
                f"keyword), not {name!r}."
            )
        if not isinstance(dtype, str) or dtype not in _TYPES:
            raise OptionError(f'dtype must be "double", "float" or "int16", not {dtype!r}.')
        if layout is None and bridge:
            raise DataError("The law of a bare ParametricQP has no loop, and so nothing to bridge.")
        bridge = min(checked_bridge(bridge, layout.past if layout else None), LARGEST_COUNT)
        return cls(Path(directory), name, np.dtype(_TYPES[dtype]), bridge)

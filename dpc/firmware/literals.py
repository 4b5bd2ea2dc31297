"""Numbers and tables as C source."""

import re
from typing import Any

import numpy as np

from dpc.common.arrays import Indices


def c_type(dtype: np.dtype[Any]) -> str:
    """Return C's name for the type `dtype`."""
    if dtype.kind == "i":
        return f"int{8 * dtype.itemsize}_t"
    if dtype.kind == "f":
        return "double" if dtype.itemsize == 8 else "float"
    return {1: "unsigned char", 2: "unsigned short", 4: "unsigned int"}[dtype.itemsize]


def definition(name: str, values: Indices) -> str:
    """Return the C definition of one table."""
    kind = "real" if values.dtype.kind == "f" or values.dtype == np.int16 else c_type(values.dtype)
    shape = "".join(f"[{size}]" for size in values.shape)
    if values.ndim > 1:
        lines = list(map(_braced, values))
    else:
        lines = [", ".join(map(literal, values[k : k + 8])) for k in range(0, len(values), 8)]
    return (
        f"static const {kind} {name}{shape} IN_FLASH = {{\n    " + ",\n    ".join(lines) + "\n};\n"
    )


def _braced(values: Indices) -> str:
    """Return the array `values` as a C initialiser in nested braces."""
    items = map(literal if values.ndim == 1 else _braced, values)
    return "{" + (", " if values.ndim == 1 else ",\n     ").join(items) + "}"


def literal(value: np.generic) -> str:
    """Return the shortest text that a C compiler reads back to the same bits."""
    if not isinstance(value, np.floating):
        return str(value)
    if abs(value) < np.finfo(value.dtype).tiny:
        value = value.dtype.type(0)
    return np.format_float_scientific(value, trim="0") + ("f" if value.itemsize == 4 else "")


def comment(text: str) -> str:
    """Return `text` without any character that could end a comment or continue a line."""
    return re.sub(r"[^A-Za-z0-9 _\[\]().,%+-]", "_", text)

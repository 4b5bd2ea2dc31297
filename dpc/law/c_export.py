"""Writing a law as C99. The code is in `templates`; it follows `location`."""

import os
import re
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from string import Template
from typing import Any

import numpy as np

from dpc.arrays import Array
from dpc.errors import warn
from dpc.law.atomic import write_files
from dpc.law.c_tables import c_arrays, definition, literal
from dpc.law.table import CLEARLY, GREEDY_STEPS, NEAR, ROUNDING, Table
from dpc.loop.layout import Layout, numbered

#: The error of a slack in float, relative to the size of its terms: a few roundings each of
#: the parameter, the tables and the sums. Below it, a facet would open a hole.
FLOAT_ROUNDING = 4e-7
#: Rounding that may move an input by more than this share of its range earns a warning.
COARSE = 0.01

_KEYWORDS = frozenset(
    """auto break case char const continue default do double else enum extern float for goto if
    inline int long register restrict return short signed sizeof static struct switch typedef
    union unsigned void volatile while _Bool _Complex _Imaginary""".split()  # noqa: SIM905
)


@dataclass(frozen=True)
class CExport:
    """What `PiecewiseAffineLaw.to_c` wrote.

    Attributes
    ----------
    header, source : pathlib.Path
    table_bytes : int
        The size of the constant tables.
    worst_case_operations : int
        A bound on the arithmetic operations and comparisons of one evaluation.
    rounding_error : float
        An estimate of the most by which rounding moves a result, in the steepest region.
    """

    header: Path
    source: Path
    table_bytes: int
    worst_case_operations: int
    rounding_error: float


def to_c(
    table: Table, layout: Layout | None, directory: str | os.PathLike[str], name: str, dtype: str
) -> CExport:
    """Write ``name.h`` and ``name.c``; see `PiecewiseAffineLaw.to_c`."""
    if (
        not isinstance(name, str)
        or not re.fullmatch(r"[A-Za-z_]\w*", name, re.ASCII)
        or name in _KEYWORDS
    ):
        raise ValueError(
            f"name must be a C identifier (letters, digits and _, no leading digit, no keyword), "
            f"not {name!r}."
        )
    if dtype not in ("double", "float"):
        raise ValueError(f'dtype must be "double" or "float", not {dtype!r}.')
    real: np.dtype[Any] = np.dtype(np.float64 if dtype == "double" else np.float32)
    arrays = c_arrays(table, layout, real)
    errors = _rounding_errors(table, real)
    size, operations = sum(x.nbytes for x in arrays.values()), _operations(table)
    results, parameters = table.direct.shape
    names = layout.parameter_names if layout else numbered("theta", parameters)
    fields: dict[str, Any] = {
        "name": name,
        "NAME": name.upper(),
        "real": dtype,
        "real_bytes": real.itemsize,
        "regions": table.regions,
        "parameters": parameters,
        "results": results,
        "dimension": len(table.projection),
        "table_bytes": size,
        "operations": operations,
        "parameter_lines": "\n".join(f" *   {i}: {_comment(x)}" for i, x in enumerate(names)),
        "longest_walk": _longest_walk(table),
        "has_direct": int("direct" in arrays),
        "has_margins": int("margins" in arrays),
        "largest": literal(real.type(_largest_parameter(table, real))),
        "inside": literal(real.type(ROUNDING if dtype == "double" else 0.0)),
        "rounding": literal(real.type(ROUNDING if dtype == "double" else FLOAT_ROUNDING)),
        "clearly": literal(real.type(CLEARLY)),
        "near": literal(real.type(NEAR)),
        "tables": "\n".join(definition(key, values) for key, values in arrays.items()),
    }
    fields |= _loop_fields(layout, dtype) if layout else {}
    folder = Path(directory)
    texts = {}
    for kind in "hc":
        loop = _fill(f"loop.{kind}", **fields) if layout else ""
        texts[folder / f"{name}.{kind}"] = [_fill(f"law.{kind}", loop=loop, **fields).encode()]
    span = table.limits[1] - table.limits[0]
    if np.any((errors > COARSE * span) & (span > 0)):
        warn(
            f"In its steepest regions, rounding to {dtype} can move this law's result by "
            f"{errors.max():.1g}. Export as double, or make the law gentler with soft_outputs."
        )
    folder.mkdir(parents=True, exist_ok=True)
    write_files(texts)
    header, source = texts
    return CExport(header, source, size, operations, float(errors.max()))


def _fill(template: str, **fields: Any) -> str:
    text = resources.files("dpc.law").joinpath("templates", f"{template}.in").read_text("ascii")
    return Template(text).substitute(fields)


def _comment(text: str) -> str:
    """`text` without any character that could end a comment or continue a line."""
    return re.sub(r"[^A-Za-z0-9 _\[\]().,%+-]", "_", text)


def _loop_fields(layout: Layout, real: str) -> dict[str, Any]:
    parts = [("state->window" if layout.past else "x", layout.xi_size)]
    parts += [("state->last_input", layout.inputs)] if layout.needs_last_input else []
    parts += [("reference", layout.outputs)] if layout.takes_reference else []
    firsts = np.cumsum([0] + [size for _, size in parts])
    return {
        "inputs": layout.inputs,
        "outputs": layout.outputs,
        "past": layout.past or 0,
        "window_length": layout.xi_size if layout.past else 1,
        "input_names": ", ".join(map(_comment, layout.input_names)),
        "output_names": ", ".join(map(_comment, layout.output_names)),
        "dt": "not stated" if layout.dt is None else f"{layout.dt:g}",
        "extra_arguments": "".join(f"const {real} *{x}, " for x, _ in parts if "->" not in x),
        "gather": "\n".join(
            f"    copy(parameter + {first}, {source}, {size});"
            for (source, size), first in zip(parts, firsts, strict=False)
        ),
    }


def _longest_walk(table: Table) -> int:
    return min(table.regions, GREEDY_STEPS)


def _operations(table: Table) -> int:
    """The longest walk through the regions with the most rows, and then a whole scan."""
    (results, parameters), dimension = table.direct.shape, len(table.projection)
    rows = _longest_walk(table) * int(np.diff(table.starts).max()) + len(table.rows)
    projecting = 2 * parameters + dimension * (4 * parameters + 2)
    locating = rows * (2 * dimension + 10) + 2 * table.regions + 6
    return projecting + locating + results * (2 * dimension + 2 * parameters + 2)


def _largest_parameter(table: Table, real: np.dtype[Any]) -> float:
    """A size of the parameter's entries up to which no sum can overflow."""
    point = 1 + np.abs(table.projection).sum()
    gain = 1 + np.abs(table.gains).sum(axis=2).max() + np.abs(table.direct).sum()
    return float(np.finfo(real).max) / (8 * point * gain)


def _rounding_errors(table: Table, real: np.dtype[Any]) -> Array:
    """For each result, the rounding of its terms at the centre of the worst region."""
    thetas = np.abs(table.parameters_at(table.centres))
    terms = thetas @ np.abs(table.projection[:, :-1]).T + np.abs(table.projection[:, -1])
    gains = np.abs(table.gains[table.functions])
    sizes = np.einsum("knr,kr->kn", gains[:, :, :-1], terms) + gains[:, :, -1]
    return float(np.finfo(real).eps) * (sizes + thetas @ np.abs(table.direct).T).max(axis=0)

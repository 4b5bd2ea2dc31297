"""Filling the templates, and writing ``name.h`` and ``name.c``."""

from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from string import Template
from typing import Any

import numpy as np

from dpc.common.arrays import Array, Indices
from dpc.common.atomic import write_files
from dpc.common.names import numbered
from dpc.firmware.given_bounds import limit_fields
from dpc.firmware.literals import c_type, comment, definition, literal
from dpc.firmware.loop import loop_fields, newest_readings
from dpc.firmware.scales import Scales, scale_lines
from dpc.firmware.tables import index_table
from dpc.firmware.target import Target
from dpc.layout import Layout, Signal

#: The stack that the frames of a law's step take beside their arrays, by the size of a number.
#: Doubles fill more registers, and a small processor calls routines for them. A test holds this
#: against gcc at -O1 to -O3 and -Os.
FRAME_BYTES = {2: 384, 4: 384, 8: 512}
#: How templates hand on the operating point, whose tables they read. With only one they need not.
UNSCHEDULED = dict.fromkeys(["takes", "hands", "member", "enter"], "")
UNSCHEDULED["evaluate"] = "evaluate("


@dataclass(frozen=True)
class CExport:
    """What `to_c` of a law or a controller wrote.

    Attributes
    ----------
    header, source : pathlib.Path
    table_bytes : int
        The size of the constant tables.
    worst_case_operations : int
        A bound on the arithmetic operations and comparisons of one evaluation.
    rounding_error : float
        The most by which rounding, of the parameter too, is expected to move a result: in a law's
        steepest region, or at the parameters at which a solver was tried, with a margin.
    ram_bytes : int
        A bound on the stack of one step, with optimisation, plus the size of the loop's state.
    parameter_offset, parameter_scale, result_offset, result_scale : ndarray or None
        For "int16": each value is offset + scale × integer.
    error_bound : ndarray or None
        For "int16": a proven bound on each decoded result's distance from the law at the decoded
        parameter.

    Examples
    --------
    >>> import control, dpc
    >>> plant = control.tf(0.1, [1, -0.9], 1)
    >>> controller = dpc.MPCController(10, 1, R_rate=1, u_bounds=(-2, 2)).fit(plant)
    >>> export = controller.to_c("firmware", "lag", "float", reference=True)
    >>> export.header.name, export.ram_bytes < 2000
    ('lag.h', True)
    """

    header: Path
    source: Path
    table_bytes: int
    worst_case_operations: int
    rounding_error: float
    ram_bytes: int = 0
    parameter_offset: Array | None = None
    parameter_scale: Array | None = None
    result_offset: Array | None = None
    result_scale: Array | None = None
    error_bound: Array | None = None


@dataclass(frozen=True, eq=False)
class Evaluator:
    """A law's or a solver's own part of an export: templates that end by defining `evaluate`."""

    templates: tuple[str, ...]
    summary: str
    shape: tuple[int, int]  # the numbers of results and of parameters
    tables: dict[str, Indices]
    fields: dict[str, Any]
    operations: int
    stack_bytes: int  # of its arrays
    rounding_error: float = 0.0
    scales: Scales | None = None  # of integers


def write_c(target: Target, layout: Layout | None, evaluator: Evaluator) -> CExport:
    """Write the header and the source, with a running loop if there is a `layout`."""
    name = target.name
    real = target.real
    dtype = c_type(real)
    results, parameters = evaluator.shape
    names = layout.parameter_names if layout else numbered("theta", parameters)
    tables = evaluator.tables | _place_tables(target, layout)
    rescaled = slice(0, 0)
    if layout and target.price_measure is not None:
        tables["price_measure"] = target.price_measure.astype(real)
        rescaled = layout.parts[Signal.PRICES]
    size = sum(values.nbytes for values in tables.values())
    ram = evaluator.stack_bytes + FRAME_BYTES[real.itemsize]
    ram += _loop_bytes(target, layout, tables) if layout else 0
    evaluator_fields = {
        key: literal(value) if isinstance(value, np.floating) else value
        for key, value in evaluator.fields.items()
    }
    fields: dict[str, Any] = (
        UNSCHEDULED
        | evaluator_fields
        | {
            "name": name,
            "NAME": name.upper(),
            "real": dtype,
            "real_bytes": real.itemsize,
            "fabs": "fabs" if real.itemsize == 8 else "fabsf",
            "summary": evaluator.summary,
            "parameters": parameters,
            "results": results,
            "table_bytes": size,
            "ram_bytes": ram,
            "operations": evaluator.operations,
            "parameter_lines": "\n".join(
                f" *   {i}: {comment(entry)}" for i, entry in enumerate(names)
            ),
            "tables": "\n".join(definition(key, values) for key, values in tables.items()),
            "ignored": len(tables.get("ignored", ())),
            "prices_at": rescaled.start,
            "rescaled_prices": rescaled.stop - rescaled.start,
            "bridge": target.bridge,
            "coast": target.coast,
            "bridge_count": _bridge_state(target, name),
        }
    )
    fields |= limit_fields(layout)
    fields |= loop_fields(layout, dtype) if layout else {}
    fields |= {"includes": "", "scales": "", "avr_read": "pgm_read_float"}
    fields |= _range_fields(name, layout if evaluator.scales else None)
    if scales := evaluator.scales:
        text = _fill("scales.h", scale_lines=scale_lines(scales, layout, name.upper()), **fields)
        fields |= {
            "includes": "\n#include <stdint.h>\n",
            "scales": text,
            "avr_read": "pgm_read_word",
        }
    fields["evaluator"] = "\n".join(
        _fill(f"{template}.c", **fields) for template in evaluator.templates
    )
    folder = target.folder
    texts = {}
    for kind, template in (("h", "header.h"), ("c", "source.c")):
        loop = _fill(f"loop.{kind}", **fields) if layout else ""
        texts[folder / f"{name}.{kind}"] = [_fill(template, loop=loop, **fields).encode()]
    folder.mkdir(parents=True, exist_ok=True)
    write_files(texts)
    header, source = texts
    costs = size, evaluator.operations, evaluator.rounding_error, ram
    return CExport(header, source, *costs, **(vars(scales) if scales else {}))


def _place_tables(target: Target, layout: Layout | None) -> dict[str, Indices]:
    """Return the tables of places that the loop needs for ignored set points and lost readings."""
    places = {}
    if layout and layout.ignored and target.real.kind == "f":
        places["ignored"] = np.array(layout.ignored)
    if layout and (target.bridge or target.coast):
        places["newest"] = newest_readings(layout)
    if not layout or target.one_step is None:
        return {name: index_table(values) for name, values in places.items()}
    places["set_points"] = np.array(layout.places_at(Signal.REFERENCE))[layout.measured]
    tables = {name: index_table(values) for name, values in places.items()}
    return tables | {"one_step": target.one_step.astype(target.real)}


def _range_fields(name: str, layout: Layout | None) -> dict[str, Any]:
    """Return the text by which an integer loop with `layout` reports saturated readings.

    Pass None for an export that has no such loop.
    """
    if layout is None:
        return {"saturating_readings": 0, "range_status": "", "range_count": ""}
    return {
        "saturating_readings": len(layout.measured) if layout.past else layout.xi_size,
        "range_status": (
            f"\n#define {name.upper()}_OUT_OF_RANGE 9 /* a reading stays saturated; u is written, "
            "but is not to be trusted */"
        ),
        "range_count": "\n    unsigned char saturation; /* rises while a reading is saturated */",
    }


def _bridge_state(target: Target, name: str) -> str:
    """Return the members of the loop's state for lost readings."""
    count = "\n    long bridged; /* samples in a row */" if target.bridge or target.coast else ""
    coasted = f"\n    unsigned char coasted[{name.upper()}_MEASURED]; /* in the last sample */"
    return count + (coasted if target.coast else "")


def _loop_bytes(target: Target, layout: Layout, tables: dict[str, Indices]) -> int:
    """Return the bytes of the loop's state, and of the copies that it keeps on the stack."""
    parameters = len(layout.entries)
    window = layout.xi_size if layout.past else 1
    numbers = (
        parameters * (1 + ("ignored" in tables or "price_measure" in tables))
        + window
        + layout.inputs
    )
    numbers += (parameters - window + len(tables["newest"]) + 8) if "newest" in tables else 0
    return target.real.itemsize * numbers + 8


def _fill(template: str, **fields: Any) -> str:
    """Return the text of the file `template`, with the `fields` filled in."""
    text = (
        resources.files("dpc.firmware").joinpath("templates", f"{template}.in").read_text("ascii")
    )
    return Template(text).substitute(fields)

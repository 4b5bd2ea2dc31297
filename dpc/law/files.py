"""Saving and loading a law. The format is described in docs/file-format.md."""

import dataclasses
import hashlib
import json
import math
import os
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from dpc.common.atomic import write_files
from dpc.errors import DataError
from dpc.law.table import UNKNOWN, WIDEST_MARGIN, Table
from dpc.layout import Layout

#: The first line of a law's file.
MAGIC = b"explicit-dpc law\n"
#: The first line of a scheduled law's file.
SCHEDULED_MAGIC = b"explicit-dpc scheduled law\n"
#: The version of the format that is written.
VERSION = 3
#: The most bytes in a law's file.
LARGEST_FILE = 4 * 2**30
#: The most bytes in its header line.
LARGEST_HEADER = 2**20
#: The length of the SHA-256 checksum that ends the file.
_DIGEST_BYTES = 32
#: The fields of a layout that are the same for every law, and are not stored.
_OF_SOLVERS: dict[str, Any] = {
    "forecast_samples": 1,
    "preview_samples": 1,
    "adjustable": (),
    "price_samples": 0,
}
_SWITCHES = [field.name for field in dataclasses.fields(Layout) if field.type is bool]
_SIZES = (
    *("parameters", "results", "dimension", "regions"),
    *("facets", "functions", "mask_bytes", "domain_rows"),
)


def save(path: str | os.PathLike[str], table: Table, layout: Layout | None) -> None:
    """Write the law atomically."""
    write_files({Path(path): as_bytes(table, layout)})


def as_bytes(table: Table, layout: Layout | None) -> list[bytes]:
    """Return the file's contents, in pieces."""
    counts = (
        *(*table.direct.shape[::-1], len(table.projection), table.regions),
        *(len(table.rows), len(table.gains), table.active.shape[1], len(table.domain)),
    )
    sizes = dict(zip(_SIZES, counts, strict=True))
    header: dict[str, Any] = {
        "version": VERSION,
        "sizes": sizes,
        "layout": layout and dataclasses.asdict(layout),
        "names": table.names,
    }
    for name in _OF_SOLVERS if layout else ():
        del header["layout"][name]
    pieces = [MAGIC, json.dumps(header, allow_nan=False).encode() + b"\n"]
    pieces += [getattr(table, name).astype(kind).tobytes() for name, kind, _ in _arrays(sizes)]
    if len(pieces[1]) > LARGEST_HEADER or sum(map(len, pieces)) + _DIGEST_BYTES > LARGEST_FILE:
        raise DataError("The law is too large to save (over 4 GiB); save law.first_input().")
    digest = hashlib.sha256()
    for piece in pieces:
        digest.update(piece)
    return [*pieces, digest.digest()]


def load(path: str | os.PathLike[str]) -> tuple[Table, Layout | None]:
    """Read a law, checking everything that evaluating it relies on."""
    with Path(path).open("rb") as file:
        try:
            return read(file, os.fstat(file.fileno()).st_size)
        except DataError as error:
            raise DataError(f"{path} cannot be loaded: {error}") from None


def _arrays(sizes: dict[str, int]) -> list[tuple[str, str, tuple[int, ...]]]:
    """Return the name, type and shape of each array, in the order of the file."""
    k, n, r, regions, facets, functions, mask, domain = (sizes[name] for name in _SIZES)
    return [
        ("projection", "<f8", (r, k + 1)),
        ("rows", "<f8", (facets, r + 1)),
        ("starts", "<i8", (regions + 1,)),
        ("neighbours", "<i8", (facets,)),
        ("functions", "<i8", (regions,)),
        ("gains", "<f8", (functions, n, r + 1)),
        ("direct", "<f8", (n, k)),
        ("limits", "<f8", (2, n)),
        ("scales", "<f8", (n,)),
        ("margins", "<f8", (regions,)),
        ("centres", "<f8", (regions, r)),
        ("active", "u1", (regions, mask)),
        ("domain", "<f8", (domain, k + 1)),
    ]


def read(file: BinaryIO, size: int) -> tuple[Table, Layout | None]:
    """Read and check a law from the open `file`, which is `size` bytes long."""
    start = file.read(len(MAGIC))
    if start == SCHEDULED_MAGIC[: len(MAGIC)]:
        raise DataError("it holds a scheduled law. Use ScheduledLaw.load.")
    if start != MAGIC:
        kind = "it is empty or truncated" if MAGIC.startswith(start) else "it is not a saved law"
        raise DataError(f"{kind}. Pass a file written by PiecewiseAffineLaw.save.")
    line = file.readline(LARGEST_HEADER)
    header = _header(line)
    arrays = _arrays(header["sizes"])
    lengths = [np.dtype(kind).itemsize * math.prod(shape) for _, kind, shape in arrays]
    expected = file.tell() + sum(lengths) + _DIGEST_BYTES
    if expected > LARGEST_FILE:
        raise DataError(f"it is too large: it declares {expected} bytes, and the limit is 4 GiB.")
    if size != expected:
        kind = "truncated" if size < expected else "too large"
        raise DataError(
            f"it is {kind}: it has {size} bytes, and declares {expected}. Copy it anew."
        )

    digest = hashlib.sha256(start + line)
    fields = {}
    for (name, kind, shape), length in zip(arrays, lengths, strict=True):
        raw = file.read(length)
        digest.update(raw)
        fields[name] = np.frombuffer(raw, kind).reshape(shape).astype(kind.lstrip("<"))
    if file.read() != digest.digest():
        raise DataError("it is damaged: its checksum does not match. Copy or save it anew.")
    names = header.get("names", [])
    _require(isinstance(names, list) and all(isinstance(name, str) for name in names), "its names")
    table = Table(**fields, names=tuple(names))
    _check_table(table)
    return table, None if header["layout"] is None else _layout(header["layout"], table)


def _header(line: bytes) -> dict[str, Any]:
    """Return the header in `line`; raise if it is damaged, or of a later version."""
    try:
        header = json.loads(line)
        version = header["version"]
    except (ValueError, TypeError, KeyError, RecursionError):
        raise DataError("its header is truncated, damaged or too large. Copy it anew.") from None
    if _is_count(version) and version > VERSION:
        raise DataError(
            f"it has format version {version}, which is newer than this library's {VERSION}. "
            "Upgrade explicit-dpc."
        )
    sizes = header.get("sizes")
    _require(_is_count(version) and version >= 1, "its version")
    _require(isinstance(sizes, dict) and "layout" in header, "its header")
    _require(all(_is_count(sizes.get(name)) for name in _SIZES), "its sizes")
    _require(min(sizes[name] for name in ("parameters", "results", "regions")) > 0, "its sizes")
    return header


def _check_table(table: Table) -> None:
    """Raise unless the arrays of `table` are finite, and its indices and limits are consistent."""
    for name, values in vars(table).items():
        _require(name in ("limits", "names") or bool(np.isfinite(values).all()), name)
    starts = table.starts
    lower, upper = table.limits
    _require(starts[0] == 0 and starts[-1] == len(table.rows), "starts")
    _require(np.all(starts[:-1] <= starts[1:]), "starts")
    _require(
        np.all((table.neighbours >= UNKNOWN) & (table.neighbours < table.regions)), "neighbours"
    )
    _require(np.all((table.functions >= 0) & (table.functions < len(table.gains))), "functions")
    _require(np.all((lower <= upper) & (lower < np.inf) & (upper > -np.inf)), "limits")
    _require(np.all((table.margins > 0) & (table.margins <= WIDEST_MARGIN)), "margins")
    _require(np.allclose(np.linalg.norm(table.rows[:, :-1], axis=1), 1.0), "rows")


def _layout(stored: Any, table: Table) -> Layout:
    """Return the layout that the header has `stored`; raise unless it fits `table`."""
    try:
        fields: dict[str, Any] = {key: _as_tuples(value) for key, value in stored.items()}
        layout = Layout(**fields, **_OF_SOLVERS)
        results, parameters = table.direct.shape
        names = layout.input_names + layout.output_names + layout.state_names
        names += layout.disturbance_names
        rows = (*(layout.input_bounds or ()), *(layout.rate_bounds or ()))
        set_point = (
            (0.0,) * layout.outputs if layout.fixed_reference is None else layout.fixed_reference
        )
        numbers = (*layout.rest_input, *set_point, 1.0 if layout.dt is None else layout.dt)
        signals = len(layout.recorded_inputs) + layout.outputs
        levels = (0.0,) * signals if layout.levels is None else layout.levels
        consistent = (
            isinstance(names, tuple)
            and all(isinstance(name, str) for name in names)
            and all(
                map(math.isfinite, (*numbers, *levels, *(number for row in rows for number in row)))
            )
            and all(len(row) == layout.inputs + 1 for row in rows)
            and _are_places(layout.disturbance_places, layout.inputs + layout.disturbances)
            and len(layout.disturbance_places) == layout.disturbances
            and _are_places(layout.unmeasured, layout.outputs)
            and _are_places(layout.unweighted, layout.outputs)
            and all(isinstance(fields.get(name, False), bool) for name in _SWITCHES)
            and _are_places([place for place, _ in layout.fixed_parameters], parameters)
            and all(math.isfinite(value) for _, value in layout.fixed_parameters)
            and numbers[-1] > 0
            and len(levels) == signals
            and (len(layout.rest_input), len(set_point)) == (layout.inputs, layout.outputs)
            and (layout.past is None or (_is_count(layout.past) and 0 < layout.past <= parameters))
            and (layout.past is None) == bool(layout.state_names)
            and _is_count(layout.steps)
            and layout.steps * layout.inputs == results
            and len(layout.parameter_names) == parameters
        )
    except (TypeError, ValueError, AttributeError, OverflowError, IndexError, RecursionError):
        consistent = False
    _require(consistent, "its layout")
    return layout


def _as_tuples(value: Any) -> Any:
    """Return the JSON `value` with tuples in place of its lists."""
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value


def _are_places(places: Any, count: int) -> bool:
    """Say whether `places` are distinct indices below `count`."""
    return len(set(places)) == len(places) and all(
        _is_count(place) and place < count for place in places
    )


def _is_count(value: Any) -> bool:
    """Say whether `value` is a whole number that is neither negative nor absurdly large."""
    return type(value) is int and 0 <= value < 2**40


def _require(condition: Any, what: str) -> None:
    """Raise an error that calls the file inconsistent in `what`, unless `condition` holds."""
    if not condition:
        raise DataError(f"it is inconsistent in {what}. Save the law anew.")

"""The vectors, matrices and structs of a MATLAB file, as columns."""

import io
import struct
import zlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.io import loadmat

from dpc.common.arrays import Array
from dpc.errors import DataError
from dpc.logs.columns import Column, matches, positions
from dpc.logs.request import Request
from dpc.logs.table import Cells, Table

#: The most bytes that a file may unpack to.
LARGEST_UNPACKED = 512 * 2**20
#: The length of the file's header, after which its variables begin.
_HEADER_BYTES = 128
#: The type code of a compressed variable.
_COMPRESSED_TYPE = 15


def is_matlab(raw: bytes, suffix: str) -> bool:
    """Say whether `raw` is a MATLAB file.

    Those of version 4 have no mark, so their `suffix` must tell.
    """
    marked = raw.startswith(b"MATLAB") and (
        raw[126:128] in (b"IM", b"MI") or b"MAT-file" in raw[:24]
    )
    return marked or (suffix.lower() == ".mat" and b"\0" in raw[:20])


def matlab_table(raw: bytes, request: Request) -> tuple[Table, Request]:
    """Return the table, and `request` with each matrix that it names replaced by its columns."""
    arrays = dict(_arrays(_loaded(raw), ""))
    if not arrays:
        raise DataError(
            "it holds no vector or matrix of real numbers. Convert a table, timetable or "
            "timeseries to arrays before saving, or export it as CSV."
        )
    u, y, set_points, time = (
        [cells for column in chosen for cells in _columns(column, arrays)]
        for chosen in (request.inputs, request.outputs, request.set_points, request.time)
    )
    columns = [*u, *y, *set_points, *time]
    if len(time) != len(request.time):
        raise DataError(
            f"its time, {request.time}, is a matrix; choose one column, such as 't[0]'."
        )
    if len({len(cells.numbers) for cells in columns}) > 1:
        lengths = ", ".join(f"{cells.name} has {len(cells.numbers)}" for cells in columns)
        raise DataError(f"the chosen signals differ in their numbers of samples: {lengths}.")
    if len({cells.name for cells in columns}) < len(columns):
        raise DataError(f"the choice {request.columns} names one column twice.")
    table = Table(columns, "row", np.arange(1, len(columns[0].numbers) + 1))
    return table, replace(
        request,
        inputs=[cells.name for cells in u],
        outputs=[cells.name for cells in y],
        set_points=[cells.name for cells in set_points],
    )


def _loaded(raw: bytes) -> dict[str, Any]:
    """Return the variables of the MATLAB file `raw`; raise if it cannot be read."""
    if raw.startswith(b"MATLAB 7.3") or raw[512:516] == b"\x89HDF":
        raise DataError("it is a MATLAB 7.3 file, which is not read. Save it with save(…, '-v7').")
    try:
        if raw.startswith(b"MATLAB") and _unpacked_size(raw) > LARGEST_UNPACKED:
            raise DataError("it unpacks to more than the limit of 512 MiB. Save fewer variables.")
        return loadmat(io.BytesIO(raw), simplify_cells=True)
    except DataError:
        raise
    except Exception as error:  # SciPy raises many kinds for a damaged file
        raise DataError(f"it is cut short or damaged ({error}). Save or copy it again.") from None


def _unpacked_size(raw: bytes) -> int:
    """Return the bytes that the file `raw` unpacks to, as its variables' tags declare them."""
    tag = struct.Struct("<II" if raw[126:128] == b"IM" else ">II")
    at = _HEADER_BYTES
    total = 0
    while at < len(raw):
        kind, size = tag.unpack_from(raw, at)
        if at + tag.size + size > len(raw):
            raise EOFError("a variable is incomplete")
        inner = raw[at + tag.size : at + 1024]
        total += (
            tag.unpack(zlib.decompressobj().decompress(inner, tag.size))[1]
            if kind == _COMPRESSED_TYPE
            else size
        )
        at += tag.size + size
    return total


def _arrays(value: Any, name: str) -> Iterator[tuple[str, Array]]:
    """Yield each real array in `value` as (samples, columns), under a name such as "log.valve"."""
    if isinstance(value, dict):
        for key, inner in value.items():
            if not key.startswith("__"):
                yield from _arrays(inner, f"{name}.{key}".lstrip("."))
    elif isinstance(value, list):
        for k, inner in enumerate(value):
            yield from _arrays(inner, f"{name}({k + 1})")
    elif (
        isinstance(value, np.ndarray)
        and value.dtype.kind in "fiub"
        and value.ndim in (1, 2)
        and value.size
    ):
        matrix = value.reshape(len(value), -1).astype(float)
        yield name, matrix if len(matrix) >= matrix.shape[1] else matrix.T


def _columns(column: Column, arrays: dict[str, Array]) -> list[Cells]:
    """Return the cells that `column` chooses among `arrays`.

    It is a variable's or a field's name, such as "name" or "name[1]", or a position in the only
    matrix.
    """
    names = list(arrays)
    listed = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
    if isinstance(column, str):
        stem, _, index = column.removesuffix("]").partition("[")
        matching = matches(stem, names) or matches(
            stem, [name.rpartition(".")[2] for name in names]
        )
        if len(matching) != 1 or not (index.isdigit() or not index):
            raise DataError(
                f"{len(matching) or 'no'} arrays of real numbers are named {column!r}; "
                f"it holds {listed}."
            )
        matrix = arrays[names[matching[0]]]
        places = [int(index)] if index else None
        stem = stem if stem not in names and "." not in stem else names[matching[0]]
    else:
        matrices = [name for name in names if arrays[name].shape[1] > 1]
        longest = [name for name in matrices if len(arrays[name]) == max(map(len, arrays.values()))]
        if len(longest) != 1:
            raise DataError(
                f"a position needs one matrix of samples, and it holds {listed}. Choose by name, "
                "such as 'u' or 'data[1]'."
            )
        stem = longest[0]
        matrix = arrays[longest[0]]
        places = [column]
    width = matrix.shape[1]
    chosen = range(width) if places is None else positions(places, [], width)
    return [Cells(f"{stem}[{k}]" if width > 1 else stem, matrix[:, k]) for k in chosen]

"""The columns of a pandas frame, which is read without importing pandas."""

from dataclasses import replace
from typing import Any

import numpy as np

from dpc.common.arrays import Array
from dpc.data.trajectory import Trajectory
from dpc.errors import DataError
from dpc.logs.assembly import records_in
from dpc.logs.columns import positions
from dpc.logs.request import Request
from dpc.logs.table import DATED, Cells, Table


def frame_records(frame: Any, request: Request) -> list[Trajectory]:
    """Return the records that `request` asks for in a pandas `frame`; see `from_frame`."""
    labels = list(frame.columns)
    index = frame.index
    indexed = request.time == [index.name] and index.name not in labels
    wanted = request.columns[: len(request.columns) - indexed]
    header = [str(label) for label in labels]
    chosen = [
        str(choice) if choice in labels else choice for choice in wanted
    ]  # an integer may be a label
    count = len(request.columns) - len(request.time)
    columns = []
    for j, place in enumerate(positions(chosen, header, len(labels))):
        name = header[place] * isinstance(labels[place], str)
        column = frame.iloc[:, place]
        if j >= count:
            columns.append(_clock(column, name, len(request.time) == 1))
        elif request.tags and (j == 0 or column.dtype.kind not in "fiub"):
            columns.append(_texts(column, name))
        else:
            columns.append(Cells(name, _numbers(column, header[place])))
    counts = not request.time and index.dtype.kind in "iu"
    if indexed or (not request.time and index.dtype.kind in "mMf"):
        columns.append(_clock(index, str(index.name or ""), True))
    elif counts:
        columns.append(Cells("s", _numbers(index, "index")))
    table = Table(columns, "row", index, decimal=".")
    if not counts:
        return records_in(table, request)
    records = records_in(table, replace(request, dt=None))
    return [record.labelled_as(record, request.dt) for record in records]


def _numbers(column: Any, name: str) -> Array:
    """Return the frame's `column` as floats; raise if it is not numeric."""
    try:
        if column.dtype.kind in "mMc":
            raise TypeError(f"its type is {column.dtype}")
        return column.to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise DataError(
            f"column {name!r} is not numeric ({error}). Convert it with pandas.to_numeric."
        ) from None


def _texts(column: Any, name: str) -> Cells:
    """Return the frame's `column` as cells of text, which are empty where it has no value."""
    return Cells.of_texts(
        name,
        [
            "" if gap else str(value).strip()
            for value, gap in zip(column, column.isna(), strict=True)
        ],
    )


def _clock(column: Any, name: str, alone: bool) -> Cells:
    """Return a `column` of time as cells; dates become seconds if the column stands `alone`."""
    if column.dtype.kind in "mM" and alone:
        seconds = np.asarray((column - column.min()) / np.timedelta64(1, "s"), dtype=float)
        return Cells("s", seconds, remarks=(DATED,))
    return (
        Cells(name, _numbers(column, name)) if column.dtype.kind in "iuf" else _texts(column, name)
    )

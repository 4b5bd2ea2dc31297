"""Records from a file or a data frame."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import Any, Literal

from dpc.data.trajectory import Trajectory
from dpc.errors import DataError
from dpc.logs.assembly import records_in
from dpc.logs.body import table_of
from dpc.logs.columns import Columns
from dpc.logs.frames import frame_records
from dpc.logs.matlab import is_matlab, matlab_table
from dpc.logs.request import Request, Spelling, TimeUnit, checked_request
from dpc.logs.text import lines_of, read_bytes
from dpc.logs.workbooks import is_workbook, sheet_lines


def read_log(
    path: str | os.PathLike[str],
    inputs: Columns,
    outputs: Columns,
    time: Columns | None = None,
    time_unit: TimeUnit | None = None,
    dt: float | None = None,
    tags: Columns | None = None,
    sheet: str | int | None = None,
    *,
    separator: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    set_points: Columns | None = None,
) -> list[Trajectory]:
    """Read a text file, a spreadsheet or a MATLAB file, as one record per unbroken stretch.

    A missing value, a damaged line or a gap in time splits the log, with a `DataWarning` that
    gives the line.

    Parameters
    ----------
    path : path
        Of up to 256 MiB. The format is told from the contents.
    inputs, outputs : column or sequence of columns
        A column is a name from the header, or a position from 0. In a MATLAB file it is a variable,
        a struct's field, or a position in the only matrix.
    time : column or two columns, optional
        Numbers or timestamps; or date and clock; or seconds and nanoseconds. It gives the records
        their `dt` in seconds, and reveals gaps.
    time_unit : {"ns", "us", "ms", "s", "min", "h"}, optional
        The unit of a time that is a number, where the header does not say it.
    dt : float, optional
        Puts uneven or report-on-change rows on a grid of this many seconds, on which each signal
        holds its last value. Without `time`, it is simply the rows' sample time.
    tags : [name_column, value_column], optional
        For a log with one reading per row; `inputs` and `outputs` are then tags.
    sheet : str or int, optional
        By default the only sheet that has cells, or the only one that has the named columns.
    separator, decimal, encoding : str, optional
        Of text; detected unless given. ``" "`` stands for any white space.
    set_points : column or sequence of columns, optional
        The old controller's, one for each output. Give them for a log that was taken under control.

    Raises
    ------
    DataError
        If the file cannot be read, or could be read in more than one way.

    Examples
    --------
    >>> import pathlib, dpc
    >>> _ = pathlib.Path("rig.csv").write_text("t_s,valve,level\\n0,10,1.2\\n2,12,1.3\\n")
    >>> (record,) = dpc.read_log("rig.csv", inputs="valve", outputs="level", time="t_s")
    >>> record.dt, record.outputs.tolist()
    (2.0, [[1.2, 1.3]])
    """
    request = checked_request(inputs, outputs, time, time_unit, dt, tags, set_points)
    if isinstance(sheet, bool) or not isinstance(sheet, str | Integral | None):
        raise TypeError(f"sheet is a name or a position from 0, not {sheet!r}.")
    spelling = Spelling(separator, decimal, encoding)
    with _naming(path):
        raw = read_bytes(path)
        if is_workbook(raw):
            _refuse("a spreadsheet", separator=separator, encoding=encoding)
            lines, mark = sheet_lines(raw, sheet, request.names, decimal)
            return records_in(replace(table_of(lines, request, "\t", mark), unit="row"), request)
        if is_matlab(raw, Path(path).suffix):
            _refuse("a MATLAB file", sheet=sheet, tags=tags, **vars(spelling))
            return records_in(*matlab_table(raw, request))
        _refuse("text", sheet=sheet)
        return _text_records(raw, request, spelling)


def read_csv(
    path: str | os.PathLike[str],
    inputs: Columns,
    outputs: Columns,
    time: Columns | None = None,
    time_unit: TimeUnit | None = None,
    dt: float | None = None,
    tags: Columns | None = None,
    *,
    separator: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    set_points: Columns | None = None,
) -> list[Trajectory]:
    """Read a text file as `read_log` does, and refuse any other format.

    Examples
    --------
    >>> import pathlib, dpc
    >>> _ = pathlib.Path("rig.csv").write_text("t_s,valve,level\\n0,10,1.2\\n2,12,1.3\\n")
    >>> dpc.read_csv("rig.csv", inputs=1, outputs=2)[0].input_names[0]
    'valve'
    """
    request = checked_request(inputs, outputs, time, time_unit, dt, tags, set_points)
    spelling = Spelling(separator, decimal, encoding)
    with _naming(path):
        raw = read_bytes(path)
        if is_workbook(raw) or is_matlab(raw, Path(path).suffix):
            raise DataError("it is not a text file. Use read_log for a workbook or a MATLAB file.")
        return _text_records(raw, request, spelling)


def from_frame(
    frame: Any,
    inputs: Columns,
    outputs: Columns,
    time: Columns | None = None,
    time_unit: TimeUnit | None = None,
    dt: float | None = None,
    tags: Columns | None = None,
    *,
    set_points: Columns | None = None,
) -> list[Trajectory]:
    """Take a pandas ``DataFrame`` as one record per unbroken stretch; see `read_log`.

    Without `time`, an index of times is the time, and a jump in an index of integers (as left
    by ``dropna``) is a gap. `time` may also be the name of the index.

    Examples
    --------
    >>> import pandas, dpc
    >>> frame = pandas.DataFrame({"valve": [10, 12, 12], "level": [1.2, 1.3, 1.5]})
    >>> len(dpc.from_frame(frame, inputs="valve", outputs="level", dt=2)[0])
    3
    """
    if not all(hasattr(frame, name) for name in ("columns", "index", "iloc")):
        raise TypeError(f"from_frame takes a pandas DataFrame, not a {type(frame).__name__}.")
    timed = time is None and frame.index.dtype.kind in "mMf"
    request = checked_request(
        inputs, outputs, 0 if timed else time, time_unit, dt, tags, set_points
    )
    with _naming("The frame"):
        return frame_records(frame, replace(request, time=[]) if timed else request)


def _text_records(raw: bytes, request: Request, spelling: Spelling) -> list[Trajectory]:
    """Return the records that `request` asks for in the text file `raw`."""
    names = [column for column in request.signals + request.columns if isinstance(column, str)]
    lines = lines_of(raw, spelling.encoding, names)
    return records_in(table_of(lines, request, spelling.separator, spelling.decimal), request)


def _refuse(kind: str, **arguments: object) -> None:
    """Raise if any of the `arguments` is given, since none applies to a file of this `kind`."""
    if given := [name for name, value in arguments.items() if value is not None]:
        raise DataError(f"it is {kind}, to which {given[0]} does not apply; leave that out.")


@contextmanager
def _naming(source: object) -> Iterator[None]:
    """Put the name of the `source` in front of any `DataError` raised inside the block."""
    try:
        yield
    except DataError as error:
        raise DataError(f"{source} cannot be read: {error}") from None

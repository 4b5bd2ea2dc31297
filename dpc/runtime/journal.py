"""The journal: a CSV file with one row for each cycle, which `read_log` reads.

A row's read-back is what its input was until the next cycle, so a row is written one cycle late.
It then lines up with its readings as in any other log.
"""

import contextlib
import csv
import io
import os
import re
import sys
from collections.abc import Callable, Iterable, Iterator
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

import dpc
from dpc.common.arrays import Array
from dpc.runtime.rules import Decision

#: This is the name of the column of times.
TIME = "time"


def set_point_column(output: str) -> str:
    """Return the name of the column that has the set point of this `output`."""
    return f"{output} set point"


class Journal:
    """Appends rows to the file at `path`. A failure to write is told to `report`, and no more."""

    def __init__(self, path: Path, layout: dpc.Layout, report: Callable[[str], None]) -> None:
        self._path = path
        self._layout = layout
        self._report = report
        self._header = _as_line(_column_names(layout))
        self._pending: tuple[float, Decision] | None = None
        self._lost_rows = 0
        self._require_same_columns()

    def add(self, time: float, decision: Decision) -> None:
        """Take the `decision` of the cycle at this `time` since 1970, and write the row before."""
        self._flush(decision.view.read_backs)
        self._pending = time, decision

    def close(self) -> None:
        """Write the last row, with the read-backs that it had itself."""
        if self._pending is not None:
            self._flush(self._pending[1].view.read_backs)
        if self._lost_rows:
            self._report(f"{self._lost_rows} rows could not be written to {self._path}.")

    def _require_same_columns(self) -> None:
        """Raise if the file cannot be made, or is not a journal of the same signals."""
        with self._path.open("ab"):
            pass
        if self._path.is_file():
            with self._path.open("rb") as file:
                start = file.read(len(self._header))
            if not self._header.startswith(start):
                raise dpc.DataError(
                    f"{self._path} is not a journal of this controller's signals. Move it away, or "
                    "give journal another name."
                )

    def _flush(self, read_backs: Array) -> None:
        """Write the pending row, with the `read_backs` that followed it."""
        if self._pending is None:
            return
        time, decision = self._pending
        self._pending = None
        try:
            self._append(self._row(time, decision, read_backs))
        except OSError as error:
            if not self._lost_rows:
                self._report(f"{self._path} cannot be written: {error.strerror}. The run goes on.")
            self._lost_rows += 1
        else:
            if self._lost_rows:
                self._report(f"{self._path} is written again, after {self._lost_rows} lost rows.")
            self._lost_rows = 0

    def _row(self, time: float, decision: Decision, read_backs: Array) -> bytes:
        """Return the line of one cycle, in the order of `_column_names`."""
        view = decision.view
        # An output that has no set point counts as at zero, so that `read_log` finds a number.
        set_points = view.set_points.copy()
        set_points[list(self._layout.unweighted)] = 0
        numbers = np.concatenate(
            [view.readings, set_points, view.disturbances, read_backs, decision.proposed]
        )
        stamp = datetime.fromtimestamp(time, UTC).isoformat(timespec="milliseconds")
        cells = ["" if np.isnan(number) else f"{number:.9g}" for number in numbers]
        # Without quotes, a row that a crash cuts short cannot run on into the next one.
        reason = " ".join(re.sub(r'[,;"]', " ", decision.reason.replace("; ", " - ")).split())
        return _as_line([stamp, *cells, decision.mode, reason])

    def _append(self, row: bytes) -> None:
        """Add `row` whole or not at all. The file is opened each time, so it may be moved away."""
        with self._path.open("a+b", buffering=0) as file:
            size = os.fstat(file.fileno()).st_size
            if size < len(self._header):
                row = self._header[size:] + row
            elif file.seek(size - 1) and file.read(1) != b"\n":  # a crash cut the last row short
                row = b"\n" + row
            try:
                while row:
                    row = row[file.write(row) :]
            except OSError:
                with contextlib.suppress(OSError):
                    file.truncate(size)
                raise


@contextlib.contextmanager
def reserved(path: Path) -> Iterator[None]:
    """Keep other runners from the journal at `path` within the block, where the system can."""
    with path.open("ab") as file:
        if sys.platform != "win32" and path.is_file():
            import fcntl

            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise dpc.DataError(
                    f"Another runner is writing {path}. Stop that one first."
                ) from None
            except OSError:  # this file system has no locks
                pass
        yield


def _column_names(layout: dpc.Layout) -> list[str]:
    """Return the journal's header for a controller with this `layout`."""
    names = [
        TIME,
        *layout.measured_names,
        *map(set_point_column, layout.output_names),
        *layout.disturbance_names,
        *layout.input_names,
        *(f"{name} proposed" for name in layout.input_names),
        "mode",
        "reason",
    ]
    for name in names:
        if names.count(name) > 1:
            raise dpc.DataError(
                f"The journal would have two columns named {name!r}. Rename that signal in the "
                "log, and tune again."
            )
    return names


def _as_line(cells: Iterable[str]) -> bytes:
    """Return `cells` as a line of a CSV file."""
    line = io.StringIO()
    csv.writer(line, lineterminator="\n").writerow(cells)
    return line.getvalue().encode()

"""Saving and loading a scheduled law. The format is described in docs/file-format.md."""

import hashlib
import io
import json
import os
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from dpc.common.atomic import write_files
from dpc.errors import DataError
from dpc.law import files as plain
from dpc.law.files import LARGEST_HEADER, SCHEDULED_MAGIC
from dpc.law.law import PiecewiseAffineLaw, table_of
from dpc.scheduling.schedule import Schedule, as_points

#: This is the version of the format that is written, and the only one so far.
VERSION = 1
#: A checksum takes this many bytes.
CHECKSUM_BYTES = hashlib.sha256().digest_size


def save(
    path: str | os.PathLike[str], schedule: Schedule, laws: Sequence[PiecewiseAffineLaw]
) -> None:
    """Write `schedule` and its `laws` to `path`. If that fails, an existing file is kept."""
    parts = [b"".join(plain.as_bytes(table_of(law), law.layout)) for law in laws]
    header = {"version": VERSION, **asdict(schedule), "lengths": list(map(len, parts))}
    start = SCHEDULED_MAGIC + json.dumps(header, allow_nan=False).encode() + b"\n"
    write_files({Path(path): [start, _checksum(start, parts), *parts]})


def load(path: str | os.PathLike[str]) -> tuple[Schedule, list[PiecewiseAffineLaw]]:
    """Read a schedule and its laws from `path`; raise DataError if the file cannot be trusted."""
    with Path(path).open("rb") as file:
        try:
            return _read(file)
        except DataError as error:
            raise DataError(f"{path} cannot be loaded: {error}") from None


def _checksum(start: bytes, parts: Sequence[bytes]) -> bytes:
    """Return the checksum of a file's `start`, and of the checksums that end its `parts`."""
    return hashlib.sha256(b"".join([start, *(part[-CHECKSUM_BYTES:] for part in parts)])).digest()


def _read(file: BinaryIO) -> tuple[Schedule, list[PiecewiseAffineLaw]]:
    """Read a schedule and its laws from an open `file`, and check all that evaluation relies on."""
    magic = file.read(len(SCHEDULED_MAGIC))
    if magic.startswith(plain.MAGIC):
        raise DataError("it holds a plain law. Use PiecewiseAffineLaw.load.")
    if magic != SCHEDULED_MAGIC:
        raise DataError("it is truncated, or not a saved law. Pass a file from ScheduledLaw.save.")
    header = file.readline(LARGEST_HEADER)
    schedule, lengths = _parse_header(header)
    checksum = file.read(CHECKSUM_BYTES)
    if file.tell() + sum(lengths) != os.fstat(file.fileno()).st_size:
        raise DataError("it is truncated or too large for what it declares. Copy it anew.")
    parts = [file.read(length) for length in lengths]
    if checksum != _checksum(magic + header, parts):
        raise DataError("it is damaged: its checksum does not match. Copy or save it anew.")
    laws = [PiecewiseAffineLaw(*plain.read(io.BytesIO(part), len(part))) for part in parts]
    try:
        layout = laws[0].layout
        is_consistent = (
            layout and all(law.layout == layout for law in laws) and schedule.terms(layout)
        )
    except (ValueError, IndexError):
        is_consistent = False
    if not is_consistent:
        raise DataError("it is inconsistent in its signals. Save the law anew.")
    return schedule, laws


def _parse_header(line: bytes) -> tuple[Schedule, list[int]]:
    """Return the schedule and each law's length in bytes from the header `line`, or raise."""
    try:
        header: dict[str, Any] = json.loads(line)
        version = header["version"]
        if version == VERSION:
            by, lengths = header["by"], header["lengths"]
            on_state = tuple(map(float, header["on_state"]))
            schedule = Schedule(by, as_points(header["points"], by), on_state)
            are_counts = all(type(length) is int and length > 0 for length in lengths)
            if are_counts and len(lengths) == len(schedule.points) and np.isfinite(on_state).all():
                return schedule, lengths
        is_newer = version > VERSION
    except (ValueError, TypeError, KeyError, RecursionError):
        is_newer = False
    if is_newer:
        raise DataError(
            f"it has format version {version}, which is newer than this library's {VERSION}. "
            "Upgrade explicit-dpc."
        )
    raise DataError("its header is truncated, damaged or too large. Copy it anew.")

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

VERSION = 1


def save(
    path: str | os.PathLike[str], schedule: Schedule, laws: Sequence[PiecewiseAffineLaw]
) -> None:
    """Write it atomically."""
    parts = [b"".join(plain.as_bytes(table_of(x), x.layout)) for x in laws]
    header = {"version": VERSION, **asdict(schedule), "lengths": list(map(len, parts))}
    start = SCHEDULED_MAGIC + json.dumps(header, allow_nan=False).encode() + b"\n"
    write_files({Path(path): [start, _digest(start, parts), *parts]})


def load(path: str | os.PathLike[str]) -> tuple[Schedule, list[PiecewiseAffineLaw]]:
    """Read it, checking everything that evaluating it relies on."""
    with Path(path).open("rb") as file:
        try:
            return _read(file)
        except DataError as error:
            raise DataError(f"{path} cannot be loaded: {error}") from None


def _digest(start: bytes, parts: Sequence[bytes]) -> bytes:
    """Of the header, and of the checksum at the end of each law."""
    return hashlib.sha256(
        b"".join([start, *(x[-hashlib.sha256().digest_size :] for x in parts)])
    ).digest()


def _read(file: BinaryIO) -> tuple[Schedule, list[PiecewiseAffineLaw]]:
    start = file.read(len(SCHEDULED_MAGIC))
    if start.startswith(plain.MAGIC):
        raise DataError("it holds a plain law. Use PiecewiseAffineLaw.load.")
    if start != SCHEDULED_MAGIC:
        raise DataError("it is truncated, or not a saved law. Pass a file from ScheduledLaw.save.")
    start += (line := file.readline(LARGEST_HEADER))
    schedule, lengths = _header(line)
    digest = file.read(hashlib.sha256().digest_size)
    if file.tell() + sum(lengths) != os.fstat(file.fileno()).st_size:
        raise DataError("it is truncated or too large for what it declares. Copy it anew.")
    parts = [file.read(length) for length in lengths]
    if digest != _digest(start, parts):
        raise DataError("it is damaged: its checksum does not match. Copy or save it anew.")
    laws = [PiecewiseAffineLaw(*plain.read(io.BytesIO(x), len(x))) for x in parts]
    try:
        first = laws[0].layout
        consistent = first and all(x.layout == first for x in laws) and schedule.terms(first)
    except (ValueError, IndexError):
        consistent = False
    if not consistent:
        raise DataError("it is inconsistent in its signals. Save the law anew.")
    return schedule, laws


def _header(line: bytes) -> tuple[Schedule, list[int]]:
    try:
        header: dict[str, Any] = json.loads(line)
        if (version := header["version"]) == VERSION:
            by, lengths = header["by"], header["lengths"]
            on_state = tuple(map(float, header["on_state"]))
            schedule = Schedule(by, as_points(header["points"], by), on_state)
            counts = all(type(x) is int and x > 0 for x in lengths)
            if counts and len(lengths) == len(schedule.points) and np.isfinite(on_state).all():
                return schedule, lengths
        newer = version > VERSION
    except (ValueError, TypeError, KeyError, RecursionError):
        newer = False
    if newer:
        raise DataError(
            f"it has format version {version}, which is newer than this library's {VERSION}. "
            "Upgrade explicit-dpc."
        )
    raise DataError("its header is truncated, damaged or too large. Copy it anew.")

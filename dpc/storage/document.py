"""The JSON file of a controller: its header, its checksum, and its lines."""

import hashlib
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from dpc.common.atomic import write_files
from dpc.errors import DataError, DPCError
from dpc.layout import Layout
from dpc.storage.values import decode_object, encode_state, kind_of

#: This is the value of the key "format", by which such a file is known.
FORMAT = "explicit-dpc controller"
#: This is the version of the format that is written, and the only one so far.
VERSION = 1
#: A file has at most this many bytes.
LARGEST_FILE = 128 * 2**20
#: A value that takes no more characters than this stays on one line.
SHORT_VALUE = 100
#: These keys describe the file. All others hold the controller's state.
HEADER_KEYS = "format", "version", "signals", "model", "checksum"


def write_document(
    path: str | os.PathLike[str], controller: Any, layout: Layout | None, model: str = ""
) -> None:
    """Write `controller` to `path` atomically. Its `layout` and `model` are there for a reader."""
    document = {
        "format": FORMAT,
        "version": VERSION,
        "kind": kind_of(controller),
        "signals": layout and _signals(layout),
        "model": model.splitlines(),
        **encode_state(controller),
    }
    contents = f"{_as_lines(document | {'checksum': _checksum(document)})}\n".encode()
    if len(contents) > LARGEST_FILE:
        raise DataError(
            f"This controller would take {len(contents) / 2**20:.0f} MiB, and a file may have "
            f"{LARGEST_FILE // 2**20}. Use MPCController, which keeps only a model of its record."
        )
    write_files({Path(path): [contents]})


def read_document(path: Path, classes: Mapping[str, type]) -> Any:
    """Return the controller in the file at `path`; raise DataError if it cannot be trusted."""
    try:
        document = _checked_document(path)
        state = {key: value for key, value in document.items() if key not in HEADER_KEYS}
        return decode_object(state, classes)
    except DPCError as error:
        raise DataError(f"{path} cannot be loaded: {error}") from None
    except (ValueError, TypeError, LookupError, AttributeError, ArithmeticError, RecursionError):
        raise DataError(
            f"{path} cannot be loaded: its parts do not fit together. Save the controller anew."
        ) from None


def _checked_document(path: Path) -> dict[str, Any]:
    """Parse the file at `path`, and check its size, its format, its version and its checksum."""
    with path.open("rb") as file:
        is_too_large = os.fstat(file.fileno()).st_size > LARGEST_FILE
        contents = b"" if is_too_large else file.read(LARGEST_FILE)
    if is_too_large:
        raise DataError(
            f"it is too large for a saved controller, at over {LARGEST_FILE >> 20} MiB."
        )
    if contents.startswith(b"\x80"):
        raise DataError(
            "it is a pickle, which can run code. If you trust it, open it with pickle.load, and "
            "write it again with save."
        )
    try:
        document = json.loads(contents)
    except (ValueError, RecursionError):
        raise DataError("it is truncated, damaged or not JSON. Copy or save it anew.") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise DataError("it is JSON, but not a saved controller.")
    version = document.get("version")
    if isinstance(version, int) and version > VERSION:
        raise DataError(
            f"it has format version {version}, which is newer than this library's {VERSION}. "
            "Upgrade explicit-dpc."
        )
    if document.pop("checksum", None) != _checksum(document):
        raise DataError(
            "it is damaged or was edited, since its checksum does not match. Copy it anew; to "
            "change a setting, tune again."
        )
    return document


def _signals(layout: Layout) -> dict[str, Any]:
    """Return the names of the signals in `layout`, and the sample time."""
    return {
        "inputs": list(layout.input_names),
        "disturbances": list(layout.disturbance_names),
        "outputs": list(layout.output_names),
        "dt": layout.dt,
    }


def _checksum(document: dict[str, Any]) -> str:
    """Return the SHA-256 of the values in `document`, whatever its spacing and order of keys."""
    compact = json.dumps(document, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(compact.encode()).hexdigest()


def _as_lines(value: Any, indent: str = "") -> str:
    """Return `value` as JSON in which a short value, and each row of numbers, takes one line."""
    items = list(value.values()) if isinstance(value, dict) else value
    is_nested = isinstance(items, list) and any(isinstance(x, dict | list | str) for x in items)
    if not (is_nested or isinstance(value, dict)):
        return json.dumps(value, ensure_ascii=False, allow_nan=False)
    inner = indent + " "
    parts = [_as_lines(item, inner) for item in items]
    brackets = "[]"
    if isinstance(value, dict):
        parts = [f"{_as_lines(key)}: {part}" for key, part in zip(value, parts, strict=True)]
        brackets = "{}"
    if len(parts) < 2 or sum(map(len, parts)) <= SHORT_VALUE:
        return f"{brackets[0]}{', '.join(parts)}{brackets[1]}"
    lines = ",\n".join(inner + part for part in parts)
    return f"{brackets[0]}\n{lines}\n{indent}{brackets[1]}"

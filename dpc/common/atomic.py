"""Writing files so that a failure leaves the old ones as they were."""

import os
import secrets
import shutil
from collections.abc import Iterable, Mapping
from pathlib import Path


def write_files(contents: Mapping[Path, Iterable[bytes]]) -> None:
    """Write each file in full beside its place, and only then move them all into place."""
    written: dict[Path, Path] = {}
    try:
        for path, pieces in contents.items():
            target = path.resolve()  # through a link, and not over it
            if target.is_dir():
                raise IsADirectoryError(f"{path} is a folder; give the name of a file.")
            if not target.parent.is_dir():
                raise FileNotFoundError(
                    f"The folder {path.parent} does not exist; create it first."
                )
            written[target] = target.with_name(f".{secrets.token_hex(8)}.tmp")
            with written[target].open("xb") as file:
                if target.exists():  # before any content, since the old file may be private
                    shutil.copymode(target, written[target])
                file.writelines(pieces)
                file.flush()
                os.fsync(file.fileno())
        for target, temporary in written.items():
            os.replace(temporary, target)
    finally:
        for temporary in written.values():
            temporary.unlink(missing_ok=True)

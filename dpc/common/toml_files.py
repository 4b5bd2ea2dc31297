"""Reading a TOML file of settings, and refusing a key that nothing would read."""

import difflib
import tomllib
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any

from dpc.errors import DataError

#: A file of settings has at most this many bytes.
LARGEST_FILE = 2**20


def read_toml(path: Path) -> dict[str, Any]:
    """Return the settings in the file at `path`; raise DataError if it is not TOML."""
    with path.open("rb") as file:
        contents = file.read(LARGEST_FILE + 1)
    if len(contents) > LARGEST_FILE:
        raise DataError(f"{path} is too large for a file of settings, at over 1 MiB.")
    try:
        return tomllib.loads(contents.decode("utf-8-sig"))
    except UnicodeDecodeError:
        raise DataError(f"{path} is not UTF-8 text, which TOML must be. Save it so.") from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise DataError(f"{path} is not valid TOML: {error}.") from None


def require_known_keys(keys: Iterable[str], known: Collection[str], place: str) -> None:
    """Raise DataError if one of the `keys` at this `place` is not `known`; name the nearest."""
    for key in keys:
        if key not in known:
            nearest = difflib.get_close_matches(key, known, n=1, cutoff=0)
            hint = f"The nearest right one is {nearest[0]!r}." if nearest else "It takes none."
            if dotted := [name for name in known if name.startswith(f"{key}.")]:
                hint = f'A name with a dot needs quotes, as in "{dotted[0]}".'
            raise DataError(f"{place} has the unknown key {key!r}. {hint}")

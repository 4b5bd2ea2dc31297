"""One table of the runner's configuration, whose values are checked as they are taken."""

import math
from collections.abc import Collection
from pathlib import Path
from typing import Any

import dpc
from dpc.common.toml_files import require_known_keys


class Section:
    """A table with only `known` keys. Its `name` is its dotted key, or empty for the file."""

    def __init__(self, name: str, table: Any, known: Collection[str]) -> None:
        if not isinstance(table, dict):
            raise dpc.DataError(f"{name} must be a table with keys among {list(known)}.")
        require_known_keys(table, known, name or "The file")
        self.name = name
        self._table = table

    def __contains__(self, key: str) -> bool:
        return key in self._table

    def key(self, key: str) -> str:
        """Return the whole dotted name of a `key` in this table."""
        return f"{self.name}.{key}" if self.name else key

    def value(self, key: str) -> Any:
        """Return the value of a `key` that must be there."""
        if key not in self._table:
            raise dpc.DataError(f"{self.key(key)} is missing, and has no default.")
        return self._table[key]

    def refuse(self, key: str, wanted: str) -> dpc.DataError:
        """Return the error for a `key` whose value is not what is `wanted`."""
        return dpc.DataError(f"{self.key(key)} must be {wanted}, and is {self._table[key]!r}.")

    def section(self, key: str, known: Collection[str]) -> "Section":
        """Return the table under `key`, which may have these `known` keys."""
        return Section(self.key(key), self.value(key), known)

    def text(self, key: str, choices: Collection[str] = ()) -> str:
        """Return a text that is not empty, and is one of any `choices`."""
        value = self.value(key)
        if not (isinstance(value, str) and value) or (choices and value not in choices):
            raise self.refuse(key, " or ".join(f'"{choice}"' for choice in choices) or "a text")
        return value

    def file(self, key: str, folder: Path) -> Path:
        """Return the path of a file that must exist, and is named relative to `folder`."""
        path = folder / self.text(key)
        if not path.is_file():
            raise dpc.DataError(f"{self.key(key)} names {path}, which is not a file.")
        return path

    def count(self, key: str, least: int, most: int) -> int:
        """Return a whole number from `least` to `most`."""
        value = self.value(key)
        if type(value) is not int or not least <= value <= most:
            raise self.refuse(key, f"a whole number from {least} to {most}")
        return value

    def number(self, key: str, default: float, is_positive: bool = False) -> float:
        """Return a finite number, or the `default` if there is no such key."""
        if key not in self._table:
            return default
        value = self._table[key]
        if not (is_number(value) and math.isfinite(value) and (value > 0 or not is_positive)):
            raise self.refuse(key, "a positive number" if is_positive else "a finite number")
        return float(value)

    def range(self, key: str) -> tuple[float, float]:
        """Return two finite numbers, of which the first is the lower."""
        value = self.value(key)
        is_pair = isinstance(value, list) and len(value) == 2 and all(map(is_number, value))
        if not (is_pair and -math.inf < value[0] < value[1] < math.inf):
            raise self.refuse(key, "[lowest, highest], with two finite numbers")
        return float(value[0]), float(value[1])


def is_number(value: Any) -> bool:
    """Say whether a `value` from TOML is a number, and neither NaN nor true or false."""
    return type(value) in (int, float) and not math.isnan(value)

"""The flags that stand for keys of a job, and how they are declared."""

import argparse
import re
from typing import Any

from dpc.cli.job import READ_KEYS


def column(text: str) -> str | int:
    """Return a column's name as it is, or its position if `text` is a whole number."""
    return int(text) if re.fullmatch(r"-?[0-9]{1,3}", text) else text


def separator(text: str) -> str:
    """Return the character that `text` stands for, since a tab is hard to type in a shell."""
    return "\t" if text in ("tab", r"\t") else text


_COLUMNS: dict[str, Any] = {"nargs": "+", "action": "extend", "type": column, "metavar": "COLUMN"}
_NUMBERS: dict[str, Any] = {"nargs": "+", "type": float, "metavar": "NUMBER"}
_NUMBER: dict[str, Any] = {"type": float, "metavar": "NUMBER"}
_SECONDS: dict[str, Any] = {"type": float, "metavar": "SECONDS"}

#: This is how argparse takes each key that has a flag.
DECLARATIONS: dict[str, dict[str, Any]] = {
    "inputs": _COLUMNS | {"help": "what the controller moves, such as a valve"},
    "outputs": _COLUMNS | {"help": "what it controls, such as a temperature"},
    "time": _COLUMNS | {"help": "the times, or the date and the clock"},
    "dt": _SECONDS | {"help": "the time between rows; with --time, a grid to put uneven rows on"},
    "set_points": _COLUMNS | {"help": "for a log that was taken under control: one an output"},
    "disturbances": _COLUMNS | {"help": "what is measured but cannot be moved, such as a feed"},
    "time_unit": {"metavar": "UNIT", "help": "of times that are numbers: ns, us, ms, s, min or h"},
    "tags": _COLUMNS | {"help": "the name's and the value's column, with one reading a row"},
    "sheet": {"type": column, "help": "of a spreadsheet"},
    "separator": {"type": separator, "metavar": "CHARACTER", "help": "between cells, or 'tab'"},
    "decimal": {"metavar": "CHARACTER", "help": "the decimal mark, '.' or ','"},
    "encoding": {"metavar": "NAME", "help": "of the text, such as cp1252"},
    "integrating": _COLUMNS | {"nargs": "*", "help": "the outputs that are levels; alone, none is"},
    "initial_input": _NUMBERS | {"help": "where each input rested before the log began"},
    "structure": {"choices": ["auto", "process", "arx"], "help": "the kind of model"},
    "u_bounds": {
        "nargs": 2,
        "type": float,
        "action": "append",
        "metavar": ("LOW", "HIGH"),
        "help": "the inputs' limits: once for all, or once for each input",
    },
    "max_sensitivity": _NUMBER | {"help": "1.4 is cautious and 2 is bold; the default is 1.6"},
    "input_travel": _NUMBERS | {"help": "how far noise may move each input in one sample"},
    "settling_time": _NUMBERS | {"metavar": "SECONDS", "help": "for a gentler set point"},
    "sample_time": _SECONDS | {"help": "the controller's, if it is not the log's"},
    "span": _NUMBER | {"help": "the sensor's, for a PID's proportional band"},
}
LOG_FLAGS = [key for key in DECLARATIONS if key in (*READ_KEYS, "disturbances")]
MODEL_FLAGS = ["integrating", "initial_input", "structure"]
TUNING_FLAGS = [key for key in DECLARATIONS if key not in LOG_FLAGS + MODEL_FLAGS]


def flag_of(key: str) -> str:
    """Return the flag that stands for `key`."""
    return "--bounds" if key == "u_bounds" else f"--{key.replace('_', '-')}"


def add_flags(parser: argparse.ArgumentParser, title: str, keys: list[str]) -> None:
    """Declare the flags of these `keys` in `parser`, under a `title` in its help."""
    group = parser.add_argument_group(title)
    for key in keys:
        group.add_argument(flag_of(key), dest=key, **DECLARATIONS[key])


def given_settings(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return the flags that were given, under their keys and as a job file would hold them."""
    parsed = vars(arguments)
    given = {key: parsed[key] for key in DECLARATIONS if parsed.get(key) is not None}
    if "tags" in given:  # signals are then tags, and a tag may be a number
        for key in given.keys() & {
            "inputs",
            "outputs",
            "set_points",
            "disturbances",
            "integrating",
        }:
            given[key] = [str(name) for name in given[key]]
    if pairs := given.get("u_bounds"):
        given["u_bounds"] = (
            pairs[0] if len(pairs) == 1 else [list(x) for x in zip(*pairs, strict=True)]
        )
    for key in given.keys() & {"initial_input", "input_travel", "settling_time"}:
        given[key] = given[key][0] if len(given[key]) == 1 else given[key]
    return given

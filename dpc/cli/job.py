"""A job: a log, and the options of `read_log`, `identify` and `tune`, as a TOML file holds them.

Keys are the arguments' names. An option that differs by signal is a table by the signals' names.
"""

import inspect
import os
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

import dpc
from dpc.common.toml_files import read_toml, require_known_keys


def _arguments_of(function: Callable[..., Any]) -> list[str]:
    """Return the names of the arguments of `function` that a job can hold."""
    others = "path", "data", "progress", "options"
    return [name for name in inspect.signature(function).parameters if name not in others]


#: These keys are for the command itself: the log, its checksum, and the sensor's span for a PID.
COMMAND_KEYS = ["log", "sha256", "span"]
READ_KEYS = _arguments_of(dpc.read_log)
IDENTIFY_KEYS = _arguments_of(dpc.identify)
TUNE_KEYS = [
    name
    for name in dict.fromkeys(_arguments_of(dpc.tune) + _arguments_of(dpc.ReducedDPCController))
    if name not in IDENTIFY_KEYS
]
KEYS = COMMAND_KEYS + READ_KEYS + IDENTIFY_KEYS + TUNE_KEYS
#: A job file states these defaults, so that it repeats the run if a later release changes them.
STATED_DEFAULTS = {
    "structure": inspect.signature(dpc.identify).parameters["structure"].default,
    "max_sensitivity": inspect.signature(dpc.tune).parameters["max_sensitivity"].default,
    "schedule_by": inspect.signature(dpc.tune).parameters["schedule_by"].default,
}
#: A job file that the command writes begins with this line.
HEADING = "# To repeat this run, give this file to dpc tune. Paths are relative to it.\n"
#: TOML has no None, so this text stands for it.
NONE = "none"

_FREE = [-np.inf, np.inf]
#: These options have a value for each commanded input. A table may leave out an input only if the
#: option has a value here that stands in.
BY_INPUT: dict[str, Any] = {
    **dict.fromkeys(["u_bounds", "R_rate", "input_noise", "input_travel", "largest_load"]),
    **{"du_bounds": _FREE, "R": 0, "prices": 0, "input_target": np.nan},
}
#: These have a value for each output, with the same rule.
BY_OUTPUT: dict[str, Any] = {
    **dict.fromkeys(["soft_outputs", "priorities", "settling_time", "measurement_noise"]),
    **{"y_bounds": _FREE, "reference_bounds": _FREE, "Q": 1, "y_bounds_at": []},
}


@dataclass(frozen=True)
class Job:
    """The settings of one run of ``dpc identify`` or ``dpc tune``, by their keys."""

    settings: dict[str, Any]

    @classmethod
    def from_file(cls, path: Path) -> "Job":
        """Read the job file at `path`, whose log is named relative to the file."""
        settings = read_toml(path)
        require_known_keys(settings, KEYS, str(path))
        if not isinstance(settings.get("log"), str):
            raise dpc.DataError(f'{path} names no log. Add a line such as log = "week.csv".')
        return cls(settings | {"log": str(path.parent / settings["log"])})

    @property
    def log(self) -> Path:
        """The path of the log."""
        return Path(self.settings["log"])

    def as_toml(self, folder: Path) -> str:
        """Return the text of the job file, to be kept in `folder`."""
        try:
            log = Path(os.path.relpath(self.log.resolve(), folder.resolve()))
        except ValueError:  # it is on another drive
            log = self.log.resolve()
        settings = STATED_DEFAULTS | self.settings | {"log": log.as_posix()}
        lines = (_toml_lines([key], settings[key]) for key in KEYS if key in settings)
        return HEADING + "".join(line for of_key in lines for line in of_key)

    def loss_by_replacing(self, path: Path, flags: Collection[str]) -> str:
        """Name what a user has written in the file at `path`, and this job lacks; if anything.

        Keys that are among the `flags` do not count, since a user restates them at each run.
        """
        try:
            old = Job.from_file(path).settings
        except dpc.DataError:
            return "all that it holds"
        kept = STATED_DEFAULTS | self.settings
        for key, value in old.items():
            is_restated = key in ("log", "sha256") or (key in flags and not isinstance(value, dict))
            if not is_restated and repr(kept.get(key)) != repr(value):
                return f"its key '{key}'"
        lines = path.read_text(encoding="utf-8-sig").replace(HEADING, "").splitlines()
        return "its comments" if any(re.match(r"""[^"']*#|.*#[^"']*$""", x) for x in lines) else ""

    def read_arguments(self) -> dict[str, Any]:
        """Return the arguments of `read_log`. Disturbances are read as inputs, after the others."""
        arguments = {key: self.settings[key] for key in READ_KEYS if key in self.settings}
        inputs = self._columns("inputs")
        disturbances = [name for name in self._columns("disturbances") if name not in inputs]
        return arguments | {"inputs": inputs + disturbances}

    def identify_arguments(self, record: dpc.Trajectory) -> dict[str, Any]:
        """Return the arguments of `identify` for the signals of `record`."""
        arguments = {key: self.settings[key] for key in IDENTIFY_KEYS if key in self.settings}
        arguments["disturbances"] = self._as_names("disturbances", record)
        if "integrating" in arguments:
            arguments["integrating"] = self._as_names("integrating", record)
        if isinstance(resting := arguments.get("initial_input"), dict):
            arguments["initial_input"] = _in_order(resting, record.input_names, "initial_input")
        if "known" in arguments:
            arguments["known"] = _known_by_pair(arguments["known"])
        return arguments

    def tune_arguments(self, record: dpc.Trajectory) -> dict[str, Any]:
        """Return the arguments of `tune` for the signals of `record`."""
        disturbances = self._as_names("disturbances", record)
        inputs = [name for name in record.input_names if name not in disturbances]
        arguments = {}
        for key in filter(self.settings.__contains__, TUNE_KEYS):
            value = self.settings[key]
            if value == NONE:
                value = None
            elif _is_polyhedron(value):
                value = dpc.Polyhedron(**value)
            elif key in BY_INPUT:
                value = _for_each_signal(value, inputs, key, BY_INPUT[key])
            elif key in BY_OUTPUT:
                value = _for_each_signal(value, record.output_names, key, BY_OUTPUT[key])
            arguments[key] = value
        return arguments

    def _columns(self, key: str) -> list[Any]:
        """Return the columns under `key` as a list, which is empty if there is no such key."""
        columns = self.settings.get(key, [])
        return columns if isinstance(columns, list) else [columns]

    def _as_names(self, key: str, record: dpc.Trajectory) -> list[Any]:
        """Return the columns under `key` by the names that they have in `record`."""
        columns = self.read_arguments()["inputs"] + self._columns("outputs")
        names = dict(zip(columns, record.input_names + record.output_names, strict=True))
        return [names.get(column, str(column)) for column in self._columns(key)]


def _is_polyhedron(value: Any) -> bool:
    """Say whether `value` is a table with a matrix A and limits b, and not one by signals."""
    return isinstance(value, dict) and value.keys() == {"A", "b"} and np.ndim(value["A"]) == 2


def _for_each_signal(value: Any, names: Sequence[str], key: str, stand_in: Any) -> Any:
    """Return the option `key` as the library takes it, with any table in the order of `names`."""
    if not (_is_numeric(value) or value == "steady"):
        raise dpc.DataError(f"{key} must hold numbers, and is {value!r}.")
    if key.endswith("_bounds") and not isinstance(value, dict | list):
        raise dpc.DataError(f"{key} must be [lower, upper], or such a pair for each signal.")
    if not isinstance(value, dict):
        return tuple(value) if key.endswith("_bounds") and isinstance(value, list) else value
    values = _in_order(value, names, key, stand_in)
    if not key.endswith("_bounds"):
        return values
    for name, pair in zip(names, values, strict=True):
        if not (isinstance(pair, list) and len(pair) == 2):
            raise dpc.DataError(f"{key} of {name} must be [lower, upper], and is {pair!r}.")
    return tuple(map(list, zip(*values, strict=True)))


def _is_numeric(value: Any) -> bool:
    """Say whether `value` is a number, or lists and tables of nothing else."""
    if isinstance(value, dict | list):
        return all(map(_is_numeric, value.values() if isinstance(value, dict) else value))
    return type(value) in (int, float)


def _in_order(table: dict[str, Any], names: Sequence[str], key: str, stand_in: Any = None) -> list:
    """Return the value in `table` for each of the signals `names`."""
    require_known_keys(table, names, f"The table {key}")
    missing = [name for name in names if name not in table]
    if missing and stand_in is None:
        raise dpc.DataError(f"{key} has no value for {missing[0]}. Give one for each of {names}.")
    return [table.get(name, stand_in) for name in names]


def _known_by_pair(known: Any) -> dict[tuple[str, str], Any]:
    """Return the table `known`, which is by input and then by output, by pairs of the two."""
    if not (isinstance(known, dict) and all(isinstance(x, dict) for x in known.values())):
        raise dpc.DataError(
            "known goes by input and then by output, as in known.valve.level.sign = 1."
        )
    return {(name, output): known[name][output] for name in known for output in known[name]}


def _toml_lines(keys: list[str], value: Any) -> Iterator[str]:
    """Yield `value` under the dotted `keys`, with one line for each value in any table.

    Tables have no headings, so that a key which a user adds at the end is at the top level.
    """
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _toml_lines([*keys, key], item)
        return
    dotted = ".".join(tomli_w.dumps({key: 0}).removesuffix(" = 0\n") for key in keys)
    written = tomli_w.dumps({"x": value}).removeprefix("x = ").rstrip()
    # tomli-w gives each entry of a list a line, and writes a line break in a text as \n.
    on_one_line = re.sub(r",\n *", ", ", re.sub(r"(?<=\[)\n *|,\n *(?=\])", "", written))
    yield f"{dotted} = {on_one_line}\n"

"""The command ``dpc check``."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

import dpc
from dpc.cli.console import Exit, collected_warnings, complain
from dpc.cli.flags import given_settings
from dpc.cli.job import READ_KEYS
from dpc.cli.wording import Wording
from dpc.runtime.journal import TIME, set_point_column


def check(arguments: argparse.Namespace) -> Exit:
    """Say whether a loop in service is healthy, has changed, or oscillates."""
    controller = dpc.load(arguments.controller)
    if not hasattr(controller, "check"):
        raise dpc.DataError(
            f"{arguments.controller} holds a {type(controller).__name__}, which has no model to "
            "check a log against. Give the controller that dpc tune saved."
        )
    layout = controller.layout
    say = Wording(names=(*layout.recorded_inputs, *layout.output_names))
    with collected_warnings() as messages:
        records = _read(arguments.log, layout, given_settings(arguments))
    for message in messages:
        complain(f"warning: {say(message)}")
    if records[0].dt is None and layout.dt:
        complain(
            f"warning: Rows are taken to be {layout.dt:g} s apart. If not, give --time or --dt."
        )
    result = controller.check(records)
    print(*map(say, str(result).splitlines()), sep="\n")
    return Exit.NEEDS_ATTENTION if result.verdict in ("changed", "oscillating") else Exit.SUCCESS


def _read(log: Path, layout: dpc.Layout, given: dict[str, Any]) -> list[dpc.Trajectory]:
    """Read the controller's signals from `log`, by their names unless flags give the columns."""
    columns = {
        "inputs": layout.input_names,
        "disturbances": layout.disturbance_names,
        "outputs": layout.measured_names,
    }
    for key, names in columns.items():
        if len(given.setdefault(key, list(names))) != len(names):
            raise dpc.DataError(f"{key}= needs one column for each of {list(names)}.")
    inputs = np.array(given["inputs"] + given["disturbances"], dtype=object)
    arguments = {key: given[key] for key in READ_KEYS if key in given}
    arguments["inputs"] = inputs[layout.recorded_order].tolist()

    # A journal has columns for the time and the set points, and a historian's log may have them.
    with_set_point = [layout.output_names[j] for j in layout.measured if j in layout.weighted]
    if len(arguments.get("set_points", with_set_point)) != len(with_set_point):
        raise dpc.DataError(f"set_points= needs one column for each of {with_set_point}.")
    guesses: dict[str, Any] = {}
    if not given.keys() & {"time", "dt"}:
        guesses["time"] = [TIME]
    if "set_points" not in given:
        guesses["set_points"] = [set_point_column(name) for name in with_set_point]
    while True:
        try:
            return _read_columns(log, layout, arguments | guesses)
        except dpc.DataError as error:
            absent = [
                key for key in guesses if any(f"named {x!r}" in str(error) for x in guesses[key])
            ]
            if not absent:
                raise
            del guesses[absent[0]]


def _read_columns(log: Path, layout: dpc.Layout, arguments: dict[str, Any]) -> list[dpc.Trajectory]:
    """Call `read_log` with these `arguments`, in which some outputs may lack a set point."""
    outputs, set_points = arguments["outputs"], arguments.get("set_points", [])
    if len(set_points) in (0, len(outputs)):
        return dpc.read_log(log, **arguments)
    as_outputs: dict[str, Any] = arguments | {"outputs": outputs + set_points, "set_points": None}
    records = dpc.read_log(log, **as_outputs)
    spread = np.eye(len(outputs))[:, np.isin(layout.measured, layout.weighted)]
    return [
        dpc.Trajectory.of_rows(
            record.inputs,
            record.outputs[: len(outputs)],
            record.dt,
            record.input_names,
            record.output_names[: len(outputs)],
            set_points=spread @ record.outputs[len(outputs) :],
        )
        for record in records
    ]

"""Running the command as a user does, but without a new process."""

import contextlib
import io
import os
import shlex
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dpc.cli.main import main

OVEN_LOG = Path(__file__).parents[2] / "examples" / "oven.csv"
OVEN = "--time time --inputs heater --outputs temperature --set-points set_point"


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


def dpc_command(line, *words):
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            status = main([*shlex.split(line), *map(str, words)])
        except SystemExit as stop:
            status = stop.code
    return Outcome(int(status), out.getvalue(), err.getvalue())


@contextlib.contextmanager
def started(*words, **options):
    """A Python process with these arguments, which is killed when the block ends."""
    environment = os.environ | {"PYTHONPATH": str(OVEN_LOG.parents[1]), "PYTHONUTF8": "1"}
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "env": environment} | options
    with subprocess.Popen(
        [sys.executable, *map(str, words)], encoding="utf-8", **options
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def write_log(path, record, names=None):
    """A record as a CSV file whose first column is the time."""
    set_points = [] if record.set_points is None else list(record.set_points)
    names = names or record.input_names + record.output_names + ["sp"] * len(set_points)
    table = np.vstack(
        [np.arange(len(record)) * (record.dt or 1), record.inputs, record.outputs, *set_points]
    )
    header = ",".join('"{}"'.format(name.replace('"', '""')) for name in ["t", *names])
    np.savetxt(path, table.T, "%.8g", ",", header=header, comments="", encoding="utf-8")

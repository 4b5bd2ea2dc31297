"""The command ``dpc export``."""

import argparse
import re
import unicodedata

import dpc
from dpc.cli.console import Exit, complain
from dpc.cli.study import collected_warnings


def export(arguments: argparse.Namespace) -> Exit:
    """Write a saved controller or law as C."""
    saved = dpc.load(arguments.controller)
    if isinstance(saved, dpc.PID):
        raise dpc.DataError(
            f"{arguments.controller} holds a PID, which is not exported. Type its settings into "
            "your PLC or your own PID."
        )
    options = {"dtype": arguments.dtype, "bridge": arguments.bridge}
    if isinstance(saved, dpc.PredictiveController | dpc.ScheduledController):
        options["reference"] = bool(saved.layout.weighted)
    name = arguments.name or c_identifier(arguments.controller.stem)
    with collected_warnings() as messages:
        written = saved.to_c(arguments.out, name, **options)
    for message in messages:
        complain(f"warning: {message}")
    print(f"Wrote {written.header} and {written.source}.")
    print(
        f"The tables take {written.table_bytes:,} bytes, and a step {written.ram_bytes:,} of RAM."
    )
    return Exit.SUCCESS


def c_identifier(stem: str) -> str:
    """Return a name for C that is as like the file's `stem` as it can be."""
    plain = unicodedata.normalize("NFKD", stem).encode("ascii", "ignore").decode()
    name = re.sub(r"[\W_]+", "_", plain).strip("_")
    return name if name[:1].isalpha() else f"controller_{name}".rstrip("_")

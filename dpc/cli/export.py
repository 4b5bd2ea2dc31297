"""The command ``dpc export``."""

import argparse
import re
import unicodedata

import dpc
from dpc.cli.console import Exit, UsageError, collected_warnings, complain


def export(arguments: argparse.Namespace) -> Exit:
    """Write a saved controller or law as C."""
    if arguments.controller.suffix in (".toml", ".html"):
        raise dpc.DataError(
            f"Give the controller itself, {arguments.controller.with_suffix('.json')}."
        )
    if arguments.bridge < 0 or not re.fullmatch(r"[A-Za-z_]\w*", arguments.name or "x", re.ASCII):
        raise UsageError("--bridge must be 0 or more, and --name of letters, digits and _")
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
    print(f"The tables take {written.table_bytes:,} bytes of flash.")
    print(f"A step takes {written.ram_bytes:,} bytes of RAM.")
    return Exit.SUCCESS


def c_identifier(stem: str) -> str:
    """Return a name for C that is as like the file's `stem` as it can be."""
    plain = unicodedata.normalize("NFKD", stem).encode("ascii", "ignore").decode()
    name = re.sub(r"[\W_]+", "_", plain).strip("_")
    return name if name[:1].isalpha() else f"controller_{name}".rstrip("_")

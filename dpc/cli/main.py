"""The command line: its subcommands, their help, and how a failure is reported."""

import argparse
import contextlib
import io
import re
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import dpc
from dpc.cli import checking, export, flags, running, tuning
from dpc.cli.console import Exit, UsageError, complain
from dpc.cli.wording import Wording

EXAMPLE = "dpc tune oven.csv --time time --inputs heater --outputs temperature --bounds 0 100"
COLUMNS = "A COLUMN is a name from the log's header, or a position from 0."
STATUSES = """\
The exit status is 0 for success, 1 for a refusal, 2 for wrong usage,
and 3 if check finds something to attend to."""


def main(words: Sequence[str] | None = None) -> int:
    """Run the command with these `words`, or with the process's own; return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a pipe may lack letters such as ± and °
            stream.reconfigure(errors="replace")
    arguments = _parser().parse_args(words)
    source = getattr(arguments, "log", None)
    say = Wording(source is not None and tuning.is_job_file(source))
    try:
        return arguments.command(arguments)
    except UsageError as error:
        arguments.parser.error(str(error))
    except BrokenPipeError:  # the reader has seen enough, and the files are written
        with contextlib.suppress(BrokenPipeError):
            sys.stdout.close()
        return Exit.SUCCESS
    except OSError as error:
        complain(f"{error.filename}: {error.strerror}." if error.filename else str(error))
    except (dpc.DPCError, ValueError, TypeError) as error:
        complain(say.refusal(error))
    except KeyboardInterrupt:
        complain("Interrupted.")
        return Exit.INTERRUPTED
    return Exit.REFUSED


class _Parser(argparse.ArgumentParser):
    """A parser that keeps its help's line breaks, and takes -1e3 and -inf as numbers."""

    def __init__(self, **options: Any) -> None:
        super().__init__(formatter_class=argparse.RawDescriptionHelpFormatter, **options)
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf$)")


def _parser() -> argparse.ArgumentParser:
    """Return the parser of the whole command line."""
    parser = _Parser(
        prog="dpc",
        allow_abbrev=False,
        description="From a plant's log to a report, a predictive controller, and the best PID.",
        epilog=f"example:\n  {EXAMPLE}\n\n{STATUSES}",
    )
    parser.add_argument("--version", action="version", version=f"dpc {dpc.__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def add_command(
        command: Callable[..., Exit], usage: str, example: str
    ) -> argparse.ArgumentParser:
        summary = (command.__doc__ or "").splitlines()[0]
        has_columns = "LOG" in usage
        added = commands.add_parser(
            command.__name__,
            help=summary[0].lower() + summary[1:-1],
            allow_abbrev=False,
            usage=f"dpc {command.__name__} {usage}",
            description=f"{summary}\n{COLUMNS}" if has_columns else summary,
            epilog=f"example:\n  {example}",
        )
        added.set_defaults(command=command, parser=added)
        return added

    columns = "LOG --inputs COLUMN ... --outputs COLUMN ..."
    example = EXAMPLE.replace("tune", "identify").removesuffix(" --bounds 0 100")
    _declare_study(add_command(tuning.identify, f"{columns} [options]", example))
    usage = f"{columns} --bounds LOW HIGH [options]\n       dpc tune JOB.toml"
    tune = add_command(tuning.tune, usage, EXAMPLE)
    _declare_study(tune)
    flags.add_flags(tune, "the controller (a job file takes more options)", flags.TUNING_FLAGS)
    example = "dpc export oven.json --dtype float --out firmware"
    _declare_export(add_command(export.export, "CONTROLLER.json [options]", example))
    example = "dpc run plant.toml --control"
    _declare_run(add_command(running.run, "PLANT.toml [--control]", example))
    example = "dpc check oven.json oven-journal.csv"
    _declare_check(add_command(checking.check, "CONTROLLER.json LOG [options]", example))
    return parser


def _declare_study(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments that ``dpc identify`` and ``dpc tune`` share."""
    parser.add_argument(
        "log", type=Path, metavar="LOG", help="text, a spreadsheet, a MATLAB file, or a JOB.toml"
    )
    parser.add_argument(
        "--out", type=Path, metavar="STEM", help="the results' name; by default the log's"
    )
    flags.add_flags(parser, "the log", flags.LOG_FLAGS)
    flags.add_flags(parser, "what you know of the plant", flags.MODEL_FLAGS)


def _declare_export(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments of ``dpc export``."""
    parser.add_argument("controller", type=Path, metavar="CONTROLLER.json")
    parser.add_argument(
        "--dtype", choices=["double", "float"], default="double", help="the type of its numbers"
    )
    parser.add_argument(
        "--out", type=Path, default=Path(), metavar="FOLDER", help="by default the present one"
    )
    parser.add_argument("--name", help="of the files and functions; by default the controller's")
    parser.add_argument(
        "--bridge", type=int, default=0, metavar="COUNT", help="lost readings to ride through"
    )


def _declare_run(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments of ``dpc run``."""
    parser.add_argument(
        "plant", type=Path, metavar="PLANT.toml", help="names the controller, the PLC and its tags"
    )
    parser.add_argument(
        "--control",
        action="store_true",
        help="take over when the operator asks; without this, nothing is ever written",
    )


def _declare_check(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments of ``dpc check``."""
    parser.add_argument("controller", type=Path, metavar="CONTROLLER.json")
    parser.add_argument("log", type=Path, metavar="LOG", help="a journal, or a historian's log")
    flags.add_flags(parser, "the log (by default, the controller's names)", flags.LOG_FLAGS)

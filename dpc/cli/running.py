"""The command ``dpc run``."""

import argparse
import contextlib
import queue
import re
import signal
import sys
import threading
import time
from collections.abc import Iterator
from typing import TextIO

import numpy as np

import dpc
from dpc.cli.console import Exit, complain
from dpc.runtime.config import Controller, Plant
from dpc.runtime.rules import Decision
from dpc.runtime.runner import Runner

#: The runner sheds and ends on each of these signals that the system has.
STOP_SIGNALS = "SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK"
#: At most this many lines wait for a terminal or a pipe that is not being read.
MOST_WAITING_LINES = 1000
#: The runner reads before it writes, so it sees a direct term one cycle later than its log did.
DIRECT_TERM_WARNING = (
    "warning: In the log, an input showed in an output within the same row, and the runner sees "
    "that a cycle later. Record a test in shadow, and tune again from the journal."
)


def run(arguments: argparse.Namespace) -> Exit:
    """Watch a plant over Modbus TCP or OPC UA, and control it on request."""
    try:
        plant = Plant.from_file(arguments.plant)
        with contextlib.closing(_Display(plant.controller.layout)) as display:
            runner = Runner(plant, arguments.control, display.show, display.report)
            if _has_direct_term(plant.controller):
                display.report(DIRECT_TERM_WARNING)
            with _stopped_by_signals() as stop:
                runner.run(stop)
    except dpc.DPCError as error:  # it names the configuration's keys, and so needs no rewording
        complain(str(error))
        return Exit.REFUSED
    return Exit.SUCCESS


def _has_direct_term(controller: Controller) -> bool:
    """Say whether the log of `controller` showed an input in an output within the same row."""
    models = (x.identification for x in getattr(controller, "controllers", [controller]))
    commanded = controller.layout.commanded
    return any(model is not None and model.system.D[:, commanded].any() for model in models)


@contextlib.contextmanager
def _stopped_by_signals() -> Iterator[threading.Event]:
    """Within the block, let Ctrl-C and the like set an event, in place of ending the process."""
    stop = threading.Event()
    numbers = [getattr(signal, name) for name in STOP_SIGNALS if hasattr(signal, name)]
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) is signal.SIG_IGN:
        numbers.remove(signal.SIGHUP)  # it was started with nohup
    before = {number: signal.signal(number, lambda *_: stop.set()) for number in numbers}
    try:
        yield stop
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


class _Display:
    """Prints from a thread of its own, so that a paused terminal cannot hold up a cycle.

    A terminal gets a line for each cycle, and a pipe one for each change of the mode or its reason.
    """

    def __init__(self, layout: dpc.Layout) -> None:
        self._layout = layout
        self._is_terminal = sys.stdout is not None and sys.stdout.isatty()
        self._last_state = ""
        self._lines: queue.Queue[tuple[TextIO, str] | None] = queue.Queue(MOST_WAITING_LINES)
        self._thread = threading.Thread(target=self._print_lines, daemon=True)
        self._thread.start()

    def show(self, calendar_time: float, decision: Decision) -> None:
        """Print the status line of the cycle at this time."""
        state = re.sub(r"\d+ cycles", "", f"{decision.mode} {decision.reason}")
        if self._is_terminal or state != self._last_state:
            clock = time.strftime("%H:%M:%S", time.localtime(calendar_time))
            values = "  ".join(self._values(decision))
            self._put((sys.stdout, f"{clock}  {decision.mode:7}  {values}  {decision.reason}"))
        self._last_state = state

    def report(self, message: str) -> None:
        """Print a `message` about a fault that does not end the run."""
        self._put((sys.stderr, f"dpc: {message}"))

    def close(self) -> None:
        """Print what is left, unless that takes more than a moment."""
        self._put(None)
        self._thread.join(1)

    def _values(self, decision: Decision) -> Iterator[str]:
        """Yield each reading with its set point, and each read-back with its proposed input."""
        layout, view = self._layout, decision.view
        for j, reading in zip(layout.measured, view.readings, strict=True):
            wanted = f" (set {_number(view.set_points[j])})" if j in layout.weighted else ""
            yield f"{layout.output_names[j]} {_number(reading)}{wanted}"
        for name, now, proposed in zip(
            layout.input_names, view.read_backs, decision.proposed, strict=True
        ):
            yield f"{name} {_number(now)} (next {_number(proposed)})"

    def _put(self, line: tuple[TextIO, str] | None) -> None:
        """Queue a `line` with its stream, or drop it if too many wait."""
        with contextlib.suppress(queue.Full):
            self._lines.put_nowait(line)

    def _print_lines(self) -> None:
        """Print the queued lines until None comes. A stream that fails is no reason to stop."""
        for stream, text in iter(self._lines.get, None):
            with contextlib.suppress(OSError):
                print(text, file=stream, flush=True)


def _number(value: float) -> str:
    """Return `value` with four digits, or a dash for a lost one."""
    return "-" if np.isnan(value) else f"{value:#.4g}".rstrip(".")

"""The runner's clock: one cycle of reading, deciding and writing in each sample time."""

import contextlib
import threading
import time
from collections.abc import Callable, Sequence

from dpc.runtime.config import Plant
from dpc.runtime.journal import Journal, reserved
from dpc.runtime.rules import Decision, Supervisor
from dpc.runtime.tags import Link, LinkError, Write
from dpc.runtime.view import Values

#: A cycle is skipped if it would begin later than this share of the sample time.
LATE_SHARE = 0.3
#: Its reading must be over by this share.
READ_SHARE = 0.6
#: Its writes must be over by this one.
WRITE_SHARE = 0.95
#: However long the sample time, no request waits for more than this many seconds.
LONGEST_WAIT = 5.0
#: Of a long stall, only this many skipped cycles beyond `bridge` get a row of their own.
MOST_SKIPPED_ROWS = 100
#: While it waits for the next cycle, the runner looks this often, in seconds, whether to stop.
STOP_POLL = 0.1


class Runner:
    """Runs a `plant` through a `link` until `stop` is set. `show` gets each cycle's decision."""

    def __init__(
        self,
        plant: Plant,
        may_control: bool,
        show: Callable[[float, Decision], None],
        report: Callable[[str], None],
    ) -> None:
        self._plant = plant
        self._dt = plant.controller.layout.dt or 1.0
        self._show = show
        self._supervisor = Supervisor(plant, may_control)
        self._link: Link = plant.server.link(plant.tags, may_control)
        self._journal = Journal(plant.journal, plant.controller.layout, report)
        self._report = report
        self._next_cycle = 0
        self._start = self._calendar_start = 0.0

    def run(self, stop: threading.Event) -> None:
        """Connect, and run until `stop` is set. However that ends, it sheds."""
        with contextlib.closing(self._link), reserved(self._plant.journal):
            self._link.open()
            self._start, self._calendar_start = time.monotonic(), time.time()
            try:
                while self._wait_for_next_cycle(stop):
                    self._skip_late_cycles()
                    if self._left(0) <= 0:
                        self._cycle()
            finally:
                self._shut_down()

    def _left(self, share: float) -> float:
        """Return the seconds until this `share` of the present cycle has passed."""
        return self._start + (self._next_cycle + share) * self._dt - time.monotonic()

    def _wait_for_next_cycle(self, stop: threading.Event) -> bool:
        """Sleep until the next cycle is due; return False if `stop` is set first."""
        while not stop.is_set() and (left := self._left(0)) > 0:
            time.sleep(min(left, STOP_POLL))
        return not stop.is_set()

    def _skip_late_cycles(self) -> None:
        """Count each cycle whose time has passed as a lost sample."""
        for _ in range(self._plant.bridge + MOST_SKIPPED_ROWS):
            if self._left(LATE_SHARE) >= 0:
                return
            self._supervisor.decide({}, "the cycle was late")
            self._record(self._supervisor.conclude("the cycle was late"))
        self._next_cycle += max(int(-self._left(0) / self._dt) + 1, 0)

    def _cycle(self) -> None:
        """Read, decide and write once."""
        decision = self._supervisor.decide(*self._read(self._left(READ_SHARE)))
        decision = self._supervisor.conclude(self._write(decision.writes, self._left(WRITE_SHARE)))
        self._write(decision.writes, self._left(WRITE_SHARE))  # if it fails, the next cycle tries
        self._record(decision)

    def _read(self, timeout: float) -> tuple[Values, str]:
        """Return the tags' values; or none, and why."""
        try:
            return self._link.read(min(timeout, LONGEST_WAIT)), ""
        except LinkError as error:
            return {}, str(error)

    def _write(self, writes: Sequence[Write], timeout: float) -> str:
        """Make the `writes`, and return why that failed; the text is empty if it did not."""
        if not writes:
            return ""
        if timeout <= 0:
            return "the cycle was late"
        try:
            self._link.write(writes, min(timeout, LONGEST_WAIT))
        except LinkError as error:
            return str(error)
        return ""

    def _record(self, decision: Decision) -> None:
        """End the present cycle with this `decision`.

        Its time counts on from the start, so that no change of the computer's clock disturbs it.
        """
        calendar_time = self._calendar_start + self._next_cycle * self._dt
        self._journal.add(calendar_time, decision)
        self._show(calendar_time, decision)
        self._next_cycle += 1

    def _shut_down(self) -> None:
        """Shed, and end the journal with a row that says so."""
        if failure := self._write(self._supervisor.stop(), self._dt):
            self._report(f"active could not be cleared ({failure}). The PLC's watchdog must act.")
        last = self._supervisor.decide(*self._read(self._dt))
        self._record(last._replace(mode="off", reason="the runner was stopped"))
        self._journal.close()

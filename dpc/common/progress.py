"""The clock and the progress bar of a long computation."""

import sys
import time
from typing import Any

from tqdm import tqdm

from dpc.common.arrays import as_positive, as_switch

#: A computation that takes longer than this many seconds shows its progress.
LONG_RUN = 1.0


class Progress:
    """The clock and the progress bar of one computation.

    The clock starts when it is made. By default the bar shows where a person is watching.
    """

    def __init__(self, title: str, unit: str, time_limit: float | None, shown: bool | None) -> None:
        self.time_limit = None if time_limit is None else as_positive(time_limit, "time_limit")
        self._quiet_for = LONG_RUN if _is_watched() else float("inf")
        if shown is not None:
            self._quiet_for = 0.0 if as_switch(shown, "progress") else float("inf")
        self._title = title
        self._unit = unit
        self._started = time.monotonic()
        self._bar: Any = None

    @property
    def elapsed(self) -> float:
        """The seconds that have passed since the start."""
        return time.monotonic() - self._started

    @property
    def overdue(self) -> bool:
        """Whether the time limit has passed."""
        return self.time_limit is not None and self.elapsed > self.time_limit

    def show(self, done: int, total: int, remark: str) -> None:
        """Move the bar, if it is time for one."""
        if self.elapsed >= self._quiet_for:
            if self._bar is None:
                self._bar = tqdm(desc=self._title, unit=f" {self._unit}", leave=False)
            self._bar.total = total
            self._bar.set_postfix_str(remark, refresh=False)
            self._bar.update(done - self._bar.n)

    def close(self) -> None:
        """Remove the bar."""
        if self._bar is not None:
            self._bar.close()
            self._bar = None


def _is_watched() -> bool:
    """Say whether the program runs in a notebook or a terminal, where a person can see a bar."""
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())

"""Keeping watch over a search: its limits, its threads and its progress bar."""

import os

from dpc.common.arrays import as_count
from dpc.common.progress import Progress
from dpc.errors import LimitError

#: The default limit on a law's regions. At 1 to 3 kB each, it keeps a law below about a gigabyte.
MAX_REGIONS = 300_000

_REMEDY = (
    "No law is returned, since a partial one would have holes. Shrink the problem with a "
    "shorter horizon or control_horizon, fewer bounds, a smaller domain, around, or on noisy "
    "data a low order; or raise {option}. A controller of any size can be shipped without a law: "
    "its to_c writes a small solver."
)


class Watch:
    """The checked options of one search. Its clock starts when it is made."""

    def __init__(
        self,
        max_regions: int,
        time_limit: float | None,
        progress: bool | None,
        threads: int | None,
    ) -> None:
        self._max_regions = as_count(max_regions, "max_regions")
        self.threads = _cores() if threads is None else as_count(threads, "threads", most=10_000)
        self._progress = Progress("Searching", "sets", time_limit, progress)

    def report(self, regions: int, examined: int, known: int) -> None:
        """Show how far the search is, and raise `LimitError` if that is too far."""
        self._progress.show(examined, known, f"{regions} regions")
        if regions > self._max_regions:
            option = "max_regions"
            limit = f"{self._max_regions}"
        elif self._progress.overdue:
            option = "time_limit"
            limit = f"{self._progress.time_limit:g} s"
        else:
            return
        elapsed = self._progress.elapsed
        raise LimitError(
            f"The search passed {option}={limit}: it found {regions} regions in {elapsed:.2f} s, "
            f"with {known - examined} candidates still to examine. " + _REMEDY.format(option=option)
        )

    def close(self) -> None:
        """Remove the progress bar."""
        self._progress.close()


def _cores() -> int:
    """Return the number of cores that this process may use, up to 16."""
    available = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(available or 1, 16)

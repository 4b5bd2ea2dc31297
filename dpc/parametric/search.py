"""The search for regions: breadth first over active sets, across facets.

Batches of active sets are examined on several threads, but their findings are taken
strictly in order. The numbering of the regions is therefore that of a plain breadth-first
search, whatever the number of threads and the size of the batches.

A facet behind which no proposal had a region borders on slivers too thin to keep. When the
queue runs dry, the QP is solved at points just past each such facet, and the search goes on
from what is found there.
"""

import threading
from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np

from dpc.common.arrays import Array, Flags, Indices
from dpc.common.buffers import COMPILED
from dpc.errors import DPCError
from dpc.law.table import BOUNDARY, UNKNOWN
from dpc.parametric.examiner import ExaminedBatch, Examiner
from dpc.parametric.probing import Prober
from dpc.parametric.register import Register
from dpc.parametric.space import SearchSpace
from dpc.parametric.watch import Watch

#: Fewer active sets than this are not worth handing to another thread.
SMALLEST_BATCH = 16
#: Starting the threads takes as long as examining this many, so a small search does without.
ALONE_UNTIL = 200

_PROPOSALS = ("proposal_facets", "proposals")


class _Pile:
    """An array that grows in place; joining parts at the end would take twice the memory."""

    def __init__(self, like: Indices) -> None:
        self._bytes, self._length, self._like = bytearray(), 0, like[:0].copy()

    def add(self, part: Indices) -> None:
        """Append `part`. No result of `whole` may still be in use."""
        self._bytes += part.astype(self._like.dtype, copy=False).tobytes()
        self._length += len(part)

    def whole(self) -> Indices:
        """Return all parts as one array, without a copy."""
        flat = np.frombuffer(self._bytes, self._like.dtype)
        return flat.reshape(self._length, *self._like.shape[1:])


class Search:
    """One search. After `run`, `collect` gives each field of the findings, joined up."""

    def __init__(self, space: SearchSpace, watch: Watch) -> None:
        self._space = space
        self._watch = watch
        self._prober = Prober(space)
        self._bytes = (len(space.M) + 7) // 8
        # Batches of a few milliseconds keep the limits and Ctrl-C prompt.
        work = len(space.M) * sum(space.M.shape) * space.sides.shape[1]
        self._batch = int(np.clip(2e7 // work, 1, 192)) if COMPILED else 1
        self._local = threading.local()
        self._register = Register(self._bytes)
        self._examined = self._regions = self._facets = 0
        self._piles: dict[str, _Pile] = {}
        self._neighbours = np.zeros(0, dtype=np.intp)

    def run(self) -> None:
        """Find every region."""
        pool = ThreadPoolExecutor(self._watch.threads)
        try:
            for start in self._prober.starts():
                self._register.enrol(start)
                self._drain(pool)
                if self._regions:
                    break
            else:
                raise DPCError(
                    "No region was found, although the problem is feasible: it is too badly "
                    "conditioned. Rescale it, or shorten the horizon of an unstable plant."
                )
            probed = 0
            while probed < self._facets:
                first = probed
                probed = self._facets
                self._probe_open_facets(
                    first + np.flatnonzero(self.neighbours()[first:] == UNKNOWN)
                )
                self._drain(pool)
        finally:
            pool.shutdown(cancel_futures=True)
            self._watch.close()

    def collect(self, field: str) -> Indices:
        """Return one `field` of `ExaminedBatch`, joined over all batches."""
        return self._piles[field].whole()

    def starts(self) -> Indices:
        """Return where each region's facets begin, and where the last one's end."""
        return np.append(0, np.cumsum(self.collect("facet_counts")))

    def neighbours(self) -> Indices:
        """Return for each facet the first region met behind it, or `BOUNDARY` or `UNKNOWN`."""
        boundary = self.collect("boundary")[len(self._neighbours) :]
        neighbours = np.append(self._neighbours, np.where(boundary, BOUNDARY, UNKNOWN))
        kept: Flags = self.collect("kept")
        facets, sets = (self.collect(name)[::-1] for name in _PROPOSALS)
        real = kept[sets] & (neighbours[facets] < 0)
        neighbours[facets[real]] = (np.cumsum(kept) - 1)[sets[real]]
        self._neighbours = neighbours
        for name in _PROPOSALS:  # they have told all that they can
            self._piles[name] = _Pile(sets)
        return neighbours

    def active_sets(self) -> Flags:
        """Return for each region which rows of the search space are active."""
        masks = self._register.masks(0, self._examined)[self.collect("kept")]
        return np.unpackbits(masks, axis=1, count=len(self._space.M), bitorder="little") > 0

    def unsettled(self) -> Array:
        """Return feasible points behind the facets that led to no region already known."""
        points = self._prober.unsettled
        return np.reshape(points, (len(points), len(self._space.projection)))

    def _drain(self, pool: ThreadPoolExecutor) -> None:
        """Examine queued sets until there are none."""
        threads = self._watch.threads if COMPILED else 1
        running: deque[Future[ExaminedBatch]] = deque()
        handed_out = self._examined
        while self._examined < self._register.count:
            waiting = self._register.count - handed_out
            alone = threads == 1 or waiting < 2 * SMALLEST_BATCH or handed_out < ALONE_UNTIL
            if alone and not running:
                end = handed_out + min(waiting, self._batch)
                self._take_in(self._examine(self._register.masks(handed_out, end)))
                handed_out = end
            elif waiting and len(running) < 2 * threads:
                size = min(max(waiting // threads, SMALLEST_BATCH), waiting, self._batch)
                masks = self._register.masks(handed_out, handed_out + size)
                running.append(pool.submit(self._examine, masks))
                handed_out += size
            else:
                self._take_in(running.popleft().result())

    def _examine(self, masks: Indices) -> ExaminedBatch:
        """Examine the active sets `masks` with this thread's examiner."""
        if not hasattr(self._local, "examiner"):
            space = self._space
            self._local.examiner = Examiner(
                space.M, space.sides, space.result_v, space.result_x, self._batch
            )
        return self._local.examiner.examine(masks)

    def _take_in(self, batch: ExaminedBatch) -> None:
        """Add the regions of an examined `batch` to the results, and queue its proposals."""
        batch = batch._replace(
            proposals=self._register.enrol(batch.proposals),
            proposal_facets=batch.proposal_facets + self._facets,
        )
        for name, part in zip(batch._fields, batch, strict=True):
            if name not in self._piles:
                self._piles[name] = _Pile(part)
            self._piles[name].add(part)
        self._examined += len(batch.kept)
        self._regions += len(batch.facet_counts)
        self._facets += len(batch.rows)
        self._report()

    def _report(self) -> None:
        """Show the search's progress, and raise if it has passed a limit."""
        self._watch.report(self._regions, self._examined, self._register.count)

    def _probe_open_facets(self, facets: Indices) -> None:
        """Queue the active sets just past the `facets` behind which no region is known."""
        starts = self.starts()
        kept = self.collect("kept")
        rows: Array = self.collect("rows")
        centres: Array = self.collect("centres")
        sets = [np.zeros((0, self._bytes), dtype=np.uint8)]
        behind = []
        regions = np.searchsorted(starts, facets, "right") - 1
        for facet, region in zip(facets.tolist(), regions.tolist(), strict=True):
            region_rows = rows[starts[region] : starts[region + 1]]
            place = facet - starts[region]
            beyond = self._prober.beyond(region_rows, centres[region], place, self._register, kept)
            sets += beyond
            behind += [facet] * len(beyond)
            self._report()
        self._piles["proposals"].add(self._register.enrol(np.concatenate(sets)))
        self._piles["proposal_facets"].add(np.array(behind))

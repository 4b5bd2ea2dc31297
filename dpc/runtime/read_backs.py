"""Noticing a read-back that shows each write a cycle late.

The controller builds each move on the read-back, so a late one can make a sound loop swing.
"""

from collections import deque

import numpy as np

from dpc.common.arrays import Array, Flags

#: A read-back is late if it is this many times nearer to an older write than to the last.
NEARER_FACTOR = 10.0
#: That counts only where its move differs from the one before by this share. On a smooth ramp, a
#: valve that merely lags looks the same.
ROUGHNESS_SHARE = 0.3
#: A read-back is called late once that has been so in this many cycles more than not.
LATE_CYCLES = 5
#: It does harm where it misses the last write by this share of its input's range.
HARMFUL_SHARE = 0.03


class ReadBackWatch:
    """Compares each cycle's read-backs with the last writes, for inputs with these `ranges`."""

    def __init__(self, ranges: Array) -> None:
        self._harmful_misses = HARMFUL_SHARE * ranges
        unknown = [np.full(len(ranges), np.nan)] * 3
        self._writes = deque(unknown, maxlen=3)
        self._read_backs = deque(unknown, maxlen=3)
        self._late_counts = np.zeros(len(ranges))
        self._harmful_counts = np.zeros(len(ranges))

    @property
    def is_late(self) -> Flags:
        """For each input, whether its read-back keeps showing an older write."""
        return self._late_counts >= LATE_CYCLES

    @property
    def does_harm(self) -> Flags:
        """For each input, whether that goes with large moves."""
        return self._harmful_counts >= LATE_CYCLES

    def take(self, read_backs: Array) -> None:
        """Judge the `read_backs` of a new cycle."""
        self._read_backs.append(read_backs)
        *older, last = self._writes
        miss = np.abs(read_backs - last)
        shows_older = NEARER_FACTOR * np.fmin(*np.abs(read_backs - older)) < miss
        earlier_move, move = np.diff(self._read_backs, axis=0)
        is_telling = (move != 0) & (np.abs(move - earlier_move) > ROUGHNESS_SHARE * np.abs(move))
        votes = np.where(shows_older, 1, -1) * is_telling
        harmful_votes = np.where(miss > self._harmful_misses, votes, -0.25)
        self._late_counts = (self._late_counts + votes).clip(0, 2 * LATE_CYCLES)
        self._harmful_counts = (self._harmful_counts + harmful_votes).clip(0, LATE_CYCLES)

    def note_writes(self, written: Array) -> None:
        """Remember what was `written` in this cycle, with NaN for an input that was not."""
        self._writes.append(written)

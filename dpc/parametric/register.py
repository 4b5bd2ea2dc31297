"""The active sets that a search has met, numbered in the order of their arrival.

It is a hash table with linear probing. Every proposal of every thread passes through it, and a
dictionary of bytes would take several times the memory, and a tenth of the search's time.
"""

import numpy as np

from dpc.common.arrays import Indices

#: The number of a set that has not been met.
UNMET = -1
#: The starting value of the 64-bit FNV-1a hash, by which a set's bytes are mixed.
_START = 0xCBF29CE484222325
#: The multiplier of that hash.
_PRIME = 0x100000001B3
#: The multiplier that spreads the hash into its upper bits, which choose the slot.
_SPREAD = 0x9E3779B97F4A7C15
#: The mask that keeps 64 bits.
_WORD = 2**64 - 1


class Register:
    """A numbered collection of `count` active sets, as bit masks of `width` bytes."""

    def __init__(self, width: int) -> None:
        self.sets = np.zeros((0, width), dtype=np.uint8)
        self.count = 0
        self._reserve(256)

    def masks(self, first: int, end: int) -> Indices:
        """Return the sets with these numbers. Later arrivals leave them as they are."""
        return np.asarray(self.sets)[first:end]

    def find(self, sets: Indices, index: int) -> int:
        """Return the number of ``sets[index]``, or `UNMET`."""
        return self.slots[self._slot(sets, index)]

    def enrol(self, sets: Indices) -> Indices:
        """Return the number of each of `sets`; those that are new get the next ones."""
        self._reserve(self.count + sets.shape[0])
        self.numbers = np.empty(sets.shape[0], dtype=np.int32)
        for index in range(sets.shape[0]):
            slot = self._slot(sets, index)
            if self.slots[slot] < 0:
                self.slots[slot] = self.count
                for byte in range(sets.shape[1]):
                    self.sets[self.count, byte] = sets[index, byte]
                self.count += 1
            self.numbers[index] = self.slots[slot]
        return np.asarray(self.numbers)

    def _slot(self, sets: Indices, index: int) -> int:
        """Return the slot where ``sets[index]`` is, or else the free slot where it belongs."""
        mixed = _START
        last = self.slots.shape[0] - 1
        for byte in range(sets.shape[1]):
            entry = int(sets[index, byte])
            mixed = (mixed ^ entry) * _PRIME & _WORD
        slot = ((mixed * _SPREAD & _WORD) >> 32) & last
        while self.slots[slot] >= 0 and not self._holds(self.slots[slot], sets, index):
            slot = (slot + 1) & last
        return slot

    def _holds(self, number: int, sets: Indices, index: int) -> bool:
        """Say whether the registered set `number` equals ``sets[index]``."""
        for byte in range(sets.shape[1]):  # noqa: SIM110
            if self.sets[number, byte] != sets[index, byte]:
                return False
        return True

    def _reserve(self, count: int) -> None:
        """Make room for `count` sets, with at least half of the slots free."""
        if count <= self.sets.shape[0]:
            return
        known = self.masks(0, self.count)
        room = 1 << int(2 * count - 1).bit_length()
        self.sets = np.zeros((room, known.shape[1]), dtype=np.uint8)
        self.slots = np.full(2 * room, UNMET, dtype=np.int32)
        self.count = 0
        self.enrol(known)

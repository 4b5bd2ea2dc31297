"""A valve that does not follow its input at once: backlash, or sticking and slipping."""

from itertools import accumulate
from typing import NamedTuple

import numpy as np

from dpc.common.arrays import Array

#: Play has a width and a start, so it takes this many moves to test it beside a gain.
LEAST_MOVES = 4


class Valve(NamedTuple):
    """The play between one input and the stem that really moves the plant."""

    input: int
    width: float  # in the input's unit
    slips: bool  # whether the stem then jumps to the input; with backlash it is dragged behind
    start: float = 0.0  # where the stem began within its play, from −1 to 1

    def stem(self, u: Array) -> Array:
        """Return how far the stem has moved under the input `u`, which was zero before."""
        reach = self.width if self.slips else self.width / 2
        start = self.start * reach

        def slipped(stem: float, wanted: float) -> float:
            return wanted if abs(wanted - stem) > reach else stem

        def dragged(stem: float, wanted: float) -> float:
            return min(max(stem, wanted - reach), wanted + reach)

        changes = np.diff(u, prepend=np.nan) != 0
        positions = accumulate(
            u[changes].tolist(), slipped if self.slips else dragged, initial=start
        )
        return np.array(list(positions))[np.cumsum(changes)] - start

    def describe(self) -> str:
        """Return what the valve does, as words that follow its name."""
        if self.slips:
            return f"sticks until it is asked for a change of {self.width:.2g}"
        return f"has a backlash of {self.width:.2g}"


def shows_play(u: Array) -> bool:
    """Say whether the input `u` could show any play: it must turn back, and have three levels.

    Between two levels, play only looks like a smaller gain. And with a few moves it fits anything.
    """
    moves = np.diff(u)
    turns_back = moves.min(initial=0) < 0 < moves.max(initial=0)
    return bool(turns_back and np.count_nonzero(moves) >= LEAST_MOVES and len(np.unique(u)) > 2)

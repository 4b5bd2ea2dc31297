"""A valve that does not follow its input at once: backlash, or sticking and slipping."""

from itertools import accumulate
from typing import NamedTuple

import numpy as np

from dpc.common.arrays import Array


class Valve(NamedTuple):
    """The play between one input and the stem that really moves the plant."""

    input: int
    width: float  # in the input's unit
    slips: bool  # whether the stem then jumps to the input; with backlash it is dragged behind

    def stem(self, u: Array, start: float) -> Array:
        """Return the stem's position under the input `u`, if it stood at `start` before."""
        reach = self.width if self.slips else self.width / 2

        def slipped(stem: float, wanted: float) -> float:
            return wanted if abs(wanted - stem) > reach else stem

        def dragged(stem: float, wanted: float) -> float:
            return min(max(stem, wanted - reach), wanted + reach)

        changes = np.diff(u, prepend=np.nan) != 0
        positions = accumulate(
            u[changes].tolist(), slipped if self.slips else dragged, initial=start
        )
        return np.array(list(positions))[np.cumsum(changes)]

    def describe(self) -> str:
        """Return what the valve does, as words that follow its name."""
        if self.slips:
            return f"sticks until it is asked for a change of {self.width:.2g}"
        return f"has a backlash of {self.width:.2g}"


def shows_play(u: Array) -> bool:
    """Say whether the input `u` could show any play: it must turn back, and have three levels.

    Between two levels, play only looks like a smaller gain.
    """
    moves = np.diff(u)
    return bool(moves.min(initial=0) < 0 < moves.max(initial=0)) and len(np.unique(u)) > 2

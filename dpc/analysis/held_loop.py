"""What a review says of the loop that is left while some inputs stand still."""

from typing import NamedTuple

import numpy as np

from dpc.analysis.performance import Performance
from dpc.common.arrays import Array
from dpc.common.display import as_list


class HeldLoop(NamedTuple):
    """The figures of the other inputs' loop, while some are in manual or rest on their bounds."""

    names: tuple[str, ...]  # of the inputs that stand still
    is_usual: bool  # whether prices put them on their bounds in ordinary service
    peak: float  # of the sensitivity; infinite if the loop is unstable
    travel: Array

    @classmethod
    def from_performance(cls, performance: Performance, is_usual: bool) -> "HeldLoop":
        """Return the figures of the loop in `performance`, which has some inputs held."""
        names = tuple(performance.layout.input_names[j] for j in performance.held)
        travel = performance.travel if is_usual else np.zeros(performance.layout.inputs)
        return cls(names, is_usual, performance.peak, travel)

    def __str__(self) -> str:
        """Return one sentence on how robust this loop is."""
        state = "shut or wide open" if self.is_usual else "in manual"
        effect = f"the sensitivity peaks at {self.peak:.3g}"
        if np.isinf(self.peak):
            effect = "the other inputs CANNOT HOLD the plant"
        return f"With {as_list(list(self.names))} {state}, {effect}."

"""The signals that the parameter gives for the planned samples."""

import numpy as np
from numpy.typing import ArrayLike

from dpc.common.arrays import Array
from dpc.layout import Layout, Signal


class Preview:
    """Maps over (ρ, 1), where ρ are the entries of the parameter at `places`.

    A signal that is not given for every sample stays at its newest value.
    """

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._fixed = dict(layout.fixed_parameters)
        present = {place for place, entry in enumerate(layout.entries) if entry.sample >= 0}
        used = present.union(layout.places_at(Signal.DISTURBANCE))
        self.places = sorted(used.difference(layout.places_at(Signal.STATE), self._fixed))

    def of(self, signal: Signal, otherwise: ArrayLike) -> Array:
        """Return the map to `signal` at each planned sample, (steps, channels, ρ and 1).

        It is constant at `otherwise` if the parameter does not hold the signal.
        """
        layout = self._layout
        width = len(self.places) + 1
        entries = np.zeros((len(layout.entries), width))
        entries[self.places] = np.eye(width - 1, width)
        entries[list(self._fixed), -1] = list(self._fixed.values())
        if not layout.places(signal):
            return np.tile(np.outer(np.asarray(otherwise), np.eye(width)[-1]), (layout.steps, 1, 1))
        return entries[layout.places_ahead(signal)]

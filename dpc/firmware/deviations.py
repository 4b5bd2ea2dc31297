"""The parameter as deviations, so that a high level costs no digits in the exported solver.

Each sample of a signal is measured from its newest one, as is an output's set point, and the newest
from the operating point. The difference of two near numbers is exact, however large they are.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np

from dpc.common.arrays import Array, Indices
from dpc.layout import Layout, Signal


@dataclass(frozen=True, eq=False)
class Deviations:
    """Entry j is measured from entry ``anchors[j]``, or from ``origin[j]`` if that is itself."""

    anchors: Indices
    origin: Array

    @classmethod
    def around(cls, rest: Array, layout: Layout, real: np.dtype[Any]) -> "Deviations":
        """Return the deviations for a parameter that is `rest` in operation, in type `real`."""
        anchors = np.arange(len(rest))
        for places in chain(*map(layout.places, Signal)):
            anchors[places] = places[-1]
        set_points = layout.places(Signal.REFERENCE)
        for j, newest in zip(layout.measured, layout.places_at(Signal.MEASURED), strict=False):
            anchors[set_points[j] if set_points else []] = newest
        with np.errstate(over="ignore"):
            origin = np.nan_to_num(rest.astype(real)).astype(float)
        return cls(anchors, np.where(anchors == np.arange(len(rest)), origin, 0.0))

    @property
    def levels(self) -> Indices:
        """Whether each entry is measured from the origin."""
        return self.anchors == np.arange(len(self.anchors))

    def of(self, theta: Array) -> Array:
        """Return the deviations of parameters along the last axis."""
        return theta - np.where(self.levels, self.origin, theta[..., self.anchors])

    @cached_property
    def undoing(self) -> Array:
        """The matrix that gives the parameter back: θ = ``undoing @ (deviations + origin)``."""
        undoing = np.eye(len(self.anchors))
        undoing[np.arange(len(undoing)), self.anchors] = 1.0
        return undoing

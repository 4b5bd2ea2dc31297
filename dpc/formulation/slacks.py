"""The slacks of soft bounds.

There is one for each output, or for each set of outputs that rows of a polyhedron combine. It is
the most by which those rows are passed within the horizon. Where prices press the plan against a
bound, that would let one sample excuse all others, and each sample has slacks of its own.
"""

from typing import NamedTuple

import numpy as np

from dpc.common.arrays import Array, Flags, as_vector, ones_where_zero
from dpc.geometry.polyhedron import Polyhedron


class Slacks(NamedTuple):
    """The slack variables that soften some stacked rows of bounds, and their weights."""

    relief: Array  # how much of each slack relaxes each row, (rows, slacks)
    weights: Array  # of their squares

    @classmethod
    def from_bounds(cls, bounds: Polyhedron, weights: Array | None) -> "Slacks":
        """Return the slacks of `bounds` at one sample.

        `weights` has one entry, or one for each channel; None makes the bounds hard.
        """
        p = bounds.dimension
        if weights is not None:
            each = np.resize(weights, p) if len(weights) == 1 else weights
            weights = as_vector(each, p, "soft_outputs", "one per output", False)
        if weights is None or len(bounds.b) == 0:
            return cls(np.zeros((len(bounds.b), 0)), np.zeros(0))
        absent, group = np.unique(bounds.A == 0, axis=0, return_inverse=True)
        length = ones_where_zero(np.linalg.norm(bounds.A, axis=1))
        # A row that combines outputs is as firm as the firmest of them.
        firmest = np.where(absent, weights.min(), weights).max(axis=1)
        soft = np.isfinite(firmest)
        return cls(length[:, None] * np.eye(len(absent))[group.ravel()][:, soft], firmest[soft])

    def over(self, samples: int, shared: bool) -> "Slacks":
        """Return the slacks for this number of `samples`, which have the same ones if `shared`."""
        if shared:
            return Slacks(np.tile(self.relief, (samples, 1)), self.weights)
        return Slacks(np.kron(np.eye(samples), self.relief), np.tile(self.weights, samples))

    def used_by(self, rows: Flags) -> "Slacks":
        """Return only the slacks that relax at least one of these `rows`."""
        used = self.relief[rows].any(axis=0)
        return Slacks(self.relief[:, used], self.weights[used])

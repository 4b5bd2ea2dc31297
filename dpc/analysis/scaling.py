"""The sizes by which signals are scaled, so that figures do not depend on their units."""

from dataclasses import dataclass

import numpy as np

from dpc.common.arrays import Array, nonzero
from dpc.prediction.linear_system import LinearSystem

#: Without a record, an input's size is this share of its range.
SWING = 0.1
#: An output's size is then what the inputs can do to it within so many samples, or within as many
#: as there are states.
FELT_WITHIN = 10


@dataclass(frozen=True, eq=False)
class Scaling:
    """Of the commanded inputs and of the outputs: in a record, their standard deviations."""

    inputs: Array
    outputs: Array
    ranges: Array  # of the inputs; infinite where a side is free
    noise: Array  # the covariance of the sensors' noise; zero where nothing tells it

    @classmethod
    def of(
        cls,
        plant: LinearSystem,
        commanded: list[int],
        ranges: Array,
        spreads: Array | None,
        noise: Array,
    ) -> "Scaling":
        """`spreads` are the deviations of a record's inputs and then outputs, if there is one."""
        A, B, C, D = plant
        if spreads is not None:
            return cls(nonzero(spreads[commanded]), nonzero(spreads[-len(C) :]), ranges, noise)
        inputs = nonzero(np.where(np.isfinite(ranges), SWING * ranges, 1.0))
        B, D = B[:, commanded] * inputs, D[:, commanded] * inputs
        T = LinearSystem(A, B, C, D).over(max(FELT_WITHIN, len(A) + 1))[1]
        return cls(inputs, nonzero(np.abs(T[-len(C) :]).sum(axis=1)), ranges, noise)

    def plant(self, plant: LinearSystem, commanded: list[int]) -> LinearSystem:
        """From the scaled commanded inputs to the scaled outputs."""
        A, B, C, D = plant.from_inputs(commanded)
        rows = self.outputs[:, None]
        return LinearSystem(A, B * self.inputs, C / rows, D * self.inputs / rows)

"""The sizes by which signals are scaled, so that figures do not depend on their units."""

from dataclasses import dataclass

import numpy as np

from dpc.common.arrays import Array, ones_where_zero
from dpc.formulation.options import Options
from dpc.identification.identification import Identification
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
    def from_plant(
        cls,
        plant: LinearSystem,
        commanded: list[int],
        measured: list[int],
        options: Options,
        found: Identification | None,
        noisy: Identification | None = None,
    ) -> "Scaling":
        """From the record that was `found`, if there is one. The noise may be another's."""
        p, noisy = len(plant.C), noisy or found
        ranges = np.diff(options.u_bounds.box(len(commanded)), axis=0)[0]
        noise = noisy.models.sensor_noise if noisy else np.zeros((p, p))
        if (given := options.measurement_noise) is not None:
            noise = given.full(given.channels or p)
        if len(noise) < p:  # it was given for the measured outputs alone
            noise = np.eye(p)[:, measured] @ noise @ np.eye(p)[measured]
        if found and (deviations := found.deviations) is not None:
            return cls(
                ones_where_zero(deviations[commanded]),
                ones_where_zero(deviations[-p:]),
                ranges,
                noise,
            )
        inputs = ones_where_zero(np.where(np.isfinite(ranges), SWING * ranges, 1.0))
        A, B, C, D = plant.from_inputs(commanded)
        T = LinearSystem(A, B * inputs, C, D * inputs).over(max(FELT_WITHIN, len(A) + 1))[1]
        return cls(inputs, ones_where_zero(np.abs(T[-p:]).sum(axis=1)), ranges, noise)

    def plant(self, plant: LinearSystem, commanded: list[int]) -> LinearSystem:
        """From the scaled commanded inputs to the scaled outputs."""
        A, B, C, D = plant.from_inputs(commanded)
        rows = self.outputs[:, None]
        return LinearSystem(A, B * self.inputs, C / rows, D * self.inputs / rows)

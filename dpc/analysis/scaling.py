"""The sizes by which signals are scaled, so that figures do not depend on their units."""

from dataclasses import dataclass

import numpy as np

from dpc.common.arrays import Array, ones_where_zero
from dpc.formulation.options import Options
from dpc.identification.identification import Identification
from dpc.prediction.linear_system import LinearSystem

#: Without a record, an input's size is this share of its range.
INPUT_SIZE_SHARE = 0.1
#: An output's size is then what the inputs can do to it within this many samples, or within as many
#: as there are states.
EFFECT_SAMPLES = 10


@dataclass(frozen=True, eq=False)
class Scaling:
    """The usual size of each commanded input and each output: in a record, its deviation."""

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
        identification: Identification | None,
        noise_from: Identification | None = None,
    ) -> "Scaling":
        """Take the sizes from the records of `identification`, or else from `plant` and its bounds.

        The noise is that of the options, or else of `noise_from`, or else of `identification`.
        """
        p = len(plant.C)
        ranges = _input_ranges(options, len(commanded))
        noise_from = noise_from or identification
        noise = noise_from.model.sensor_noise if noise_from else np.zeros((p, p))
        if options.measurement_noise is not None:
            noise = options.measurement_noise.full(options.measurement_noise.channels or p)
        if len(noise) < p:  # it was given for the measured outputs alone
            noise = np.eye(p)[:, measured] @ noise @ np.eye(p)[measured]
        deviations = identification.model.examined.deviations if identification else None
        if deviations is not None:
            inputs, outputs = deviations[commanded], deviations[-p:]
        else:
            inputs = ones_where_zero(np.where(np.isfinite(ranges), INPUT_SIZE_SHARE * ranges, 1.0))
            A, B, C, D = plant.from_inputs(commanded)
            T = LinearSystem(A, B * inputs, C, D * inputs).over(max(EFFECT_SAMPLES, len(A) + 1))[1]
            outputs = np.abs(T[-p:]).sum(axis=1)
        return cls(ones_where_zero(inputs), ones_where_zero(outputs), ranges, noise)

    def plant(self, plant: LinearSystem, commanded: list[int]) -> LinearSystem:
        """Return `plant` from its scaled `commanded` inputs to its scaled outputs."""
        A, B, C, D = plant.from_inputs(commanded)
        by_output = self.outputs[:, None]
        return LinearSystem(A, B * self.inputs, C / by_output, D * self.inputs / by_output)


def _input_ranges(options: Options, m: int) -> Array:
    """Return the range of each of `m` inputs; a shared budget limits a side that is left free."""
    box = options.u_bounds.box(m)
    if not np.isfinite(box).all():
        box = np.where(np.isfinite(box), box, options.u_bounds.enclosing_box(m))
    return box[1] - box[0]

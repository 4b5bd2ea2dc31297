"""The plants that fit a record. Each structure of model gives its own kind of such a set."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from dpc.common.arrays import Array, Complex
from dpc.data.matrices import deepest_matrices
from dpc.data.trajectory import Trajectory
from dpc.identification.dead_time import exact_dead_time
from dpc.identification.subspace import subspace_model
from dpc.prediction.linear_system import LinearSystem
from dpc.prediction.multi_step import Order
from dpc.prediction.state_model import StateModel


class NoiseModel(Protocol):
    """What the inputs leave unexplained, as filtered white noise."""

    @property
    def noise(self) -> Array:
        """The covariance of that white noise, (p, p)."""

    def shaping(self, angles: Array) -> Complex:
        """The filter's frequency response, (angles, p, p)."""


class ModelSet(Protocol):
    """What the designs, the review and the report ask of any structure."""

    @property
    def model(self) -> StateModel:
        """The best fit to the levels, with its operating point."""

    @property
    def delays(self) -> tuple[Array, Array]:
        """The first sample, (p, m), at which an input shows; and the part of that which is sure."""

    @property
    def noise_model(self) -> NoiseModel | None:
        """None where the record tells nothing of its noise; there are then no draws either."""

    @property
    def sensor_noise(self) -> Array:
        """Its covariance, (p, p)."""

    def plants(self, count: int) -> list[LinearSystem]:
        """The nominal plant, and so many draws of its uncertainty if it has any."""

    def design_model(self, past: int, order: Order) -> LinearSystem:
        """The plant for a load's estimator that has a window of `past` samples."""


@dataclass(frozen=True, eq=False)
class SubspaceModel:
    """The one plant of exact records; or of those that are too short to tell their noise."""

    records: list[Trajectory]
    past: int
    feedthrough: bool | None
    noise_model = None

    @cached_property
    def model(self) -> StateModel:
        data = deepest_matrices(self.records, self.past, 1, affine=True)
        return subspace_model(data, None, self.feedthrough)

    @cached_property
    def delays(self) -> tuple[Array, Array]:
        return (exact_dead_time(self.model.system),) * 2

    @property
    def sensor_noise(self) -> Array:
        return np.zeros((len(self.records[0].outputs),) * 2)

    def plants(self, count: int) -> list[LinearSystem]:
        return [self.model.system]

    def design_model(self, past: int, order: Order) -> LinearSystem:
        return self.model.system

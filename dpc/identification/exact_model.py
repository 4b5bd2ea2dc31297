"""The models that have one plant and no noise: that of exact records, and that of short ones."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from dpc.common.arrays import Array
from dpc.data.matrices import deepest_matrices
from dpc.errors import DataError
from dpc.identification.dead_time import Delays, exact_delays
from dpc.identification.plant_model import PlantModel
from dpc.identification.subspace import subspace_model
from dpc.identification.sufficiency import checked_matrices
from dpc.prediction.linear_system import LinearSystem
from dpc.prediction.multi_step import Order
from dpc.prediction.state_model import StateModel


@dataclass(frozen=True, eq=False)
class ExactModel(PlantModel):
    """The one linear plant that explains noise-free records. See `PlantModel` for the methods."""

    title: ClassVar[str] = "exact"
    is_noisy: ClassVar[bool] = False

    def plants(self, draws: int) -> list[LinearSystem]:
        """Return the one plant alone, whatever number of `draws` is asked for."""
        return [self.state_model.system]

    @cached_property
    def state_model(self) -> StateModel:
        """The plant as a subspace method finds it, with its operating point."""
        data = deepest_matrices(self.examined.records, self._window, 1, affine=True)
        return subspace_model(data, None, self.examined.feedthrough)

    def design_system(self, past: int, order: Order) -> LinearSystem:
        """Return the one plant; neither the window `past` nor the `order` changes it."""
        return self.system

    @cached_property
    def delays(self) -> Delays:
        """The samples that each input takes to show in each output, all of them certain."""
        delays = exact_delays(self.system)
        return Delays(estimated=delays, certain=delays)

    @property
    def noise_model(self) -> None:
        """None, since these records tell nothing of any noise."""
        return None

    @property
    def sensor_noise(self) -> Array:
        """A covariance of zero, since these records tell nothing of any noise."""
        return np.zeros((self.examined.output_count, self.examined.output_count))

    def require_plant(self) -> None:
        """Raise DataError unless the records are long and rich enough to determine the plant."""
        checked_matrices(self.examined.records, self._window, horizon=1)

    def least_window(self, design_system: LinearSystem, delay: int) -> int:
        """Return the plant's observability index, which the records show exactly."""
        return self._window

    def longest_horizon(self, past: int, design_system: LinearSystem) -> int:
        """Return the longest horizon for which the records have one sample for each unknown."""
        return self.examined.longest_horizon(past, len(design_system.A), samples_each=1.0)

    @property
    def _window(self) -> int:
        """The length of a window that holds the plant, and at least one sample."""
        return max(self.examined.observability_index, 1)


@dataclass(frozen=True, eq=False)
class ShortRecordModel(ExactModel):
    """A rough plant for records that are noisy, but too short to tell their noise.

    A controller that is built by hand can still be fitted to them; nothing else trusts them.
    """

    def require_plant(self) -> None:
        """Raise DataError, which says that the records are too short."""
        samples = sum(map(len, self.examined.records))
        raise DataError(
            f"The record is too short for a model: it has {samples} noisy samples. "
            "Record for longer."
        )

    def design_system(self, past: int, order: Order) -> LinearSystem:
        """Raise DataError, since a design for loads must know the noise."""
        raise DataError("max_sensitivity needs a model of the noise too; record for longer.")

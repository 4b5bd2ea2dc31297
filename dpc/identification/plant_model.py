"""`PlantModel`: the questions that every kind of identified model answers.

There are four kinds, each in its own file: the model of exact records, an ARX model, an ARX model
at one operating point, and lags with dead times. Designs, reviews and tuning ask these questions,
and so need not know which kind they have.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Protocol, TypeVar

import numpy as np

from dpc.common.arrays import Array, Complex
from dpc.data.findings import Finding, warnings_among
from dpc.data.matrices import DataMatrices
from dpc.data.size import MOST_HORIZON
from dpc.data.trajectory import Trajectory
from dpc.identification.arx import ArxFit
from dpc.identification.arx_draws import REVIEW_DRAWS
from dpc.identification.dead_time import Delays
from dpc.identification.examined import ExaminedRecords
from dpc.identification.gains import Gains
from dpc.identification.lags import LagPath
from dpc.identification.nonlinearity import Nonlinearity
from dpc.identification.oversampling import oversampling_findings
from dpc.identification.responses import Responses, responses_of_system
from dpc.prediction.linear_system import LinearSystem
from dpc.prediction.multi_step import Order
from dpc.prediction.state_model import StateModel

Result = TypeVar("Result")


class NoiseModel(Protocol):
    """What the inputs leave unexplained of the outputs, as filtered white noise."""

    @property
    def noise(self) -> Array:
        """The covariance of that white noise, (p, p)."""

    def shaping(self, angles: Array) -> Complex:
        """Return the filter's frequency response at these `angles`, as (angles, p, p)."""


class DesignMargin(NamedTuple):
    """How much a design must allow for a model's error."""

    draws: int  # it must hold on this many drawn plants,
    error_factor: float  # with their errors made this many times as large,
    peak_factor: float  # and may there pass the limit on the sensitivity's peak by this factor


@dataclass(frozen=True, eq=False)
class PlantModel(ABC):
    """A model of the plant behind some records: its system, draws, noise, rest and findings."""

    examined: ExaminedRecords

    #: This is the value of `identify`'s argument `structure` that gives this kind of model.
    structure: ClassVar[str] = "arx"
    #: A controller with these options fits the same kind of model to the same records.
    refit_options: ClassVar[dict[str, str]] = {}
    #: `tune` tries these values of `order` in turn; it is empty where the order is settled.
    order_choices: ClassVar[tuple[Order, ...]] = ()
    #: This names the kind in the printed model.
    title: ClassVar[str]
    #: This names the model in a review.
    review_title: ClassVar[str] = "the model that fits the record best"
    #: A review closes the loop around this many draws.
    review_draws: ClassVar[int] = REVIEW_DRAWS
    #: A design for loads allows this margin for the model's error.
    design_margin: ClassVar[DesignMargin] = DesignMargin(16, 1.0, 1.08)
    #: This says whether the model has noise, and so draws that differ from the best plant.
    is_noisy: ClassVar[bool] = True
    #: This says whether the model is quick to simulate over records of any length.
    replays_whole_records: ClassVar[bool] = False
    #: This says whether the model holds only near one operating point of a schedule.
    is_local: ClassVar[bool] = False

    # The system and its draws.

    @abstractmethod
    def plants(self, draws: int) -> list[LinearSystem]:
        """Return the best plant, and a number of `draws` from its uncertainty if it has any."""

    @property
    def system(self) -> LinearSystem:
        """The best plant, in deviations from its point of rest."""
        return self.plants(REVIEW_DRAWS)[0]

    @property
    def dt(self) -> float | None:
        """The model's sample time; None if the records have none."""
        return self.examined.records[0].dt

    def at_record_rate(self) -> "PlantModel":
        """Return the model at the sample time of its records, which most kinds never leave."""
        return self

    @property
    @abstractmethod
    def state_model(self) -> StateModel:
        """The best plant with its operating point, and with the map from a window to its state."""

    @abstractmethod
    def design_system(self, past: int, order: Order) -> LinearSystem:
        """Return the plant that a design for loads predicts with, given a window of `past`."""

    def step_responses(self, draws: int, samples: int) -> Iterator[Array]:
        """Yield the step responses of the best plant and of the `draws`, each (samples, p, m)."""
        return (plant.step_responses(samples) for plant in self.plants(draws))

    @property
    @abstractmethod
    def delays(self) -> Delays:
        """The samples that each input takes to show in each output."""

    def may_be_delayed_by(self, samples: int) -> bool:
        """Say quickly whether any delay could be as long as this number of `samples`."""
        return True

    @cached_property
    def gains(self) -> Gains:
        """The steady gains, or the slopes where the plant integrates, with their errors."""
        return Gains.from_plants(self.plants(REVIEW_DRAWS), self.dt or 1.0)

    def describe_dynamics(self, output: int, input_: int, unit: str) -> str:
        """Return what the printed model adds after the gain and the dead time of one effect."""
        return ""

    def main_path(self, output: int, input_: int) -> LagPath | None:
        """Return the lags of one effect, in the unit of `dt`; None if this model has none."""
        return None

    def without_input(self, input_: int) -> "PlantModel":
        """Return the model with no effect of one input. Most kinds keep their small estimate."""
        return self

    def responses(self, record: Trajectory, place: int) -> list[Responses]:
        """Return what the model makes of each output of a `record`, at this `place` in the list."""
        return responses_of_system(self.system, record)

    # The noise.

    @property
    @abstractmethod
    def noise_model(self) -> NoiseModel | None:
        """What the inputs leave unexplained; None where the records tell nothing of it."""

    @property
    @abstractmethod
    def sensor_noise(self) -> Array:
        """The covariance of the sensors' white noise, (p, p); zero where it is not known."""

    # The point of rest.

    @property
    def levels(self) -> Array:
        """The mean of each input and then each output, over the samples that the model is for."""
        return self.examined.means

    @property
    def rest(self) -> Array:
        """The inputs and then the outputs, nearest to `levels`, at which the plant stands still."""
        return self.state_model.rest_near(self.levels, self.examined.deviations)[1]

    # The findings.

    @cached_property
    def findings(self) -> tuple[Finding, ...]:
        """What the model shows of the records: that they are oversampled, or nonlinear."""
        nonlinearity = self.nonlinearity()
        return (*self._oversampling(), *([nonlinearity.finding] if nonlinearity else []))

    @property
    def doubts(self) -> list[Finding]:
        """The findings that whoever designs with this model must be warned of."""
        return warnings_among(self.examined.diagnosis.findings)

    def nonlinearity(self, unmeasured: tuple[int, ...] = ()) -> Nonlinearity | None:
        """Return how the plant changes with a signal other than the `unmeasured` outputs, if so."""
        return None

    def nonlinearity_in_range(self, unmeasured: tuple[int, ...] = ()) -> Nonlinearity | None:
        """Return that `nonlinearity`, if it lies within the range that this model stands for."""
        return self.nonlinearity(unmeasured)

    def require_plant(self) -> None:
        """Raise DataError, saying what to record, if this kind of model has learnt no plant."""
        return None

    def _oversampling(self) -> list[Finding]:
        """Return a finding if the records are sampled far faster than this model moves."""
        noise = self.noise_model.noise if self.noise_model else self.sensor_noise
        deviations = np.sqrt(np.diag(noise))
        return oversampling_findings(self.step_responses, deviations, self.examined, self.dt)

    # What a controller takes from the records.

    def least_window(self, design_system: LinearSystem, delay: int) -> int:
        """Return the fewest samples that tell the state of a plant which answers after `delay`."""
        return delay + 1

    def longest_horizon(self, past: int, design_system: LinearSystem) -> int:
        """Return the longest horizon that the records can support beside a window of `past`."""
        return MOST_HORIZON

    def refuse_short_horizon(self, past: int, horizon: int) -> None:
        """Raise DataError if this kind cannot be tuned from records too short for `horizon`."""
        return None

    def design_matrices(self, data: DataMatrices, past: int, increments: bool) -> DataMatrices:
        """Return the matrices to fit a predictor to, given the whole records' matrices `data`."""
        return data

    def level_fit(self, past: int) -> ArxFit | None:
        """Return an ARX fit with which a schedule predicts levels from a window of `past` samples.

        Only a model at an operating point has one.
        """
        return None

    def remembered(self, key: Hashable, compute: Callable[[], Result]) -> Result:
        """Return what `compute` gives, and keep it under `key` for as long as the model lives."""
        if key not in self._memory:
            self._memory[key] = compute()
        return self._memory[key]

    @cached_property
    def _memory(self) -> dict[Hashable, Any]:
        """The results that `remembered` has kept."""
        return {}

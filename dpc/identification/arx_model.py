"""The ARX model of a noisy record, whether it was taken in open loop or under feedback."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, cast

import numpy as np

from dpc.common.arrays import Array, Flags, ones_where_zero
from dpc.data.hankel import Hankel, hankel
from dpc.errors import DataError
from dpc.identification.arx import (
    USUAL_WINDOW,
    ArxFit,
    deepest_matrix,
    fit_arx,
    for_each_input,
    observer_form,
)
from dpc.identification.arx_draws import DESIGN_DRAWS, best_and_draws, plants_from_diagnosis
from dpc.identification.dead_time import Delays, arx_delays
from dpc.identification.exact_model import ExactModel, ShortRecordModel
from dpc.identification.examined import ExaminedRecords
from dpc.identification.excerpt import busy_excerpt
from dpc.identification.nonlinearity import Nonlinearity
from dpc.identification.plant_model import PlantModel
from dpc.identification.subspace import reduce_arx
from dpc.prediction.linear_system import LinearSystem
from dpc.prediction.multi_step import Order
from dpc.prediction.state_model import StateModel

#: A design's model takes at most this share of the window, and leaves the rest to estimate a load.
WINDOW_SHARE = 2 / 3
#: A predictor needs this many noisy samples for each of its coefficients.
SAMPLES_PER_COEFFICIENT = 2.5


@dataclass(frozen=True, eq=False)
class ArxModel(PlantModel):
    """The ARX fits of the records' diagnosis, as a model. See `PlantModel` for the methods."""

    title: ClassVar[str] = "ARX"
    order_choices: ClassVar[tuple[Order, ...]] = "auto", None

    @property
    def one_step_fit(self) -> ArxFit:
        """The ARX fit whose window predicts best."""
        return cast(ArxFit, self.examined.diagnosis.arx_fit)

    def plants(self, draws: int) -> list[LinearSystem]:
        """Return the best fit's plant, and a number of `draws` from a longer fit's covariance."""
        diagnosis = self.examined.diagnosis
        return self.remembered(("plants", draws), lambda: plants_from_diagnosis(diagnosis, draws))

    @cached_property
    def state_model(self) -> StateModel:
        """The best fit in state space, with its operating point."""
        return observer_form(self.one_step_fit)

    def design_system(self, past: int, order: Order) -> LinearSystem:
        """Return a plant that a window of `past` samples holds, reduced to `order` if that is set.

        It starts from the longer fit, since a design guards against scatter but not against bias.
        """
        window = (self.examined.diagnosis.longer_fit or self.one_step_fit).past
        if order is None:
            window = min(window, max(int(WINDOW_SHARE * past), 1))
        else:
            holds_order = 0 if order == "auto" else -(-order // self.examined.output_count)
            window = max(window, self._usual_window, holds_order)
        return self.remembered(("design", window, order), lambda: self._refitted(window, order))

    @cached_property
    def delays(self) -> Delays:
        """The samples after which each response rises out of the fit's uncertainty."""
        return arx_delays(self.one_step_fit)

    def may_be_delayed_by(self, samples: int) -> bool:
        """Say whether the fit's window is long enough to hold a delay of this many `samples`."""
        return self.one_step_fit.past >= samples

    @property
    def noise_model(self) -> ArxFit:
        """The best fit, whose poles also shape its innovations."""
        return self.one_step_fit

    @cached_property
    def sensor_noise(self) -> Array:
        """The covariance of the white noise that the fit's errors resemble at high frequencies."""
        shaping = self.one_step_fit.shaping(np.linspace(np.pi / 4, np.pi, 100))
        innovations = self.one_step_fit.noise
        white = (shaping @ innovations @ shaping.conj().swapaxes(1, 2)).real.mean(axis=0)
        # No sensor is noisier than the innovations are.
        shrink = np.sqrt(np.minimum(np.diag(innovations) / ones_where_zero(np.diag(white)), 1))
        return white * np.outer(shrink, shrink)

    def nonlinearity(self, unmeasured: tuple[int, ...] = ()) -> Nonlinearity | None:
        """Return how the plant changes with a signal other than the `unmeasured` outputs, if so."""
        records, diagnosis = self.examined.records, self.examined.diagnosis
        return self.remembered(
            ("nonlinearity", unmeasured),
            lambda: Nonlinearity.from_records(records, diagnosis, unmeasured),
        )

    def longest_horizon(self, past: int, design_system: LinearSystem) -> int:
        """Return the longest horizon whose predictor the records can fit despite their noise."""
        other_coefficients = self.examined.output_count * past + len(design_system.A)
        return self.examined.longest_horizon(past, other_coefficients, SAMPLES_PER_COEFFICIENT)

    def refuse_short_horizon(self, past: int, horizon: int) -> None:
        """Raise DataError, since these noisy records cannot support `past` and `horizon`."""
        raise DataError(
            f"The record is too short to tune from: it cannot carry a window of {past} and a "
            f"horizon of {horizon}. Record for longer: with noise, a thousand samples or more are "
            "usual."
        )

    def _refitted(self, window: int, order: Order) -> LinearSystem:
        """Fit the records again with this `window`, and reduce the plant to `order` if set."""
        matrix = self._arx_matrix(window)
        fit = fit_arx(matrix, window, self._direct, window)
        if order is None:
            return best_and_draws(fit, fit, DESIGN_DRAWS)[0]  # the draws tell a drift from a mode
        return reduce_arx(matrix, fit, None if order == "auto" else order, self._direct).system

    def _arx_matrix(self, window: int) -> Hankel:
        """Return the centred Hankel matrix for an ARX fit with this `window`."""
        return hankel(self.examined.records, window + 1, affine=True)

    @property
    def _direct(self) -> Flags:
        """For each output and input, whether u(k) acts on y(k)."""
        direct = cast(Flags, self.examined.diagnosis.direct)
        return for_each_input(direct, self.examined.input_count)

    @cached_property
    def _usual_window(self) -> int:
        """The usual window of an ARX fit, or as much of it as the records can support."""
        matrix = deepest_matrix(busy_excerpt(self.examined.records), USUAL_WINDOW)
        return 1 if matrix is None else matrix.depth - 1


def model_without_lags(examined: ExaminedRecords) -> PlantModel:
    """Return the model that the `examined` records give with no further fit: ARX, or exact."""
    if examined.diagnosis.arx_fit is not None:
        return ArxModel(examined)
    return ExactModel(examined) if examined.is_exact else ShortRecordModel(examined)

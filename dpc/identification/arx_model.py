"""The ARX structure: the plants that fit a noisy record, whether in open loop or under feedback."""

from functools import cache, cached_property

import numpy as np

from dpc.common.arrays import Array, ones_where_zero
from dpc.data.hankel import Hankel, hankel
from dpc.data.trajectory import Trajectory
from dpc.identification.arx import USUAL_WINDOW, ArxModel, deepest_matrix, fit_arx, observer_form
from dpc.identification.arx_draws import DESIGN_DRAWS, draws_of
from dpc.identification.dead_time import noisy_dead_time
from dpc.identification.diagnosis import Diagnosis
from dpc.identification.excerpt import excerpt
from dpc.identification.local_records import LocalRecords
from dpc.identification.subspace import reduced_arx
from dpc.prediction.linear_system import LinearSystem
from dpc.prediction.multi_step import Order
from dpc.prediction.state_model import StateModel

#: The model of a design takes at most this share of the window, and leaves the rest to the design.
SHARE_OF_WINDOW = 2 / 3


class ArxModels:
    """A `ModelSet`. At an operating point, `local` stands for the records."""

    def __init__(
        self, records: list[Trajectory], diagnosis: Diagnosis, local: LocalRecords | None = None
    ) -> None:
        assert diagnosis.model and diagnosis.direct is not None
        self._records, self._local, self._arx = records, local, diagnosis.model
        self._higher, self._other = diagnosis.higher_order or self._arx, diagnosis.other_direct_term
        self._direct = np.tile(diagnosis.direct[:, None], len(records[0].inputs))
        self.noise_model = self._arx
        # Each is worked out once.
        self.plants, self._of_window = cache(self._plants), cache(self._fitted_to_window)

    @cached_property
    def model(self) -> StateModel:
        return observer_form(self._arx)

    @cached_property
    def delays(self) -> tuple[Array, Array]:
        return noisy_dead_time(self._arx)

    @cached_property
    def sensor_noise(self) -> Array:
        """That of the white noise which the record's errors resemble at high frequencies."""
        shaping, noise = self._arx.shaping(np.linspace(np.pi / 4, np.pi, 100)), self._arx.noise
        floor = (shaping @ noise @ shaping.conj().swapaxes(1, 2)).real.mean(axis=0)
        # No sensor is noisier than the innovations are.
        shrink = np.sqrt(np.minimum(np.diag(noise) / ones_where_zero(np.diag(floor)), 1))
        return floor * np.outer(shrink, shrink)

    def design_model(self, past: int, order: Order) -> LinearSystem:
        """It starts from the higher order: the design guards against scatter, but not bias."""
        if order is None:
            return self._of_window(
                min(self._higher.past, max(int(SHARE_OF_WINDOW * past), 1)), None
            )
        least = 0 if order == "auto" else -(-order // len(self._direct))
        return self._of_window(max(self._higher.past, self._usual_window, least), order)

    def of_levels(self, past: int) -> ArxModel:
        """A model that leaves about half of a window of `past` samples to estimate a load from."""
        delays = self.delays[0]
        window = min(max(past // 2, int(delays[np.isfinite(delays)].max(initial=0)) + 2), past - 1)
        return fit_arx(self._matrix(window), window, self._direct)

    def _plants(self, count: int) -> list[LinearSystem]:
        """Where the record leaves the direct term open, half of the draws have the other answer."""
        if self._other is None:
            return draws_of(self._arx, self._higher, count)
        others = draws_of(self._other, self._other, count // 2)[1:]
        return draws_of(self._arx, self._higher, count - count // 2) + others

    def _fitted_to_window(self, window: int, order: Order) -> LinearSystem:
        arx = fit_arx(matrix := self._matrix(window), window, self._direct, window)
        if order is None:
            return draws_of(arx, arx, DESIGN_DRAWS)[0]
        return reduced_arx(matrix, arx, None if order == "auto" else order, self._direct).system

    def _matrix(self, window: int) -> Hankel:
        if self._local:
            return self._local.centred(window)
        return hankel(self._records, window + 1, affine=True)

    @cached_property
    def _usual_window(self) -> int:
        """The usual window of a model, or as much of it as the records can carry."""
        matrix = deepest_matrix(excerpt(self._records), USUAL_WINDOW)
        return 1 if matrix is None else matrix.depth - 1

"""The ARX model at one operating point of a nonlinear plant."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from dpc.common.arrays import Array
from dpc.data.hankel import Hankel
from dpc.data.matrices import DataMatrices
from dpc.errors import DataError
from dpc.identification.arx import ArxFit, fit_arx
from dpc.identification.arx_model import ArxModel
from dpc.identification.examined import ExaminedRecords
from dpc.identification.local_records import LocalRecords


@dataclass(frozen=True, eq=False)
class LocalModel(ArxModel):
    """An ARX model whose fits hold near one operating point. This is all that a pickle keeps."""

    review_title: ClassVar[str] = "the model at this level"
    review_draws: ClassVar[int] = 60
    is_local: ClassVar[bool] = True

    def nonlinearity_in_range(self, unmeasured: tuple[int, ...] = ()) -> None:
        """Return None, since the plant is taken as linear within the range of one point."""
        return None


@dataclass(frozen=True, eq=False)
class LocalModelWithRecords(LocalModel):
    """A local model that still has the records weighted for its point, which a design needs."""

    local_records: LocalRecords

    @classmethod
    def from_records(
        cls, whole: ExaminedRecords, local_records: LocalRecords
    ) -> "LocalModelWithRecords":
        """Fit the model to `local_records`, which weight the `whole` records for one point."""
        diagnosis = local_records.diagnosis(whole.diagnosis)
        return cls(replace(whole, diagnosis=diagnosis), local_records)

    @property
    def levels(self) -> Array:
        """The mean of each input and then each output, near this point."""
        return self.local_records.means

    def design_matrices(self, data: DataMatrices, past: int, increments: bool) -> DataMatrices:
        """Return matrices like the whole records' `data`, but weighted for this point."""
        before = self.local_records.before
        after = self.local_records.depth - before
        if past > before or data.horizon > after:
            raise DataError(
                "This identification is one point of a schedule, and serves no more than "
                f"past={before} and horizon={after}. Lower those, or fit a ScheduledController "
                "with the new options to the record."
            )
        matrix = self.local_records.matrix(past, data.horizon)
        return replace(data, matrix=matrix.increments() if increments else matrix.centred())

    def level_fit(self, past: int) -> ArxFit:
        """Return an ARX fit that leaves half of a window of `past` to estimate a load from."""
        delays = self.delays.estimated
        longest_delay = int(delays[np.isfinite(delays)].max(initial=0))
        window = min(max(past // 2, longest_delay + 2), past - 1)
        return fit_arx(self._arx_matrix(window), window, self._direct)

    def _arx_matrix(self, window: int) -> Hankel:
        """Return the centred Hankel matrix for an ARX fit with this `window`, near this point."""
        return self.local_records.arx_matrix(window)

"""Records together with what is known of them before a kind of model is chosen."""

from dataclasses import dataclass, replace

import numpy as np

from dpc.common.arrays import Array
from dpc.data.findings import Finding
from dpc.data.size import MOST_HORIZON
from dpc.data.trajectory import Trajectory, signals_of
from dpc.identification.diagnosis import Diagnosis, diagnose


@dataclass(frozen=True, eq=False)
class ExaminedRecords:
    """Records, their diagnosis, and the level and the size of each signal."""

    records: list[Trajectory]
    diagnosis: Diagnosis
    is_exact: bool  # whether a linear plant explains the records but for rounding
    observability_index: int  # a window that holds the plant of exact records; else zero
    means: Array  # of each input, and then of each output
    deviations: Array | None  # their standard deviations; early pickles have none
    feedthrough: bool | None = None  # what the user said of a direct term

    @classmethod
    def from_records(
        cls,
        records: list[Trajectory],
        observability_index: int | None,
        feedthrough: bool | None = None,
    ) -> "ExaminedRecords":
        """Diagnose `records`, which are exact if they have an `observability_index`."""
        is_exact = observability_index is not None
        signals = signals_of(records)
        return cls(
            records=records,
            diagnosis=diagnose(records, is_exact, feedthrough),
            is_exact=is_exact,
            observability_index=observability_index or 0,
            means=signals.mean(axis=1),
            deviations=np.array([signal.std() for signal in signals]),  # by rows, to save memory
            feedthrough=feedthrough,
        )

    @property
    def input_count(self) -> int:
        """The number of inputs, measured disturbances included."""
        return len(self.records[0].inputs)

    @property
    def output_count(self) -> int:
        """The number of outputs."""
        return len(self.records[0].outputs)

    @property
    def suggested_past(self) -> int:
        """The window to suggest: the one that predicts best, or else the observability index."""
        return self.diagnosis.best_window or max(self.observability_index, 1)

    def longest_horizon(self, past: int, other_coefficients: int, samples_each: float) -> int:
        """Return the longest horizon whose predictor the records can fit, with a window of `past`.

        The predictor has a coefficient for each input at each sample, and `other_coefficients`. The
        records must hold `samples_each` stretches for every one of them.
        """
        lengths = np.array([len(record) for record in self.records])
        horizons = np.arange(MOST_HORIZON + 1)
        stretches = (lengths[:, None] - past - horizons).clip(0).sum(axis=0)
        coefficients = self.input_count * (past + horizons) + other_coefficients
        return int(np.sum(stretches >= samples_each * coefficients)) - 1

    def with_findings(self, findings: list[Finding]) -> "ExaminedRecords":
        """Return a copy whose diagnosis has these `findings` in place of the present ones."""
        return replace(self, diagnosis=replace(self.diagnosis, findings=tuple(findings)))

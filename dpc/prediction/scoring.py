"""How well a predictor does on a record."""

from collections.abc import Callable, Iterator

import numpy as np

from dpc.common.arrays import Array
from dpc.data.hankel import count_columns, stretches
from dpc.data.trajectory import Trajectory
from dpc.errors import DataError, warn

#: The stacked outputs, from windows of all signals that y(k) follows, and the stacked inputs.
Predicts = Callable[[Array, Array], Array]


def predictions(
    predictor: Predicts, records: list[Trajectory], past: int, horizon: int
) -> Iterator[tuple[Array, Array]]:
    """Measured and predicted outputs, (stretches, horizon, p), in blocks."""
    m, p, depth = len(records[0].inputs), len(records[0].outputs), past + horizon
    for block in stretches(records, depth):
        u_p, u_f, y_p, y_f = np.hsplit(block, [past * m, depth * m, depth * m + past * p])
        predicted = predictor(np.hstack([u_p, y_p, y_f[:, :p]]), u_f)
        yield y_f.reshape(-1, horizon, p), predicted.reshape(-1, horizon, p)


def fit_in_per_cent(
    predictor: Predicts, records: list[Trajectory], past: int, horizon: int
) -> Array:
    """100 (1 − ‖y − ŷ‖ / ‖y − mean y‖) for each output and each step ahead, (p, horizon)."""
    count = count_columns(records, past + horizon)
    if count < 2:
        raise DataError(
            f"The record is too short to score: it has {max(map(len, records))} samples, and at "
            f"least {past + horizon + 1} are needed (past + horizon + 1)."
        )
    first = None
    total, squares, errors = np.zeros((3, horizon, len(records[0].outputs)))
    for measured, predicted in predictions(predictor, records, past, horizon):
        first = measured[0] if first is None else first  # keeps the sums free of cancellation
        total += np.sum(measured - first, axis=0)
        squares += np.sum((measured - first) ** 2, axis=0)
        errors += np.sum((measured - predicted) ** 2, axis=0)
    spread = squares - total**2 / count
    if np.any(spread <= 0):
        warn("An output is constant in this record, so its fit is undefined and given as NaN.")
    return 100 * (1 - np.sqrt(errors / np.where(spread > 0, spread, np.nan))).T

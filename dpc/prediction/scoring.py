"""How well a predictor does on a record: its fit, and a plot."""

from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from dpc.common.arrays import Array
from dpc.common.axes import LEGEND_ABOVE, as_label, foreground, grid_axes, time_label
from dpc.data.hankel import count_columns, stretches
from dpc.data.trajectory import Trajectory
from dpc.errors import DataError, warn

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The stacked outputs, from windows of all signals that y(k) follows, and the stacked inputs.
Predicts = Callable[[Array, Array], Array]


def predictions(
    predictor: Predicts, records: list[Trajectory], past: int, horizon: int
) -> Iterator[tuple[Array, Array]]:
    """Yield the measured and predicted outputs of `records`, (stretches, horizon, p), in blocks."""
    m = len(records[0].inputs)
    p = len(records[0].outputs)
    depth = past + horizon
    for block in stretches(records, depth):
        u_p, u_f, y_p, y_f = np.hsplit(block, [past * m, depth * m, depth * m + past * p])
        predicted = predictor(np.hstack([u_p, y_p, y_f[:, :p]]), u_f)
        yield y_f.reshape(-1, horizon, p), predicted.reshape(-1, horizon, p)


def fit_in_per_cent(
    predictor: Predicts, records: list[Trajectory], past: int, horizon: int
) -> Array:
    """Return 100 (1 − ‖y − ŷ‖ / ‖y − mean y‖) for each output and each step ahead, (p, horizon)."""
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


def plot_prediction(
    predictor: Predicts,
    records: list[Trajectory],
    past: int,
    horizon: int,
    steps: int,
    ax: "Iterable[Axes] | Axes | None",
) -> "list[Axes]":
    """Draw each output and its prediction `steps` ahead; records follow one another."""
    fit = fit_in_per_cent(predictor, records, past, horizon)[:, steps - 1]
    measured = []
    predicted = []
    for record in records:
        ahead = np.full((len(record) + 1, len(fit)), np.nan)  # the last row parts the records
        first = past + steps - 1
        for _, block in predictions(predictor, [record], past, horizon):
            ahead[first : first + len(block)] = block[:, steps - 1]
            first += len(block)
        measured.append(np.vstack([record.outputs.T, ahead[-1]]))
        predicted.append(ahead)
    dt = records[0].dt
    axes = grid_axes(ax, len(fit))
    time = np.arange(sum(map(len, measured))) * (dt or 1)
    for j, (axis, name) in enumerate(zip(axes, records[0].output_names, strict=True)):
        axis.plot(
            time,
            np.vstack(measured)[:, j],
            color=foreground(),
            alpha=0.55,
            linewidth=1,
            label="measured",
        )
        label = f"predicted {steps} ahead (fit {fit[j]:.1f} %)"
        axis.plot(time, np.vstack(predicted)[:, j], color="C1", linewidth=1, label=label)
        axis.set_ylabel(as_label(name))
        axis.legend(**LEGEND_ABOVE)
    axes[-1].set_xlabel(time_label(dt))
    return axes

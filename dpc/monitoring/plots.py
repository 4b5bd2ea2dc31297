"""The plot of a check."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dpc.common.arrays import Array
from dpc.common.axes import LEGEND_ABOVE, as_label, foreground, grid_axes, time_label
from dpc.data.trajectory import Trajectory
from dpc.monitoring.change import Stretch
from dpc.monitoring.oscillation import Oscillation

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Marks(NamedTuple):
    """What a check's plot shows on top of the log."""

    stretches: list[Stretch]  # around the changes of the set point
    expected: dict[int, list[Array]]  # for each output and each of those, what the model expects
    oscillations: list[Oscillation]


def plot_check(
    records: list[Trajectory], marks: Marks, ax: "Iterable[Axes] | None"
) -> "list[Axes]":
    """Plot each output and then each input of `records`, end to end, with the `marks`."""
    first = records[0]
    names = first.output_names + first.input_names
    signals = np.hstack([np.vstack([record.outputs, record.inputs]) for record in records])
    starts = np.cumsum([0, *map(len, records)])
    time = np.arange(starts[-1]) * (first.dt or 1)
    grid = grid_axes(ax, len(names))
    for j, (axes, name, values) in enumerate(zip(grid, names, signals, strict=True)):
        is_output = j < len(first.outputs)
        axes.plot(time, values, "C0" if is_output else "C2", lw=1, label="measured" * is_output)
        if is_output and all(record.set_points is not None for record in records):
            set_points = np.hstack([np.asarray(record.set_points)[j] for record in records])
            axes.step(
                time, set_points, "--", color=foreground(), where="post", lw=1, label="set point"
            )
        axes.set_ylabel(as_label(name))
    for j, of_output in marks.expected.items():
        for (record, samples), expected in zip(marks.stretches, of_output, strict=True):
            grid[j].plot(time[starts[record] :][samples], expected, "C1", lw=1.2, label="the model")
    for oscillation in marks.oscillations:
        span = time[oscillation.samples]
        grid[oscillation.output].axvspan(
            *span[[0, -1]], color="C3", alpha=0.12, label="oscillation"
        )
    lines: dict[str, Any] = {}
    for axes in grid:
        handles, labels = axes.get_legend_handles_labels()
        lines.update(zip(labels, handles, strict=True))
    grid[0].legend(lines.values(), lines.keys(), **LEGEND_ABOVE | {"ncols": 4})
    grid[-1].set_xlabel(time_label(first.dt))
    return grid

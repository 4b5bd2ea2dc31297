"""Plots of closed-loop runs."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dpc.common.arrays import Array, as_floats
from dpc.common.axes import LEGEND_ABOVE, as_label, foreground, grid_axes, time_label
from dpc.data.records import require_alike
from dpc.data.trajectory import Trajectory
from dpc.errors import DataError
from dpc.geometry.bounds import BoundsLike, as_limits

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The colours of runs that are compared; red is for bounds.
RUN_COLOURS = "C0", "C1", "C2", "C4", "C5", "C6", "C7", "C8", "C9"


class Run(NamedTuple):
    """A record of a closed loop, with the set points and the bounds to plot beside it."""

    record: Trajectory
    reference: ArrayLike | None = None
    u_bounds: BoundsLike = None
    y_bounds: BoundsLike = None
    changing: Mapping[str, Array] = {}  # bounds by sample, in place of those


def draw_runs(runs: Mapping[str, Run], ax: "Iterable[Axes] | None") -> "list[Axes]":
    """Plot each output and then each input on its own axes, with the `runs` over each other.

    The set points and the bounds are those of the first run. The keys of `runs` go in the legend.
    """
    first = next(iter(runs.values()))
    record = first.record
    p, m = len(record.outputs), len(record.inputs)
    set_points = _set_points(first)
    bounds = [
        *_bounds_by_channel(first, first.y_bounds, "y_bounds", p),
        *_bounds_by_channel(first, first.u_bounds, "u_bounds", m),
    ]
    for name, run in runs.items():
        require_alike(run.record, f"The run {name}", record.input_names, record.output_names, None)

    axes = grid_axes(ax, p + m)
    first_time = np.arange(len(record)) * (record.dt or 1)
    run_lines = {}
    guide_lines = {}
    for j, signal_name in enumerate(record.output_names + record.input_names):
        axis = axes[j]
        style = "default" if j < p else "steps-post"
        for k, (name, run) in enumerate(runs.items()):
            colour = RUN_COLOURS[k % len(RUN_COLOURS)] if len(runs) > 1 or j < p else "C2"
            values = np.vstack([run.record.outputs, run.record.inputs])[j]
            time = np.arange(len(values)) * (run.record.dt or record.dt or 1)
            (line,) = axis.plot(time, values, lw=1.2, color=colour, drawstyle=style)
            if name:
                run_lines[as_label(name, 60)] = line
        if j < p and np.isfinite(set_points[j]).any():
            (guide_lines["reference"],) = axis.step(
                first_time, set_points[j], "--", color=foreground(), where="post", lw=1
            )
        for side in bounds[j]:
            if not np.isfinite(side).any():
                continue
            if len(side) > 1:
                (guide_lines["bound"],) = axis.step(first_time, side, "C3:", where="post", lw=1)
            else:
                guide_lines["bound"] = axis.axhline(side[0], color="C3", linestyle=":", lw=1)
        axis.set_ylabel(as_label(signal_name))
    legend = run_lines | guide_lines
    if legend:
        axes[0].legend(legend.values(), legend.keys(), **LEGEND_ABOVE | {"ncols": 4})
    axes[-1].set_xlabel(time_label(record.dt))
    return axes


def _bounds_by_channel(run: Run, fixed: BoundsLike, name: str, channels: int) -> Array:
    """Return each channel's lower and upper bound for plotting, (channels, 2, 1 or samples).

    They are the changing bounds of `run` that are called `name`, or else the `fixed` ones.
    """
    box = as_limits(fixed, name).box(channels)[..., None]
    return run.changing.get(name, box).swapaxes(0, 1)


def _set_points(run: Run) -> Array:
    """Return the set points of `run` at each sample, (p, samples); NaN where it has none."""
    p, samples = run.record.outputs.shape
    reference = as_floats(np.nan if run.reference is None else run.reference, "reference")
    if reference.shape == (p,):
        reference = reference.reshape(p, 1)
    is_single_series = p == 1 and reference.shape == (samples,)
    if reference.shape not in ((), (p, 1), (p, samples)) and not is_single_series:
        raise DataError(
            f"reference has shape {reference.shape}; it must be ({p},) or ({p}, {samples})."
        )
    return np.broadcast_to(reference, (p, samples))

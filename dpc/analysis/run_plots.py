"""Plots of closed-loop runs."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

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
COLOURS = "C0", "C1", "C2", "C4", "C5", "C6", "C7", "C8", "C9"


class Run(NamedTuple):
    """A record, with what it was meant to keep to."""

    record: Trajectory
    reference: ArrayLike | None = None
    u_bounds: BoundsLike = None
    y_bounds: BoundsLike = None
    changing: Mapping[str, Array] = {}  # bounds by sample, in place of those


def draw_runs(runs: Mapping[str, Run], ax: "Iterable[Axes] | None") -> "list[Axes]":
    """With the set points and the bounds of the first."""
    first = next(iter(runs.values()))
    record, wanted = first.record, _set_points(first)
    p, m = len(record.outputs), len(record.inputs)
    given = ((first.y_bounds, "y_bounds", p), (first.u_bounds, "u_bounds", m))
    boxes = [first.changing.get(name, as_limits(b, name).box(n)[..., None]) for b, name, n in given]
    sides = [own for box in boxes for own in box.swapaxes(0, 1)]
    own_time = np.arange(len(record)) * (record.dt or 1)
    for name, run in runs.items():
        require_alike(run.record, f"The run {name}", record.input_names, record.output_names, None)

    axes, lines, marks = grid_axes(ax, p + m), {}, {}
    for j, (axis, signal) in enumerate(
        zip(axes, record.output_names + record.input_names, strict=True)
    ):
        for k, (name, run) in enumerate(runs.items()):
            own = COLOURS[k % len(COLOURS)] if len(runs) > 1 or j < p else "C2"
            style: dict[str, Any] = {"drawstyle": "default" if j < p else "steps-post"}
            values = np.vstack([run.record.outputs, run.record.inputs])[j]
            time = np.arange(len(values)) * (run.record.dt or record.dt or 1)
            lines[as_label(name, 60)] = axis.plot(time, values, lw=1.2, color=own, **style)[0]
        if j < p and np.isfinite(wanted[j]).any():
            marks["reference"] = axis.step(
                own_time, wanted[j], "--", color=foreground(), where="post", lw=1
            )[0]
        for side in (x for x in sides[j] if np.isfinite(x).any()):
            if len(side) > 1:
                marks["bound"] = axis.step(own_time, side, "C3:", where="post", lw=1)[0]
            else:
                marks["bound"] = axis.axhline(side[0], color="C3", linestyle=":", linewidth=1)
        axis.set_ylabel(as_label(signal))
    if legend := {name: line for name, line in lines.items() if name} | marks:
        axes[0].legend(legend.values(), legend.keys(), **LEGEND_ABOVE | {"ncols": 4})
    axes[-1].set_xlabel(time_label(record.dt))
    return axes


def _set_points(run: Run) -> Array:
    p, samples = run.record.outputs.shape
    wanted = as_floats(np.nan if run.reference is None else run.reference, "reference")
    wanted = wanted.reshape(p, 1) if wanted.shape == (p,) else wanted
    if wanted.shape not in ((), (p, 1), (p, samples), (samples,) * (p == 1)):
        raise DataError(
            f"reference has shape {wanted.shape}; it must be ({p},) or ({p}, {samples})."
        )
    return np.broadcast_to(wanted, (p, samples))

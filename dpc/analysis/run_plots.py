"""Plots of closed-loop runs."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from dpc.common.arrays import as_floats
from dpc.common.axes import LEGEND_ABOVE, as_label, stacked_axes
from dpc.data.records import Data, as_records
from dpc.errors import DataError
from dpc.geometry.bounds import BoundsLike, as_limits, enclosing_box

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_closed_loop(
    data: Data,
    reference: ArrayLike | None = None,
    u_bounds: BoundsLike = None,
    y_bounds: BoundsLike = None,
    ax: "Iterable[Axes] | None" = None,
) -> "list[Axes]":
    """Plot each output and then each input of a run on its own axes, and return those.

    Parameters
    ----------
    data : Trajectory or (u, y)
    reference : (p,) or (p, samples) array_like, optional
    u_bounds, y_bounds : bounds, optional
        Limits on single channels are drawn.
    ax : sequence of p + m axes, optional
    """
    records = as_records(data)
    if len(records) > 1:
        raise DataError(f"plot_closed_loop shows one run, and got {len(records)}.")
    (record,) = records
    p, m = len(record.outputs), len(record.inputs)
    wanted = None if reference is None else as_floats(reference, "reference")
    if wanted is not None:
        wanted = wanted.reshape(p, 1) if wanted.shape == (p,) else wanted
        if wanted.shape not in ((), (p, 1), (p, len(record)), (len(record),) * (p == 1)):
            raise DataError(
                f"reference has shape {wanted.shape}; it must be ({p},) or ({p}, {len(record)})."
            )
        wanted = np.broadcast_to(wanted, record.outputs.shape)
    given = ((y_bounds, "y_bounds", p), (u_bounds, "u_bounds", m))
    box = np.hstack([enclosing_box(as_limits(b, name).polyhedron(n)) for b, name, n in given])

    axes, time = stacked_axes(ax, p + m), np.arange(len(record)) * (record.dt or 1)
    signals = zip(
        record.output_names + record.input_names, [*record.outputs, *record.inputs], strict=True
    )
    legend = {}
    for j, (name, values) in enumerate(signals):
        style = {"color": "C0"} if j < p else {"color": "C2", "drawstyle": "steps-post"}
        axes[j].plot(time, values, linewidth=1.2, **style)  # type: ignore[arg-type]
        if wanted is not None and j < p:
            legend["reference"] = axes[j].step(time, wanted[j], "k--", where="post", linewidth=1)[0]
        for limit in box[np.isfinite(box[:, j]), j]:
            legend["bound"] = axes[j].axhline(limit, color="C3", linestyle=":", linewidth=1)
        axes[j].set_ylabel(as_label(name))
    if legend:
        axes[0].legend(legend.values(), legend.keys(), **LEGEND_ABOVE)
    axes[-1].set_xlabel("time" if record.dt else "sample")
    return axes

"""Plots of a record's signals: a closed-loop run, and a log with its findings."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from dpc.common.arrays import as_floats
from dpc.common.axes import LEGEND_ABOVE, as_label, stacked_axes
from dpc.data.findings import Finding
from dpc.data.records import Data, as_records
from dpc.data.trajectory import Trajectory
from dpc.errors import DataError
from dpc.geometry.bounds import BoundsLike, as_limits, enclosing_box

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The colours of findings, apart from those of outputs and inputs.
_MARKS = ("C3", "C1", "C4", "k")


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


def draw_findings(
    axes: "list[Axes]", records: list[Trajectory], findings: Iterable[Finding]
) -> None:
    """Each output and then each input, with the records one after another.

    The axes span the good samples, so that an error code does not flatten the signal. A flagged
    sample beyond them is marked at their edge.
    """
    names = records[0].output_names + records[0].input_names
    table = np.hstack([np.vstack([record.outputs, record.inputs]) for record in records])
    starts = np.cumsum([0, *map(len, records)])
    samples, findings = np.arange(starts[-1]), list(findings)
    colours = {kind: _MARKS[k % 4] for k, kind in enumerate(sorted({x.kind for x in findings}))}
    for j, (axis, name, values) in enumerate(zip(axes, names, table, strict=True)):
        flagged: dict[str, list[int]] = {}
        for finding in findings:
            if finding.signal == name or (finding.signal is None and j == 0):
                places = starts[finding.experiment] + finding.samples
                flagged.setdefault(finding.kind, []).extend(places)
        good = np.delete(values, [k for places in flagged.values() for k in places])
        low, high = (good.min(), good.max()) if len(good) else (values.min(), values.max())
        room = 0.15 * (high - low) or 1.0
        axis.plot(samples, values, color="C0" if j < len(records[0].outputs) else "C2", lw=0.8)
        for start in starts[1:-1]:
            axis.axvline(start - 0.5, color="0.6", linewidth=0.8)
        for kind, where in flagged.items():
            label = kind.replace("_", " ")
            marks = values[where].clip(low - 0.7 * room, high + 0.7 * room)
            if where:
                axis.plot(where, marks, "o", color=colours[kind], markersize=4, label=label)
            else:  # a fault of the whole signal
                axis.axvspan(0, samples[-1], color=colours[kind], alpha=0.12, label=label)
        if flagged:
            axis.legend(**LEGEND_ABOVE | {"ncols": 4})
        axis.set(ylabel=as_label(name), ylim=(low - room, high + room))
    axes[-1].set_xlabel("sample" + ", with the records one after another" * (len(records) > 1))

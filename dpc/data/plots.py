"""The plot of a log with its findings."""

from collections.abc import Iterable
from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np

from dpc.common.axes import LEGEND_ABOVE, as_label, foreground
from dpc.data.findings import Finding
from dpc.data.trajectory import Trajectory

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def draw_findings(
    axes: "list[Axes]", records: list[Trajectory], findings: Iterable[Finding]
) -> None:
    """Plot each output and then each input of `records` on `axes`, and mark the `findings`.

    The records follow one another. The axes span the good samples, so that an error code does not
    flatten the signal. A flagged sample beyond them is marked at their edge.
    """
    findings = list(findings)
    names = records[0].output_names + records[0].input_names
    signals = np.hstack([np.vstack([record.outputs, record.inputs]) for record in records])
    starts = np.cumsum([0, *map(len, records)])
    samples = np.arange(starts[-1])
    kinds = sorted({finding.kind for finding in findings})
    palette = "C3", "C1", "C4", foreground()  # none is that of the outputs or the inputs
    colours = dict(zip(kinds, cycle(palette)))
    for j, (axis, name, values) in enumerate(zip(axes, names, signals, strict=True)):
        flagged: dict[str, list[int]] = {}
        for finding in findings:
            if finding.signal == name or (finding.signal is None and j == 0):
                in_plot = starts[finding.experiment] + finding.samples
                flagged.setdefault(finding.kind, []).extend(in_plot)
        good = np.delete(values, [k for places in flagged.values() for k in places])
        spanned = good if len(good) else values
        low, high = spanned.min(), spanned.max()
        padding = 0.15 * (high - low) or 1.0
        axis.plot(samples, values, color="C0" if j < len(records[0].outputs) else "C2", lw=0.8)
        for start in starts[1:-1]:
            axis.axvline(start - 0.5, color=foreground(), alpha=0.4, linewidth=0.8)
        for kind, places in flagged.items():
            label = kind.replace("_", " ")
            if places:
                marks = values[places].clip(low - 0.7 * padding, high + 0.7 * padding)
                axis.plot(places, marks, "o", color=colours[kind], markersize=4, label=label)
            else:  # a fault of the whole signal
                axis.axvspan(0, samples[-1], color=colours[kind], alpha=0.12, label=label)
        if flagged:
            axis.legend(**LEGEND_ABOVE | {"ncols": 4})
        axis.set(ylabel=as_label(name), ylim=(low - padding, high + padding))
    axes[-1].set_xlabel(
        "sample, with the records one after another" if len(records) > 1 else "sample"
    )

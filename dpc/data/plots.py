"""The plot of a log with its findings."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from dpc.common.axes import LEGEND_ABOVE, as_label, foreground
from dpc.data.findings import Finding
from dpc.data.trajectory import Trajectory

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The colours of findings, apart from those of outputs and inputs.
_MARKS = ("C3", "C1", "C4")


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
    colours = {
        kind: (*_MARKS, foreground())[k % 4]
        for k, kind in enumerate(sorted({x.kind for x in findings}))
    }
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
            axis.axvline(start - 0.5, color=foreground(), alpha=0.4, linewidth=0.8)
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
    axes[-1].set_xlabel(
        "sample, with the records one after another" if len(records) > 1 else "sample"
    )

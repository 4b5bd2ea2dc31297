"""The pictures of a report, each as an address that holds the whole picture."""

import base64
import io
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Literal

import matplotlib
import numpy as np
from matplotlib import style, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import dpc
from dpc.cli.comparison import Comparison
from dpc.cli.numbers import time_unit
from dpc.cli.scenario import Controller
from dpc.cli.study import CUT_KINDS
from dpc.common.axes import as_label

#: A picture is this many inches wide, so that its text can still be read on a phone.
WIDTH = 6.4
#: A line with more points than this is drawn in pixels, which bounds the size of the file.
MOST_VECTOR_POINTS = 1200
#: The contenders' colours differ for colour-blind readers too, and in grey by their weight.
LINES: dict[str, dict[str, Any]] = {
    "Your PID": {"color": "#999999", "lw": 1.3},
    "Best PID": {"color": "#e08a00", "lw": 1.3},
    "Predictive": {"color": "#0b5394", "lw": 1.8},
}
_STYLE: dict[Any, Any] = {
    "svg.fonttype": "none",  # the browser draws the text, and has the letters of any language
    "svg.hashsalt": "dpc",
    "font.size": 10.5,
    "axes.titlesize": "medium",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
}
_LEGEND: dict[str, Any] = {"loc": "outside upper center", "frameon": False, "ncols": 4}


@contextmanager
def report_style() -> Iterator[None]:
    """Draw in the report's own style within the block, whatever a user's settings are."""
    with style.context("default"), matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def log_picture(records: list[dpc.Trajectory], findings: Sequence[dpc.Finding]) -> str:
    """Draw each signal of `records`, with any set point, gaps, and readings that were cut."""
    first = records[0]
    names = first.output_names + first.input_names
    signals = np.hstack([np.vstack([record.outputs, record.inputs]) for record in records])
    starts = np.cumsum([0, *map(len, records)])
    time = np.arange(starts[-1]) * (first.dt or 1)
    figure, grid = _new_figure(len(names), 1.55)
    for j, (axes, name, values) in enumerate(zip(grid, names, signals, strict=True)):
        is_cut = np.zeros(len(time), dtype=bool)
        for finding in findings:
            if finding.signal == name and finding.kind in CUT_KINDS:
                is_cut[starts[finding.experiment] + finding.samples] = True
        is_output = j < len(first.outputs)
        colour, drawstyle = ("#0b5394", "default") if is_output else ("#38761d", "steps-post")
        axes.plot(time, np.where(is_cut, np.nan, values), colour, lw=0.9, drawstyle=drawstyle)
        if is_output and first.set_points is not None:
            set_points = np.hstack([np.asarray(record.set_points)[j] for record in records])
            axes.step(time, set_points, "k--", where="post", lw=0.9, label="set point")
        if is_cut.any():
            marks = values[is_cut].clip(*axes.get_ylim())  # an error code must not flatten the rest
            axes.plot(time[is_cut], marks, "x", color="#cc0000", ms=5, label="left out")
        if len(records) > 1:
            whole_height = axes.get_xaxis_transform()
            gaps = time[starts[1:-1]]
            axes.vlines(gaps, 0, 1, "0.5", "dotted", label="gap", transform=whole_height)
        axes.set_title(as_label(name, 70), loc="left")
    return _finished(figure, grid, first.dt is not None)


def model_picture(identification: dpc.Identification, kind: Literal["fit", "step"]) -> str:
    """Draw the model beside the log, or its step responses within their band."""
    first = identification.records[0]
    columns = len(first.inputs) if kind == "step" else 1
    figure, grid = _new_figure(len(first.outputs), 1.9, columns)
    identification.plot(kind, grid)
    if kind == "fit":
        for axes in grid:
            axes.legend(
                loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False, borderpad=0
            )
    else:
        for axes, name in zip(grid, first.input_names, strict=False):
            axes.set_title(as_label(f"a step of 1 in {name}", 60 // columns))
        grid[0].get_legend().remove()  # type: ignore[union-attr]
    return _finished(figure, grid, first.dt is not None, columns, has_legend=kind == "step")


def comparison_picture(comparison: Comparison, controller: Controller) -> str:
    """Draw each contender's run through the scenario, with the steps in the load marked."""
    runs = {x.name: x.run for x in comparison.contenders if x.run is not None}
    reference, loads = comparison.scenario.in_turn(comparison.stage_length)
    figure, grid, time = _runs_figure(runs, reference, controller)
    for name, load in zip(controller.layout.input_names, loads, strict=True):
        start = time[np.argmax(load != 0)]
        for axes in grid:
            axes.axvline(start, color="0.6", lw=0.8)
        text = "load" if len(loads) == 1 else f"load on {name}"
        whole_height = grid[0].get_xaxis_transform()
        grid[0].text(start, 0.02, f" {as_label(text, 14)}", transform=whole_height, color="0.3")
    return _finished(figure, grid, controller.layout.dt is not None)


def limits_picture(run: dpc.Simulation, reference: Any, controller: Controller) -> str:
    """Draw the predictive controller's `run` through large steps, some of them beyond reach."""
    figure, grid, _ = _runs_figure({"Predictive": run}, reference, controller)
    return _finished(figure, grid, controller.layout.dt is not None)


def _runs_figure(
    runs: dict[str, dpc.Simulation], reference: Any, controller: Controller
) -> tuple[Figure, list[Axes], Any]:
    """Draw each output and input of `runs`, with the set points and any limit that is near."""
    layout = controller.layout
    names = layout.output_names + layout.input_names
    limits = np.hstack([controller.limits("y_bounds"), controller.limits("u_bounds")]).T
    time = np.arange(reference.shape[1]) * (layout.dt or 1)
    figure, grid = _new_figure(len(names), 2.1 if len(names) == 2 else 1.6)
    for j, axes in enumerate(grid):
        for name, run in runs.items():
            values = np.vstack([run.outputs, run.inputs])[j]
            drawstyle = "default" if j < layout.outputs else "steps-post"
            line: dict[str, Any] = LINES[name] | ({} if j < layout.outputs else {"lw": 0.9})
            axes.plot(time, values, label=name if j == 0 else "", drawstyle=drawstyle, **line)
        if j in layout.weighted:
            axes.step(time, reference[j], "k--", where="post", lw=0.9, label="set point")
        low, high = axes.get_ylim()
        for limit in limits[j][np.abs(limits[j] - (low + high) / 2) < high - low]:
            axes.axhline(limit, color="#cc0000", ls=":", lw=1.2, label="limit")
        axes.set_title(as_label(names[j], 70), loc="left")
    return figure, grid, time


def _new_figure(rows: int, row_height: float, columns: int = 1) -> tuple[Figure, list[Axes]]:
    """Return a figure, and its axes row by row, which share their time."""
    figure = Figure(figsize=(WIDTH, 0.8 + rows * row_height), layout="constrained")
    return figure, list(figure.subplots(rows, columns, sharex=True, squeeze=False).ravel())


def _finished(
    figure: Figure, grid: list[Axes], has_times: bool, columns: int = 1, has_legend: bool = True
) -> str:
    """Give `figure` its legend and a time axis in a suitable unit, and return its address."""
    end = grid[0].dataLim.x1
    unit, size = time_unit(end, has_times)
    locator = ticker.MaxNLocator(max(8 // columns, 2), steps=[1, 2, 5, 10])
    ticks = [tick for tick in locator.tick_values(0, end / size) if 0 <= tick * size <= end]
    grid[-1].set_xticks([tick * size for tick in ticks], [f"{tick:g}" for tick in ticks])
    for axes in grid[-columns:]:
        axes.set_xlabel(f"time ({unit})")
    lines: dict[str, Any] = {}
    for axes in grid:
        handles, labels = axes.get_legend_handles_labels()
        lines |= dict(zip(labels, handles, strict=True))
        for line in axes.lines:
            line.set_rasterized(np.size(line.get_xdata()) > MOST_VECTOR_POINTS)
    if lines and has_legend:
        figure.legend(lines.values(), lines.keys(), **_LEGEND)
    picture = io.BytesIO()
    figure.savefig(
        picture,
        format="svg",
        dpi=160,
        bbox_inches="tight",
        metadata=dict.fromkeys(["Date", "Creator"]),
    )
    return f"data:image/svg+xml;base64,{base64.b64encode(picture.getvalue()).decode()}"

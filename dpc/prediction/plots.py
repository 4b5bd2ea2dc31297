"""Plots of prediction against measurement, and of a report."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from dpc.common.arrays import Array
from dpc.common.axes import LEGEND_ABOVE, as_label, one_axes, stack_and_side, stacked_axes
from dpc.data.findings import Finding
from dpc.data.plots import draw_findings
from dpc.data.trajectory import Trajectory
from dpc.identification.nonlinearity import Nonlinearity
from dpc.prediction.scoring import Predicts, fit_in_per_cent, predictions

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
    measured, predicted = [], []
    for record in records:
        ahead = np.full((len(record) + 1, len(fit)), np.nan)  # the last row parts the records
        first = past + steps - 1
        for _, block in predictions(predictor, [record], past, horizon):
            ahead[first : first + len(block)] = block[:, steps - 1]
            first += len(block)
        measured.append(np.vstack([record.outputs.T, ahead[-1]]))
        predicted.append(ahead)
    dt, axes = records[0].dt, stacked_axes(ax, len(fit))
    time = np.arange(sum(map(len, measured))) * (dt or 1)
    for j, (axis, name) in enumerate(zip(axes, records[0].output_names, strict=True)):
        axis.plot(time, np.vstack(measured)[:, j], color="0.45", linewidth=1, label="measured")
        label = f"predicted {steps} ahead (fit {fit[j]:.1f} %)"
        axis.plot(time, np.vstack(predicted)[:, j], color="C1", linewidth=1, label=label)
        axis.set_ylabel(as_label(name))
        axis.legend(**LEGEND_ABOVE)
    axes[-1].set_xlabel("time" if dt else "sample")
    return axes


def plot_report(
    records: list[Trajectory],
    findings: Iterable[Finding],
    values: Array,
    order: int,
    changing: Nonlinearity | None,
    ax: "Axes | None",
) -> "Axes":
    """Draw the singular `values`; in a new figure, beside the signals and their findings."""
    if ax is None and records:
        count = len(records[0].outputs) + len(records[0].inputs)
        made = stack_and_side(count, 3 if changing else 1)
        draw_findings(made[:count], records, [x for x in findings if x.kind != "nonlinear"])
        ax = made[-1]
        if changing:
            _draw_change(made[count], made[count + 1], changing)
    axes = one_axes(ax)
    axes.semilogy(np.arange(len(values)) + 1, np.maximum(values, 1e-17), "o")
    axes.axvline(order + 0.5, color="0.4", linestyle="--", label=f"order {order}")
    axes.set(xlabel="index", ylabel="relative singular value")
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.legend()
    return axes


def _draw_change(for_gain: "Axes", for_speed: "Axes", changing: Nonlinearity) -> None:
    found, dt, signal = changing.response, changing.pieces[0].dt, as_label(changing.signal, 40)
    for_gain.plot(changing.points, found.steps[:, -1], "o-")
    for_gain.set_title(as_label(f"{found.input} on {found.output}", 40), fontsize="medium")
    for_gain.set(xlabel=signal, ylabel="gain" if found.settles else "effect of a step")
    for_speed.plot(changing.points, found.rise * (dt or 1), "o-")
    for_speed.set(xlabel=signal, ylabel="time to 63 %" if dt else "samples to 63 %")
    for axes in (for_gain, for_speed):
        axes.axhline(0, color="0.7", linewidth=0.8)

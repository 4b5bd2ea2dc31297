"""The plots of a report and of an identification."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from dpc.common.arrays import Array
from dpc.common.axes import as_label, grid_axes, one_axes, stack_and_side, time_label
from dpc.data.findings import Finding
from dpc.data.plots import draw_findings
from dpc.data.trajectory import Trajectory
from dpc.identification.nonlinearity import Nonlinearity
from dpc.prediction.linear_system import LinearSystem
from dpc.prediction.scoring import plot_prediction
from dpc.prediction.state_model import StateModel

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
    for_gain.plot(changing.placement.points, found.steps[:, -1], "o-")
    for_gain.set_title(as_label(f"{found.input} on {found.output}", 40), fontsize="medium")
    for_gain.set(xlabel=signal, ylabel="gain" if found.settles else "effect of a step")
    for_speed.plot(changing.placement.points, found.rise * (dt or 1), "o-")
    for_speed.set(xlabel=signal, ylabel="seconds to 63 %" if dt else "samples to 63 %")
    for axes in (for_gain, for_speed):
        axes.axhline(0, color="0.7", linewidth=0.8)


def plot_step_responses(
    plants: list[LinearSystem],
    records: list[Trajectory],
    dt: float | None,
    ax: "Iterable[Axes] | None",
) -> "list[Axes]":
    """Those of the first plant, within the band that holds those of nearly all others."""
    (p, m), signals = plants[0].D.shape, records[0]
    samples = 2 * _time_scale(plants[0], records)
    axes, time = grid_axes(ax, p, m), np.arange(samples) * (dt or 1)
    steps = np.nan_to_num([x.step_responses(samples) for x in plants]).clip(-1e30, 1e30)
    for axis, (j, i) in zip(axes, np.ndindex(p, m), strict=True):
        axis.axhline(0, color="0.7", linewidth=0.8)
        axis.plot(time, steps[0, :, j, i], color="k", linewidth=1.2, label="best model")
        if len(plants) > 1:
            band = np.quantile(steps[1:, :, j, i], [0.025, 0.975], axis=0)
            band = band.clip(*np.array([-4, 4]) * np.abs(steps[0, :, j]).max())  # some may run away
            axis.fill_between(time, *band, alpha=0.35, lw=0, label="95 % of the plants that fit")
        axis.set_ylabel(as_label(signals.output_names[j]) if i == 0 else "")
        axis.set_title(as_label(f"a step of 1 in {signals.input_names[i]}", 30) if j == 0 else "")
        axis.set_xlabel(time_label(dt) if j == p - 1 else "")
    axes[0].legend(fontsize="small")
    return axes


def plot_fit(
    model: StateModel, plant: LinearSystem, records: list[Trajectory], ax: "Iterable[Axes] | None"
) -> "list[Axes]":
    """The outputs, and what `model` predicts of them from as far back as the `plant` remembers."""
    size = model.K.shape[1]
    past = size // sum(model.D.shape)
    ahead = min(_time_scale(plant, records), max((max(map(len, records)) - past) // 8, 1), 200)
    predictor = model.predictor(ahead)

    def predicted(windows: Array, inputs: Array) -> Array:
        free = windows[:, :size] @ model.K.T @ predictor.O.T
        return free + inputs @ predictor.T.T + predictor.constant

    return plot_prediction(predicted, records, past, ahead, ahead, ax)


def _time_scale(plant: LinearSystem, records: list[Trajectory]) -> int:
    """The samples in which the pulse responses come near their ends; or grow by a factor of e."""
    samples = min(max(map(len, records)), 2000) // 2 + 3
    if (growth := np.log(max(plant.radius, 1))) * samples > 1:
        return int(max(1 / growth, 5))
    pulses = np.diff(plant.step_responses(samples), axis=0)
    away = np.abs(pulses - pulses[-1]) > 0.05 * np.abs(pulses).max(axis=(0, 2), keepdims=True)
    return max(int(np.flatnonzero(away.any(axis=(1, 2))).max(initial=0)), 5)

"""The plots of a report and of an identification."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from dpc.common.arrays import Array
from dpc.common.axes import (
    LEGEND_ABOVE,
    as_label,
    foreground,
    grid_axes,
    one_axes,
    stack_and_side,
    time_label,
)
from dpc.data.findings import Finding
from dpc.data.plots import draw_findings
from dpc.data.trajectory import Trajectory
from dpc.identification.arx_draws import REVIEW_DRAWS
from dpc.identification.nonlinearity import Nonlinearity
from dpc.identification.plant_model import PlantModel
from dpc.identification.replay import Replay
from dpc.prediction.linear_system import LinearSystem
from dpc.prediction.scoring import Predicts, fit_in_per_cent, plot_prediction

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The plot of a fit predicts at most this many samples ahead.
LONGEST_PREDICTION = 200


def plot_report(
    records: list[Trajectory],
    findings: Iterable[Finding],
    singular_values: Array,
    order: int,
    nonlinearity: Nonlinearity | None,
    ax: "Axes | None",
) -> "Axes":
    """Draw the `singular_values` and the suggested `order` into `ax`, and return those axes.

    Without `ax` they go into a new figure, beside the signals with their `findings` marked.
    """
    if ax is None and records:
        signal_count = len(records[0].outputs) + len(records[0].inputs)
        all_axes = stack_and_side(signal_count, 3 if nonlinearity else 1)
        marked = [finding for finding in findings if finding.kind != "nonlinear"]
        draw_findings(all_axes[:signal_count], records, marked)
        ax = all_axes[-1]
        if nonlinearity:
            _draw_nonlinearity(all_axes[signal_count], all_axes[signal_count + 1], nonlinearity)
    axes = one_axes(ax)
    axes.semilogy(np.arange(len(singular_values)) + 1, np.maximum(singular_values, 1e-17), "o")
    axes.axvline(order + 0.5, color=foreground(), alpha=0.6, ls="--", label=f"order {order}")
    axes.set(xlabel="index", ylabel="relative singular value")
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.legend()
    return axes


def _draw_nonlinearity(gain_axes: "Axes", speed_axes: "Axes", nonlinearity: Nonlinearity) -> None:
    """Draw how the plant's gain and its time to 63 % change with the scheduling signal."""
    response = nonlinearity.response
    points = nonlinearity.placement.points
    dt = nonlinearity.pieces[0].dt
    signal = as_label(nonlinearity.signal, 40)
    gain_axes.plot(points, response.steps[:, -1], "o-")
    gain_axes.set_title(as_label(f"{response.input} on {response.output}", 40), fontsize="medium")
    gain_axes.set(xlabel=signal, ylabel="gain" if response.settles else "effect of a step")
    speed_axes.plot(points, response.rise * (dt or 1), "o-")
    speed_axes.set(xlabel=signal, ylabel="seconds to 63 %" if dt else "samples to 63 %")
    _draw_zero_line(gain_axes)
    _draw_zero_line(speed_axes)


def _draw_zero_line(axes: "Axes") -> None:
    """Draw a faint horizontal line at zero into `axes`."""
    axes.axhline(0, color=foreground(), alpha=0.3, linewidth=0.8)


def plot_step_responses(
    model: PlantModel, records: list[Trajectory], ax: "Iterable[Axes] | None"
) -> "list[Axes]":
    """Plot the best step responses of `model`, within the band that holds 95 % of its draws."""
    inputs, outputs = records[0].input_names, records[0].output_names
    samples = 2 * _time_scale(model.system, records)
    time = np.arange(samples) * (model.dt or 1)
    steps = np.nan_to_num(list(model.step_responses(REVIEW_DRAWS, samples))).clip(-1e30, 1e30)
    best, drawn = steps[0], steps[1:]
    grid = grid_axes(ax, len(outputs), len(inputs))
    for axes, (j, i) in zip(grid, np.ndindex(len(outputs), len(inputs)), strict=True):
        _draw_zero_line(axes)
        axes.plot(time, best[:, j, i], color=foreground(), linewidth=1.2, label="best model")
        if len(drawn):
            limit = 4 * np.abs(best[:, j]).max()  # some draws may run away
            band = np.quantile(drawn[:, :, j, i], [0.025, 0.975], axis=0).clip(-limit, limit)
            axes.fill_between(time, *band, alpha=0.35, lw=0, label="95 % of the plants that fit")
        axes.set_ylabel(as_label(outputs[j]) if i == 0 else "")
        axes.set_title(as_label(f"a step of 1 in {inputs[i]}", 30) if j == 0 else "")
        axes.set_xlabel(time_label(model.dt) if j == len(outputs) - 1 else "")
    grid[0].legend(fontsize="small")
    return grid


def plot_replays(
    replays: list[Replay], record: Trajectory, ax: "Iterable[Axes] | None"
) -> "list[Axes]":
    """Plot each output beside its simulation, with the names and the sample time of `record`."""
    grid = grid_axes(ax, len(replays))
    dt = record.dt or 1
    for axes, output, name in zip(grid, replays, record.output_names, strict=True):
        time = np.arange(len(output.measured)) * dt
        axes.plot(time, output.measured, color=foreground(), alpha=0.55, lw=1, label="measured")
        label = f"simulated (fit {output.fit_of(output.simulated):.1f} %)"
        axes.plot(time, output.simulated, color="C1", lw=1.2, label=label)
        if not np.array_equal(output.simulated, output.with_loads, equal_nan=True):
            label = f"with loads (fit {output.fit_of(output.with_loads):.1f} %)"
            axes.plot(time, output.with_loads, color="C0", lw=1.2, ls="--", label=label)
        if output.load_times:
            times = np.multiply(output.load_times, dt)
            whole_height = axes.get_xaxis_transform()
            axes.vlines(times, 0, 1, "C0", "dotted", label="load step", transform=whole_height)
        axes.set_ylabel(as_label(name))
        axes.legend(**LEGEND_ABOVE)
    grid[-1].set_xlabel(time_label(record.dt))
    return grid


def plot_predictions(
    model: PlantModel, records: list[Trajectory], ax: "Iterable[Axes] | None"
) -> "list[Axes]":
    """Plot the recorded outputs, and what `model` predicts of them from well before."""
    predict, past, ahead = _prediction(model, records)
    return plot_prediction(predict, records, past, ahead, ahead, ax)


def prediction_fits(model: PlantModel, records: list[Trajectory]) -> Array:
    """Return the fit of each output in per cent, as `plot_predictions` shows it."""
    predict, past, ahead = _prediction(model, records)
    return fit_in_per_cent(predict, records, past, ahead)[:, -1]


def _prediction(model: PlantModel, records: list[Trajectory]) -> tuple[Predicts, int, int]:
    """Return a predictor of `model` for `records`, its window, and how far ahead it looks."""
    state_model = model.state_model
    window_size = state_model.K.shape[1]
    past = window_size // sum(state_model.D.shape)
    affordable = max((max(map(len, records)) - past) // 8, 1)
    ahead = min(_time_scale(model.system, records), affordable, LONGEST_PREDICTION)
    predictor = state_model.predictor(ahead)

    def predict(windows: Array, inputs: Array) -> Array:
        free_response = windows[:, :window_size] @ state_model.K.T @ predictor.O.T
        return free_response + inputs @ predictor.T.T + predictor.constant

    return predict, past, ahead


def _time_scale(plant: LinearSystem, records: list[Trajectory]) -> int:
    """Return the samples in which the pulse responses of `plant` settle, or grow e-fold."""
    samples = min(max(map(len, records)), 2000) // 2 + 3
    growth = np.log(max(plant.radius, 1))
    if growth * samples > 1:
        return int(max(1 / growth, 5))
    pulses = np.diff(plant.step_responses(samples), axis=0)
    is_unsettled = np.abs(pulses - pulses[-1]) > 0.05 * np.abs(pulses).max((0, 2), keepdims=True)
    return max(int(np.flatnonzero(is_unsettled.any(axis=(1, 2))).max(initial=0)), 5)

"""The plot of a review."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from dpc.analysis.loop import Loop
from dpc.analysis.performance import Performance
from dpc.common.arrays import Array, ones_where_zero
from dpc.common.axes import (
    LEGEND_ABOVE,
    as_label,
    foreground,
    grid_axes,
    stack_and_side,
    time_label,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The most plants that are drawn beside the best one, of those that fit the record.
MOST_PLANTS_SHOWN = 20
#: The load is sized so that it moves an output by this share of its set-point step.
LOAD_EFFECT_SHARE = 0.5


def plot_review(
    best: Performance, others: Sequence[Loop], ax: "Iterable[Axes] | None"
) -> "list[Axes]":
    """Plot the step responses and the sensitivity of the loop `best`, with `others` as thin lines.

    Return the outputs' axes and then the sensitivity's. `ax` is as in `Review.plot`.
    """
    p, m = best.layout.outputs, best.layout.inputs
    given = stack_and_side(p + m) if ax is None else list(np.ravel(np.array(ax, dtype=object)))
    shows_inputs = len(given) != p + 1
    axes = grid_axes(given, p + 1 + (m if shows_inputs else 0))
    _draw_responses(axes[:-1], best, others)
    _draw_sensitivity(axes[-1], best, others)
    return [*axes[:p], axes[-1]]


def _draw_responses(axes: "list[Axes]", best: Performance, others: Sequence[Loop]) -> None:
    """Draw how the loops `best` and `others` answer each set point in turn, and then a load.

    `axes` has one entry for each output, and may have one more for each input.
    """
    layout = best.layout
    p = layout.outputs
    names = layout.output_names + layout.input_names
    stage_length, sizes = _stage_length_and_step_sizes(best)
    starts = {j: k * stage_length for k, j in enumerate(layout.weighted)}
    load_start = len(starts) * stage_length
    starts |= dict.fromkeys(range(p, len(sizes)), load_start)
    time = np.arange(load_start + stage_length) * (layout.dt or 1)

    def response_of(loop: Loop) -> Array:
        """Return the outputs and then the commanded inputs of `loop` through all the steps."""
        steps = loop.steps(len(time)).clip(-1e30, 1e30) * sizes
        signals = np.zeros(steps.shape[:2])
        for j, start in starts.items():
            signals[start:] += steps[: len(time) - start, :, j]
        signals[load_start:, p:] -= sizes[p:]  # the commanded input, without the load
        return signals.T

    best_response = response_of(best.loop)
    other_responses = [response_of(loop) for loop in others]
    ink = foreground()
    for j, axis in enumerate(axes):
        style = "default" if j < p else "steps-post"
        for loop, response in zip(others, other_responses, strict=True):
            axis.plot(time, response[j], color=_colour(loop), alpha=0.3, lw=0.6, drawstyle=style)
        axis.axvline(time[load_start], color="C1", linewidth=1, label="a load sets in")
        if j in layout.weighted:
            set_point = sizes[j] * (time >= time[starts[j]])
            axis.step(time, set_point, "--", color=ink, where="post", lw=1, label="set point")
        label = "best model" if others else "response"
        axis.plot(time, best_response[j], color=ink, linewidth=1.4, drawstyle=style, label=label)
        low = min(best_response[j].min(), 0)
        high = max(best_response[j].max(), sizes[j] * (j < p), 1e-12)
        padding = 0.15 * (high - low)
        axis.set(ylabel=as_label(names[j]), ylim=(low - padding, high + padding))
    for stable, label in ((True, "plants that fit"), (False, "unstable ones")):
        loops = [loop for loop in others if loop.stable == stable]
        if loops:
            axes[0].plot([], [], color=_colour(loops[0]), linewidth=0.8, label=label)
    axes[0].legend(**LEGEND_ABOVE | {"ncols": 5, "fontsize": "small"})
    axes[-1].set_xlabel(time_label(layout.dt))


def _stage_length_and_step_sizes(best: Performance) -> tuple[int, Array]:
    """Return the samples for which each step of the loop `best` is plotted, and the steps' sizes.

    The sizes are those of the set points and then of the loads. The first set point steps by 1.
    """
    layout = best.layout
    p = layout.outputs
    first_output_size = best.scaling.outputs[min(layout.weighted, default=0)]
    scale = np.append(best.scaling.outputs, best.scaling.inputs) / first_output_size
    sizes = scale * np.isin(np.arange(len(scale)), [*layout.weighted, *range(p, len(scale))])
    responses = best.loop.steps(4000)[:, :p] * sizes / scale[:p, None]
    if not best.loop.stable:
        has_run_away = ~(np.abs(responses).max(axis=(1, 2)) < 5)
        return max(int(np.argmax(has_run_away)) // 2, 5), sizes
    peaks = ones_where_zero(np.abs(responses).max(axis=(0, 1)))
    is_unsettled = np.any(np.abs(responses - responses[-1]) > 0.02 * peaks, axis=(1, 2))
    sizes[p:] *= LOAD_EFFECT_SHARE / ones_where_zero(np.abs(responses[..., p:].sum(axis=2)).max())
    return max(int(1.3 * np.flatnonzero(is_unsettled).max(initial=0)), layout.steps), sizes


def _draw_sensitivity(axis: "Axes", best: Performance, others: Sequence[Loop]) -> None:
    """Draw the sensitivity over frequency on `axis`, for the loop `best` and for the `others`."""
    dt = best.layout.dt
    angle_per_frequency = 2 * np.pi * (dt or 1)

    def draw_curve(performance: Performance, **style: object) -> None:
        """Draw the sensitivity of one loop's `performance` as a line in this `style`."""
        frequencies = performance.loop.angles / angle_per_frequency
        axis.semilogx(frequencies, performance.sensitivity, **style)

    for loop in others:
        draw_curve(replace(best, loop=loop), color=_colour(loop), alpha=0.3, linewidth=0.6)
    axis.axhspan(1.4, 2, color=foreground(), alpha=0.12, lw=0, zorder=0, label="the usual peak")
    draw_curve(best, color=foreground(), linewidth=1.4)
    bandwidth = best.loop.angles[np.argmax(best.sensitivity > 0.7 * best.sensitivity.max())]
    lowest_angle = max(bandwidth / 30, best.loop.angles[0])
    axis.set_xlim(lowest_angle / angle_per_frequency, np.pi / angle_per_frequency)
    axis.set_ylim(0, max(2.2, 1.15 * best.sensitivity.max()))
    axis.set(xlabel="frequency (Hz)" if dt else "cycles per sample", ylabel="sensitivity")
    axis.legend(**LEGEND_ABOVE | {"fontsize": "small"})


def _colour(loop: Loop) -> str:
    """Return the colour of the lines for `loop`, which tells a stable one from an unstable one."""
    return "C0" if loop.stable else "C3"

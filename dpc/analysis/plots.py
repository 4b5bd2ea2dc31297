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

#: So many of the plants that fit the record are drawn.
SHOWN = 20
#: The load is sized so that it moves an output by this share of its step.
UPSET = 0.5


def plot_review(
    best: Performance, others: Sequence[Loop], ax: "Iterable[Axes] | None"
) -> "list[Axes]":
    """See `Review.plot`."""
    layout = best.layout
    p, m = layout.outputs, layout.inputs
    given = stack_and_side(p + m) if ax is None else list(np.ravel(np.array(ax, dtype=object)))
    *stack, side = grid_axes(given, p + 1 + m * (len(given) != p + 1))
    _draw_responses(stack, best, others)
    _draw_sensitivity(side, best, others)
    return [*stack[:p], side]


def _draw_responses(axes: "list[Axes]", best: Performance, others: Sequence[Loop]) -> None:
    layout, (samples, sizes) = best.layout, _scenario(best)
    names, p = layout.output_names + layout.input_names, layout.outputs
    starts = {j: k * samples for k, j in enumerate(layout.weighted)}
    loaded = len(starts) * samples
    starts |= dict.fromkeys(range(p, len(sizes)), loaded)
    time = np.arange(loaded + samples) * (layout.dt or 1)

    def run(loop: Loop) -> Array:
        steps = loop.steps(len(time)).clip(-1e30, 1e30) * sizes
        signals = np.zeros(steps.shape[:2])
        for j, start in starts.items():
            signals[start:] += steps[: len(time) - start, :, j]
        signals[loaded:, p:] -= sizes[p:]  # the commanded input, without the load
        return signals.T

    own, spread = run(best.loop), [run(loop) for loop in others]
    for j, axis in enumerate(axes):
        style = "default" if j < p else "steps-post"
        for loop, other in zip(others, spread, strict=True):
            axis.plot(time, other[j], color=_colour(loop), alpha=0.3, lw=0.6, drawstyle=style)
        axis.axvline(time[loaded], color="C1", linewidth=1, label="a load sets in")
        if j in layout.weighted:
            wanted = sizes[j] * (time >= time[starts[j]])
            axis.step(
                time, wanted, "--", color=foreground(), where="post", linewidth=1, label="set point"
            )
        label = "best model" if others else "response"
        axis.plot(time, own[j], color=foreground(), linewidth=1.4, drawstyle=style, label=label)
        low, high = min(own[j].min(), 0), max(own[j].max(), sizes[j] * (j < p), 1e-12)
        room = 0.15 * (high - low)
        axis.set(ylabel=as_label(names[j]), ylim=(low - room, high + room))
    for stable, label in ((True, "plants that fit"), (False, "unstable ones")):
        if like := [loop for loop in others if loop.stable == stable]:
            axes[0].plot([], [], color=_colour(like[0]), linewidth=0.8, label=label)
    axes[0].legend(**LEGEND_ABOVE | {"ncols": 5, "fontsize": "small"})
    axes[-1].set_xlabel(time_label(layout.dt))


def _scenario(best: Performance) -> tuple[int, Array]:
    """How long each stage lasts; and the steps in the set points and in the loads."""
    layout, sizes = best.layout, best.scaling
    p, first = layout.outputs, sizes.outputs[min(layout.weighted, default=0)]
    scale = np.append(sizes.outputs, sizes.inputs) / first
    steps = scale * np.isin(np.arange(len(scale)), [*layout.weighted, *range(p, len(scale))])
    responses = best.loop.steps(4000)[:, :p] * steps / scale[:p, None]
    if not best.loop.stable:
        return max(int(np.argmax(~(np.abs(responses).max(axis=(1, 2)) < 5))) // 2, 5), steps
    peaks = ones_where_zero(np.abs(responses).max(axis=(0, 1)))
    away = np.any(np.abs(responses - responses[-1]) > 0.02 * peaks, axis=(1, 2))
    steps[p:] *= UPSET / ones_where_zero(np.abs(responses[..., p:].sum(axis=2)).max())
    return max(int(1.3 * np.flatnonzero(away).max(initial=0)), layout.steps), steps


def _draw_sensitivity(axis: "Axes", best: Performance, others: Sequence[Loop]) -> None:
    dt = best.layout.dt

    def draw(own: Performance, **style: object) -> None:
        cycles = own.loop.angles / (2 * np.pi * (dt or 1))
        axis.semilogx(cycles, own.sensitivity, **style)

    for loop in others:
        draw(replace(best, loop=loop), color=_colour(loop), alpha=0.3, linewidth=0.6)
    axis.axhspan(
        1.4, 2, color=foreground(), alpha=0.12, linewidth=0, zorder=0, label="the usual peak"
    )
    draw(best, color=foreground(), linewidth=1.4)
    rising = best.loop.angles[np.argmax(best.sensitivity > 0.7 * best.sensitivity.max())]
    axis.set_xlim(
        np.array([max(rising / 30, best.loop.angles[0]), np.pi]) / (2 * np.pi * (dt or 1))
    )
    axis.set_ylim(0, max(2.2, 1.15 * best.sensitivity.max()))
    axis.set(xlabel="frequency (Hz)" if dt else "cycles per sample", ylabel="sensitivity")
    axis.legend(**LEGEND_ABOVE | {"fontsize": "small"})


def _colour(loop: Loop) -> str:
    return "C0" if loop.stable else "C3"

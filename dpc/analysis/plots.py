"""The plot of a review."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from dpc.analysis.loop import Loop
from dpc.common.arrays import Array
from dpc.common.axes import LEGEND_ABOVE, as_label, stack_and_side, stacked_axes
from dpc.layout import Layout

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: So many of the plants that fit the record are drawn.
SHOWN = 40


def plot_review(loops: Sequence[Loop], layout: Layout, ax: "Iterable[Axes] | None") -> "list[Axes]":
    """The step responses, one axes per output, and then the poles."""
    best, others, p = loops[0], loops[1 : SHOWN + 1], layout.outputs
    axes = stacked_axes(stack_and_side(p) if ax is None else ax, p + 1)
    # An output without a set point is shown for a step in the first that there is.
    stepped = [j if j in layout.weighted else min(layout.weighted, default=j) for j in range(p)]
    response = _until_settled(best, 2 * layout.steps, stepped)
    samples = response.shape[1]
    time = np.arange(samples) * (layout.dt or 1)
    spread = [loop.step_responses(samples, stepped).clip(-1e6, 1e6) for loop in others]
    for j, name in enumerate(layout.output_names):
        for loop, other in zip(others, spread, strict=True):
            axes[j].plot(time, other[j], color=_colour(loop), alpha=0.3, linewidth=0.6)
        if j in layout.weighted:
            axes[j].axhline(1, color="k", linestyle="--", linewidth=1, label="set point")
        axes[j].plot(
            time,
            response[j],
            color="k",
            linewidth=1.4,
            label="best model" if others else "response",
        )
        low, high = (
            min(response[j].min(), 0),
            max(response[j].max(), 1 if j in layout.weighted else 1e-9),
        )
        axes[j].set(
            ylabel=as_label(name), ylim=(low - 0.15 * (high - low), high + 0.15 * (high - low))
        )
    for stable, label in ((True, "plants that fit"), (False, "unstable ones")):
        if like := [loop for loop in others if loop.stable == stable]:
            axes[0].plot([], [], color=_colour(like[0]), linewidth=0.8, label=label)
    axes[0].legend(**LEGEND_ABOVE | {"ncols": 4, "fontsize": "small"})
    axes[p - 1].set_xlabel("time" if layout.dt else "sample")

    circle, plane = np.exp(2j * np.pi * np.linspace(0, 1, 200)), axes[p]
    plane.plot(circle.real, circle.imag, color="0.5", linewidth=1)
    for loop in others:
        plane.plot(
            loop.poles.real, loop.poles.imag, ".", color=_colour(loop), alpha=0.3, markersize=2
        )
    plane.plot(best.poles.real, best.poles.imag, "kx", markersize=5)
    plane.set(xlabel="real part", ylabel="imaginary part", aspect="equal")
    plane.set_title("Poles, while no bound is active", fontsize="medium")
    return axes


def _until_settled(loop: Loop, least: int, stepped: list[int]) -> Array:
    """The step responses, until they have come to rest or clearly run away."""
    response = loop.step_responses(2000, stepped)
    if not loop.stable:
        return response[
            :, : max(int(np.argmax(~(np.abs(response).max(axis=0) < 5))), 10) + 1 or None
        ]
    away = np.abs(response - response[:, -1:]).max(axis=0) > 0.02 * np.abs(response).max()
    return response[:, : max(int(1.5 * np.flatnonzero(away).max(initial=0)), least)]


def _colour(loop: Loop) -> str:
    return "C0" if loop.stable else "C3"

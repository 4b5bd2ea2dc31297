"""Making or checking the axes that a plot draws on. matplotlib is imported on first use."""

import textwrap
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from dpc.errors import OptionError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: A legend in one row above the axes, where it hides no data.
LEGEND_ABOVE: dict[str, Any] = {
    "loc": "lower right",
    "bbox_to_anchor": (1, 1),
    "ncols": 2,
    "frameon": False,
    "borderpad": 0,
}


def foreground() -> str:
    """Return the text colour of matplotlib's present style, which shows on its background.

    Use it in place of black, and with an alpha in place of grey.
    """
    from matplotlib import colors, rcParams

    return colors.to_hex(rcParams["text.color"])


def one_axes(ax: "Axes | None", three_d: bool = False) -> Any:
    """Return `ax` once it is checked, or the axes of a new figure if it is None."""
    if ax is not None:
        if three_d != (ax.name == "3d"):
            raise OptionError(f"This plot needs {'3-D' if three_d else 'plain 2-D'} axes.")
        return ax
    import matplotlib.pyplot as plt

    return plt.figure(layout="constrained").add_subplot(projection="3d" if three_d else None)


def grid_axes(ax: "Iterable[Axes] | Axes | None", rows: int, columns: int = 1) -> "list[Axes]":
    """Return `rows` × `columns` axes, row by row: those in `ax`, or those of a new figure."""
    if ax is None:
        import matplotlib.pyplot as plt

        size = max(8, 3 * columns), 1 + 1.8 * rows
        ax = plt.subplots(rows, columns, sharex=True, figsize=size, layout="constrained")[1]
    axes = list(np.ravel(np.array(ax, dtype=object)))
    if len(axes) != rows * columns:
        raise OptionError(f"This plot needs {rows * columns} axes, and got {len(axes)}.")
    return axes


def stack_and_side(count: int, beside: int = 1) -> "list[Axes]":
    """Return a new figure's `count` stacked axes, and then `beside` more at their right."""
    import matplotlib.pyplot as plt

    height = max(4.6, 1 + 1.8 * count, 2.4 * beside)
    grid = plt.figure(figsize=(11, height), layout="constrained").add_gridspec(
        1, 2, width_ratios=[2, 1]
    )
    stack = grid[0].subgridspec(count, 1).subplots(sharex=True, squeeze=False)
    square = {"box_aspect": 1, "anchor": "N"} if beside == 1 else {}
    side = grid[1].subgridspec(beside, 1).subplots(squeeze=False, subplot_kw=square)
    return [*np.ravel(stack), *np.ravel(side)]


def as_label(text: str, width: int = 20) -> str:
    """Return `text` in lines that fit beside stacked axes, and escaped so that it is no formula."""
    return textwrap.fill(text, width).replace("$", r"\$")


def time_label(dt: float | None) -> str:
    """Return the label of a time axis: seconds if the sample time `dt` is known, else samples."""
    return "time (s)" if dt else "sample"

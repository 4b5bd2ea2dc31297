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
    """`ax`, or the axes of a new figure."""
    if ax is not None:
        if three_d != (ax.name == "3d"):
            raise OptionError(f"This plot needs {'3-D' if three_d else 'plain 2-D'} axes.")
        return ax
    import matplotlib.pyplot as plt

    return plt.figure(layout="constrained").add_subplot(projection="3d" if three_d else None)


def grid_axes(ax: "Iterable[Axes] | Axes | None", rows: int, columns: int = 1) -> "list[Axes]":
    """The axes that are given, or those of a new figure; row by row."""
    if ax is None:
        import matplotlib.pyplot as plt

        size = max(8, 3 * columns), 1 + 1.8 * rows
        ax = plt.subplots(rows, columns, sharex=True, figsize=size, layout="constrained")[1]
    axes = list(np.ravel(np.array(ax, dtype=object)))
    if len(axes) != rows * columns:
        raise OptionError(f"This plot needs {rows * columns} axes, and got {len(axes)}.")
    return axes


def stack_and_side(count: int, beside: int = 1) -> "list[Axes]":
    """A new figure's `count` axes, one above the other, and so many more `beside` them."""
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
    """`text` in lines that fit beside stacked axes, and drawn as it is and not as a formula."""
    return textwrap.fill(text, width).replace("$", r"\$")


def time_label(dt: float | None) -> str:
    """Of an axis that counts samples times `dt`, where that is known."""
    return "time (s)" if dt else "sample"

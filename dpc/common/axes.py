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


def one_axes(ax: "Axes | None", three_d: bool = False) -> Any:
    """`ax`, or the axes of a new figure."""
    if ax is not None:
        if three_d != (ax.name == "3d"):
            raise OptionError(f"This plot needs {'3-D' if three_d else 'plain 2-D'} axes.")
        return ax
    import matplotlib.pyplot as plt

    return plt.figure(layout="constrained").add_subplot(projection="3d" if three_d else None)


def stacked_axes(ax: "Iterable[Axes] | Axes | None", count: int) -> "list[Axes]":
    """The `count` axes given, or those of a new figure, one above the other."""
    if ax is None:
        import matplotlib.pyplot as plt

        size = (8, 1 + 1.8 * count)
        ax = plt.subplots(count, sharex=True, squeeze=False, figsize=size, layout="constrained")[1]
    axes = list(np.ravel(np.array(ax, dtype=object)))
    if len(axes) != count:
        raise OptionError(f"This plot needs {count} axes, one per signal, and got {len(axes)}.")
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

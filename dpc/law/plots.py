"""Plots of a law and of its regions."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from dpc.common.arrays import Array, as_vector
from dpc.common.axes import as_label, foreground, one_axes
from dpc.common.names import numbered
from dpc.errors import InfeasibleError, OptionError
from dpc.geometry.bounds import BoundsLike, as_limits
from dpc.law import planes
from dpc.law.slices import Slice
from dpc.law.table import Table
from dpc.layout import Layout

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class View:
    """The part of a law that a plot shows; see `PiecewiseAffineLaw.plot` for the options."""

    def __init__(
        self,
        table: Table,
        layout: Layout | None,
        parameters: int | Sequence[int] | None,
        at: ArrayLike | None,
        limits: BoundsLike,
        zoom: BoundsLike,
    ) -> None:
        if limits is not None and zoom is not None:
            raise OptionError("limits and zoom both set the range; give only one of the two.")
        results, size = table.direct.shape
        self._functions = table.functions
        self._names = layout.parameter_names if layout else numbered("θ", size)
        self._results = numbered("z", results)
        if layout:
            later = ["k", *(f"k+{step}" for step in range(1, layout.steps))]
            self._results = tuple(
                as_label(f"{u}({k})", 44) for k in later for u in layout.input_names
            )
        if parameters is None and limits is None and layout and layout.past:
            self._axes = planes.window_axes(table, layout)
        else:
            self._axes = planes.entries(self._names, _chosen(parameters, layout, size))
        self._at = planes.middle_point(table, layout) if at is None else as_vector(at, size, "at")
        for place, value in layout.fixed_parameters if layout and at is None else ():
            self._at[place] = value
        self._slice = Slice(table, planes.embedding(self._axes, self._at))
        box: Array | None
        if limits is not None or zoom is not None:
            name, given = ("zoom", zoom) if limits is None else ("limits", limits)
            box = _box(given, name, len(self._axes))
        else:
            box = self._slice.natural_box(planes.likely_box(table, layout, self._axes, self._at))
        self._cells = [] if box is None else list(self._slice.cells(box))
        if box is None or not self._cells:
            raise InfeasibleError("No region meets this slice; choose another at= or limits=.")
        self._box = box

    def draw_law(self, ax: "Axes | None", results: int | Sequence[int] | None) -> "Axes":
        """Draw the `results` as curves over one parameter, or as surfaces over two."""
        flat = len(self._axes) == 1
        if results is None:
            results = range(len(self._results)) if flat else 0
        shown = _indices(results, len(self._results), "results")
        axes = one_axes(ax, three_d=not flat)
        values = [self._slice.values(region, vertices) for region, vertices in self._cells]
        label = ", ".join(self._results[i] for i in shown) if len(shown) < 3 else "result"
        if flat:
            points = np.vstack([vertices for _, vertices in self._cells])[:, 0]
            order = np.argsort(points)
            for i in shown:
                axes.plot(points[order], np.vstack(values)[order, i], ".-", label=self._results[i])
            axes.set_ylabel(label)
            axes.legend()
        else:
            from mpl_toolkits.mplot3d.art3d import Poly3DCollection

            for i in shown:
                faces = [
                    np.column_stack([v, z[:, i]])
                    for (_, v), z in zip(self._cells, values, strict=True)
                ]
                axes.add_collection3d(Poly3DCollection(faces, **self._style()))
            heights = np.vstack(values)[:, shown]
            axes.auto_scale_xyz(*self._box.T, [heights.min(), heights.max()])
            axes.set_zlabel(label)
            axes.set_box_aspect(None, zoom=0.88)
        return self._labelled(axes)

    def draw_regions(self, ax: "Axes | None") -> "Axes":
        """Draw the regions in a plane; those with the same function have the same colour."""
        from matplotlib.collections import PolyCollection

        if len(self._axes) != 2:
            raise OptionError("plot_regions needs two parameters; over one, plot() marks them.")
        axes = one_axes(ax)
        axes.add_collection(PolyCollection([v for _, v in self._cells], **self._style()))
        return self._labelled(axes)

    def _style(self) -> dict[str, Any]:
        """Return the colours and line widths of the regions, for a collection of polygons."""
        from matplotlib import colormaps, colors

        edge = colors.to_rgba(foreground(), 0.8)
        colours = colormaps["Set3"](self._functions[[region for region, _ in self._cells]] % 12)
        if sum(edge[:3]) > 1.5:  # light edges, as on a dark style, need darker faces
            colours[:, :3] *= 0.55
        width = 0.6 if len(self._cells) < 200 else 0.25
        return {"facecolors": colours, "edgecolors": edge, "linewidths": width}

    def _labelled(self, axes: Any) -> "Axes":
        """Give `axes` their labels, limits and title, and return them."""
        for which, axis, limits in zip("xy", self._axes, self._box.T, strict=False):
            axes.set(**{f"{which}label": as_label(axis.label, 44), f"{which}lim": tuple(limits)})
        total = len(self._functions)
        title = f"{len(self._cells)}"
        title += " regions" if len(self._cells) == total else f" of {total} regions"
        fixed = np.flatnonzero(~np.any([axis.direction for axis in self._axes], axis=0))
        if len(fixed) > 3:
            title += f", with {len(fixed)} other parameters fixed"
        elif len(fixed):
            title += ", at " + ", ".join(f"{self._names[i]} = {self._at[i]:.3g}" for i in fixed)
        axes.set_title(as_label(title, 56), fontsize="medium")
        return axes


def _chosen(parameters: int | Sequence[int] | None, layout: Layout | None, size: int) -> list[int]:
    """Return the one or two `parameters` to plot over; by default the last two of the window."""
    if parameters is None:
        end = layout.xi_size if layout and layout.xi_size > 1 else size
        parameters = range(max(end - 2, 0), end)
    chosen = _indices(parameters, size, "parameters")
    if len(set(chosen)) != len(chosen) or len(chosen) not in (1, 2):
        raise OptionError(f"parameters must be one or two distinct indices, not {parameters}.")
    return chosen


def _indices(given: int | Sequence[int], size: int, name: str) -> list[int]:
    """Check the indices `given` against `size`, and return them counted from zero."""
    indices = np.atleast_1d(given)
    if indices.dtype.kind not in "iu" or np.any((indices < -size) | (indices >= size)):
        raise OptionError(f"{name} must be indices below {size}, not {given}.")
    return [int(i) % size for i in indices]


def _box(limits: BoundsLike, name: str, size: int) -> Array:
    """Check that `limits` are a finite box for `size` axes, and return it as (2, size)."""
    box = as_limits(limits, name).box(size)
    if not np.all(np.isfinite(box) & (box[0] < box[1])):
        raise OptionError(f"{name} must be (lower, upper), finite and apart for each axis.")
    return box

"""The explicit law: a piecewise-affine function that needs no solver."""

import os
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Any, Literal, Self, overload

import numpy as np
from numpy.typing import ArrayLike

from dpc.common.arrays import Array, Indices, as_count, as_positive, require_finite
from dpc.common.display import Lines
from dpc.common.pickling import require_known_version, versioned
from dpc.common.progress import Progress
from dpc.errors import DataError, InfeasibleError, OptionError
from dpc.firmware.integers import IntegerLattice, integer_lattice
from dpc.firmware.lattice import Lattice
from dpc.firmware.scales import checked_ranges
from dpc.firmware.target import Target
from dpc.firmware.writing import Evaluator
from dpc.geometry.bounds import BoundsLike
from dpc.law import c_export, files, merging, plots, verification
from dpc.law.interface import Law, no_preview
from dpc.law.lattice import TIME_LIMIT, lattice_of
from dpc.law.location import Locator
from dpc.law.parameters import off_fixed_values, whole_parameters
from dpc.law.regions import Regions
from dpc.law.table import NOT_FINITE, OUTSIDE, Table
from dpc.layout import Arguments, Layout, Signal, as_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Ranges = tuple[ArrayLike, ArrayLike]


class PiecewiseAffineLaw(Law):
    """A continuous function that is affine on each of a set of polyhedral regions.

    Laws come from ``explicit()`` of a controller or a `ParametricQP`, or from `load`. A
    controller's law gives the stacked optimal inputs u(0), u(1), …, the channels of one
    sample together. A law never changes, and can be shared between threads and pickled.

    Examples
    --------
    >>> import control, dpc
    >>> plant = control.tf(0.1, [1, -0.9], 1)
    >>> controller = dpc.MPCController(2, 1, R=0.01, u_bounds=(-2, 2)).fit(plant)
    >>> law = controller.explicit().first_input()
    >>> len(law), law([0, 5])
    (3, array([-2.]))
    """

    def __init__(self, table: Table, layout: Layout | None = None) -> None:
        if layout is not None and layout.input_bounds is None:  # as the first release stored it
            m = layout.inputs
            rows = np.vstack([np.eye(m), -np.eye(m)])
            sides = np.concatenate([table.limits[1, :m], -table.limits[0, :m]])
            layout = replace(layout, input_bounds=as_rows(rows, sides))
        self._table = table
        self._layout = layout
        self._locator = Locator(table, layout)
        self._all_free = layout is None or not layout.fixed_parameters

    def __getstate__(self) -> dict[str, Any]:
        return versioned(table=vars(self._table), layout=self._layout and asdict(self._layout))

    def __setstate__(self, state: dict[str, Any]) -> None:
        require_known_version(state)
        layout = state["layout"] and Layout(**state["layout"])
        PiecewiseAffineLaw.__init__(self, Table(**state["table"]), layout)

    def __len__(self) -> int:
        return self._table.regions

    def __repr__(self) -> str:
        results, parameters = self._table.direct.shape
        return (
            f"<PiecewiseAffineLaw: {len(self)} regions in {self.dimension} dimensions, "
            f"{parameters} parameters, {results} results>"
        )

    def _sizes(self) -> Lines:
        """Return labelled lines with the numbers of regions, parameters and results."""
        results, parameters = self._table.direct.shape
        names = f": {', '.join(self._layout.parameter_names)}" if self._layout else ""
        return [
            ("Regions", f"{len(self)}, in {self.dimension} dimensions"),
            ("Parameters", f"{parameters}{names}"),
            ("Results", str(results)),
        ]

    @property
    def regions(self) -> Regions:
        """The sequence of `Region` objects, over the whole parameter."""
        return Regions(self._table, self._layout)

    @property
    def dimension(self) -> int:
        """The number of directions of the parameter that the regions depend on."""
        return len(self._table.projection)

    @property
    def projection(self) -> Array:
        """The map to the law's coordinates, ``projection @ (θ, 1)``; (dimension, k + 1)."""
        return self._table.projection.copy()

    def __call__(
        self,
        xi: ArrayLike,
        reference: ArrayLike | None = None,
        outside: Literal["raise", "nan"] = "raise",
        last_input: ArrayLike | None = None,
        disturbance: ArrayLike | None = None,
        output: ArrayLike | None = None,
        u_bounds: BoundsLike = None,
        du_bounds: BoundsLike = None,
        y_bounds: BoundsLike = None,
    ) -> Array:
        """Evaluate the law.

        Parameters
        ----------
        xi : (k,) or (points, k) array_like
            The window or the state; or the whole parameter, as in `layout`.
        reference : (p,) or (points, p) array_like, optional
            The set point, for a law computed with ``reference_bounds``.
        outside : {"raise", "nan"}
            What a point in no region gives: `InfeasibleError`, or NaN.
        last_input : (m,) or (points, m) array_like, optional
            For a law of the state with rate terms.
        disturbance : (q,) or (points, q) array_like, optional
            Its present value, for a law computed with ``disturbance_bounds``; by default the
            window's last.
        output : (measured,) or (points, measured) array_like, optional
            y(k), for the law of a controller with `current_output`.
        u_bounds, du_bounds, y_bounds
            Refused: the regions are computed for the bounds that the controller was built with.

        Returns
        -------
        (n,) or (points, n) ndarray
        """
        if outside not in ("raise", "nan"):
            raise OptionError(f'outside must be "raise" or "nan", not {outside!r}.')
        if u_bounds is not None or du_bounds is not None or y_bounds is not None:
            self.present_bounds(
                {"u_bounds": u_bounds, "du_bounds": du_bounds, "y_bounds": y_bounds}
            )
        alone = reference is None and last_input is None and disturbance is None and output is None
        if alone and self._all_free and (result := self._locator.value(xi)) is not None:
            return result
        given = {
            "xi": xi,
            "reference": reference,
            "last_input": last_input,
            "disturbance": disturbance,
            "output": output,
        }
        if self._all_free and (result := self._locator.value(given)) is not None:
            return result
        return self._checked_value(given, outside)

    def _checked_value(self, given: Arguments, outside: str) -> Array:
        """Return the law's value for arguments `given` in any form; `outside` is as in a call."""
        results, regions, single = self._evaluate(given)
        if regions.min(initial=0) == OUTSIDE:
            missed = np.flatnonzero(regions == OUTSIDE)
            if outside == "raise":
                which = "The point" if single else f"Point {missed[0]} (of {len(missed)} such)"
                raise InfeasibleError(
                    f"{which} is outside every region: the problem is infeasible there, or it is "
                    "beyond the law's domain, reference_bounds, disturbance_bounds or around. "
                    'Widen those or the bounds, use soft_outputs, or pass outside="nan".'
                )
            results[missed] = np.nan
        return results[0] if single else results

    def locate(
        self,
        xi: ArrayLike,
        reference: ArrayLike | None = None,
        last_input: ArrayLike | None = None,
        disturbance: ArrayLike | None = None,
        output: ArrayLike | None = None,
    ) -> int | Indices:
        """Return the index of the region that holds each point, or −1; arguments as in a call."""
        given = {
            "xi": xi,
            "reference": reference,
            "last_input": last_input,
            "disturbance": disturbance,
            "output": output,
        }
        _, regions, single = self._evaluate(given)
        return int(regions[0]) if single else regions

    def verify(
        self,
        problem: verification.Verifiable,
        samples: int = 1000,
        tolerance: float = 1e-6,
        seed: int = 0,
    ) -> verification.Verification:
        """Compare the law with the online solve of a controller or a `ParametricQP`.

        The `samples` feasible points lie inside regions, on facets, just beyond them and at
        large; some always lie where no bound is active. The result is true if there is no hole,
        no value at an infeasible point, no relative error above `tolerance` in any result, and
        few points at which the online solve is too ill-conditioned to judge by.
        """
        if not hasattr(problem, "optimum_at"):
            raise TypeError(f"verify needs a controller or a ParametricQP, not {problem!r}.")
        samples = as_count(samples, "samples", most=10**7)
        tolerance = as_positive(tolerance, "tolerance")

        def optimum(theta: Array) -> Array:
            """Return the problem's optimum at `theta`, with the law's fixed entries filled in."""
            theta = theta.copy()  # the table does not read the fixed entries, so any value is drawn
            for place, value in self._layout.fixed_parameters if self._layout else ():
                theta[place] = value
            return problem.optimum_at(theta, self._layout)

        return verification.compare(self._table, optimum, samples, tolerance, seed)

    def first_input(self) -> Self:
        """Return the law of u(0) alone.

        Regions with the same function share it, and merge where their union is convex.
        """
        if self._layout is None:
            raise DataError("The law of a bare ParametricQP has no inputs; use a controller's.")
        table = merging.leading_results(self._table, self._layout.inputs)
        return type(self)(table, replace(self._layout, steps=1))

    @overload
    def lattice(
        self, ranges: None = None, *, time_limit: float | None = ..., progress: bool | None = ...
    ) -> Lattice: ...
    @overload
    def lattice(
        self, ranges: Ranges, *, time_limit: float | None = ..., progress: bool | None = ...
    ) -> IntegerLattice: ...
    def lattice(
        self,
        ranges: Ranges | None = None,
        *,
        time_limit: float | None = TIME_LIMIT,
        progress: bool | None = None,
    ) -> Lattice | IntegerLattice:
        """Return the law as a maximum of minima, in plain arrays; the arguments are as in `to_c`.

        Given `ranges`, it is in the integers that `to_c` writes.
        """
        watch = Progress("Proving the lattice", "%", time_limit, progress)
        if ranges is None:
            return lattice_of(self._table, watch)
        box = checked_ranges(ranges, self._layout, self._table.direct.shape[1])
        return integer_lattice(lattice_of(self._table, watch), box, self._layout)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the law to a file of data only. If that fails, an existing file is kept."""
        files.save(path, self._table, self._layout)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a saved law; raises `DataError` for a damaged, foreign or newer file."""
        return cls(*files.load(path))

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        parameters: int | Sequence[int] | None = None,
        results: int | Sequence[int] | None = None,
        at: ArrayLike | None = None,
        limits: BoundsLike = None,
        zoom: BoundsLike = None,
    ) -> "Axes":
        """Plot the law as curves over one parameter, or as a surface over two.

        Parameters
        ----------
        ax : matplotlib axes, optional
            3-D for a surface.
        parameters : one or two indices, optional
            By default the last two entries of the state. For a window, the axes are an output's
            last value and its change per sample, or two outputs' values, with the earlier samples
            on a straight line; but with `limits`, they are its last two entries.
        results : indices, optional
            By default all for curves, and the first for a surface.
        at : (k,) array_like, optional
            The values of the other parameters; by default the record's operating point, or zero,
            or a point in the middle of the law if that is far from it.
        limits : (lower, upper), optional
            The range of the plotted parameters. By default it is all that is finite; but for a law
            from a record, with set points, it is the surroundings of those.
        zoom : (lower, upper), optional
            The same, but the axes stay the default ones.
        """
        view = plots.View(self._table, self._layout, parameters, at, limits, zoom)
        return view.draw_law(ax, results)

    def plot_regions(
        self,
        ax: "Axes | None" = None,
        *,
        parameters: Sequence[int] | None = None,
        at: ArrayLike | None = None,
        limits: BoundsLike = None,
        zoom: BoundsLike = None,
    ) -> "Axes":
        """Plot the regions over two parameters, a slice where there are more; see `plot`."""
        view = plots.View(self._table, self._layout, parameters, at, limits, zoom)
        return view.draw_regions(ax)

    def planned_inputs(
        self,
        xi: Array,
        reference: ArrayLike | None,
        last_input: Array | None,
        disturbance: ArrayLike | None,
    ) -> Array:
        """Return what `plan` does, with its first arguments given one by one."""
        return self.plan(
            {"xi": xi, "reference": reference, "last_input": last_input, "disturbance": disturbance}
        )

    def plan(self, given: Arguments) -> Array:
        """Return the stacked inputs, as a loop asks for them."""
        if self._all_free and (result := self._locator.value(given)) is not None:
            return result
        if given.get(Signal.PRICES) is not None or given.get("manual") is not None:
            self.present_bounds(given)
        for part in self._layout.declared if self._layout else ():
            if part.entries and np.ndim(given.get(part.name, 0)) > 1:
                raise no_preview(part.name)
        return self._checked_value(given, "raise").ravel()

    def _evaluator(self, target: Target, form: str, ranges: Any, progress: Progress) -> Evaluator:
        """Return the law's part of the C code, in this `form` and for this `target`."""
        return c_export.evaluator_of(self._table, self._layout, target, form, ranges, progress)

    def _evaluate(self, given: Arguments) -> tuple[Array, Indices, bool]:
        """Return the results and regions for `given`, and whether they are one point."""
        thetas, single = whole_parameters(self._layout, self._table.direct.shape[1], given)
        for place in self._layout.ignored if self._layout else ():
            thetas[np.isnan(thetas[:, place]), place] = 0.0
        results, regions = self._locator.values(thetas)
        if regions.min(initial=0) == NOT_FINITE:
            require_finite(thetas[0] if single else thetas, "The parameter")
            raise DataError("The parameter is too large to compute with; check its units.")
        if not self._all_free:
            regions[off_fixed_values(self._layout, thetas)] = OUTSIDE
        return results, regions, single


def table_of(law: PiecewiseAffineLaw) -> Table:
    """Return the arrays that make up `law`."""
    return law._table

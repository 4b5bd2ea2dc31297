"""The explicit law: a piecewise-affine function that needs no solver."""

from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from dpc.arrays import Array, Indices, as_count, as_positive, require_finite
from dpc.errors import DataError, InfeasibleError
from dpc.law import verification
from dpc.law.location import Locator
from dpc.law.parameters import whole_parameters
from dpc.law.regions import Regions
from dpc.law.table import NOT_FINITE, OUTSIDE, Table
from dpc.loop.layout import Layout


class PiecewiseAffineLaw:
    """A continuous function that is affine on each of a set of polyhedral regions.

    Laws come from ``explicit()`` of a controller or a `ParametricQP`, or from `load`. A
    controller's law gives the stacked optimal inputs u(0), u(1), …, the channels of one
    sample together. A law never changes, and can be shared between threads and pickled.
    """

    def __init__(self, table: Table, layout: Layout | None = None) -> None:
        self._table = table
        self._layout = layout
        self._locator = Locator(table)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._table, self._layout)

    def __len__(self) -> int:
        return self._table.regions

    def __repr__(self) -> str:
        results, parameters = self._table.direct.shape
        return (
            f"<PiecewiseAffineLaw: {len(self)} regions in {self.dimension} dimensions, "
            f"{parameters} parameters, {results} results>"
        )

    @property
    def regions(self) -> Regions:
        """The sequence of `Region` objects, over the whole parameter."""
        return Regions(self._table)

    @property
    def dimension(self) -> int:
        """The number of directions of the parameter that the regions depend on."""
        return len(self._table.projection)

    @property
    def layout(self) -> Layout | None:
        """Signal names, sample time and the order of the parameter; None for a bare QP's law."""
        return self._layout

    def __call__(
        self,
        xi: ArrayLike,
        reference: ArrayLike | None = None,
        outside: Literal["raise", "nan"] = "raise",
        last_input: ArrayLike | None = None,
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

        Returns
        -------
        (n,) or (points, n) ndarray
        """
        if outside not in ("raise", "nan"):
            raise ValueError(f'outside must be "raise" or "nan", not {outside!r}.')
        if reference is None and last_input is None:
            result = self._locator.value(xi)  # type: ignore[arg-type]
            if result is not None:
                return result
        results, regions, single = self._evaluate(xi, reference, last_input)
        if regions.min(initial=0) == OUTSIDE:
            missed = np.flatnonzero(regions == OUTSIDE)
            if outside == "raise":
                which = "The point" if single else f"Point {missed[0]} (of {len(missed)} such)"
                raise InfeasibleError(
                    f"{which} is outside every region: the problem is infeasible there, or it is "
                    "beyond the law's domain or reference_bounds. Widen those or the bounds, use "
                    'soft_outputs, or pass outside="nan".'
                )
            results[missed] = np.nan
        return results[0] if single else results

    def locate(
        self,
        xi: ArrayLike,
        reference: ArrayLike | None = None,
        last_input: ArrayLike | None = None,
    ) -> int | Indices:
        """The index of the region that holds each point, or −1; arguments as in a call."""
        _, regions, single = self._evaluate(xi, reference, last_input)
        return int(regions[0]) if single else regions

    def verify(
        self,
        problem: verification.Problem,
        samples: int = 1000,
        tolerance: float = 1e-6,
        seed: int = 0,
    ) -> verification.Verification:
        """Compare the law with the online solve of a controller or a `ParametricQP`.

        The `samples` feasible points lie inside regions, on facets, just beyond them and at
        large. The result is true if there is no hole, no value at an infeasible point, and
        no relative error above `tolerance`.
        """
        if not hasattr(problem, "_optimum"):
            raise TypeError(f"verify needs a controller or a ParametricQP, not {problem!r}.")
        samples, tolerance = as_count(samples, "samples"), as_positive(tolerance, "tolerance")
        return verification.verify(self._table, self._layout, problem, samples, tolerance, seed)

    def _plan(self, xi: Array, reference: ArrayLike | None, last_input: Array | None) -> Array:
        assert self._layout is not None
        if reference is not None and np.ndim(reference) > 1:
            raise DataError("A law takes a set point, one value per output, and no preview.")
        return self(xi, reference, last_input=last_input).reshape(-1, self._layout.inputs)

    def _evaluate(
        self, xi: ArrayLike, reference: ArrayLike | None, last_input: ArrayLike | None
    ) -> tuple[Array, Indices, bool]:
        size = self._table.direct.shape[1]
        thetas, single = whole_parameters(self._layout, size, xi, reference, last_input)
        results, regions = self._locator.values(thetas)
        if regions.min(initial=0) == NOT_FINITE:
            require_finite(thetas[0] if single else thetas, "The parameter")
            raise DataError("The parameter is too large to compute with; check its units.")
        return results, regions, single

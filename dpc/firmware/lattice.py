"""A lattice as plain arrays, and the tables that its C code has for any type of number."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dpc.common.arrays import Array, Indices, as_floats, require_finite
from dpc.errors import DataError, LimitError
from dpc.firmware.tables import index_table

#: Planes are counted in a C int, which may have 16 bits; twice their number must fit.
MOST_PLANES = 16_000
#: A point this far beyond a facet, relative to the size of its terms, is on it.
FACET_TOLERANCE = 1e-12


@dataclass(frozen=True, eq=False)
class Lattice:
    """A law as a maximum of minima. A call gives the results, or NaN outside the law.

    With x = (``projection @ (θ, 1)``, 1), result i is the maximum over ``terms[i]`` of the minimum
    of the ``pieces @ x`` that each term names, plus ``direct[i] @ θ``. It is then clipped to its
    limits, which also stand in for an empty minimum or maximum.

    Attributes
    ----------
    projection : (r, k + 1) ndarray
    pieces : (count, r + 1) ndarray
        No piece serves two results.
    terms : list of list of list of int
    facets : (count, r + 1) ndarray
        The law has a value where none of ``facets @ x`` is negative.
    direct : (n, k) ndarray
    limits : (2, n) ndarray
    errors : (n,) ndarray
        The proved distance from the law, in exact arithmetic.

    Examples
    --------
    >>> import dpc
    >>> law = dpc.ParametricQP(H=1, F=-1, G=[1], E=[0], d=[2]).explicit()  # z follows θ, up to 2
    >>> law.lattice().terms, law.lattice()([[1], [3]]).round(6).tolist()
    ([[[0, 1]]], [[1.0], [2.0]])
    """

    projection: Array
    pieces: Array
    terms: list[list[list[int]]]
    facets: Array
    direct: Array
    limits: Array
    errors: Array

    def __call__(self, parameter: ArrayLike) -> Array:
        """Return the results for whole parameters along the last axis; NaN outside the law."""
        theta = require_finite(as_floats(parameter, "parameter"), "parameter")
        if theta.shape[-1:] != self.direct.shape[1:]:
            raise DataError(f"The parameter must have {self.direct.shape[1]} entries.")
        whole = self.over_parameter()
        x = np.insert(theta, theta.shape[-1], 1.0, axis=-1)
        is_feasible = np.all(
            x @ whole.facets.T >= -FACET_TOLERANCE * np.abs(x) @ np.abs(whole.facets).T, -1
        )
        results = max_of_min(x @ whole.pieces.T, self.terms, self.limits)
        return np.where(is_feasible[..., None], results, np.nan)

    def over_parameter(self) -> "Lattice":
        """Return the same lattice without a projection, with the parameter itself as x."""
        size = self.direct.shape[1]
        lift = np.vstack([self.projection, np.eye(1, size + 1, size)])
        pieces = self.pieces @ lift
        for direct, terms in zip(self.direct, self.terms, strict=True):
            pieces[sorted(set().union(*terms)), :-1] += direct
        same = np.eye(size, size + 1)
        facets = self.facets @ lift
        return replace(self, projection=same, pieces=pieces, facets=facets, direct=0 * self.direct)


def max_of_min(values: Any, terms: list[list[list[int]]], limits: Any) -> Any:
    """Return the results, from the pieces' `values` along the last axis."""
    results = np.zeros((*values.shape[:-1], len(terms)), values.dtype) + limits[0]
    for i, terms_of_result in enumerate(terms):
        for term in terms_of_result:
            least = values[..., term].min(axis=-1, initial=limits[1, i])
            results[..., i] = np.maximum(results[..., i], least)
    return results


@dataclass(frozen=True, eq=False)
class Arrangement:
    """The pieces and then the facets, in an order that keeps those with one slope together."""

    order: Indices
    firsts: Indices  # the first plane with each slope
    tables: dict[str, Indices]
    fields: dict[str, Any]
    summary: str
    operations: int  # beside the products with the slopes


def signs_of(slopes: Array) -> Array:
    """Return a sign for each row of `slopes`, by which opposite slopes become equal."""
    return np.where(slopes @ np.cos(np.arange(slopes.shape[1])) < 0, -1.0, 1.0)


def arranged(
    terms: list[list[list[int]]], pieces: int, slopes: Indices, signs: Array
) -> Arrangement:
    """Return the order and the index tables of planes whose stored `slopes` have these `signs`."""
    if len(slopes) > MOST_PLANES:
        raise LimitError(
            f"The lattice has {len(slopes)} pieces and facets, over the limit of {MOST_PLANES}. "
            "Export first_input() of the law, or the controller's solver."
        )
    keys = np.column_stack([np.arange(len(slopes)) >= pieces, slopes])
    _, firsts, shared = np.unique(keys, True, True, axis=0)
    order = np.argsort(shared.ravel(), kind="stable")
    every = [term for result in terms for term in result]
    members = np.argsort(order)[[j for term in every for j in term]]
    indices = {
        "slope_of": (2 * shared.ravel() + (signs < 0))[order],
        "members": members,
        "lengths": np.array([len(term) for term in every]),
        "term_ends": np.cumsum([len(result) for result in terms]),
    }
    return Arrangement(
        order=order,
        firsts=firsts,
        tables={name: index_table(values) for name, values in indices.items()},
        fields={
            "planes": len(slopes),
            "pieces": pieces,
            "most_pieces": pieces,
            "count_type": "unsigned" if len(members) < 2**16 else "unsigned long",
        },
        summary=(
            f"An explicit law in lattice form: {pieces} pieces in {len(every)} terms, and "
            f"{len(slopes) - pieces} facets."
        ),
        operations=3 * len(slopes) + len(members) + len(every) + 2 * len(terms),
    )

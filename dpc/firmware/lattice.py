"""A lattice as plain arrays, and the tables that its C code has for any type of number."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dpc.common.arrays import Array, Indices
from dpc.errors import LimitError
from dpc.firmware.tables import index_table

#: Planes are counted in a C int, which may have 16 bits; twice their number must fit.
MOST_PLANES = 16_000


@dataclass(frozen=True, eq=False)
class Lattice:
    """Result i is the maximum over ``terms[i]`` of the minimum of the pieces that each names.

    It is then clipped to its limits, which also stand in for an empty minimum or maximum. No piece
    serves two results.
    """

    pieces: Array  # (count, r + 1), over (t, 1)
    terms: list[list[list[int]]]
    facets: Array  # (count, r + 1): the feasible set is where none is negative
    errors: Array  # (results,): the proved distance from the law, in exact arithmetic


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
    """Signs that make opposite slopes equal."""
    return np.where(slopes @ np.cos(np.arange(slopes.shape[1])) < 0, -1.0, 1.0)


def arranged(
    terms: list[list[list[int]]], pieces: int, slopes: Indices, signs: Array
) -> Arrangement:
    """For planes whose `slopes`, as C stores them, are multiplied by `signs`."""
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

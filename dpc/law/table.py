"""The numbers that make up a law.

A law works in its own coordinates t = ``projection @ (θ, 1)``, which have only as many
entries as the regions need. With x = (t, 1), region i is ``rows[starts[i]:starts[i + 1]] @
x ≥ 0``, and the result there is ``gains[functions[i]] @ x + direct @ θ``, kept within
`limits`.
"""

from dataclasses import dataclass

import numpy as np

from dpc.common.arrays import Array, Indices, ones_where_zero
from dpc.geometry.bounds import single_channel_limits
from dpc.geometry.polyhedron import Polyhedron

#: In `neighbours`: the facet bounds the feasible set.
BOUNDARY = -1
#: In `neighbours`: no region is known behind the facet.
UNKNOWN = -2
#: In place of a region's index: the point is in no region.
OUTSIDE = -1
#: In place of a region's index: the point or its result is not finite.
NOT_FINITE = -2

#: The least margin of a region, which steep ones have. A point in no region is given to one that it
#: misses by at most that region's margin, relative to the size of t.
NARROWEST_MARGIN = 1e-13
#: The greatest margin of a region, relative to the size of t.
WIDEST_MARGIN = 1e-9
#: Beyond the boundary of the feasible set, margins stop growing at this size of t.
NEAR = 10.0
#: The rounding of a row's value, relative to the size of its terms.
ROUNDING = 2e-15
#: A point this far beyond the boundary, relative to its size, needs no second look.
CLEARLY = 1e-6
#: Farther out than this, the rounding of the parameter alone can pass for an error.
MEANINGFUL = 1e5
#: A walk that has not arrived after this many steps may be circling.
GREEDY_STEPS = 32


@dataclass(frozen=True, eq=False)
class Table:
    """A law's arrays, over r coordinates, k parameters and n results. None is ever changed."""

    projection: Array  # (r, k + 1)
    rows: Array  # (facets, r + 1), with normals of unit length
    starts: Indices  # (regions + 1,)
    neighbours: Indices  # (facets,): a region behind each facet, BOUNDARY or UNKNOWN
    functions: Indices  # (regions,)
    gains: Array  # (functions, n, r + 1)
    direct: Array  # (n, k): the dependence on directions that no region depends on
    limits: Array  # (2, n): bounds that the result is known to meet, but for rounding
    scales: Array  # (n,): the size of each result at which constraints begin to matter
    margins: Array  # (regions,)
    centres: Array  # (regions, r): a point inside each
    active: Indices  # (regions, bytes): each active set as a little-endian bit mask
    domain: Array  # (rows, k + 1): the law was asked for where domain @ (θ, 1) ≥ 0
    names: tuple[str, ...] = ()  # of the rows that `active` counts, where they have any

    @property
    def regions(self) -> int:
        """The number of regions."""
        return len(self.functions)

    def rows_of(self, region: int) -> Array:
        """Return the facets of one region."""
        return self.rows[self.starts[region] : self.starts[region + 1]]

    def over_parameter(self, affine: Array) -> Array:
        """Rewrite functions of (t, 1), along the last axis, as functions of (θ, 1)."""
        result = affine[..., :-1] @ self.projection
        result[..., -1] += affine[..., -1]
        return result

    def parameters_at(self, points: Array) -> Array:
        """Return the smallest parameters, each entry in its scale, with coordinates `points`."""
        slopes = self.projection[:, :-1]
        scale = ones_where_zero(np.linalg.norm(slopes, axis=0))
        return (points - self.projection[:, -1]) @ np.linalg.pinv(slopes / scale).T / scale


def domain_box(domain: Array) -> Array:
    """Return the lower and upper limits of θ, (2, k), that rows like `Table.domain` set."""
    return single_channel_limits(Polyhedron(-domain[:, :-1], domain[:, -1]))

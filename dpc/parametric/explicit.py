"""From a normal form to the table of its explicit law."""

import functools

import numpy as np

from dpc.common.arrays import Array
from dpc.common.buffers import COMPILED
from dpc.errors import DPCError, warn
from dpc.law.location import Locator
from dpc.law.table import MEANINGFUL, NARROWEST_MARGIN, WIDEST_MARGIN, Table
from dpc.parametric.normal_form import NormalForm
from dpc.parametric.search import Search
from dpc.parametric.space import search_space
from dpc.parametric.watch import Watch

#: How far v may be carried beyond a region that is stretched to cover a gap.
OVERSHOOT = 1e-7
#: A box around visited points is wider on each side by this share of their range.
BOX_MARGIN_SHARE = 0.25
#: The box is also wider by this distance in the law's coordinates, in which the nearest bounds lie
#: about one away.
LEAST_BOX_MARGIN = 0.1


def explicit_table(
    form: NormalForm, constraints: int, readout: Array, lift: Array, domain: Array, watch: Watch
) -> Table:
    """Return the law of ``readout @ (z, φ, 1)`` over θ, for a QP with `constraints` rows.

    The QP's own parameter is (φ, 1) = ``lift @ (θ, 1)``, and ``domain @ (θ, 1) ≥ 0``.
    """
    if not COMPILED:
        _warn_of_slow_loops()
    space = search_space(form, readout, lift, domain)
    search = Search(space, watch)
    search.run()

    active_sets = search.active_sets()
    is_constraint = space.source >= 0
    active = np.zeros((len(active_sets), constraints), dtype=bool)
    active[:, space.source[is_constraint]] = active_sets[:, is_constraint]
    active[:, space.equalities] = True
    margins = OVERSHOOT / np.maximum(search.collect("steepness"), 1.0)
    table = Table(
        projection=space.projection,
        rows=search.collect("rows"),
        starts=search.starts(),
        neighbours=search.neighbours(),
        functions=np.arange(len(active_sets)),
        gains=search.collect("gains"),
        direct=space.direct,
        limits=np.array([[-np.inf], [np.inf]]).repeat(len(readout), axis=1),
        scales=space.scales,
        margins=np.clip(margins, NARROWEST_MARGIN, WIDEST_MARGIN),
        centres=search.collect("centres"),
        active=np.packbits(active, axis=1, bitorder="little"),
        domain=domain,
    )
    _require_covered(table, search.unsettled())
    return table


def box_around(form: NormalForm, lift: Array, domain: Array, points: Array) -> Array:
    """Return a domain's rows around the parameters `points`, which add no dimension to the law.

    They bound the law's own coordinates, and the principal axes of the points in those.
    """
    readout = np.zeros((0, len(form.Z) + len(lift)))
    projection = search_space(form, readout, lift, domain).projection
    points = np.column_stack([points, np.ones(len(points))])
    coordinates = points @ projection.T
    axes = (
        np.linalg.eigh(np.atleast_2d(np.cov(coordinates.T, bias=True)))[1].T
        if coordinates.size
        else coordinates[:0]
    )
    rows = np.vstack([projection, axes @ projection])
    least, most = (f(points @ rows.T, axis=0) for f in (np.min, np.max))
    margin = BOX_MARGIN_SHARE * (most - least) + LEAST_BOX_MARGIN
    one = np.eye(len(points.T))[-1]
    return np.vstack([rows - np.outer(least - margin, one), np.outer(most + margin, one) - rows])


def _require_covered(table: Table, points: Array) -> None:
    """Raise unless the feasible `points`, in the law's coordinates, all lie in regions."""
    points = points[np.linalg.norm(points, axis=1) < MEANINGFUL]
    if len(points):
        thetas = np.ascontiguousarray(table.parameters_at(points))
        holes = thetas[Locator(table).values(thetas)[1] < 0]
        if len(holes):
            raise DPCError(
                "No law is returned, since rounding would leave a hole in it, at the parameter "
                f"{holes[0]}: the problem is too badly conditioned. Bring the weights and "
                "regularisers nearer to each other, or set order on data with little noise."
            )


@functools.cache
def _warn_of_slow_loops() -> None:
    """Warn, once in a program's life, that the inner loops are not compiled."""
    warn(
        "dpc's inner loops are not compiled, so explicit laws are hundreds of times slower to "
        "find and to evaluate. Install a C compiler, then reinstall the package.",
        category=UserWarning,
    )

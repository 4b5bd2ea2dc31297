"""Comparing a law with the online solve of the problem that it came from.

Points are drawn inside regions, on facets, just beyond them and at large. Each region is as likely
as any other, so slivers get far more points than their volume would. Regions more than 1e5 units
out are left out. Each result is judged against its own size.

Where the inputs barely reach a bounded output, slivers along the edge of the feasible set have
gains of 1e6 and more. A point there counts as ill-conditioned, and not as an error, if its online
answer moves by as much when θ changes in its eleventh digit, if it lies within 1e-7 of the edge, or
if the online solve gives up. A law with more than 5 % of such points does not pass.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np

from dpc.common.arrays import Array, Indices, ones_where_zero
from dpc.errors import DataError, DPCError, InfeasibleError
from dpc.geometry.polyhedron import within
from dpc.law.location import Locator
from dpc.law.table import BOUNDARY, MEANINGFUL, Table, domain_box
from dpc.layout import Layout

#: Points this near the edge of the feasible set, relative to their size, may be judged
#: either way: the law and the online solve each have their own tolerance there.
EDGE = 1e-7
#: A difference is put down to conditioning if the online answer itself moves as much when the
#: parameter changes by this share.
NUDGE = 1e-11
#: A law passes only if no more than this share of the points is put down to conditioning.
MOST_SET_ASIDE_SHARE = 0.05
#: After this many errors with no excuse, none is sought for the rest.
CONVINCING_ERRORS = 10


class Verifiable(Protocol):
    """A fitted controller or a `ParametricQP`."""

    def optimum_at(self, parameter: Array, layout: Layout | None) -> Array:
        """Return the stacked result at the whole parameter of a law with `layout`."""


@dataclass(frozen=True, eq=False)
class Verification:
    """The outcome of `PiecewiseAffineLaw.verify`; true if the law passed.

    Attributes
    ----------
    samples : int
        The number of feasible points compared.
    max_error : float
        The largest difference, for each result relative to its own size at that point or to its
        usual size, whichever is larger. Inputs in small units count as much as those in large.
    holes : (count, k) ndarray
        Points where the problem has a solution and the law has none.
    extrapolated : (count, k) ndarray
        Points where the law has a value and the problem is infeasible.
    ill_conditioned : int
        Points that differ by more than `tolerance` but are left out of `max_error`, because the
        online answer is not defined that well: it moves by as much when the parameter changes
        in its eleventh digit, the point is on the very edge of the feasible set, or the online
        solve gives up there. A law with more than a twentieth of such points does not pass.
    tolerance : float

    Examples
    --------
    >>> import dpc
    >>> qp = dpc.ParametricQP(H=1, F=-1, G=[1], E=[0], d=[2])  # z follows θ, up to 2
    >>> outcome = qp.explicit().verify(qp)
    >>> bool(outcome), len(outcome.holes)
    (True, 0)
    """

    samples: int
    max_error: float
    holes: Array
    extrapolated: Array
    ill_conditioned: int
    tolerance: float

    @property
    def passed(self) -> bool:
        """Whether nearly all points were compared, with no hole, extrapolation or large error."""
        whole = not len(self.holes) and not len(self.extrapolated)
        compared = self.samples > 0 and self.ill_conditioned <= MOST_SET_ASIDE_SHARE * self.samples
        return whole and compared and self.max_error <= self.tolerance

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        return (
            f"<Verification {'passed' if self else 'FAILED'}: {self.samples} feasible points, "
            f"largest error {self.max_error:.1e}, {len(self.holes)} holes, "
            f"{len(self.extrapolated)} extrapolated, {self.ill_conditioned} ill-conditioned>"
        )


def compare(
    table: Table,
    optimum: Callable[[Array], Array],
    samples: int,
    tolerance: float,
    seed: int,
    also_at: Array | None = None,
) -> Verification:
    """Compare at `samples` feasible points, and at the infeasible ones met on the way."""
    generator = np.random.default_rng(seed)
    locator = Locator(table)
    solve = partial(_optimum, optimum, len(table.direct))
    first = sample_parameters(table, -(-samples // 20), generator, _least_active(table))
    more = _across_domain(table, samples // 10, generator) if also_at is None else also_at
    first = np.vstack([first, more])
    thetas, expected = _solved_points(table, solve, samples, generator, first)
    unsolved = np.isinf(expected[:, 0])
    thetas = thetas[~unsolved]
    expected = expected[~unsolved]
    values, regions = locator.values(thetas)
    feasible = ~np.isnan(expected[:, 0])
    covered = regions >= 0
    both = feasible & covered
    size = _result_sizes(table, expected[both])
    misses = np.abs(values[both] - expected[both]) / size
    errors = misses.max(axis=1)
    middle = table.parameters_at(table.centres[0])

    def around(point: Array, share: float) -> Array:
        """Return the online results at `point`, and a step off along each axis and outwards."""
        steps = np.vstack([np.diag(np.abs(point) + np.abs(point - middle)), point - middle])
        return np.array(
            [solve(nearby) for nearby in (point, *point + share * steps, *point - share * steps)]
        )

    def on_edge(point: Array) -> bool:
        """Say whether `point` has both feasible and infeasible points very near it."""
        infeasible = np.isnan(around(point, EDGE)[:, 0])
        return bool(infeasible.any() and not infeasible.all())

    excused = np.zeros(len(errors), dtype=bool)
    for k, point in zip(
        np.flatnonzero(errors > tolerance), thetas[both][errors > tolerance], strict=True
    ):
        if np.sum(errors[:k] > tolerance) - excused.sum() >= CONVINCING_ERRORS:
            break
        nearby = around(point, NUDGE)
        spread = (np.ptp(nearby, axis=0) / size[k]).max() if np.isfinite(nearby).all() else np.inf
        excused[k] = on_edge(point) or not spread < errors[k]

    disputed = thetas[feasible & ~covered], thetas[covered & ~feasible]
    holes, beyond = (points[[not on_edge(point) for point in points]] for points in disputed)
    largest = float(errors[~excused].max(initial=0.0))
    doubtful = int(excused.sum() + unsolved.sum())
    return Verification(int(feasible.sum()), largest, holes, beyond, doubtful, tolerance)


def _least_active(table: Table) -> Indices:
    """Return the regions with the fewest active rows: where a plant spends most of its time."""
    counts = np.unpackbits(table.active, axis=1).sum(axis=1)
    return np.flatnonzero(counts == counts.min())


def _across_domain(table: Table, count: int, generator: np.random.Generator) -> Array:
    """Return `count` random points in the domain's box, which can be far wider than the regions."""
    lower, upper = domain_box(table.domain)
    boxed = np.isfinite(upper - lower)
    points = np.tile(table.parameters_at(table.centres[0]), (count * boxed.any(), 1))
    points[:, boxed] = generator.uniform(lower[boxed], upper[boxed], points[:, boxed].shape)
    return points


def _result_sizes(table: Table, expected: Array) -> Array:
    """Return what each error is measured against: the size of that `expected` result alone."""
    if len(expected) == 0:
        return expected
    usual = np.maximum(np.quantile(np.abs(expected), 0.75, axis=0), 1e-3 * table.scales)
    span = table.limits[1] - table.limits[0]
    return ones_where_zero(
        np.maximum(np.abs(expected), np.where(span > 0, np.minimum(usual, span), usual))
    )


def sample_parameters(
    table: Table, count: int, generator: np.random.Generator, among: Indices | None = None
) -> Array:
    """Return `count` points on random rays from the centres of regions, or of those in `among`.

    A quarter lie inside the region, a quarter on its facets, a quarter just beyond them, and
    a quarter anywhere up to well past the farthest regions.
    """
    remoteness = np.linalg.norm(table.centres, axis=1)
    near = np.flatnonzero(remoteness <= max(MEANINGFUL, remoteness.min()))
    regions = generator.choice(near if among is None else among, size=count)
    points = table.centres[regions]
    rays = generator.normal(size=points.shape)
    rays /= ones_where_zero(np.linalg.norm(rays, axis=1, keepdims=True))
    extent = 1.0 + np.quantile(remoteness[near], 0.9)
    for k, region in enumerate(regions):
        rows = table.rows_of(region)
        slack = np.maximum(rows[:, :-1] @ points[k] + rows[:, -1], 1e-300)
        nearness = -(rows[:, :-1] @ rays[k]) / slack
        reach = 1.0 / max(nearness.max(initial=0.0), 0.1 / extent)
        draw = generator.random()
        if len(rows) and table.neighbours[table.starts[region] + nearness.argmax()] == BOUNDARY:
            reach *= 1.0 - 1e-9 * (k % 4 == 1)  # stay where the online solve has no doubt
        distance = (reach * draw, reach, reach * (1 + 1e-5**draw), 3 * extent * 0.003**draw)
        points[k] += distance[k % 4] * rays[k]
    return table.parameters_at(points) + _unseen_moves(table, count, generator)


def _unseen_moves(table: Table, count: int, generator: np.random.Generator) -> Array:
    """Return `count` random changes of the parameter that leave the law's coordinates alone."""
    slopes = table.projection[:, :-1]
    scale = ones_where_zero(np.linalg.norm(slopes, axis=0))
    unseen = np.linalg.svd(slopes / scale)[2][len(slopes) :]
    return generator.normal(size=(count, len(unseen))) @ unseen / scale


def _solved_points(
    table: Table,
    solve: Callable[[Array], Array],
    samples: int,
    generator: np.random.Generator,
    first: Array,
) -> tuple[Array, Array]:
    """Return points in the domain, up to `samples` of them feasible, and `solve`'s results."""
    thetas: list[Array] = []
    expected: list[Array] = []
    missing = samples
    for turn in range(21):
        drawn = sample_parameters(table, samples if missing else 0, generator) if turn else first
        for theta in drawn[within(-table.domain[:, :-1], table.domain[:, -1], drawn, 1e-14)]:
            thetas.append(theta)
            expected.append(solve(theta))
            missing -= bool(np.isfinite(expected[-1][0]))
            if missing == 0:
                break
    results, parameters = table.direct.shape
    return np.reshape(thetas, (-1, parameters)), np.reshape(expected, (-1, results))


def _optimum(solve: Callable[[Array], Array], results: int, theta: Array) -> Array:
    """Return the first `results` results: NaN if infeasible, infinite if rounding hides them."""
    try:
        optimum = solve(theta)
    except InfeasibleError:
        return np.full(results, np.nan)
    except DPCError as error:
        if type(error) is not DPCError:
            raise
        return np.full(results, np.inf)
    if len(optimum) < results:
        raise DataError(
            f"The law has {results} results and the problem has {len(optimum)}; verify a law "
            "against the controller or QP that it came from."
        )
    return optimum[:results]

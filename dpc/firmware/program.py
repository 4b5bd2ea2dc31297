"""A QP as the exported solver holds it.

    minimise ½ |v|²  subject to  lower − σ s ≤ a v + values θ ≤ upper + σ s,   for each row,

where v begins with the slacks s of soft rows, and (a, σ) has unit length. The result is
``result_normals @ v + result_values @ (θ, 1)``. The basis of v is such that the inputs, in the
order of time, depend on ever longer beginnings of it; a causal plant's outputs then do so too.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dpc.common.arrays import Array, Indices, ones_where_zero
from dpc.firmware.given_bounds import GivenBounds, Sides

#: Beside the rest of its row, an entry or a difference this small is rounding.
ROUNDING = 1e-12
#: A row that the variables move this little, beside its other terms, limits the parameter alone.
NO_EFFECT = 1e-11
#: Where no bounds confine v, rows that only a v this many times their size meets are inconsistent.
UNCONFINED = 1e10


@dataclass(frozen=True, eq=False)
class Program:
    """The solver's QP, as arrays over its rows, n entries of v, k parameters and m results."""

    normals: Array  # (rows, n): a, which is zero in the slacks
    softness: Array  # (rows,): σ
    slack_of: Indices  # (rows,)
    slacks: int
    values: Array  # (rows, k)
    bounds: Array  # (rows, 2), infinite where free
    result_normals: Array  # (m, n)
    result_values: Array  # (m, k + 1)
    limits: Array  # (2, m): the box that the result meets
    sides: Sides | None = None  # how `bounds`, which are the built ones, follow those of a call

    def with_bounds(self, given: Array) -> "Program":
        """Return the program with the `given` bounds built into its rows."""
        if self.sides is None:
            return self
        return replace(self, bounds=self.sides.at(given, self.bounds), sides=None)

    @cached_property
    def lengths(self) -> Indices:
        """The number of entries of v that each row reaches, not counting the slacks."""
        reached = self.normals[:, self.slacks :] != 0
        return (reached * np.arange(1, reached.shape[1] + 1)).max(axis=1, initial=0)

    @cached_property
    def widths(self) -> Array:
        """The distance between each row's bounds; a usual one where a side is free."""
        widths = self.bounds[:, 1] - self.bounds[:, 0]
        nearer = np.abs(self.bounds).min(axis=1)
        for known in (widths, nearer):
            usable = np.isfinite(known) & (known > 0) & (self.lengths > 0)
            if usable.any():
                return np.where(
                    np.isfinite(widths) & (widths > 0),
                    widths,
                    np.maximum(nearer, np.median(known[usable])),
                )
        return np.ones(len(widths))

    @cached_property
    def parameter_sizes(self) -> Array:
        """The change of each parameter that moves some row by its width."""
        return 1 / ones_where_zero(
            np.abs(self.values / self.widths[:, None]).max(axis=0, initial=0.0)
        )

    @cached_property
    def confinement(self) -> tuple[int, float, float]:
        """The limit (count, growth, bound) by which no optimal v passes growth × (bound + value).

        Value and bound are the largest of the first `count` rows, which are the inputs' as a rule.
        Hard rows with two bounds confine v, and v in turn confines the slacks.
        """
        boxed = np.isfinite(self.bounds).all(axis=1) & (self.softness == 0)
        rows = self.normals[:, self.slacks :] * boxed[:, None]
        n = self.normals.shape[1] - self.slacks
        count = len(rows)
        growth = UNCONFINED
        for tried in (len(rows), n) if 0 < n <= len(rows) and not self.slacks else (len(rows),):
            values = np.linalg.svd(rows[:tried], compute_uv=False)
            if len(values) == n > 0 and values[-1] > ROUNDING:
                length = np.sqrt(tried) / values[-1]
                slack = (1 + length) / self.softness[self.softness > 0].min(initial=np.inf)
                count = tried
                growth = 2 * (length + np.sqrt(self.slacks) * slack)
        bounds = self.bounds[:count]
        return count, float(growth), float(np.abs(bounds[np.isfinite(bounds)]).max(initial=0.0))

    @property
    def over_parameter(self) -> Array:
        """The rows' and then the results' dependence on θ."""
        return np.vstack([self.values, self.result_values[:, :-1]])

    def factored(self, levels: Indices) -> tuple[Array | None, Array]:
        """Return a projection and gains such that `over_parameter` is ``gains @ projection``.

        The projection is None if it saves nothing. A window's state has few entries, however long
        the window is. The entries of θ that are `levels` may be large. They are kept apart if that
        costs nothing, so that their rounding reaches only the rows that depend on them.
        """
        whole = self.over_parameter
        scaled = whole * self.parameter_sizes
        unit = scaled / ones_where_zero(np.linalg.norm(scaled, axis=1, keepdims=True))
        apart = np.vstack([np.eye(len(levels))[levels & whole.any(axis=0)], _span(unit * ~levels)])
        basis = min(apart, _span(unit), key=len)
        if not 0 < len(basis) * sum(whole.shape) <= 0.8 * whole.size:
            return None, whole
        return basis / self.parameter_sizes, scaled @ basis.T


def program_of(
    rows: Array, softness: Array, inputs: Array, variables: int, limits: Array, given: GivenBounds
) -> Program:
    """Return the QP with ``rows @ (v, θ, 1) ≤ softness @ s``, with the first `inputs` as results.

    `inputs`, in the order of time, is over (v, θ, 1) too; `variables` is the length of v, and θ
    ends with the `given` bounds.
    """
    slacks = softness.shape[1]
    m = limits.shape[1]
    normals, sides = np.hsplit(rows, [variables])
    basis = _causal_basis(np.vstack([inputs[:, :variables], normals]))
    normals = _without_dust(normals @ basis)
    length = np.linalg.norm(np.hstack([normals, softness]), axis=1)
    moved = np.linalg.norm(inputs[:, :variables], axis=1)
    stuck = length <= NO_EFFECT * np.minimum(
        np.abs(sides).sum(axis=1), max(length.max(initial=0.0), moved.max())
    )
    # A row of the parameter alone is made large, so that it is looked at first.
    length = np.where(stuck, 1e-3 * ones_where_zero(np.abs(sides).sum(axis=1)), length)[:, None]
    normals = normals * ~stuck[:, None] / length
    softness = softness / length
    sides = sides / length
    needed = ~stuck | sides[:, :-1].any(axis=1) | (sides[:, -1] > 0)
    values, by_bounds, constants = np.hsplit(sides, [-1 - len(given.built), -1])
    # Rows that follow given bounds are joined only if they are the two sides of one pair.
    by_pair = np.hstack([by_bounds[:, given.pairs].sum(axis=2), constants])
    by_pair *= by_bounds.any(axis=1, keepdims=True)
    kept, bounds = _two_sided(
        np.hstack([normals, values, by_pair]), softness, -sides[:, -1], needed
    )
    following = None
    if len(given.built):
        following = Sides.from_given_bounds(given, by_bounds[kept], constants[kept, 0])
        bounds = following.at(given.built, bounds)
    fixed = (limits[0] == limits[1]) & (not given.limit_inputs)
    inputs = np.delete(inputs, np.s_[-1 - len(given.built) : -1], axis=1)
    first = np.where(fixed[:, None], 0.0, inputs[:m])
    first[fixed, -1] = limits[0, fixed]
    results = _without_dust(first[:, :variables] @ basis)
    return Program(
        normals=np.pad(normals[kept], ((0, 0), (slacks, 0))),
        softness=softness[kept].sum(axis=1),
        slack_of=(softness[kept] != 0) @ np.arange(slacks),
        slacks=slacks,
        values=values[kept],
        bounds=bounds,
        result_normals=np.pad(results, ((0, 0), (slacks, 0))),
        result_values=first[:, variables:],
        limits=limits,
        sides=following,
    )


def _causal_basis(rows: Array) -> Array:
    """Return orthonormal columns that take in the `rows` one by one, and span no more."""
    basis = np.zeros((0, rows.shape[1]))
    for row in rows / ones_where_zero(np.linalg.norm(rows, axis=1, keepdims=True)):
        for _ in range(2):
            row = row - basis.T @ (basis @ row)
        if np.linalg.norm(row) > NO_EFFECT and len(basis) < rows.shape[1]:
            basis = np.vstack([basis, row / np.linalg.norm(row)])
    return basis.T


def _span(rows: Array) -> Array:
    """Return an orthonormal basis of rows that are at most of unit length."""
    _, values, right = np.linalg.svd(rows, full_matrices=False)
    return right[values > 10 * ROUNDING] * rows.any(axis=0)


def _without_dust(rows: Array) -> Array:
    """Return `rows` with zeros for the entries that are only the rounding of their row."""
    return np.where(
        np.abs(rows) <= ROUNDING * np.linalg.norm(rows, axis=1, keepdims=True), 0.0, rows
    )


def _two_sided(
    rows: Array, softness: Array, upper: Array, needed: Indices
) -> tuple[Indices, Array]:
    """Return the rows that are left when equal and opposite ones are joined, and their bounds."""
    kept: list[int] = []
    bounds: list[list[float]] = []
    scaled = rows / ones_where_zero(np.abs(rows).max(axis=0, initial=0.0))
    for i in np.flatnonzero(needed):
        near = ROUNDING * np.abs(scaled[i]).max()
        alike = np.all(np.isclose(softness[kept], softness[i], rtol=ROUNDING, atol=0), axis=1)
        same, opposite = (
            alike & (np.abs(scaled[kept] - row).max(axis=1) <= near)
            for row in (scaled[i], -scaled[i])
        )
        if same.any():
            bounds[same.argmax()][1] = min(bounds[same.argmax()][1], upper[i])
        elif opposite.any():
            bounds[opposite.argmax()][0] = max(bounds[opposite.argmax()][0], -upper[i])
        else:
            kept.append(int(i))
            bounds.append([-np.inf, upper[i]])
    return np.array(kept, dtype=np.intp), np.reshape(bounds, (-1, 2))

"""The set {x : A x ≤ b}."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import linprog

from dpc.common.arrays import (
    Array,
    Flags,
    as_floats,
    as_vector,
    frozen,
    ones_where_zero,
    require_finite,
)
from dpc.errors import DataError


class Polyhedron:
    """The set {x : A x ≤ b}.

    Parameters
    ----------
    A : (rows, n) array_like
    b : (rows,) array_like
        A row whose entry is +inf limits nothing and is left out.

    Examples
    --------
    >>> import dpc
    >>> shared_supply = dpc.Polyhedron([[1, 1], [-1, 0], [0, -1]], [100, 0, 0])
    >>> bool(shared_supply.contains([70, 40]))
    False
    """

    def __init__(self, A: ArrayLike, b: ArrayLike) -> None:
        normals = require_finite(np.atleast_2d(as_floats(A, "A")), "A")
        if normals.ndim != 2 or normals.shape[1] == 0:
            raise DataError(f"A has shape {normals.shape}; it must be a matrix, one row a bound.")
        limits = as_vector(b, len(normals), "b", "one entry per row of A", finite=False)
        limiting = limits != np.inf
        require_finite(np.where(limiting, limits, 0.0), "b")
        self._A = normals[limiting]
        self._b = limits[limiting]

    @property
    def A(self) -> Array:
        """The normals, (rows, n), read-only."""
        return frozen(self._A.view())

    @property
    def b(self) -> Array:
        """The limits, (rows,), read-only."""
        return frozen(self._b.view())

    @property
    def dimension(self) -> int:
        """The length of a point."""
        return self._A.shape[1]

    def contains(self, point: ArrayLike, tolerance: float = 1e-9) -> bool:
        """Say whether `point` meets every row, to `tolerance` times the size of the row's terms."""
        x = as_vector(point, self.dimension, "point")
        return bool(within(self._A, self._b, x[None], tolerance)[0])

    def is_empty(self) -> bool:
        """Say whether no point meets every row."""
        if np.all(self._b >= 0):
            return False
        A = self._A / ones_where_zero(np.abs(self._A).max(axis=0))
        size = ones_where_zero(np.abs(A).max(axis=1))
        b = self._b / size
        b /= np.median(np.abs(b[b != 0]))
        cost = np.zeros(self.dimension)
        return linprog(cost, A / size[:, None], b, bounds=(None, None)).status == 2

    def __repr__(self) -> str:
        return f"Polyhedron({self._A.tolist()}, {self._b.tolist()})"


def greatest_value(polyhedron: Polyhedron, direction: Array) -> float:
    """Return the greatest `direction` @ x in the non-empty `polyhedron`; inf if there is none."""
    # The solver's tolerances are absolute, so rows, columns and limits are brought near to one.
    A = polyhedron.A
    b = polyhedron.b
    is_used = np.column_stack([A, b]) != 0
    logs = np.log2(np.abs(np.column_stack([A, b])), where=is_used, out=np.zeros(is_used.shape))
    by_row = np.zeros((len(A), 1))
    for _ in range(20):
        by_column = np.sum((logs - by_row) * is_used, 0) / is_used.sum(0).clip(1)
        by_row = (np.sum((logs - by_column) * is_used, 1) / is_used.sum(1).clip(1))[:, None]
    scaled = np.column_stack([A, b]) / 2.0 ** (by_row.round() + by_column.round())
    units = 2.0 ** (by_column[-1].round() - by_column[:-1].round())
    gains = direction * units
    result = linprog(
        -gains / np.abs(gains).max(), scaled[:, :-1], scaled[:, -1], bounds=(None, None)
    )
    return float(gains @ result.x) if result.status == 0 else np.inf


def within(A: Array, b: Array, points: Array, tolerance: float) -> Flags:
    """Say for each row of `points` whether A x ≤ b, to `tolerance` times the size of the terms."""
    allowance = tolerance * (np.abs(points) @ np.abs(A).T + np.abs(b))
    return np.all(points @ A.T - b <= allowance, axis=1)

"""Finding active sets by solving the QP at a point: to start, and to jump over slivers."""

from collections.abc import Iterator

import numpy as np

from dpc.arrays import Array
from dpc.geometry.cone import interior_point
from dpc.parametric.online import LeastDistance
from dpc.parametric.space import SearchSpace

#: How far past a facet to look, relative to the size of the point.
STEPS = (1e-9, 1e-7, 1e-5)


class Prober:
    """Gives active sets as the bytes of their bit masks."""

    def __init__(self, space: SearchSpace) -> None:
        movable = space.M.any(axis=1)
        self._bits = [1 << row for row in np.flatnonzero(movable).tolist()]
        self._bytes = (len(space.M) + 7) // 8
        self._excess, self._limits = -space.sides[movable], space.sides[~movable]
        self._problem = LeastDistance(space.M[movable])
        self.unsettled: list[Array] = []

    def starts(self) -> Iterator[bytes]:
        """The active sets of points scattered around the origin, which is feasible."""
        generator = np.random.default_rng(0)
        for attempt in range(200):
            point = generator.normal(size=self._limits.shape[1] - 2) * 0.1 ** (1 + attempt % 5)
            found = self._active_set(point, 0.01 ** (4 + attempt % 3))
            if found is not None:
                yield found

    def beyond(self, rows: Array, centre: Array, facet: int) -> Iterator[bytes]:
        """The active sets just past row `facet` of the region with `rows`, nearest first.

        If the caller takes them all, a feasible point there is added to `unsettled`.
        """
        flipped = rows.copy()
        flipped[facet] *= -1
        outside = interior_point(flipped)
        if outside is None:
            return
        normal, offset = rows[facet, :-1], rows[facet, -1]
        here, there = normal @ centre + offset, normal @ outside + offset
        if not there < 0 < here:
            return
        on_facet = centre + (outside - centre) * here / (here - there)
        size = 1.0 + np.abs(on_facet).max()
        for step in STEPS:
            found = self._active_set(on_facet - step * size * normal, 1e-3 * step * size)
            if found is None:
                return
            yield found
        self.unsettled.append(on_facet - 0.5 * STEPS[-1] * size * normal)

    def _active_set(self, point: Array, epsilon: float) -> bytes | None:
        x = np.array([*point.tolist(), 1.0, epsilon])
        if min((self._limits @ x).tolist()) < 0:
            return None
        answer = self._problem.solve(self._excess @ x)
        if answer is None:
            return None
        mask = sum(self._bits[i - 1] for i in answer[5].tolist() if i > 0)
        return mask.to_bytes(self._bytes, "little")

"""Bounds as users write them: pairs, polyhedra and SciPy's constraint objects."""

from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint

from dpc.common.arrays import Array, as_floats, as_side
from dpc.errors import DataError, OptionError
from dpc.geometry.polyhedron import Polyhedron, greatest_value

BoundsLike: TypeAlias = (
    tuple[Any, Any] | list[Any] | Array | Polyhedron | Bounds | LinearConstraint | None
)

_FORMS = "(lower, upper), a Polyhedron, or SciPy's Bounds or LinearConstraint"


@dataclass(frozen=True, eq=False)
class Limits:
    """Checked bounds, whose number of channels may still be open.

    A box is kept as the rows of the identity between `lower` and `upper`, with `A` None.
    """

    name: str
    A: Array | None
    lower: Array
    upper: Array
    is_given: bool = True  # and not None
    _by_channels: dict[int, Polyhedron] = field(default_factory=dict, init=False, repr=False)

    @property
    def channels(self) -> int | None:
        """The number of channels, or None where the same limits serve any number."""
        if self.A is not None:
            return self.A.shape[1]
        return None if self.lower.size == 1 else self.lower.size

    def polyhedron(self, channels: int) -> Polyhedron:
        """Return the set for `channels` channels: the upper limits' rows, then the lower."""
        if channels not in self._by_channels:
            self._by_channels[channels] = self._polyhedron(channels)
        return self._by_channels[channels]

    def box(self, channels: int) -> Array:
        """Return the lower and upper limits, (2, channels), that concern one channel alone."""
        return single_channel_limits(self.polyhedron(channels))

    def enclosing_box(self, channels: int) -> Array:
        """Return the least and the greatest value of each channel within the bounds, (2, channels).

        Unlike `box`, it heeds the rows that couple channels. It is infinite where nothing limits
        a channel.
        """
        box = self.box(channels)
        if self.A is None:
            return box
        bounds = self.polyhedron(channels)
        coupling_rows = bounds.A[np.count_nonzero(bounds.A, axis=1) > 1]
        for j in np.flatnonzero(coupling_rows.any(axis=0)):
            direction = np.eye(channels)[j]
            box[0, j] = max(box[0, j], -greatest_value(bounds, -direction))
            box[1, j] = min(box[1, j], greatest_value(bounds, direction))
        return box + 0.0

    def _polyhedron(self, channels: int) -> Polyhedron:
        """Build the set for these `channels`; raise if the bounds are for another number."""
        if self.channels not in (None, channels):
            raise DataError(
                f"{self.name} is written for {self.channels} channels, but there are {channels}. "
                "Give one entry per channel, or scalars for all."
            )
        A = np.eye(channels) if self.A is None else self.A
        upper = np.broadcast_to(self.upper, len(A))
        lower = np.broadcast_to(self.lower, len(A))
        return Polyhedron(np.vstack([A, -A]), np.concatenate([upper, -lower]))


def as_limits(bounds: BoundsLike, name: str) -> Limits:
    """Check `bounds` and return them as `Limits`; raise if they are malformed or empty."""
    A, lower, upper = _parts(bounds, name)
    low = np.atleast_1d(np.squeeze(as_side(lower, -np.inf, name)))
    high = np.atleast_1d(np.squeeze(as_side(upper, np.inf, name)))
    if low.ndim > 1 or high.ndim > 1 or len({low.size, high.size} - {1}) > 1:
        raise OptionError(
            f"{name} has a lower side of shape {low.shape} and an upper side of shape "
            f"{high.shape}; each must be a scalar or hold one value per channel."
        )
    low, high = (side.copy() for side in np.broadcast_arrays(low, high))
    empty = np.flatnonzero((low > high) | (low == np.inf) | (high == -np.inf))
    if empty.size:
        raise OptionError(
            f"{name} is empty: entry {empty[0]} has lower bound {low[empty[0]]:g} and upper "
            f"bound {high[empty[0]]:g}. Write (lower, upper), with lower ≤ upper in each channel."
        )
    limits = Limits(name, A, low, high, bounds is not None)
    if A is not None and limits.polyhedron(A.shape[1]).is_empty():
        raise OptionError(f"{name} is empty: no point meets all of its rows. Check their signs.")
    return limits


def single_channel_limits(bounds: Polyhedron) -> Array:
    """Return the lower and upper limits, (2, n), set by the rows that concern one channel alone."""
    box = np.array([[-np.inf], [np.inf]]).repeat(bounds.dimension, axis=1)
    for row, limit in zip(bounds.A, bounds.b, strict=True):
        if np.count_nonzero(row) == 1:
            (j,) = np.flatnonzero(row)
            if row[j] > 0:
                box[1, j] = min(box[1, j], limit / row[j])
            else:
                box[0, j] = max(box[0, j], limit / row[j])
    return box + 0.0


def _parts(bounds: BoundsLike, name: str) -> tuple[Array | None, Any, Any]:
    """Return the rows of `bounds`, or None for a box, and their lower and upper sides."""
    if bounds is None:
        return None, None, None
    if isinstance(bounds, Polyhedron):
        return bounds.A.copy(), None, bounds.b
    if isinstance(bounds, Bounds):
        return None, bounds.lb, bounds.ub
    if isinstance(bounds, LinearConstraint):
        A = bounds.A.toarray() if sparse.issparse(bounds.A) else bounds.A
        return as_floats(A, name), bounds.lb, bounds.ub
    if not isinstance(bounds, tuple | list | np.ndarray) or getattr(bounds, "ndim", 1) == 0:
        raise TypeError(f"{name} must be {_FORMS}, not {bounds!r}.")
    if len(bounds) != 2:
        raise OptionError(f"{name} has {len(bounds)} entries; it must be {_FORMS}.")
    return None, bounds[0], bounds[1]

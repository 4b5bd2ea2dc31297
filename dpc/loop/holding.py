"""The input to give when none can be computed: never beyond its bounds, or else on the way back.

``hold`` in ``firmware/templates/loop.c.in`` follows this; change them together.
"""

from dataclasses import dataclass, replace

import numpy as np

from dpc.common.arrays import Array
from dpc.geometry.bounds import single_channel_limits
from dpc.geometry.polyhedron import Polyhedron
from dpc.layout import Layout, Rows, Signal


@dataclass(frozen=True, eq=False)
class InputLimits:
    """The bounds on the input and on its change: a box, and the rows (a, b) of a x ≤ b besides."""

    box: Array
    rows: Array
    rate_box: Array
    rate_rows: Array
    rest: Array  # within the bounds

    @classmethod
    def from_layout(cls, layout: Layout) -> "InputLimits":
        """Return the limits that `layout` states. Standing still is always allowed here."""
        rate_box, rate_rows = _split(layout.rate_bounds, layout.inputs)
        rate_rows[:, -1] = np.maximum(rate_rows[:, -1], 0)
        box, rows = _split(layout.input_bounds, layout.inputs)
        return cls(box, rows, _with_zero(rate_box), rate_rows, np.array(layout.rest_input))

    def at_present(self, bounds: dict[Signal, Array]) -> "InputLimits":
        """Return the limits with the boxes in `bounds` of a call in place of the built ones."""
        rate_box = _with_zero(bounds.get(Signal.DU_BOUNDS, self.rate_box))
        return replace(self, box=bounds.get(Signal.U_BOUNDS, self.box), rate_box=rate_box)

    def nearest(self, wanted: Array, last: Array) -> Array:
        """Return `wanted` within the bounds, as far as the rate bounds allow from `last`."""
        u = _towards(self.rest, np.clip(wanted, *self.box), self.rows)
        u = np.clip(u, *(last + self.rate_box))
        change = _towards(0 * u, u - last, self.rate_rows)
        return u if np.array_equal(change, u - last) else last + change


def _with_zero(box: Array) -> Array:
    """Return the rate bounds `box`, widened where needed so that standing still is allowed."""
    return np.array([np.minimum(box[0], 0), np.maximum(box[1], 0)])


def _split(bounds: Rows | None, m: int) -> tuple[Array, Array]:
    """Return the box that `bounds` set on `m` inputs, and their rows that couple inputs."""
    rows = np.reshape(bounds or (), (-1, m + 1))
    box = single_channel_limits(Polyhedron(rows[:, :-1], rows[:, -1]))
    return box, rows[np.count_nonzero(rows[:, :-1], axis=1) > 1]


def _towards(start: Array, end: Array, rows: Array) -> Array:
    """Return the last point that meets the rows, on the way from `start`, which does, to `end`."""
    room = (rows[:, -1] - rows[:, :-1] @ start).clip(0)
    taken = rows[:, :-1] @ (end - start)
    beyond = taken > room + 1e-12 * np.abs(rows[:, :-1]) @ np.abs(end)
    return start + np.min(room[beyond] / taken[beyond]) * (end - start) if beyond.any() else end

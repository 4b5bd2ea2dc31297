"""Parameters at which to try an export: from closed loops, and from all around.

Each source is a generator of parameters. It is sent the input found at each, or None.
"""

from collections.abc import Generator
from typing import NamedTuple

import numpy as np
from scipy import linalg

from dpc.common.arrays import Array, ones_where_zero
from dpc.firmware.arithmetic import Arithmetic
from dpc.layout import Layout, Signal

Source = Generator[Array, Array | None, None]

#: A closed loop is followed for so many samples, and then another one starts.
RUN = 12
#: Nothing is tried where the plan without bounds passes one by more than so many times its width.
FARTHEST = 100.0
#: Nor where a steady target without bounds lies further from rest than so many ranges.
FARTHEST_AIM = 2.0
#: Steps and swings are drawn between so many widths, evenly in the logarithm.
SIZES = 0.1, 40.0
#: A sensor's noise moves a row by about this share of its width.
NOISE = 0.01
#: The signals that step at the start of a closed loop.
STEPPED = Signal.REFERENCE, Signal.DISTURBANCE


class Operation(NamedTuple):
    """How a controller runs; without any bounds that a call gives."""

    layout: Layout
    rest: Array  # the parameter at the operating point
    advance: Array  # the next parameter, over (θ, u, an unmeasured load on u, 1)
    aims: Array  # any steady target without bounds, per unit of θ and of each signal's range


class Scenarios:
    """Seeded. Sizes are taken from the bounds, so that they follow the signals' units."""

    def __init__(self, held: Arithmetic, operation: Operation) -> None:
        self._held, self._operation, self._generator = held, operation, np.random.default_rng(0)
        program, self._ranges = held.program, held.reals["result_map"][2]
        rows = np.vstack([program.values, program.result_values[:, :-1]])
        self._per_width = rows / np.append(program.widths, self._ranges)[:, None]
        largest, anchors = np.abs(self._per_width).max(axis=0), held.deviations.anchors
        # What moves some row by its width: for each deviation, and the least for each signal.
        self._units = 1 / ones_where_zero(np.array([largest[anchors == j].max() for j in anchors]))
        self._sizes = np.minimum((largest > 0) / ones_where_zero(largest), FARTHEST * self._units)

    def closed_loops(self) -> Source:
        """From rest or a swing, with steps in set points and disturbances, a load, and noise."""
        (layout, rest, advance, _), generator = self._operation, self._generator
        newest = layout.places_at(Signal.MEASURED) + layout.places_at(Signal.STATE)
        swings, steps = self._normalised(self._swings()), self._steps()
        while True:
            swing = generator.integers(2) * self._drawn(swings)
            load = 10 ** generator.uniform(-2, 0) * generator.normal(0, self._ranges / 2)
            theta, bounds = self._within_reach(rest + self._drawn(steps) + swing), self._bounds()
            for _ in range(RUN):
                if (u := (yield np.append(theta, bounds))) is None:
                    break
                theta = advance @ np.concatenate([theta, u, load, [1.0]])
                theta[newest] += generator.normal(0, NOISE * self._units[newest])
                if not self._pressure(theta) <= FARTHEST:
                    break

    def all_around(self) -> Source:
        """In random directions, whether or not the plant can get there."""
        directions = self._normalised(self._held.deviations.undoing * self._sizes)
        while True:
            theta = self._within_reach(self._operation.rest + self._drawn(directions))
            yield np.append(theta, self._bounds())

    def beside(self, theta: Array) -> Array:
        """A point near `theta`, with the same bounds."""
        theta, bounds = np.split(theta, [len(self._units)])
        change = self._generator.normal(0, 0.2 * np.abs(self._from_rest(theta)))
        return np.append(self._within_reach(theta + self._held.deviations.undoing @ change), bounds)

    def _steps(self) -> Array:
        """Each moves some row by its width at most. A signal's samples step alike."""
        layout, rest, *_ = self._operation
        sizes = np.zeros(len(rest))
        for places in (x for signal in STEPPED for x in layout.places(signal)):
            if coming := [k for k in places if layout.entries[k].sample >= 0]:
                pressures = [self._pressure(rest + x) for x in np.diag(self._units)[coming]]
                sizes[coming] = np.min(self._units[coming] / np.maximum(pressures, 1 / FARTHEST))
        return np.diag(sizes)

    def _bounds(self) -> Array:
        program = self._held.program
        return (
            program.sides.drawn(program.widths, self._generator) if program.sides else np.zeros(0)
        )

    def _within_reach(self, theta: Array) -> Array:
        rest = self._operation.rest
        return rest + (theta - rest) / np.maximum(self._pressure(theta) / FARTHEST, 1.0)

    def _size(self) -> float:
        return float(np.exp(self._generator.uniform(*np.log(SIZES))))

    def _drawn(self, directions: Array) -> Array:
        return directions @ self._generator.normal(0, self._size(), directions.shape[1])

    def _normalised(self, directions: Array) -> Array:
        """Scaled so that a random mix of the columns moves some row by about its width."""
        moved = self._per_width @ self._from_rest(self._operation.rest + directions.T).T
        return directions / ones_where_zero(np.linalg.norm(moved, axis=1).max())

    def _from_rest(self, theta: Array) -> Array:
        return self._held.deviations.of(theta) - self._held.deviations.of(self._operation.rest)

    def _pressure(self, theta: Array) -> Array:
        """By how many widths `theta` moves the row that it moves most."""
        aims = self._operation.aims @ (theta - self._operation.rest) * FARTHEST / FARTHEST_AIM
        return np.abs(np.append(self._per_width @ self._from_rest(theta), aims)).max()

    def _swings(self) -> Array:
        """A basis of the states, or of the windows in which the plant moves by itself."""
        layout, size = self._operation.layout, len(self._units)
        free = np.linalg.matrix_power(self._operation.advance[:, :size], layout.past or 0)
        scaled = (free * self._units / self._units[:, None])[:, : layout.xi_size]
        return self._units[:, None] * linalg.orth(scaled, 1e-9)

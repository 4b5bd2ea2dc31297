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

#: The samples for which a closed loop is followed, before another one starts.
RUN_SAMPLES = 12
#: Nothing is tried where the plan without bounds passes one by more than this many widths.
MOST_WIDTHS = 100.0
#: Nothing is tried where a steady target without bounds is over this many ranges from rest.
MOST_TARGET_RANGES = 2.0
#: The least and the greatest step or swing, in widths; they are drawn evenly in the logarithm.
STEP_WIDTHS = 0.1, 40.0
#: A sensor's noise moves a row by about this share of its width.
NOISE_SHARE = 0.01
#: The signals that step at the start of a closed loop.
STEPPED_SIGNALS = Signal.REFERENCE, Signal.DISTURBANCE


class Operation(NamedTuple):
    """A controller's operating point and dynamics, without any bounds that a call gives."""

    layout: Layout
    rest: Array  # the parameter at the operating point
    advance: Array  # the next parameter, over (θ, u, an unmeasured load on u, 1)
    aims: Array  # any steady target without bounds, per unit of θ and of each signal's range


class Scenarios:
    """Seeded sources of parameters.

    Sizes are taken from the bounds, so they follow the signals' units.
    """

    def __init__(self, held: Arithmetic, operation: Operation) -> None:
        self._held = held
        self._operation = operation
        self._generator = np.random.default_rng(0)
        program = held.program
        self._ranges = held.reals["result_map"][2]
        rows = np.vstack([program.values, program.result_values[:, :-1]])
        self._per_width = rows / np.append(program.widths, self._ranges)[:, None]
        largest = np.abs(self._per_width).max(axis=0)
        anchors = held.deviations.anchors
        # What moves some row by its width: for each deviation, and the least for each signal.
        self._units = 1 / ones_where_zero(np.array([largest[anchors == j].max() for j in anchors]))
        self._sizes = np.minimum(
            (largest > 0) / ones_where_zero(largest), MOST_WIDTHS * self._units
        )

    def closed_loops(self) -> Source:
        """Yield the parameters of short closed loops, with steps, a load and noise.

        Each starts from rest or from a swing.
        """
        layout, rest, advance, _ = self._operation
        generator = self._generator
        newest = layout.places_at(Signal.MEASURED) + layout.places_at(Signal.STATE)
        swings = self._normalised(self._swings())
        steps = self._steps()
        while True:
            swing = generator.integers(2) * self._drawn(swings)
            load = 10 ** generator.uniform(-2, 0) * generator.normal(0, self._ranges / 2)
            theta = self._within_reach(rest + self._drawn(steps) + swing)
            bounds = self._bounds()
            for _ in range(RUN_SAMPLES):
                if (u := (yield np.append(theta, bounds))) is None:
                    break
                theta = advance @ np.concatenate([theta, u, load, [1.0]])
                theta[newest] += generator.normal(0, NOISE_SHARE * self._units[newest])
                if not self._pressure(theta) <= MOST_WIDTHS:
                    break

    def all_around(self) -> Source:
        """Yield parameters in random directions from rest, even unreachable ones."""
        directions = self._normalised(self._held.deviations.undoing * self._sizes)
        while True:
            theta = self._within_reach(self._operation.rest + self._drawn(directions))
            yield np.append(theta, self._bounds())

    def beside(self, theta: Array) -> Array:
        """Return a point near `theta`, with the same bounds."""
        theta, bounds = np.split(theta, [len(self._units)])
        change = self._generator.normal(0, 0.2 * np.abs(self._from_rest(theta)))
        return np.append(self._within_reach(theta + self._held.deviations.undoing @ change), bounds)

    def _steps(self) -> Array:
        """Return a step for each set point and disturbance, which moves no row by over its width.

        A signal's samples step alike.
        """
        layout, rest, *_ = self._operation
        sizes = np.zeros(len(rest))
        for places in (channel for signal in STEPPED_SIGNALS for channel in layout.places(signal)):
            if coming := [k for k in places if layout.entries[k].sample >= 0]:
                pressures = [self._pressure(rest + step) for step in np.diag(self._units)[coming]]
                sizes[coming] = np.min(self._units[coming] / np.maximum(pressures, 1 / MOST_WIDTHS))
        return np.diag(sizes)

    def _bounds(self) -> Array:
        """Return random values for the bounds that a call gives; none if it gives none."""
        program = self._held.program
        return (
            program.sides.drawn(program.widths, self._generator) if program.sides else np.zeros(0)
        )

    def _within_reach(self, theta: Array) -> Array:
        """Return `theta`, pulled towards rest until it moves no row by more than `MOST_WIDTHS`."""
        rest = self._operation.rest
        return rest + (theta - rest) / np.maximum(self._pressure(theta) / MOST_WIDTHS, 1.0)

    def _size(self) -> float:
        """Return a random size of a step or swing, in widths."""
        return float(np.exp(self._generator.uniform(*np.log(STEP_WIDTHS))))

    def _drawn(self, directions: Array) -> Array:
        """Return a random mix of the columns of `directions`, of a random size."""
        return directions @ self._generator.normal(0, self._size(), directions.shape[1])

    def _normalised(self, directions: Array) -> Array:
        """Return `directions`, scaled so that a random mix moves some row by about its width."""
        moved = self._per_width @ self._from_rest(self._operation.rest + directions.T).T
        return directions / ones_where_zero(np.linalg.norm(moved, axis=1).max())

    def _from_rest(self, theta: Array) -> Array:
        """Return the solver's deviations at `theta`, less those at rest."""
        return self._held.deviations.of(theta) - self._held.deviations.of(self._operation.rest)

    def _pressure(self, theta: Array) -> Array:
        """Return by how many widths `theta` moves the row that it moves most."""
        aims = (
            self._operation.aims @ (theta - self._operation.rest) * MOST_WIDTHS / MOST_TARGET_RANGES
        )
        return np.abs(np.append(self._per_width @ self._from_rest(theta), aims)).max()

    def _swings(self) -> Array:
        """Return a basis of the states, or of the windows in which the plant moves by itself."""
        layout = self._operation.layout
        size = len(self._units)
        free = np.linalg.matrix_power(self._operation.advance[:, :size], layout.past or 0)
        scaled = (free * self._units / self._units[:, None])[:, : layout.xi_size]
        return self._units[:, None] * linalg.orth(scaled, 1e-9)

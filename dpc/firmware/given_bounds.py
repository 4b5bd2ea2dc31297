"""Bounds that a call of the exported solver gives, as the last entries of its parameter."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dpc.common.arrays import Array, Indices
from dpc.layout import BOUNDS, Layout, Signal


@dataclass(frozen=True, eq=False)
class GivenBounds:
    """The built values of the bounds that a call gives, and the places of each pair's two sides."""

    built: Array
    pairs: Indices  # (len(built) / 2, 2)
    limit_inputs: bool  # whether the inputs' own bounds are among them

    @classmethod
    def from_layout(cls, layout: Layout, boxes: dict[Signal, Array]) -> "GivenBounds":
        """Return the bounds that `layout` holds; `boxes` has their built sides, (2, channels)."""
        built = [
            boxes[entry.signal].flat[entry.channel]
            for entry in layout.entries
            if entry.signal in boxes
        ]
        pairs = [np.reshape(layout.places(signal), (2, -1)).T for signal in boxes]
        first = len(layout.entries) - len(built)
        places = np.vstack([np.zeros((0, 2), np.intp), *pairs]) - first
        return cls(np.array(built), places, Signal.U_BOUNDS in boxes)

    @property
    def table(self) -> Indices:
        """The table ``pairs`` of ``templates/limits.c.in``."""
        return np.hstack([self.pairs, np.isfinite(self.built)[self.pairs]])


@dataclass(frozen=True, eq=False)
class Sides:
    """A side of a row is ``gain × (given[place] − zero)``. Each array is (rows, 2).

    The gain is zero where the side is fixed or free.
    """

    given: GivenBounds
    places: Indices
    gains: Array
    zeros: Array

    @classmethod
    def from_given_bounds(cls, given: GivenBounds, by_bounds: Array, constants: Array) -> "Sides":
        """Return the sides of rows that say: the row + ``by_bounds @ given`` + `constants` ≤ 0.

        The lower side has the other bound of the same pair.
        """
        partners = np.arange(len(given.built))
        partners[given.pairs] = given.pairs[:, ::-1]
        upper = np.abs(by_bounds).argmax(axis=1)
        gains = -by_bounds.sum(axis=1)
        places = np.column_stack([partners[upper], upper])
        zeros = np.divide(constants, gains, out=0 * gains, where=gains != 0)
        gains = gains[:, None] * np.isfinite(given.built)[places]
        return cls(given, places, gains, np.column_stack([zeros, zeros]))

    def at(self, values: Array, fixed: Array, real: type = float) -> Array:
        """Return the sides for these `values`, with those of `fixed` where they are constant."""
        changing = self.gains != 0
        distances = np.where(changing, values[self.places] - self.zeros, 0.0)
        return np.where(changing, (self.gains * distances.astype(real)).astype(real), fixed)

    def drawn(self, widths: Array, generator: np.random.Generator) -> Array:
        """Return random bounds such as a user gives: built, moved within `widths`, or infinite."""
        built = self.given.built
        changing = self.gains != 0
        spans = np.zeros(len(built))
        spans[self.places[changing]] = (widths[:, None] * changing)[changing] / self.gains[changing]
        pairs = self.given.pairs
        outwards = np.array([-1, 1])
        moves = generator.uniform(-0.45, 0.5, pairs.shape) * (generator.random() < 0.75)
        sides = built[pairs] + outwards * moves * np.abs(spans[pairs])
        sides = np.where(generator.random(2) < 0.05, outwards * np.inf, np.sort(sides, axis=1))
        values = built.copy()
        values[pairs] = sides
        return values


def limit_fields(layout: Layout | None) -> dict[str, Any]:
    """Return the values to fill in to ``templates/limits.c.in``."""
    given = [entry.signal for entry in layout.entries if entry.signal in BOUNDS] if layout else []
    places = {"input_bounds_at": Signal.U_BOUNDS, "rate_bounds_at": Signal.DU_BOUNDS}
    return {"given_bounds": len(given)} | {
        name: given.index(signal) if signal in given else "(-1)" for name, signal in places.items()
    }

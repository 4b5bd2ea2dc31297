"""The bounds on the plan and on its steady target, as rows that must not be positive."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from dpc.common.arrays import Array, Indices, clean_product, stacked
from dpc.formulation.options import Options
from dpc.formulation.slacks import Slacks
from dpc.formulation.target import SteadyTarget
from dpc.geometry.polyhedron import Polyhedron
from dpc.layout import BOUNDS, Layout, Signal

#: At rest an output's excess counts so many times as much as the first rank's error, before they
#: are squared; and an input's as many times more again.
FIRM_AT_REST = 30.0
#: Its slack starts at this share of its signal's size. It then costs from the first bit of excess
#: on, and a set point within some ranges of a bound does not move the target past it at all.
HEAD_START = 0.01
#: The bounds contradict each other if the target passes one by this share of its signal's size.
CONFLICT = 2e-4
#: A margin takes at most this share of the band between two bounds.
WIDEST_MARGIN = 0.25


class RowNames(NamedTuple):
    """What each row bounds. Where a call gives its side, the name ends before that number."""

    names: tuple[str, ...]
    places: Indices  # of such a side in θ; else −1

    def at(self, rows: Iterable[int], theta: Array) -> dict[int, str]:
        """The whole names of some rows."""
        sides = {i: f"{theta[self.places[i]]:g}" if self.places[i] >= 0 else "" for i in rows}
        return {i: self.names[i] + side for i, side in sides.items()}


class Rows(NamedTuple):
    """Over all columns of a problem."""

    bounds: Array
    excess: Array  # over the soft bounds, without slacks or margins
    names: RowNames


class Constraints:
    """`aims` is the number of steady targets. `margins` are by how much noise moves each output."""

    def __init__(
        self,
        options: Options,
        layout: Layout,
        target: SteadyTarget | None,
        aims: int,
        margins: Array,
    ) -> None:
        (m, p), steps = (layout.inputs, layout.outputs), layout.steps
        self._layout, self._target, self._aims = layout, target, aims
        sizes = zip(BOUNDS, (m, m, p), strict=True)
        self._built = {x: getattr(options, x).polyhedron(size) for x, size in sizes}
        outputs, band = self._built[Signal.Y_BOUNDS], np.diff(options.y_bounds.box(p), axis=0)[0]
        self._margins = np.abs(outputs.A) @ np.minimum(margins, WIDEST_MARGIN * band)
        self._presses = options.prices is not None and target is None
        self._bounded = (options.bounded_samples(p) @ (outputs.A != 0).T).ravel()
        soft = Slacks.from_bounds(outputs, options.soft_outputs).over(steps, options.prices is None)
        self._slacks = [soft if options.prices is None else soft.used_by(self._bounded)]
        if target:
            weights = (FIRM_AT_REST * np.linalg.norm(target.ranking, 2) / target.sizes) ** 2
            of_inputs = None if target.moves_all_inputs else FIRM_AT_REST**2 * weights[:m]
            each = (
                Slacks.from_bounds(self._built[Signal.U_BOUNDS], of_inputs),
                Slacks.from_bounds(outputs, weights[m:]),
            )
            self._slacks += [x.over(aims, False) for x in each]

    def slack_weights(self, at_rest: float = 1.0) -> Array:
        """`at_rest` multiplies the target's errors."""
        own, *others = (x.weights for x in self._slacks)
        return np.concatenate([own, *(at_rest**2 * x for x in others)])

    def on_plan(self, signals: Sequence[Array], influence: Array, over: "Columns") -> Rows:
        """For u, Δu and y by sample. The inputs' rows come first, then the outputs' and rates'."""
        u, du, y = (self._excess(*x, over) for x in zip(BOUNDS, signals, strict=True))
        relief, steps = self._relief(0, over.slack), self._layout.steps
        soft = np.count_nonzero(relief, axis=1) > 0
        # What no input can change would only use up the slack that the later samples share.
        moved = stacked(clean_product(self._built[Signal.Y_BOUNDS].A, influence)).any(axis=1)
        margins = np.tile(self._margins * self._presses, steps)[:, None] * over.one
        relaxed = np.where((soft & ~moved)[:, None], -over.one, y + margins - relief)
        names = [self._names(x, steps) for x in BOUNDS]
        kept = np.flatnonzero(self._bounded)
        names[2] = RowNames(tuple(names[2].names[i] for i in kept), names[2].places[kept])
        bounds = np.vstack([u, relaxed[kept], du])
        return Rows(bounds, y[soft & self._bounded], joined(names[0], names[2], names[1]))

    def at_rest(self, steady: Array, over: "Columns") -> Rows:
        """For the targets, (aims, signals, columns). Its `excess` is that of the first."""
        if (target := self._target) is None:
            return Rows(over.one[:0], over.one[:0], joined())
        m, bounds, floors, excess = self._layout.inputs, [], [], []
        parts = (Signal.U_BOUNDS, slice(m), 0.0), (Signal.Y_BOUNDS, slice(m, None), self._margins)
        for k, (signal, own, margins) in enumerate(parts, 1):
            rows, A = self._excess(signal, steady[:, own], over), self._built[signal].A
            margins = np.tile(margins + np.zeros(len(A)), self._aims)[:, None] * over.one
            relief, sizes = self._relief(k, over.slack), np.abs(A) @ target.sizes[own]
            start = HEAD_START * np.tile(sizes, self._aims)[:, None] * over.one
            soft = np.count_nonzero(relief, axis=1) > 0
            bounds.append(rows + margins + start * soft[:, None] - relief)
            floors.append(np.unique((start - relief)[soft], axis=0))
            excess.append(rows[: len(A)] - CONFLICT * sizes[:, None] * over.one)
        unnamed = RowNames(("",) * (count := sum(map(len, floors))), np.full(count, -1))
        names = joined(*(self._names(x[0], self._aims) for x in parts), unnamed)
        return Rows(np.vstack([*bounds, *floors]), np.vstack(excess), names)

    def _relief(self, place: int, slack: Array) -> Array:
        first, own = sum(len(x.weights) for x in self._slacks[:place]), self._slacks[place]
        return own.relief @ slack[first : first + len(own.weights)]

    def _excess(self, signal: Signal, values: Array, over: "Columns") -> Array:
        built = self._built[signal]
        sides = built.b[:, None] * over.one
        if self._layout.places(signal):  # each row of a box takes its side from the parameter
            lower, upper = np.split(over.previewed(signal, ())[: len(values)], 2, axis=1)
            sides = built.A.clip(min=0) @ upper + built.A.clip(max=0) @ lower
        return stacked(clean_product(built.A, values) - sides)

    def _names(self, signal: Signal, samples: int) -> RowNames:
        built, layout = self._built[signal], self._layout
        names = layout.output_names if signal is Signal.Y_BOUNDS else layout.input_names
        names = tuple(f"change of {x}" for x in names) if signal is Signal.DU_BOUNDS else names
        places = np.full((samples, len(built.b)), -1)
        if is_given := bool(layout.places(signal)):
            channels = np.abs(built.A).argmax(axis=1) + len(names) * (built.A.sum(axis=1) > 0)
            places = layout.places_ahead(signal)[:samples, channels]
        return RowNames(row_names(built, names, not is_given) * samples, places.ravel())


class Columns(NamedTuple):
    """What the rows are built from."""

    slack: Array
    one: Array
    previewed: Callable[[Signal, tuple[()]], Array]


def row_names(bounds: Polyhedron, signals: Sequence[str], whole: bool = True) -> tuple[str, ...]:
    """Such as "skin ≤ 230"; without the number unless `whole`."""
    names = []
    for row, side in zip(bounds.A, bounds.b, strict=True):
        used = np.flatnonzero(row).tolist()
        text = " + ".join(f"{row[j]:g} {signals[j]}" for j in used).replace("+ -", "− ") + " ≤ "
        if len(used) == 1:
            text, side = f"{signals[used[0]]} {'≤' if row.sum() > 0 else '≥'} ", side / row.sum()
        names.append(f"{text}{side + 0:g}" if whole else text)
    return tuple(names)


def joined(*parts: RowNames) -> RowNames:
    """One after the other."""
    places = np.concatenate([np.zeros(0, np.intp), *(x.places for x in parts)])
    return RowNames(sum((x.names for x in parts), ()), places)

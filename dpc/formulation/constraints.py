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

#: At rest, an output's excess over its bound counts this many times as much as the first rank's
#: error, before they are squared. An input's excess counts as many times more again.
STEADY_BOUND_WEIGHT = 30.0
#: The slack of a steady bound starts at this share of its signal's size. It then costs from the
#: first bit of excess on, and a set point within some ranges of a bound does not move the target
#: past it at all.
SLACK_START_SHARE = 0.01
#: The bounds contradict each other if the target passes one by this share of its signal's size.
CONFLICT_SHARE = 2e-4
#: A margin takes at most this share of the band between two bounds.
MOST_MARGIN_SHARE = 0.25


class RowNames(NamedTuple):
    """The name of the bound that each row stands for.

    Where a call gives the bound's value, the name ends before that number.
    """

    names: tuple[str, ...]
    places: Indices  # of such a side in θ; else −1

    def at(self, rows: Iterable[int], theta: Array) -> dict[int, str]:
        """Return the whole names of these `rows`, with the bounds' values taken from `theta`."""
        sides = {i: f"{theta[self.places[i]]:g}" if self.places[i] >= 0 else "" for i in rows}
        return {i: self.names[i] + side for i, side in sides.items()}


class Rows(NamedTuple):
    """Some bounds as rows over all columns of a problem, with their names."""

    bounds: Array
    excess: Array  # over the soft bounds, without slacks or margins
    names: RowNames


class Constraints:
    """The builder of the rows for the bounds on the plan and on its steady targets.

    `aims` is the number of steady targets. `margins` are by how much noise moves each output.
    """

    def __init__(
        self,
        options: Options,
        layout: Layout,
        target: SteadyTarget | None,
        aims: int,
        margins: Array,
    ) -> None:
        m, p = (layout.inputs, layout.outputs)
        steps = layout.steps
        self._layout = layout
        self._target = target
        self._aims = aims
        sizes = zip(BOUNDS, (m, m, p), strict=True)
        self._built = {signal: getattr(options, signal).polyhedron(size) for signal, size in sizes}
        outputs = self._built[Signal.Y_BOUNDS]
        band = np.diff(options.y_bounds.box(p), axis=0)[0]
        self._margins = np.abs(outputs.A) @ np.minimum(margins, MOST_MARGIN_SHARE * band)
        self._presses = options.prices is not None and target is None
        self._bounded = (options.bounded_samples(p) @ (outputs.A != 0).T).ravel()
        soft = Slacks.from_bounds(outputs, options.soft_outputs).over(steps, options.prices is None)
        self._slacks = [soft if options.prices is None else soft.used_by(self._bounded)]
        if target:
            weights = (STEADY_BOUND_WEIGHT * np.linalg.norm(target.ranking, 2) / target.sizes) ** 2
            of_inputs = None if target.moves_all_inputs else STEADY_BOUND_WEIGHT**2 * weights[:m]
            if of_inputs is not None and not options.y_bounds.is_given:
                # No more is needed than beats what pulls at the inputs, and more costs digits.
                of_inputs = (STEADY_BOUND_WEIGHT * target.weight_on_inputs / target.sizes[:m]) ** 2
            each = (
                Slacks.from_bounds(self._built[Signal.U_BOUNDS], of_inputs),
                Slacks.from_bounds(outputs, weights[m:]),
            )
            self._slacks += [slacks.over(aims, False) for slacks in each]

    def slack_weights(self, at_rest: float = 1.0) -> Array:
        """Return the weight of each slack's square; `at_rest` multiplies the target's errors."""
        of_plan, *of_target = (slacks.weights for slacks in self._slacks)
        return np.concatenate([of_plan, *(at_rest**2 * slacks for slacks in of_target)])

    def on_plan(self, signals: Sequence[Array], influence: Array, over: "Columns") -> Rows:
        """Return the bounds on the plan's `signals`, which are u, Δu and y by sample.

        The inputs' rows come first, then the outputs' and the rates'.
        """
        u, du, y = (self._excess(*pair, over) for pair in zip(BOUNDS, signals, strict=True))
        relief = self._relief(0, over.slack)
        steps = self._layout.steps
        soft = np.count_nonzero(relief, axis=1) > 0
        # What no input can change would only use up the slack that the later samples share.
        moved = stacked(clean_product(self._built[Signal.Y_BOUNDS].A, influence)).any(axis=1)
        margins = np.tile(self._margins * self._presses, steps)[:, None] * over.one
        relaxed = np.where((soft & ~moved)[:, None], -over.one, y + margins - relief)
        names = [self._names(signal, steps) for signal in BOUNDS]
        kept = np.flatnonzero(self._bounded)
        names[2] = RowNames(tuple(names[2].names[i] for i in kept), names[2].places[kept])
        bounds = np.vstack([u, relaxed[kept], du])
        return Rows(bounds, y[soft & self._bounded], join_row_names(names[0], names[2], names[1]))

    def at_rest(self, steady: Array, over: "Columns") -> Rows:
        """Return the bounds on the targets `steady`, (aims, signals, columns).

        The result's `excess` is that of the first target.
        """
        if (target := self._target) is None:
            return Rows(over.one[:0], over.one[:0], join_row_names())
        m = self._layout.inputs
        bounds = []
        floors = []
        excess = []
        parts = (Signal.U_BOUNDS, slice(m), 0.0), (Signal.Y_BOUNDS, slice(m, None), self._margins)
        for k, (signal, channels, margins) in enumerate(parts, 1):
            rows = self._excess(signal, steady[:, channels], over)
            A = self._built[signal].A
            margins = np.tile(margins + np.zeros(len(A)), self._aims)[:, None] * over.one
            relief = self._relief(k, over.slack)
            sizes = np.abs(A) @ target.sizes[channels]
            start = SLACK_START_SHARE * np.tile(sizes, self._aims)[:, None] * over.one
            soft = np.count_nonzero(relief, axis=1) > 0
            bounds.append(rows + margins + start * soft[:, None] - relief)
            floors.append(np.unique((start - relief)[soft], axis=0))
            excess.append(rows[: len(A)] - CONFLICT_SHARE * sizes[:, None] * over.one)
        count = sum(map(len, floors))
        unnamed = RowNames(("",) * count, np.full(count, -1))
        names = join_row_names(*(self._names(part[0], self._aims) for part in parts), unnamed)
        return Rows(np.vstack([*bounds, *floors]), np.vstack(excess), names)

    def _relief(self, place: int, slack: Array) -> Array:
        """Return how far `slack` relaxes each row of the group of bounds number `place`."""
        first = sum(len(slacks.weights) for slacks in self._slacks[:place])
        group = self._slacks[place]
        return group.relief @ slack[first : first + len(group.weights)]

    def _excess(self, signal: Signal, values: Array, over: "Columns") -> Array:
        """Return rows for how far `values` pass the bounds `signal`, stacked sample by sample."""
        built = self._built[signal]
        sides = built.b[:, None] * over.one
        if self._layout.places(signal):  # each row of a box takes its side from the parameter
            lower, upper = np.split(over.previewed(signal, ())[: len(values)], 2, axis=1)
            sides = built.A.clip(min=0) @ upper + built.A.clip(max=0) @ lower
        return stacked(clean_product(built.A, values) - sides)

    def _names(self, signal: Signal, samples: int) -> RowNames:
        """Return the names of the rows of the bounds `signal`, repeated for each of `samples`."""
        built = self._built[signal]
        layout = self._layout
        names = layout.output_names if signal is Signal.Y_BOUNDS else layout.input_names
        names = (
            tuple(f"change of {name}" for name in names) if signal is Signal.DU_BOUNDS else names
        )
        places = np.full((samples, len(built.b)), -1)
        if is_given := bool(layout.places(signal)):
            channels = np.abs(built.A).argmax(axis=1) + len(names) * (built.A.sum(axis=1) > 0)
            places = layout.places_ahead(signal)[:samples, channels]
        return RowNames(row_names(built, names, not is_given) * samples, places.ravel())


class Columns(NamedTuple):
    """The maps from which the bounds' rows are built: the slacks, the constant and the previews."""

    slack: Array
    one: Array
    previewed: Callable[[Signal, tuple[()]], Array]


def row_names(bounds: Polyhedron, signals: Sequence[str], whole: bool = True) -> tuple[str, ...]:
    """Return a name such as "skin ≤ 230" for each row of `bounds`; the number only if `whole`."""
    names = []
    for row, side in zip(bounds.A, bounds.b, strict=True):
        used = np.flatnonzero(row).tolist()
        text = " + ".join(f"{row[j]:g} {signals[j]}" for j in used).replace("+ -", "− ") + " ≤ "
        if len(used) == 1:
            text = f"{signals[used[0]]} {'≤' if row.sum() > 0 else '≥'} "
            side = side / row.sum()
        names.append(f"{text}{side + 0:g}" if whole else text)
    return tuple(names)


def join_row_names(*parts: RowNames) -> RowNames:
    """Return the names in `parts`, one part after the other."""
    places = np.concatenate([np.zeros(0, np.intp), *(part.places for part in parts)])
    return RowNames(sum((part.names for part in parts), ()), places)

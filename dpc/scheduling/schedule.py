"""The scheduling signal: its operating points, and where a parameter holds it."""

import contextlib
import math
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dpc.common.arrays import Array, Flags, as_floats
from dpc.errors import DataError
from dpc.identification.local_records import interpolation_weights
from dpc.layout import Arguments, Layout, Signal
from dpc.problem.solution import Solution


@dataclass(frozen=True)
class Schedule:
    """The operating points of one signal, and the rule that blends their results.

    Between two points the blend is linear, and beyond the outer ones those act alone.
    """

    by: str
    points: tuple[float, ...]
    #: Where the parameter is the state and the signal is an output, this is its row of C.
    on_state: tuple[float, ...] = ()

    def terms(self, layout: Layout) -> dict[int, float]:
        """Return the places in the parameter that sum to the signal's newest value, and weights."""
        if self.on_state:
            return dict(zip(layout.places_at(Signal.STATE), self.on_state, strict=True))
        signal, channel = locate_signal(self.by, layout)
        return {layout.places_at(signal)[channel]: 1.0}

    def blended(self, level: float, at: Callable[[int], Any]) -> Any:
        """Blend the arrays or solutions that `at` gives for the two points around `level`."""
        points = self.points
        if not math.isfinite(level):
            raise self.not_finite_error(level)
        below = bisect_right(points, level) - 1
        if below < 0 or below == len(points) - 1 or level == points[below]:
            return at(max(below, 0))
        share = (level - points[below]) / (points[below + 1] - points[below])
        return _blend(at(below), at(below + 1), share)

    def blended_rows(self, levels: Array, at: Callable[[int, Flags], Array], width: int) -> Array:
        """Return a blended row of `width` entries for each of many `levels` of the signal.

        `at` is given a point's place and the rows for which that point counts, and returns them.
        """
        total = np.zeros((len(levels), width))
        for point, shares in enumerate(interpolation_weights(levels, np.array(self.points)).T):
            total[shares > 0] += shares[shares > 0, None] * at(point, shares > 0)
        return total

    @contextlib.contextmanager
    def naming_point_in_errors(self, place: int) -> Iterator[None]:
        """Make any DataError within the block say that it arose at the point with this `place`."""
        try:
            yield
        except DataError as error:
            raise DataError(f"At {self.by} = {self.points[place]:.4g}: {error}") from None

    def not_finite_error(self, level: float) -> DataError:
        """Return the error for a scheduling signal whose `level` is NaN or infinite."""
        return DataError(
            f"The scheduling signal {self.by} is {level}, which is not finite. Check its sensor; "
            "in a loop, bridge or fallback ride over a lost reading."
        )


def _blend(first: Any, second: Any, share: float) -> Any:
    """Return the array, number or solution this `share` of the way from `first` to `second`."""
    if isinstance(first, Solution):
        return _blend_solutions(first, second, share)
    if isinstance(first, tuple):  # the active sets, which are joined
        return tuple(sorted({*first, *second}))
    return first + share * (second - first)


def _blend_solutions(first: Solution, second: Solution, share: float) -> Solution:
    """Blend two points' solutions field by field; a constraint is active if it is in either."""
    both = first, second
    names = {row: solution.legend.names[row] for solution in both for row in solution.active_set}
    targets = len(first.target)
    legend = first.legend._replace(
        names=names, target=slice(targets), conflicts=slice(targets, None)
    )
    values = [np.append(s.target, s.values[s.legend.conflicts]) for s in both]
    others = {
        name: _blend(value, vars(second)[name], share)
        for name, value in vars(first).items()
        if name not in ("values", "legend")
    }
    return Solution(**others, values=_blend(values[0], values[1], share), legend=legend)


def locate_signal(by: str, layout: Layout) -> tuple[Signal, int]:
    """Return the kind and the channel of the signal named `by`; raise if a loop lacks it."""
    for signal, names in (
        (Signal.MEASURED, layout.measured_names),
        (Signal.INPUT, layout.input_names),
        (Signal.DISTURBANCE, layout.disturbance_names),
    ):
        if by in names:
            return signal, names.index(by)
    usable = [*layout.measured_names, *layout.recorded_inputs]
    fault = "has no sensor in operation" if by in layout.output_names else "is no signal here"
    raise DataError(f"by={by!r} {fault}. Schedule by one of {usable}.")


def as_points(points: Any, by: str) -> tuple[float, ...]:
    """Return the `points` of the signal `by` as a tuple; raise unless they are finite and rise."""
    values = as_floats(points, "points")
    if values.ndim != 1 or len(values) < 2 or not np.isfinite(values).all():
        raise DataError(f"points must be a count, or two or more finite values of {by}: {points}.")
    if np.any(np.diff(values) <= 0):
        raise DataError(f"The points of {by} must rise, but are {values.tolist()}. Sort them.")
    return tuple(values.tolist())


@dataclass(frozen=True)
class LevelReader:
    """Quickly reads the scheduling signal's newest value from the arguments of a call."""

    schedule: Schedule
    layout: Layout

    def __call__(self, given: Arguments) -> float:
        """Return the signal's value in the `given` arguments; raise as `solve` would."""
        for name, size, place in self._sources:
            value = given.get(name)
            if value is None:
                continue
            try:
                if size == 1 and isinstance(value, float):
                    return value
                if len(value) == size:
                    level = value[place]
                    if isinstance(level, float):
                        return level
            except (TypeError, LookupError):
                pass
            break
        return self._read_with_checks(given)

    def _read_with_checks(self, given: Arguments) -> float:
        """Check and convert all `given` arguments as `solve` does, and then read the signal."""
        try:
            values = self.layout.checked(given | {Signal.REFERENCE: None})
        except DataError as error:
            raise DataError(
                f"{error} (The controller is scheduled by {self.schedule.by}.)"
            ) from None
        if self.schedule.on_state:
            return float(values[self.layout.declared[0].name] @ self.schedule.on_state)
        name, place = next((name, place) for name, _, place in self._sources if name in values)
        return float(values[name].flat[place])

    @cached_property
    def _sources(self) -> Sequence[tuple[str, int, int]]:
        """The arguments that hold the signal, the newest first: name, size, and its place there."""
        signal_and_channel = locate_signal(self.schedule.by, self.layout)
        sources = []
        for part in self.layout.declared[::-1]:
            places = [k for k, entry in enumerate(part.entries) if entry[:2] == signal_and_channel]
            if places:
                sources.append((part.name, len(part.entries), places[-1]))
        return sources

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
from dpc.identification.local_records import nearness
from dpc.layout import Arguments, Layout, Signal
from dpc.problem.solution import Solution


@dataclass(frozen=True)
class Schedule:
    """Between two points their results are blended, and beyond the outer ones those act alone."""

    by: str
    points: tuple[float, ...]
    #: For an output, where the parameter is the state: its row of C.
    on_state: tuple[float, ...] = ()

    def terms(self, layout: Layout) -> dict[int, float]:
        """The places in the parameter that give the signal's newest value, and their weights."""
        if self.on_state:
            return dict(zip(layout.places_at(Signal.STATE), self.on_state, strict=True))
        signal, channel = located(self.by, layout)
        return {layout.places_at(signal)[channel]: 1.0}

    def blended(self, level: float, at: Callable[[int], Any]) -> Any:
        """The blend of the arrays or solutions that `at` gives for the points around `level`."""
        points = self.points
        if not math.isfinite(level):
            raise self.not_finite(level)
        below = bisect_right(points, level) - 1
        if below < 0 or below == len(points) - 1 or level == points[below]:
            return at(max(below, 0))
        share = (level - points[below]) / (points[below + 1] - points[below])
        return _blend(at(below), at(below + 1), share)

    def blended_rows(self, levels: Array, at: Callable[[int, Flags], Array], width: int) -> Array:
        """The same for many levels. `at` is given a point, and the rows for which it counts."""
        total = np.zeros((len(levels), width))
        for point, shares in enumerate(nearness(levels, np.array(self.points)).T):
            total[shares > 0] += shares[shares > 0, None] * at(point, shares > 0)
        return total

    @contextlib.contextmanager
    def naming(self, place: int) -> Iterator[None]:
        """Makes an error say at which point it arose."""
        try:
            yield
        except DataError as error:
            raise DataError(f"At {self.by} = {self.points[place]:.4g}: {error}") from None

    def not_finite(self, level: float) -> DataError:
        """The error for such a `level`."""
        return DataError(
            f"The scheduling signal {self.by} is {level}, which is not finite. Check its sensor; "
            "in a loop, bridge or fallback ride over a lost reading."
        )


def _blend(first: Any, second: Any, share: float) -> Any:
    if isinstance(first, Solution):
        names = {i: x.legend.names[i] for x in (first, second) for i in x.active_set}
        legend, both = first.legend._replace(names=names), (first, second)
        tails = [np.append(x.target, x.values[x.legend.conflicts]) for x in both]
        legend = legend._replace(
            target=slice(len(first.target)), conflicts=slice(len(first.target), None)
        )
        own = {name: x for name, x in vars(first).items() if name not in ("values", "legend")}
        blended = {name: _blend(x, vars(second)[name], share) for name, x in own.items()}
        return Solution(**blended, values=_blend(tails[0], tails[1], share), legend=legend)
    if isinstance(first, tuple):  # the active sets
        return tuple(sorted({*first, *second}))
    return first + share * (second - first)


def located(by: str, layout: Layout) -> tuple[Signal, int]:
    """The kind of the signal named `by`, and its channel."""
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
    """Check the values of the operating points."""
    values = as_floats(points, "points")
    if values.ndim != 1 or len(values) < 2 or not np.isfinite(values).all():
        raise DataError(f"points must be a count, or two or more finite values of {by}: {points}.")
    if np.any(np.diff(values) <= 0):
        raise DataError(f"The points of {by} must rise, but are {values.tolist()}. Sort them.")
    return tuple(values.tolist())


@dataclass(frozen=True)
class LevelReader:
    """Reads the scheduling signal from the arguments of a call."""

    schedule: Schedule
    layout: Layout

    def __call__(self, given: Arguments) -> float:
        """Its newest value. If an argument is amiss, the error is the one that `solve` gives."""
        for name, size, place in self._sources:
            if (value := given.get(name)) is not None:
                try:
                    if size == 1 and isinstance(value, float):
                        return value
                    if len(value) == size and isinstance(level := value[place], float):
                        return level
                except (TypeError, LookupError):
                    pass
                break
        return self._checked(given)

    def _checked(self, given: Arguments) -> float:
        try:
            values = self.layout.checked(given)
        except DataError as error:
            raise DataError(
                f"{error} (The controller is scheduled by {self.schedule.by}.)"
            ) from None
        if self.schedule.on_state:
            return float(values[self.layout.declared[0].name] @ self.schedule.on_state)
        name, _, place = next(x for x in self._sources if x[0] in values)
        return float(values[name].flat[place])

    @cached_property
    def _sources(self) -> Sequence[tuple[str, int, int]]:
        """The parts that hold it, the newest first: their names and sizes, and its place there."""
        wanted, found = located(self.schedule.by, self.layout), []
        for part in self.layout.declared[::-1]:
            places = [k for k, entry in enumerate(part.entries) if entry[:2] == wanted]
            found += [(part.name, len(part.entries), place) for place in places[-1:]]
        return found

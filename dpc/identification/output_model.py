"""The model of one output while it is being fitted: its paths, load steps, valves and noise."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dpc.common.arrays import Array
from dpc.identification.lags import LagPath
from dpc.identification.process_noise import whitening_filter
from dpc.identification.valves import Valve

#: This stands for the input of a load that takes a way of its own to the output.
NO_INPUT = -1


class LoadStep(NamedTuple):
    """A step in the load, as a path from a constant input. Its dead time is when it first shows.

    If that path names an input, the load enters beside it, and shares its lags.
    """

    record: int
    path: LagPath

    @property
    def parameters(self) -> Array:
        """The part of the path's shape that is the load's alone: its time, and any lag."""
        return self.path.shape if self.path.input == NO_INPUT else self.path.shape[:1]


@dataclass(frozen=True, eq=False)
class OutputModel:
    """The model of one output: a path from each input that acts on it, and what else moves it."""

    paths: tuple[LagPath, ...]
    noise: Array  # the filter's parameters; see `process_noise`
    starts_at_rest: bool
    loads: tuple[LoadStep, ...] = ()
    valves: tuple[Valve, ...] = ()
    criterion: float = np.inf  # Schwarz's, once it is fitted; the lower, the better

    @cached_property
    def whitening(self) -> tuple[Array, Array]:
        """The numerator and the denominator of the inverse noise filter."""
        return whitening_filter(tuple(self.noise.tolist()))

    @property
    def integrates(self) -> bool:
        """Whether the output integrates. All of its paths then do."""
        return any(path.form.integrates for path in self.paths)

    @cached_property
    def all_paths(self) -> tuple[LagPath, ...]:
        """The paths from the inputs, and then those of the load steps."""
        return (*self.paths, *(load.path for load in self.loads))

    @property
    def numerator_sizes(self) -> list[int]:
        """The number of coefficients in the numerator of each of `all_paths`."""
        return [1 + path.form.has_zero for path in self.all_paths]

    @property
    def parameter_count(self) -> int:
        """The number of parameters in the paths, the load steps, the valves and the noise."""
        shapes = sum(len(path.shape) for path in self.paths)
        loads = sum(len(load.parameters) for load in self.loads)
        return shapes + loads + sum(self.numerator_sizes) + len(self.valves) + self.noise.size

    def valve_of(self, source: int) -> Valve | None:
        """Return the valve of the input `source`; None if that follows at once."""
        return next((valve for valve in self.valves if valve.input == source), None)

    def with_paths(self, paths: Sequence[LagPath]) -> "OutputModel":
        """Return an unfitted copy with these `paths`, whose lags the load steps follow."""
        loads = tuple(_following(load, paths) for load in self.loads)
        return OutputModel(tuple(paths), self.noise, self.starts_at_rest, loads, self.valves)

    def with_path(self, place: int, path: LagPath) -> "OutputModel":
        """Return a copy with `path` at this `place`; the place after the last one adds a path."""
        return self.with_paths((*self.paths[:place], path, *self.paths[place + 1 :]))

    def without_path(self, place: int) -> "OutputModel":
        """Return a copy without the path at this `place`."""
        return self.with_paths((*self.paths[:place], *self.paths[place + 1 :]))

    def parameters(self, places: Sequence[int]) -> Array:
        """Return the shapes at `places`, and those of the load steps, the valves and the noise."""
        shapes = [self.paths[place].shape for place in places]
        loads = [load.parameters for load in self.loads]
        valves = [(valve.width, valve.start) for valve in self.valves]
        return np.concatenate([*shapes, *loads, *valves, self.noise])

    def with_parameters(self, places: Sequence[int], parameters: Array) -> "OutputModel":
        """Return an unfitted copy that has these `parameters`; see the method of that name."""
        paths = list(self.paths)
        for place in places:
            path = paths[place]
            paths[place] = LagPath(path.input, path.form, parameters[: len(path.shape)])
            parameters = parameters[len(path.shape) :]
        loads = []
        for load in self.loads:
            path, count = load.path, len(load.parameters)
            shape = np.concatenate([parameters[:count], path.shape[count:]])
            moved = LoadStep(load.record, LagPath(path.input, path.form, shape))
            loads.append(_following(moved, paths))
            parameters = parameters[count:]
        valves = []
        for valve in self.valves:
            valves.append(valve._replace(width=float(parameters[0]), start=float(parameters[1])))
            parameters = parameters[2:]
        return OutputModel(
            tuple(paths), parameters, self.starts_at_rest, tuple(loads), tuple(valves)
        )

    def completed(self, numerators: Array) -> tuple[LagPath, ...]:
        """Return `all_paths`, each with its share of these `numerators`."""
        paths = []
        for path, size in zip(self.all_paths, self.numerator_sizes, strict=True):
            paths.append(replace(path, numerator=numerators[:size]))
            numerators = numerators[size:]
        return tuple(paths)


def _following(load: LoadStep, paths: Sequence[LagPath]) -> LoadStep:
    """Return `load` with the lags of the first of the `paths` that it enters beside, if any."""
    leader = next((path for path in paths if path.input == load.path.input), None)
    return load if leader is None else LoadStep(load.record, leader.delayed_to(load.path.dead_time))

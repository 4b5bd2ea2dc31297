"""What a controller or law needs at each step, and the one method by which a loop asks."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from dpc.common.arrays import Array, Indices, as_vector
from dpc.common.names import numbered
from dpc.errors import DataError

#: Bounds a x ≤ b, each as (*a, b).
Rows = tuple[tuple[float, ...], ...]


@dataclass(frozen=True)
class Layout:
    """The signals of a controller or law, and the order of its parameter.

    The parameter is the window ξ or the state; then the last input, where rate terms need
    it beside the state; then the set point and the present disturbance, where a law has them
    as parameters. `parts` says where each lies.

    Attributes
    ----------
    input_names, output_names : tuple of str
        The commanded inputs, and all outputs.
    state_names : tuple of str
        Empty unless the parameter is the state.
    past : int or None
        The length of the window; None where the parameter is the state.
    steps : int
        The number of samples for which inputs are planned.
    dt : float or None
        The sample time, if known.
    rest_input : tuple of float
        The admissible input nearest to zero, or to the operating point where one was
        learned. A loop holds it until its window is full, unless given another.
    needs_last_input : bool
    takes_reference : bool
    fixed_reference : tuple of float or None
        The set point that a law was computed for, if it is not zero.
    disturbance_names : tuple of str
    disturbance_places : tuple of int
        Where the disturbances stand among the inputs of the record or model, and so of ξ.
    unmeasured : tuple of int
        The outputs that are not in ξ.
    takes_disturbance : bool
    fixed_parameters : tuple of (int, float)
        The place and the only value of each entry whose bounds were equal.
    forecast_samples : int
        For how many samples the parameter holds the disturbance; more than one only in a solver.
    input_bounds, rate_bounds : tuple of rows, or None
        What a loop keeps to while it holds an input; each row (*a, b) means a x ≤ b.
    levels : tuple of float or None
        The record's mean of each of its inputs, and then of each output. None for a model.
    """

    input_names: tuple[str, ...]
    output_names: tuple[str, ...]
    state_names: tuple[str, ...]
    past: int | None
    steps: int
    dt: float | None
    rest_input: tuple[float, ...]
    needs_last_input: bool
    takes_reference: bool
    fixed_reference: tuple[float, ...] | None = None
    disturbance_names: tuple[str, ...] = ()
    disturbance_places: tuple[int, ...] = ()
    unmeasured: tuple[int, ...] = ()
    takes_disturbance: bool = False
    fixed_parameters: tuple[tuple[int, float], ...] = ()
    forecast_samples: int = 1
    input_bounds: Rows | None = field(default=None, compare=False, repr=False)
    rate_bounds: Rows | None = field(default=None, compare=False, repr=False)
    levels: tuple[float, ...] | None = field(default=None, compare=False, repr=False)

    @property
    def inputs(self) -> int:
        """The number of commanded inputs, m."""
        return len(self.input_names)

    @property
    def outputs(self) -> int:
        """The number of outputs, p."""
        return len(self.output_names)

    @property
    def disturbances(self) -> int:
        """The number of measured disturbances, q."""
        return len(self.disturbance_names)

    @cached_property
    def commanded(self) -> list[int]:
        """Where the commanded inputs stand among the inputs of the record or model."""
        count = self.inputs + self.disturbances
        return [j for j in range(count) if j not in self.disturbance_places]

    @cached_property
    def measured(self) -> list[int]:
        """The outputs that are in ξ."""
        return [j for j in range(self.outputs) if j not in self.unmeasured]

    @property
    def measured_entries(self) -> list[int]:
        """Where the entries of ξ stand in a window that has all outputs."""
        past = self.past or 0
        first = past * (self.inputs + self.disturbances)
        outputs = [first + k * self.outputs + j for k in range(past) for j in self.measured]
        return [*range(first), *outputs]

    @property
    def recorded_inputs(self) -> tuple[str, ...]:
        """The names of all inputs, in the order of the record or model."""
        names = self.input_names + self.disturbance_names
        return tuple(names[j] for j in self.recorded_order)

    @cached_property
    def xi_size(self) -> int:
        """The length of the window or the state."""
        if self.past is None:
            return len(self.state_names)
        return self.past * (self.inputs + self.disturbances + len(self.measured))

    @property
    def xi_meaning(self) -> str:
        """What the window or the state holds, for messages."""
        if self.past is None:
            return "the state"
        return (
            f"the last {self.past} samples of {self.inputs + self.disturbances} inputs, then of "
            f"{len(self.measured)} {'measured ' * bool(self.unmeasured)}outputs, oldest first"
        )

    @property
    def parts(self) -> dict[str, slice]:
        """Where "xi", "last_input", "reference" and "disturbance" lie; empty where absent."""
        parts, first = {}, 0
        for part, names in self._names_by_part().items():
            parts[part], first = slice(first, first + len(names)), first + len(names)
        return parts

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """One name per entry of a law's whole parameter."""
        return sum(self._names_by_part().values(), ())

    def usual_levels(self) -> tuple[Array, Array]:
        """Of all inputs and of the outputs: the record's, unless the set point is fixed."""
        m = len(self.recorded_inputs)
        u, y = np.split(np.array(self.levels or np.zeros(m + self.outputs)), [m])
        if self.levels is None or not (self.takes_reference or self.fixed_reference):
            u[self.commanded] = self.rest_input
        return u, y if self.takes_reference else np.zeros(len(y)) + (self.fixed_reference or 0.0)

    def stacked(self, places: Sequence[int]) -> Indices:
        """Where the inputs at `places` stand among all inputs, stacked over the planned samples."""
        width = self.inputs + self.disturbances
        return np.add.outer(width * np.arange(self.steps), np.array(places, dtype=int)).ravel()

    def port_names(self, reference: bool) -> tuple[tuple[str, ...], ...]:
        """The inputs of a block: what it measures, the set points and the disturbances."""
        measured = self.state_names or tuple(self.output_names[j] for j in self.measured)
        return measured, numbered("r", self.outputs * reference), self.disturbance_names

    def as_xi(self, xi: ArrayLike, name: str = "xi") -> Array:
        """Check one window or state."""
        return as_vector(xi, self.xi_size, name, self.xi_meaning)

    def check_disturbance(self, disturbance: ArrayLike | None) -> None:
        """Raise if it is given where there is none, or left out where no window holds it."""
        if disturbance is not None and not self.disturbances:
            raise DataError(
                "There are no measured disturbances; name them with the option disturbances=[…]."
            )
        if disturbance is None and self.disturbances and self.past is None:
            raise DataError(
                "With the state as parameter there is no window to take the disturbance from; "
                f"pass disturbance=… with the values of {', '.join(self.disturbance_names)}."
            )

    def last_input_in(self, xi: Array) -> Array:
        """The entries of windows, along the last axis, that hold the commanded u(k − 1)."""
        return self._newest_inputs(xi)[..., self.commanded]

    def last_disturbance_in(self, xi: Array) -> Array:
        """The same for the disturbance."""
        return self._newest_inputs(xi)[..., list(self.disturbance_places)]

    def all_inputs(self, u: Array, disturbance: Array) -> Array:
        """The two along the first axis, in the order of the record or model."""
        return np.concatenate([u, disturbance])[self.recorded_order] if len(disturbance) else u

    def shifted(self, xi: Array, u: Array, y: Array) -> Array:
        """The window one sample later, given all inputs and the measured outputs."""
        split = (self.past or 0) * len(u)
        return np.concatenate([xi[len(u) : split], u, xi[split + len(y) :], y])

    @cached_property
    def recorded_order(self) -> list[int]:
        """Where each input of the record or model stands in (u, disturbance)."""
        return np.argsort([*self.commanded, *self.disturbance_places]).tolist()

    def _newest_inputs(self, xi: Array) -> Array:
        width = self.inputs + self.disturbances
        return xi[..., ((self.past or 0) - 1) * width : (self.past or 0) * width]

    def _names_by_part(self) -> dict[str, tuple[str, ...]]:
        window = tuple(
            f"{name}(k-{age})"
            for signals in (self.recorded_inputs, [self.output_names[j] for j in self.measured])
            for age in range(self.past or 0, 0, -1)
            for name in signals
        )
        samples = ["k", *(f"k+{k}" for k in range(1, self.forecast_samples))]
        forecast = tuple(f"{x}({k})" for k in samples for x in self.disturbance_names)
        return {
            "xi": self.state_names + window,
            "last_input": tuple(f"{x}(k-1)" for x in self.input_names) * self.needs_last_input,
            "reference": tuple(f"{x} set point" for x in self.output_names) * self.takes_reference,
            "disturbance": forecast * self.takes_disturbance,
        }


class Policy(Protocol):
    """A fitted controller, or the law of one."""

    @property
    def layout(self) -> Layout | None:
        """Its signals; None for the law of a bare QP, which cannot run in a loop."""

    def planned_inputs(
        self,
        xi: Array,
        reference: ArrayLike | None,
        last_input: Array | None,
        disturbance: ArrayLike | None,
    ) -> Array:
        """The stacked planned inputs; raises `InfeasibleError` where there are none."""


def as_rows(A: Array, b: Array) -> Rows:
    """The bounds A x ≤ b as a layout keeps them, without the infinite ones."""
    return tuple(map(tuple, np.column_stack([A, b])[np.isfinite(b)].tolist()))

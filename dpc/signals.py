"""A controller's signals: which are commanded, measured or weighted, and the window they fill."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from dpc.common.arrays import Array, Indices, as_vector, over_horizon, require_finite
from dpc.common.names import numbered


class Signals:
    """The half of `Layout` that knows nothing of the parameter's order. That class sets these."""

    input_names: tuple[str, ...]
    output_names: tuple[str, ...]
    state_names: tuple[str, ...]
    disturbance_names: tuple[str, ...]
    disturbance_places: tuple[int, ...]
    unmeasured: tuple[int, ...]
    unweighted: tuple[int, ...]
    current_output: bool
    past: int | None
    steps: int
    dt: float | None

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
    def weighted(self) -> list[int]:
        """The outputs that have a set point."""
        return [j for j in range(self.outputs) if j not in self.unweighted]

    @property
    def measured_names(self) -> tuple[str, ...]:
        """The names of the outputs that have a sensor."""
        return tuple(self.output_names[j] for j in self.measured)

    @property
    def current_outputs(self) -> list[int]:
        """The outputs whose value at sample k is in the parameter."""
        return self.measured if self.current_output else []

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
            f"{len(self.measured)} {'measured ' if self.unmeasured else ''}outputs, oldest first"
        )

    def stacked(self, places: Sequence[int]) -> Indices:
        """Return where the inputs at `places` stand among all inputs, stacked over the horizon."""
        width = self.inputs + self.disturbances
        return np.add.outer(width * np.arange(self.steps), np.array(places, dtype=int)).ravel()

    def port_names(self, reference: bool) -> tuple[tuple[str, ...], ...]:
        """Return the names of a block's inputs: what it measures, set points and disturbances.

        There are none for the set points, unless `reference`.
        """
        measured = self.state_names or self.measured_names
        return measured, numbered("r", self.outputs * reference), self.disturbance_names

    def described(self) -> list[tuple[str, str]]:
        """Return the signals and the sample time, for a person to read."""
        named = {
            "Inputs": self.input_names,
            "Disturbances": self.disturbance_names,
            "Outputs": self.output_names,
            "Sample time": [f"{self.dt:g}"] if self.dt else [],
        }
        return [(kind, ", ".join(names)) for kind, names in named.items() if names]

    def as_xi(self, xi: ArrayLike, name: str = "xi") -> Array:
        """Check one window or state."""
        return as_vector(xi, self.xi_size, name, self.xi_meaning)

    def as_previewed(self, reference: ArrayLike) -> Array:
        """Check the shape of a set point or a preview, and return it as (1 or steps, p)."""
        kinds = "a set point or a preview"
        return over_horizon(reference, self.outputs, self.steps, "reference", kinds, False)

    def as_set_points(self, reference: ArrayLike) -> Array:
        """Check a set point or a preview; (1 or steps, p), with zero where there need be none."""
        values = self.as_previewed(reference)
        for j in self.unweighted:
            values[np.isnan(values[:, j]), j] = 0.0
        require_finite(values.T if len(values) > 1 else values[0], "reference")
        return values

    def all_inputs(self, u: Array, disturbance: Array) -> Array:
        """Return `u` and `disturbance` joined along axis 0, in the record's or model's order."""
        return np.concatenate([u, disturbance])[self.recorded_order] if len(disturbance) else u

    def shifted(self, xi: Array, u: Array, y: Array) -> Array:
        """Return the window one sample later, given all inputs and the measured outputs."""
        split = (self.past or 0) * len(u)
        return np.concatenate([xi[len(u) : split], u, xi[split + len(y) :], y])

    @cached_property
    def recorded_order(self) -> list[int]:
        """Where each input of the record or model stands in (u, disturbance)."""
        return np.argsort([*self.commanded, *self.disturbance_places]).tolist()

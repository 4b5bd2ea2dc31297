"""What a controller or law needs at each step, and the one method by which a loop asks."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from dpc.arrays import Array, as_vector
from dpc.errors import DataError


@dataclass(frozen=True)
class Layout:
    """The signals of a controller or law, and the order of its parameter.

    The parameter is the window ξ or the state; then the last input, where rate terms need
    it beside the state; then the set point, where a law has it as a parameter.

    Attributes
    ----------
    input_names, output_names : tuple of str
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

    @property
    def inputs(self) -> int:
        """The number of inputs, m."""
        return len(self.input_names)

    @property
    def outputs(self) -> int:
        """The number of outputs, p."""
        return len(self.output_names)

    @property
    def xi_size(self) -> int:
        """The length of the window or the state."""
        if self.past is None:
            return len(self.state_names)
        return self.past * (self.inputs + self.outputs)

    @property
    def xi_meaning(self) -> str:
        """What the window or the state holds, for messages."""
        if self.past is None:
            return "the state"
        return (
            f"the last {self.past} samples of {self.inputs} inputs, then of {self.outputs} "
            "outputs, oldest first"
        )

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """One name per entry of a law's whole parameter."""
        names = self.state_names + tuple(
            f"{name}(k-{age})"
            for signals in (self.input_names, self.output_names)
            for age in range(self.past or 0, 0, -1)
            for name in signals
        )
        if self.needs_last_input:
            names += tuple(f"{name}(k-1)" for name in self.input_names)
        if self.takes_reference:
            names += tuple(f"{name} set point" for name in self.output_names)
        return names

    def as_xi(self, xi: ArrayLike, name: str = "xi") -> Array:
        """Check one window or state."""
        return as_vector(xi, self.xi_size, name, self.xi_meaning)

    def last_input_in(self, xi: Array) -> Array:
        """The entries of a window that hold u(k − 1)."""
        end = (self.past or 0) * self.inputs
        return xi[..., end - self.inputs : end]

    def shifted(self, xi: Array, u: Array, y: Array) -> Array:
        """The window one sample later."""
        split = (self.past or 0) * self.inputs
        return np.concatenate([xi[self.inputs : split], u, xi[split + self.outputs :], y])


class Policy(Protocol):
    """A fitted controller, or the law of one."""

    @property
    def layout(self) -> Layout | None:
        """Its signals; None for the law of a bare QP, which cannot run in a loop."""

    def _plan(self, xi: Array, reference: ArrayLike | None, last_input: Array | None) -> Array:
        """The planned inputs, (steps, m); raises `InfeasibleError` where there are none."""


def numbered(stem: str, count: int) -> tuple[str, ...]:
    """python-control's default signal names: ``stem[0]``, ``stem[1]`` and so on."""
    return tuple(f"{stem}[{i}]" for i in range(count))


def as_names(names: Iterable[str] | None, default: tuple[str, ...], what: str) -> tuple[str, ...]:
    """Check that `names` are as many distinct strings as `default`, which None stands for."""
    if names is None:
        return default
    given = (names,) if isinstance(names, str) else tuple(names)
    if not all(isinstance(name, str) for name in given):
        raise TypeError(f"{what} must be strings, not {given!r}.")
    if len(set(given)) != len(given) or len(given) != len(default):
        raise DataError(f"{what} is {list(given)}; give {len(default)} distinct names.")
    return given


def plain_names(names: Iterable[str]) -> list[str]:
    """`names` as python-control accepts them: it reserves the dot."""
    return [name.replace(".", "_") for name in names]

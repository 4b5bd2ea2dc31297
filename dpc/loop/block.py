"""A controller or law as a python-control system.

The block's state is the loop's whole `Memory`, so it is pure, and a block that works from a
window has no feedthrough from y, but with `current_output`.
An all-zero state stands for the loop's start.

``interconnect`` calls the output function with placeholder inputs before the real ones. An
error that could come from such an input is therefore left to the update function, which sees
only real inputs and runs at every sample, before any result is returned.
"""

import copy
from collections.abc import Iterable
from typing import Any

import control
import numpy as np

from dpc.common.arrays import Array, as_positive, as_switch
from dpc.common.names import as_names, numbered, plain_names
from dpc.errors import DataError, DPCError
from dpc.layout import Arguments, Signal
from dpc.loop.memory import Memory
from dpc.loop.stepping import Stepper

#: ``control.linearize`` moves the state by less than this, which then counts from the start.
LINEARISATION_STEP = 1e-3


def control_block(
    stepper: Stepper,
    start: Memory,
    reference: bool,
    inputs: Iterable[str] | None,
    outputs: Iterable[str] | None,
    name: str | None,
    dt: float | None,
) -> control.NonlinearIOSystem:
    """Return the block that begins at `start`; `Controller.to_iosystem` has the options."""
    layout = stepper.layout
    ports = layout.port_names(as_switch(reference, "reference"))
    if reference and not layout.places(Signal.REFERENCE):
        raise DataError("This law has a fixed set point; compute it with reference_bounds.")
    block = _Block(stepper, start, [len(names) for names in ports])
    states = (
        *numbered("xi", start.window.size),
        *numbered("spare", start.spare.size),
        *numbered("last_input", layout.inputs),
        *numbered("coasted", block.sensors),
        *block.counts,
        "started",
    )
    return control.nlsys(
        block.update,
        block.output,
        inputs=plain_names(as_names(inputs, sum(ports, ()), "inputs")),
        outputs=plain_names(as_names(outputs, layout.input_names, "outputs")),
        states=list(states),
        dt=(layout.dt or True) if dt is None else as_positive(dt, "dt"),
        name=name,
    )


class _Block:
    """The update and output functions of the python-control system for one loop."""

    def __init__(self, stepper: Stepper, start: Memory, port_sizes: list[int]) -> None:
        self._stepper = stepper
        self._start = start
        self._ends = np.cumsum(port_sizes)
        self.sensors = len(stepper.layout.measured) if stepper.coast else 0
        self.counts = ["lost"] * bool(stepper.bridge or stepper.coast) + [
            "filled",
            "running",
            "fallbacks",
        ]

    def output(self, time: float, state: Array, signals: Array, params: Any) -> Array:
        """Return the input u(k) for the block's `state` and its input `signals`."""
        memory = self._memory(state)
        stepper = self._stepper
        try:
            stepper.decide_from(memory, *self._arguments(signals))
        except DPCError:
            if stepper.current is None and self._ends[0] == self._ends[-1]:  # no input has a say
                raise
            stepper.fall_back(memory, {})
        return memory.first_input()

    def update(self, time: float, state: Array, signals: Array, params: Any) -> Array:
        """Return the block's next state, after one sample with these input `signals`."""
        memory = self._memory(state)
        self._stepper.step(memory, *self._arguments(signals))
        counts = [*(getattr(memory, name) for name in self.counts), 1.0]
        coasted = np.zeros(self.sensors) if memory.coasted is None else memory.coasted
        parts = memory.window, memory.spare.ravel(), memory.last_input, coasted, counts
        return np.concatenate(parts)

    def _arguments(self, signals: Array) -> tuple[Array, Arguments]:
        """Split the input `signals` into the plant's measurement and the other arguments."""
        layout = self._stepper.layout
        y, *others = np.split(np.asarray(signals, dtype=float), self._ends[:-1])
        ports = {
            signal: port for signal, port in zip(layout.ports[1:], others, strict=True) if len(port)
        }
        return y, {
            part.name: ports[part.signal] for part in layout.declared if part.signal in ports
        }

    def _memory(self, state: Array) -> Memory:
        """Return the loop's memory that the block's `state` vector stands for."""
        memory = copy.deepcopy(self._start)
        ends = np.cumsum(
            [memory.window.size, memory.spare.size, memory.last_input.size, self.sensors]
        )
        window, spare, last_input, coasted, counts = np.split(np.array(state, dtype=float), ends)
        if len(counts) != len(self.counts) + 1:
            raise DataError(f"The controller's state has the wrong length, {np.size(state)}.")
        if round(counts[-1]):
            memory.window = window
            memory.last_input = last_input
            memory.spare = spare.reshape(memory.spare.shape)
            memory.coasted = coasted > 0.5 if self.sensors else None
            for name, count in zip(self.counts, counts, strict=False):
                setattr(memory, name, round(count))
        elif memory.running and np.abs(state).max() <= LINEARISATION_STEP:
            memory.window = memory.window + window
            memory.last_input = memory.last_input + last_input
        elif np.any(state):
            raise DataError(
                "The controller's initial state must be zero; give a first window to "
                "to_iosystem(window=…) instead. control.linearize needs one too, since the block "
                "only holds its input until its window is full; or use linear_part()."
            )
        return memory

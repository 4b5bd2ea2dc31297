"""A controller or law as a python-control system.

The block's state is the loop's whole `Memory`, so it is pure, and a block that works from a
window has no feedthrough from y. An all-zero state stands for the loop's start.

``interconnect`` calls the output function with placeholder inputs before the real ones. An
error that could come from such an input is therefore left to the update function, which sees
only real inputs and runs at every sample, before any result is returned.
"""

from collections.abc import Iterable
from typing import Any

import control
import numpy as np

from dpc.common.arrays import Array, as_positive, as_switch
from dpc.common.names import as_names, numbered, plain_names
from dpc.errors import DataError, DPCError
from dpc.loop.memory import Memory
from dpc.loop.stepping import Stepper


def control_block(
    stepper: Stepper,
    reference: bool,
    inputs: Iterable[str] | None,
    outputs: Iterable[str] | None,
    name: str | None,
    dt: float | None,
) -> control.NonlinearIOSystem:
    """The block for `stepper`; see `PredictiveController.to_iosystem` for the options."""
    layout = stepper.layout
    ports = layout.port_names(as_switch(reference, "reference"))
    if reference and not layout.takes_reference:
        raise DataError("This law has a fixed set point; compute it with reference_bounds.")
    block = _Block(stepper, [len(names) for names in ports])
    start = stepper.first_memory()
    states = (
        *numbered("xi", start.window.size),
        *numbered("spare", start.spare.size),
        *numbered("last_input", layout.inputs),
        *("filled", "running", "fallbacks", "started"),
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
    def __init__(self, stepper: Stepper, port_sizes: list[int]) -> None:
        self._stepper, self._ends = stepper, np.cumsum(port_sizes)

    def output(self, time: float, state: Array, signals: Array, params: Any) -> Array:
        memory = self._memory(state)
        try:
            self._decide(memory, signals)
        except DPCError:
            if self._stepper.past and self._ends[0] == self._ends[-1]:  # no input has a say
                raise
            self._stepper.fall_back(memory)
        return memory.first_input()

    def update(self, time: float, state: Array, signals: Array, params: Any) -> Array:
        memory, (measured, _, disturbance) = self._memory(state), self._ports(signals)
        self._decide(memory, signals)
        self._stepper.advance(memory, memory.first_input(), measured, disturbance)
        counts = [memory.filled, memory.running, memory.fallbacks, 1.0]
        return np.concatenate([memory.window, memory.spare.ravel(), memory.last_input, counts])

    def _decide(self, memory: Memory, signals: Array) -> None:
        stepper, (measured, reference, disturbance) = self._stepper, self._ports(signals)
        present = disturbance if stepper.layout.takes_disturbance else None
        stepper.decide(memory, reference, None if stepper.past else measured, present)

    def _ports(self, signals: Array) -> list[Array | None]:
        """The measurements, the set point and the disturbance."""
        parts = np.split(np.asarray(signals, dtype=float), self._ends[:-1])
        return [part if len(part) else None for part in parts]

    def _memory(self, state: Array) -> Memory:
        memory = self._stepper.first_memory()
        ends = np.cumsum([memory.window.size, memory.spare.size, memory.last_input.size])
        window, spare, last_input, counts = np.split(np.array(state, dtype=float), ends)
        filled, running, fallbacks, started = map(int, counts)
        if started:
            memory.window, memory.last_input = window, last_input
            memory.spare = spare.reshape(memory.spare.shape)
            memory.filled, memory.running, memory.fallbacks = filled, bool(running), fallbacks
        elif np.any(state):
            raise DataError(
                "The controller's initial state must be zero; give a first window to "
                "to_iosystem(window=…) instead."
            )
        return memory

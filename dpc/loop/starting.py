"""A loop's memory at its start, and when another controller takes over."""

import numpy as np
from numpy.typing import ArrayLike

from dpc.common.arrays import Array, as_channels, as_vector
from dpc.errors import DataError, OptionError
from dpc.layout import Signal
from dpc.loop.memory import FRESH, Memory
from dpc.loop.stepping import Stepper
from dpc.loop.takeover import require_same_signals

#: A sample holds these, in this order.
SIGNALS_IN_SAMPLE = Signal.INPUT, Signal.DISTURBANCE, Signal.MEASURED


def first_memory(
    stepper: Stepper, window: ArrayLike | None, initial_input: ArrayLike | None, history: int = 0
) -> Memory:
    """Return a loop's memory before its first sample, with room for `history` earlier samples."""
    layout = stepper.layout
    if window is not None and (not stepper.past or initial_input is not None):
        raise OptionError(
            "A first window is for a loop with past set, and already holds the last input; give "
            "either it or initial_input."
        )
    held = layout.rest_input if initial_input is None else initial_input
    held = as_channels(held, layout.inputs, "initial_input")
    memory = Memory(layout, held, stepper.fallback == "plan", history)
    if window is not None:
        places = [
            channel[: stepper.past]
            for signal in SIGNALS_IN_SAMPLE
            for channel in layout.places(signal)
        ]
        _replay(memory, layout.as_xi(window, "window")[places].T)
    return memory


def resting_memory(
    stepper: Stepper, u: ArrayLike, y: ArrayLike | None, disturbance: ArrayLike | None, history: int
) -> Memory:
    """Return the memory of a loop whose plant has rested at these values for `history` samples."""
    layout = stepper.layout
    sample = [as_vector(u, layout.inputs, "u", "the input in force")]
    memory = Memory(layout, sample[0], stepper.fallback == "plan", history)
    if disturbance is not None:
        layout.check_disturbance(disturbance)
    if not stepper.past:
        return memory
    if layout.disturbances:
        names = ", ".join(layout.disturbance_names)
        if disturbance is None:
            raise DataError(f"The window needs the value of {names} at rest; pass disturbance=….")
        sample.append(as_vector(disturbance, layout.disturbances, "disturbance", names))
    sample.append(as_vector(y, len(layout.measured), "y", "the measured outputs"))
    _replay(memory, np.tile(np.concatenate(sample), (max(history, stepper.past), 1)))
    return memory


def handed_over(old: Memory, before: Stepper, after: Stepper) -> Memory:
    """Return the memory for the stepper `after`, with all that `old` knows."""
    require_same_signals(before.layout, after.layout)
    memory = Memory(after.layout, old.last_input, after.fallback == "plan", len(old.history))
    _replay(memory, old.latest())
    memory.last_input = old.last_input.copy()
    memory.spare = _lengthened(old.spare, len(memory.spare))
    if old.plan is not None:
        memory.plan = _lengthened(
            old.plan.reshape(-1, after.layout.inputs), after.layout.steps
        ).ravel()
    memory.running = memory.running or (old.running and old.filled < before.past)
    for name in ("status", "present", "fallbacks", "lost", "coasted", "was_manual"):
        setattr(memory, name, getattr(old, name))
    return memory


def _replay(memory: Memory, samples: Array) -> None:
    """Record each of the `samples` in `memory`, as if the loop had run through them."""
    for sample in samples:
        memory.sample[:] = sample
        memory.record(FRESH)


def _lengthened(inputs: Array, steps: int) -> Array:
    """Return `inputs` cut to `steps` rows, or lengthened by holding the last."""
    return inputs[np.minimum(np.arange(steps), len(inputs) - 1)]

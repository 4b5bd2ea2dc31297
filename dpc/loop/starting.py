"""A loop's memory at its start, and when another controller takes over."""

import numpy as np
from numpy.typing import ArrayLike

from dpc.common.arrays import Array, as_channels
from dpc.common.names import numbered
from dpc.errors import DataError
from dpc.layout import SAME_RATE, Layout, Signal
from dpc.loop.memory import FRESH, Memory
from dpc.loop.stepping import Stepper

#: A sample holds these, in this order.
SAMPLE = Signal.INPUT, Signal.DISTURBANCE, Signal.MEASURED


def first_memory(
    stepper: Stepper, window: ArrayLike | None, initial_input: ArrayLike | None, history: int = 0
) -> Memory:
    """The memory before the first sample, with room for so many samples of `history`."""
    layout = stepper.layout
    if window is not None and (not stepper.past or initial_input is not None):
        raise ValueError(
            "A first window is for a loop with past set, and already holds the last input; give "
            "either it or initial_input."
        )
    held = layout.rest_input if initial_input is None else initial_input
    held = as_channels(held, layout.inputs, "initial_input")
    memory = Memory(layout, held, stepper.fallback == "plan", history)
    if window is not None:
        places = [x[: stepper.past] for signal in SAMPLE for x in layout.places(signal)]
        _replay(memory, layout.as_xi(window, "window")[places].T)
    return memory


def handed_over(old: Memory, before: Stepper, after: Stepper) -> Memory:
    """The memory for the stepper `after`, with all that `old` knows."""
    _require_same_signals(before.layout, after.layout)
    memory = Memory(after.layout, old.last_input, after.fallback == "plan", len(old.history))
    _replay(memory, old.latest())
    memory.last_input = old.last_input.copy()
    memory.spare = _lengthened(old.spare, len(memory.spare))
    if old.plan is not None:
        memory.plan = _lengthened(
            old.plan.reshape(-1, after.layout.inputs), after.layout.steps
        ).ravel()
    memory.running = memory.running or (old.running and old.filled < before.past)
    for name in ("status", "present", "fallbacks", "lost"):
        setattr(memory, name, getattr(old, name))
    return memory


def _replay(memory: Memory, samples: Array) -> None:
    for sample in samples:
        memory.sample[:] = sample
        memory.record(FRESH)


def _lengthened(inputs: Array, steps: int) -> Array:
    """Cut to `steps` rows, or with the last one held."""
    return inputs[np.minimum(np.arange(steps), len(inputs) - 1)]


def _require_same_signals(old: Layout, new: Layout) -> None:
    for kind, stem, own, other in (
        ("inputs", "u", old.recorded_inputs, new.recorded_inputs),
        ("outputs", "y", old.output_names, new.output_names),
        ("states", "x", old.state_names, new.state_names),
    ):
        unnamed = len(own) == len(other) and numbered(stem, len(own)) in (own, other)
        if own != other and not unnamed:
            raise DataError(
                f"The new controller has other signals: its {kind} are {list(other)}, where the "
                f"loop's are {list(own)}. Start a new loop for it."
            )
    if (old.disturbance_places, old.unmeasured) != (new.disturbance_places, new.unmeasured):
        raise DataError(
            "The new controller has other signals: its disturbances or its unmeasured outputs are "
            "not the loop's. Start a new loop for it."
        )
    if old.dt and new.dt and abs(new.dt - old.dt) > SAME_RATE * old.dt:
        raise DataError(
            f"The new controller has the sample time {new.dt:g}, where the loop has {old.dt:g}. "
            "Fit it to a record at the loop's rate."
        )

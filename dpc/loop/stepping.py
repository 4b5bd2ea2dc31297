"""One sample of a running loop, as changes to its memory.

`RecedingHorizon` and the python-control block both keep a `Memory` and use a `Stepper`, so
they start up, fall back and recover in the same way.
"""

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from dpc.common.arrays import Array, as_channels, as_floats, as_vector, require_finite
from dpc.errors import DataError, InfeasibleError
from dpc.layout import Policy
from dpc.loop.holding import InputLimits
from dpc.loop.memory import Memory

Fallback = Literal["hold", "plan"] | None
Status = Literal["startup", "optimal", "hold", "plan"]


class Stepper:
    """The rules of one loop; see `RecedingHorizon` for the options."""

    def __init__(
        self,
        policy: Policy,
        window: ArrayLike | None,
        initial_input: ArrayLike | None,
        fallback: Fallback,
    ) -> None:
        if not hasattr(policy, "plan"):
            raise TypeError(f"A loop needs a controller or its law, not {policy!r}.")
        if policy.layout is None:
            raise DataError(
                "The law of a bare ParametricQP has no inputs or outputs to close a loop with; "
                "take the law from a controller's explicit()."
            )
        if fallback not in (None, "hold", "plan"):
            raise ValueError(f'fallback must be None, "hold" or "plan", not {fallback!r}.')
        self.policy, self.layout, self.fallback = policy, policy.layout, fallback
        self.past = self.layout.past or 0
        self._limits = InputLimits.of(self.layout)
        self._window, self._first_input = self._start(window, initial_input)
        self._checks_disturbance = self.layout.disturbances > 0 and not self.past

    def first_memory(self) -> Memory:
        """A new memory, as it is before the first sample."""
        empty = np.zeros(self.layout.xi_size if self.past else 0)
        window = empty if self._window is None else self._window
        memory = Memory(self.layout, window, self._first_input, self.fallback == "plan")
        if self._window is not None:
            memory.filled, memory.running = self.past, True
        return memory

    def decide(
        self,
        memory: Memory,
        reference: ArrayLike | None,
        state: ArrayLike | None,
        disturbance: ArrayLike | None,
    ) -> None:
        """Put the plan for this sample in `memory`."""
        if (state is None) != (self.past > 0):
            raise DataError(
                "This loop works from its window and takes no state."
                if self.past
                else "This loop's parameter is the state; pass state=x."
            )
        plan, known = None, memory.filled == self.past
        if disturbance is not None or self._checks_disturbance:
            known = self._is_known(disturbance) and known
        xi = memory.window if state is None else memory.state
        if known and state is not None and not memory.take_state(state):
            xi = as_vector(state, self.layout.xi_size, "state", finite=self.fallback is None)
            known = bool(np.isfinite(xi).all())
        if known:
            last_input = memory.last_input if self.layout.needs_last_input else None
            try:
                plan = self.policy.plan(
                    dict(xi=xi, reference=reference, last_input=last_input, disturbance=disturbance)
                )
            except InfeasibleError:
                if self.fallback is None:
                    raise
        if disturbance is None:
            memory.present = None
        elif not memory.take_present(disturbance):
            memory.present = _first_sample(disturbance, self.layout.disturbances)
        if plan is None:
            self.fall_back(memory)
        else:
            memory.plan, memory.status = plan, "optimal"

    def fall_back(self, memory: Memory) -> None:
        """The same where nothing can be computed."""
        plan = memory.spare.copy()
        plan[0] = self._limits.nearest(plan[0], memory.last_input)
        memory.plan = plan.ravel()
        memory.status = (self.fallback or "hold") if memory.running else "startup"

    def advance(
        self, memory: Memory, u: ArrayLike, y: ArrayLike | None, disturbance: ArrayLike | None
    ) -> None:
        """Record that `u` was applied and `y` measured."""
        if disturbance is None and self.past:
            disturbance = memory.present
        if memory.take(u, disturbance, y):
            return memory.record(True)
        sample = as_vector(u, self.layout.inputs, "u", "the input that was applied")
        if disturbance is not None:
            self.layout.check_disturbance(disturbance)
        readings = self._readings(y, disturbance) if self.past else np.zeros(0)
        valid = bool(np.isfinite(readings).all())
        memory.sample[:] = np.append(sample, readings if valid else np.zeros(len(readings)))
        return memory.record(valid)

    def _is_known(self, disturbance: ArrayLike | None) -> bool:
        """False if the disturbance's sensor has failed, and there is a fallback for that."""
        self.layout.check_disturbance(disturbance)
        return not self.fallback or bool(np.isfinite(as_floats(disturbance, "disturbance")).all())

    def _start(
        self, window: ArrayLike | None, initial_input: ArrayLike | None
    ) -> tuple[Array | None, Array]:
        """The first window, if there is one, and the input before it."""
        layout = self.layout
        if window is None:
            held = layout.rest_input if initial_input is None else initial_input
            return None, as_channels(held, layout.inputs, "initial_input")
        if not self.past or initial_input is not None:
            raise ValueError(
                "A first window is for a loop with past set, and already holds the last "
                "input; give either it or initial_input."
            )
        xi = layout.as_xi(window, "window")
        return xi, layout.last_input_in(xi)

    def _readings(self, y: ArrayLike | None, disturbance: ArrayLike | None) -> Array:
        """The disturbance and then y; finite, unless there is a fallback."""
        layout = self.layout
        readings = {
            "y": as_vector(y, len(layout.measured), "y", "the measured outputs", finite=False)
        }
        if layout.disturbances:
            if disturbance is None:
                raise DataError(
                    f"The window needs the value of {', '.join(layout.disturbance_names)} at this "
                    "sample; pass disturbance=… to update."
                )
            given = as_vector(
                disturbance, layout.disturbances, "disturbance", "its value now", finite=False
            )
            readings = {"disturbance": given} | readings
        try:
            for name, values in readings.items() if self.fallback is None else ():
                require_finite(values, f"The measurement {name}")
        except DataError as error:
            raise DataError(
                f"{error} Nothing was recorded: call update again with a valid reading, or "
                'reset() the loop; fallback="hold" or "plan" rides through such samples.'
            ) from None
        return np.concatenate(list(readings.values()))


def _first_sample(disturbance: ArrayLike, count: int) -> Array:
    """Of a value or a forecast for `count` channels."""
    values = as_floats(disturbance, "disturbance")
    if values.ndim == 2:
        return values[:, :1].ravel()
    return np.resize(values, count) if values.ndim == 0 or count == 1 else values

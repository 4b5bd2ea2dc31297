"""One sample of a running loop, as changes to its memory.

`RecedingHorizon` and the python-control block both keep a `Memory` and use a `Stepper`, so
they start up, fall back and recover in the same way.
"""

import sys
from typing import Any, Literal

import cython
import numpy as np

from dpc.common.arrays import Array, as_count, as_vector
from dpc.errors import DataError, InfeasibleError, OptionError
from dpc.layout import Arguments, Policy, Signal, Source
from dpc.loop import memory as fates
from dpc.loop.holding import InputLimits
from dpc.loop.readings import Readings
from dpc.loop.takeover import require_same_signals

if not cython.compiled:
    from dpc.loop.memory import Memory

Fallback = Literal["hold", "plan"] | None
Status = Literal["startup", "optimal", "conflict", "bridged", "coasting", "hold", "plan"]
# Copies, so that the compiled code need not look them up.
FRESH = fates.FRESH
BRIDGED = fates.BRIDGED
LOST = fates.LOST
_MEASURED = Signal.MEASURED
_DISTURBANCE = Signal.DISTURBANCE


class Stepper:
    """The rules of one loop; see `RecedingHorizon` for the options."""

    def __init__(self, policy: Policy, fallback: Fallback, bridge: int, coast: int = 0) -> None:
        if not hasattr(policy, "plan"):
            raise TypeError(f"A loop needs a controller or its law, not {policy!r}.")
        if (layout := policy.layout) is None:
            raise DataError(
                "The law of a bare ParametricQP has no inputs or outputs to close a loop with; "
                "take the law from a controller's explicit()."
            )
        if fallback not in (None, "hold", "plan"):
            raise OptionError(f'fallback must be None, "hold" or "plan", not {fallback!r}.')
        self.policy = policy
        self.layout = layout
        self.fallback = fallback
        self.past = layout.past or 0
        self.bridge = checked_bridge(bridge, layout.past)
        self.coast = checked_bridge(coast, layout.past, "coast")
        if self.coast and not hasattr(policy, "fit"):
            raise DataError(
                "coast predicts a lost reading, and a law keeps no model. Run the controller "
                "itself, or use bridge."
            )
        if (self.bridge or self.coast) and not policy.takes_any_window:
            raise DataError(
                "bridge and coast put stand-ins in the window, and DeePC on exact data refuses any "
                "window that the plant cannot produce. Set lambda_y, or use ReducedDPCController."
            )
        #: The layout that the policy last had, if `fit` can change that under the loop.
        self.fitted = layout if hasattr(policy, "fit") else None
        self.limits = InputLimits.from_layout(layout)
        self.readings = Readings(policy, self.bridge, self.coast, fallback is not None)
        #: Whether a solution may say that the bounds contradict each other.
        self.has_target = getattr(policy, "has_target", False)

        parts = layout.declared
        self.remembered = [
            (part.name, part.variable)
            for part in parts
            if part.source is Source.MEMORY and part.entries
        ]
        self.sensed = [
            (part, part.name, len(part.entries), bool(part.entries) and not part.optional)
            for part in parts
            if part.source is Source.SENSOR
        ]
        by_signal = {part.signal: part for part in parts}
        #: The part that the plant's measurement fills at once, if there is one.
        self.current = (
            by_signal[layout.ports[0]].name if by_signal[layout.ports[0]].entries else None
        )
        self.disturbance = by_signal[Signal.DISTURBANCE]
        #: The name of that part if the window records it; and if nothing else takes it.
        self.recorded = self.disturbance.name if self.past else ""
        self.only_recorded = "" if self.disturbance.entries else self.recorded

    def decide(self, memory: Memory, given: Arguments) -> None:
        """Put the plan for this sample in `memory`; `given` is completed from it."""
        if self.fitted is not None and (layout := self.policy.layout) is not self.fitted:
            require_same_signals(self.layout, layout or self.layout)
            self.fitted = layout
        for name, variable in self.remembered:
            if given.get(name) is not None:
                raise DataError("This loop works from its window and takes no state.")
            given[name] = getattr(memory, variable)
        present = {}
        fate = BRIDGED if memory.lost and self.current is None else FRESH
        for part, name, channels, required in self.sensed:
            if (value := given.get(name)) is not None or required:
                if (reading := memory.copied(value, channels)) is None:
                    reading, fate_of_part = self.readings.for_decision(memory, part, given)
                    fate = max(fate, fate_of_part)
                present[part.signal] = reading
        plan = None
        status = "optimal" if fate == FRESH else "bridged"
        if fate != LOST and memory.filled == self.past:
            coasts = self.coast and fate != FRESH
            if coasts and self.readings.give_up_set_points(memory, given, present.get(_MEASURED)):
                status = "coasting"
            if memory.was_manual and self.layout.rate_bounds:
                self._bring_back(memory, given)
            try:
                if self.has_target:
                    solution = self.policy.problem.solve(given)  # type: ignore[attr-defined]
                    plan = solution.inputs.ravel("F")
                    status = solution.status if fate == FRESH else status
                else:
                    plan = self.policy.plan(given)
            except InfeasibleError:
                if self.fallback is None:
                    raise
        if plan is None:
            self.fall_back(memory, self.policy.present_bounds(given))
        else:
            memory.plan = plan
            memory.status = status
        memory.present = present
        memory.was_manual = given.get("manual") is not None

    def _bring_back(self, memory: Memory, given: Arguments) -> None:
        """Keep an input that the operator left beyond its bounds in manual, on its way back."""
        limits = self.limits.at_present(self.policy.present_bounds(given))
        last = memory.last_input
        nearest = limits.nearest(last, last)
        beyond = nearest != nearest.clip(*limits.box)
        if np.any(beyond):
            manual = np.nan if given.get("manual") is None else given["manual"]
            given["manual"] = np.where(beyond, nearest, np.ravel(manual).astype(float))

    def fall_back(self, memory: Memory, bounds: dict[Signal, Array]) -> None:
        """Put the spare inputs in `memory` as its plan, within `bounds`, for want of a new one."""
        plan = memory.spare.copy()
        plan[0] = self.limits.at_present(bounds).nearest(plan[0], memory.last_input)
        memory.plan = plan.ravel()
        memory.status = (self.fallback or "hold") if memory.running else "startup"

    def advance(self, memory: Memory, u: Any, y: Any, disturbance: Any) -> None:
        """Record that `u` was applied. Readings that are None are those of the decision."""
        if self.past and memory.present:
            y = memory.present.get(_MEASURED) if y is None else y
            disturbance = memory.present.get(_DISTURBANCE) if disturbance is None else disturbance
        if not memory.take_input(u):
            memory.take_input(as_vector(u, self.layout.inputs, "u", "the input that was applied"))
        memory.record(self._take_readings(memory, y, disturbance))

    def decide_from(self, memory: Memory, y: Any, given: Arguments) -> None:
        """Decide like `decide`, from all measurements `y`, even if only the window takes them."""
        if self.current is not None:
            given[self.current] = y
        if self.only_recorded:
            given[self.only_recorded] = None
        self.decide(memory, given)

    def step(self, memory: Memory, y: Any, given: Arguments) -> Array:
        """Decide on an input from the measurements `y`, record it as applied, and return it."""
        fate = self._take_readings(memory, y, given.get(self.recorded))
        self.decide_from(memory, y, given)
        u = memory.first_input()
        memory.take_input(u)
        memory.record(fate)
        return u

    def _take_readings(self, memory: Memory, y: Any, disturbance: Any) -> int:
        """Put `y` and `disturbance` in the sample of `memory`, and return how they came in."""
        if memory.take_readings(y, disturbance):
            return FRESH
        return self.readings.for_window(memory, y, disturbance, self.disturbance)


def checked_bridge(bridge: int, past: int | None, name: str = "bridge") -> int:
    """Check and return the option `bridge` of a loop or an export, or the option `coast`."""
    if as_count(bridge, name, least=0) and past is None:
        raise DataError(
            f"{name} keeps a lost reading from emptying the window; with the state as parameter "
            'there is none. Leave it at 0; fallback="hold" covers a lost state.'
        )
    return min(int(bridge), sys.maxsize // 2)

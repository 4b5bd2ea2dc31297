"""Readings that are not plain finite numbers: converted, bridged, predicted, lost or refused."""

from typing import Any

import numpy as np

from dpc.common.arrays import Array, as_vector, require_finite
from dpc.errors import DataError
from dpc.layout import Arguments, Part, Signal
from dpc.loop.memory import BRIDGED, COASTED, FRESH, LOST, Memory


class Readings:
    """The rules for lost readings: up to `bridge` in a row are bridged, and `coast` more coasted.

    With `coast`, predictions stand in for all of them. A lost one raises, unless `tolerated`.
    """

    def __init__(self, policy: Any, bridge: int, coast: int, tolerated: bool) -> None:
        self._policy = policy
        self._layout = policy.layout
        self._tolerated = tolerated
        self._bridge = bridge
        self._coast = coast
        self._present = next(
            part for part in self._layout.declared if part.signal is Signal.MEASURED
        )

    def give_up_set_points(self, memory: Memory, given: Arguments, y: Array | None) -> bool:
        """Set the set point of each coasting output in `given` to its prediction; say if any does.

        `y` is the present reading as it came, if the decision takes one.
        """
        layout = self._layout
        coasted = memory.coasted
        values = memory.window[layout.places_at(Signal.MEASURED, -1)]
        if y is not None:
            coasted = ~np.isfinite(y) & (memory.lost >= self._bridge)
            values = np.atleast_1d(given[self._present.name])
        if coasted is None or not coasted.any():
            return False
        wanted = given.get(Signal.REFERENCE)
        set_points = layout.as_previewed(0 if wanted is None else wanted).copy()
        set_points[:, np.array(layout.measured)[coasted]] = values[coasted]
        given[Signal.REFERENCE] = set_points.T if len(set_points) > 1 else set_points[0]
        return True

    def for_decision(self, memory: Memory, part: Part, given: Arguments) -> tuple[Array, int]:
        """Return the present reading for `part` as it came, and its fate.

        Bridging changes `given`.
        """
        if given.get(part.name) is None:
            raise DataError(part.missing)
        if not (part.entries or part.optional):
            raise DataError(part.unwanted)
        values = np.atleast_2d(part.fill(given[part.name], finite=False))
        present = values[0].copy()
        fate = self._mended(memory, part.signal, values, part.name)
        given[part.name] = values.T if len(values) > 1 else values[0]
        return present, fate

    def for_window(self, memory: Memory, y: Any, disturbance: Any, part: Part) -> int:
        """Put both in the memory's sample, and return their fate. `part` is the disturbance's."""
        layout = self._layout
        if disturbance is not None:
            layout.check_disturbance(disturbance)
        if not layout.past:
            return FRESH
        outputs = as_vector(y, len(layout.measured), "y", "the measured outputs", finite=False)
        if layout.disturbances and disturbance is None:
            raise DataError(
                f"The window needs the value of {', '.join(layout.disturbance_names)} at this "
                "sample; pass disturbance=…."
            )
        present = (
            part.fill(disturbance, finite=False)[:1] if layout.disturbances else np.zeros((1, 0))
        )
        memory.missing = ~np.isfinite(outputs)
        fate = max(
            self._mended(memory, Signal.DISTURBANCE, present, part.name),
            self._mended(memory, Signal.MEASURED, outputs[None], "y"),
        )
        memory.sample[layout.inputs :] = np.append(present, outputs)
        return fate

    def _mended(self, memory: Memory, signal: Signal | None, values: Array, name: str) -> int:
        """Bridge the first row of `values` in place, if that is needed and allowed."""
        if np.isfinite(values).all():
            return FRESH
        coasts = memory.lost >= self._bridge and signal is Signal.MEASURED
        if signal and memory.filled and memory.lost < self._bridge + self._coast:
            spare = memory.window[self._layout.places_at(signal, -1)]
            # A flat stand-in would look like a load, which the predictions would then keep.
            if self._coast and signal is Signal.MEASURED and memory.filled == self._layout.past:
                spare = self._policy.problem.expected(memory.window)
            values[0] = np.where(np.isfinite(values[0]), values[0], spare)
        try:
            require_finite(values.T.squeeze(), f"The measurement {name}")
        except DataError as error:
            if self._tolerated:
                return LOST
            raise DataError(
                f"{error} Nothing was recorded: call again with a valid reading, or reset() the "
                f"loop. bridge={self._bridge} and coast={self._coast} lost readings in a row are "
                'made up for; fallback="hold" or "plan" rides through more.'
            ) from None
        return COASTED if coasts else BRIDGED

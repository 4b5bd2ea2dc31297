# cython: language_level=3, annotation_typing=False
# cython: boundscheck=False, wraparound=False, initializedcheck=False, cdivision=True
"""What a loop carries from one sample to the next, changed in place."""

from typing import Any

import cython
import numpy as np

from dpc.common.arrays import Array
from dpc.layout import Layout

if not cython.compiled:
    from dpc.common.buffers import flat, store

_empty = np.empty


class Memory:
    """A loop's history, and its decision at the present sample.

    It `follows` the last plan when no new one can be made, or else holds the last input.

    Attributes
    ----------
    window : ndarray
        Empty where the parameter is the state.
    filled : int
        How many of its newest samples are real and unbroken.
    spare : (steps, m) ndarray
        The inputs to give when none can be computed, the next one first.
    last_input : (m,) ndarray
    running : bool
        Whether start-up is over.
    fallbacks : int
        On how many samples the fallback was used.
    plan : ndarray or None
        The stacked inputs decided on; None between samples, and under manual control.
    status : str or None
        How the latest plan came about.
    present : ndarray or None
        The disturbance for which it was made.
    """

    def __init__(self, layout: Layout, window: Array, last_input: Array, follows: bool) -> None:
        self.past, self.m, self.follows = layout.past or 0, layout.inputs, follows
        self.steps = layout.steps if follows else 1
        self.q = layout.disturbances if self.past else 0
        self.p = len(layout.measured) if self.past else 0
        self.order, self.channels = layout.recorded_order, layout.disturbances
        self.state = np.zeros(len(layout.state_names))
        self.sample = np.zeros(self.m + self.q + self.p)
        self.window, self.last_input = window.copy(), last_input.copy()
        self.spare = np.tile(last_input, (self.steps, 1))
        self.filled, self.running, self.fallbacks = 0, not self.past, 0
        self.plan: Any = None
        self.status: Any = None
        self.present: Any = None

    def first_input(self) -> Array:
        """A copy of the plan's u(0)."""
        u = _empty(self.m)
        first, given = flat(u), flat(self.plan)
        for j in range(self.m):
            first[j] = given[j]
        return u

    def take_state(self, state: Any) -> bool:
        """Keep x(k) in `state`; False unless it is plain and finite."""
        return store(flat(self.state), 0, state, len(self.state))

    def take_present(self, disturbance: Any) -> bool:
        """Keep the disturbance in `present`, likewise."""
        present = _empty(self.channels)
        if not store(flat(present), 0, disturbance, self.channels):
            return False
        self.present = present
        return True

    def take(self, u: Any, disturbance: Any, y: Any) -> bool:
        """Keep a sample for `record`, likewise."""
        return (
            store(flat(self.sample), 0, u, self.m)
            and store(flat(self.sample), self.m, disturbance, self.q)
            and (not self.past or store(flat(self.sample), self.m + self.q, y, self.p))
        )

    def record(self, valid: bool) -> None:
        """End the sample that was taken. If its readings are not `valid`, the window is emptied."""
        if self.past:
            self._shift()
            self.filled = min(self.filled + 1, self.past) if valid else 0
            self.running = self.running or self.filled == self.past
        sample, last, spare = flat(self.sample), flat(self.last_input), flat(self.spare)
        for j in range(self.m):
            last[j] = sample[j]
        status = None if self.plan is None else self.status
        if self.follows and status in ("optimal", "plan"):
            sample = flat(self.plan)
            for k in range(self.steps):
                for j in range(self.m):
                    spare[k * self.m + j] = sample[min(k + 1, self.steps - 1) * self.m + j]
        else:
            for k in range(self.steps):
                for j in range(self.m):
                    spare[k * self.m + j] = last[j]
        self.fallbacks += status in ("hold", "plan")
        self.plan = self.present = None

    def _shift(self) -> None:
        window, sample, width = flat(self.window), flat(self.sample), self.m + self.q
        end = self.past * width
        for i in range(end - width):
            window[i] = window[i + width]
        for i in range(width):
            window[end - width + i] = sample[self.order[i]]
        for i in range(end, end + (self.past - 1) * self.p):
            window[i] = window[i + self.p]
        for i in range(self.p):
            window[end + (self.past - 1) * self.p + i] = sample[width + i]

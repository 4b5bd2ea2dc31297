"""What a loop carries from one sample to the next, changed in place."""

from typing import Any

import cython
import numpy as np

from dpc.common.arrays import Array
from dpc.layout import Layout

if not cython.compiled:
    from dpc.common.buffers import flat, store

_empty = np.empty
#: All of a sample's readings came in.
FRESH = 0
#: Some readings were replaced by the last good ones.
BRIDGED = 1
#: Some readings were replaced by their predictions.
COASTED = 2
#: A reading was lost, and could not be replaced.
LOST = 3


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
    present : dict
        The readings for which it was made, by signal.
    lost : int
        How many samples in a row were bridged or coasted.
    was_manual : bool
        Whether the latest decision was given `manual`.
    missing, coasted : ndarray or None
        Which measured outputs are predictions: in the sample being taken, and in the last one.
    history : (any, signals) ndarray
        A ring of the latest samples, for a new controller with a longer window. It may be empty.
    recorded : int
        How many unbroken samples have gone into it.
    """

    def __init__(self, layout: Layout, last_input: Array, follows: bool, history: int) -> None:
        self.past = layout.past or 0
        self.m = layout.inputs
        self.follows = follows
        self.steps = layout.steps if follows else 1
        self.q = layout.disturbances if self.past else 0
        self.p = len(layout.measured) if self.past else 0
        self.order = layout.recorded_order
        self.sample = np.zeros(self.m + self.q + self.p)
        self.window = np.zeros(self.past * len(self.sample))
        self.last_input = last_input.copy()
        self.spare = np.tile(last_input, (self.steps, 1))
        self.history = np.zeros((history, len(self.sample)))
        self.capacity = history
        self.filled = self.fallbacks = self.lost = self.recorded = 0
        self.running = not self.past
        self.plan: Any = None
        self.status: Any = None
        self.present: Any = None
        self.missing: Any = None
        self.coasted: Any = None
        self.was_manual = False

    def first_input(self) -> Array:
        """Return a copy of the plan's u(0)."""
        u = _empty(self.m)
        first = flat(u)
        given = flat(self.plan)
        for j in range(self.m):
            first[j] = given[j]
        return u

    def copied(self, reading: Any, channels: int) -> Array | None:
        """Return a copy of `reading`; None unless it is plain and finite."""
        copy = _empty(channels)
        return copy if channels and store(flat(copy), 0, reading, channels) else None

    def take_input(self, u: Any) -> bool:
        """Keep the applied input in `sample`; False unless it is plain and finite."""
        return store(flat(self.sample), 0, u, self.m)

    def take_readings(self, y: Any, disturbance: Any) -> bool:
        """Keep `disturbance` and `y` in `sample`; return False unless they are plain and finite."""
        sample = flat(self.sample)
        return store(sample, self.m, disturbance, self.q) and (
            not self.past or store(sample, self.m + self.q, y, self.p)
        )

    def latest(self) -> Array:
        """Return the unbroken samples in the history, oldest first."""
        return self.history[
            np.arange(max(self.recorded - self.capacity, 0), self.recorded) % self.capacity
        ]

    def record(self, readings: int) -> None:
        """End the sample that was taken. If its `readings` are LOST, the window is emptied."""
        if readings == LOST:
            self.filled = self.recorded = 0
        elif self.past:
            self._shift()
            self.filled = min(self.filled + 1, self.past)
            self.running = self.running or self.filled == self.past
        self.lost = self.lost + 1 if FRESH < readings < LOST else 0
        self.coasted = self.missing if readings == COASTED else None
        sample = flat(self.sample)
        last = flat(self.last_input)
        spare = flat(self.spare)
        for j in range(self.m):
            last[j] = sample[j]
        status = None if self.plan is None else self.status
        if self.lost and status == "optimal":
            self.status = "bridged" if readings == BRIDGED else "coasting"
        if self.follows and status not in (None, "startup", "hold"):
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
        """Move the window on by the sample that was taken, and add that sample to the history."""
        window = flat(self.window)
        sample = flat(self.sample)
        width = self.m + self.q
        end = self.past * width
        for i in range(end - width):
            window[i] = window[i + width]
        for i in range(width):
            window[end - width + i] = sample[self.order[i]]
        for i in range(end, end + (self.past - 1) * self.p):
            window[i] = window[i + self.p]
        for i in range(self.p):
            window[end + (self.past - 1) * self.p + i] = sample[width + i]
        if self.capacity:
            window = flat(self.history)
            end = self.recorded % self.capacity * (width + self.p)
            for i in range(width + self.p):
                window[end + i] = sample[i]
            self.recorded += 1

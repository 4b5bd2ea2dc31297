"""The velocity form: prediction in increments, as `offset_free` uses it, turned into levels.

A model of the increments, Δx⁺ = A Δx + B Δu and Δy = C Δx + D Δu, is blind to constant
disturbances. Its state becomes one of levels by gaining the last input and output:
(Δx, u(−1), y(−1)).
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from dpc.common.arrays import Array, clean_product, unit_blocks
from dpc.layout import Layout
from dpc.prediction.linear_system import LinearSystem
from dpc.prediction.predictor import Predictor


@dataclass(frozen=True)
class VelocityForm:
    """The change from increments to levels, for `past` samples of m inputs and p outputs."""

    past: int
    m: int
    p: int

    @classmethod
    def from_layout(cls, layout: Layout) -> "VelocityForm":
        """Return the velocity form for the window of `layout`."""
        return cls(layout.past or 0, len(layout.recorded_inputs), layout.outputs)

    @property
    def window(self) -> Array:
        """The window of `past` − 1 increments, over ξ."""
        step = np.diff(np.eye(self.past), axis=0)
        return block_diag(np.kron(step, np.eye(self.m)), np.kron(step, np.eye(self.p)))

    @property
    def last_input(self) -> Array:
        """The map from ξ to the last input u(−1)."""
        return np.eye(self.m, self.past * (self.m + self.p), (self.past - 1) * self.m)

    @property
    def last_output(self) -> Array:
        """The map from ξ to the last output y(−1)."""
        size = self.past * (self.m + self.p)
        return np.eye(self.p, size, size - self.p)

    def system(self, changes: LinearSystem) -> LinearSystem:
        """Return the model of levels, given one of increments."""
        x = unit_blocks(change=len(changes.A), last_input=self.m, last_output=self.p)
        C = changes.C @ x.change - changes.D @ x.last_input + x.last_output
        A = np.vstack([changes.A @ x.change - changes.B @ x.last_input, 0 * x.last_input, C])
        return LinearSystem(A, np.vstack([changes.B, np.eye(self.m), changes.D]), C, changes.D)

    def predictor(self, changes: Predictor) -> Predictor:
        """Return the predictor of levels, given that of the increments, `changes`."""
        steps = len(changes.T) // self.p
        difference = np.eye(steps * self.m) - np.eye(steps * self.m, k=-self.m)
        free, step_response = (summed(matrix, self.p) for matrix in (changes.O, changes.T))
        O = np.hstack([free, -step_response[:, : self.m], np.tile(np.eye(self.p), (steps, 1))])
        return Predictor(O, clean_product(step_response, difference), np.zeros(len(O)))

    def state(self, change: Array) -> Array:
        """Return the state of levels over ξ, given Δx over the window of increments."""
        return np.vstack([change @ self.window, self.last_input, self.last_output])


def summed(increments: Array, channels: int) -> Array:
    """Return the running sums of stacked increments, along the first axis."""
    by_step = increments.reshape(len(increments) // channels, channels, increments.shape[1])
    return by_step.cumsum(axis=0).reshape(increments.shape)


def as_levels(increments: Array, last: Array) -> Array:
    """Return stacked levels from stacked `increments`, both over (…, ξ, 1).

    `last` is the map from ξ to the level before them.
    """
    levels = summed(increments, len(last))
    levels[:, -1 - last.shape[1] : -1] += np.tile(last, (len(levels) // len(last), 1))
    return levels

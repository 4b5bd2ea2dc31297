"""The affine map from the parameter and the future inputs to the future outputs."""

from dataclasses import dataclass

import numpy as np

from dpc.common.arrays import Array, clean_product
from dpc.data.matrices import DataMatrices


@dataclass(frozen=True, eq=False)
class Predictor:
    """y_f = O x + T u_f + constant, with the state x = K ξ.

    Sequences are stacked oldest first. Keeping O and K apart, and not only their product,
    lets the search for regions work in the few dimensions of x.
    """

    O: Array
    K: Array
    T: Array
    constant: Array

    def __call__(self, xi: Array, inputs: Array) -> Array:
        """The stacked outputs, for points along the first axes."""
        return xi @ self.K.T @ self.O.T + inputs @ self.T.T + self.constant

    def after(self, completion: Array) -> "Predictor":
        """The predictor from a shorter window, which `completion` makes (ξ, 1) of."""
        K, shift = np.hsplit(clean_product(self.K, completion[:-1]), [-1])
        return Predictor(self.O, K, self.T, self.constant + self.O @ shift[:, 0])


def in_user_units(data: DataMatrices, O: Array, K: Array, T: Array) -> Predictor:
    """The predictor whose matrices act on the scaled rows of the data."""
    past, inputs, outputs = data.rows
    scale, offset = data.matrix.scale, data.matrix.offset
    O, K = scale[outputs, None] * O, K / scale[past]
    T = scale[outputs, None] * T / scale[inputs]
    return Predictor(O, K, T, offset[outputs] - O @ (K @ offset[past]) - T @ offset[inputs])


def window_increments(past: int, m: int, p: int) -> Array:
    """The matrix that turns ξ into the window of its `past` − 1 increments."""
    step = np.diff(np.eye(past), axis=0)
    return np.block(
        [
            [np.kron(step, np.eye(m)), np.zeros(((past - 1) * m, past * p))],
            [np.zeros(((past - 1) * p, past * m)), np.kron(step, np.eye(p))],
        ]
    )


def last_sample(past: int, m: int, p: int) -> tuple[Array, Array]:
    """The matrices that pick u(−1) and y(−1) from ξ."""
    identity = np.eye(past * (m + p))
    return identity[(past - 1) * m : past * m], identity[-p:]


def running_sum(steps: int, channels: int) -> Array:
    """The matrix that turns stacked increments into their sums so far."""
    return np.kron(np.tri(steps), np.eye(channels))


def from_increments(changes: Predictor, past: int, m: int, p: int) -> Predictor:
    """The predictor of levels, given one that maps increments to increments.

    The state gains the last input and output, and with them any constant disturbance.
    """
    steps = len(changes.T) // p
    total = running_sum(steps, p)
    difference = np.eye(steps * m) - np.eye(steps * m, k=-m)
    step_response = total @ changes.T
    return Predictor(
        O=np.hstack([total @ changes.O, -step_response[:, :m], np.tile(np.eye(p), (steps, 1))]),
        K=np.vstack([changes.K @ window_increments(past, m, p), *last_sample(past, m, p)]),
        T=clean_product(step_response, difference),
        constant=np.zeros(steps * p),
    )

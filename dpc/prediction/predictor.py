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

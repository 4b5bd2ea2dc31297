"""The paper's two eliminations, from the QP in a to the QP in β.

The data are W_p, U_f and Y_f, with ξ = W_p a, u_f = U_f a and y_f = Y_f a.

1. The equality W_p a = ξ goes with a = W_p⁺ ξ + V_p α, where V_p spans the null space of W_p.
2. The part of α that moves no input moves no output either, and goes with α = K_f β, where
   K_f = V_pᵀ U_fᵀ Φ.

That leaves u_f = U_f W_p⁺ ξ + U_f V_p K_f β, and the same with Y_f for y_f. All of it is
done on the compressed Hankel matrix, with each channel in its own scale. The scaling shows
only where ξ lies off the plant's subspace, in the direction from which it is projected.
"""

import numpy as np

from dpc.common.arrays import Array
from dpc.data.matrices import DataMatrices


class Reduction:
    """The eliminations for one record.

    Attributes
    ----------
    l, nu, mu : int
        The lengths of a, α and β.
    rank : int
        Of W_p.
    """

    def __init__(self, data: DataMatrices) -> None:
        self._data = data
        W_p, U_f, _ = data.blocks

        left, values, right = np.linalg.svd(W_p)
        self.rank = int(np.sum(values > data.floor))
        self._W_p_plus = right[: self.rank].T @ (left[:, : self.rank] / values[: self.rank]).T
        self._V_p = right[self.rank :].T
        self.l = data.matrix.columns
        self.nu = self.l - self.rank - data.matrix.affine

        # This K_f is V_pᵀ U_fᵀ Φ for Φ = (U_f V_p V_pᵀ U_fᵀ)⁻¹, so that U_f V_p K_f = I.
        self._K_f = np.linalg.pinv(U_f @ self._V_p, rcond=0.0)
        self.mu = self._K_f.shape[1]

    @property
    def W_p_pinv(self) -> Array:
        """The pseudo-inverse W_p⁺, (l, len(ξ)), computed from the record when asked for."""
        matrix = self._data.matrix
        past = self._data.rows[0]
        dual = np.zeros((len(matrix.factor), len(past)))
        dual[past] = self._W_p_plus.T @ self._W_p_plus
        return matrix.combination(dual) / matrix.scale[past]

    def input_map(self, Phi: Array | None) -> tuple[Array, Array]:
        """Return U_f V_p K_f, and U_f W_p⁺ over (ξ, 1), in the user's units."""
        matrix = self._data.matrix
        past, inputs, _ = self._data.rows
        U_f = matrix.scale[inputs, None] * matrix.factor[inputs]
        by_xi = U_f @ self._W_p_plus / matrix.scale[past]
        constant = matrix.offset[inputs] - by_xi @ matrix.offset[past]
        moved = U_f @ self._V_p
        by_beta = np.eye(self.mu) if Phi is None else moved @ moved.T @ Phi
        return by_beta, np.column_stack([by_xi, constant])

    def output_map(self) -> tuple[Array, Array]:
        """Return L and T in y_f = L ξ + T u_f, on the scaled rows: y_f with β in terms of u_f."""
        _, U_f, Y_f = self._data.blocks
        T = Y_f @ self._V_p @ self._K_f
        return (Y_f - T @ U_f) @ self._W_p_plus, T

    def sensitivities(self) -> tuple[float, float]:
        """Return the factors by which L and T magnify an error in the data."""
        return float(np.linalg.norm(self._W_p_plus)), float(np.linalg.norm(self._K_f))

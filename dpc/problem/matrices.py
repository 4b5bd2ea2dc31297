"""The paper's matrices, written out. The library itself works on a compressed record."""

from functools import cached_property

import numpy as np
from scipy import linalg

from dpc.common.arrays import Array, ones_where_zero
from dpc.data.hankel import stretches
from dpc.errors import LimitError
from dpc.prediction.reduction import Reduction
from dpc.problem.problem import ControlProblem

#: V_p is nearly square, and is written out for at most so many columns.
MOST_COLUMNS = 6000


class Matrices:
    """Each is worked out when it is first read; one that this controller lacks says why.

    They are in the record's units. With `offset_free`, the record's are those of its increments,
    over a window that is one sample shorter. With `affine`, a also sums to one.

    Attributes
    ----------
    W_p, U_f, Y_f : ndarray
        The Hankel matrix's rows for the window, the later inputs and the later outputs.
    V_p : ndarray
        For `ReducedDPCController`: an orthonormal basis of the null space of W_p.
    Phi, K_f : ndarray
        Likewise; K_f = V_pᵀ U_fᵀ Φ.
    O, T, Gamma : ndarray
        For `MPCController`: y_f = O x₀ + T u_f, and with `past` x₀ = Γ ξ; constants apart.

    Examples
    --------
    >>> import control, dpc
    >>> controller = dpc.MPCController(2, R=1).fit(control.ss(1.2, 1, 1, 1, dt=1))
    >>> controller.matrices.O.tolist(), controller.matrices.T.tolist()
    ([[1.0], [1.2]], [[1.0, 0.0], [1.0, 1.0]])
    """

    def __init__(self, problem: ControlProblem) -> None:
        self._problem, self._internal = problem, problem.internal

    @cached_property
    def W_p(self) -> Array:
        return self._recorded(0)

    @cached_property
    def U_f(self) -> Array:
        return self._recorded(1)

    @cached_property
    def Y_f(self) -> Array:
        return self._recorded(2)

    @cached_property
    def V_p(self) -> Array:
        """It is near to the columns of the identity, but for those that W_p needs most."""
        self._require("reduced", "V_p, K_f and Phi are ReducedDPCController's.")
        rows, data = self._recorded(0), self._internal.data
        assert data is not None
        if (l := rows.shape[1]) > MOST_COLUMNS:
            raise LimitError(
                f"V_p would have {l} rows; the limit is {MOST_COLUMNS}. Cut the record."
            )
        if data.matrix.affine:
            rows = np.vstack([rows - rows.mean(axis=1, keepdims=True), np.ones(l)])
        rank = l - Reduction(data).nu
        seen = np.linalg.svd(rows / ones_where_zero(np.linalg.norm(rows, axis=1))[:, None], False)[
            2
        ][:rank]
        free = np.sort(linalg.qr(seen, mode="r", pivoting=True)[1][rank:])
        basis, factor = np.linalg.qr(np.eye(l)[:, free] - seen.T @ seen[:, free])
        return basis * np.sign(np.diag(factor))

    @cached_property
    def Phi(self) -> Array:
        moved, given = self.V_p.T @ self._recorded(1).T, self._problem.options.Phi
        if given is None:
            return np.linalg.inv(moved.T @ moved)
        return given.copy() if given.ndim else given * np.eye(moved.shape[1])

    @cached_property
    def K_f(self) -> Array:
        return self.V_p.T @ self._recorded(1).T @ self.Phi

    @cached_property
    def O(self) -> Array:  # noqa: E743
        self._require("mpc", "O, T and Gamma are MPCController's.")
        return self._internal.predictor.O.copy()

    @cached_property
    def T(self) -> Array:
        self._require("mpc", "O, T and Gamma are MPCController's.")
        return self._internal.predictor.T.copy()

    @cached_property
    def Gamma(self) -> Array:
        self._require("mpc", "O, T and Gamma are MPCController's.")
        return self._internal.estimator.state[:, :-1].copy()

    def _require(self, scheme: str, message: str) -> None:
        if self._problem.options.scheme != scheme:
            raise AttributeError(message)

    def _recorded(self, block: int) -> Array:
        if (data := self._internal.data) is None:
            raise AttributeError(
                "This controller predicts with a model, and has no Hankel matrix. Fit "
                'DeePCController or ReducedDPCController, without estimator="process".'
            )
        pieces = stretches(data.matrix.records, data.matrix.depth)
        return np.vstack([x[:, data.rows[block]] for x in pieces]).T

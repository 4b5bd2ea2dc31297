"""The paper's matrices, written out. The library itself works on a compressed record."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from dpc.common.arrays import Array, ones_where_zero
from dpc.common.pickling import require_known_version, versioned
from dpc.data.hankel import Hankel, stretches
from dpc.data.matrices import DataMatrices
from dpc.errors import LimitError
from dpc.prediction.reduction import Reduction
from dpc.problem.problem import ControlProblem

#: V_p is nearly square, so it is written out only for a Hankel matrix of at most this many columns.
MOST_COLUMNS = 6000


class Matrices:
    """The paper's matrices for one controller, each worked out when it is first read.

    One that this controller lacks says why. They are in the record's units. With `offset_free`, the
    record's are those of its increments, over a window that is one sample shorter. With `affine`, a
    also sums to one.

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
        """Keep the arrays of `problem` from which the matrices follow, and none of its solvers."""
        internal = problem.internal
        self._scheme = problem.options.scheme
        self._given_Phi = problem.options.Phi
        self._data = internal.data
        self._of_model: dict[str, Array] = {}
        if self._scheme == "mpc":
            self._of_model = {
                "O": internal.predictor.O,
                "T": internal.predictor.T,
                "Gamma": internal.estimator.state[:, :-1],
            }

    def __getstate__(self) -> dict[str, Any]:
        """Return the state to pickle: arrays, built-in types and records, with the version."""
        data = self._data and vars(self._data) | {"matrix": vars(self._data.matrix)}
        return versioned(scheme=self._scheme, Phi=self._given_Phi, data=data, model=self._of_model)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Take the pickled `state`; raise if a later release wrote it."""
        require_known_version(state)
        self._scheme = state["scheme"]
        self._given_Phi = state["Phi"]
        self._of_model = state["model"]
        data = state["data"]
        self._data = data and DataMatrices(Hankel(**data["matrix"]), data["past"], data["residue"])

    @cached_property
    def W_p(self) -> Array:
        """The Hankel matrix's rows for the window."""
        return self._hankel_block(0)

    @cached_property
    def U_f(self) -> Array:
        """The Hankel matrix's rows for the inputs after the window."""
        return self._hankel_block(1)

    @cached_property
    def Y_f(self) -> Array:
        """The Hankel matrix's rows for the outputs after the window."""
        return self._hankel_block(2)

    @cached_property
    def V_p(self) -> Array:
        """An orthonormal basis of the null space of W_p.

        It is near to the columns of the identity, but for those that W_p needs most.
        """
        if self._scheme != "reduced":
            raise AttributeError("V_p, K_f and Phi are ReducedDPCController's.")
        rows = self._hankel_block(0)
        l = rows.shape[1]
        assert self._data is not None
        if l > MOST_COLUMNS:
            raise LimitError(
                f"V_p would have {l} rows; the limit is {MOST_COLUMNS}. Cut the record."
            )
        if self._data.matrix.affine:
            rows = np.vstack([rows - rows.mean(axis=1, keepdims=True), np.ones(l)])
        rank = l - Reduction(self._data).nu
        unit_rows = rows / ones_where_zero(np.linalg.norm(rows, axis=1))[:, None]
        row_space = np.linalg.svd(unit_rows, full_matrices=False)[2][:rank]
        free = np.sort(linalg.qr(row_space, mode="r", pivoting=True)[1][rank:])
        basis, factor = np.linalg.qr(np.eye(l)[:, free] - row_space.T @ row_space[:, free])
        return basis * np.sign(np.diag(factor))

    @cached_property
    def Phi(self) -> Array:
        """The paper's Φ: as it was given, or else such that U_f V_p K_f is the identity."""
        moved = self.V_p.T @ self._hankel_block(1).T
        given = self._given_Phi
        if given is None:
            return np.linalg.inv(moved.T @ moved)
        return given.copy() if given.ndim else given * np.eye(moved.shape[1])

    @cached_property
    def K_f(self) -> Array:
        """The map V_pᵀ U_fᵀ Φ from β to α."""
        return self.V_p.T @ self._hankel_block(1).T @ self.Phi

    @cached_property
    def O(self) -> Array:  # noqa: E743
        """The map from the state x₀ to the stacked outputs."""
        return self._model_matrix("O")

    @cached_property
    def T(self) -> Array:
        """The map from the stacked inputs to the stacked outputs."""
        return self._model_matrix("T")

    @cached_property
    def Gamma(self) -> Array:
        """The map from the window ξ to the state x₀."""
        return self._model_matrix("Gamma")

    def _model_matrix(self, name: str) -> Array:
        """Return a copy of the model's matrix `name`; raise unless the controller is MPC."""
        if self._scheme != "mpc":
            raise AttributeError("O, T and Gamma are MPCController's.")
        return self._of_model[name].copy()

    def _hankel_block(self, block: int) -> Array:
        """Return W_p, U_f or Y_f in the record's units, for a `block` of 0, 1 or 2."""
        data = self._data
        if data is None:
            raise AttributeError(
                "This controller predicts with a model, and has no Hankel matrix. Fit "
                'DeePCController or ReducedDPCController, without estimator="process".'
            )
        pieces = stretches(data.matrix.records, data.matrix.depth)
        return np.vstack([piece[:, data.rows[block]] for piece in pieces]).T

"""The predictor of a record: by the paper's reduction if it is exact, else by least squares.

On noisy data the reduction gives the predictor of SPC, in which every output depends a
little on later inputs. A hard bound would exploit that, so each step is fitted to the earlier
inputs alone. With an order n, the free response is cut to its n strongest directions, which
defines a state, and the steps are fitted again to that state.
"""

from typing import Literal

import numpy as np
from scipy import special

from dpc.common.arrays import Array, Flags
from dpc.data.chance import PROVEN_P_VALUE
from dpc.data.matrices import DataMatrices
from dpc.data.rank import regress
from dpc.errors import DataError
from dpc.prediction.predictor import Predictor
from dpc.prediction.reduction import Reduction

Order = int | Literal["auto"] | None

#: order="auto" accepts this share more squared prediction error for a smaller state.
AFFORDABLE_ERROR_SHARE = 0.02


def multi_step_predictor(
    data: DataMatrices, order: Order, feedthrough: bool | None
) -> tuple[Predictor, Array]:
    """Return the predictor with at most `order` states, in the user's units; and K, for x = K ξ."""
    past, inputs, outputs = data.rows
    scale = data.matrix.scale
    offset = data.matrix.offset
    O, K, T = scaled_predictor(data, order, feedthrough)
    O = scale[outputs, None] * O
    K = K / scale[past]
    T = scale[outputs, None] * T / scale[inputs]
    return Predictor(O, T, offset[outputs] - O @ (K @ offset[past]) - T @ offset[inputs]), K


def scaled_predictor(
    data: DataMatrices, order: Order, feedthrough: bool | None
) -> tuple[Array, Array, Array]:
    """Return the predictor's O, K and T on the scaled rows of `data`."""
    W_p = data.blocks[0]
    direct = direct_terms(data, feedthrough)
    if data.exact and not truncates(data, order):
        return _exact(data)
    L, T = causal_fit(data, W_p, direct, data.horizon)
    if order is None:
        return (np.eye(len(L)), L, T) if len(L) < len(W_p) else (L, np.eye(len(W_p)), T)
    K = strongest_directions(data, L, suggested_order(data, L, T) if order == "auto" else order)
    O, T = causal_fit(data, K @ W_p, direct, data.horizon)
    return O, K, T


def truncates(data: DataMatrices, order: Order) -> bool:
    """Say whether `order` is below the order of exact data."""
    return isinstance(order, int) and order < data.order


def direct_terms(data: DataMatrices, feedthrough: bool | None) -> Flags:
    """Return which entries of the direct term D, (p, m), are not zero in `data`."""
    m, p = data.matrix.m, data.matrix.p
    if feedthrough or (feedthrough is False and not data.exact):
        return np.full((p, m), feedthrough)
    W_p, U_f, Y_f = data.blocks
    fresh = U_f[:m] - regress(U_f[:m], W_p, data.floor) @ W_p  # what ξ does not predict
    rest = Y_f[:p] - regress(Y_f[:p], W_p, data.floor) @ W_p
    inverse = np.linalg.pinv(fresh, rcond=0.0)
    D = rest @ inverse
    if not data.exact:
        spare = max(data.matrix.columns - len(W_p) - m, 1)
        variance = np.sum((rest - D @ fresh) ** 2, axis=1) / spare + data.floor**2
        # The inputs are tested together: where they are correlated, none stands out alone.
        statistic = np.sum((D @ fresh) ** 2, axis=1) / (m * variance)
        return np.tile(special.fdtrc(m, spare, statistic)[:, None] < PROVEN_P_VALUE, m)
    is_direct = np.abs(D) > data.noise * np.linalg.norm(inverse, axis=0)
    if feedthrough is False and is_direct.any():
        raise DataError(
            "feedthrough=False, but in this exact record u(k) acts on y(k). Leave feedthrough "
            "unset, or check that the inputs are not logged one sample late."
        )
    return is_direct


def causal_fit(data: DataMatrices, state: Array, direct: Flags, steps: int) -> tuple[Array, Array]:
    """Fit each of `steps` outputs to the rows `state` and to the inputs that can act on it."""
    _, U_f, Y_f = data.blocks
    p, m = direct.shape
    n = len(state)
    regressors = np.vstack([state, U_f[: steps * m]])
    fitted = np.zeros((steps * p, len(regressors)))
    # Where the regressors are independent, one factorisation serves every leading set of them.
    orthogonal, upper = np.linalg.qr(regressors.T)
    nested = (
        len(upper) == len(regressors) and np.linalg.svd(upper, compute_uv=False)[-1] > data.floor
    )
    inverse = np.linalg.inv(upper) if nested else upper
    for pattern in np.unique(direct, axis=0):
        outputs = np.flatnonzero((direct == pattern).all(axis=1))
        for k in range(steps):
            used = np.append(np.arange(n + k * m), n + k * m + np.flatnonzero(pattern))
            rows = k * p + outputs
            if nested and (pattern.all() or not pattern.any()):
                count = len(used)
                fitted[rows, :count] = Y_f[rows] @ orthogonal[:, :count] @ inverse[:count, :count].T
            else:
                fitted[np.ix_(rows, used)] = regress(Y_f[rows], regressors[used], data.floor)
    return fitted[:, :n], fitted[:, n:]


def strongest_directions(data: DataMatrices, L: Array, order: int) -> Array:
    """Return K: at most `order` combinations of ξ that explain most of the free response `L` ξ."""
    left, values = free_response(data, L)
    return left[:, : min(order, int(np.sum(values > data.floor)))].T @ L


def free_response(data: DataMatrices, L: Array) -> tuple[Array, Array]:
    """Return the directions and the singular values of the recorded free responses."""
    left, values, _ = np.linalg.svd(L @ data.blocks[0], full_matrices=False)
    return left, values


def suggested_order(data: DataMatrices, L: Array, T: Array) -> int:
    """Return the fewest states that predict about as well as all, allowing for fitted noise."""
    W_p, U_f, Y_f = data.blocks
    error = np.sum((Y_f - L @ W_p - T @ U_f) ** 2)
    lost = np.cumsum(free_response(data, L)[1][::-1] ** 2)[::-1]
    allowed = error * (AFFORDABLE_ERROR_SHARE + 1.5 * len(W_p) / data.matrix.columns)
    return int(np.clip(np.sum(lost > allowed), 1, data.matrix.p * data.past))


def _exact(data: DataMatrices) -> tuple[Array, Array, Array]:
    """Return the reduction's predictor, with exact zeros where it has only rounding."""
    reduction = Reduction(data)
    L, T = reduction.output_map()
    for_L, for_T = (data.noise * factor for factor in reduction.sensitivities())
    causal = np.kron(np.tri(data.horizon), np.ones((data.matrix.p, data.matrix.m)))
    T = np.where((np.abs(T) > for_T) & (causal > 0), T, 0.0)
    left, values = free_response(data, L)
    O = left[:, : min(data.order, int(np.sum(values > data.floor)))]
    O = O * (np.linalg.norm(L @ data.blocks[0], axis=1) > data.noise)[:, None]
    K = O.T @ L
    return O, K * (np.linalg.norm(K, axis=0) > min(for_L, 1e-10 * np.abs(K).max(initial=0))), T

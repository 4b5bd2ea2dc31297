"""The predictor of a record: by the paper's reduction if it is exact, else by least squares.

On noisy data the reduction gives the least-squares predictor, in which every output depends a
little on later inputs. A hard bound would exploit that, so each step is fitted to the earlier
inputs alone. With an order n, the free response is cut to its n strongest directions, which
defines a state, and the steps are fitted again to that state.
"""

from typing import Literal

import numpy as np
from scipy import special

from dpc.arrays import Array, Flags
from dpc.data.evidence import Evidence
from dpc.data.rank import regress
from dpc.errors import DataError
from dpc.prediction.predictor import Predictor, in_user_units
from dpc.prediction.reduction import Reduction

Order = int | Literal["auto"] | None

#: An output has feedthrough if noise alone would show as much less often than this.
BY_CHANCE = 1e-4
#: order="auto" accepts this much more squared prediction error for a smaller state.
AFFORDABLE = 0.02


def estimate_predictor(evidence: Evidence, order: Order, feedthrough: bool | None) -> Predictor:
    """The predictor that the evidence supports, with at most `order` states."""
    return in_user_units(evidence, *scaled_predictor(evidence, order, feedthrough))


def scaled_predictor(
    evidence: Evidence, order: Order, feedthrough: bool | None
) -> tuple[Array, Array, Array]:
    """O, K and T on the scaled rows of the evidence."""
    W_p = evidence.blocks[0]
    direct = direct_terms(evidence, feedthrough)
    if evidence.exact and not truncates(evidence, order):
        return _exact(evidence)
    L, T = causal_fit(evidence, W_p, direct, evidence.horizon)
    if order is None:
        return (np.eye(len(L)), L, T) if len(L) < len(W_p) else (L, np.eye(len(W_p)), T)
    K = strongest_directions(
        evidence, L, suggested_order(evidence, L, T) if order == "auto" else order
    )
    O, T = causal_fit(evidence, K @ W_p, direct, evidence.horizon)
    return O, K, T


def truncates(evidence: Evidence, order: Order) -> bool:
    """Whether `order` is below the order of exact data."""
    return isinstance(order, int) and order < evidence.order


def direct_terms(evidence: Evidence, feedthrough: bool | None) -> Flags:
    """Which entries of D, (p, m), are not zero."""
    m, p = evidence.matrix.m, evidence.matrix.p
    if feedthrough or (feedthrough is False and not evidence.exact):
        return np.full((p, m), feedthrough)
    W_p, U_f, Y_f = evidence.blocks
    fresh = U_f[:m] - regress(U_f[:m], W_p, evidence.floor) @ W_p  # what ξ does not predict
    rest = Y_f[:p] - regress(Y_f[:p], W_p, evidence.floor) @ W_p
    inverse = np.linalg.pinv(fresh, rcond=0.0)
    D = rest @ inverse
    if not evidence.exact:
        spare = max(evidence.matrix.columns - len(W_p) - m, 1)
        variance = np.sum((rest - D @ fresh) ** 2, axis=1) / spare + evidence.floor**2
        # The inputs are tested together: where they are correlated, none stands out alone.
        statistic = np.sum((D @ fresh) ** 2, axis=1) / (m * variance)
        return np.tile(special.fdtrc(m, spare, statistic)[:, None] < BY_CHANCE, m)
    found = np.abs(D) > evidence.noise * np.linalg.norm(inverse, axis=0)
    if feedthrough is False and found.any():
        raise DataError(
            "feedthrough=False, but in this exact record u(k) acts on y(k). Leave feedthrough "
            "unset, or check that the inputs are not logged one sample late."
        )
    return found


def causal_fit(evidence: Evidence, state: Array, direct: Flags, steps: int) -> tuple[Array, Array]:
    """Fit each of `steps` outputs to the rows `state` and to the inputs that can act on it."""
    _, U_f, Y_f = evidence.blocks
    (p, m), n = direct.shape, len(state)
    regressors = np.vstack([state, U_f[: steps * m]])
    fitted = np.zeros((steps * p, len(regressors)))
    for pattern in np.unique(direct, axis=0):
        outputs = np.flatnonzero((direct == pattern).all(axis=1))
        for k in range(steps):
            used = np.append(np.arange(n + k * m), n + k * m + np.flatnonzero(pattern))
            rows = k * p + outputs
            fitted[np.ix_(rows, used)] = regress(Y_f[rows], regressors[used], evidence.floor)
    return fitted[:, :n], fitted[:, n:]


def strongest_directions(evidence: Evidence, L: Array, order: int) -> Array:
    """K: the combinations of ξ, at most `order`, that explain most of the free response L ξ."""
    left, values = free_response(evidence, L)
    return left[:, : min(order, int(np.sum(values > evidence.floor)))].T @ L


def free_response(evidence: Evidence, L: Array) -> tuple[Array, Array]:
    """The directions and the singular values of the recorded free responses."""
    left, values, _ = np.linalg.svd(L @ evidence.blocks[0], full_matrices=False)
    return left, values


def suggested_order(evidence: Evidence, L: Array, T: Array) -> int:
    """The fewest states that predict about as well as all, allowing for what noise alone fits."""
    W_p, U_f, Y_f = evidence.blocks
    error = np.sum((Y_f - L @ W_p - T @ U_f) ** 2)
    lost = np.cumsum(free_response(evidence, L)[1][::-1] ** 2)[::-1]
    allowed = error * (AFFORDABLE + 1.5 * len(W_p) / evidence.matrix.columns)
    return int(np.clip(np.sum(lost > allowed), 1, evidence.matrix.p * evidence.past))


def _exact(evidence: Evidence) -> tuple[Array, Array, Array]:
    """The reduction's predictor, with exact zeros where it has only rounding."""
    reduction = Reduction(evidence)
    L, T = reduction.output_map()
    for_L, for_T = (evidence.noise * factor for factor in reduction.sensitivities())
    causal = np.kron(np.tri(evidence.horizon), np.ones((evidence.matrix.p, evidence.matrix.m)))
    T = np.where((np.abs(T) > for_T) & (causal > 0), T, 0.0)
    left, values = free_response(evidence, L)
    O = left[:, : min(evidence.order, int(np.sum(values > evidence.floor)))]
    O = O * (np.linalg.norm(L @ evidence.blocks[0], axis=1) > evidence.noise)[:, None]
    K = O.T @ L
    return O, K * (np.linalg.norm(K, axis=0) > min(for_L, 1e-10 * np.abs(K).max(initial=0))), T

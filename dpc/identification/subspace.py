"""A state-space model from a record.

A one-step predictor is fitted first, and the strongest directions of what it predicts are the
state x = K ξ. A, B, C and D then follow from one regression of the next state and the output on
the state and the input. On exact data every step is exact.
"""

import numpy as np

from dpc.common.arrays import Array, Flags, ones_where_zero, without_rounding
from dpc.data.hankel import Hankel
from dpc.data.matrices import DataMatrices
from dpc.data.rank import regress, row_space
from dpc.identification.arx import ArxModel, observer_form
from dpc.prediction import multi_step
from dpc.prediction.state_model import StateModel


def subspace_model(
    data: DataMatrices, order: int | None, feedthrough: bool | None, projects: bool = False
) -> StateModel:
    """The model of exact data, or of a record in open loop, with at most `order` states.

    If it `projects`, its state treats a window off the plant's subspace as the reduction does.
    """
    if data.exact and not multi_step.truncates(data, order):
        order = data.order
    direct = multi_step.direct_terms(data, feedthrough)
    K = _response_state(data, direct, data.matrix.p * data.past if order is None else order)
    if projects:
        basis = row_space(data.matrix, data.rows[0], data.level)[0]
        K = K @ basis @ basis.T
    return _regressed(data, K, direct)


def reduced_arx(matrix: Hankel, arx: ArxModel, order: int | None, direct: Flags) -> StateModel:
    """The ARX model of a noisy `matrix` with so many states; by default, those that stand out."""
    data = DataMatrices(matrix, arx.past, residue=1.0)
    return _regressed(data, _innovation_state(data, arx, order), direct, closed_loop=True)


def _regressed(
    data: DataMatrices, K: Array, direct: Flags, closed_loop: bool = False
) -> StateModel:
    """The model whose state is K times the scaled ξ.

    With `closed_loop`, the next state is also fitted to y(k). A controller that answers y(k) at
    once would otherwise pass its noise off as the input's effect.
    """
    matrix, past, W_p = data.matrix, data.past, data.blocks[0]
    K = (
        K
        / ones_where_zero(np.linalg.norm(K @ W_p, axis=1, keepdims=True))
        * np.linalg.norm(matrix.ones)
    )
    K = without_rounding(K, 10 * np.abs(K).max(axis=1, keepdims=True, initial=0.0))

    now, later = matrix.window(0, past), matrix.window(1, past + 1)
    u, y = matrix.inputs(past, past + 1), matrix.outputs(past, past + 1)
    C, D = multi_step.causal_fit(data, K @ W_p, direct, 1)
    known = np.vstack([K @ W_p, matrix.factor[u], matrix.factor[y[: closed_loop * len(y)]]])
    fitted = regress(K @ matrix.factor[later], known, data.floor)
    A, B, from_y = np.hsplit(fitted, [len(K), len(K) + len(u)])
    if closed_loop:
        A, B = A + from_y @ C, B + from_y @ D

    scale, offset = matrix.scale, matrix.offset
    K, B = K / scale[now], B / scale[u]
    C, D = scale[y, None] * C, scale[y, None] * D / scale[u]
    drift = K @ offset[later] - A @ K @ offset[now] - B @ offset[u]
    level = offset[y] - C @ K @ offset[now] - D @ offset[u]
    return StateModel(A, B, C, D, K, drift, level)


def _response_state(data: DataMatrices, direct: Flags, states: int) -> Array:
    """K: the strongest directions of the one-step predictor's free response."""
    one_step = multi_step.causal_fit(data, data.blocks[0], direct, 1)[0]
    m, p, past = data.matrix.m, data.matrix.p, data.past
    inputs, outputs = np.vsplit(np.eye(past * (m + p)), [past * m])
    response = []
    for _ in range(past if data.exact else max(past, data.horizon)):
        response.append(one_step @ np.vstack([inputs, outputs]))
        inputs = np.vstack([inputs[m:], np.zeros_like(inputs[:m])])
        outputs = np.vstack([outputs[p:], response[-1]])
    return multi_step.strongest_directions(data, np.vstack(response), states)


def _innovation_state(data: DataMatrices, fitted: ArxModel, states: int | None) -> Array:
    """K: the directions of the one-step model's state that stand out most from its innovations.

    Without a number of `states`, those that stand out more than noise alone would. Under feedback
    the free response is no guide: an unstable mode would drown all the others in it.
    """
    matrix, past = data.matrix, data.past
    noise = fitted.noise + np.diag((data.level * matrix.scale[matrix.outputs(0, 1)]) ** 2)
    whiten = np.kron(np.eye(past), np.linalg.inv(np.linalg.cholesky(noise)))
    L = whiten @ observer_form(fitted).K * matrix.scale[data.rows[0]]
    if states is None:
        by_chance = (np.sqrt(len(L)) + np.sqrt(L.shape[1])) ** 2
        states = max(int(np.sum(multi_step.free_response(data, L)[1] ** 2 > by_chance)), 1)
    return multi_step.strongest_directions(data, L, states)

"""A state-space model from a record, by a subspace method.

A one-step predictor is fitted first, and the strongest directions of what it predicts are the
state x = K ξ. A, B, C and D then follow from one regression of the next state and the output on
the state and the input. On exact data every step is exact.
"""

import numpy as np

from dpc.common.arrays import Array, Flags, ones_where_zero, without_rounding
from dpc.data.hankel import Hankel
from dpc.data.matrices import DataMatrices
from dpc.data.rank import regress, row_space
from dpc.identification.arx import ArxFit, observer_form
from dpc.prediction import multi_step
from dpc.prediction.state_model import StateModel


def subspace_model(
    data: DataMatrices, order: int | None, feedthrough: bool | None, projects: bool = False
) -> StateModel:
    """Fit a model with at most `order` states to exact `data`, or to a record in open loop.

    If it `projects`, its state treats a window that the plant cannot give as the reduced
    controller does.
    """
    if data.exact and not multi_step.truncates(data, order):
        order = data.order
    if order is None:
        order = data.matrix.p * data.past
    direct = multi_step.direct_terms(data, feedthrough)
    K = _state_from_free_response(data, direct, order)
    if projects:
        basis = row_space(data.matrix, data.rows[0], data.level)[0]
        K = K @ basis @ basis.T
    return _fit_matrices(data, K, direct)


def reduce_arx(matrix: Hankel, fit: ArxFit, order: int | None, direct: Flags) -> StateModel:
    """Reduce the ARX `fit` of a noisy `matrix` to `order` states; by default to the clear ones."""
    data = DataMatrices(matrix, fit.past, residue=1.0)
    K = _state_from_innovations(data, fit, order)
    return _fit_matrices(data, K, direct, closed_loop=True)


def _fit_matrices(
    data: DataMatrices, K: Array, direct: Flags, closed_loop: bool = False
) -> StateModel:
    """Fit A, B, C and D by least squares, for the state that is `K` times the scaled window.

    With `closed_loop`, the next state is also fitted to y(k). A controller that answers y(k) at
    once would otherwise pass its noise off as the input's effect.
    """
    matrix, past = data.matrix, data.past
    W_p = data.blocks[0]
    state_sizes = ones_where_zero(np.linalg.norm(K @ W_p, axis=1, keepdims=True))
    K = K / state_sizes * np.linalg.norm(matrix.ones)
    K = without_rounding(K, 10 * np.abs(K).max(axis=1, keepdims=True, initial=0.0))

    now = matrix.window(0, past)
    later = matrix.window(1, past + 1)
    u = matrix.inputs(past, past + 1)
    y = matrix.outputs(past, past + 1)
    C, D = multi_step.causal_fit(data, K @ W_p, direct, 1)
    fed_back = y if closed_loop else y[:0]
    regressors = np.vstack([K @ W_p, matrix.factor[u], matrix.factor[fed_back]])
    coefficients = regress(K @ matrix.factor[later], regressors, data.floor)
    A, B, from_y = np.hsplit(coefficients, [len(K), len(K) + len(u)])
    if closed_loop:
        A = A + from_y @ C
        B = B + from_y @ D

    scale, offset = matrix.scale, matrix.offset
    K = K / scale[now]
    B = B / scale[u]
    C = scale[y, None] * C
    D = scale[y, None] * D / scale[u]
    drift = K @ offset[later] - A @ K @ offset[now] - B @ offset[u]
    level = offset[y] - C @ K @ offset[now] - D @ offset[u]
    return StateModel(A, B, C, D, K, drift, level)


def _state_from_free_response(data: DataMatrices, direct: Flags, states: int) -> Array:
    """Return K in x = K ξ: the strongest directions of the one-step predictor's free response."""
    one_step = multi_step.causal_fit(data, data.blocks[0], direct, 1)[0]
    m, p, past = data.matrix.m, data.matrix.p, data.past
    inputs, outputs = np.vsplit(np.eye(past * (m + p)), [past * m])
    response = []
    for _ in range(past if data.exact else max(past, data.horizon)):
        response.append(one_step @ np.vstack([inputs, outputs]))
        inputs = np.vstack([inputs[m:], np.zeros_like(inputs[:m])])
        outputs = np.vstack([outputs[p:], response[-1]])
    return multi_step.strongest_directions(data, np.vstack(response), states)


def _state_from_innovations(data: DataMatrices, fit: ArxFit, states: int | None) -> Array:
    """Return K in x = K ξ: the directions of the fit's state that stand out from its innovations.

    Without a number of `states`, it takes those that stand out more than noise alone would. Under
    feedback the free response is no guide: an unstable mode would drown all the others in it.
    """
    matrix = data.matrix
    noise = fit.noise + np.diag((data.level * matrix.scale[matrix.outputs(0, 1)]) ** 2)
    whiten = np.kron(np.eye(data.past), np.linalg.inv(np.linalg.cholesky(noise)))
    L = whiten @ observer_form(fit).K * matrix.scale[data.rows[0]]
    if states is None:
        noise_energy = (np.sqrt(len(L)) + np.sqrt(L.shape[1])) ** 2
        states = max(int(np.sum(multi_step.free_response(data, L)[1] ** 2 > noise_energy)), 1)
    return multi_step.strongest_directions(data, L, states)

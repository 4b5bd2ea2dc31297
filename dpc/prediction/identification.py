"""A state-space model from a record.

A one-step predictor is fitted first. Running it forward with zero input gives the free
response of any window, whose strongest directions are the state x = K ξ. A, B, C and D then
follow from one regression of the next state and the output on the state and the input. On
exact data every step is exact.
"""

import control
import numpy as np

from dpc.arrays import Array, without_rounding
from dpc.data.evidence import Evidence
from dpc.data.rank import regress
from dpc.loop.layout import plain_names
from dpc.prediction import estimation
from dpc.prediction.model import responses
from dpc.prediction.predictor import Predictor


def identify(
    evidence: Evidence, order: estimation.Order, feedthrough: bool | None
) -> tuple[control.StateSpace, Predictor]:
    """The model, about the operating point if there is one, and its predictor from ξ."""
    matrix, past = evidence.matrix, evidence.past
    W_p = evidence.blocks[0]
    direct = estimation.direct_terms(evidence, feedthrough)
    L = _free_response(evidence, estimation.causal_fit(evidence, W_p, direct, 1)[0])
    K = estimation.strongest_directions(evidence, L, _states(evidence, order, feedthrough))
    K = K / np.linalg.norm(K @ W_p, axis=1, keepdims=True) * np.linalg.norm(matrix.ones)
    K = without_rounding(K, 10 * np.abs(K).max(axis=1, keepdims=True, initial=0.0))

    now, later = matrix.window(0, past), matrix.window(1, past + 1)
    u, y = matrix.inputs(past, past + 1), matrix.outputs(past, past + 1)
    C, D = estimation.causal_fit(evidence, K @ W_p, direct, 1)
    known = np.vstack([K @ W_p, matrix.factor[u]])
    A, B = np.hsplit(regress(K @ matrix.factor[later], known, evidence.floor), [len(K)])

    scale, offset = matrix.scale, matrix.offset
    K, B = K / scale[now], B / scale[u]
    C, D = scale[y, None] * C, scale[y, None] * D / scale[u]
    # The operating point enters as one more input, which is always one.
    drift = K @ offset[later] - A @ K @ offset[now] - B @ offset[u]
    level = offset[y] - C @ K @ offset[now] - D @ offset[u]
    constant = responses(A, drift[:, None], C, level[:, None], evidence.horizon)[1].sum(axis=1)
    O, T = responses(A, B, C, D, evidence.horizon)
    if evidence.exact:
        T = _without_dead_time_noise(evidence, T)
    record = matrix.records[0]
    names = {"inputs": plain_names(record.input_names), "outputs": plain_names(record.output_names)}
    return control.ss(A, B, C, D, record.dt or True, **names), Predictor(O, K, T, constant)


def _states(evidence: Evidence, order: estimation.Order, feedthrough: bool | None) -> int:
    if evidence.exact and not estimation.truncates(evidence, order):
        return evidence.order
    if order == "auto":
        return len(estimation.scaled_predictor(evidence, order, feedthrough)[1])
    return evidence.matrix.p * evidence.past if order is None else order


def _free_response(evidence: Evidence, one_step: Array) -> Array:
    """The outputs that follow each scaled ξ under zero input, for at least `past` samples."""
    m, p, past = evidence.matrix.m, evidence.matrix.p, evidence.past
    inputs, outputs = np.vsplit(np.eye(past * (m + p)), [past * m])
    response = []
    for _ in range(past if evidence.exact else max(past, evidence.horizon)):
        response.append(one_step @ np.vstack([inputs, outputs]))
        inputs = np.vstack([inputs[m:], np.zeros_like(inputs[:m])])
        outputs = np.vstack([outputs[p:], response[-1]])
    return np.vstack(response)


def _without_dead_time_noise(evidence: Evidence, T: Array) -> Array:
    """Zero the entries that the exact data show to be zero; the model has rounding there."""
    return np.where(estimation.scaled_predictor(evidence, None, None)[2] == 0, 0.0, T)

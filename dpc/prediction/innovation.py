"""The gains by which y(k) corrects a prediction, for `current_output`."""

import numpy as np

from dpc.common.arrays import Array
from dpc.data.matrices import DataMatrices
from dpc.data.rank import regress
from dpc.layout import Layout
from dpc.prediction.estimator import InnovationGains
from dpc.prediction.linear_system import LinearSystem
from dpc.prediction.observer import least_squares_gain
from dpc.prediction.predictor import Predictor
from dpc.prediction.state_model import StateModel


def least_squares_gains(model: LinearSystem, layout: Layout, increments: bool) -> InnovationGains:
    """Return the gains of a least-squares fit of the state of `model` to the newest outputs.

    A model of `increments` takes y(k) itself as the level from which they count.
    """
    M = least_squares_gain(model.A, model.C[layout.measured], (layout.past or 0) - increments)
    N = np.eye(layout.outputs) if increments else model.C @ M
    return InnovationGains.from_plant(model, N, model.A @ M, layout.steps)


def regressed_gains(
    data: DataMatrices,
    multi_step: tuple[Predictor, Array] | None,
    model: StateModel,
    layout: Layout,
    completion: Array | None,
) -> InnovationGains:
    """Return gains fitted to the errors on noisy `data`: of a `multi_step` fit, or of `model`."""
    matrix = data.matrix
    past, inputs, outputs = data.rows
    measured = layout.measured
    rows = matrix.scale[:, None] * matrix.factor
    xi = rows[past]
    u = rows[inputs]
    y = rows[outputs]
    if completion is not None:
        xi = completion[:-1, :-1] @ xi[layout.measured_entries]

    def on_innovation(errors: Array, of_outputs: Array) -> Array:
        """Return the gain that best explains `errors` by the measured rows of `of_outputs`."""
        scale = matrix.scale[outputs[measured]]
        return regress(errors, of_outputs[measured] / scale[:, None], data.floor) / scale

    x = model.K @ xi
    later = model.K @ rows[matrix.window(1, data.past + 1)]
    missed = y[: matrix.p] - model.C @ x
    L = on_innovation(later - model.A @ x - model.B @ u[: matrix.m], missed)
    if multi_step:
        predictor, K = multi_step
        missed = y - predictor.O @ K @ xi - predictor.T @ u
    N = on_innovation(missed, missed)
    N[measured] = np.eye(len(measured))
    if multi_step:
        return InnovationGains(N, L)
    return InnovationGains.from_plant(model.system, N, L, layout.steps)

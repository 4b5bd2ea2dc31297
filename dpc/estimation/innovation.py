"""How the newest measurement corrects a prediction, for `current_output`.

The innovation e is the measured y(k), less its prediction from the window. It adds N e to the
present outputs and L e to the next state, and so Ψ e = (N, C L, C A L, …) e to the predicted
outputs. On the plant's own trajectories e is zero, and nothing changes.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from dpc.common.arrays import Array, without_rounding
from dpc.data.matrices import DataMatrices
from dpc.data.rank import regress
from dpc.estimation.observer import least_squares_gain
from dpc.layout import Layout
from dpc.prediction.linear_system import LinearSystem
from dpc.prediction.predictor import Predictor
from dpc.prediction.state_model import StateModel


@dataclass(frozen=True, eq=False)
class InnovationGains:
    """One column for each measured output."""

    outputs: Array  # Ψ
    state: Array  # L

    @classmethod
    def of(cls, model: StateModel, N: Array, L: Array, horizon: int) -> "InnovationGains":
        """For `model` run forward."""
        return cls(LinearSystem(model.A, L, model.C, N).over(horizon)[1][:, : L.shape[1]], L)

    def corrected(self, outputs: Array, measured: list[int], y: Array) -> Array:
        """The stacked `outputs` once y(k) is known; both are maps over the same variables."""
        terms = np.abs(outputs) + np.abs(self.outputs) @ np.abs(outputs[measured])
        return (
            without_rounding(outputs - self.outputs @ outputs[measured], terms) + self.outputs @ y
        )

    def predictor(self, blind: Predictor, measured: list[int]) -> Predictor:
        """The predictor from (ξ, y(k)), given the one from ξ."""
        O, constant = (x - self.outputs @ x[measured] for x in (blind.O, blind.constant))
        K = block_diag(blind.K, np.eye(len(measured)))
        return Predictor(np.hstack([O, self.outputs]), K, blind.T, constant)


def gains_without_noise(model: StateModel, layout: Layout, increments: bool) -> InnovationGains:
    """Those of a least-squares fit of the state to the newest samples of the outputs.

    A model of `increments` takes y(k) itself as the level from which they count.
    """
    M = least_squares_gain(model.A, model.C[layout.measured], (layout.past or 0) - increments)
    N = np.eye(layout.outputs) if increments else model.C @ M
    return InnovationGains.of(model, N, model.A @ M, layout.steps)


def regressed_gains(
    data: DataMatrices,
    predictor: Predictor | None,
    model: StateModel,
    layout: Layout,
    completion: Array | None,
) -> InnovationGains:
    """From the errors on a noisy record: those of `predictor`, or without one the model's."""
    matrix, (past, inputs, outputs), measured = data.matrix, data.rows, layout.measured
    rows = matrix.scale[:, None] * matrix.factor
    xi, u, y = rows[past], rows[inputs], rows[outputs]
    if completion is not None:
        xi = completion[:-1, :-1] @ xi[layout.measured_entries]

    def on_innovation(errors: Array, of_outputs: Array) -> Array:
        scale = matrix.scale[outputs[measured]]
        return regress(errors, of_outputs[measured] / scale[:, None], data.floor) / scale

    x, later = model.K @ xi, model.K @ rows[matrix.window(1, data.past + 1)]
    missed = y[: matrix.p] - model.C @ x
    L = on_innovation(later - model.A @ x - model.B @ u[: matrix.m], missed)
    if predictor is not None:
        missed = y - predictor.O @ predictor.K @ xi - predictor.T @ u
    N = on_innovation(missed, missed)
    N[measured] = np.eye(len(measured))
    return (
        InnovationGains.of(model, N, L, layout.steps)
        if predictor is None
        else InnovationGains(N, L)
    )

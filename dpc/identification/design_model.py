"""What a design for the sensitivity rests on: a model with a short lag, sizes, and the noise."""

from dataclasses import replace

import numpy as np

from dpc.common.arrays import Array, nonzero
from dpc.data.arx import USUAL_WINDOW, ArxModel, deepest_matrix, fit_arx
from dpc.data.excerpt import excerpt
from dpc.data.hankel import hankel
from dpc.data.trajectory import Trajectory
from dpc.errors import DataError
from dpc.identification.models import Learner
from dpc.identification.subspace import identify, innovation_state
from dpc.identification.uncertainty import draws_of
from dpc.prediction.state_model import StateModel

#: The model takes at most this share of the window, and leaves the rest to the design.
SHARE = 2 / 3
#: So many plants that fit the record enter a design.
DRAWS = 40


def design_model(learner: Learner, records: list[Trajectory]) -> StateModel:
    """The one-step model of the levels, which is right under feedback too.

    It has the wider of the record's two windows: the design guards against scatter, but not bias.
    """
    best, data = learner.diagnosis.wider, learner.data
    if data.exact:
        return learner.model
    if best is None or learner.diagnosis.direct is None:
        raise DataError("max_sensitivity needs a model of the noise too; record for longer.")
    p, m, order = data.matrix.p, data.matrix.m, learner.order
    if order is None:
        window = min(best.past, max(int(SHARE * (data.past + 1)), 1))
    else:
        window = max(best.past, _carried(records), 0 if order == "auto" else -(-order // p))
    matrix = learner.near(window) if learner.near else hankel(records, window + 1, affine=True)
    direct = np.tile(learner.diagnosis.direct[:, None], m)
    fitted = fit_arx(matrix, window, direct, window)
    if order is None:
        A, B, C, D = draws_of(fitted, fitted, DRAWS)[0]
    else:
        levels = replace(data, matrix=matrix, past=window)
        K = innovation_state(levels, fitted, None if order == "auto" else order)
        found = identify(levels, K, direct, closed_loop=True)
        A, B, C, D = found.A, found.B, found.C, found.D
    # The state comes from the design, and not from K.
    K = np.zeros((len(A), data.past * (m + p)))
    return StateModel(A, B, C, D, K, np.zeros(len(A)), np.zeros(p))


def _carried(records: list[Trajectory]) -> int:
    """The usual window of a model, or as much of it as the records can carry."""
    matrix = deepest_matrix(excerpt(records), USUAL_WINDOW)
    return 1 if matrix is None else matrix.depth - 1


def sensor_noise(model: ArxModel) -> Array:
    """The covariance of the white noise that the record's errors resemble at high frequencies."""
    shaping = model.shaping(np.linspace(np.pi / 4, np.pi, 100))
    floor = (shaping @ model.noise @ shaping.conj().swapaxes(1, 2)).real.mean(axis=0)
    # No sensor is noisier than the one-step errors are.
    shrink = np.sqrt(np.minimum(np.diag(model.noise) / nonzero(np.diag(floor)), 1))
    return floor * np.outer(shrink, shrink)

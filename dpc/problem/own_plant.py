"""The plant that a controller's own record or model gives, at rest."""

import numpy as np
from scipy import linalg

from dpc.analysis.plants import Plant, linear_plant
from dpc.common.arrays import Array, nonzero
from dpc.formulation.options import Options
from dpc.identification.uncertainty import REVIEWED, plants_that_fit
from dpc.problem.internal_model import InternalModel


def plant_at_rest(learnt: InternalModel, options: Options) -> Plant:
    """At the record's operating point, if the controller has learnt one."""
    layout = learnt.layout
    model, (p, m) = learnt.model, learnt.model.D.shape
    plant, x = model.system, 0 * model.drift
    rest: Array = np.zeros(m + p)
    if layout.levels is not None and options.offset_free:
        rest = np.array(layout.levels)
    elif layout.levels is not None and options.affine:
        x, rest = _equilibrium(learnt)
    if learnt.diagnosis.model is not None and layout.past:
        plant = plants_that_fit(learnt.diagnosis, REVIEWED)[0]
        x = np.zeros(len(plant[0]))
    return linear_plant(plant, x, rest[:m], rest[m:])


def _equilibrium(learnt: InternalModel) -> tuple[Array, Array]:
    """The model's state at rest nearest to the record's levels, and its inputs and outputs."""
    model, spreads = learnt.model, learnt.spreads
    n, m = model.B.shape
    balance = np.hstack([np.eye(n) - model.A, -model.B])
    signals = np.vstack([np.eye(m, n + m, n), np.hstack([model.C, model.D])])
    level, free = np.pad(model.level, (m, 0)), linalg.null_space(balance)
    point = np.linalg.lstsq(balance, model.drift, rcond=None)[0]
    scale = np.ones(len(level)) if spreads is None else nonzero(spreads)
    missed = (np.array(learnt.layout.levels) - level - signals @ point) / scale
    point += free @ np.linalg.lstsq(signals @ free / scale[:, None], missed, rcond=None)[0]
    return point[:n], signals @ point + level

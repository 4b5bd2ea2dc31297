"""The model and the predictor that a controller takes from a record.

There are two ways to predict: a one-step (ARX) model run forward, which is right under feedback
too; or a least-squares fit of each step ahead, which a window that is too short harms less.
"""

from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from dpc.common.arrays import Array
from dpc.data.hankel import hankel
from dpc.data.matrices import DataMatrices
from dpc.formulation.options import Options
from dpc.identification.arx import fit_arx, for_each_input, observer_form
from dpc.identification.identification import Identification
from dpc.identification.subspace import reduce_arx, subspace_model
from dpc.prediction.multi_step import direct_terms, multi_step_predictor, scaled_predictor
from dpc.prediction.predictor import Predictor
from dpc.prediction.state_model import StateModel

#: In open loop, the multi-step fit is taken if its squared error is lower by this share, beyond
#: what its many coefficients gain by fitting noise.
MULTI_STEP_LEAD = 0.02


class Realisation(NamedTuple):
    """A state-space model and a predictor; with `offset_free`, both are of the increments."""

    model: StateModel
    predictor: Predictor
    K: Array  # from the window to the predictor's state
    runs_one_step_model: bool = False

    @classmethod
    def from_one_step_model(cls, model: StateModel, horizon: int) -> "Realisation":
        """Return the realisation whose predictor runs `model` forward over the `horizon`."""
        return cls(model, model.predictor(horizon), model.K, runs_one_step_model=True)


def fit_realisation(
    identification: Identification, data: DataMatrices, options: Options
) -> Realisation:
    """Fit the model and the predictor that `options` ask for to the record's matrices, `data`."""
    order = options.order
    if options.max_sensitivity is not None and not data.exact:
        plant = identification.model.design_system(data.past + 1, order)
        K = np.zeros((len(plant.A), len(data.rows[0])))  # the design for loads chooses it later
        return Realisation.from_one_step_model(StateModel.from_system(plant, K), data.horizon)

    multi_step = cache(partial(multi_step_predictor, data, order, options.direct_term))
    method = "multi_step" if options.scheme == "deepc" else options.estimator
    may_have_feedback = identification.diagnosis.may_have_feedback
    if order == "auto":
        needs_arx_order = method != "multi_step" and may_have_feedback
        order = None if data.exact or needs_arx_order else len(multi_step()[1])
    if not data.exact and method != "multi_step":
        model = _one_step_model(identification, data, options, order)
        one_step = Realisation.from_one_step_model(model, data.horizon)
        if method == "one_step" or may_have_feedback:
            return one_step
        if not _has_clearly_less_error(data, multi_step(), (one_step.predictor, one_step.K)):
            return one_step

    # A controller that uses the record and the model must project a window alike in both.
    uses_both = options.scheme != "mpc" and options.uses_model and data.exact
    model = subspace_model(data, order, options.direct_term, uses_both)
    if options.scheme != "mpc" and not uses_both:
        return Realisation(model, *multi_step())
    predictor = model.predictor(data.horizon)
    if data.exact:  # it gets exact zeros where the data show a dead time
        is_zero = scaled_predictor(data, None, None)[2] == 0
        predictor = replace(predictor, T=np.where(is_zero, 0.0, predictor.T))
    return Realisation(model, predictor, model.K)


def _one_step_model(
    identification: Identification, data: DataMatrices, options: Options, order: int | None
) -> StateModel:
    """Fit an ARX model with the controller's window, and return it in state space.

    If the options set an order, it is reduced to `order` states, or to those that stand out.
    """
    diagnosis = identification.diagnosis
    past = data.past
    direct = direct_terms(data, options.direct_term)
    if diagnosis.direct is not None and diagnosis.may_have_feedback:
        direct = for_each_input(diagnosis.direct, data.matrix.m)
    # Differencing gives the noise a memory that no window holds. Under feedback that would bias
    # the plant, so it is fitted in levels; it is the same plant for their increments. At an
    # operating point the increments stay, since they have the local gain whatever the level does.
    drops_constant = options.offset_free and not identification.model.is_local
    fits_levels = drops_constant and diagnosis.may_have_feedback
    if fits_levels:
        matrix = hankel(identification.records, past + 1, affine=True)
    else:
        matrix = data.matrix.with_more_columns(past + 1)
    if options.order is not None:
        model = reduce_arx(matrix, fit_arx(matrix, past, direct, past), order, direct)
    elif fits_levels:
        fit = fit_arx(matrix, min(diagnosis.best_window, past), direct, past)
        model = observer_form(fit.for_increments(past))
    else:
        model = observer_form(fit_arx(matrix, past, direct, past))
    return StateModel.from_system(model.system, model.K) if drops_constant else model


def _has_clearly_less_error(
    data: DataMatrices, challenger: tuple[Predictor, Array], incumbent: tuple[Predictor, Array]
) -> bool:
    """Say whether `challenger` predicts `data` clearly better than `incumbent`.

    Each is a predictor, and the map from the window to its state.
    """
    scale = data.matrix.scale[:, None]
    xi, u, y = ((scale * data.matrix.factor)[rows] for rows in data.rows)

    def squared_errors(predictor: Predictor, K: Array) -> Array:
        errors = (y - predictor.O @ K @ xi - predictor.T @ u) / scale[data.rows[2]]
        return np.sum(errors**2, axis=1).reshape(-1, data.matrix.p).sum(axis=0) + data.floor**2

    lead = np.mean(np.log(squared_errors(*incumbent) / squared_errors(*challenger)))
    overfit = 2 * (len(xi) + len(u)) / data.matrix.columns
    return bool(lead > MULTI_STEP_LEAD + overfit)

"""The model and the predictor that a controller takes from a record: ARX, or a multi-step fit."""

from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from dpc.common.arrays import Array
from dpc.data.hankel import hankel
from dpc.data.matrices import DataMatrices
from dpc.errors import DataError
from dpc.formulation.options import Options
from dpc.identification.arx import fit_arx, observer_form
from dpc.identification.identification import Identification
from dpc.identification.subspace import reduced_arx, subspace_model
from dpc.prediction.multi_step import direct_terms, multi_step_predictor, scaled_predictor
from dpc.prediction.predictor import Predictor
from dpc.prediction.state_model import StateModel

#: In open loop, the multi-step fit is taken if it has this much less squared error, beyond what
#: its many coefficients gain by fitting noise.
CLEARLY_BETTER = 0.02


class Realisation(NamedTuple):
    """With `offset_free` it is for the increments."""

    model: StateModel
    predictor: Predictor
    K: Array  # the predictor's state, over the window
    uses_arx: bool = False


def realisation(found: Identification, data: DataMatrices, options: Options) -> Realisation:
    """As the options ask for; `data` are the record's matrices for them."""
    order, method = options.order, "multi_step" if options.scheme == "deepc" else options.estimator
    multi_step = cache(partial(multi_step_predictor, data, order, options.direct_term))
    if options.max_sensitivity is not None and not data.exact:
        if not found.has_model:
            raise DataError("max_sensitivity needs a model of the noise too; record for longer.")
        plant = found.models.design_model(data.past + 1, order)
        model = StateModel.from_system(
            plant, np.zeros((len(plant.A), len(data.rows[0])))
        )  # K is designed
        return Realisation(model, model.predictor(data.horizon), model.K, uses_arx=True)
    if order == "auto":  # under feedback only the ARX model can tell it
        by_arx = method != "multi_step" and found.diagnosis.may_have_feedback
        order = None if data.exact or by_arx else len(multi_step()[1])
    if not data.exact and method != "multi_step":
        model = _arx_model(found, data, options, order)
        arx = Realisation(model, model.predictor(data.horizon), model.K, uses_arx=True)
        is_safe = method == "one_step" or found.diagnosis.may_have_feedback
        if is_safe or not _is_clearly_better(data, multi_step(), arx[1:3]):
            return arx
    # A controller that uses the record and the model must project a window alike in both.
    uses_both = options.scheme != "mpc" and options.uses_model and data.exact
    model = subspace_model(data, order, options.direct_term, uses_both)
    if options.scheme != "mpc" and not uses_both:
        return Realisation(model, *multi_step())
    predictor = model.predictor(data.horizon)
    if data.exact:  # with exact zeros where the data show a dead time
        zero = scaled_predictor(data, None, None)[2] == 0
        predictor = replace(predictor, T=np.where(zero, 0.0, predictor.T))
    return Realisation(model, predictor, model.K)


def _arx_model(
    found: Identification, data: DataMatrices, options: Options, order: int | None
) -> StateModel:
    """With so many states; or with those that stand out, if the option is "auto"."""
    diagnosis, past = found.diagnosis, data.past
    direct = direct_terms(data, options.direct_term)
    if diagnosis.direct is not None and diagnosis.may_have_feedback:
        direct = np.tile(diagnosis.direct[:, None], data.matrix.m)
    # Differencing gives the noise a memory that no window holds. Under feedback that would bias
    # the plant, so it is fitted in levels; it is the same plant for their increments. At an
    # operating point the increments stay, since they have the local gain whatever the level does.
    of_increments = options.offset_free and found.local is None
    in_levels = of_increments and diagnosis.may_have_feedback
    matrix = (
        hankel(found.records, past + 1, affine=True)
        if in_levels
        else data.matrix.with_more_columns(past + 1)
    )
    if options.order is not None:
        model = reduced_arx(matrix, fit_arx(matrix, past, direct, past), order, direct)
    elif in_levels and diagnosis.model is not None:
        model = observer_form(
            fit_arx(matrix, min(diagnosis.model.past, past), direct, past).smoothed(past)
        )
    else:
        model = observer_form(fit_arx(matrix, past, direct, past))
    return StateModel.from_system(model.system, model.K) if of_increments else model


def _is_clearly_better(data: DataMatrices, *fits: tuple[Predictor, Array]) -> bool:
    """Whether the first of two predictors has clearly less error.

    In open loop both are consistent, but a window that is too short harms a multi-step fit less.
    """
    scale, errors = data.matrix.scale[:, None], []
    xi, u, y = ((scale * data.matrix.factor)[rows] for rows in data.rows)
    for predictor, K in fits:
        missed = (y - predictor.O @ K @ xi - predictor.T @ u) / scale[data.rows[2]]
        errors.append(
            np.sum(missed**2, axis=1).reshape(-1, data.matrix.p).sum(axis=0) + data.floor**2
        )
    overfit = 2 * (len(xi) + len(u)) / data.matrix.columns
    return bool(np.mean(np.log(errors[1] / errors[0])) > CLEARLY_BETTER + overfit)

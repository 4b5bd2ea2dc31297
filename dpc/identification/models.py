"""From records to a predictor and a model: the choice between the two estimators."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from dpc.common.arrays import Array, Flags
from dpc.data.arx import fit_arx
from dpc.data.diagnosis import Diagnosis
from dpc.data.hankel import Hankel, hankel
from dpc.data.matrices import DataMatrices
from dpc.data.rank import row_space
from dpc.data.trajectory import Trajectory
from dpc.identification.subspace import identify, innovation_state, response_state
from dpc.prediction import multi_step
from dpc.prediction.predictor import Predictor
from dpc.prediction.state_model import StateModel, observer_form

Estimator = Literal["auto", "one_step", "multi_step"]

#: In open loop, the multi-step fit is taken if it has this much less squared error, beyond what
#: its many coefficients gain by fitting noise.
CLEARLY_BETTER = 0.02


@dataclass(frozen=True, eq=False)
class Learner:
    """Gives the predictor and the model that the options ask for; each is worked out once."""

    data: DataMatrices
    diagnosis: Diagnosis
    estimator: Estimator
    order: multi_step.Order
    feedthrough: bool | None
    levels: list[Trajectory] | None = None  # the records, where `data` hold their increments
    # Whether such a controller uses the model too. Both must then project a window alike.
    beside_record: bool = False
    # At an operating point: its centred matrix of the levels, for a window of a given length.
    near: Callable[[int], Hankel] | None = None

    @cached_property
    def steps_once(self) -> bool:
        """Whether the one-step estimator is the one to use."""
        if self.data.exact or self.estimator != "auto":
            return not self.data.exact and self.estimator == "one_step"
        return self.diagnosis.may_have_feedback or not self._multi_step_is_better()

    def predictor(self) -> Predictor:
        """The predictor of a controller that works on the record itself."""
        if self.beside_record and self.data.exact:  # the same, but rounding would add dimensions
            return self.model_predictor()
        if self.steps_once:
            return self._one_step_model.predictor(self.data.horizon)
        return self._multi_step_predictor

    @cached_property
    def model(self) -> StateModel:
        """The state-space model."""
        data, order = self.data, self.order
        if self.steps_once:
            return self._one_step_model
        if data.exact and not multi_step.truncates(data, order):
            order = data.order
        elif order == "auto":
            order = len(self._multi_step_predictor.K)
        direct = multi_step.direct_terms(data, self.feedthrough)
        states = data.matrix.p * data.past if order is None else order
        K = response_state(data, direct, states)
        if self.beside_record and data.exact:
            basis = row_space(data.matrix, data.rows[0], data.level)[0]
            K = K @ basis @ basis.T
        return identify(data, K, direct)

    def model_predictor(self) -> Predictor:
        """The model run forward, with exact zeros where exact data show a dead time."""
        predictor = self.model.predictor(self.data.horizon)
        if not self.data.exact:
            return predictor
        zero = multi_step.scaled_predictor(self.data, None, None)[2] == 0
        return replace(predictor, T=np.where(zero, 0.0, predictor.T))

    @cached_property
    def _multi_step_predictor(self) -> Predictor:
        return multi_step.estimate_predictor(self.data, self.order, self.feedthrough)

    @cached_property
    def _one_step_model(self) -> StateModel:
        data, past = self.data, self.data.past
        # Differencing gives the noise a memory that no window holds. Under feedback that would
        # bias the plant, so it is fitted in levels; it is the same plant for their increments.
        if self.levels is not None and self.diagnosis.may_have_feedback:
            matrix = hankel(self.levels, past + 1, affine=True)
        else:
            matrix = data.matrix.with_more_columns(past + 1)
        fitted = fit_arx(matrix, past, self._direct, past)
        if self.order is not None:
            data = replace(data, matrix=matrix)
            K = innovation_state(data, fitted, self._states)
            model = identify(data, K, self._direct, closed_loop=True)
        elif matrix.records is self.levels and self.diagnosis.model is not None:
            needed = min(self.diagnosis.model.past, past)
            model = observer_form(fit_arx(matrix, needed, self._direct, past).smoothed(past))
        else:
            model = observer_form(fitted)
        if self.levels is None:
            return model
        return replace(model, drift=0 * model.drift, level=0 * model.level)

    @property
    def _states(self) -> int | None:
        """The order; None where it is automatic and only the one-step model can tell it."""
        if self.order != "auto":
            return self.order
        return None if self.diagnosis.may_have_feedback else len(self._multi_step_predictor.K)

    @property
    def _direct(self) -> Flags:
        found = self.diagnosis.direct
        if found is None or not self.diagnosis.may_have_feedback:
            return multi_step.direct_terms(self.data, self.feedthrough)
        return np.tile(found[:, None], self.data.matrix.m)

    def _multi_step_is_better(self) -> bool:
        """In open loop both are consistent, but a window that is too short harms this one less."""
        data = self.data
        W_p, U_f, Y_f = data.blocks
        errors = []
        for predictor in (self._one_step_model.predictor(data.horizon), self._multi_step_predictor):
            L, T = _scaled(data, predictor)
            squares = np.sum((Y_f - L @ W_p - T @ U_f) ** 2, axis=1)
            errors.append(squares.reshape(-1, data.matrix.p).sum(axis=0) + data.floor**2)
        overfit = 2 * (len(W_p) + len(U_f)) / data.matrix.columns
        return bool(np.mean(np.log(errors[0] / errors[1])) > CLEARLY_BETTER + overfit)


def _scaled(data: DataMatrices, predictor: Predictor) -> tuple[Array, Array]:
    """L and T in y_f = L ξ + T u_f, on the scaled rows."""
    past, inputs, outputs = (data.matrix.scale[rows] for rows in data.rows)
    return predictor.O @ predictor.K * past / outputs[:, None], predictor.T * inputs / outputs[
        :, None
    ]

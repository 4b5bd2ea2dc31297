"""Reduced data-driven predictive control: the paper's strictly convex QP in β."""

from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from dpc.common.arrays import Array, as_count, as_floats, nonzero, require_finite
from dpc.controllers.base import PredictiveController
from dpc.data.records import Data, as_records
from dpc.data.trajectory import Trajectory
from dpc.design.from_record import from_record, study
from dpc.errors import DataError, OptionError
from dpc.formulation.option_checks import optional
from dpc.formulation.options import Options, option
from dpc.formulation.parametrisation import Parametrisation
from dpc.identification.models import Learner
from dpc.parametric.qp import ParametricQP
from dpc.prediction.reduction import Reduction
from dpc.prediction.systems import Model
from dpc.prediction.velocity_form import VelocityForm, as_levels, summed
from dpc.problem.internal_model import InternalModel
from dpc.problem.problem import ControlProblem


def _as_phi(Phi: ArrayLike, name: str) -> Array:
    matrix = require_finite(as_floats(Phi, name), name)
    square = np.atleast_2d(matrix)
    if matrix.ndim not in (0, 2) or square.shape[0] != square.shape[1]:
        raise OptionError(f"Phi has shape {matrix.shape}; it must be a scalar or a square matrix.")
    square = square / nonzero(np.abs(square).max(axis=1, keepdims=True))
    if np.linalg.matrix_rank(square / nonzero(np.abs(square).max(axis=0))) < len(square):
        raise OptionError("Phi is singular; it must be invertible, such as a multiple of I.")
    return matrix


@dataclass(eq=False, repr=False)
class ReducedDPCController(PredictiveController):
    """Predictive control from a record alone, with a QP of the same size as MPC's.

    It takes the options of `PredictiveController`, needs no model and no plant order, and
    returns β as `Solution.z`. A window off the plant's subspace is projected onto it.

    Parameters
    ----------
    Phi : scalar or (m horizon, m horizon) array_like, optional
        The paper's Φ, which must be non-singular. It changes β and `qp`, and no input. The
        default makes U_f V_p K_f the identity.

    Examples
    --------
    >>> import control, dpc
    >>> plant = control.tf(0.1, [1, -0.9], 1)
    >>> u = dpc.excitation((-1, 1), past=5, horizon=10, samples=200)
    >>> record = control.forced_response(plant, inputs=u)
    >>> controller = dpc.ReducedDPCController(10, 1, R_rate=1).fit(record)
    >>> controller.solve([0, 0], reference=1).u.round(2)
    array([0.83])
    """

    past: int = option(as_count, learning=True)
    _: KW_ONLY
    Phi: ArrayLike | None = option(optional(_as_phi), None)

    @property
    def reduction(self) -> Reduction:
        """The paper's eliminations for this record: ``l``, ``nu``, ``mu`` and ``W_p_pinv``."""
        problem = self._problem()
        assert isinstance(problem, _ReducedProblem)
        return problem.reduction

    def _learn(self, data: Data | Model) -> InternalModel:
        records = as_records(data)
        return self._from_records(records, study(records, self._options))

    def _from_records(self, records: list[Trajectory], learner: Learner) -> InternalModel:
        learner = replace(learner, beside_record=self._options.uses_model)
        return from_record(records, learner, learner.predictor, self._options)

    def _problem_for(self, learnt: InternalModel) -> ControlProblem:
        return _ReducedProblem(self._options, learnt)


class _ReducedProblem(ControlProblem):
    """u_f = N β + P (ξ, 1).

    The QPs in β and in u_f have the same least-distance form, which is what quadprog and the
    search are given. It is computed in u_f, because P can be large and cancels from it.
    """

    def __init__(self, options: Options, learnt: InternalModel) -> None:
        assert learnt.data is not None
        self._data, size = learnt.data, learnt.predictor.T.shape[1]
        if options.Phi is not None and options.Phi.shape not in ((), (size, size)):
            raise DataError(
                f"Phi has shape {options.Phi.shape}; it must be square, of m × horizon = {size}."
            )
        super().__init__(options, learnt)

    @cached_property
    def reduction(self) -> Reduction:
        return Reduction(self._data)

    @cached_property
    def _input_map(self) -> tuple[Array, Array]:
        """N and P."""
        Phi, matrix = self.options.Phi, self._data.matrix
        N, P = self.reduction.input_map(
            Phi if Phi is None or Phi.ndim else Phi * np.eye(self.reduction.mu)
        )
        if not self.options.offset_free:
            return N, P
        # The data are increments, and so is what N and P give.
        increments = VelocityForm(self.options.past, matrix.m, matrix.p)
        P = np.column_stack([P[:, :-1] @ increments.window, P[:, -1]])
        return summed(N, matrix.m), as_levels(P, increments.last_input)

    def online_variables(self) -> Parametrisation:
        N, P = self._input_map
        beta = np.linalg.solve(N, np.hstack([np.eye(len(N)), -P]))
        return replace(super().online_variables(), decision=beta)

    @cached_property
    def qp(self) -> ParametricQP:
        predictor, inputs = self.learnt.predictor, np.hstack(self._input_map)
        outputs = predictor.T @ inputs
        outputs[:, len(inputs) :] += np.column_stack(
            [predictor.O @ predictor.K, predictor.constant]
        )
        none, decision = inputs[:0], np.eye(*inputs.shape)
        K, influence = (
            np.eye(inputs.shape[1] - len(inputs))[:-1],
            super().online_variables().influence,
        )
        in_beta = Parametrisation(K, inputs, outputs, none, none, decision, influence)
        return self.formulate(in_beta, self.without_reference).qp(lifted=True)

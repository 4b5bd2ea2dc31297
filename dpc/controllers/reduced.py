"""Reduced data-driven predictive control: the paper's strictly convex QP in β."""

from dataclasses import replace
from functools import cached_property
from typing import Unpack

import control
import numpy as np
from numpy.typing import ArrayLike

from dpc.arrays import Array, as_count, as_floats, nonzero, require_finite
from dpc.controllers.base import PredictiveController
from dpc.controllers.fitting import evidence_for, in_levels, record_layout
from dpc.controllers.formulation import formulate
from dpc.controllers.options import Options, SharedOptions
from dpc.controllers.plan import Plan, input_plan
from dpc.controllers.problem import Problem
from dpc.data.evidence import Evidence
from dpc.data.records import Data, as_records
from dpc.errors import DataError
from dpc.loop.layout import Layout
from dpc.parametric.qp import ParametricQP
from dpc.prediction.estimation import estimate_predictor
from dpc.prediction.predictor import last_sample, running_sum, window_increments
from dpc.prediction.reduction import Reduction


class ReducedDPCController(PredictiveController):
    """Predictive control from a record alone, with a QP of the same size as MPC's.

    It takes the options of `PredictiveController`, needs no model and no plant order, and
    returns β as `Solution.z`. A window off the plant's subspace is projected onto it.

    Parameters
    ----------
    Phi : scalar or (m horizon, m horizon) array_like, optional
        The paper's Φ, which must be non-singular. It changes β and `qp`, and no input. The
        default makes U_f V_p K_f the identity.
    """

    def __init__(
        self,
        horizon: int,
        past: int,
        *,
        Phi: ArrayLike | None = None,
        **options: Unpack[SharedOptions],
    ) -> None:
        super().__init__(horizon, as_count(past, "past"), **options)
        self._given["Phi"] = None if Phi is None else _as_phi(Phi)

    @property
    def reduction(self) -> Reduction:
        """The paper's eliminations for this record: ``l``, ``nu``, ``mu`` and ``W_p_pinv``."""
        problem = self._problem()
        assert isinstance(problem, _ReducedProblem)
        return problem.reduction

    def _fit(self, data: Data | control.LTI) -> Problem:
        options, records = self._options, as_records(data)
        evidence = evidence_for(records, options, self.past)
        return _ReducedProblem(options, record_layout(records, options), evidence, self.Phi)


class _ReducedProblem(Problem):
    """u_f = N β + P (ξ, 1).

    The QPs in β and in u_f have the same least-distance form, which is what quadprog and the
    search are given. It is computed in u_f, because P can be large and cancels from it.
    """

    def __init__(
        self, options: Options, layout: Layout, evidence: Evidence, Phi: Array | None
    ) -> None:
        self.reduction = Reduction(evidence)
        size = self.reduction.mu
        if Phi is not None and Phi.shape not in ((), (size, size)):
            raise DataError(
                f"Phi has shape {Phi.shape}; with m × horizon = {size} it must be that square."
            )
        N, P = self.reduction.input_map(Phi if Phi is None or Phi.ndim else Phi * np.eye(size))
        if options.offset_free:  # the data are increments, and so is what N and P give
            shape = evidence.past + 1, layout.inputs, layout.outputs
            total = running_sum(options.horizon, layout.inputs)
            last = np.tile(last_sample(*shape)[0], (options.horizon, 1))
            N = total @ N
            P = np.column_stack([total @ P[:, :-1] @ window_increments(*shape) + last, P[:, -1]])
        self._N, self._P = N, P
        predictor = estimate_predictor(evidence, options.order, options.feedthrough)
        super().__init__(options, layout, in_levels(predictor, options, layout))

    def online_plan(self) -> Plan:
        beta = np.linalg.solve(self._N, np.hstack([np.eye(len(self._N)), -self._P]))
        return replace(input_plan(self.predictor), own=beta)

    @cached_property
    def qp(self) -> ParametricQP:
        predictor, inputs = self.predictor, np.hstack([self._N, self._P])
        outputs = predictor.T @ inputs
        outputs[:, len(inputs) :] += np.column_stack(
            [predictor.O @ predictor.K, predictor.constant]
        )
        none, own = inputs[:0], np.eye(*inputs.shape)
        plan = Plan(np.eye(self.layout.xi_size), inputs, outputs, none, none, own, predictor.T)
        return formulate(plan, self.options, self.layout, self._no_reference()).qp(lifted=True)


def _as_phi(Phi: ArrayLike) -> Array:
    matrix = require_finite(as_floats(Phi, "Phi"), "Phi")
    square = np.atleast_2d(matrix)
    if matrix.ndim not in (0, 2) or square.shape[0] != square.shape[1]:
        raise ValueError(f"Phi has shape {matrix.shape}; it must be a scalar or a square matrix.")
    square = square / nonzero(np.abs(square).max(axis=1, keepdims=True))
    if np.linalg.matrix_rank(square / nonzero(np.abs(square).max(axis=0))) < len(square):
        raise ValueError("Phi is singular; it must be invertible, such as a multiple of I.")
    return matrix

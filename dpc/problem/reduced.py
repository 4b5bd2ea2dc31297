"""The paper's strictly convex QP in β."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import signal

from dpc.common.arrays import Array
from dpc.data.matrices import DataMatrices, deepest_matrices
from dpc.data.trajectory import Trajectory
from dpc.errors import DataError
from dpc.formulation.options import Options
from dpc.formulation.parametrisation import Parametrisation
from dpc.parametric.qp import ParametricQP
from dpc.prediction.reduction import Reduction
from dpc.prediction.velocity_form import VelocityForm, as_levels, summed
from dpc.problem.internal_model import InternalModel
from dpc.problem.problem import ControlProblem


class ReducedProblem(ControlProblem):
    """The problem in the paper's β, where u_f = N β + P (ξ, 1).

    The QPs in β and in u_f have the same least-distance form, which is what quadprog and the
    search are given. It is computed in u_f, because P can be large and cancels from it.
    """

    def __init__(self, options: Options, internal: InternalModel) -> None:
        size = internal.predictor.T.shape[1]
        if options.Phi is not None and options.Phi.shape not in ((), (size, size)):
            raise DataError(
                f"Phi has shape {options.Phi.shape}; it must be square, of m × horizon = {size}."
            )
        super().__init__(options, internal)

    @cached_property
    def reduction(self) -> Reduction:
        """The paper's eliminations, on the record or else on an exact record of the model."""
        return Reduction(self.internal.data or self._record_of_model())

    def _record_of_model(self) -> DataMatrices:
        """Return an exact record of the model, where the real one is too poor for the reduction."""
        layout = self.layout
        plant = self.internal.plant.system
        rng = np.random.default_rng(0)
        p, m = plant.D.shape
        past = (layout.past or 0) - self.options.offset_free
        depth = past + layout.steps
        u = rng.normal(size=(m, (m + 1) * depth * 2 + len(plant.A) * 2))
        y = signal.dlsim((*plant, 1), u.T)[1].T if len(plant.A) else plant.D @ u
        rest = np.zeros(m + p) if self.options.offset_free else np.array(layout.levels)
        record = Trajectory.of_rows(u + rest[:m, None], y + rest[m:, None], None, None, None)
        return deepest_matrices([record], past, layout.steps, not self.options.offset_free)

    @cached_property
    def _input_map(self) -> tuple[Array, Array]:
        """The matrices N and P in u_f = N β + P (ξ, 1)."""
        Phi = self.options.Phi
        N, P = self.reduction.input_map(
            Phi if Phi is None or Phi.ndim else Phi * np.eye(self.reduction.mu)
        )
        if self.options.offset_free:  # the data are increments, and so is what N and P give
            form = VelocityForm.from_layout(self.layout)
            P = np.column_stack([P[:, :-1] @ form.window, P[:, -1]])
            N = summed(N, form.m)
            P = as_levels(P, form.last_input)
        return N, P @ self.internal.estimator.window

    def online_variables(self) -> Parametrisation:
        """Return the inputs as the variables, with β as the decision that a solution reports."""
        N, P = self._input_map
        beta = np.linalg.solve(N, np.hstack([np.eye(len(N)), -P]))
        return replace(self.in_inputs(), decision=beta)

    @cached_property
    def qp(self) -> ParametricQP:
        """The problem for zero reference, in β."""
        inputs = np.hstack(self._input_map)
        plain = self.in_inputs()
        outputs = self.internal.predictor.T @ inputs
        outputs[:, len(inputs) :] += self.internal.free_response
        none = inputs[:0]
        decision = np.eye(*inputs.shape)
        K = np.eye(self.layout.xi_size + 1)[:-1]
        in_beta = Parametrisation(K, inputs, outputs, none, none, decision, plain.influence)
        return self.formulate(in_beta, self.without_reference).qp(lifted=True)

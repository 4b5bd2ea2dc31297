"""A controller's problem once it is fitted: stated, and solved at a point."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from dpc.common.arrays import Array, as_channels, over_horizon
from dpc.common.buffers import is_vector
from dpc.controllers.online import StepSolver
from dpc.controllers.solution import Solution
from dpc.errors import DataError
from dpc.formulation.cost import CostAndBounds, formulate
from dpc.formulation.options import Options
from dpc.formulation.parametrisation import Parametrisation, by_inputs
from dpc.formulation.preview import Outlook, held_outlook, previewed_outlook
from dpc.formulation.terminal import terminal_conditions
from dpc.layout import as_rows
from dpc.parametric.qp import ParametricQP
from dpc.prediction.learnt import Learnt

_NO_DISTURBANCE: Array = np.zeros((1, 0))


class ControlProblem:
    """The problem of a predictor, in the inputs; subclasses choose other variables."""

    def __init__(self, options: Options, learnt: Learnt) -> None:
        bounds = (x.polyhedron(learnt.layout.inputs) for x in (options.u_bounds, options.du_bounds))
        input_bounds, rate_bounds = (as_rows(x.A, x.b) for x in bounds)
        layout = replace(learnt.layout, input_bounds=input_bounds, rate_bounds=rate_bounds)
        self.options, self.learnt = options, learnt
        self.layout, self.predictor = layout, learnt.predictor
        if learnt.completion is not None:
            self.predictor = learnt.predictor.after(learnt.completion)
        self.terminal = terminal_conditions(options, learnt)
        self._xi_size = layout.xi_size
        self._plain = not layout.needs_last_input and not layout.disturbances
        self._to_zero = StepSolver(
            self.for_zero_reference(self.online_variables()), options, layout
        )

    def online_variables(self) -> Parametrisation:
        """What `solve` works with."""
        return by_inputs(self.learnt.predictor, self.layout)

    def search_variables(self) -> Parametrisation:
        """What `explicit` works with; it must have the same optimal inputs."""
        return by_inputs(self.learnt.predictor, self.layout)

    def formulate(self, variables: Parametrisation, outlook: Outlook) -> CostAndBounds:
        """Cost and bounds in `variables`."""
        return formulate(
            variables, self.options, self.layout, outlook, self.terminal, self.learnt.completion
        )

    def for_zero_reference(self, variables: Parametrisation) -> CostAndBounds:
        """The same for the parameter without its set point."""
        return self.formulate(variables, held_outlook(replace(self.layout, takes_reference=False)))

    @cached_property
    def qp(self) -> ParametricQP:
        """The problem for zero reference, in the controller's own variables."""
        return self._to_zero.qp

    def solve(
        self,
        xi: ArrayLike,
        reference: ArrayLike | None,
        last_input: ArrayLike | None,
        disturbance: ArrayLike | None,
    ) -> Solution:
        """See `PredictiveController.solve`."""
        window: Array = xi if is_vector(xi, self._xi_size) else self.layout.as_xi(xi)  # type: ignore[assignment]
        if self._plain and last_input is None and disturbance is None:
            if reference is None:
                return self._to_zero.solve(window)
            parts, forecast = [window], _NO_DISTURBANCE
        else:
            self.layout.as_xi(window)
            parts = [window, *self._last_input(window, last_input)]
            forecast = self.forecast(window, disturbance)
            if reference is None and (forecast == forecast[0]).all():
                return self._to_zero.solve(np.concatenate([*parts, forecast[0]]))
        p, steps = self.layout.outputs, self.options.horizon
        wanted = 0.0 if reference is None else reference
        preview = over_horizon(wanted, p, steps, "reference", "a set point or a preview")
        return self._tracking.solve(np.concatenate([*parts, preview.ravel(), forecast.ravel()]))

    def optimum(
        self,
        xi: Array,
        reference: ArrayLike | None,
        last_input: Array | None,
        disturbance: Array | None,
    ) -> Array:
        """The stacked inputs that the explicit law should give."""
        return ControlProblem.solve(self, xi, reference, last_input, disturbance).inputs.T.ravel()

    def forecast(self, xi: Array, disturbance: ArrayLike | None) -> Array:
        """The disturbance at each sample, (horizon, q)."""
        layout = self.layout
        layout.check_disturbance(disturbance)
        if disturbance is None:
            return np.tile(layout.last_disturbance_in(xi), (layout.steps, 1))
        kinds = "a present value or a forecast"
        return over_horizon(disturbance, layout.disturbances, layout.steps, "disturbance", kinds)

    def linear_gain(self) -> Array:
        """u(0) per unit of the whole parameter, while no bound is active."""
        form = self.formulate(self.search_variables(), held_outlook(self.layout))
        free = form.qp(lifted=True).solver.free_optimum
        first = form.over_parameter(form.inputs[: self.layout.inputs])
        return (first @ np.vstack([free, np.eye(free.shape[1])]))[:, :-1]

    @cached_property
    def _tracking(self) -> StepSolver:
        form = self.formulate(self.online_variables(), previewed_outlook(self.layout))
        return StepSolver(form, self.options, self.layout)

    def _last_input(self, xi: Array, last_input: ArrayLike | None) -> list[Array]:
        """Its part of the parameter, if it has one."""
        layout = self.layout
        if last_input is None:
            if layout.needs_last_input:
                raise DataError(
                    "R_rate and du_bounds need the input that was last applied. Pass last_input "
                    "beside the state, or set past so that the window holds it."
                )
            return []
        last = as_channels(last_input, layout.inputs, "last_input")
        if layout.past is not None and not np.allclose(last, layout.last_input_in(xi), 1e-9, 0):
            raise DataError(
                f"last_input is {last}, but the window ends with {layout.last_input_in(xi)}. The "
                "window must hold the inputs that were really applied; leave last_input out."
            )
        return [last] * layout.needs_last_input

"""One control step online: from a parameter to a `Solution`."""

from dataclasses import replace
from functools import cached_property
from typing import cast

import numpy as np

from dpc.common.arrays import Array
from dpc.errors import InfeasibleError
from dpc.formulation.form import CostAndBounds
from dpc.formulation.options import Options
from dpc.formulation.prices import price_measure, rescaled_prices
from dpc.formulation.terminal import no_steady_state
from dpc.layout import BOUNDS, Layout, Signal
from dpc.parametric.solver import Solver
from dpc.problem.one_norm import OneNormSolver
from dpc.problem.solution import Legend, Solution
from dpc.problem.solution_maps import SolutionMaps


class StepSolver:
    """Cost and bounds for one kind of parameter, ready to be solved at a point."""

    def __init__(
        self,
        form: CostAndBounds,
        options: Options,
        layout: Layout,
        one_norm: OneNormSolver | None = None,
        rescales_prices: bool = True,
    ) -> None:
        if one_norm is None:
            self.qp = form.qp(lifted=True)
        self._solver = one_norm or self.qp.solver
        self._one_norm = one_norm
        self._layout = layout
        self._options = options
        self._bounds = len(form.bounds)
        self._checked = form if len(form.missed) else None
        self._names = form.names if any(map(layout.samples, BOUNDS)) else None
        self._plan_rows = len(form.bounds) - form.target_rows
        self._at_rest = (
            replace(form, bounds=form.bounds[self._plan_rows :]) if options.has_target else None
        )
        self._price_measure = price_measure(options, layout) if rescales_prices else None
        self._price_places = layout.parts.get(Signal.PRICES, slice(0))
        self._prices = None
        if options.prices is not None:
            self._prices = form.over_parameter(form.paid)[:, form.variables :]

        penalty = form.penalty[form.penalty.any(axis=1)]
        plan_maps = form.inputs, form.outputs, form.cost, form.excess, penalty
        *maps, aim, conflicts = map(
            form.over_parameter, (*plan_maps, form.aim[: layout.outputs], form.conflicts)
        )
        if not options.has_target:
            aim[list(layout.unweighted), -1] = np.nan
        first, middle, end = np.cumsum([sum(map(len, maps)), len(aim), len(conflicts)]).tolist()
        self._aims = np.vstack([aim, conflicts])
        self._places = slice(first, end)

        box = options.u_bounds.box(layout.inputs)
        self._present_box = layout.places_ahead(Signal.U_BOUNDS).T.reshape(2, -1, layout.steps)
        self._has_present_box = self._present_box.size > 0
        if self._has_present_box:
            box[:] = [[-np.inf], [np.inf]]
        self._maps = SolutionMaps(
            np.vstack([*maps, self._aims, form.decision]),
            [*map(len, maps), len(form.decision)],
            form.variables,
            layout.steps,
            box,
            Legend(form.names.names, slice(first, middle), slice(middle, end)),
        )

    def solve(self, theta: Array) -> Solution:
        """Return the optimal plan at the whole parameter."""
        as_given = theta
        if self._price_measure is not None:
            theta = self._with_rescaled_prices(theta, self._price_measure)
        if self._checked is not None and self._checked.lacks_steady_state(np.append(theta, 1.0)):
            raise no_steady_state("Choose a set point that the plant can hold")
        try:
            z, multipliers, active = self._solver.solve(theta, self._bounds)
        except InfeasibleError:
            raise InfeasibleError(self._why_infeasible()) from None
        solution = self._maps.solution(z, theta, multipliers, active)
        if self._has_present_box:  # which the inputs can pass only by rounding
            solution.inputs.clip(*theta[self._present_box], out=solution.inputs)
            solution.u[:] = solution.inputs[:, 0]
        if self._prices is not None:
            paid = solution.inputs.ravel("F") @ self._prices @ np.append(as_given, 1.0)
            vars(solution)["objective"] += float(paid)
        if self._at_rest is not None and active and active[0] < self._plan_rows:
            aimed = self._target_solver.solve(theta, 0)[0]
            solution.values[self._places] = self._aims @ np.concatenate([aimed, theta, [1.0]])
        if self._names is not None:
            vars(solution)["legend"] = solution.legend._replace(names=self._names.at(active, theta))
        if self._one_norm is not None:
            a, added = self._one_norm.split(z)
            vars(solution).update(z=a, objective=solution.objective + added)
        return solution

    def _with_rescaled_prices(self, theta: Array, measure: Array) -> Array:
        """Return a copy of `theta` whose present prices have the size of one by `measure`."""
        theta = theta.copy()
        prices = theta[self._price_places].reshape(-1, len(measure))
        prices[:] = rescaled_prices(prices, measure)
        return theta

    @cached_property
    def _target_solver(self) -> Solver:
        """The solver without the plan's bounds, which bend the target while they are reached."""
        return cast(CostAndBounds, self._at_rest).qp(lifted=True).solver

    def _why_infeasible(self) -> str:
        """Return the message for an infeasible step, with the likeliest cause and its remedy."""
        options = self._options
        outputs = self._layout.outputs
        if options.terminal_set is not None:
            return (
                "The problem is infeasible at this xi: no admissible input keeps the bounds and "
                "ends in the terminal set. Lengthen the horizon, choose a set point whose steady "
                "state lies within the bounds, or drop terminal_set."
            )
        hard = options.soft_outputs is None or np.isinf(options.soft_outputs).any()
        if hard and len(options.y_bounds.polyhedron(outputs).b):
            return (
                "The problem is infeasible at this xi: no admissible input keeps the predicted "
                "outputs within y_bounds. Widen the bounds, or set soft_outputs."
            )
        return (
            "The problem is infeasible: from the last input, du_bounds do not let the input stay "
            "within u_bounds, or an input that control_horizon holds cannot meet the bounds of all "
            "its samples. Bring the input back within its bounds, or widen them."
        )

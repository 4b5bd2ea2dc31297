"""The paper's QP in a, with optional regularisers."""

from dataclasses import fields
from functools import cached_property
from typing import Any

import numpy as np

from dpc.common.arrays import Array
from dpc.errors import DataError, InfeasibleError
from dpc.formulation.form import CostAndBounds
from dpc.formulation.options import Options
from dpc.formulation.parametrisation import Parametrisation
from dpc.layout import Layout
from dpc.parametric.qp import ParametricQP
from dpc.problem.deepc_variables import Combinations
from dpc.problem.internal_model import InternalModel
from dpc.problem.one_norm import OneNormSolver
from dpc.problem.online import StepSolver
from dpc.problem.problem import ControlProblem
from dpc.problem.solution import Solution


class DeePCProblem(ControlProblem):
    """DeePC's problem, which is solved in the variables of `Combinations`."""

    def __init__(self, options: Options, internal: InternalModel) -> None:
        data = internal.data
        assert data is not None
        self._regularised = not data.exact or options.lambda_g or options.lambda_y is not None
        soft = options.soft_outputs is not None and np.isfinite(options.soft_outputs).any()
        self._data = data
        self._projects = soft or options.offset_free
        super().__init__(options, internal)

    @cached_property
    def _combinations(self) -> Combinations:
        """The variables g, which span the combinations of recorded columns that matter."""
        return Combinations(self._data, self.options, self.layout)

    @property
    def takes_any_window(self) -> bool:
        """Whether a window is answered even if the plant cannot have produced it."""
        return bool(self._projects or self._combinations.reaches_every_window)

    def online_variables(self) -> Parametrisation:
        """Return the parametrisation by the combinations g."""
        return self._combinations.variables(
            self.in_inputs().influence, self.internal.estimator.window
        )

    @cached_property
    def qp(self) -> ParametricQP:
        """The problem for zero reference, in g."""
        self._require_strictly_convex()
        return super().qp

    def _require_strictly_convex(self) -> None:
        """Raise if `lambda_1` is set, with which the problem is no strictly convex QP."""
        if self.options.lambda_1:
            raise DataError(
                "With lambda_1 the problem has a variable for each recorded column, and is linear "
                "nowhere, so it has no qp, law, C export, linear part or review. Run it with "
                "solve, a loop or simulate; or use lambda_g or lambda_proj in its place."
            )

    def search_variables(self) -> Parametrisation:
        """Return the variables for the explicit law: g if regularisers matter, else the inputs."""
        self._require_strictly_convex()
        return self.online_variables() if self._regularised else super().search_variables()

    def step_solver(self, form: CostAndBounds, layout: Layout) -> StepSolver:
        """Return the solver of `form` that checks the window, and reports the combination a."""
        options = self.options
        one_norm = OneNormSolver(form, self._combinations, options) if options.lambda_1 else None
        solver = _CombinationSolver(form, options, layout, one_norm)
        solver.combinations = self._combinations
        solver.completion = self.internal.estimator.completion
        solver.checks = not self.takes_any_window
        return solver


class _CombinationSolver(StepSolver):
    """A step solver that refuses impossible windows, and gives a as the solution's `z`."""

    combinations: Combinations
    completion: Array | None
    checks: bool  # whether a window that the plant cannot have produced is refused

    def solve(self, theta: Array) -> Solution:
        """Return the optimal plan at the whole parameter `theta`."""
        if self.checks and (misfit := self.combinations.misfit(self._whole_window(theta))):
            raise InfeasibleError(
                "The problem is infeasible: xi is no trajectory of the recorded plant (it is off "
                f"its subspace by {misfit:.1e} of its size), so no a has W_p a = xi. Check the "
                "order of xi; for noisy windows set lambda_y, or use ReducedDPCController, which "
                "projects."
            )
        if self._one_norm is not None:
            return super().solve(theta)
        attributes = vars(super().solve(theta))
        attributes["_g"] = attributes.pop("z")
        attributes["_combinations"] = self.combinations
        solution = _LateSolution.__new__(_LateSolution)
        vars(solution).update(attributes)
        return solution

    def _whole_window(self, theta: Array) -> Array:
        """Return the window in `theta`, completed by estimates of any unmeasured outputs."""
        window = theta[: self._layout.xi_size]
        completion = self.completion
        return window if completion is None else completion[:-1] @ np.append(window, 1.0)


class _LateSolution(Solution):
    """A solution whose `z`, which is as long as the record, is worked out when first read."""

    _g: Array
    _combinations: Combinations

    @cached_property
    def z(self) -> Array:
        """The paper's a: the weight of each recorded column."""
        return self._combinations.a(self._g)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle and copy it as a plain `Solution`, which needs neither record nor options."""
        return Solution, tuple(getattr(self, field.name) for field in fields(Solution))

"""Data-enabled predictive control: the paper's QP in a, with optional regularisers."""

from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from dpc.common.arrays import Array, as_count, as_positive
from dpc.controllers.base import PredictiveController
from dpc.data.hankel import growth, hankel
from dpc.data.matrices import DataMatrices
from dpc.data.records import Data, as_records
from dpc.design.from_record import from_record, study
from dpc.errors import DataError, InfeasibleError, OptionError, warn
from dpc.formulation.cost import CostAndBounds
from dpc.formulation.option_checks import optional
from dpc.formulation.options import Options, option
from dpc.formulation.parametrisation import Parametrisation
from dpc.layout import Layout
from dpc.prediction.systems import Model
from dpc.problem.deepc_variables import Combinations
from dpc.problem.internal_model import InternalModel
from dpc.problem.online import StepSolver
from dpc.problem.problem import ControlProblem
from dpc.problem.solution import Solution

#: Growth of the outputs within a record beyond which its unweighted columns lose six digits.
LARGEST_GROWTH = 1e8


@dataclass(eq=False, repr=False)
class DeePCController(PredictiveController):
    """Predictive control that combines the columns of the record's Hankel matrix.

    It takes the options of `PredictiveController`, and returns the combination a as
    `Solution.z`. A step costs the same for any length of record; a itself is worked out when
    it is first read. `predict` and `score` use the least-squares predictor. With `order` or
    `feedthrough` set, that predictor also replaces the part of Y_f that Π keeps.

    On exact data with `lambda_y` unset, a window that the plant cannot have produced is
    infeasible. With `soft_outputs` or `offset_free`, which expect disturbances, and in the
    explicit law, it is projected instead.

    Parameters
    ----------
    lambda_g : float
        The weight of ‖a‖².
    lambda_proj : float
        The weight of ‖(I − Π) a‖², where Π projects onto the row space of (W_p; U_f). Noisy
        data need this or `lambda_g`.
    lambda_y : float, optional
        The weight of ‖Y_p a − y_p‖². By default Y_p a = y_p holds exactly.

    Examples
    --------
    >>> import control, dpc
    >>> plant = control.tf(0.1, [1, -0.9], 1)
    >>> u = dpc.excitation((-1, 1), past=5, horizon=10, samples=200)
    >>> record = control.forced_response(plant, inputs=u)
    >>> controller = dpc.DeePCController(10, 1, R_rate=1).fit(record)
    >>> controller.solve([0, 0], reference=1).u.round(2)
    array([0.83])
    """

    past: int = option(as_count, learning=True)
    _: KW_ONLY
    lambda_g: float = option(partial(as_positive, or_zero=True), 0)
    lambda_proj: float = option(partial(as_positive, or_zero=True), 0)
    lambda_y: float | None = option(optional(as_positive), None)

    def _take_options(self, given: dict[str, Any]) -> None:
        if given.get("estimator") == "one_step":
            raise OptionError(
                'DeePCController combines recorded columns, so it has no estimator="one_step"; '
                "use ReducedDPCController or MPCController."
            )
        if given.get("max_sensitivity") is not None:
            raise OptionError(
                "max_sensitivity designs an estimate of the state, and DeePCController has none. "
                "Use ReducedDPCController or MPCController."
            )
        super()._take_options(given)

    def _learn(self, data: Data | Model) -> InternalModel:
        options, records = self._options, as_records(data)
        learner = replace(
            study(records, options),
            estimator="multi_step",
            beside_record=options.uses_model,
        )
        matrices = learner.data
        if not matrices.exact and options.lambda_g == 0 and options.lambda_proj == 0:
            raise DataError(
                "The record is noisy (or the plant is not linear), and without a regulariser "
                "DeePC could then predict any output at all. Set lambda_proj (start near 1000 "
                "times the cost of a typical step) or lambda_g, or use ReducedDPCController."
            )
        if matrices.matrix.balanced and (options.lambda_g or not matrices.exact):
            learner = replace(learner, data=_unweighted(matrices))
        if learner.diagnosis.feedback and not matrices.exact:
            warn(
                "The record was taken under feedback, which biases DeePC's prediction however "
                "long the record is. Use ReducedDPCController or MPCController, whose "
                'estimator="one_step" is consistent there, or record in open loop.'
            )
        return from_record(records, learner, learner.predictor, options)

    def _learning_depends_on(self, learnt: InternalModel) -> dict[str, Any]:
        assert learnt.data is not None
        options, exact = self._options, learnt.data.exact
        regularised = options.lambda_g > 0 or (options.lambda_proj > 0 and not exact)
        return super()._learning_depends_on(learnt) | {"lambda_g or lambda_proj": regularised}

    def _problem_for(self, learnt: InternalModel) -> ControlProblem:
        return _CombinationProblem(self._options, learnt)


class _CombinationProblem(ControlProblem):
    def __init__(self, options: Options, learnt: InternalModel) -> None:
        data = learnt.data
        assert data is not None
        self._regularised = not data.exact or options.lambda_g or options.lambda_y is not None
        soft = options.soft_outputs is not None and np.isfinite(options.soft_outputs).any()
        self._data, self._projects = data, soft or options.offset_free
        super().__init__(options, learnt)

    @cached_property
    def _combinations(self) -> Combinations:
        return Combinations(self._data, self.options, self.layout)

    def takes_any_window(self) -> bool:
        return self._projects or self._combinations.reaches_every_window

    def online_variables(self) -> Parametrisation:
        return self._combinations.variables(super().online_variables().influence)

    def search_variables(self) -> Parametrisation:
        return self.online_variables() if self._regularised else super().search_variables()

    def step_solver(self, form: CostAndBounds, layout: Layout) -> StepSolver:
        solver = _CombinationSolver(form, self.options, layout)
        solver.combinations, solver.completion = self._combinations, self.learnt.completion
        solver.checks = not self.takes_any_window()
        return solver


class _CombinationSolver(StepSolver):
    combinations: Combinations
    completion: Array | None
    checks: bool  # whether a window that the plant cannot have produced is refused

    def solve(self, theta: Array) -> Solution:
        if self.checks and (misfit := self.combinations.misfit(self._whole_window(theta))):
            raise InfeasibleError(
                "The problem is infeasible: xi is no trajectory of the recorded plant (it is off "
                f"its subspace by {misfit:.1e} of its size), so no a has W_p a = xi. Check the "
                "order of xi; for noisy windows set lambda_y, or use ReducedDPCController, which "
                "projects."
            )
        fields = vars(super().solve(theta))
        fields["_g"], fields["_combinations"] = fields.pop("z"), self.combinations
        solution = _LateSolution.__new__(_LateSolution)
        vars(solution).update(fields)
        return solution

    def _whole_window(self, theta: Array) -> Array:
        window, completion = theta[: self._layout.xi_size], self.completion
        return window if completion is None else completion[:-1] @ np.append(window, 1.0)


class _LateSolution(Solution):
    """A solution whose `z`, which is as long as the record, is worked out when first read."""

    _g: Array
    _combinations: Combinations

    @cached_property
    def z(self) -> Array:
        return self._combinations.a(self._g)


def _unweighted(data: DataMatrices) -> DataMatrices:
    """The same data with their columns as recorded, since those are what ‖a‖ refers to."""
    matrix = data.matrix
    if growth(matrix.records, matrix.depth, matrix.affine) > LARGEST_GROWTH:
        raise DataError(
            "The outputs grow so much within the record that rounding hides the inputs' effect "
            "from a regularised DeePC. Record in closed loop or in short pieces, or drop lambda_g."
        )
    return replace(data, matrix=hankel(matrix.records, matrix.depth, matrix.affine))

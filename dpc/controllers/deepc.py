"""Data-enabled predictive control: the paper's QP in a, with optional regularisers."""

from dataclasses import replace
from functools import cached_property
from typing import Unpack

import control
from numpy.typing import ArrayLike

from dpc.arrays import Array, as_count, as_positive
from dpc.controllers.base import PredictiveController
from dpc.controllers.combination import Combinations, Regularisers
from dpc.controllers.fitting import evidence_for, in_levels, record_layout
from dpc.controllers.options import Options, SharedOptions
from dpc.controllers.plan import Plan
from dpc.controllers.problem import Problem
from dpc.controllers.solution import Solution
from dpc.data.evidence import Evidence
from dpc.data.hankel import growth, hankel
from dpc.data.records import Data, as_records
from dpc.errors import DataError, InfeasibleError
from dpc.loop.layout import Layout
from dpc.prediction.estimation import estimate_predictor

#: Growth of the outputs within a record beyond which its unweighted columns lose six digits.
LARGEST_GROWTH = 1e8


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
    """

    def __init__(
        self,
        horizon: int,
        past: int,
        *,
        lambda_g: float = 0,
        lambda_proj: float = 0,
        lambda_y: float | None = None,
        **options: Unpack[SharedOptions],
    ) -> None:
        super().__init__(horizon, as_count(past, "past"), **options)
        self._weights = Regularisers(
            as_positive(lambda_g, "lambda_g", or_zero=True),
            as_positive(lambda_proj, "lambda_proj", or_zero=True),
            None if lambda_y is None else as_positive(lambda_y, "lambda_y"),
        )
        self._given.update(vars(self._weights))

    def _fit(self, data: Data | control.LTI) -> Problem:
        options, weights, records = self._options, self._weights, as_records(data)
        evidence = evidence_for(records, options, self.past)
        if not evidence.exact and weights.lambda_g == 0 and weights.lambda_proj == 0:
            raise DataError(
                "The record is noisy (or the plant is not linear), and without a regulariser "
                "DeePC could then predict any output at all. Set lambda_proj (start near 1000 "
                "times the cost of a typical step) or lambda_g, or use ReducedDPCController."
            )
        if evidence.matrix.balanced and (weights.lambda_g or not evidence.exact):
            evidence = _unweighted(evidence)
        return _CombinationProblem(options, record_layout(records, options), evidence, weights)


class _CombinationProblem(Problem):
    def __init__(
        self, options: Options, layout: Layout, evidence: Evidence, weights: Regularisers
    ) -> None:
        self._combinations = Combinations(evidence, options, weights)
        self._regularised = weights.change_optimum(evidence.exact)
        projects = options.soft_outputs is not None or options.offset_free
        self._checks = not projects and not self._combinations.reaches_every_window
        predictor = estimate_predictor(evidence, options.order, options.feedthrough)
        super().__init__(options, layout, in_levels(predictor, options, layout))

    def online_plan(self) -> Plan:
        return self._combinations.plan(self.predictor)

    def search_plan(self) -> Plan:
        return self.online_plan() if self._regularised else super().search_plan()

    def solve(
        self, xi: ArrayLike, reference: ArrayLike | None, last_input: ArrayLike | None
    ) -> Solution:
        if self._checks and (misfit := self._combinations.misfit(self.layout.as_xi(xi))):
            raise InfeasibleError(
                "The problem is infeasible: xi is no trajectory of the recorded plant (it is off "
                f"its subspace by {misfit:.1e} of its size), so no a has W_p a = xi. Check the "
                "order of xi; for noisy windows set lambda_y, or use ReducedDPCController, which "
                "projects."
            )
        fields = vars(super().solve(xi, reference, last_input))
        fields["_g"], fields["_combinations"] = fields.pop("z"), self._combinations
        solution = _LateSolution.__new__(_LateSolution)
        vars(solution).update(fields)
        return solution


class _LateSolution(Solution):
    """A solution whose `z`, which is as long as the record, is worked out when first read."""

    _g: Array
    _combinations: Combinations

    @cached_property
    def z(self) -> Array:
        return self._combinations.a(self._g)


def _unweighted(evidence: Evidence) -> Evidence:
    """The same evidence with its columns as recorded, since those are what ‖a‖ refers to."""
    matrix = evidence.matrix
    if growth(matrix.records, matrix.depth, matrix.affine) > LARGEST_GROWTH:
        raise DataError(
            "The outputs grow so much within the record that rounding hides the inputs' effect "
            "from a regularised DeePC. Record in closed loop or in short pieces, or drop lambda_g."
        )
    return replace(evidence, matrix=hankel(matrix.records, matrix.depth, matrix.affine))

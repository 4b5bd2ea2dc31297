"""Cost and bounds as affine maps, from which the QP of every solver and law is taken."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dpc.common.arrays import Array, clean_product
from dpc.formulation.constraints import RowNames
from dpc.layout import Layout
from dpc.parametric.qp import ParametricQP


@dataclass(frozen=True, eq=False)
class CostAndBounds:
    """Maps over (variables, φ, 1), where (φ, 1) = ``lift @ (θ, 1)`` for the user's θ."""

    variables: int
    slack_weights: Array  # the slacks are the last variables
    lift: Array
    inputs: Array
    outputs: Array
    cost: Array  # the sum of its squares is the cost that a solution reports
    penalty: Array  # the same for the regularisers and the soft bounds
    paid: Array  # for each of the stacked inputs, with `price_weight`
    objective: Array  # the same for what is minimised, but for a constant
    bounds: Array  # must not be positive
    equalities: Array
    excess: Array  # of the outputs over their soft bounds
    aim: Array  # the steady outputs that the plan aims at; with `steady_target`, then the inputs
    conflicts: Array  # positive where the bounds leave no steady state
    target_rows: int  # the number of `bounds`, at their end, that are on the steady target
    names: RowNames
    decision: Array  # what `Solution.z` reports, over (variables, θ, 1)
    target: Array  # over (θ, 1): the input that R pulls u(0) towards while no bound is reached
    missed: Array  # over (θ, 1): by how much the set point has no steady state, in groups
    wanted: Array  # over its absolute value: how much of that counts as none, for each group

    def over_parameter(self, rows: Array) -> Array:
        """Return `rows`, which are over (variables, φ, 1), as maps over (variables, θ, 1)."""
        n = self.variables
        return np.hstack([rows[:, :n], clean_product(rows[:, n:], self.lift)])

    def in_parameter(self, change: Array, origin: Array) -> "CostAndBounds":
        """Return the problem in the parameter x, where θ = ``change @ (x + origin)``.

        It no longer checks that set points have a steady state.
        """
        n = self.variables
        lift = np.eye(len(change) + 1)

        def changed(rows: Array) -> Array:
            """Return `rows`, which are over (variables, θ, 1), as maps over (variables, x, 1)."""
            by_x = clean_product(rows[:, n:-1], change)
            return np.column_stack([rows[:, :n], by_x, rows[:, -1] + by_x @ origin])

        names = ["inputs", "outputs", "cost", "penalty", "paid", "objective", "bounds"]
        names += ["equalities", "excess", "aim", "conflicts"]
        maps: dict[str, Any] = {
            name: changed(self.over_parameter(getattr(self, name))) for name in names
        }
        return replace(self, lift=lift, decision=changed(self.decision), missed=lift[:0], **maps)

    def with_held_inputs(
        self, held: Sequence[int], layout: Layout, moves: Sequence[int]
    ) -> "CostAndBounds":
        """Return the problem in which the `held` inputs are zero, in the plan and in its target.

        `moves` are the samples at which the plan's inputs may change.
        """
        planned = self.inputs[[k * layout.inputs + j for k in moves for j in held]]
        rows = [self.equalities, planned]
        if len(self.aim) > layout.outputs:
            at_rest = self.aim[layout.outputs + np.array(held)]
            # An integrator may dictate an input at rest, which then cannot be held in the target.
            reach = np.linalg.norm(self.aim[layout.outputs :, : self.variables])
            left, values, _ = np.linalg.svd(at_rest[:, : self.variables], full_matrices=False)
            rows.append(left[:, values > 1e-7 * reach].T @ at_rest)
        return replace(self, equalities=np.vstack(rows))

    def lacks_steady_state(self, theta: Array) -> bool:
        """Say whether the set point in `theta`, which is (θ, 1), has no steady state."""
        misses = np.linalg.norm((self.missed @ theta).reshape(len(self.wanted), -1), axis=1)
        return bool(np.any(misses > self.wanted @ np.abs(theta) + 1e-300))

    def qp(self, lifted: bool) -> ParametricQP:
        """Return the problem in θ if `lifted`, else in φ."""
        cost = self.objective
        rows = np.vstack([self.bounds, self.equalities, -self.equalities])
        if lifted:
            cost = self.over_parameter(cost)
            rows = self.over_parameter(rows)
        return ParametricQP.of_squares(cost, rows, self.variables)

"""From the QP's optimum to a `Solution`, in less time than quadprog took to find it."""

import cython
import numpy as np

from dpc.common.arrays import Array
from dpc.errors import DataError
from dpc.problem.solution import Legend, Solution

if not cython.compiled:
    from math import isfinite

    from dpc.common.buffers import add_columns, flat

_empty = np.empty


class SolutionMaps:
    """Applies maps over (z, θ, 1): inputs, outputs, cost, excess, penalty, others, decision.

    `counts` holds the numbers of rows, but for the others. Inputs are kept within `limits`, (2, m),
    which they can pass only by rounding.
    """

    def __init__(
        self,
        maps: Array,
        counts: list[int],
        variables: int,
        steps: int,
        limits: Array,
        legend: Legend,
    ) -> None:
        self.columns = maps.T.copy()
        self.limits = limits.copy()
        self.legend = legend
        self.rows, self.parameters = len(maps), maps.shape[1] - variables - 1
        self.variables = variables
        self.steps = steps
        self.m, self.p = counts[0] // steps, counts[1] // steps
        self.costs, self.excesses, self.penalties, self.decision = counts[2:]

    def solution(
        self, z: Array, theta: Array, multipliers: Array, active_set: tuple[int, ...]
    ) -> Solution:
        """Return the solution for the optimum `z` at `theta`."""
        values = _empty(self.rows)
        total = flat(values)
        columns = flat(self.columns)
        for i in range(self.rows):
            total[i] = columns[(self.variables + self.parameters) * self.rows + i]
        add_columns(total, self.rows, columns, 0, flat(z), self.variables)
        add_columns(total, self.rows, columns, self.variables, flat(theta), self.parameters)

        u = _empty(self.m)
        decision = _empty(self.decision)
        inputs = _empty((self.m, self.steps))
        outputs = _empty((self.p, self.steps))
        self._store_signals(total, flat(u), flat(inputs), flat(outputs))
        first = (self.m + self.p) * self.steps
        cost = 0.0
        violation = 0.0
        penalty = 0.0
        for i in range(first, first + self.costs):
            cost += total[i] * total[i]
        for i in range(first + self.costs, first + self.costs + self.excesses):
            violation = max(violation, total[i])
        first += self.costs + self.excesses
        for i in range(first, first + self.penalties):
            penalty += total[i] * total[i]
        if not isfinite(cost):
            raise DataError("The parameter is too large to compute with; check its units.")
        target = flat(decision)
        for i in range(self.decision):
            target[i] = total[self.rows - self.decision + i]

        # A frozen dataclass sets its fields slowly, one call each.
        solution = Solution.__new__(Solution)
        fields = solution.__dict__
        fields["u"] = u
        fields["inputs"] = inputs
        fields["outputs"] = outputs
        fields["cost"] = cost
        fields["violation"] = violation
        fields["z"] = decision
        fields["multipliers"] = multipliers
        fields["active_set"] = active_set
        fields["values"] = values
        fields["legend"] = self.legend
        fields["objective"] = cost + penalty
        return solution

    def _store_signals(self, total: Array, u: Array, inputs: Array, outputs: Array) -> None:
        """Copy the plan from `total` to `u`, `inputs` and `outputs`, within the limits."""
        for j in range(self.m):
            for k in range(self.steps):
                value = max(total[k * self.m + j], self.limits[0, j])
                inputs[j * self.steps + k] = min(value, self.limits[1, j])
            u[j] = inputs[j * self.steps]
        for j in range(self.p):
            for k in range(self.steps):
                outputs[j * self.steps + k] = total[self.steps * self.m + k * self.p + j]

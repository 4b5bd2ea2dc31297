"""DeePC with a weight on the 1-norm of a, which needs a variable for each recorded column.

The other weights leave a in the row space of the Hankel matrix, where it is A g + a₀. This one does
not, so a gains a part n that no signal sees: Aᵀ n = 0. With a = p − q and p, q ≥ 0, that is a QP in
(z, n, p, q). It is only semidefinite, and Clarabel solves it.
"""

import clarabel
import numpy as np
from scipy import linalg, sparse

from dpc.common.arrays import Array, ones_where_zero
from dpc.errors import DPCError, InfeasibleError
from dpc.formulation.form import CostAndBounds
from dpc.formulation.options import Options
from dpc.problem.deepc_variables import Combinations

#: The accuracy that the solver aims at.
AIMED_ACCURACY = 1e-10
#: The accuracy that an answer must have to be accepted.
NEEDED_ACCURACY = 1e-6


class OneNormSolver:
    """A solver like `Solver` for the QP with ‖a‖₁, whose answer holds a and n after z."""

    def __init__(self, form: CostAndBounds, combinations: Combinations, options: Options) -> None:
        A, origin, spanned = combinations.as_matrices()
        self._weights = options.lambda_1, options.lambda_g + options.lambda_proj
        cost = form.over_parameter(form.objective) / np.sqrt(options.lambda_1)
        rows = form.over_parameter(np.vstack([form.equalities, form.bounds]))
        n = form.variables
        l = len(A)
        seen = np.zeros((l, cost.shape[1]))
        seen[:, : A.shape[1]] = A
        seen[:, -1] = origin
        # (z, θ, 1) from (v, θ, 1). If ‖a‖² stood for ‖a‖₁, the cost would be ‖v‖².
        both = np.vstack([cost, seen])
        orthogonal, factor = np.linalg.qr(both[:, :n])
        change = np.eye(cost.shape[1])
        change[:n] = np.linalg.solve(factor, np.hstack([np.eye(n), -orthogonal.T @ both[:, n:]]))
        cost, rows, self._seen, self._z = cost @ change, rows @ change, seen @ change, change[:n]
        self._slope = 2 * cost[:, :n].T @ cost[:, n:]
        self._sizes = ones_where_zero(np.linalg.norm(rows[:, :n], axis=1))
        rows, self._sides = np.hsplit(rows / self._sizes[:, None], [n])

        eye = sparse.eye(l)
        unseen = linalg.orth(spanned / np.linalg.norm(spanned, axis=0)).T
        ratio = self._weights[1] / options.lambda_1
        self._unit = (1 + ratio) ** -0.5  # of n
        blocks = [
            [None, unseen, None, None],
            [self._seen[:, :n], self._unit * eye, -eye, eye],
            [rows, None, None, None],
            [None, None, -eye, None],
            [None, None, None, -eye],
        ]
        self._rows = sparse.bmat(
            [
                [block if block is None else sparse.csc_matrix(block) for block in row]
                for row in blocks
            ],
            "csc",
        )
        self._first = len(unseen) + l  # of the problem's own rows
        squares = cost[:, :n].T @ cost[:, :n], ratio * self._unit**2 * eye, sparse.eye(2 * l) * 0
        self._squares = sparse.triu(2 * sparse.block_diag(squares), format="csc")

    def solve(self, theta: Array, rows: int) -> tuple[Array, Array, tuple[int, ...]]:
        """Return (z, a, n) at `theta`, with the multipliers and active set of the `rows` bounds."""
        given = np.append(theta, 1.0)
        l = len(self._seen)
        n = len(self._z)
        slope = np.concatenate([self._slope @ given, np.zeros(l), np.ones(2 * l)])
        sides = [np.zeros(self._first - l), -self._seen[:, n:] @ given, -self._sides @ given]
        sides.append(np.zeros(2 * l))
        equal = self._first + len(self._sides) - rows
        cones = [clarabel.ZeroConeT(equal), clarabel.NonnegativeConeT(rows + 2 * l)]
        answer = clarabel.DefaultSolver(
            self._squares, slope, self._rows, np.concatenate(sides), cones, _settings()
        ).solve()
        status = answer.status
        statuses = clarabel.SolverStatus
        if status in (statuses.PrimalInfeasible, statuses.AlmostPrimalInfeasible):
            raise InfeasibleError("No combination meets the bounds.")
        if status not in (statuses.Solved, statuses.AlmostSolved):
            raise DPCError(
                f"The solve with lambda_1 ended as {status}. Bring the weights and the "
                "regularisers nearer to each other."
            )
        x, dual, slack = (np.array(values) for values in (answer.x, answer.z, answer.s))
        point = np.append(x[:n], given)
        unseen = self._unit * x[n : n + l]
        pressure = dual[equal:][:rows]
        room = slack[equal:][:rows]
        multipliers = self._weights[0] * pressure * (pressure > room)
        multipliers /= self._sizes[len(self._sizes) - rows :]
        optimum = np.concatenate([self._z @ point, self._seen @ point + unseen, unseen])
        return optimum, multipliers, tuple(np.flatnonzero(multipliers).tolist())

    def split(self, answer: Array) -> tuple[Array, float]:
        """Return the part a of `answer`, and what its regularisers add to the objective of z."""
        a, unseen = np.split(answer[len(self._z) :], 2)
        return a, float(np.dot(self._weights, [np.abs(a).sum(), unseen @ unseen]))


def _settings() -> clarabel.DefaultSettings:
    """Return Clarabel's settings: silent, and with the accuracies above."""
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.direct_solve_method = "qdldl"
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = AIMED_ACCURACY
    settings.reduced_tol_gap_abs = settings.reduced_tol_gap_rel = settings.reduced_tol_feas = (
        NEEDED_ACCURACY
    )
    return settings

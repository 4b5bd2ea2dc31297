"""A strictly convex QP whose linear term and right-hand side depend on a parameter."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dpc.common.arrays import (
    Array,
    as_floats,
    as_vector,
    clean_product,
    frozen,
    require_finite,
    without_rounding,
)
from dpc.common.pickling import require_known_version, versioned
from dpc.errors import DataError
from dpc.geometry.bounds import BoundsLike, as_limits
from dpc.law.law import PiecewiseAffineLaw
from dpc.layout import Layout
from dpc.parametric.careful import Factors
from dpc.parametric.solver import Solver
from dpc.parametric.watch import MAX_REGIONS, Watch

#: H may be this far from symmetric, relative to its diagonal.
SYMMETRIC = 1e-8
#: A Cholesky pivot below this share of its diagonal entry is rounding: H is singular.
SINGULAR = 1e-14
#: A pivot of the factor of a sum of squares below this share of its column is rounding; above it,
#: six digits survive.
ILL_POSED = 1e-10


@dataclass(frozen=True, eq=False)
class QPSolution:
    """The optimum at one parameter.

    Attributes
    ----------
    z : (n,) ndarray
    multipliers : (rows,) ndarray
        One per row of G, with H z + F θ + c + Gᵀ multipliers = 0.
    active_set : tuple of int
        The rows that the solver holds at equality, in ascending order.

    Examples
    --------
    >>> import dpc
    >>> qp = dpc.ParametricQP(H=1, F=-1, G=[1], E=[0], d=[2])  # z follows θ, up to 2
    >>> solution = qp.solve([3])
    >>> solution.active_set, solution.multipliers.round(6)
    ((0,), array([1.]))
    """

    z: Array
    multipliers: Array
    active_set: tuple[int, ...]


class ParametricQP:
    """Minimise ½ zᵀ H z + (F θ + c)ᵀ z subject to G z ≤ E θ + d.

    Write an equality as two opposite rows. The matrices are copied, and are available
    read-only under the same names.

    Parameters
    ----------
    H : (n, n) array_like
        Symmetric and positive definite.
    F : (n, k) array_like
    G : (rows, n) array_like
    E : (rows, k) array_like
    d : (rows,) array_like
        `G`, `E` and `d` may be empty or None, for a problem without constraints.
    c : (n,) array_like, optional

    Examples
    --------
    >>> import dpc
    >>> qp = dpc.ParametricQP(H=1, F=-1, G=[1], E=[0], d=[2])  # z follows θ, up to 2
    >>> qp.solve([3]).z.round(6), len(qp.explicit())
    (array([2.]), 2)
    """

    def __init__(
        self,
        H: ArrayLike,
        F: ArrayLike,
        G: ArrayLike | None,
        E: ArrayLike | None,
        d: ArrayLike | None,
        c: ArrayLike | None = None,
    ) -> None:
        hessian = np.atleast_2d(as_floats(H, "H"))
        n = len(hessian)
        hessian = _matrix(hessian, n, n, "H")
        gain = _matrix(F, n, None, "F")
        limits = as_floats([] if d is None else d, "d")
        limits = as_vector(limits, limits.size, "d")
        linear = np.zeros(n) if c is None else as_vector(c, n, "c")
        self._H = (hessian + hessian.T) / 2
        self._Fc = np.column_stack([gain, linear])
        self._G = _matrix(G, len(limits), n, "G")
        self._Ed = np.column_stack([_matrix(E, len(limits), gain.shape[1], "E"), limits])
        self._factors = _factors(hessian, self._Fc)

    @classmethod
    def of_squares(cls, cost: Array, rows: Array, variables: int) -> "ParametricQP":
        """Minimise ‖cost @ (z, θ, 1)‖² subject to rows @ (z, θ, 1) ≤ 0.

        Factoring `cost` itself, and not H, loses half as many digits, which an unstable
        plant over a long horizon needs.
        """
        by_variables, rest = np.hsplit(
            np.sqrt(2) * cost[cost[:, :variables].any(axis=1)], [variables]
        )
        orthogonal, factor = np.linalg.qr(by_variables)
        if len(by_variables) < variables or np.any(
            np.abs(np.diag(factor)) <= ILL_POSED * np.linalg.norm(by_variables, axis=0)
        ):
            raise DataError(
                "The cost is singular to rounding, so no optimum can be trusted. Shorten the "
                "horizon of an unstable plant, or bring the weights nearer to each other."
            )
        qp = cls.__new__(cls)
        qp._H = 2 * cost[:, :variables].T @ cost[:, :variables]
        qp._Fc = clean_product(by_variables.T, rest)
        qp._G, qp._Ed = rows[:, :variables].copy(), 0.0 - rows[:, variables:]
        shift = without_rounding(orthogonal.T @ rest, 0.01 * np.linalg.norm(rest, axis=0))
        qp._factors = Factors(factor, shift, of_squares=True)
        return qp

    def __getstate__(self) -> dict[str, Any]:
        return versioned(
            matrices=(self._H, self._Fc, self._G, self._Ed),
            factors=self._factors and vars(self._factors),
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "version" not in state:
            matrices = [state[name] for name in ("_H", "_Fc", "_G", "_Ed")]
            state = versioned(matrices=matrices, factors=None)
        require_known_version(state)
        self._H, self._Fc, self._G, self._Ed = state["matrices"]
        self._factors = state["factors"] and Factors(**state["factors"])

    @cached_property
    def solver(self) -> Solver:
        """The solver that `solve` and `explicit` work with, which is made on first use."""
        factors = self._factors or _factors(self._H, self._Fc)
        return Solver(self._H, self._Fc, self._G, self._Ed, factors)

    H = property(lambda self: frozen(self._H.view()), doc="The Hessian, (n, n).")
    F = property(lambda self: frozen(self._Fc[:, :-1]), doc="The parameter's cost term, (n, k).")
    c = property(lambda self: frozen(self._Fc[:, -1]), doc="The constant cost term, (n,).")
    G = property(lambda self: frozen(self._G.view()), doc="The constraints on z, (rows, n).")
    E = property(lambda self: frozen(self._Ed[:, :-1]), doc="The parameter's side, (rows, k).")
    d = property(lambda self: frozen(self._Ed[:, -1]), doc="The constant side, (rows,).")

    def solve(self, theta: ArrayLike) -> QPSolution:
        """Return the optimum at the parameter `theta`, (k,).

        Raises
        ------
        InfeasibleError
            If no z meets the constraints.
        DPCError
            If rounding leaves the optimum undetermined.
        """
        parameter = as_vector(theta, self._Fc.shape[1] - 1, "theta")
        return QPSolution(*self.solver.solve(parameter, len(self._G)))

    def explicit(
        self,
        domain: BoundsLike = None,
        max_regions: int = MAX_REGIONS,
        time_limit: float | None = None,
        progress: bool | None = None,
        threads: int | None = None,
    ) -> PiecewiseAffineLaw:
        """Return the optimal z as a piecewise-affine function of θ.

        Parameters
        ----------
        domain : (lower, upper), Polyhedron, Bounds or LinearConstraint, optional
            Limits θ. Without it the law covers every feasible θ.
        max_regions : int
        time_limit : float, optional
            In seconds.
        progress : bool, optional
            By default, a search of over a second shows a bar in a terminal or notebook.
        threads : int, optional
            By default, one per core. The law does not depend on it.

        Raises
        ------
        LimitError
            If the search passes `max_regions` or `time_limit`.
        InfeasibleError
            If the feasible set is empty or has no interior.
        DPCError
            If the problem is so badly conditioned that the law would have a hole or be wrong.
        """
        watch = Watch(max_regions, time_limit, progress, threads)
        n, width = self._Fc.shape
        limits = as_limits(domain, "domain").polyhedron(width - 1)
        rows = np.column_stack([-limits.A, limits.b])
        return PiecewiseAffineLaw(
            self.solver.tabulate(np.eye(n, n + width), np.eye(width), rows, watch)
        )

    def __repr__(self) -> str:
        n, k = self.F.shape
        rows = len(self._G)
        return f"<ParametricQP: {n} variables, {k} parameters, {rows} constraints>"

    def optimum_at(self, parameter: Array, layout: Layout | None) -> Array:
        """Return what a law of this problem should give at `parameter`."""
        return self.solve(parameter).z


def _matrix(value: ArrayLike | None, rows: int, columns: int | None, name: str) -> Array:
    """Check that `value` is a finite matrix of these `rows` and `columns`, and return it."""
    matrix = as_floats([] if value is None else value, name)
    shape = matrix.shape
    if matrix.size == 0 and rows == 0 and columns is not None:
        return np.zeros((0, columns))
    if matrix.ndim < 2:
        matrix = matrix.reshape(1, -1) if rows == 1 else matrix.reshape(-1, 1)
    if matrix.size == 0 or matrix.shape != (rows, columns or matrix.shape[1]):
        raise DataError(
            f"{name} has shape {shape}, but must be ({rows}, {columns or 'k'}): H is (n, n), F is "
            "(n, k), G is (rows, n), E is (rows, k) and d is (rows,)."
        )
    return require_finite(matrix, name)


def _factors(H: Array, Fc: Array) -> Factors:
    """Return the Cholesky form of the cost; raise unless `H` is symmetric and positive definite."""
    size = np.sqrt(np.abs(np.diag(H)))
    if np.any(np.abs(H - H.T) > SYMMETRIC * np.outer(size, size)):
        raise DataError("H is not symmetric; pass (H + H.T) / 2.")
    try:
        factor = np.linalg.cholesky((H + H.T) / 2)
        if np.all(np.diag(factor) ** 2 > SINGULAR * np.diag(H)):
            # Reversed, it needs no pivots. SciPy's triangular solve wakes BLAS's threads at any
            # size, and they then spin on the cores that a search for regions needs.
            shift = np.linalg.solve(factor[::-1, ::-1], Fc[::-1])[::-1].copy()
            return Factors(factor.T, shift, of_squares=False)
    except np.linalg.LinAlgError:
        pass
    raise DataError(
        f"H is not positive definite (its smallest eigenvalue is {np.linalg.eigvalsh(H)[0]:.3g}), "
        "so the optimum is not unique. Give every variable a positive weight."
    )

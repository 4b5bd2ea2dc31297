"""The convex program that rejects a load best, within limits on the sensitivity and on noise.

It minimises the summed error after a load over the Youla parameter Q. `load_conditions` gives the
notation, and the limits as second-order cones. There are far too many of those to state at once, so
they are added where they are broken most, until none is. Each kind of limit has a slack with a high
penalty, so that there is a solution even where the limits cannot be met.
"""

from typing import NamedTuple

import clarabel
import numpy as np
from scipy import sparse

from dpc.analysis.frequency import frequency_grid, travel_per_deviation, variance_weights
from dpc.common.arrays import Array, Complex
from dpc.design.load_conditions import (
    Condition,
    LoadProblem,
    LoopResponse,
    draw_conditions,
    manual_conditions,
    model_conditions,
)
from dpc.errors import DPCError

#: A condition that is broken by less than this share holds.
TOLERANCE = 4e-3
#: One that cannot hold is met to within this share of the least violation.
VIOLATION_TOLERANCE = 0.15
#: Cones are added for at most this many rounds.
MOST_ROUNDS = 12
#: A very quick plant, or a nearly singular one, may need this many times as many rounds.
EXTRA_ROUNDS_FACTOR = 3
#: Those extra rounds are taken only while a condition is broken by this much more than it must be.
LARGE_VIOLATION = 0.05
#: This many rounds without the draws show where the loop's crossover lies.
FIRST_ROUNDS = 2
#: A cone that holds by this much is dropped, which keeps the program small.
IDLE_CONE_MARGIN = 0.15
#: The errors after a load are summed over this many stretches for each factor of e in time.
STRETCHES_PER_E = 10
#: All pairs of signals together get at most this many such stretches.
MOST_STRETCHES_PER_E = 100


class Violations(NamedTuple):
    """The share by which a design passes each kind of limit; zero where it keeps it."""

    stability_on_draws: float
    peak: float
    noise: float
    peak_on_draws: float
    peak_on_changed_plants: float
    travel: float
    peak_in_manual: float


#: A violation of one costs this much, beside a load error near one: far more than it could gain.
SLACK_PENALTIES = Violations(
    stability_on_draws=300,
    peak=100,
    noise=100,
    peak_on_draws=20,
    peak_on_changed_plants=20,
    travel=30,
    peak_in_manual=2,
)
#: All of the allowed travel costs this much, so that it is spent only where it buys something.
TRAVEL_PRICE = 0.03


class Rejection(NamedTuple):
    """The best Youla parameter, and how far it had to pass the limits."""

    Q: Array
    violations: Violations


class _Cone(NamedTuple):
    """One second-order cone, and the kind of limit whose slack relaxes it."""

    kind: str  # a field of `Violations`
    rows: Array  # over the entries of Q and 1; the first must outweigh the norm of the others

    def violation(self, Q: Array) -> float:
        """Return by how much `Q` lies outside the cone; it is negative inside."""
        values = self.rows @ np.append(Q, 1)
        return float(np.linalg.norm(values[1:]) - values[0])


def best_rejection(running: list[LoadProblem], in_manual: list[LoadProblem]) -> Rejection:
    """Return the Q with the least load error; if the limits cannot hold, it passes them least.

    The `running` loops are that of all inputs, and those in which prices keep some on their bounds.
    The loops `in_manual` need only stay robust.
    """
    ages = len(running[0].controller.u)
    angles = frequency_grid(np.linalg.eigvals(running[0].plant.A), max(360, 8 * ages))
    points = np.exp(1j * angles)
    loops = [(problem, LoopResponse.from_problem(problem, points)) for problem in running]
    errors = np.vstack([_load_errors(problem) for problem in running[1:] or running])
    conditions: list[Condition] = []
    cones: list[_Cone] = []
    for problem, loop in loops:
        conditions += model_conditions(problem, loop, angles)
        cones += _noise_cones(problem, loop, angles)
    for problem in in_manual:
        conditions += manual_conditions(problem, LoopResponse.from_problem(problem, points))
    program = _CuttingPlanes(errors / len(running[1:] or running), cones)
    all_free = loops[0][1]
    Q: Array = np.zeros((all_free.V.shape[2], all_free.N.shape[1]))
    if running[0].plausible_plants:
        Q = program.rough_solution(conditions, Q)
        for problem, loop in loops:
            conditions += draw_conditions(problem, loop, angles, Q)
    return program.solution(conditions, Q)


class _CuttingPlanes:
    """A cone program that grows by the cones which its last solution breaks."""

    def __init__(self, errors: Array, cones: list[_Cone]) -> None:
        """`errors` are the terms of the cost, as rows over the entries of Q and 1."""
        self._errors = errors
        self._cones = cones

    def rough_solution(self, conditions: list[Condition], Q: Array) -> Array:
        """Return the Youla parameter after only the first few rounds, starting from `Q`."""
        unavoidable = dict.fromkeys(Violations._fields, 0.0)
        for round_ in range(FIRST_ROUNDS):
            _, broken = _check(conditions, Q, unavoidable)
            if round_ and not broken:
                break
            self._drop_idle_cones(Q, unavoidable)
            Q, unavoidable = self._solve_with(broken, Q.shape)
        return Q

    def solution(self, conditions: list[Condition], Q: Array) -> Rejection:
        """Starting from `Q`, add cones and solve until the `conditions` hold as far as they can."""
        unavoidable = dict.fromkeys(Violations._fields, 0.0)
        most_rounds = EXTRA_ROUNDS_FACTOR * MOST_ROUNDS
        for round_ in range(most_rounds + 1):
            violations, broken = _check(conditions, Q, unavoidable)
            is_far_off = any(
                violations[kind] > (1 + VIOLATION_TOLERANCE) * least + LARGE_VIOLATION
                for kind, least in unavoidable.items()
            )
            if round_ >= (most_rounds if is_far_off else MOST_ROUNDS) or (round_ and not broken):
                break
            if round_ < MOST_ROUNDS:  # later, dropped cones would only come back
                self._drop_idle_cones(Q, unavoidable)
            Q, unavoidable = self._solve_with(broken, Q.shape)
        return Rejection(Q, Violations(**violations))

    def _drop_idle_cones(self, Q: Array, unavoidable: dict[str, float]) -> None:
        """Forget the cones that `Q` keeps by a wide margin, except those on noise and travel."""
        self._cones = [
            cone
            for cone in self._cones
            if cone.kind in ("noise", "travel")
            or cone.violation(Q) > unavoidable[cone.kind] - IDLE_CONE_MARGIN
        ]

    def _solve_with(
        self, new_cones: list[_Cone], shape: tuple[int, ...]
    ) -> tuple[Array, dict[str, float]]:
        """Add `new_cones` and solve; return Q in this `shape`, and its violation of each kind."""
        self._cones = self._cones + new_cones
        Q = _solve_cone_program(self._errors, self._cones).reshape(shape)
        # The violations are measured, so that they are right however the solver ended.
        violations = dict.fromkeys(Violations._fields, 0.0)
        for cone in self._cones:
            violations[cone.kind] = max(violations[cone.kind], cone.violation(Q))
        return Q, violations


def _check(
    conditions: list[Condition], Q: Array, unavoidable: dict[str, float]
) -> tuple[dict[str, float], list[_Cone]]:
    """Return how far `Q` breaks each kind of `conditions`, and cones beyond the `unavoidable`."""
    violations = unavoidable.copy()
    broken = []
    for condition in conditions:
        kind = condition.kind
        allowed = (1 + VIOLATION_TOLERANCE) * unavoidable[kind] + TOLERANCE
        worst, cones = condition.broken_cones(Q, allowed)
        violations[kind] = max(violations[kind], float(worst))
        broken += [_Cone(kind, rows) for rows in cones]
    return violations, broken


def _load_errors(problem: LoadProblem) -> Array:
    """Return the weighted errors after a load, summed over ever longer stretches of time.

    They are rows over the entries of Q and 1, scaled so that their sizes add up to one for Q = 0.
    They come from an inverse transform on a circle just outside the unit one, clear of z = 1.
    """
    samples = problem.samples
    radius = np.exp(8 / samples)
    points = radius * np.exp(2j * np.pi * np.fft.rfftfreq(samples))
    loop = LoopResponse.from_problem(problem, points)
    transform = -loop.affine_in_q(slice(None), problem.weights @ loop.G, loop.G)
    transform[..., -1] += problem.weights @ loop.G
    of_step = transform.reshape(len(points), -1) / (1 - 1 / points)[:, None]
    errors = np.fft.irfft(of_step, samples, axis=0) * radius ** np.arange(samples)[:, None]
    errors -= errors[-1]  # with more outputs than inputs, an error may stay
    count = int(min(STRETCHES_PER_E, MOST_STRETCHES_PER_E / loop.G[0].size) * np.log(samples))
    starts = np.unique(np.geomspace(1, samples, count, endpoint=False).astype(int))
    rows = np.add.reduceat(errors, starts - 1).reshape(-1, transform.shape[-1])
    sizes = np.linalg.norm(rows, axis=1)
    rows = rows[sizes > 1e-5 * sizes.max(initial=0.0)]
    return rows / (np.abs(rows[:, -1]).sum() or 1.0)


def _noise_cones(problem: LoadProblem, loop: LoopResponse, angles: Array) -> list[_Cone]:
    """Return cones that limit each input's deviation and travel under the sensors' noise."""
    inputs = np.eye(len(problem.input_noise)) + 0j
    responses = loop.affine_in_q(slice(None), inputs, problem.noise + 0j)
    responses *= np.sqrt(variance_weights(angles))[:, None, None, None]
    to_travel = travel_per_deviation(angles)[:, None, None]
    cones = []
    for j, response in enumerate(responses.swapaxes(0, 1)):
        cones.append(_norm_cone("noise", response / problem.input_noise[j]))
        if np.isfinite(problem.input_travel[j]):
            cones.append(_norm_cone("travel", response * to_travel / problem.input_travel[j]))
    return cones


def _norm_cone(kind: str, response: Complex) -> _Cone:
    """Return the cone in which `response`, over the entries of Q and 1, has at most unit norm."""
    width = response.shape[-1]
    rows = response.reshape(-1, width)
    root = np.array(np.linalg.qr(np.vstack([rows.real, rows.imag]), mode="r"))
    return _Cone(kind, np.vstack([np.eye(1, width, width - 1), root]))


def _solve_cone_program(errors: Array, cones: list[_Cone]) -> Array:
    """Return the entries of the Q that minimises the sum of the absolute `errors`, within `cones`.

    The program's variables are Q, the errors' positive and negative parts, the slacks, and the
    share of the allowed travel that is left unused.
    """
    error_count = len(errors)
    q_size = errors.shape[1] - 1
    kinds = Violations._fields
    nonnegative = 2 * error_count + len(kinds) + 1
    cone_rows = np.vstack([cone.rows for cone in cones])
    slacks = np.zeros((len(cone_rows), len(kinds)))
    first_rows = np.cumsum([0] + [len(cone.rows) for cone in cones[:-1]])
    slacks[first_rows, [kinds.index(cone.kind) for cone in cones]] = 1
    on_travel = slacks[:, kinds.index("travel")]

    # Clarabel asks that b − A x lies in the cones.
    A = np.zeros((error_count + nonnegative + len(cone_rows), q_size + nonnegative))
    splits, signs, limits = np.vsplit(A, [error_count, error_count + nonnegative])
    parts = np.eye(error_count)
    splits[:, : q_size + 2 * error_count] = np.hstack([errors[:, :-1], -parts, parts])
    signs[:, q_size:] = -np.eye(nonnegative)
    limits[:, :q_size] = -cone_rows[:, :-1]
    limits[:, -len(kinds) - 1 : -1] = -slacks
    limits[:, -1] = on_travel
    b = np.concatenate([-errors[:, -1], np.zeros(nonnegative), cone_rows[:, -1]])
    saved = -TRAVEL_PRICE if on_travel.any() else 1.0
    cost = np.concatenate([np.zeros(q_size), np.ones(2 * error_count), SLACK_PENALTIES, [saved]])
    shapes = [clarabel.ZeroConeT(error_count), clarabel.NonnegativeConeT(nonnegative)]
    shapes += [clarabel.SecondOrderConeT(len(cone.rows)) for cone in cones]

    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.direct_solve_method = "qdldl"
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-5
    no_squares = sparse.csc_matrix((len(cost), len(cost)))
    solver = clarabel.DefaultSolver(no_squares, cost, sparse.csc_matrix(A), b, shapes, settings)
    variables = np.array(solver.solve().x)
    if not np.isfinite(variables).all():
        raise DPCError("The design for max_sensitivity failed. Shorten past, or raise R_rate.")
    return variables[:q_size]

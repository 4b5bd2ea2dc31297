"""Trying a solver before it is written: is it right, how many iterations does it take?

The solver's twin runs at parameters from closed loops, from all around the operating point, and
near the hardest ones met. In `float` each answer is compared with the twin's in `double`. The
hardest and a share of the others are compared with the controller's own `solve`.

The export is refused if an input is off by over 0.1 % of its range, or if clearly more than one
feasible point in 1,000 gets none. Where the inner loops are not compiled, fewer points are tried.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from dpc.common.arrays import Array
from dpc.common.buffers import COMPILED
from dpc.common.progress import Progress
from dpc.errors import DataError, DPCError, InfeasibleError, warn
from dpc.firmware.active_set import INFEASIBLE, OK, ActiveSet
from dpc.firmware.arithmetic import ACCURACY, Arithmetic
from dpc.firmware.literals import c_type
from dpc.firmware.program import Program
from dpc.firmware.scenarios import Operation, Scenarios, Source

#: The most parameters that each of the three searches tries.
MOST_POINTS = 800 if COMPILED else 60
#: The most products that each search computes. It is not a time, so that an export repeats.
MOST_PRODUCTS = 3e8 if COMPILED else 2e6
#: The number of parameters that go to `solve` as well, half of them for being hard.
COMPARED_POINTS = 80
#: Above this number of variables, proportionally fewer parameters are compared.
MANY_VARIABLES = 40
#: An export is refused if it gives no input at more than this share of the feasible parameters,
#: and one more for chance.
MOST_MISSED_SHARE = 1e-3
#: Either verdict on feasibility is fair if moving the bounds by this share of their width turns it.
EDGE = 1e-4
#: The largest error that was met, or estimated, times this, is what the export states.
ERROR_MARGIN = 4.0
#: Per unit of an input's range, `solve` itself may be off by so much.
SOLVE_ERROR = 1e-9


@dataclass(frozen=True)
class SolverVerification:
    """The most iterations and the rounding error that were met when a solver was tried."""

    most_iterations: int
    rounding_error: float


@dataclass(eq=False)
class _Point:
    """One parameter that was tried, with the solver's answer and the right one."""

    theta: Array
    status: int
    u: Array
    doubt: Array  # the solver's own estimate of its error
    iterations: int
    right: Array | None  # None where there is no input
    known: bool  # whether `right` can be relied on


def verify_solver(
    held: Arithmetic, operation: Operation, solve: Callable[[Array], Array]
) -> SolverVerification:
    """Raise if the solver is not fit to ship. `solve` gives u(0) for the deviations."""
    progress = Progress("Trying the solver", "points", None, None)
    try:
        search = _Search(held, operation, progress)
        running = search.follow(search.scenarios.closed_loops())
        drawn = list(search.points)
        search.follow(search.scenarios.all_around())
        # A steady target magnifies windows that no plant gives. A status is a fair answer to those.
        drawn = drawn if len(operation.aims) else list(search.points)
        search.follow(search.hard_points())
        search.compare(solve)
        reading = search.effect_of_reading(running)
    finally:
        progress.close()

    _, _, ranges, usual = held.reals["result_map"]
    solved = [point for point in search.points if point.status == OK and point.right is not None]
    u, right, doubt = (
        np.reshape([getattr(point, name) for point in solved], (-1, len(ranges)))
        for name in ("u", "right", "doubt")
    )
    errors = np.abs(u - right)
    sizes = np.maximum(ranges, np.abs(right - usual))
    worst = (errors / sizes).max(initial=0.0)
    vouched = ACCURACY * np.vstack([sizes, ranges]).max(axis=0)
    if worst > ACCURACY / 2:  # elsewhere it may be worse
        raise _refusal(held, f"an input was off by {100 * worst:.2g} % of its range")
    if any(
        point.status == OK and point.right is None and search.is_settled(point)
        for point in search.points
    ):
        raise _refusal(held, "it gave an input where none meets the bounds")
    feasible = [point for point in drawn if point.right is not None or not point.known]
    missed = sum(point.status != OK and search.is_settled(point) for point in feasible)
    if missed > 1 + MOST_MISSED_SHARE * len(feasible):
        raise _refusal(held, f"it gave no input at {missed} of {len(feasible)} feasible points")
    share = (np.sqrt(np.mean(reading**2, axis=0)) / ranges).max()
    if share > ACCURACY:
        warn(
            f"{c_type(held.real)} cannot hold this problem's readings: rounding them moves an "
            f"input by about {100 * share:.2g} % of its range. Export as double, or subtract the "
            "operating point from the record and from the readings."
        )
    least = (SOLVE_ERROR + 10 * np.finfo(held.real).eps) * ranges
    solver_error = np.minimum(ERROR_MARGIN * np.vstack([errors, doubt, least]).max(axis=0), vouched)
    given = ERROR_MARGIN * reading.max(axis=0) + np.finfo(held.real).eps * np.abs(usual)
    settled = (point.iterations for point in search.points if point.status in (OK, INFEASIBLE))
    return SolverVerification(max(settled, default=0), float((solver_error + given).max()))


def _refusal(held: Arithmetic, fault: str) -> DataError:
    """Return the error for a solver that showed this `fault` when it was tried."""
    remedy = 'Export with dtype="double". Or shorten' if held.real.itemsize == 4 else "Shorten"
    return DataError(
        f"{c_type(held.real)} cannot hold this problem: when the solver was tried, {fault}. "
        f"{remedy} the horizon, above all on an unstable plant, and bring soft_outputs and the "
        "other weights nearer to each other. Nothing was written."
    )


class _Search:
    """The search for parameters at which a solver is wrong or slow."""

    def __init__(self, held: Arithmetic, operation: Operation, progress: Progress) -> None:
        self.scenarios = Scenarios(held, operation)
        self.points: list[_Point] = []
        self._held = held
        self._progress = progress
        self._exported = self._exact = ActiveSet(held)
        if held.real.itemsize == 4:
            self._exact = self._in_double(held.program)
        self._patience = 50 + 20 * (held.sizes["rows"] + held.sizes["variables"])
        self._stages = 0
        self._signals = len(held.deviations.anchors)

    def follow(self, source: Source) -> list[Array]:
        """Try the parameters of `source`, and return them."""
        tried: list[Array] = []
        theta = next(source)
        begun = self._exported.work
        while (
            done := max(len(tried) / MOST_POINTS, (self._exported.work - begun) / MOST_PRODUCTS)
        ) < 1:
            self._progress.show(
                int(MOST_POINTS * (self._stages + done)), 3 * MOST_POINTS + COMPARED_POINTS, ""
            )
            tried.append(theta)
            self.points.append(self._attempt(theta.astype(self._held.real).astype(float)))
            theta = source.send(self.points[-1].right)
        self._stages += 1
        return tried

    def hard_points(self) -> Source:
        """Yield parameters that climb towards many iterations, and towards large errors."""
        hardest = self._hardest(self.points, 4)
        while True:
            for point in hardest:
                yield self.scenarios.beside(point.theta)
            hardest = self._hardest(hardest + self.points[-len(hardest) :], 4)

    def compare(self, solve: Callable[[Array], Array]) -> None:
        """Let `solve` say what is right at some of the points."""
        count = max(
            COMPARED_POINTS * MANY_VARIABLES // max(self._held.sizes["variables"], MANY_VARIABLES),
            8,
        )
        doubted = [point for point in self.points if not point.known][: count // 4]
        spread = self.points[:: max(2 * len(self.points) // count, 1)]
        for k, point in enumerate([*self._hardest(self.points, count // 8), *doubted, *spread]):
            self._progress.show(3 * MOST_POINTS + k, 3 * MOST_POINTS + COMPARED_POINTS, "")
            signals, bounds = np.split(point.theta, [self._signals])
            try:
                with np.errstate(all="ignore"):
                    point.right = solve(np.append(self._held.deviations.of(signals), bounds))
            except InfeasibleError:
                point.right = None
            except DPCError:  # it cannot vouch for an answer either
                continue
            point.known = True

    def effect_of_reading(self, thetas: list[Array]) -> Array:
        """Return how far the inputs move when the parameters `thetas` are rounded, (points, m)."""
        pairs = zip(thetas[::4], self.points[::4], strict=False)
        moves = [self._evaluate(theta)[1] - y.right for theta, y in pairs if y.right is not None]
        return np.nan_to_num(np.abs([np.zeros(self.points[0].u.shape), *moves]))

    def is_settled(self, point: _Point) -> bool:
        """Say whether `point` is clear of the feasible set's edge, where either verdict is fair."""
        if point.status not in (OK, INFEASIBLE):
            return True
        program = self._held.program.with_bounds(point.theta[self._signals :])
        wider = EDGE if point.status == OK else -EDGE
        bounds = program.bounds + wider * np.outer(self._held.program.widths, [-1, 1])
        moved = self._in_double(replace(program, bounds=bounds))
        with np.errstate(all="ignore"):
            return (moved.evaluate(point.theta, self._patience)[0] == OK) != (point.status == OK)

    def _in_double(self, program: Program) -> ActiveSet:
        """Return the solver of `program` in double precision."""
        return ActiveSet(Arithmetic.from_program(program, self._held.deviations, np.dtype(float)))

    def _evaluate(self, theta: Array) -> tuple[int, Array, Array]:
        """Return the status, the inputs and their doubt at `theta`, in double precision."""
        with np.errstate(all="ignore"):
            return self._exact.evaluate(theta, self._patience)

    def _attempt(self, theta: Array) -> _Point:
        """Solve at `theta` in the exported type and in double, and return both answers."""
        with np.errstate(all="ignore"):
            answer = self._exported.evaluate(theta, self._patience)
        iterations = self._exported.iterations
        status, right, _ = answer if self._exact is self._exported else self._evaluate(theta)
        known = status in (OK, INFEASIBLE)
        return _Point(theta, *answer, iterations, right if status == OK else None, known)

    @staticmethod
    def _hardest(points: Iterable[_Point], count: int) -> list[_Point]:
        """Return the `count` of `points` with the most iterations, and those most in doubt."""
        keys = (lambda x: x.iterations * (x.status in (OK, INFEASIBLE)), lambda x: x.doubt.max())
        return [point for key in keys for point in sorted(dict.fromkeys(points), key=key)[-count:]]

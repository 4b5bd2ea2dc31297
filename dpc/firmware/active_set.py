"""The exported solver's twin, so that a program can be tried where there is no C compiler.

It follows ``templates/solver.c.in`` function by function, and that file explains the method.
Change them together: a test holds them to the same steps and the same bits.

Numbers are doubles. For ``float``, `r` rounds each result that the path depends on, which gives
the bits that C gets. All vectors lie in `memory`, and are passed as the place where they start.
"""

from dataclasses import replace
from typing import Any

import cython
import numpy as np

from dpc.common.arrays import Array
from dpc.firmware.arithmetic import Arithmetic
from dpc.firmware.given_bounds import Sides

if not cython.compiled:
    from math import fabs, sqrt

#: The status of a solve that gave an input.
_OK = 0
#: The status of a solve in which no input meets the bounds.
_INFEASIBLE = 1
#: The status of a solve whose parameter is not finite, or whose answer is in doubt.
_NOT_FINITE = 2
#: The status of a solve that ran out of iterations.
_ITERATION_LIMIT = 4
#: The index that stands for no row or side.
NONE = -1
# Copies for other modules, since those above are C variables once this module is compiled.
OK = _OK
INFEASIBLE = _INFEASIBLE
#: The row of `result_map` that holds each result's offset.
OFFSET = 0
#: The row that holds the scale of each result.
SCALE = 1
#: The row that holds the range of each result.
RANGE = 2
#: The row that holds a usual value of each result.
USUAL = 3
#: The most times that a solve restores v and may still release a row afterwards.
PATIENCE = 4


class Vectors:
    """The loops of ``templates/vectors.c.in``. `work` counts their products."""

    def __init__(self, memory: Array, single: bool) -> None:
        self.memory = memory
        self.single = single
        self.work = 0

    def r(self, x: Any) -> float:
        """Return `x` rounded to the exported type."""
        if cython.compiled:
            return cython.cast(cython.float, x) if self.single else x
        else:
            return np.float64(np.float32(x) if self.single else x)

    def dot(self, a: int, b: int, count: int) -> float:
        """Return the dot product of the vectors at `a` and `b`, of `count` entries.

        Their first multiple of four entries is summed in four parts.
        """
        self.work += count
        if cython.compiled:
            x = cython.address(self.memory[0])
            s0 = s1 = s2 = s3 = 0.0
            for j in range(0, count & ~3, 4):
                s0 = self.r(s0 + self.r(x[a + j] * x[b + j]))
                s1 = self.r(s1 + self.r(x[a + j + 1] * x[b + j + 1]))
                s2 = self.r(s2 + self.r(x[a + j + 2] * x[b + j + 2]))
                s3 = self.r(s3 + self.r(x[a + j + 3] * x[b + j + 3]))
            s0 = self.r(self.r(s0 + s2) + self.r(s1 + s3))
            for j in range(count & ~3, count):
                s0 = self.r(s0 + self.r(x[a + j] * x[b + j]))
            return s0
        else:
            return self.r(self.memory[a : a + count] @ self.memory[b : b + count])

    def combine(self, to: int, kept: float, factor: float, other: int, count: int) -> None:
        """Set the vector at `to` to `kept` × itself + `factor` × the vector at `other`."""
        self.work += count
        if cython.compiled:
            x = cython.address(self.memory[0])
            for j in range(count):
                x[to + j] = self.r(self.r(kept * x[to + j]) + self.r(factor * x[other + j]))
        else:
            target = self.memory[to : to + count]
            added = self.memory[other : other + count]
            target[:] = self.r(kept * target + factor * added)

    def copy(self, to: int, source: int, count: int) -> None:
        """Copy `count` entries from the vector at `source` to the vector at `to`."""
        for j in range(count):
            self.memory[to + j] = self.memory[source + j]

    def clear(self, to: int, first: int, end: int) -> None:
        """Set the entries from `first` to `end` − 1 of the vector at `to` to zero."""
        for j in range(first, end):
            self.memory[to + j] = 0.0

    def size_of_terms(self, a: int, b: int, count: int) -> float:
        """Return |a| · |b| for the vectors at `a` and `b`, which sizes their product's rounding."""
        total = 0.0
        for j in range(count):
            total = self.r(total + fabs(self.r(self.memory[a + j] * self.memory[b + j])))
        return total


class ActiveSet:
    """The dual active-set solver of one program.

    After `evaluate`, `iterations` says how many that took.
    """

    def __init__(self, held: Arithmetic) -> None:
        sizes = held.sizes
        constants = {key: held.real.type(y) for key, y in held.constants.items()}
        self.rows, self.variables, self.rank = sizes["rows"], sizes["variables"], sizes["rank"]
        self.slack_width, self.width = sizes["slack_width"], sizes["width"]
        self.confining = sizes["confining"]
        self.parameters = len(held.deviations.anchors)
        self.epsilon, self.rounding = constants["epsilon"], constants["rounding"]
        self.edge, self.dependent = constants["edge"], constants["dependent"]
        self.well_conditioned, self.accuracy = constants["well_conditioned"], constants["accuracy"]
        self.leeway, self.negligible = constants["leeway"], constants["negligible"]
        self.growth, self.largest_bound = constants["growth"], constants["largest_bound"]
        self.largest = constants["largest"]

        tables = {name: table.astype(held.real).astype(float) for name, table in held.reals.items()}
        count = len(tables["gains"])
        most = sizes["most_active"]
        self.results = count - self.rows
        self.has_projection = "projection" in tables
        self.bounds, self.result_map = tables["bounds"].copy(), tables["result_map"]
        self.limits = held.program.limits.copy()
        self.origin = held.deviations.origin
        self.sides, self.built = held.program.sides, (tables["bounds"], self.largest_bound)
        if self.sides is not None:
            self.sides = replace(self.sides, gains=tables["side_gains"], zeros=tables["bounds"])
            if self.sides.given.limit_inputs:
                self.limits = np.repeat([[-np.inf], [np.inf]], self.results, axis=1)
        self.softness = tables.get("softness", np.zeros(count))
        self.slack_of = held.indices.get("slack_of", np.zeros(count)).astype(np.intp)
        self.starts, self.depths = (
            held.indices[name].astype(np.intp) for name in ("starts", "depths")
        )
        self.anchors = held.deviations.anchors.astype(np.intp)
        self.values, self.answer = np.zeros(count), np.zeros(self.results)
        self.scales, self.multipliers, self.rates = np.zeros((3, most))
        self.active, self.reaches = np.zeros((2, most), np.intp)
        self.open = np.zeros(count, np.intp)
        self.actives = self.opens = self.suspects = self.passed = self.doubts = 0

        parts = [tables.get(name, np.zeros(0)) for name in ("normals", "gains", "projection")]
        parts += [tables["influences"], np.zeros(self.parameters), *np.zeros((2, self.rank))]
        parts += [*np.zeros((3, self.width)), np.zeros(most * self.width)]
        at = np.cumsum([part.size for part in parts]).tolist()  # the normals come first
        self.gains, self.projection, self.influences, self.deviations, self.point = at[:5]
        self.terms, self.v, self.step, self.spare, self.basis = at[5:10]
        self.x = Vectors(np.concatenate([part.ravel() for part in parts]), held.real.itemsize == 4)

    @property
    def work(self) -> int:
        """The number of products so far, over all calls."""
        return self.x.work

    def state(self) -> tuple[list[int], Array]:
        """Return the active sides and v, where `evaluate` stopped."""
        sides = np.asarray(self.active)[: self.actives].tolist()
        return sides, np.array(self.x.memory[self.v : self.v + self.width])

    def evaluate(self, parameter: Array, limit: int) -> tuple[int, Array, Array]:
        """Solve at `parameter` within `limit` iterations; return the status, results and errors.

        The errors are the close check's estimates, and are given only with `OK`.
        """
        x = self.x
        result = np.full(self.results, np.nan)
        doubt = np.zeros(self.results)
        self.limit = limit
        self.iterations = 0
        self.actives = 0
        self.reach = self.slack_width
        self.conditioning = 0.0
        self.effort = 0.0
        x.clear(self.v, 0, self.width)
        if self.sides is not None:
            self.take_bounds(self.sides, parameter[self.parameters :])
        if not self.take(parameter):
            return _NOT_FINITE, result, doubt
        status = self.solve()
        for i in range(self.results if status == _OK else 0):
            result[i], doubt[i] = self.answer[i], self.error_of(i)
        return status, result, doubt

    def take_bounds(self, sides: Sides, given: Array) -> None:
        """Set the rows' bounds from those that the call has `given`."""
        fixed, largest_built = self.built
        real = np.float32 if self.x.single else np.float64
        bounds = sides.at(given.clip(-self.largest, self.largest), fixed, real).astype(float)
        confining = np.abs(bounds * (sides.gains != 0))[: self.confining]
        self.bounds = bounds
        self.largest_bound = confining.max(initial=largest_built)

    def take(self, parameter: Array) -> bool:
        """Compute the rows' values at `parameter`; return False where it is too large or NaN."""
        x = self.x
        size = self.parameters
        for i in range(size):
            start = self.origin[i] if self.anchors[i] == i else x.r(parameter[self.anchors[i]])
            x.memory[self.deviations + i] = x.r(x.r(parameter[i]) - start)
        self.given = x.size_of_terms(self.influences, self.deviations, size)
        for i in range(self.rank):
            if self.has_projection:
                row = self.projection + i * size
                x.memory[self.point + i] = x.dot(row, self.deviations, size)
                x.memory[self.terms + i] = x.size_of_terms(row, self.deviations, size)
            else:
                x.memory[self.point + i] = x.memory[self.terms + i] = x.memory[self.deviations + i]
        for i in range(self.rows + self.results):
            self.values[i] = x.dot(self.gains + i * self.rank, self.point, self.rank)
        return self.given <= self.largest

    def length_of(self, row: int) -> int:
        """Return the number of stored entries of the normal of `row`."""
        return self.starts[row + 1] - self.starts[row]

    def row_times(self, row: int, vector: int, reach: int) -> float:
        """Return the normal of `row` times the first `reach` entries of `vector`, slacks apart."""
        count = min(self.length_of(row), reach - self.slack_width)
        return self.x.dot(self.starts[row], vector + self.slack_width, count)

    def relief(self, row: int, vector: int) -> float:
        """Return how far the slack in `vector` relaxes `row`."""
        return self.x.r(self.softness[row] * self.x.memory[vector + self.slack_of[row]])

    def side_times(self, side: int, vector: int, reach: int) -> float:
        """Return the outward normal of `side`, with its slack, times `vector`."""
        total = self.row_times(side >> 1, vector, reach)
        return self.x.r((-total if side & 1 else total) - self.relief(side >> 1, vector))

    def add_side(self, vector: int, factor: float, side: int) -> None:
        """Add `factor` times the outward normal of `side` to `vector`."""
        x = self.x
        row = side >> 1
        directed = -factor if side & 1 else factor
        x.combine(vector + self.slack_width, 1.0, directed, self.starts[row], self.length_of(row))
        slack = vector + self.slack_of[row]
        x.memory[slack] = x.r(x.memory[slack] - x.r(factor * self.softness[row]))

    def offset_of(self, side: int) -> float:
        """Return how far `side` is broken at v = 0."""
        row = side >> 1
        value = self.values[side >> 1]
        return self.x.r(self.bounds[row, 0] - value if side & 1 else value - self.bounds[row, 1])

    def excess_of(self, side: int) -> float:
        """Return how far `side` is broken at the present v."""
        return self.x.r(self.side_times(side, self.v, self.reach) + self.offset_of(side))

    def size_of_row(self, row: int) -> float:
        """Return the size of the terms of `row`, which its rounding is in proportion to."""
        by_variables = self.x.size_of_terms(
            self.starts[row], self.v + self.slack_width, self.length_of(row)
        )
        return by_variables + self.x.size_of_terms(
            self.gains + row * self.rank, self.terms, self.rank
        )

    def scan(self, count: int) -> int:
        """Return the place of the most broken of the first `count` open rows, or `NONE`.

        Its side and its excess are left in `side` and `excess`.
        """
        x = self.x
        doubtful = self.rounding * (self.effort + self.given)
        self.suspects = 0
        worst = 0.0
        place = NONE
        for k in range(count):
            row = self.open[k]
            moved = self.row_times(row, self.v, self.reach)
            above = x.r(moved + self.offset_of(2 * row))
            below = x.r(self.offset_of(2 * row + 1) - moved)
            beyond = x.r((above if above > below else below) - self.relief(row, self.v))
            if beyond > 0 and (beyond > doubtful or beyond > self.rounding * self.size_of_row(row)):
                urgency = x.r(beyond / self.depths[row])
                if urgency > worst:
                    worst = urgency
                    self.excess = beyond
                    self.side = 2 * row + (below > above)
                    place = self.suspects
                self.open[k] = self.open[self.suspects]
                self.open[self.suspects] = row
                self.suspects += 1
        return place

    def most_broken(self) -> int:
        """Take the most broken side out of the open rows and return it; `NONE` if all are met."""
        k = self.scan(self.suspects)
        if k == NONE:
            k = self.scan(self.opens)
        if k == NONE:
            return NONE
        self.suspects = self.suspects - 1
        self.opens = self.opens - 1
        self.open[k] = self.open[self.suspects]
        self.open[self.suspects] = self.open[self.opens]
        return self.side

    def project(self) -> float:
        """Take the active normals out of `step`, set `weight`, and return the rest's square."""
        x = self.x
        self.weight = 1.0
        for k in range(self.actives - 1, -1, -1):
            along = x.dot(self.basis + k * self.width, self.step, self.reaches[k])
            rate = x.r(self.scales[k] * along)
            self.add_side(self.step, -rate, self.active[k])
            self.rates[k] = x.r(self.rates[k] + rate)
            self.weight = x.r(self.weight + fabs(self.rates[k]))
        return x.dot(self.step, self.step, self.reach)

    def split(self) -> float:
        """Split `step` into `rates` of the active normals and a rest; return the rest's square."""
        for k in range(self.actives):
            self.rates[k] = 0.0
        square = self.project()
        if self.conditioning * square + self.weight * self.weight > self.well_conditioned * square:
            square = self.project()
        return square

    def split_normal(self, side: int) -> float:
        """Split the normal of `side` as `split` does, and return the square of its remainder."""
        self.reach = max(self.reach, self.slack_width + self.length_of(side >> 1))
        self.x.clear(self.step, 0, self.reach)
        self.add_side(self.step, 1.0, side)
        return self.split()

    def activate(self, side: int, square: float, multiplier: float) -> None:
        """Add `side` to the active set with this `multiplier`; `square` is its remainder's."""
        k = self.actives
        self.actives = self.actives + 1
        self.x.copy(self.basis + k * self.width, self.step, self.reach)
        self.scales[k] = self.x.r(1 / square)
        self.reaches[k] = self.reach
        self.multipliers[k] = multiplier
        self.active[k] = side

    def release(self, first: int) -> None:
        """Drop the active side at place `first`, and orthogonalise the later ones' basis."""
        x = self.x
        square = self.x.r(1 / self.scales[first])
        self.open[self.opens] = self.active[first] >> 1
        self.opens = self.opens + 1
        self.actives = self.actives - 1
        while self.passed:
            self.open[self.opens] = self.open[self.rows - self.passed]
            self.opens = self.opens + 1
            self.passed = self.passed - 1
        for k in range(first, self.actives):
            vector = self.basis + k * self.width
            reach = self.reaches[k + 1]
            along = self.side_times(self.active[k + 1], vector, self.reaches[k])
            share = x.r(along / square)
            kept = x.r(1 / self.scales[k + 1])
            scale = x.r(1 / x.r(kept + x.r(share * along)))
            x.clear(vector, self.reaches[k], reach)
            x.copy(self.spare, vector, reach)
            x.combine(vector, share, 1.0, vector + self.width, reach)
            x.combine(
                vector + self.width, -x.r(along * scale), x.r(kept * scale), self.spare, reach
            )
            square = x.r(square * x.r(kept * scale))
            self.scales[k] = scale
            self.reaches[k] = reach
            self.active[k], self.multipliers[k] = self.active[k + 1], self.multipliers[k + 1]

    def is_dependent(self, square: float, noise: float) -> bool:
        """Say whether a normal whose remainder has this `square` depends on the active ones."""
        if self.actives == self.variables or square <= self.dependent * self.dependent:
            return True
        of_slacks = self.x.dot(self.step, self.step, self.slack_width)
        return square <= noise * noise and 2 * of_slacks <= square

    def may_pass(self, side: int, excess: float, blocking: int) -> bool:
        """Say whether the `excess` of a dependent `side` is so small that it counts as met."""
        if excess > self.edge * self.weight * self.size_of_row(side >> 1):
            return False
        return blocking == NONE or (excess * self.weight) ** 2 <= self.negligible

    def meet(self, side: int, excess: float) -> int:
        """Move v until `side`, broken by `excess`, is met and active; return the status."""
        x = self.x
        gathered = 0.0
        while self.may_iterate():
            square = self.split_normal(side)
            weight = self.weight
            dependent = self.is_dependent(square, self.dependent * weight)
            least_rate = self.dependent * weight if dependent else 0.0
            length = 0.0 if dependent else x.r(excess / square)
            blocking = NONE
            for k in range(self.actives):
                first = dependent and blocking == NONE
                rate = self.rates[k]
                if rate > least_rate and (first or self.multipliers[k] < x.r(length * rate)):
                    length = x.r(self.multipliers[k] / rate)
                    blocking = k
            if dependent and gathered == 0 and self.may_pass(side, excess, blocking):
                self.passed += 1
                self.open[self.rows - self.passed] = side >> 1
                return _OK
            if dependent and blocking == NONE:
                return _INFEASIBLE
            for k in range(self.actives):
                self.multipliers[k] = x.r(self.multipliers[k] - x.r(length * self.rates[k]))
            gathered = x.r(gathered + length)
            self.effort = x.r(self.effort + length * weight)
            if not dependent:
                x.combine(self.v, 1.0, -length, self.step, self.reach)
                excess = x.r(excess - x.r(length * square))
            if blocking == NONE:
                self.activate(side, square, gathered)
                self.conditioning = x.r(self.conditioning + weight * weight / square)
                return _OK
            self.release(blocking)
        return _ITERATION_LIMIT

    def may_iterate(self) -> bool:
        """Count one iteration, and say whether it is within the limit."""
        self.iterations += 1
        return self.iterations <= self.limit

    def has_run_away(self) -> bool:
        """Say whether v is longer than any feasible one can be, which proves infeasibility."""
        farthest = 0.0
        if self.effort < self.growth * self.largest_bound:
            return False
        for row in range(self.confining):
            farthest = max(farthest, fabs(self.values[row]))
        farthest = self.growth * (self.largest_bound + farthest)
        return self.x.dot(self.v, self.v, self.reach) > self.x.r(farthest * farthest)

    def is_plainly_right(self) -> bool:
        """Say whether a cheap bound shows that rounding cannot have moved the answer much."""
        missed = self.rounding * (self.effort + self.given)
        for k in range(self.actives):
            missed += fabs(self.excess_of(self.active[k]))
        return (1 + self.conditioning) * missed * missed <= self.leeway * self.leeway

    def restore_v(self) -> None:
        """Compute v afresh from the active sides, which removes the rounding of the steps."""
        x = self.x
        x.clear(self.v, 0, self.reach)
        for _ in range(3):
            for k in range(self.actives):
                length = x.r(self.scales[k] * self.excess_of(self.active[k]))
                x.combine(self.v, 1.0, -length, self.basis + k * self.width, self.reaches[k])

    def restore(self) -> None:
        """Compute v and the multipliers afresh, and release sides with negative multipliers."""
        x = self.x
        self.doubts = self.doubts + 1
        while self.may_iterate():
            self.restore_v()
            x.clear(self.step, 0, self.reach)
            x.combine(self.step, 1.0, -1.0, self.v, self.reach)
            self.split()
            self.project()
            self.effort = x.r(self.weight - 1)
            worst = 0.0
            pulling = NONE
            for k in range(self.actives):
                multiplier = self.rates[k]
                self.multipliers[k] = multiplier if multiplier > 0 else 0.0
                if multiplier < worst and multiplier**2 > self.negligible * self.scales[k]:
                    worst = multiplier
                    pulling = k
            if pulling == NONE or self.doubts > PATIENCE:
                self.effort = x.r(self.effort - worst / self.epsilon)
                return
            self.release(pulling)

    def result_of(self, i: int) -> float:
        """Return result `i` at the present v, within its limits."""
        x = self.x
        row = self.rows + i
        moved = x.r(self.values[row] + self.row_times(row, self.v, self.reach))
        u = x.r(self.result_map[OFFSET, i] + x.r(self.result_map[SCALE, i] * moved))
        return min(max(u, self.limits[0, i]), self.limits[1, i])

    def free_square(self) -> float:
        """Return the square of `step` without its slacks."""
        rest = self.step + self.slack_width
        return self.x.dot(rest, rest, self.reach - self.slack_width)

    def looseness_of(self, first: int, drift: float) -> float:
        """Return how freely v moves if side `first` lets go; zero if `drift` cannot free it."""
        x = self.x
        x.clear(self.step, 0, self.reach)
        for k in range(first, self.actives):
            wanted = x.r((k == first) - self.side_times(self.active[k], self.step, self.reach))
            vector = self.basis + k * self.width
            x.combine(self.step, 1.0, x.r(self.scales[k] * wanted), vector, self.reaches[k])
        square = self.free_square()
        whole = x.dot(self.step, self.step, self.reach)
        is_firm = self.multipliers[first] ** 2 > square * drift * drift
        return 0.0 if is_firm else square / whole / whole

    def error_of(self, i: int) -> float:
        """Return an estimate of the rounding error of result `i`, in that result's unit."""
        error = self.rounding * self.size_of_row(self.rows + i)
        drift = self.epsilon * self.effort
        self.split_normal(2 * (self.rows + i))
        exposed = self.free_square()
        for k in range(self.actives):
            side = self.active[k]
            rate = self.rates[k]
            missed = fabs(self.excess_of(side)) + self.rounding * self.size_of_row(side >> 1)
            error += fabs(rate) * missed
            if (rate * drift) ** 2 > self.negligible * self.scales[k]:
                exposed += rate * rate * self.looseness_of(k, drift)
        return self.result_map[SCALE, i] * sqrt(error * error + exposed * drift * drift)

    def is_right(self) -> bool:
        """Say whether every result agrees with `answer`, and has an error within the accuracy."""
        for i in range(self.results):
            u = self.result_of(i)
            allowed = max(fabs(u - self.result_map[USUAL, i]), self.result_map[RANGE, i])
            if not self.error_of(i) + fabs(u - self.answer[i]) <= self.accuracy * allowed:
                return False
        return True

    def break_ties(self) -> bool:
        """Push each open row that is within rounding of its bound past it; say if there was one."""
        has_tie = False
        for k in range(self.opens):
            row = self.open[k]
            above = self.excess_of(2 * row)
            below = self.excess_of(2 * row + 1)
            rounding = self.x.r(self.rounding * self.size_of_row(row))
            if max(above, below) > -rounding:
                push = self.x.r(3 * rounding) * (1 if above > below else -1)
                self.values[row] = self.x.r(self.values[row] + push)
                has_tie = True
        return has_tie

    def descend(self) -> int:
        """Meet the most broken side again and again until none is left; return the status."""
        restored = False
        while self.iterations <= self.limit:
            side = self.most_broken()
            if self.has_run_away():
                return _INFEASIBLE
            if side != NONE:
                status = self.meet(side, self.excess)
                if status != _OK:
                    return status
            elif restored or (not self.doubts and self.is_plainly_right()):
                return _OK
            else:
                self.restore()
            restored = side == NONE
        return _ITERATION_LIMIT

    def solve(self) -> int:
        """Solve from the optimum without bounds, check a doubtful answer, and return the status."""
        for row in range(self.rows):
            self.open[row] = row
        self.opens = self.rows
        self.suspects = self.rows
        self.passed = 0
        self.doubts = 0
        status = self.descend()
        if status != _OK:
            return status
        for i in range(self.results):
            self.answer[i] = self.result_of(i)
        if not self.doubts:
            return _OK
        if not self.is_right():
            return _NOT_FINITE
        if self.break_ties():
            status = self.descend()
            if status == _OK and not self.is_right():
                return _NOT_FINITE
        return _OK if status == _INFEASIBLE else status

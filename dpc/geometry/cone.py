"""The feasibility test: whether a polyhedron has an interior, and which rows are facets.

The polyhedron {t : a_i · t + b_i ≥ 0} is held as the cone {x : row_i · x ≥ 0} over
x = (t, 1). One of the rows must be the horizon (0, …, 0, 1), which keeps the last entry
positive. The cone is cut where the mean slack of its unit rows is one. That cut is bounded
even where the polyhedron is not, so no vertex is far away and every tolerance is relative
to the size of the point.

Both questions are small linear programs on one tableau. Each vertex visited on the way to
deciding one row decides others for free: the rows that meet there are facets, and a row
that no edge leads towards is redundant.
"""

import cython
import numpy as np

from dpc.common.arrays import Array, Flags

if not cython.compiled:
    from math import fabs, sqrt

    from dpc.geometry.tableau import FREE, NONE, Tableau

#: A polyhedron no thicker than this has no interior, and a row that cuts off no more is
#: redundant. It separates thin regions from the rounding of flat ones.
THIN = 1e-10
#: A steep or distant row is resolved up to this many times more finely than `THIN`.
FINEST = 1e3
#: A row steeper than this is too inaccurate for that. Such slivers line the edge of the
#: feasible set, and the neighbour that covers them meets the constraints better.
STEEPEST = 1e6
#: A polyhedron with no interior nearer than this is only the rounding of an empty one.
FARTHEST = 1e9
#: A centre is first looked for within this distance of the origin.
NEARBY = 1e4
#: A direction in which no row changes by more than this is a line inside the polyhedron.
LINEAL = 1e-11
#: The tableau is rebuilt once its rounding may be this many times that of a fresh one.
STALE = 1e3

#: The verdict on a row that has not been examined yet.
UNDECIDED = 0
#: The verdict on a row that bounds the polyhedron.
FACET = 1
#: The verdict on a row that cuts nothing off.
REDUNDANT = 2


class Cone:
    """A workspace for testing a polyhedron of up to `capacity` rows of `width` entries."""

    def __init__(self, capacity: int, width: int) -> None:
        self.capacity = capacity
        capacity += 2 * width  # for the walls
        self.row = np.zeros((capacity, width))
        self.tolerance = np.zeros(capacity)
        self.verdict = np.zeros(capacity, dtype=np.intp)
        self.centre = np.zeros(width)
        self.mean = np.zeros(width)
        self.basis = np.zeros(width, dtype=np.intp)
        self.table = Tableau(capacity + width + 1, width)
        self.width = width
        self.count = 0

    def clear(self, rows: int) -> None:
        """Drop all rows, and check that `rows` new ones will fit; `push` itself checks nothing."""
        if rows > self.capacity:
            raise IndexError(f"{rows} rows do not fit a cone of {self.capacity}.")
        self.count = 0

    def push(self) -> None:
        """Take in the non-zero row that the caller has written to ``row[count]``."""
        i = self.count
        last = self.width - 1
        slope = 0.0
        for j in range(last):
            slope += self.row[i, j] * self.row[i, j]
        size = sqrt(slope + self.row[i, last] * self.row[i, last])
        slope = sqrt(slope)
        inverse = 1.0 / size
        for j in range(self.width):
            self.row[i, j] *= inverse
        fineness = max(slope, size / slope) if 0.0 < slope < STEEPEST else 1.0
        self.tolerance[i] = THIN / min(fineness, FINEST)
        self.verdict[i] = UNDECIDED
        self.count += 1

    def has_interior(self) -> bool:
        """Say whether some point clears every row by its tolerance; one is put in `centre`."""
        if not self._find_centre():
            return False
        if self._remoteness() < 10.0 * NEARBY * self.centre[self.width - 1]:
            return True
        return self._has_centre_within(NEARBY) or self._has_centre_within(FARTHEST)

    def _remoteness(self) -> float:
        """Return the length of `centre` without its last entry."""
        square = 0.0
        for j in range(self.width - 1):
            square += self.centre[j] * self.centre[j]
        return sqrt(square)

    def _has_centre_within(self, reach: float) -> bool:
        """Say whether the polyhedron has an interior point within about `reach` of the origin.

        Nearly dependent rows can put the best point at the horizon, so each such one is walled off.
        """
        without_walls = self.count
        last = self.width - 1
        is_near = False
        while self.count < without_walls + 2 * self.width and self._find_centre():
            remoteness = self._remoteness()
            is_near = remoteness < 10.0 * reach * self.centre[last]
            if is_near or remoteness == 0.0:
                break
            for j in range(last):
                self.row[self.count, j] = -self.centre[j] / remoteness
            self.row[self.count, last] = reach
            self.push()
        self.count = without_walls
        mean = 0.0
        for j in range(without_walls):  # trust no tableau that went so far
            is_near = is_near and self.slack_at_centre(j) > 0.0
            mean += self.slack_at_centre(j) / without_walls
        if is_near:  # back onto the cut of the rows without the walls
            self._store_mean()
            for j in range(self.width):
                self.centre[j] /= mean
        return is_near

    def _find_centre(self) -> bool:
        """Put the point that clears all rows by most in `centre`; say if that is enough."""
        if not self._start_at_cut():
            return False
        objective = self.width
        self._load(True)
        for i in range(self.count):
            self.table.span[i] = 1.0
        self._enter_margin()
        self._enter_free_variables(objective)
        for turn in range(self._most_turns()):
            column = self.table.improving_column(objective, 1.0, 0.01 * THIN, turn)
            line = NONE if column == NONE else self.table.blocking_line(column, 1.0, NONE)
            if line == NONE:
                break
            self._advance(line, column)
        for j in range(self.width):
            self.centre[j] = self.table.value[j]
        return self.table.value[objective] > THIN

    def find_facets(self) -> None:
        """Give every row its `verdict`. Call it after `has_interior` has said yes."""
        self._load(False)
        for i in range(self.count):
            self.table.span[i] = self.table.value[i]
        self._enter_free_variables(NONE)
        for column in range(self.table.columns):
            self._try_as_facet(column)
        self._drop_redundant()
        i = self._nearest_undecided()
        while i != NONE:
            self._decide(i)
            i = self._nearest_undecided()

    def slack_at_centre(self, i: int) -> float:
        """Return the value of row `i` at `centre`."""
        slack = 0.0
        for j in range(self.width):
            slack += self.row[i, j] * self.centre[j]
        return slack

    def _most_turns(self) -> int:
        """Return the most pivots that one linear program may take."""
        return 100 + 10 * (self.count + self.width)

    def _store_mean(self) -> float:
        """Store the mean of the rows, and return its square."""
        for j in range(self.width):
            self.mean[j] = 0.0
        for i in range(self.count):
            for j in range(self.width):
                self.mean[j] += self.row[i, j]
        square = 0.0
        for j in range(self.width):
            self.mean[j] /= self.count
            square += self.mean[j] * self.mean[j]
        return square

    def _start_at_cut(self) -> bool:
        """Put `centre` on the cut; there is none if the rows sum to zero."""
        square = self._store_mean()
        if not sqrt(square) > THIN / FINEST:
            return False
        for j in range(self.width):
            self.centre[j] = self.mean[j] / square
        return True

    def _load(self, with_margin: bool) -> None:
        """Fill the tableau at `centre`, with one free variable per direction of the cut.

        With a margin, the last column is the amount by which all rows are cleared, and the
        watched lines are x and then that margin.
        """
        width = self.width
        self.table.watched = width + 1 if with_margin else 0
        self.table.columns = width if with_margin else width - 1
        line = self.table.watched
        for i in range(self.count):
            if self.verdict[i] != REDUNDANT:
                self.table.line_label[line] = i
                self.table.value[line] = self.slack_at_centre(i)
                self.table.give[line] = 0.01 * self.tolerance[i]
                self.table.entry[width - 1, line] = -self.tolerance[i] / THIN
                line += 1
        self.table.lines = line
        for line in range(self.table.watched):
            self.table.line_label[line] = FREE
            self.table.value[line] = self.centre[line] if line < width else 0.0
            for column in range(width):
                self.table.entry[column, line] = 0.0
        if with_margin:
            self.table.entry[width - 1, width] = 1.0
        self._load_directions()
        for column in range(width):
            self.table.column_label[column] = FREE
        self.table.recovery = 1.0

    def _load_directions(self) -> None:
        """Fill in the columns of the free variables, each of which moves one entry of x.

        The entry in which the mean is largest makes up for it, so that x stays on the cut.
        """
        lead = 0
        for j in range(self.width):
            if fabs(self.mean[j]) > fabs(self.mean[lead]):
                lead = j
        for column in range(self.width - 1):
            j = column if column < lead else column + 1
            share = self.mean[j] / self.mean[lead]
            for line in range(self.table.watched, self.table.lines):
                i = self.table.line_label[line]
                self.table.entry[column, line] = self.row[i, j] - share * self.row[i, lead]
            if self.table.watched > 0:
                self.table.entry[column, j] = 1.0
                self.table.entry[column, lead] = -share

    def _enter_margin(self) -> None:
        """Set the margin to the most that the start allows, which makes the tableau feasible."""
        column = self.width - 1
        worst = NONE
        least = 0.0
        for line in range(self.table.watched, self.table.lines):
            margin = -self.table.value[line] / self.table.entry[column, line]
            if worst == NONE or margin < least:
                worst = line
                least = margin
        self.table.pivot(worst, column)
        self.table.remove_line(worst)

    def _enter_free_variables(self, objective: int) -> None:
        """Move along each free variable to a row, uphill if there is an objective."""
        for column in range(self.width - 2, -1, -1):
            line = NONE
            if self.table.largest_entry(column) > LINEAL:
                sign = (
                    -1.0 if objective != NONE and self.table.entry[column, objective] < 0 else 1.0
                )
                line = self.table.blocking_line(column, sign, NONE)
                if line == NONE:
                    line = self.table.blocking_line(column, -sign, NONE)
            if line == NONE:
                self.table.remove_column(column)
            else:
                self.table.advance(line, column)
                self.table.remove_line(line)
        if self.table.recovery > STALE:
            self._rebuild()

    def _advance(self, line: int, column: int) -> None:
        """Pivot on `line` and `column`, and rebuild the tableau if its rounding is too large."""
        self.table.advance(line, column)
        if self.table.recovery > STALE:
            self._rebuild()

    def _rebuild(self) -> None:
        """Compute the tableau of the current vertex afresh from the rows."""
        size = self.table.columns
        for k in range(size):
            self.basis[k] = self.table.column_label[k]
        self._load(self.table.watched > 0)
        for k in range(size):
            line = self._line_of(self.basis[k])
            best = NONE
            largest = 0.0
            for column in range(self.table.columns):
                entry = fabs(self.table.entry[column, line])
                if self.table.column_label[column] == FREE and entry > largest:
                    best = column
                    largest = entry
            if best != NONE:
                self.table.pivot(line, best)
                self.table.remove_line(line)
        for column in range(self.table.columns - 1, -1, -1):
            if self.table.column_label[column] == FREE:
                self.table.remove_column(column)
        self.table.recovery = 1.0

    def _line_of(self, i: int) -> int:
        """Return the tableau's line for row `i`, or `NONE`."""
        for line in range(self.table.watched, self.table.lines):
            if self.table.line_label[line] == i:
                return line
        return NONE

    def _column_of(self, i: int) -> int:
        """Return the tableau's column for row `i`, or `NONE`."""
        for column in range(self.table.columns):
            if self.table.column_label[column] == i:
                return column
        return NONE

    def _try_as_facet(self, column: int) -> int:
        """Mark `column`'s row a facet if it alone can be broken; else return what blocks."""
        i = self.table.column_label[column]
        if self.verdict[i] != UNDECIDED:
            return NONE
        line = self.table.blocking_line(column, -1.0, NONE)
        if line == NONE or self.table.step > self.tolerance[i]:
            self.verdict[i] = FACET
            return NONE
        return line

    def _drop_redundant(self) -> None:
        """Remove the undecided rows that are at their minimum at this vertex."""
        self.table.store_least_entries()
        for line in range(self.table.lines - 1, -1, -1):
            if self.table.scratch[line] >= -self.table.give[line]:
                i = self.table.line_label[line]
                if self.verdict[i] == UNDECIDED and self.table.value[line] >= -self.tolerance[i]:
                    self.verdict[i] = REDUNDANT
                    self.table.remove_line(line)

    def _nearest_undecided(self) -> int:
        """Return the undecided row with the least slack here, relative to that at the centre."""
        for column in range(self.table.columns):
            if self.verdict[self.table.column_label[column]] == UNDECIDED:
                return self.table.column_label[column]
        best = NONE
        least = 0.0
        for line in range(self.table.lines):
            i = self.table.line_label[line]
            left = self.table.value[line] / self.table.span[i]
            if self.verdict[i] == UNDECIDED and (best == NONE or left < least):
                best = i
                least = left
        return best

    def _decide(self, i: int) -> None:
        """Lower the slack of row `i`, as if it were absent, until it is broken or stuck."""
        for turn in range(self._most_turns()):
            lowered = self._line_of(i)
            if lowered == NONE:
                column = self._column_of(i)
                line = self._try_as_facet(column)
            else:
                if self.table.value[lowered] < -self.tolerance[i]:
                    break
                column = self.table.improving_column(lowered, -1.0, 0.0, turn)
                if column == NONE:
                    self.verdict[i] = REDUNDANT
                    self.table.remove_line(lowered)
                    return
                line = self.table.blocking_line(column, 1.0, lowered)
                if (
                    self.table.value[lowered] + self.table.step * self.table.entry[column, lowered]
                    < -self.tolerance[i]
                ):
                    line = NONE
            if line == NONE:
                break
            entering = self.table.line_label[line]
            self._advance(line, column)
            column = self._column_of(entering)
            if column != NONE:
                self._try_as_facet(column)
            self._drop_redundant()
            if self.verdict[i] != UNDECIDED:
                return
        self.verdict[i] = FACET  # also when the turns run out: an extra row does no harm

    def assign(self, rows: Array, flipped: int) -> bool:
        """Take `rows`, negating row `flipped` unless it is `NONE`; say if they have an interior."""
        self.clear(rows.shape[0] + 1)
        for i in range(rows.shape[0]):
            for j in range(self.width):
                self.row[i, j] = -rows[i, j] if i == flipped else rows[i, j]
            self.push()
        for j in range(self.width):
            self.row[self.count, j] = 1.0 if j == self.width - 1 else 0.0
        self.push()
        return self.has_interior()


def interior_point(rows: Array) -> Array | None:
    """Return a point well inside {t : rows @ (t, 1) ≥ 0}, or None. No row may be zero."""
    cone = Cone(len(rows) + 1, rows.shape[1])
    if not cone.assign(np.ascontiguousarray(rows), NONE):
        return None
    centre = np.asarray(cone.centre)
    return centre[: cone.width - 1] / centre[cone.width - 1]


def facets(rows: Array) -> Flags | None:
    """Return which rows of {t : rows @ (t, 1) ≥ 0} are facets, or None if it has no interior."""
    cone = Cone(len(rows) + 1, rows.shape[1])
    if not cone.assign(np.ascontiguousarray(rows), NONE):
        return None
    cone.find_facets()
    return np.asarray(cone.verdict)[: len(rows)] == FACET

"""A dense simplex tableau: the pivot and the choice of its row and column.

Line i of the tableau says how one quantity depends on the variables of the columns::

    value[i] + Σ_j entry[j, i] * variable_j

The variables are zero at the current vertex. A line or column is labelled with the row of
the polyhedron whose slack it is, or `FREE`. The first `watched` lines are only carried
along; the others must stay non-negative.
"""

import cython
import numpy as np

if not cython.compiled:
    from math import fabs

#: The label of a line or column that belongs to no row of the polyhedron.
FREE = -1
#: The index that stands for no line or column.
NONE = -1

#: A step longer than one over this is blocked only by rounding.
NO_END = 1e-13
#: A line that falls more slowly than this, or than ten times its give, blocks nothing. At a
#: degenerate vertex, the rounding of a zero would otherwise become the pivot.
FLAT = 1e-14
#: A pivot this large is taken without looking for a larger one.
SAFE_PIVOT = 0.01


class Tableau:
    """A workspace for a tableau of up to `lines` lines over up to `columns` variables."""

    def __init__(self, lines: int, columns: int) -> None:
        lines += -lines % 4  # so that every column is aligned for vector instructions
        self.entry = np.zeros((columns, lines))
        self.value = np.zeros(lines)
        self.give = np.zeros(lines)  # how far below zero a line may go, for a better pivot
        self.line_label = np.zeros(lines, dtype=np.intp)
        self.column_give = np.zeros(columns)
        self.column_label = np.zeros(columns, dtype=np.intp)
        self.span = np.ones(lines)  # by label: how far a slack typically moves
        self.scratch = np.zeros(lines)
        self.lines = 0
        self.columns = 0
        self.watched = 0
        self.step = 0.0
        self.recovery = 1.0

    def blocking_line(self, column: int, sign: float, ignored: int) -> int:
        """Return the line that stops `column` moving towards `sign`, with the distance in `step`.

        Among lines that stop it within their `give`, the steepest makes the safest pivot.
        """
        first = self.watched
        lines = self.lines
        for i in range(first, lines):
            slope = -sign * self.entry[column, i] - FLAT - 10.0 * self.give[i]
            self.scratch[i] = slope / (fabs(self.value[i]) + self.give[i])
        if ignored != NONE:
            self.scratch[ignored] = 0.0
        best, urgency = NONE, 0.0  # the longest allowed step is 1 / urgency
        for i in range(first, lines):
            best = i if self.scratch[i] > urgency else best
            urgency = max(urgency, self.scratch[i])
        if best == NONE or urgency < NO_END:
            return NONE
        steepest = -sign * self.entry[column, best]
        for i in range(first, lines if steepest < SAFE_PIVOT else first):
            slope = -sign * self.entry[column, i]
            if self.value[i] * urgency <= slope and slope > steepest and i != ignored:
                best = i
                steepest = slope
        self.step = max(self.value[best], 0.0) / steepest
        return best

    def improving_column(self, line: int, sign: float, least: float, turn: int) -> int:
        """Return a column that moves `line` towards `sign` at a rate above `least`.

        It is the steepest over its `span`, until `turn` is so high that the pivots may be
        cycling; then the choice rotates.
        """
        best = NONE
        most = 0.0
        for j in range(self.columns):
            rate = sign * self.entry[j, line]
            gain = rate * self.span[self.column_label[j]] if rate > least else 0.0
            if turn > 4 * self.columns + 20 and gain > 0.0:
                gain = 1.0 + (j + 7) * (turn + 3) % 101
            best = j if gain > most else best
            most = max(most, gain)
        return best

    def pivot(self, line: int, column: int) -> None:
        """Move along `column` until `line` is zero, and exchange the two."""
        lines = self.lines
        inverse = 1.0 / self.entry[column, line]
        for i in range(lines):
            self.entry[column, i] *= inverse
        for j in range(self.columns):
            factor = self.entry[j, line]
            if j != column and factor != 0.0:
                for i in range(lines):
                    self.entry[j, i] -= factor * self.entry[column, i]
                self.entry[j, line] = -factor * inverse
        factor = self.value[line]
        for i in range(lines):
            self.value[i] -= factor * self.entry[column, i]
        self.value[line] = -factor * inverse
        self.entry[column, line] = inverse
        self.line_label[line], self.column_label[column] = (
            self.column_label[column],
            self.line_label[line],
        )
        self.give[line], self.column_give[column] = self.column_give[column], self.give[line]
        # The basis's determinant, relative to the smallest it has been: the factor by which
        # the rounding made there now exceeds that of a fresh tableau.
        self.recovery = max(1.0, self.recovery / fabs(inverse))

    def advance(self, line: int, column: int) -> None:
        """Pivot on a blocking line, never backwards."""
        self.value[line] = max(self.value[line], 0.0)
        self.pivot(line, column)

    def remove_line(self, line: int) -> None:
        """Drop `line`; the last one takes its place."""
        self.lines -= 1
        last = self.lines
        for j in range(self.columns):
            self.entry[j, line] = self.entry[j, last]
        self.value[line] = self.value[last]
        self.give[line] = self.give[last]
        self.line_label[line] = self.line_label[last]

    def remove_column(self, column: int) -> None:
        """Hold the variable of `column` at zero; the last column takes its place."""
        self.columns -= 1
        last = self.columns
        for i in range(self.lines):
            self.entry[column, i] = self.entry[last, i]
        self.column_label[column] = self.column_label[last]
        self.column_give[column] = self.column_give[last]

    def largest_entry(self, column: int) -> float:
        """Return the largest size of `column` among the lines that are not watched."""
        largest = 0.0
        for i in range(self.watched, self.lines):
            largest = max(largest, fabs(self.entry[column, i]))
        return largest

    def store_least_entries(self) -> None:
        """Put each line's most negative entry, or zero, into `scratch`."""
        lines = self.lines
        for i in range(lines):
            self.scratch[i] = 0.0
        for j in range(self.columns):
            for i in range(lines):
                self.scratch[i] = min(self.scratch[i], self.entry[j, i])

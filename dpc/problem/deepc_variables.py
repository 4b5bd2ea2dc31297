"""The QP in a, on a basis of the combinations of recorded columns that matter.

A part of a that the Hankel matrix maps to zero changes no signal and only adds to the
regularisers, so the optimum lies in the matrix's row space, however long the record is. That
space has two orthogonal parts. The first is the row space of (W_p; U_f), onto which Π
projects; the second holds what else Y_f has, and is empty on exact data. The variables g are
coordinates in both, scaled so that the signals are well conditioned in them.

The cost is only semidefinite in g, but it is definite where the equalities hold. Adding the
squares of the equalities, which are zero there, makes it definite with no bias.
"""

import numpy as np

from dpc.common.arrays import Array, Indices
from dpc.data.matrices import DataMatrices
from dpc.data.rank import row_space
from dpc.formulation.options import Options
from dpc.formulation.parametrisation import Parametrisation
from dpc.layout import Layout
from dpc.prediction.multi_step import scaled_predictor
from dpc.prediction.velocity_form import VelocityForm, as_levels

#: A window is off the recorded behaviour if it misses it by this share of its size.
CONSISTENCY_TOLERANCE = 1e-6


class Combinations:
    """The variables g for one record, and the way back from g to a."""

    def __init__(self, data: DataMatrices, options: Options, layout: Layout) -> None:
        self._layout = layout
        self._data = data
        self._options = options
        matrix = data.matrix
        past, inputs, outputs = data.rows
        known = np.concatenate([past, inputs])
        left, values, right = row_space(matrix, known, data.level)
        explained = matrix.factor[outputs] @ right.T / values
        rest = matrix.factor[outputs] - explained * values @ right
        rest_left, rest_values, _ = np.linalg.svd(rest, full_matrices=False)
        kept = rest_values > data.floor

        # The scaled signals, and the length of a, per unit of g.
        self._signals = np.zeros((len(matrix.factor), len(values) + kept.sum()))
        self._signals[known, : len(values)] = left
        self._signals[outputs] = np.hstack([explained, rest_left[:, kept]])
        self._length = 1 / np.concatenate([values, rest_values[kept]])
        self._in_first_part = np.arange(len(self._length)) < len(values)
        # a = Hankelᵀ @ dual @ g.
        self._dual = np.zeros_like(self._signals)
        self._dual[known, : len(values)] = left
        self._dual[outputs, len(values) :] = rest_left[:, kept]
        self._dual[known, len(values) :] = -left @ explained.T @ rest_left[:, kept]
        self._dual *= self._length**2

        self._predicted = self._signals[outputs]
        if options.order is not None or options.direct_term is not None:
            O, K, T = scaled_predictor(data, options.order, options.direct_term)
            structured = O @ K @ left[: len(past)] + T @ left[len(past) :]
            self._predicted = np.hstack([structured, rest_left[:, kept]])

        # The window, or its increments, in scaled units, over (ξ, 1).
        self._increments = VelocityForm.from_layout(layout)
        window = self._increments.window if options.offset_free else np.eye(len(past))
        self._window = np.column_stack([window, -matrix.offset[past]]) / matrix.scale[past, None]
        self._hard = len(past) if options.lambda_y is None else data.past * matrix.m
        self._reachable = row_space(matrix, past[: self._hard], data.level)[0]
        self.reaches_every_window = self._reachable.shape[1] == self._hard

    def variables(self, influence: Array, window: Array) -> Parametrisation:
        """Return the maps over (g, `window`), of all outputs; `influence` is the predictor's."""
        data = self._data
        options = self._options
        matrix = data.matrix
        past, inputs, outputs = data.rows
        n = len(self._length)
        width = self._window.shape[1]

        def signal(scaled: Array, rows: Indices) -> Array:
            """Return the map to the Hankel matrix's `rows` unscaled, from the `scaled` one."""
            constant = np.outer(matrix.offset[rows], np.eye(1, width, width - 1))
            return np.hstack([matrix.scale[rows, None] * scaled, constant])

        u, y = signal(self._signals[inputs], inputs), signal(self._predicted, outputs)
        if options.offset_free:
            u = as_levels(u, self._increments.last_input)
            y = as_levels(y, self._increments.last_output)

        mismatch = np.hstack([self._signals[past], -self._window])
        equalities = self._reachable.T @ mismatch[: self._hard]
        soft = matrix.scale[past[self._hard :], None] * mismatch[self._hard :]
        norm = np.sqrt(options.lambda_g + options.lambda_proj * ~self._in_first_part) * self._length
        penalty = [
            np.sqrt(options.lambda_y or 0.0) * soft,
            norm[:, None] * np.eye(n, n + width),
            self._cost_size(u[:, :n], y[:, :n]) * equalities,
        ]
        free = not data.exact or options.lambda_y is not None
        influence = y[:, :n] if free else influence
        decision = np.eye(n, n + window.shape[1])
        return Parametrisation(
            window[:-1], u, y, np.vstack(penalty), equalities, decision, influence
        )

    def misfit(self, xi: Array) -> float:
        """Return how far `xi` is from all recorded windows, relative to its size; 0 if near."""
        rows = self._window[: self._hard]
        window = rows[:, :-1] @ xi + rows[:, -1]
        missed = np.linalg.norm(window - self._reachable @ (self._reachable.T @ window))
        size = np.linalg.norm(np.abs(rows[:, :-1]) @ np.abs(xi) + np.abs(rows[:, -1]))
        # A loop that has settled leaves a window of rounding alone, far below the record's size.
        allowed = max(CONSISTENCY_TOLERANCE, 100 * self._data.level) * (size + 1e-3)
        return float(missed / size) if missed > allowed else 0.0

    def a(self, g: Array) -> Array:
        """Return the least-norm a for `g`, one entry per recorded column."""
        matrix = self._data.matrix
        target = self._signals @ g
        a = np.zeros(matrix.columns)
        step = g
        for _ in range(3):  # the dual squares the condition number, and refining undoes that
            a += matrix.combination(self._dual @ step)
            step = np.linalg.lstsq(self._signals, target - matrix.times(a), rcond=None)[0]
        return a + matrix.mean_column_weights() if matrix.affine else a

    def as_matrices(self) -> tuple[Array, Array, Array]:
        """Return A and a₀ in ``a(g)`` = A g + a₀, and columns that span all of a with an effect."""
        origin = self.a(np.zeros(len(self._length)))
        A = np.column_stack([self.a(g) - origin for g in np.eye(len(self._length))])
        return A, origin, np.column_stack([A, origin]) if self._data.matrix.affine else A

    def _cost_size(self, u: Array, y: Array) -> float:
        """Return the size of the cost per unit of g: a weight for the equalities that suits it."""
        options = self._options
        m = self._layout.inputs
        p = self._layout.outputs
        u = u[self._layout.stacked(self._layout.commanded)]
        parts = ((options.R, m, u), (options.R_rate, m, u), (options.Q, p, y))
        squares = (
            np.sum((w.root(k) @ rows.reshape(-1, k, rows.shape[1])) ** 2) for w, k, rows in parts
        )
        return float(np.sqrt(sum(squares) / u.shape[1]))

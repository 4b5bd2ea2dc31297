"""Quick ARX fits at operating points, tried on samples that they were not fitted to.

Each fit has a constant of its own, and so shows the plant's local gain. They decide whether to
schedule, where the points lie, and how much weight each gives to its neighbours' samples.

A `channel` counts over the record's inputs and then its outputs. It names the signal whose level
defines the operating points.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dpc.common.arrays import Array, Flags, Indices, ones_where_zero
from dpc.data.trajectory import Trajectory
from dpc.identification.diagnosis import Diagnosis
from dpc.identification.excerpt import even_excerpt
from dpc.identification.local_records import (
    borrowing_matrix,
    interpolation_weights,
    newest_acting_age,
)

#: Fits are compared by their predictions up to this many samples ahead.
PREDICTED_SAMPLES = 10
#: The record is cut into this many blocks.
BLOCKS = 40
#: The blocks are dealt into this many folds, and each fold is held out in turn.
FOLDS = 4
#: The window leaves at least this many of the whole record's samples for each coefficient.
SAMPLES_PER_COEFFICIENT = 16
#: The outer points leave this share of the samples outside, on either side.
OUTSIDE_SHARE = 0.02
#: How quickly the plant changes is seen from fits at this many points.
GRID_POINTS = 13
#: A point gives one of these weights to its neighbours' samples: the largest that does no harm.
NEIGHBOUR_WEIGHTS = 1.0, 0.3, 0.1, 0.03
#: A weight does harm if it raises −2 log likelihood of the held-out samples by more than this.
HARMFUL_MISFIT = 2.0
#: A point takes in at least this many samples for each coefficient, whatever is held out.
LEAST_SAMPLES_PER_COEFFICIENT = 4


def evenly_spaced(values: Array, count: int) -> Array:
    """Return `count` evenly spaced points over the range of `values`, without its extremes."""
    low, high = np.quantile(values, [OUTSIDE_SHARE, 1 - OUTSIDE_SHARE])
    return np.linspace(low, high, count)


@dataclass(frozen=True, eq=False)
class CrossValidation:
    """A record cut into overlapping stretches, each a window and the samples to be predicted."""

    levels: Array  # (stretches, samples, channels), the inputs first
    m: int  # the number of inputs
    direct: Flags  # for each output, whether u(k) acts on y(k)

    @classmethod
    def from_records(
        cls, records: list[Trajectory], diagnosis: Diagnosis
    ) -> "CrossValidation | None":
        """Cut `records` into stretches; return None if they are exact, or too short for that."""
        if diagnosis.arx_fit is None or diagnosis.direct is None:
            return None
        tables = [np.vstack([piece.inputs, piece.outputs]).T for piece in even_excerpt(records)]
        longest_window = sum(map(len, tables)) // (SAMPLES_PER_COEFFICIENT * tables[0].shape[1])
        depth = min(diagnosis.best_window + 2, longest_window) + PREDICTED_SAMPLES
        views = [sliding_window_view(rows, depth, axis=0) for rows in tables if len(rows) >= depth]
        if longest_window < 2 or sum(map(len, views)) < 2 * BLOCKS:
            return None
        levels = np.concatenate(views).transpose(0, 2, 1)
        return cls(levels, len(records[0].inputs), diagnosis.direct)

    @property
    def past(self) -> int:
        """The length of the fits' window, in samples."""
        return self.levels.shape[1] - PREDICTED_SAMPLES

    @cached_property
    def blocks(self) -> Indices:
        """The number of the block that each stretch belongs to."""
        return np.arange(len(self.levels)) * BLOCKS // len(self.levels)

    def even_points(self, channel: int, count: int) -> Array:
        """Return `count` operating points, evenly spaced over the logged range of a signal."""
        return evenly_spaced(self._level(self.levels, self.past, channel), count)

    def adapted_points(self, channel: int, count: int) -> Array:
        """Return `count` operating points of a signal, closer where the plant changes quickly.

        None of them lies in a range that the log does not cover.
        """
        grid = self.even_points(channel, GRID_POINTS)
        moments = self.moments(channel, grid)
        weights = self.neighbour_weights(channel, grid, moments)
        coefficients = self._coefficients(moments.sum(axis=0), weights)
        steps = self._step_responses(coefficients, 2 * PREDICTED_SAMPLES).reshape(GRID_POINTS, -1)
        sizes = np.linalg.norm(steps, axis=1)
        differences = np.linalg.norm(np.diff(steps, axis=0), axis=1)
        changes = differences / ones_where_zero(sizes[1:] + sizes[:-1])
        is_logged = np.histogram(self._level(self.levels, self.past, channel), grid)[0] > 0
        distance = np.append(0, np.cumsum((changes + changes.mean() + 1e-9) * is_logged))
        return np.interp(np.linspace(0, distance[-1], count), distance, grid)

    def nearest_counts(self, channel: int, points: Array) -> Indices:
        """Count, for each of the `points`, the stretches that are nearer to it than to another."""
        return np.sum(self._shares(channel, points) >= 0.5, axis=0)

    def moments(self, channel: int, points: Array) -> Array:
        """Return the weighted sums of products that least squares needs, by fold and by point.

        The shape is (folds, points, n + p, n + p), for n regressors and p outputs.
        """
        rows = self._rows
        shares = self._shares(channel, points)
        moments = np.zeros((FOLDS, len(points), rows.shape[1], rows.shape[1]))
        for fold, point in np.ndindex(moments.shape[:2]):
            near = (self.blocks % FOLDS == fold) & (shares[:, point] > 0)
            moments[fold, point] = (rows[near].T * shares[near, point]) @ rows[near]
        return moments

    def neighbour_weights(self, channel: int, points: Array, moments: Array) -> Array:
        """Return the largest weight that each point can give its neighbours' samples without harm.

        Harm is judged by the one-step errors on held-out samples, which follow from `moments`.
        """
        p = len(self.direct)
        counts = self._shares(channel, points).sum(axis=0)
        misfits = []
        for weight in NEIGHBOUR_WEIGHTS:
            weights = np.full(len(points), weight)
            coefficients = self._coefficients(moments.sum(axis=0) - moments, weights)
            minus_outputs = np.broadcast_to(-np.eye(p), (*coefficients.shape[:2], p, p))
            to_error = np.concatenate([coefficients, minus_outputs], 2)
            squares = np.sum(to_error * (moments @ to_error), axis=(0, 2))
            misfit = counts * np.log(squares.clip(0) + 1e-12 * counts[:, None] + 1e-300).sum(1)
            needed = LEAST_SAMPLES_PER_COEFFICIENT * coefficients.shape[2]
            is_allowed = (borrowing_matrix(weights) @ counts >= needed) | (weight == 1)
            misfits.append(np.where(is_allowed, misfit, np.inf))
        is_harmless = np.array(misfits) <= np.min(misfits, axis=0) + HARMFUL_MISFIT
        return np.array(NEIGHBOUR_WEIGHTS)[np.argmax(is_harmless, axis=0)]

    def held_out_errors(self, channel: int, points: Array, moments: Array, weights: Array) -> Array:
        """Return the squared errors of predicting each block from fits to the other folds.

        The shape is (blocks, samples ahead, p). The prediction blends the fits at the `points` as
        the signal moves, and `weights` are those that the points give to their neighbours.
        """
        m = self.m
        by_fold = self._coefficients(moments.sum(axis=0) - moments, weights)
        means, deviations = self._means_and_deviations
        scaled_points = (points - means[channel]) / deviations[channel]
        squares = np.zeros((BLOCKS, PREDICTED_SAMPLES, len(self.direct)))
        for fold, coefficients in enumerate(by_fold):
            held_out = np.flatnonzero(self.blocks % FOLDS == fold)[::2]
            signals = self._scaled[held_out]
            for k in range(self.past, self.past + PREDICTED_SAMPLES):
                level = self._level(signals, k, channel)
                shares = interpolation_weights(level, scaled_points).T[..., None]
                at_points = self._regressors(signals, k) @ coefficients
                signals[:, k, m:] = np.sum(shares * at_points, axis=0)
            errors = (signals - self._scaled[held_out])[:, self.past :, m:]
            np.add.at(squares, self.blocks[held_out], errors**2)
        return squares

    def _shares(self, channel: int, points: Array) -> Array:
        """Return the share of each stretch in each of the `points`, as (stretches, points)."""
        return interpolation_weights(self._level(self.levels, self.past, channel), points)

    def _coefficients(self, moments: Array, neighbour_weights: Array) -> Array:
        """Solve for each point's ARX coefficients, (…, points, n, p), from its `moments`."""
        p = len(self.direct)
        pooled = np.einsum("ij,...jab->...iab", borrowing_matrix(neighbour_weights), moments)
        gram = pooled[..., :-p, :-p]
        ridge = 1e-13 * np.trace(gram, axis1=-2, axis2=-1)[..., None, None] + 1e-300
        return np.linalg.solve(gram + ridge * np.eye(gram.shape[-1]), pooled[..., :-p, -p:])

    def _step_responses(self, coefficients: Array, samples: int) -> Array:
        """Return the scaled step responses of fits with `coefficients`, (points, m, samples, p)."""
        m = self.m
        signals = np.zeros((len(coefficients), m, self.past + samples, self.levels.shape[2]))
        signals[:, :, self.past :, :m] = np.eye(m)[:, None]
        for k in range(self.past, self.past + samples):
            signals[:, :, k, m:] = self._regressors(signals, k)[..., :-1] @ coefficients[:, :-1]
        return signals[:, :, self.past :, m:]

    def _level(self, signals: Array, k: int, channel: int) -> Array:
        """Return for each stretch of `signals` the newest value of `channel` that acts on y(k)."""
        age = newest_acting_age(channel, self.m, bool(self.direct.any()))
        return signals[:, k - age, channel]

    @cached_property
    def _means_and_deviations(self) -> tuple[Array, Array]:
        """The mean and the standard deviation of each signal, by which it is scaled."""
        return self.levels[:, 0].mean(axis=0), ones_where_zero(self.levels[:, 0].std(axis=0))

    @cached_property
    def _scaled(self) -> Array:
        """The stretches, with each signal scaled to a mean of zero and a deviation of one."""
        means, deviations = self._means_and_deviations
        return (self.levels - means) / deviations

    @cached_property
    def _rows(self) -> Array:
        """A row for each stretch: the regressors, and then the outputs that they should predict."""
        targets = self._scaled[:, self.past, self.m :]
        return np.hstack([self._regressors(self._scaled, self.past), targets])

    def _regressors(self, signals: Array, k: int) -> Array:
        """Return what predicts y(k) in `signals`: the window, u(k) if it acts at once, and 1."""
        window = signals[..., k - self.past : k, :].reshape(*signals.shape[:-2], -1)
        present_inputs = signals[..., k, : self.m * self.direct.any()]
        one = np.ones((*window.shape[:-1], 1))
        return np.concatenate([window, present_inputs, one], axis=-1)

"""Quick one-step models at operating points, tried on samples that they were not fitted to.

Each has a constant of its own, and so the plant's local gain. They decide whether to schedule,
where the points lie, and how much weight each gives its neighbours' samples.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dpc.common.arrays import Array, Flags, Indices, ones_where_zero
from dpc.data.trajectory import Trajectory
from dpc.identification.diagnosis import Diagnosis
from dpc.identification.local_records import age_of, nearness, spread_pieces, weight_matrix

#: Models are compared so many samples ahead.
AHEAD = 10
#: The samples are cut into so many blocks, which are held out in turn in so many groups.
BLOCKS, FOLDS = 40, 4
#: The window leaves at least so many of the whole record's samples for each coefficient.
SAMPLES_PER_COEFFICIENT = 16
#: The outer points leave this share of the samples outside, on either side.
OUTSIDE = 0.02
#: How quickly the plant changes is seen from so many points.
GRID = 13
#: A point takes one of these shares of its neighbours' samples: the most that does no harm.
NEIGHBOUR_WEIGHTS = 1.0, 0.3, 0.1, 0.03
#: Harm is a rise of the held-out error that is beyond this, in units of twice the log likelihood.
HARM = 2.0
#: A point takes in at least so many samples for each coefficient, whatever is held out.
LEAST_PER_COEFFICIENT = 4


def evenly(values: Array, count: int) -> Array:
    """So many points over the range of `values`."""
    low, high = np.quantile(values, [OUTSIDE, 1 - OUTSIDE])
    return np.linspace(low, high, count)


@dataclass(frozen=True, eq=False)
class LocalModels:
    """Stretches of a record: `past` samples before sample k, and `AHEAD` from there on."""

    levels: Array  # (stretches, samples, channels), the inputs first
    m: int
    direct: Flags

    @classmethod
    def from_records(cls, records: list[Trajectory], diagnosis: Diagnosis) -> "LocalModels | None":
        """None if the records are exact, or too short."""
        if diagnosis.model is None or diagnosis.direct is None:
            return None
        tables = [np.vstack([x.inputs, x.outputs]).T for x in spread_pieces(records)]
        carried = sum(map(len, tables)) // (SAMPLES_PER_COEFFICIENT * tables[0].shape[1])
        depth = min(diagnosis.model.past + 2, carried) + AHEAD
        views = [sliding_window_view(x, depth, axis=0) for x in tables if len(x) >= depth]
        if carried < 2 or sum(map(len, views)) < 2 * BLOCKS:
            return None
        levels = np.concatenate(views).transpose(0, 2, 1)
        return cls(levels, len(records[0].inputs), diagnosis.direct)

    @property
    def past(self) -> int:
        """The models' window."""
        return self.levels.shape[1] - AHEAD

    @cached_property
    def blocks(self) -> Indices:
        """That of each stretch."""
        return np.arange(len(self.levels)) * BLOCKS // len(self.levels)

    def evenly(self, channel: int, count: int) -> Array:
        """So many points over the logged range."""
        return evenly(self._level(self.levels, self.past, channel), count)

    def placed(self, channel: int, count: int) -> Array:
        """The same, but closer where the plant changes quickly, and none in the log's gaps."""
        grid = self.evenly(channel, GRID)
        moments = self.moments(channel, grid)
        models = self.fitted(moments.sum(axis=0), self.neighbour_weights(channel, grid, moments))
        steps = self._step_responses(models, 2 * AHEAD).reshape(GRID, -1)
        sizes = np.linalg.norm(steps, axis=1)
        changes = np.linalg.norm(np.diff(steps, axis=0), axis=1) / ones_where_zero(
            sizes[1:] + sizes[:-1]
        )
        logged = np.histogram(self._level(self.levels, self.past, channel), grid)[0] > 0
        way = np.append(0, np.cumsum((changes + changes.mean() + 1e-9) * logged))
        return np.interp(np.linspace(0, way[-1], count), way, grid)

    def shares(self, channel: int, points: Array) -> Array:
        """Of each stretch in each point."""
        return nearness(self._level(self.levels, self.past, channel), points)

    def nearest_counts(self, channel: int, points: Array) -> Indices:
        """For each point, the stretches that are nearer to it than to any other."""
        return np.sum(self.shares(channel, points) >= 0.5, axis=0)

    def moments(self, channel: int, points: Array) -> Array:
        """The products of the regressors and the targets, (folds, points, n + p, n + p)."""
        rows, shares = self._rows, self.shares(channel, points)
        found = np.zeros((FOLDS, len(points), *rows.shape[1:] * 2))
        for fold, point in np.ndindex(found.shape[:2]):
            near = (self.blocks % FOLDS == fold) & (shares[:, point] > 0)
            found[fold, point] = (rows[near].T * shares[near, point]) @ rows[near]
        return found

    def fitted(self, moments: Array, weights: Array) -> Array:
        """The coefficients, (…, points, n, p), for `moments` of the shape (…, points, …, …)."""
        taken, p = np.einsum("ij,...jab->...iab", weight_matrix(weights), moments), len(self.direct)
        gram = taken[..., :-p, :-p]
        ridge = 1e-13 * np.trace(gram, axis1=-2, axis2=-1)[..., None, None] + 1e-300
        return np.linalg.solve(gram + ridge * np.eye(gram.shape[-1]), taken[..., :-p, -p:])

    def neighbour_weights(self, channel: int, points: Array, moments: Array) -> Array:
        """For each point, the share that it takes of its neighbours' samples."""
        p, counts = len(self.direct), self.shares(channel, points).sum(axis=0)
        misfits, enough = [], []
        for weights in np.outer(NEIGHBOUR_WEIGHTS, np.ones(len(points))):
            found = self.fitted(moments.sum(axis=0) - moments, weights)
            errors = np.concatenate(
                [found, np.broadcast_to(-np.eye(p), (*found.shape[:2], p, p))], 2
            )
            squares = np.sum(errors * (moments @ errors), axis=(0, 2))
            misfits.append(
                counts * np.log(squares.clip(0) + 1e-12 * counts[:, None] + 1e-300).sum(1)
            )
            enough.append(weight_matrix(weights) @ counts >= LEAST_PER_COEFFICIENT * found.shape[2])
        misfit = np.where(
            np.array(enough) | np.eye(len(NEIGHBOUR_WEIGHTS), 1, dtype=bool), misfits, np.inf
        )
        return np.array(NEIGHBOUR_WEIGHTS)[np.argmax(misfit <= misfit.min(axis=0) + HARM, axis=0)]

    def held_out_errors(self, channel: int, points: Array, moments: Array, weights: Array) -> Array:
        """The squared errors of each block up to `AHEAD` samples ahead, (blocks, samples, p).

        The models follow the signal from sample to sample.
        """
        models, m = self.fitted(moments.sum(axis=0) - moments, weights), self.m
        points = (points - self._usual[0][channel]) / self._usual[1][channel]
        squares = np.zeros((BLOCKS, AHEAD, len(self.direct)))
        for fold, own in enumerate(models):
            chosen = np.flatnonzero(self.blocks % FOLDS == fold)[::2]
            signals = self._scaled[chosen]
            for k in range(self.past, self.past + AHEAD):
                shares = nearness(self._level(signals, k, channel), points).T[..., None]
                signals[:, k, m:] = np.sum(shares * (self._regressors(signals, k) @ own), axis=0)
            missed = (signals - self._scaled[chosen])[:, self.past :, m:]
            np.add.at(squares, self.blocks[chosen], missed**2)
        return squares

    def _step_responses(self, models: Array, samples: int) -> Array:
        """Of the scaled signals, (points, m, samples, p)."""
        m = self.m
        signals = np.zeros((len(models), m, self.past + samples, self.levels.shape[2]))
        signals[:, :, self.past :, :m] = np.eye(m)[:, None]
        for k in range(self.past, self.past + samples):
            signals[:, :, k, m:] = self._regressors(signals, k)[..., :-1] @ models[:, :-1]
        return signals[:, :, self.past :, m:]

    def _level(self, signals: Array, k: int, channel: int) -> Array:
        return signals[:, k - age_of(channel, self.m, bool(self.direct.any())), channel]

    @cached_property
    def _usual(self) -> tuple[Array, Array]:
        return self.levels[:, 0].mean(axis=0), ones_where_zero(self.levels[:, 0].std(axis=0))

    @cached_property
    def _scaled(self) -> Array:
        return (self.levels - self._usual[0]) / self._usual[1]

    @cached_property
    def _rows(self) -> Array:
        targets = self._scaled[:, self.past, self.m :]
        return np.hstack([self._regressors(self._scaled, self.past), targets])

    def _regressors(self, signals: Array, k: int) -> Array:
        window = signals[..., k - self.past : k, :].reshape(*signals.shape[:-2], -1)
        now, one = signals[..., k, : self.m * self.direct.any()], np.ones((*window.shape[:-1], 1))
        return np.concatenate([window, now, one], axis=-1)

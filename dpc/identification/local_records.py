"""Hankel matrices that are local to the operating points of one signal.

Each column counts for its two nearest points, by how near the signal is to them. One pass over the
records gives a factor for every point. A point then borrows from the others by taking in a share of
their factors, which needs no further pass.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from dpc.common.arrays import Array, ones_where_zero
from dpc.data.hankel import PANEL_ROWS, Hankel, by_row, stretches
from dpc.data.trajectory import Trajectory, signals_of
from dpc.identification.arx import SHORT_WINDOW, USUAL_WINDOW
from dpc.identification.diagnosis import Diagnosis, local_diagnosis
from dpc.identification.excerpt import even_excerpt

#: A local model's window leaves this many samples for each coefficient. A nonlinear plant's errors
#: come in bursts, so that is more than a linear record needs.
SAMPLES_PER_COEFFICIENT = 10


def interpolation_weights(values: Array, points: Array) -> Array:
    """Return each value's share in each of the `points`, as (values, points).

    A value is shared linearly between its two neighbours. Beyond the ends, one point takes it all.
    """
    return np.column_stack([np.interp(values, points, hat) for hat in np.eye(len(points))])


def newest_acting_age(channel: int, m: int, direct: bool) -> int:
    """Return the age, in samples, of the newest value of a signal that can act on y(k).

    `channel` counts over the `m` inputs and then the outputs. With a `direct` term, u(k) acts.
    """
    return 0 if channel < m and direct else 1


def borrowing_matrix(neighbour_weights: Array) -> Array:
    """Return the weight that each point gives to each point's samples, as (points, points).

    Point i gives ``neighbour_weights[i]`` to its neighbours, its square to the next, and so on.
    """
    places = np.arange(len(neighbour_weights))
    return neighbour_weights[:, None] ** np.abs(places[:, None] - places)


@dataclass(frozen=True, eq=False)
class LocalHankel(Hankel):
    """A Hankel matrix whose columns are weighted by their nearness to one operating point."""

    weight: float = 0.0  # of all columns together

    @property
    def columns(self) -> int:
        """The number of unweighted columns that would have the same weight in all."""
        return int(self.weight)

    def with_more_columns(self, depth: int) -> Hankel:
        """Return the matrix as it is: its weights cannot be computed again for another depth."""
        return self

    def increments(self) -> "LocalHankel":
        """Return the matrix of the signals' changes from one sample to the next."""
        later = self.window(1, self.depth)
        earlier = self.window(0, self.depth - 1)
        changes = self.scale[later, None] * (self.factor[later] - self.factor[earlier])
        mean_squares = np.sum(changes**2, axis=1) / self.weight
        input_rows, output_rows = np.split(mean_squares, [self.m * (self.depth - 1)])
        by_channel = input_rows.reshape(-1, self.m), output_rows.reshape(-1, self.p)
        sizes = np.sqrt(np.hstack([np.tile(rows.mean(axis=0), len(rows)) for rows in by_channel]))
        scale = ones_where_zero(sizes)
        zero = np.zeros(len(scale))
        factor = changes / scale[:, None]
        return replace(
            self, depth=self.depth - 1, factor=factor, offset=zero, scale=scale, origin=zero
        )


@dataclass(frozen=True, eq=False)
class LocalRecords:
    """The records as one operating point sees them: weighted by their nearness to it."""

    records: list[Trajectory]
    before: int  # the samples of a column that lie before its sample k
    depth: int
    factors: Array  # (points, rows + 1, rows + 1), upper triangular; the last column is of ones
    offset: Array
    scale: Array
    shares: Array  # the weight that this point gives to each point's columns

    def matrix(self, before: int, after: int) -> LocalHankel:
        """Return the Hankel matrix of `before` samples up to sample k, and `after` from it on."""
        channels = len(self.records[0].inputs), len(self.records[0].outputs)
        samples = np.hstack([np.arange(self.depth).repeat(count) for count in channels])
        samples -= self.before
        rows = np.flatnonzero((samples >= -before) & (samples < after))
        stacked = np.sqrt(self.shares)[:, None, None] * self.factors[:, :, [*rows, -1]]
        upper = np.array(np.linalg.qr(np.vstack(list(stacked)), mode="r"))
        ones = upper[:, -1].copy()
        return LocalHankel(
            records=self.records,
            depth=before + after,
            factor=upper[:, :-1].T.copy(),
            ones=ones,
            offset=self.offset[rows],
            scale=self.scale[rows],
            balanced=False,
            origin=self.offset[rows],
            weight=ones @ ones,
        )

    def arx_matrix(self, past: int) -> Hankel:
        """Return the centred matrix for an ARX fit with a window of `past` samples."""
        return self.matrix(past, 1).centred()

    @property
    def means(self) -> Array:
        """The mean of each input and then each output, near this point."""
        matrix = self.arx_matrix(1)
        return matrix.offset[matrix.window(0, 1)]

    def diagnosis(self, whole: Diagnosis) -> Diagnosis:
        """Return the `whole` record's diagnosis, with ARX fits to this point's samples."""
        weight = self.shares @ np.sum(self.factors[:, :, -1] ** 2, axis=1)
        affordable = weight * self.depth // (SAMPLES_PER_COEFFICIENT * len(self.offset)) - 1
        has_long_dead_time = whole.best_window > USUAL_WINDOW
        shortest = whole.best_window if has_long_dead_time else SHORT_WINDOW
        past = int(np.clip(affordable, shortest, _longest_window(whole)))
        return local_diagnosis(whole, self.arx_matrix(past))


class Placement(NamedTuple):
    """Where the operating points of one signal lie, and how much each borrows from the others."""

    channel: int  # counted over the record's inputs and then its outputs
    points: Array
    neighbour_weights: Array  # the weight that each point gives to its neighbours' samples
    logged: tuple[float, float]  # the signal's least and greatest value

    def local_records(
        self, records: list[Trajectory], diagnosis: Diagnosis, past: int = 1, horizon: int = 1
    ) -> list[LocalRecords]:
        """Weight `records` for each point, for windows up to `past` and plans up to `horizon`."""
        before = max(past, _longest_window(diagnosis))
        depth = before + horizon
        m = len(records[0].inputs)
        signals = signals_of(even_excerpt(records))
        offset = by_row(signals.mean(1), m, depth)
        scale = by_row(ones_where_zero(signals.std(1)), m, depth)
        channels = by_row(np.arange(len(signals), dtype=float), m, depth)
        age = newest_acting_age(self.channel, m, bool(np.any(diagnosis.direct)))
        level_row = np.flatnonzero(channels == self.channel)[before - age]
        factors = np.zeros((len(self.points), len(offset) + 1, len(offset) + 1))
        for raw in stretches(records, depth):
            block = np.column_stack([(raw - offset) / scale, np.ones(len(raw))])
            for i, shares in enumerate(interpolation_weights(raw[:, level_row], self.points).T):
                near = shares > 0
                if near.any():
                    weighted = block[near] * np.sqrt(shares[near, None])
                    factors[i] = lapack.dtpqrt(
                        0, min(PANEL_ROWS, len(offset)), factors[i], weighted
                    )[0]
        return [
            LocalRecords(records, before, depth, factors, offset, scale, shares)
            for shares in borrowing_matrix(self.neighbour_weights)
        ]


def _longest_window(diagnosis: Diagnosis) -> int:
    """Return the longest window that a local fit may have, given the whole record's `diagnosis`."""
    return max(USUAL_WINDOW, diagnosis.longer_fit.past if diagnosis.longer_fit else 0)

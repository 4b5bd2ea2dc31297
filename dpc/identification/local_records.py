"""Hankel matrices that are local to operating points of one signal.

Each column counts for its two nearest points, by how near the signal is to them. One pass over the
records gives a factor for every point. A point then draws on the others by taking in a share of
theirs, which needs no further pass.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from dpc.common.arrays import Array, ones_where_zero
from dpc.data.hankel import PANEL, Hankel, by_row, stretches
from dpc.data.trajectory import Trajectory, signals_of
from dpc.identification.arx import SHORT_WINDOW, USUAL_WINDOW
from dpc.identification.diagnosis import Diagnosis, at_point

#: A long record is represented by so many evenly spread pieces, of so many samples.
PIECES, PIECE = 24, 250
#: A local model's window leaves this many samples for each coefficient. A nonlinear plant's errors
#: come in bursts, so that is more than a linear record needs.
SAMPLES_PER_COEFFICIENT = 10


def spread_pieces(records: list[Trajectory]) -> list[Trajectory]:
    """All of short records; else pieces from all over them, so that every level shows."""
    if sum(map(len, records)) <= 1.5 * PIECES * PIECE:
        return records
    starts = [(x, k) for x in records for k in range(0, len(x), PIECE)]
    count = PIECES * PIECE * len(starts) // sum(map(len, records))
    chosen = np.linspace(0, len(starts) - 1, count).astype(int)
    return [x[k : k + PIECE] for x, k in (starts[i] for i in chosen)]


def nearness(values: Array, points: Array) -> Array:
    """Each value's share in each point, (values, points): hat functions, flat beyond the ends."""
    return np.column_stack([np.interp(values, points, own) for own in np.eye(len(points))])


def age_of(channel: int, m: int, direct: bool) -> int:
    """How many samples before y(k) the signal's newest value is that acts on it."""
    return 0 if channel < m and direct else 1


def weight_matrix(weights: Array) -> Array:
    """What each point takes of each one's samples, if it takes `weights` of its neighbours'."""
    places = np.arange(len(weights))
    return weights[:, None] ** np.abs(places[:, None] - places)


@dataclass(frozen=True, eq=False)
class LocalHankel(Hankel):
    """Its columns are weighted, and it is not computed from `records` again."""

    weight: float = 0.0  # of all columns together

    @property
    def columns(self) -> int:
        """As many as would have the same weight."""
        return int(self.weight)

    def with_more_columns(self, depth: int) -> Hankel:
        """The matrix itself."""
        return self

    def increments(self) -> "LocalHankel":
        """The matrix of the changes from sample to sample."""
        later, earlier = self.window(1, self.depth), self.window(0, self.depth - 1)
        changes = self.scale[later, None] * (self.factor[later] - self.factor[earlier])
        sizes, split = np.sum(changes**2, axis=1) / self.weight, self.m * (self.depth - 1)
        by_channel = sizes[:split].reshape(-1, self.m), sizes[split:].reshape(-1, self.p)
        scale = np.sqrt(np.hstack([np.tile(x.mean(axis=0), len(x)) for x in by_channel]))
        scale, zero = ones_where_zero(scale), 0 * scale
        factor, depth = changes / scale[:, None], self.depth - 1
        return replace(self, depth=depth, factor=factor, offset=zero, scale=scale, origin=zero)


@dataclass(frozen=True, eq=False)
class LocalRecords:
    """The records as one operating point sees them. A column has samples `before` sample k."""

    records: list[Trajectory]
    before: int
    depth: int
    factors: Array  # (points, rows + 1, rows + 1), upper triangular; the last column is of ones
    offset: Array
    scale: Array
    shares: Array  # that this point takes of each point's columns

    def matrix(self, before: int, after: int) -> LocalHankel:
        """Cut to so many samples on either side of sample k."""
        m, p = len(self.records[0].inputs), len(self.records[0].outputs)
        samples = np.hstack([np.arange(self.depth).repeat(x) for x in (m, p)]) - self.before
        rows = np.flatnonzero((samples >= -before) & (samples < after))
        stacked = np.sqrt(self.shares)[:, None, None] * self.factors[:, :, [*rows, -1]]
        upper = np.array(np.linalg.qr(np.vstack(list(stacked)), mode="r"))
        offset, ones = self.offset[rows], upper[:, -1].copy()
        parts = upper[:, :-1].T.copy(), ones, offset, self.scale[rows]
        return LocalHankel(self.records, before + after, *parts, False, offset, weight=ones @ ones)

    def centred(self, past: int) -> Hankel:
        """The matrix for an ARX model of the levels, with a constant of its own."""
        return self.matrix(past, 1).centred()

    @property
    def means(self) -> Array:
        """Of each input and then each output, near this point."""
        matrix = self.centred(1)
        return matrix.offset[matrix.window(0, 1)]

    def diagnosis(self, whole: Diagnosis) -> Diagnosis:
        """That of the `whole` record, with this point's models."""
        weight = self.shares @ np.sum(self.factors[:, :, -1] ** 2, axis=1)
        carried = weight * self.depth // (SAMPLES_PER_COEFFICIENT * len(self.offset)) - 1
        has_delay = whole.model and whole.model.past > USUAL_WINDOW
        least = whole.model.past if whole.model and has_delay else SHORT_WINDOW
        return at_point(whole, self.centred(int(np.clip(carried, least, _longest_window(whole)))))


class Placement(NamedTuple):
    """Where the operating points of one signal lie."""

    channel: int  # counted over the record's inputs and then its outputs
    points: Array
    neighbour_weights: Array  # the share that each point takes of its neighbours' samples
    logged: tuple[float, float]  # the signal's least and greatest value

    def local_records(
        self, records: list[Trajectory], diagnosis: Diagnosis, past: int = 1, after: int = 1
    ) -> list[LocalRecords]:
        """Those of each point, for windows up to `past`, and so many samples `after` them."""
        before, direct = max(past, _longest_window(diagnosis)), bool(np.any(diagnosis.direct))
        depth, m, table = before + after, len(records[0].inputs), signals_of(spread_pieces(records))
        offset, scale = (
            by_row(table.mean(1), m, depth),
            by_row(ones_where_zero(table.std(1)), m, depth),
        )
        own = np.flatnonzero(by_row(np.arange(len(table), dtype=float), m, depth) == self.channel)
        row = own[before - age_of(self.channel, m, direct)]
        factors = np.zeros((len(self.points), *(len(offset) + 1,) * 2))
        for raw in stretches(records, depth):
            block = np.column_stack([(raw - offset) / scale, np.ones(len(raw))])
            for i, shares in enumerate(nearness(raw[:, row], self.points).T):
                if (near := shares > 0).any():
                    weighted = block[near] * np.sqrt(shares[near, None])
                    factors[i] = lapack.dtpqrt(0, min(PANEL, len(offset)), factors[i], weighted)[0]
        shared = records, before, depth, factors, offset, scale
        return [LocalRecords(*shared, x) for x in weight_matrix(self.neighbour_weights)]


def _longest_window(diagnosis: Diagnosis) -> int:
    """The longest window that a local model of this record may have."""
    return max(USUAL_WINDOW, diagnosis.higher_order.past if diagnosis.higher_order else 0)

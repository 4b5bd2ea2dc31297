"""The stacked Hankel matrix of some records, without ever holding it.

Each column of the matrix is one stretch of `depth` samples: its inputs, oldest first, then
its outputs. An LQ factorisation, accumulated block by block, replaces the columns by at most
as many as there are rows. That changes no range, projection or least-squares fit, and no
norm of a combination of columns.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import lapack
from scipy.ndimage import maximum_filter1d

from dpc.common.arrays import Array, Indices, ones_where_zero
from dpc.data.trajectory import Trajectory

#: Columns per block: enough to keep LAPACK busy, few enough to stay in the cache.
BLOCK = 512
#: Rows that LAPACK eliminates at a time; wider panels are slower at these sizes.
PANEL = 8
#: An input moves in a stretch if it reaches this share of its size there.
MOVING = 0.1


@dataclass(frozen=True, eq=False)
class Hankel:
    """A row's entries are ``(signal − offset) / scale``, each column times its weight."""

    records: list[Trajectory]
    depth: int
    factor: Array  # (rows, k): the matrix, compressed
    ones: Array  # (k,): a row of ones, compressed likewise
    offset: Array  # (rows,)
    scale: Array  # (rows,)
    balanced: bool  # whether large columns are weighted down; else all weights are one
    origin: Array  # (rows,): the offset at which the weights are computed
    affine: bool = False  # whether the mean column has been taken out

    @property
    def m(self) -> int:
        """The number of inputs."""
        return len(self.records[0].inputs)

    @property
    def p(self) -> int:
        """The number of outputs."""
        return len(self.records[0].outputs)

    @property
    def columns(self) -> int:
        """The paper's l."""
        return count_columns(self.records, self.depth)

    def inputs(self, first: int, end: int) -> Indices:
        """The rows of the inputs at samples `first` to `end` − 1."""
        return np.arange(first * self.m, end * self.m)

    def outputs(self, first: int, end: int) -> Indices:
        """The rows of the outputs at samples `first` to `end` − 1."""
        return self.depth * self.m + np.arange(first * self.p, end * self.p)

    def window(self, first: int, end: int) -> Indices:
        """The rows of both, in the order of ξ."""
        return np.concatenate([self.inputs(first, end), self.outputs(first, end)])

    def with_more_columns(self, depth: int) -> "Hankel":
        """One of at least this `depth`; a new one where many short records then give more."""
        if sum(map(len, self.records)) > 1.01 * self.columns:
            return hankel(self.records, depth, self.affine)
        return self

    def centred(self) -> "Hankel":
        """The matrix less its mean column, which moves into `offset`."""
        mean = self.factor @ self.ones / (self.ones @ self.ones)
        factor = self.factor - np.outer(mean, self.ones)
        return replace(self, factor=factor, offset=self.offset + mean * self.scale, affine=True)

    def combination(self, dual: Array) -> Array:
        """The weights, one per recorded column, of the rows' combination `dual`, (rows, …)."""
        return np.concatenate([(block * weight[:, None]) @ dual for block, weight in self.blocks()])

    def times(self, a: Array) -> Array:
        """The unweighted matrix times `a`, which has one entry per recorded column."""
        total, first = np.zeros(len(self.factor)), 0
        for block, weight in self.blocks():
            total += a[first : first + len(block)] / weight @ block
            first += len(block)
        return total

    def mean_combination(self) -> Array:
        """The weights, one per recorded column, that give the mean column."""
        squares = np.concatenate([weight**2 for _, weight in self.blocks()])
        return squares / squares.sum()

    def blocks(self) -> Iterator[tuple[Array, Array]]:
        """The weighted matrix, transposed, in pieces; and the weight of each column."""
        for raw in stretches(self.records, self.depth):
            weight = np.ones(len(raw))
            if self.balanced:
                weight /= np.maximum(np.abs((raw - self.origin) / self.scale).max(axis=1), 1.0)
            yield (raw - self.offset) / self.scale * weight[:, None], weight


def stretches(records: list[Trajectory], depth: int) -> Iterator[Array]:
    """The matrix as recorded, transposed, in blocks."""
    for record in records:
        for first in range(0, len(record) - depth + 1, BLOCK):
            piece = record[first : first + BLOCK + depth - 1]
            views = (sliding_window_view(x.T, depth, axis=0) for x in (piece.inputs, piece.outputs))
            yield np.hstack([view.transpose(0, 2, 1).reshape(len(view), -1) for view in views])


def by_row(channels: Array, m: int, depth: int) -> Array:
    """A value for each row, from one for each of the m inputs and then each output."""
    return np.concatenate([np.tile(channels[:m], depth), np.tile(channels[m:], depth)])


def count_columns(records: list[Trajectory], depth: int) -> int:
    """How many stretches of `depth` samples the records hold."""
    return sum(max(len(record) - depth + 1, 0) for record in records)


def hankel(records: list[Trajectory], depth: int, affine: bool, balanced: bool = False) -> Hankel:
    """The matrix with each channel in its own scale, and centred if `affine`.

    If `balanced`, outputs are scaled by their size where they are quietest and larger columns
    are weighted down. That keeps the inputs' effect visible in the record of an unstable
    plant, but it would reweight a fit to noisy data.
    """
    m = len(records[0].inputs)
    origin = _origin(records, affine)
    scale = _sizes(records, origin)
    if balanced:
        scale[m:] = _quiet_sizes(records, depth, origin, scale)

    none, offset = np.zeros(0), by_row(origin, m, depth)
    matrix = Hankel(records, depth, none, none, offset, by_row(scale, m, depth), balanced, offset)
    upper = np.zeros((len(offset) + 1,) * 2)
    for block, weight in matrix.blocks():
        upper = lapack.dtpqrt(0, min(PANEL, len(upper)), upper, np.column_stack([block, weight]))[0]
    matrix = replace(matrix, factor=upper[:, :-1].T.copy(), ones=upper[:, -1].copy())
    return matrix.centred() if affine and matrix.columns else matrix


def growth(records: list[Trajectory], depth: int, affine: bool) -> float:
    """How many times larger an output is overall than where it is quietest."""
    origin = _origin(records, affine)
    sizes = _sizes(records, origin)
    quiet = _quiet_sizes(records, depth, origin, sizes)
    return float(np.max(sizes[len(sizes) - len(quiet) :] / quiet))


def _channel(record: Trajectory, j: int) -> Array:
    m = len(record.inputs)
    return record.inputs[j] if j < m else record.outputs[j - m]


def _origin(records: list[Trajectory], affine: bool) -> Array:
    """A point to measure from: the first sample serves an unstable plant too, unlike the mean."""
    record = next((record for record in records if len(record)), records[0])
    if affine and len(record):
        return np.concatenate([record.inputs[:, 0], record.outputs[:, 0]])
    return np.zeros(len(record.inputs) + len(record.outputs))


def _sizes(records: list[Trajectory], origin: Array) -> Array:
    """Each channel's root mean square about `origin`, computed so that it cannot overflow."""
    sizes = np.zeros(len(origin))
    for j in range(len(origin)):
        values = np.concatenate([_channel(record, j) for record in records]) - origin[j]
        peak = np.abs(values).max(initial=0.0)
        sizes[j] = peak * np.sqrt(np.mean((values / peak) ** 2)) if peak else 0.0
    return ones_where_zero(sizes)


def _quiet_sizes(records: list[Trajectory], depth: int, origin: Array, sizes: Array) -> Array:
    """Each output's least amplitude over a stretch in which an input moves; the worst input's."""
    m = len(records[0].inputs)
    quiet = np.full((m, len(origin) - m), np.inf)
    for record in records:
        if len(record) < depth:
            continue
        whole = slice(depth // 2, len(record) - (depth - 1) // 2)
        moving = [
            maximum_filter1d(np.abs(u - origin[i]), depth)[whole] > MOVING * sizes[i]
            for i, u in enumerate(record.inputs)
        ]
        for j, y in enumerate(record.outputs):
            amplitude = maximum_filter1d(np.abs(y - origin[m + j]), depth)[whole]
            for i in range(m):
                quiet[i, j] = amplitude[moving[i] & (amplitude > 0)].min(initial=quiet[i, j])
    found = np.where(np.isfinite(quiet), quiet, 0.0).max(axis=0)
    return np.where(found > 0, np.minimum(found, sizes[m:]), sizes[m:])

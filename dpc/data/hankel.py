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

#: The number of columns in a block: enough to keep LAPACK busy, few enough to stay in the cache.
BLOCK_COLUMNS = 512
#: The number of rows that LAPACK eliminates at a time; wider panels are slower at these sizes.
PANEL_ROWS = 8
#: An input moves in a stretch if it reaches this share of its root mean square there.
MOVING_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class Hankel:
    """The block Hankel matrix of some records, scaled, and compressed to a square factor.

    A row's entries are ``(signal − offset) / scale``, and each column is multiplied by its weight.
    """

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
        """The number of columns before compression, which is the paper's l."""
        return count_columns(self.records, self.depth)

    def inputs(self, first: int, end: int) -> Indices:
        """Return the indices of the rows that hold the inputs at samples `first` to `end` − 1."""
        return np.arange(first * self.m, end * self.m)

    def outputs(self, first: int, end: int) -> Indices:
        """Return the indices of the rows that hold the outputs at samples `first` to `end` − 1."""
        return self.depth * self.m + np.arange(first * self.p, end * self.p)

    def window(self, first: int, end: int) -> Indices:
        """Return the inputs' and then the outputs' row indices at samples `first` to `end` − 1.

        That is the order of the window ξ.
        """
        return np.concatenate([self.inputs(first, end), self.outputs(first, end)])

    def with_more_columns(self, depth: int) -> "Hankel":
        """Return the matrix rebuilt at the smaller `depth`, if that may give notably more columns.

        Many short records do. Otherwise it returns this matrix, which is at least as deep.
        """
        if sum(map(len, self.records)) > 1.01 * self.columns:
            return hankel(self.records, depth, self.affine)
        return self

    def centred(self) -> "Hankel":
        """Return the matrix with its mean column subtracted, and added to `offset`."""
        mean = self.factor @ self.ones / (self.ones @ self.ones)
        factor = self.factor - np.outer(mean, self.ones)
        return replace(self, factor=factor, offset=self.offset + mean * self.scale, affine=True)

    def combination(self, dual: Array) -> Array:
        """Return the transposed matrix times `dual`, (rows, …): a row for each recorded column.

        Those are the weights by which the recorded columns combine to ``factor @ factor.T @ dual``.
        """
        return np.concatenate([(block * weight[:, None]) @ dual for block, weight in self.blocks()])

    def times(self, a: Array) -> Array:
        """Return the scaled but unweighted matrix times `a`, one entry per recorded column."""
        total = np.zeros(len(self.factor))
        first = 0
        for block, weight in self.blocks():
            total += a[first : first + len(block)] / weight @ block
            first += len(block)
        return total

    def mean_column_weights(self) -> Array:
        """Return a weight for each recorded column, by which they combine to the mean column."""
        squares = np.concatenate([weight**2 for _, weight in self.blocks()])
        return squares / squares.sum()

    def blocks(self) -> Iterator[tuple[Array, Array]]:
        """Yield the scaled and weighted matrix in transposed blocks, with the columns' weights."""
        for raw in stretches(self.records, self.depth):
            weight = np.ones(len(raw))
            if self.balanced:
                weight /= np.maximum(np.abs((raw - self.origin) / self.scale).max(axis=1), 1.0)
            yield (raw - self.offset) / self.scale * weight[:, None], weight


def stretches(records: list[Trajectory], depth: int) -> Iterator[Array]:
    """Yield the Hankel matrix of `records` in their units, transposed, and in blocks.

    Each row is a stretch of `depth` samples: its inputs, oldest first, and then its outputs.
    """
    for record in records:
        for first in range(0, len(record) - depth + 1, BLOCK_COLUMNS):
            piece = record[first : first + BLOCK_COLUMNS + depth - 1]
            signals = piece.inputs, piece.outputs
            views = (sliding_window_view(values.T, depth, axis=0) for values in signals)
            yield np.hstack([view.transpose(0, 2, 1).reshape(len(view), -1) for view in views])


def by_row(channels: Array, m: int, depth: int) -> Array:
    """Return a value for each row of a Hankel matrix of this `depth`, from one for each signal.

    `channels` holds the values of the `m` inputs, and then those of the outputs.
    """
    return np.concatenate([np.tile(channels[:m], depth), np.tile(channels[m:], depth)])


def count_columns(records: list[Trajectory], depth: int) -> int:
    """Return how many stretches of `depth` samples, or Hankel columns, the `records` hold."""
    return sum(max(len(record) - depth + 1, 0) for record in records)


def hankel(records: list[Trajectory], depth: int, affine: bool, balanced: bool = False) -> Hankel:
    """Return the compressed Hankel matrix of `records`, with `depth` samples in each column.

    Each signal is divided by its size, and the matrix is centred if `affine`.

    If `balanced`, outputs are scaled by their size where they are quietest and larger columns
    are weighted down. That keeps the inputs' effect visible in the record of an unstable
    plant, but it would reweight a fit to noisy data.
    """
    m = len(records[0].inputs)
    origin = _origin(records, affine)
    scale = _root_mean_squares(records, origin)
    if balanced:
        scale[m:] = _quiet_sizes(records, depth, origin, scale)

    offset = by_row(origin, m, depth)
    empty = np.zeros(0)  # until the blocks are factorised
    matrix = Hankel(records, depth, empty, empty, offset, by_row(scale, m, depth), balanced, offset)
    upper = np.zeros((len(offset) + 1,) * 2)
    for block, weight in matrix.blocks():
        upper = lapack.dtpqrt(
            0, min(PANEL_ROWS, len(upper)), upper, np.column_stack([block, weight])
        )[0]
    matrix = replace(matrix, factor=upper[:, :-1].T.copy(), ones=upper[:, -1].copy())
    return matrix.centred() if affine and matrix.columns else matrix


def output_growth(records: list[Trajectory], depth: int, affine: bool) -> float:
    """Return how many times larger an output of `records` is overall than where it is quietest.

    The quiet part is a stretch of `depth` samples in which an input moves. The result is that of
    the output which grows most, and is large for an unstable plant.
    """
    origin = _origin(records, affine)
    sizes = _root_mean_squares(records, origin)
    quiet = _quiet_sizes(records, depth, origin, sizes)
    return float(np.max(sizes[len(sizes) - len(quiet) :] / quiet))


def _channel(record: Trajectory, j: int) -> Array:
    """Return signal number `j` of `record`, counting the inputs first and then the outputs."""
    m = len(record.inputs)
    return record.inputs[j] if j < m else record.outputs[j - m]


def _origin(records: list[Trajectory], affine: bool) -> Array:
    """Return the level from which each signal is measured: its first sample if `affine`, else zero.

    Unlike the mean, the first sample of `records` serves an unstable plant too.
    """
    record = next((record for record in records if len(record)), records[0])
    if affine and len(record):
        return np.concatenate([record.inputs[:, 0], record.outputs[:, 0]])
    return np.zeros(len(record.inputs) + len(record.outputs))


def _root_mean_squares(records: list[Trajectory], origin: Array) -> Array:
    """Return each signal's root mean square about `origin` in `records`; one where it is zero.

    It is computed so that it cannot overflow.
    """
    sizes = np.zeros(len(origin))
    for j in range(len(origin)):
        values = np.concatenate([_channel(record, j) for record in records]) - origin[j]
        peak = np.abs(values).max(initial=0.0)
        sizes[j] = peak * np.sqrt(np.mean((values / peak) ** 2)) if peak else 0.0
    return ones_where_zero(sizes)


def _quiet_sizes(records: list[Trajectory], depth: int, origin: Array, sizes: Array) -> Array:
    """Return each output's least amplitude over a stretch of `depth` samples where an input moves.

    Amplitudes are measured from `origin`. Of the inputs, the one that gives the largest counts. The
    result is at most the output's overall size in `sizes`.
    """
    m = len(records[0].inputs)
    quiet = np.full((m, len(origin) - m), np.inf)
    for record in records:
        if len(record) < depth:
            continue
        full_stretches = slice(depth // 2, len(record) - (depth - 1) // 2)
        moving = [
            maximum_filter1d(np.abs(u - origin[i]), depth)[full_stretches] > MOVING_SHARE * sizes[i]
            for i, u in enumerate(record.inputs)
        ]
        for j, y in enumerate(record.outputs):
            amplitude = maximum_filter1d(np.abs(y - origin[m + j]), depth)[full_stretches]
            for i in range(m):
                quiet[i, j] = amplitude[moving[i] & (amplitude > 0)].min(initial=quiet[i, j])
    amplitudes = np.where(np.isfinite(quiet), quiet, 0.0).max(axis=0)
    return np.where(amplitudes > 0, np.minimum(amplitudes, sizes[m:]), sizes[m:])

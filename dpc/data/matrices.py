"""The paper's W_p, U_f and Y_f of some records, and how exact they are."""

from dataclasses import dataclass

import numpy as np

from dpc.common.arrays import Array, Indices
from dpc.data import rank as ranks
from dpc.data.hankel import Hankel
from dpc.data.trajectory import Trajectory
from dpc.errors import DataError

#: No entry of exact data is off by more than this many times what the data leave unexplained.
ROUNDING_MARGIN = 30


@dataclass(frozen=True, eq=False)
class DataMatrices:
    """A Hankel matrix of depth past + horizon, split into past and future."""

    matrix: Hankel
    past: int
    residue: float  # the share of the future outputs that the data leave unexplained

    @property
    def exact(self) -> bool:
        """Whether the data are free of noise: a linear plant explains them but for rounding."""
        return self.residue < ranks.EXACT_RESIDUAL

    @property
    def level(self) -> float:
        """The share of the matrix's size below which a singular value counts as zero."""
        return ranks.rank_level(self.residue)

    @property
    def floor(self) -> float:
        """The absolute size below which a singular value of the scaled matrix counts as zero."""
        return self.level * ranks.longest_row(self.matrix)

    @property
    def noise(self) -> float:
        """A bound on the rounding error in the scaled matrix, which holds for exact data."""
        return (
            ROUNDING_MARGIN
            * max(self.residue, np.finfo(float).epsneg)
            * ranks.longest_row(self.matrix)
        )

    @property
    def horizon(self) -> int:
        """The number of future samples."""
        return self.matrix.depth - self.past

    @property
    def rows(self) -> tuple[Indices, Indices, Indices]:
        """The indices of the Hankel matrix's rows that make up W_p, U_f and Y_f."""
        matrix = self.matrix
        past = self.past
        end = matrix.depth
        return matrix.window(0, past), matrix.inputs(past, end), matrix.outputs(past, end)

    @property
    def blocks(self) -> tuple[Array, Array, Array]:
        """The matrices W_p, U_f and Y_f, with their columns compressed and their rows scaled."""
        W_p, U_f, Y_f = (self.matrix.factor[rows] for rows in self.rows)
        return W_p, U_f, Y_f

    @property
    def order(self) -> int:
        """The plant's order as exact data show it: rank(W_p) − m N_p, by the paper's Lemma 1."""
        return ranks.rank(self.matrix, self.rows[0], self.level) - self.matrix.m * self.past


def deepest_matrices(
    records: list[Trajectory], past: int, horizon: int, affine: bool
) -> DataMatrices:
    """Return the data matrices of `records` for `horizon`, or the longest horizon that they allow.

    Nothing checks that they are exciting. Raise if the records are too short for any horizon after
    `past` samples.
    """
    for depth in range(past + horizon, past, -1):
        # Exact data need fewer columns than noisy ones; only a shallow matrix is quick to try.
        if not ranks.lacks_columns(
            records, depth, past * (depth > ranks.LEAST_PIECE_SAMPLES), False
        ):
            matrix = ranks.sharpest_hankel(records, depth, affine)
            residue = ranks.unexplained_share(matrix, past)
            if residue is not None:
                return DataMatrices(matrix, past, residue)
    raise DataError(
        f"The record is too short: {sum(map(len, records))} samples fit any plant with "
        f"past={past}. Record for longer."
    )

"""Ranks and regressions on the rows of a compressed Hankel matrix."""

from dataclasses import dataclass

import numpy as np

from dpc.common.arrays import Array, Indices
from dpc.data.hankel import Hankel, count_columns, growth, hankel
from dpc.data.trajectory import Trajectory

#: Data are exact if a linear plant explains them to this share of their size.
EXACT = 1e-8
#: A singular value below this share of the matrix's size is rounding in any data.
ROUNDING = 1e-13
#: Signals are not independent if a direction has less than this share.
DEPENDENT = 1e-10
#: They are independent beyond doubt if it has more than this.
WELL_APART = 1e-6
#: A singular value must be this many times the noise to count as signal.
ABOVE_NOISE = 10
#: Outputs that grow by more than this within a record would hide the inputs' effect.
GROWING = 300.0
#: The search for a plant's lag stops at this depth, and reads this many samples.
DEEPEST, ENOUGH = 32, 3000
#: Of each of many records it reads at least so many, which gives columns at any depth.
LEAST_PIECE = 128


@dataclass(frozen=True)
class ExactStructure:
    """The order and the lag (observability index) of the plant behind exact data."""

    order: int
    observability_index: int


def size(matrix: Hankel) -> float:
    """What singular values are measured against: the length of the longest row."""
    return float(np.linalg.norm(matrix.factor, axis=1).max()) or 1.0


def row_space(matrix: Hankel, rows: Indices, level: float = ROUNDING) -> tuple[Array, Array, Array]:
    """The SVD of some rows, without the singular values below `level`."""
    left, values, right = np.linalg.svd(matrix.factor[rows], full_matrices=False)
    kept = values > level * size(matrix)
    return left[:, kept], values[kept], right[kept]


def rank(matrix: Hankel, rows: Indices, level: float = ROUNDING) -> int:
    """The number of singular values of some rows above `level`."""
    return len(row_space(matrix, rows, level)[1])


def regress(targets: Array, regressors: Array, floor: float) -> Array:
    """The least-norm least-squares coefficients, ignoring singular values below `floor`."""
    left, values, right = np.linalg.svd(regressors, full_matrices=False)
    kept = values > floor
    return (targets @ right[kept].T / values[kept]) @ left[:, kept].T


def unexplained(matrix: Hankel, past: int) -> float | None:
    """The share of the outputs after `past` that the earlier samples and the inputs leave open.

    None if there are so few columns that any data would fit.
    """
    known = np.concatenate([matrix.window(0, past), matrix.inputs(past, matrix.depth)])
    basis = row_space(matrix, known)[2]
    if len(basis) + matrix.affine >= matrix.columns:
        return None
    future = matrix.factor[matrix.outputs(past, matrix.depth)]
    return float(np.linalg.norm(future - future @ basis.T @ basis, 2)) / size(matrix)


def lacks_columns(records: list[Trajectory], depth: int, past: int, affine: bool) -> bool:
    """Whether any data would fit, given rich inputs and `past` samples of noisy outputs."""
    known = len(records[0].inputs) * depth + len(records[0].outputs) * past
    return count_columns(records, depth) <= known + affine


def rank_level(residue: float | None) -> float:
    """The level that separates signal from noise, for data that leave `residue` unexplained."""
    return ABOVE_NOISE * (
        max(residue, ROUNDING) if residue is not None and residue < EXACT else ROUNDING
    )


def sharpest_hankel(records: list[Trajectory], depth: int, affine: bool) -> Hankel:
    """The plain Hankel matrix, or the balanced one if the record is exact and grows."""
    plain = hankel(records, depth, affine)
    residue = unexplained(plain, depth - 1)
    if (residue is None or residue < EXACT) and growth(records, depth, affine) > GROWING:
        return hankel(records, depth, affine, balanced=True)
    return plain


def excitation_order(matrix: Hankel) -> int:
    """The greatest depth, up to the matrix's own, at which the inputs' rows are independent."""
    for depth in range(matrix.depth, 0, -1):
        if rank(matrix, matrix.inputs(0, depth), DEPENDENT) == depth * matrix.m:
            return depth
    return 0


def exact_structure(
    records: list[Trajectory], affine: bool, at_least: int = 0
) -> ExactStructure | None:
    """What exact data say of their plant, or None if they look noisy at every depth tried."""
    beginning = _beginning(records)
    found = _structure(beginning, affine, at_least)
    if found is None or sum(map(len, beginning)) == sum(map(len, records)):
        return found
    # A beginning can be exact and the rest not, as where a loop runs before its test signal starts.
    residue = unexplained(
        sharpest_hankel(records, found.observability_index + 1, affine), found.observability_index
    )
    return found if residue is None or residue < EXACT else _structure(records, affine, at_least)


def exact_observability_index(records: list[Trajectory], affine: bool) -> int | None:
    """The lag of the plant behind exact data; None for noisy data."""
    structure = exact_structure(records, affine)
    return None if structure is None else structure.observability_index


def _structure(records: list[Trajectory], affine: bool, at_least: int) -> ExactStructure | None:
    is_full = False
    for depth in range(max(DEEPEST, at_least), 0, -1):
        if lacks_columns(records, depth, (depth - 1) * (is_full and depth > DEEPEST), affine):
            continue
        matrix = sharpest_hankel(records, depth, affine)
        residue = unexplained(matrix, depth - 1)
        if residue is None:
            is_full = True  # so skip the deep matrices that are no better
            continue
        if residue >= EXACT:
            return None
        level = rank_level(residue)
        orders = [0] + [
            rank(matrix, matrix.window(0, d), level) - rank(matrix, matrix.inputs(0, d), level)
            for d in range(1, depth + 1)
        ]
        lag = next(d for d in range(depth + 1) if d == depth or orders[d + 1] <= orders[d])
        return ExactStructure(orders[lag], lag)
    return None


def _beginning(records: list[Trajectory]) -> list[Trajectory]:
    """About `ENOUGH` samples, from all records alike, starting where their inputs first move."""
    share = max(ENOUGH // len(records), LEAST_PIECE)
    pieces = []
    for record in records:
        moved = np.flatnonzero((record.inputs != record.inputs[:, :1]).any(axis=0))[:1].sum()
        pieces.append(record[max(moved - DEEPEST, 0) : moved + share])
    return pieces

"""Ranks and regressions on the rows of a compressed Hankel matrix."""

from dataclasses import dataclass

import numpy as np

from dpc.common.arrays import Array, Indices
from dpc.data.hankel import Hankel, count_columns, hankel, output_growth
from dpc.data.trajectory import Trajectory

#: Data are exact if a linear plant explains them to this share of their size.
EXACT_RESIDUAL = 1e-8
#: A singular value below this share of the matrix's size is rounding in any data.
ROUNDING_SHARE = 1e-13
#: Signals are not independent if a direction has less than this share of the matrix's size.
DEPENDENT_SHARE = 1e-10
#: Signals are independent beyond doubt if every direction has more than this share.
INDEPENDENT_SHARE = 1e-6
#: A singular value must be this many times the noise to count as signal.
SIGNAL_OVER_NOISE = 10
#: Outputs that grow by more than this within a record would hide the inputs' effect.
MOST_OUTPUT_GROWTH = 300.0
#: The depth of the deepest Hankel matrix in which a plant's observability index is sought.
MOST_SEARCH_DEPTH = 32
#: The number of samples from the start of the data that are enough for that search.
SEARCH_SAMPLES = 3000
#: The fewest samples that it reads of each of many records, which gives columns at any depth.
LEAST_PIECE_SAMPLES = 128


@dataclass(frozen=True)
class ExactStructure:
    """The order and the observability index of the plant behind noise-free data."""

    order: int
    observability_index: int


def longest_row(matrix: Hankel) -> float:
    """Return the length of the longest row of `matrix`, which is the scale for its ranks."""
    return float(np.linalg.norm(matrix.factor, axis=1).max()) or 1.0


def row_space(
    matrix: Hankel, rows: Indices, level: float = ROUNDING_SHARE
) -> tuple[Array, Array, Array]:
    """Return the SVD (U, s, Vᵀ) of these `rows` of `matrix`, without its negligible part.

    Singular values below the share `level` of the matrix's size are left out.
    """
    left, values, right = np.linalg.svd(matrix.factor[rows], full_matrices=False)
    kept = values > level * longest_row(matrix)
    return left[:, kept], values[kept], right[kept]


def rank(matrix: Hankel, rows: Indices, level: float = ROUNDING_SHARE) -> int:
    """Return the numerical rank of these `rows` of `matrix`.

    It counts the singular values above the share `level` of the matrix's size.
    """
    return len(row_space(matrix, rows, level)[1])


def regress(targets: Array, regressors: Array, floor: float) -> Array:
    """Return the least-norm coefficients K that best give `targets` = K @ `regressors`.

    Singular values of `regressors` below `floor` are ignored.
    """
    left, values, right = np.linalg.svd(regressors, full_matrices=False)
    kept = values > floor
    return (targets @ right[kept].T / values[kept]) @ left[:, kept].T


def unexplained_share(matrix: Hankel, past: int) -> float | None:
    """Return the share of the future outputs in `matrix` that no linear plant explains.

    They are the outputs after the first `past` samples, and are fitted to those samples and to the
    later inputs.

    The result is None if there are so few columns that any data would fit.
    """
    known = np.concatenate([matrix.window(0, past), matrix.inputs(past, matrix.depth)])
    basis = row_space(matrix, known)[2]
    if len(basis) + matrix.affine >= matrix.columns:
        return None
    future = matrix.factor[matrix.outputs(past, matrix.depth)]
    return float(np.linalg.norm(future - future @ basis.T @ basis, 2)) / longest_row(matrix)


def lacks_columns(records: list[Trajectory], depth: int, past: int, affine: bool) -> bool:
    """Say whether `records` give too few Hankel columns of this `depth` to test a linear fit.

    Any data would then fit, given rich inputs and `past` samples of noisy outputs.
    """
    known = len(records[0].inputs) * depth + len(records[0].outputs) * past
    return count_columns(records, depth) <= known + affine


def rank_level(residue: float | None) -> float:
    """Return the share of a matrix's size below which a singular value counts as zero.

    `residue` is the share that the data leave unexplained. It raises the level only for exact data.
    """
    if residue is not None and residue < EXACT_RESIDUAL:
        return SIGNAL_OVER_NOISE * max(residue, ROUNDING_SHARE)
    return SIGNAL_OVER_NOISE * ROUNDING_SHARE


def sharpest_hankel(records: list[Trajectory], depth: int, affine: bool) -> Hankel:
    """Return the Hankel matrix of `records` at this `depth`, in the scaling that best shows rank.

    That is the balanced one if the data are exact and their outputs grow, and else the plain one.
    """
    plain = hankel(records, depth, affine)
    residue = unexplained_share(plain, depth - 1)
    if (residue is None or residue < EXACT_RESIDUAL) and output_growth(
        records, depth, affine
    ) > MOST_OUTPUT_GROWTH:
        return hankel(records, depth, affine, balanced=True)
    return plain


def excitation_order(matrix: Hankel) -> int:
    """Return the order of persistent excitation of the inputs in `matrix`, up to its depth.

    It is the greatest depth at which the inputs' rows are independent.
    """
    for depth in range(matrix.depth, 0, -1):
        if rank(matrix, matrix.inputs(0, depth), DEPENDENT_SHARE) == depth * matrix.m:
            return depth
    return 0


def exact_structure(
    records: list[Trajectory], affine: bool, at_least: int = 0
) -> ExactStructure | None:
    """Return the order and the observability index of the plant behind noise-free `records`.

    The result is None if they look noisy at every depth tried. The search goes to a depth of
    `at_least`, if that is more than usual.
    """
    beginning = _first_excited_samples(records)
    structure = _structure_from_ranks(beginning, affine, at_least)
    if structure is None or sum(map(len, beginning)) == sum(map(len, records)):
        return structure
    # A beginning can be exact and the rest not, as where a loop runs before its test signal starts.
    past = structure.observability_index
    residue = unexplained_share(sharpest_hankel(records, past + 1, affine), past)
    if residue is None or residue < EXACT_RESIDUAL:
        return structure
    return _structure_from_ranks(records, affine, at_least)


def exact_observability_index(records: list[Trajectory], affine: bool) -> int | None:
    """Return the observability index of the plant behind `records`; None if they are noisy."""
    structure = exact_structure(records, affine)
    return None if structure is None else structure.observability_index


def _structure_from_ranks(
    records: list[Trajectory], affine: bool, at_least: int
) -> ExactStructure | None:
    """Return the plant's order and observability index, read from the ranks of `records`.

    It uses the deepest Hankel matrix that has enough columns, up to `at_least` or the usual depth.
    The result is None if the data are noisy, or too short.
    """
    any_data_would_fit = False
    for depth in range(max(MOST_SEARCH_DEPTH, at_least), 0, -1):
        if lacks_columns(
            records, depth, (depth - 1) * (any_data_would_fit and depth > MOST_SEARCH_DEPTH), affine
        ):
            continue
        matrix = sharpest_hankel(records, depth, affine)
        residue = unexplained_share(matrix, depth - 1)
        if residue is None:
            any_data_would_fit = True  # so skip the deep matrices that are no better
            continue
        if residue >= EXACT_RESIDUAL:
            return None
        level = rank_level(residue)
        orders = [0] + [
            rank(matrix, matrix.window(0, d), level) - rank(matrix, matrix.inputs(0, d), level)
            for d in range(1, depth + 1)
        ]
        index = next(d for d in range(depth + 1) if d == depth or orders[d + 1] <= orders[d])
        return ExactStructure(orders[index], index)
    return None


def _first_excited_samples(records: list[Trajectory]) -> list[Trajectory]:
    """Return the start of each of `records`, from just before its inputs first move.

    The pieces are of like length, and hold about `SEARCH_SAMPLES` samples together.
    """
    length = max(SEARCH_SAMPLES // len(records), LEAST_PIECE_SAMPLES)
    pieces = []
    for record in records:
        moves = np.flatnonzero((record.inputs != record.inputs[:, :1]).any(axis=0))
        first_move = moves[0] if len(moves) else 0
        pieces.append(record[max(first_move - MOST_SEARCH_DEPTH, 0) : first_move + length])
    return pieces

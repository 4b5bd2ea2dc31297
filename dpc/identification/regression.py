"""Least squares on the rows of a compressed Hankel matrix, and tests of what a regression explains.

A row stands for one signal at one sample of a stretch, so regressing rows on rows fits a linear
rule to every stretch of the record at once.
"""

import numpy as np
from scipy import special

from dpc.common.arrays import Array, Indices
from dpc.data import rank as ranks
from dpc.data.hankel import Hankel


def one_step_rows(
    matrix: Hankel, past: int, k: int | None = None
) -> tuple[Indices, Indices, Indices]:
    """Return the rows of the `past` samples before sample `k`, of u(k), and of y(k).

    By default `k` is the last sample of the `matrix`.
    """
    k = matrix.depth - 1 if k is None else k
    return matrix.window(k - past, k), matrix.inputs(k, k + 1), matrix.outputs(k, k + 1)


def residuals(matrix: Hankel, targets: Indices, regressors: Indices) -> Array:
    """Return the rows `targets`, less what a least-squares fit on `regressors` explains."""
    target_rows = matrix.factor[targets]
    if len(regressors) == 0:
        return target_rows
    basis = ranks.row_space(matrix, regressors, ranks.rank_level(None))[2]
    return target_rows - target_rows @ basis.T @ basis


def f_test_p_value(matrix: Hankel, targets: Indices, known: Indices, extra: Indices) -> Array:
    """Return, for each target, how often noise alone would let the rows `extra` explain as much.

    This is the F-test of adding `extra` to a regression of `targets` on the rows `known`.
    """
    before = np.sum(residuals(matrix, targets, known) ** 2, axis=1)
    after = np.sum(residuals(matrix, targets, np.append(known, extra)) ** 2, axis=1)
    degrees_of_freedom = max(matrix.columns - len(known) - len(extra) - 1, 1)
    floor = (ranks.EXACT_RESIDUAL * ranks.longest_row(matrix)) ** 2
    statistic = (before - after).clip(0) / len(extra) / ((after + floor) / degrees_of_freedom)
    return special.fdtrc(len(extra), degrees_of_freedom, statistic)


def nested_misfits(
    matrix: Hankel, targets: Indices, groups: list[Indices]
) -> tuple[Array, Indices]:
    """Regress `targets` on the first of the `groups` of rows, on the first two, and so on.

    Return the log determinant of each regression's residuals, and its number of regressors.
    """
    rows = matrix.factor[np.concatenate([*groups, targets])]
    floor = ranks.EXACT_RESIDUAL * ranks.longest_row(matrix) * np.eye(len(rows))
    # In a triangular factor, the rows after the first n hold the residuals of n regressors.
    upper = np.array(np.linalg.qr(np.vstack([rows.T, floor]), mode="r"))[:, -len(targets) :]
    counts = np.cumsum([len(group) for group in groups])
    unexplained = np.where(np.arange(len(rows))[:, None] >= counts[:, None, None], upper, 0.0)
    return 2 * np.log(np.linalg.svd(unexplained, compute_uv=False)).sum(axis=1), counts

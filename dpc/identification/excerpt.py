"""A part of long records, of bounded length, and the one-step model that fits it best."""

from dataclasses import dataclass

import numpy as np

from dpc.common.arrays import Flags
from dpc.data.hankel import Hankel
from dpc.data.trajectory import Trajectory
from dpc.identification.arx import (
    USUAL_WINDOW,
    ArxModel,
    akaike_window,
    deepest_matrix,
    fit_arx,
)
from dpc.identification.feedback import Correlation, correlation_in

#: The excerpt has about so many pieces, of so many samples.
PIECES, PIECE = 10, 500


@dataclass(frozen=True, eq=False)
class ExcerptFit:
    """The excerpt's Hankel matrix, and its model with the direct terms that are the plant's."""

    matrix: Hankel
    model: ArxModel
    correlation: Correlation


def fit_excerpt(records: list[Trajectory], longest: int = USUAL_WINDOW) -> ExcerptFit | None:
    """The fit with a window of at most `longest` samples; None if the records are too short."""
    matrix = deepest_matrix(excerpt(records), longest) if records else None
    if matrix is None:
        return None
    correlation = correlation_in(matrix, akaike_window(matrix, direct=True))
    return ExcerptFit(matrix, best_model(matrix, correlation.direct), correlation)


def best_model(matrix: Hankel, direct: Flags) -> ArxModel:
    """The model at the Akaike window, with a direct term for the outputs in `direct`."""
    past = akaike_window(matrix, bool(direct.any()))
    return fit_arx(matrix, past, np.tile(direct[:, None], matrix.m))


def excerpt(records: list[Trajectory]) -> list[Trajectory]:
    """All of short records; else some pieces evenly spread, and those where inputs move most."""
    if sum(map(len, records)) <= PIECES * PIECE:
        return records
    pieces = [(x, k) for x in records for k in range(0, len(x), PIECE)]
    activity = np.hstack(
        [
            np.add.reduceat(np.abs(np.diff(x.inputs, append=x.inputs[:, -1:])), firsts, axis=1)
            for x in records
            if len(firsts := np.arange(0, len(x), PIECE))
        ]
    )
    count = PIECES * PIECE * len(pieces) // sum(map(len, records))
    spread = np.linspace(0, len(pieces) - 1, count // 2).astype(int)
    busiest = np.argsort(-activity, axis=1, kind="stable").T.ravel()  # each input's in turn
    chosen = list(dict.fromkeys([*spread, *busiest[: 2 * count * len(activity)]]))[:count]
    return [x[k : k + PIECE] for x, k in (pieces[i] for i in sorted(chosen))]

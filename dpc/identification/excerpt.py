"""Excerpts of long records, which bound the time of a fit, and the ARX fit to an excerpt."""

from dataclasses import dataclass

import numpy as np

from dpc.common.arrays import Flags
from dpc.data.hankel import Hankel
from dpc.data.trajectory import Trajectory
from dpc.identification.arx import (
    USUAL_WINDOW,
    ArxFit,
    akaike_window,
    deepest_matrix,
    fit_arx,
    for_each_input,
)
from dpc.identification.feedback import SameSampleCorrelation, same_sample_correlation

#: The excerpt that a model is fitted to has about this many samples.
EXCERPT_SAMPLES = 5000
#: It is made of pieces of this many samples.
PIECE_SAMPLES = 500
#: The excerpt that shows every level of the signals has about this many samples.
EVEN_EXCERPT_SAMPLES = 6000
#: It is made of pieces of this many samples.
EVEN_PIECE_SAMPLES = 250


@dataclass(frozen=True, eq=False)
class ExcerptFit:
    """An excerpt's Hankel matrix, its best ARX fit, and the evidence for that fit's direct term."""

    matrix: Hankel
    arx: ArxFit
    correlation: SameSampleCorrelation


def fit_excerpt(records: list[Trajectory], longest: int = USUAL_WINDOW) -> ExcerptFit | None:
    """Fit an ARX model with a window of at most `longest` samples to an excerpt of `records`.

    Return None if the records are too short for any window.
    """
    matrix = deepest_matrix(busy_excerpt(records), longest) if records else None
    if matrix is None:
        return None
    correlation = same_sample_correlation(matrix, akaike_window(matrix, direct=True))
    return ExcerptFit(matrix, fit_best_window(matrix, correlation.direct), correlation)


def fit_best_window(matrix: Hankel, direct: Flags) -> ArxFit:
    """Fit an ARX model with Akaike's window, and a direct term for the outputs in `direct`."""
    past = akaike_window(matrix, bool(direct.any()))
    return fit_arx(matrix, past, for_each_input(direct, matrix.m))


def busy_excerpt(records: list[Trajectory]) -> list[Trajectory]:
    """Return pieces of long `records`: half evenly spread, and half where the inputs move most.

    Short records are returned whole.
    """
    samples = sum(map(len, records))
    if samples <= EXCERPT_SAMPLES:
        return records
    starts = _piece_starts(records, PIECE_SAMPLES)
    travel = np.hstack([_input_travel(record) for record in records if len(record)])
    count = EXCERPT_SAMPLES * len(starts) // samples
    evenly_spread = np.linspace(0, len(starts) - 1, count // 2).astype(int)
    busiest = np.argsort(-travel, axis=1, kind="stable").T.ravel()  # of each input in turn
    chosen = list(dict.fromkeys([*evenly_spread, *busiest[: 2 * count * len(travel)]]))[:count]
    return [record[k : k + PIECE_SAMPLES] for record, k in (starts[i] for i in sorted(chosen))]


def even_excerpt(records: list[Trajectory]) -> list[Trajectory]:
    """Return pieces from all over long `records`, so that every level of the signals shows.

    Short records are returned whole.
    """
    samples = sum(map(len, records))
    if samples <= 1.5 * EVEN_EXCERPT_SAMPLES:
        return records
    starts = _piece_starts(records, EVEN_PIECE_SAMPLES)
    count = EVEN_EXCERPT_SAMPLES * len(starts) // samples
    chosen = np.linspace(0, len(starts) - 1, count).astype(int)
    return [record[k : k + EVEN_PIECE_SAMPLES] for record, k in (starts[i] for i in chosen)]


def _piece_starts(records: list[Trajectory], length: int) -> list[tuple[Trajectory, int]]:
    """Cut `records` into pieces of `length` samples; return each one's record and first sample."""
    return [(record, k) for record in records for k in range(0, len(record), length)]


def _input_travel(record: Trajectory) -> np.ndarray:
    """Return how far each input travels within each piece of `record`, as (inputs, pieces)."""
    moves = np.abs(np.diff(record.inputs, append=record.inputs[:, -1:]))
    return np.add.reduceat(moves, np.arange(0, len(record), PIECE_SAMPLES), axis=1)

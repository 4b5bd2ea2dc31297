"""The part of the records that lags are fitted to: few enough samples to be quick."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from dpc.common.arrays import Array, ones_where_zero
from dpc.data.trajectory import Trajectory

#: A fit takes at most this many samples, which bounds its time.
MOST_SAMPLES = 4000
#: It takes them from at most this many records, since each brings nuisances of its own.
MOST_RECORDS = 6
#: A longer record is thinned to no fewer than this many samples,
LEAST_THINNED_SAMPLES = 1000
#: and only as far as its outputs then take this many samples to cross half of their range.
SAMPLES_TO_CHANGE = 20


class Piece(NamedTuple):
    """An unbroken stretch of one of the user's records."""

    record: Trajectory
    experiment: int  # the place of that record in the user's list
    start: int  # the sample of that record at which the stretch begins


class Shortened(NamedTuple):
    """The pieces that are fitted, and what was done to them."""

    pieces: list[Piece]
    thinning: int  # one of their samples stands for this many of the records'
    averaged_noise: Array  # the variance that averaging took out of each output


def shorten_for_fit(pieces: list[Piece], keeps_start: bool, has_feedback: bool) -> Shortened:
    """Bring `pieces` down to a size that is quick to fit.

    The longest are kept and thinned. If that is not enough, each is cut to where its inputs move
    most, or to its beginning if the fit `keeps_start`.
    """
    pieces = sorted(pieces, key=lambda piece: len(piece.record), reverse=True)[:MOST_RECORDS]
    longest = pieces[0].record
    # A scrap of a record teaches little, and may be too short to thin.
    pieces = [piece for piece in pieces if 10 * len(piece.record) >= len(longest)]
    samples = sum(len(piece.record) for piece in pieces)
    factor = max(len(longest) // LEAST_THINNED_SAMPLES, 1) if samples > MOST_SAMPLES else 1
    while factor > 1 and _changes_quickly(longest.outputs, factor):
        factor //= 2
    averaged_noise = np.zeros(len(longest.outputs))
    if factor > 1:
        # Under feedback, an average would mix noise with the inputs that answered it.
        if not has_feedback:
            pieces = [piece._replace(record=_averaged(piece.record, factor)) for piece in pieces]
            averaged_noise = np.var(longest.outputs - pieces[0].record.outputs, axis=1)
        pieces = [piece._replace(record=piece.record.resample(factor)) for piece in pieces]
    samples = sum(len(piece.record) for piece in pieces)
    shortened = []
    for record, experiment, start in pieces:
        length = min(MOST_SAMPLES * len(record) // samples, len(record))
        first = 0 if keeps_start or length == len(record) else _busiest_start(record, length)
        shortened.append(Piece(record[first : first + length], experiment, start + factor * first))
    return Shortened(shortened, factor, averaged_noise)


def _averaged(record: Trajectory, factor: int) -> Trajectory:
    """Return `record` with each output's mean over about `factor` samples around each sample."""
    odd_length = factor - 1 + factor % 2
    return record.with_values(record.inputs, ndimage.uniform_filter1d(record.outputs, odd_length))


def _changes_quickly(outputs: Array, factor: int) -> bool:
    """Say whether an output crosses half of its range in a few samples of `factor` each."""
    whole_blocks = outputs[:, : outputs.shape[1] // factor * factor]
    levels = np.median(whole_blocks.reshape(len(outputs), -1, factor), axis=2)  # against noise
    changes = np.abs(levels[:, SAMPLES_TO_CHANGE:] - levels[:, :-SAMPLES_TO_CHANGE])
    return bool(np.any(changes.max(axis=1) > np.ptp(levels, axis=1) / 2))


def _busiest_start(record: Trajectory, length: int) -> int:
    """Return where the stretch of `length` samples begins in which all inputs move most."""
    travel = np.abs(np.diff(record.inputs, prepend=record.inputs[:, :1])).cumsum(axis=1)
    shares = (travel[:, length:] - travel[:, :-length]) / ones_where_zero(travel[:, -1:])
    activity = np.sqrt(shares).sum(axis=0)
    return int(np.median(np.flatnonzero(activity >= 0.98 * activity.max())))

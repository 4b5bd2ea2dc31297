"""A lasting oscillation of a loop, and its cause.

An oscillation shows as an autocorrelation of the error that keeps crossing zero at regular times.
Loads cause irregular swings too, so those count only where their cause is plain: an input that is
thrown across its range, or a sticking valve.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import signal

from dpc.common.arrays import Array
from dpc.data.trajectory import Trajectory
from dpc.identification.valves import Valve
from dpc.monitoring.change import CHANGE_DEVIATIONS, noise_deviation
from dpc.monitoring.expectation import Expectation
from dpc.monitoring.sticking import sticking_valve

#: A stretch needs this many samples to show an oscillation.
LEAST_SAMPLES = 40
#: The autocorrelation must cross zero this often within three quarters of the stretch.
LEAST_CROSSINGS = 4
#: A regular oscillation has this many crossings.
REGULAR_CROSSINGS = 6
#: Its half periods differ from their mean by less than this share.
IRREGULARITY = 0.25
#: Its correlation with itself is this strong, both half a period and a period later.
REGULAR_CORRELATION = 0.5
#: Any swing has this correlation, with the opposite sign, half a period later.
LEAST_CORRELATION = 0.25
#: A swing lasts if its size in the last third of a stretch is this share of that in the first.
LASTING_SHARE = 0.5
#: It counts if it goes on until this many periods before the log's end,
RECENT_PERIODS = 4
#: or if such swings fill this share of the log.
LOG_SHARE = 0.25
#: This share of the highest readings, and of the lowest, is cut back, since it may be spikes.
SPIKE_SHARE = 0.02
#: An input is thrown about if it crosses this share of its range in each sixth of a stretch.
THROWN_SHARE = 0.5


class Swing(NamedTuple):
    """A lasting swing of one signal."""

    period: float  # in samples
    amplitude: float
    is_regular: bool


class Oscillation(NamedTuple):
    """A lasting oscillation of one output, and the valve that causes it, if one does."""

    output: int
    samples: slice  # of the log's records, end to end
    swing: Swing
    valve: Valve | None


def find_oscillation(log: Trajectory, output: int, expectation: Expectation) -> Oscillation | None:
    """Return the latest lasting oscillation of one `output` in a `log`, if there is one."""
    swings = list(_swings(log, output))
    filled = sum(samples.stop - samples.start for samples, swing in swings if swing.is_regular)
    for samples, swing in reversed(swings):
        is_recent = len(log) - samples.stop <= RECENT_PERIODS * swing.period
        if not (is_recent or (swing.is_regular and filled > LOG_SHARE * len(log))):
            continue
        if _is_thrown_about(log[samples], expectation):
            return Oscillation(output, samples, swing, None)
        valve = sticking_valve(log[samples], output, swing.period, expectation)
        if valve or swing.is_regular:
            return Oscillation(output, samples, swing, valve)
    return None


def _swings(log: Trajectory, output: int) -> Iterator[tuple[slice, Swing]]:
    """Yield the clearest swing of the error for each spell between steps in its set point."""
    y = log.outputs[output]
    if len(y) < LEAST_SAMPLES:
        return
    set_point = 0 * y if log.set_points is None else log.set_points[output]
    steps = np.abs(np.diff(set_point)) > CHANGE_DEVIATIONS * noise_deviation(y)
    for start, stop in pairwise([0, *(1 + np.flatnonzero(steps)).tolist(), len(y)]):
        swinging = []
        for tail in _tails(start, stop):
            swing = _swing_of(y[tail] - set_point[tail])
            # A set point that itself swings, as in a cascade, leaves an error that swings too.
            if swing and swing.amplitude > np.ptp(signal.detrend(set_point[tail])):
                swinging.append((tail, swing))
        if swinging:
            yield max(swinging, key=lambda pair: pair[1].is_regular)


def _tails(start: int, stop: int) -> Iterator[slice]:
    """Yield ever shorter ends of a spell, since an oscillation may have begun at any time."""
    length = stop - start
    while length >= LEAST_SAMPLES:
        yield slice(stop - length, stop)
        length = int(0.75 * length)


def _swing_of(y: Array) -> Swing | None:
    """Return the swing of `y`, if it swings throughout."""
    error = signal.detrend(y.clip(*np.quantile(y, [SPIKE_SHARE, 1 - SPIKE_SHARE])))
    first, _, last = (third.std() for third in np.array_split(error, 3))
    if error.std() <= 1e-9 * np.abs(y).max() or last < LASTING_SHARE * first:
        return None
    correlation = signal.correlate(error, error)[len(y) - 1 :] / np.arange(len(y), 0, -1)
    correlation = correlation[: 3 * len(y) // 4] / correlation[0]
    # Noise makes the correlation flicker about zero, so a crossing must go well beyond.
    clear = np.flatnonzero(np.abs(correlation) > LEAST_CORRELATION / 5)
    turns = np.flatnonzero(np.diff(correlation[clear] > 0))[:REGULAR_CROSSINGS]
    if len(turns) < LEAST_CROSSINGS:
        return None
    before, after = clear[turns], clear[turns + 1]
    share = correlation[before] / (correlation[before] - correlation[after])
    half_periods = np.diff(before + share * (after - before))
    trough = correlation[after[0] : after[1]].min()
    crest = correlation[after[1] : after[2]].max()
    if trough > -LEAST_CORRELATION:
        return None
    is_regular = (
        len(turns) == REGULAR_CROSSINGS
        and np.abs(half_periods / half_periods.mean() - 1).max() < IRREGULARITY
        and min(-trough, crest) > REGULAR_CORRELATION
    )
    amplitude = np.ptp(error) / 2
    return Swing(float(2 * half_periods.mean()), float(amplitude), bool(is_regular))


def _is_thrown_about(piece: Trajectory, expectation: Expectation) -> bool:
    """Say whether an input keeps crossing much of its range in `piece`, as no sticking one does."""
    parts = np.array_split(piece.inputs[expectation.layout.commanded], 6, axis=1)
    least_swings = np.min([np.ptp(part, axis=1) for part in parts], axis=0)
    return bool(np.any(least_swings > THROWN_SHARE * expectation.input_ranges))

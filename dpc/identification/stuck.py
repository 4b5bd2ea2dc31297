"""Sensors that repeat themselves: frozen, clipped, or updated more slowly than the log.

A quantised sensor on a slow plant repeats itself too. A repeat is therefore a fault only if the
sensor's noise is far coarser than its steps, or if the model says that the output had to move.
A run is an unbroken series of equal readings.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dpc.common.arrays import Array, Flags, Indices
from dpc.data.findings import true_runs
from dpc.data.resolution import EXCEPTION_SHARE, SEVERAL_STEPS, material_change
from dpc.data.trajectory import Trajectory
from dpc.identification.arx import ArxFit

#: A run of this many readings is looked into. It also takes this many events to show a pattern.
LONG_RUN = 8
#: The model is simulated over this many of a signal's longest runs.
SIMULATED_RUNS = 12
#: Each of those simulations lasts at most this many samples.
SIMULATED_SAMPLES = 150
#: The output had to move if its simulation does so by this many standard errors.
MOVE_STANDARD_ERRORS = 4.0
#: A sensor is slow if it takes more than this many samples between updates.
SLOW_UPDATE_PERIOD = 1.3
#: Readings pile up at an end of the range if it is this many times as frequent as the next levels.
PILE_UP_RATIO = 4
#: That end is compared with this many of the levels next to it.
NEIGHBOURING_LEVELS = 3
#: A run is no accident if a log would hold one as long less often than this.
IMPROBABLE_RUN = 1e-6
#: Even a very noisy sensor is taken to repeat a reading with this probability.
LEAST_REPEAT_PROBABILITY = 0.02
#: Noisy readings repeat less often than this share of the time, and zigzag more often.
JITTER_SHARE = 0.35


class SensorScale(NamedTuple):
    """The sizes of one output's readings, over all records."""

    resolution: float
    extremes: Array  # the least and the greatest reading
    deviation: float


def long_runs(values: Array) -> Indices:
    """Return the first and the end index of each long run of equal `values`."""
    spans = true_runs(values[1:] == values[:-1]) + np.array([0, 1])
    return spans[spans[:, 1] - spans[:, 0] >= LONG_RUN]


def update_period(pieces: list[Array], resolution: float) -> float | None:
    """Return the samples between a sensor's updates, or None if it keeps up with the log."""
    changes = [np.flatnonzero(np.diff(values)) for values in pieces]
    gaps = np.concatenate([np.diff(samples) for samples in changes])
    if len(gaps) <= LONG_RUN:
        return None
    jumps = np.abs(np.concatenate([np.diff(values) for values in pieces]))
    jumps_far = np.median(jumps[jumps > 0]) > SEVERAL_STEPS * resolution
    shortest = int(np.quantile(gaps, EXCEPTION_SHARE))
    # A ramp crosses its steps regularly too, but one at a time and never in lockstep for long.
    if (
        shortest > 1
        and np.mean(gaps % shortest != 0) < EXCEPTION_SHARE / 2
        and (jumps_far or np.ptp(gaps) > 0)
    ):
        return float(shortest)
    regular = gaps[(gaps >= shortest) & (gaps <= 1 + SLOW_UPDATE_PERIOD * shortest)]
    if (
        jumps_far
        and len(regular) > (1 - EXCEPTION_SHARE) * len(gaps)
        and regular.mean() > SLOW_UPDATE_PERIOD
    ):
        return float(regular.mean())
    return None


def frozen_and_clipped(
    record: Trajectory, output: int, fit: ArxFit, scale: SensorScale
) -> tuple[Flags, Flags]:
    """Flag the samples at which `output` is frozen, and those at which it is clipped."""
    y = record.outputs[output]
    noise = np.sqrt(fit.noise[output, output])
    stuck = _stuck_samples(record, output, fit, scale)
    clipped = np.zeros(len(y), dtype=bool)
    for extreme in scale.extremes:
        at_extreme = y == extreme
        visits = true_runs(at_extreme)
        piles_up = (
            2 * noise**2 > scale.resolution**2
            and len(visits) > 2
            and at_extreme.sum() >= max(LONG_RUN, PILE_UP_RATIO * _neighbour_count(y, extreme))
            and _jitters(y[~at_extreme])
        )
        sticks_there = np.any(stuck & at_extreme)
        if piles_up or (sticks_there and (len(visits) > 1 or _leaves_gently(y, visits[0, 1]))):
            clipped |= at_extreme
    return stuck & ~clipped, clipped


def _stuck_samples(record: Trajectory, output: int, fit: ArxFit, scale: SensorScale) -> Flags:
    """Flag the runs of `output` that its noise rules out, or in which the plant had to move."""
    y = record.outputs[output]
    spans = long_runs(y)
    is_noisy = np.sqrt(fit.noise[output, output]) > 2 * scale.resolution
    improbable = _improbable_run_length(y, spans) if is_noisy and len(spans) else np.inf
    least_move = material_change(scale.resolution, scale.deviation)
    longest_first = spans[np.argsort(spans[:, 0] - spans[:, 1], kind="stable")]
    stuck = np.zeros(len(y), dtype=bool)
    for rank, (first, end) in enumerate(longest_first):
        before = y[max(first - 2 * LONG_RUN, 0) : first + 1]
        after = y[end : end + 2 * LONG_RUN]
        # A simulated plant may well start at rest, without any noise.
        is_too_long = end - first >= improbable and first > 0 and _jitters(before, after)
        stuck[first:end] = is_too_long or (
            rank < SIMULATED_RUNS and _had_to_move(record, output, first, end, fit, least_move)
        )
    return stuck


def _improbable_run_length(y: Array, spans: Indices) -> float:
    """Return the length of a run that this sensor would hardly ever give by chance.

    It is judged by how often the readings `y` repeat outside their long runs, `spans`.
    """
    repeats = y[1:] == y[:-1]
    for first, end in spans:
        repeats[first : end - 1] = False
    repeats_again = np.sum(repeats[1:] & repeats[:-1]) / (repeats.sum() + LONG_RUN)
    probability = max(repeats.mean(), repeats_again, LEAST_REPEAT_PROBABILITY)
    return float(1 + np.log(IMPROBABLE_RUN / len(y)) / np.log(probability))


def _jitters(*pieces: Array) -> bool:
    """Say whether the readings in `pieces` zigzag, as with noise and not on a smooth approach."""
    steps = np.concatenate([np.diff(piece) for piece in pieces])
    if len(steps) <= LONG_RUN:
        return False
    bends = np.sign(np.diff(steps))
    return bool(np.mean(steps == 0) < JITTER_SHARE < np.mean(bends[1:] != bends[:-1]))


def _leaves_gently(y: Array, end: int) -> bool:
    """Say whether `y` leaves a run at sample `end` by a usual step; a thawed sensor jumps."""
    if end >= len(y):
        return False
    return bool(
        abs(y[end] - y[end - 1]) <= np.quantile(np.abs(np.diff(y)), 1 - EXCEPTION_SHARE / 2)
    )


def _neighbour_count(y: Array, extreme: float) -> float:
    """Return how often the most frequent of the few levels next to `extreme` occurs in `y`."""
    counts = np.unique(np.abs(y - extreme), return_counts=True)[1]
    return float(counts[1 : 1 + NEIGHBOURING_LEVELS].max(initial=0))


def _had_to_move(
    record: Trajectory, output: int, first: int, end: int, fit: ArxFit, least_move: float
) -> bool:
    """Say whether `fit` has `output` surely move by `least_move` between samples `first` and `end`.

    A record may begin at rest, at a level that the model has not seen. Then only the effect of the
    inputs' moves counts.
    """
    starts_record = first == 0
    first = max(first, fit.past)
    end = min(end, first + SIMULATED_SAMPLES)
    if end - first < LONG_RUN // 2:
        return False
    u = record.inputs.T[first - fit.past : end]
    y = record.outputs.T[first - fit.past : first]
    in_deviations = replace(fit, constant=0 * fit.constant)
    variance = np.zeros(end - first)
    with np.errstate(over="ignore", invalid="ignore"):
        if starts_record:
            move = np.abs(in_deviations.simulate(u - u[0], 0 * y)[:, output])
        else:
            move = np.abs(fit.simulate(u, y)[:, output] - record.outputs[output, first])
        for i, innovation_variance in enumerate(np.diag(fit.noise)):
            innovation = np.zeros_like(y)
            innovation[-1, i] = 1.0
            echo = in_deviations.simulate(0 * u, innovation)[:, output]
            variance += innovation_variance * ((i == output) + np.cumsum(echo**2))
        return bool(np.any(move > least_move + MOVE_STANDARD_ERRORS * np.sqrt(variance)))

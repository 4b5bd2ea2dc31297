"""Sensors that repeat themselves: frozen, clipped, or updated more slowly than the log.

A quantised sensor on a slow plant repeats itself too. A repeat is therefore a fault only if the
sensor's noise is far coarser than its steps, or if the model says that the output had to move.
"""

from dataclasses import replace

import numpy as np

from dpc.common.arrays import Array, Flags, Indices
from dpc.data.findings import runs
from dpc.data.resolution import FEW, SEVERAL_STEPS, material_change
from dpc.data.trajectory import Trajectory
from dpc.identification.arx import ArxModel

#: So many equal readings in a row are looked into, and it takes so many events to show a pattern.
LONG = 8
#: The model is run over so many of a signal's longest runs, for at most so many samples each.
TRIED, FOLLOWED = 12, 150
#: Its output has to move by so many of its own standard errors.
SURELY = 4.0
#: A sensor is slow if it takes this many samples between updates, or more.
SLOWER = 1.3
#: Readings pile up at an end if it is this many times as frequent as each of the next few levels.
PILED = 4
#: A run is no accident if a log would hold one as long less often than this. Even a very noisy
#: sensor is taken to repeat itself this often.
NEVER, REPEATS = 1e-6, 0.02
#: Noisy readings seldom repeat and often zigzag; this share parts them from smooth ones in both.
JITTER = 0.35


def long_runs(values: Array) -> Indices:
    """The first and end index of each run of at least `LONG` equal readings."""
    spans = runs(values[1:] == values[:-1]) + np.array([0, 1])
    return spans[spans[:, 1] - spans[:, 0] >= LONG]


def update_period(signals: list[Array], step: float) -> float | None:
    """The number of samples between updates, if the sensor is slower than the log."""
    changes = [np.flatnonzero(np.diff(values)) for values in signals]
    gaps = np.concatenate([np.diff(at) for at in changes])
    jumps = np.concatenate([np.abs(np.diff(x)[at]) for x, at in zip(signals, changes, strict=True)])
    if len(gaps) <= LONG:
        return None
    least, coarse = int(np.quantile(gaps, FEW)), np.median(jumps) > SEVERAL_STEPS * step
    # A ramp crosses its steps regularly too, but one at a time and never in lockstep for long.
    if least > 1 and np.mean(gaps % least != 0) < FEW / 2 and (coarse or np.ptp(gaps) > 0):
        return float(least)
    regular = gaps[(gaps >= least) & (gaps <= 1 + SLOWER * least)]
    if coarse and len(regular) > (1 - FEW) * len(gaps) and regular.mean() > SLOWER:
        return float(regular.mean())
    return None


def frozen_and_clipped(
    record: Trajectory, j: int, model: ArxModel, step: float, ends: Array, deviation: float
) -> tuple[Flags, Flags]:
    """The samples at which output `j` is frozen, and those at which it is clipped.

    `ends` are its least and greatest reading in any record, and `deviation` is its usual one.
    """
    y = record.outputs[j]
    spans, stuck = long_runs(y), np.zeros(len(y), dtype=bool)
    noise = np.sqrt(model.noise[j, j])
    improbable = _improbable_length(y, spans) if noise > 2 * step and len(spans) else np.inf
    for rank, (a, b) in enumerate(spans[np.argsort(spans[:, 0] - spans[:, 1], kind="stable")]):
        around = y[max(a - 2 * LONG, 0) : a + 1], y[b : b + 2 * LONG]
        # A simulated plant may well start at rest, without any noise.
        stuck[a:b] = (b - a >= improbable and a > 0 and _is_restless(*around)) or (
            rank < TRIED and _had_to_move(record, j, a, b, model, material_change(step, deviation))
        )
    clipped = np.zeros(len(y), dtype=bool)
    for end in ends:
        there = y == end
        visits = runs(there)
        piled = 2 * noise**2 > step**2 and len(visits) > 2 and there.sum() >= LONG
        piled = piled and there.sum() >= PILED * _next_count(y, end) and _is_restless(y[~there])
        if piled or (np.any(stuck & there) and (len(visits) > 1 or _is_reached(y, visits[0]))):
            clipped |= there
    return stuck & ~clipped, clipped


def _improbable_length(y: Array, spans: Indices) -> float:
    """A run that this sensor would hardly ever give, by how its short runs go on."""
    repeats = y[1:] == y[:-1]
    for a, b in spans:
        repeats[a : b - 1] = False
    again = max(
        repeats.mean(), np.sum(repeats[1:] & repeats[:-1]) / (repeats.sum() + LONG), REPEATS
    )
    return float(1 + np.log(NEVER / len(y)) / np.log(again))


def _is_restless(*pieces: Array) -> bool:
    """Whether the readings jitter, as they do with noise and not on a smooth approach."""
    steps = np.concatenate([np.diff(piece) for piece in pieces])
    bends = np.sign(np.diff(steps))
    return len(steps) > LONG and np.mean(steps == 0) < JITTER < np.mean(bends[1:] != bends[:-1])


def _is_reached(y: Array, visit: Indices) -> bool:
    """Whether the signal leaves a value as gently as it moves elsewhere; a thawed one jumps."""
    end = visit[1]
    return bool(
        end < len(y) and abs(y[end] - y[end - 1]) <= np.quantile(np.abs(np.diff(y)), 1 - FEW / 2)
    )


def _next_count(y: Array, end: float) -> float:
    """How often the levels nearest to `end` occur, at most."""
    return float(np.unique(np.abs(y - end), return_counts=True)[1][1:PILED].max(initial=0))


def _had_to_move(
    record: Trajectory, j: int, first: int, end: int, model: ArxModel, least: float
) -> bool:
    """Whether the model's output moves, by more than its own error, while the reading stays.

    A record may begin at rest, at a level that the model has not seen. Then only the effect of the
    inputs' moves counts.
    """
    from_rest, first = first == 0, max(first, model.past)
    end = min(end, first + FOLLOWED)
    if end - first < LONG // 2:
        return False
    u, y = record.inputs.T[first - model.past : end], record.outputs.T[first - model.past : first]
    bare = replace(model, constant=0 * model.constant)
    variance = np.zeros(end - first)
    with np.errstate(over="ignore", invalid="ignore"):
        drift = np.abs(model.respond(u, y)[:, j] - record.outputs[j, first])
        if from_rest:
            drift = np.abs(bare.respond(u - u[0], 0 * y)[:, j])
        for i, size in enumerate(np.diag(model.noise)):
            kick = np.zeros_like(y)
            kick[-1, i] = 1.0
            variance += size * ((i == j) + np.cumsum(bare.respond(0 * u, kick)[:, j] ** 2))
        return bool(np.any(drift > least + SURELY * np.sqrt(variance)))

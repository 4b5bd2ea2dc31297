"""Isolated bad readings: values far from all others, and values that the dynamics rule out."""

import numpy as np
from scipy import special

from dpc.common.arrays import Array, Flags, Indices, ones_where_zero
from dpc.data.findings import runs
from dpc.data.rank import EXACT
from dpc.data.resolution import FEW, rounding_variance
from dpc.data.trajectory import Trajectory
from dpc.identification.arx import ArxModel

#: Values are remote if a gap this many times the range of the others lies between. The others are
#: at first all but this share at each end, judged on at most so many samples.
REMOTE, AT_EACH_END, JUDGED = 2.0, 0.2, 4096
#: A spike is at least this many standard errors high.
IMPROBABLE = 7.0
#: It lasts at most this many samples.
WIDEST = 3
#: Below twice as many standard errors, this share of its height must also show to the eye: a real
#: plant's innovations have heavy tails. In a step test it always must.
VISIBLE = 0.5
#: What is this many times its usual size, or its spread, is not taken for noise.
OUTLYING = 3.0
#: Near a spike, the noise is judged from this quantile of so many samples on either side.
USUAL_QUANTILE, AROUND = 0.75, 30
#: The model's own error may leave this share of a spike's trace unexplained.
MISFIT = 0.03
#: A sensor has at most so many error codes; more remote values than that are readings.
ERROR_CODES = 4


def remote_values(values: Array) -> Flags:
    """The minority of `values`, if any, that an empty gap parts from the rest."""
    low, high = np.quantile(values[:: len(values) // JUDGED + 1], [AT_EACH_END, 1 - AT_EACH_END])
    least, most = values.min(), values.max()
    if max(most - high, low - least) <= REMOTE * (high - low):
        return np.zeros(len(values), dtype=bool)
    levels = np.unique(values)
    first, last = np.searchsorted(levels, low, "right") - 1, np.searchsorted(levels, high)
    gaps = np.diff(levels)
    while True:  # take in every level that is not remote from those taken so far
        # A signal that mostly rests on one level has no range yet; its next level gives one.
        reach = REMOTE * (levels[last] - levels[first]) or gaps[max(first - 1, 0) : last + 1].min()
        below, above = np.flatnonzero(gaps[:first] > reach), np.flatnonzero(gaps[last:] > reach)
        ends = below.max(initial=-1) + 1, last + above.min(initial=len(gaps) - last)
        if ends == (first, last):
            return (values < levels[first]) | (values > levels[last])
        first, last = ends


def bridged(values: Array, bad: Flags) -> Array:
    """`values` with straight lines across the `bad` ones."""
    if not bad.any() or bad.all():
        return values
    return np.interp(np.arange(len(values)), np.flatnonzero(~bad), values[~bad])


def usual_noise(errors: Array, quanta: Array) -> Array:
    """The covariance of the innovations `errors`, (p, samples), without the few largest."""
    size = (np.abs(errors).T / ones_where_zero(np.quantile(np.abs(errors), 1 - FEW, axis=1))).max(
        axis=1
    )
    usual = errors[:, size <= max(OUTLYING, np.median(size))]
    noise = usual @ usual.T / usual.shape[1]
    return noise + np.diag(rounding_variance(quanta) + EXACT * ones_where_zero(np.diag(noise)))


def _usual_variance(errors: Array) -> float:
    """That of normal noise whose smaller values are those of `errors`."""
    return float(np.quantile(errors**2, USUAL_QUANTILE) / special.chdtri(1, 1 - USUAL_QUANTILE))


def spike_heights(
    record: Trajectory,
    model: ArxModel,
    noise: Array,
    least_heights: Array,
    is_step_test: bool,
) -> Array:
    """By how much each output is off at its spikes, (p, samples); zero elsewhere.

    A bad reading leaves a known trace in the innovations: its own error, and then the errors of
    the predictions that rest on it. A real upset of the plant leaves another, and is no spike.
    A few steps cannot show that a plant is linear, so its answer to one may be quite unforeseen.
    """
    p, past = len(record.outputs), model.past
    heights = np.zeros(record.outputs.shape)
    if len(record) <= 2 * past:
        return heights
    whiten = np.linalg.inv(np.linalg.cholesky(noise))
    traces = -whiten @ model.taps[1]  # (age, innovation, output)
    traces[0] = whiten
    errors = np.pad(whiten @ model.innovations(record), ((0, 0), (0, past + WIDEST)))
    scores = np.zeros((p, len(record)))
    for i, j in np.ndindex(p, p):
        scores[j] += np.correlate(errors[i], traces[:, i, j])[: len(record)]
    scores = np.abs(scores, out=scores) / np.linalg.norm(traces, axis=(0, 1))[:, None]
    outputs, samples = np.nonzero(scores > IMPROBABLE)
    for n in np.argsort(-scores[outputs, samples]):
        k, j = samples[n], outputs[n]
        found = _spike_at(errors[:, : len(record)], traces, k, j, scores[:, k] > IMPROBABLE)
        if found is not None:
            places, sizes, span, rest = found
            material = np.abs(sizes) > least_heights[places[0]]
            if scores[j, k] < 2 * IMPROBABLE or is_step_test:
                material &= _stands_out(record.outputs, places, sizes)
            heights[places[0][material], places[1][material]] += sizes[material]
            errors[:, span] = rest
    return heights


def _stands_out(y: Array, places: Indices, heights: Array) -> Flags:
    """Whether each reading is visibly beyond those on either side of its spike."""
    outputs, samples = places
    sides = (
        y[outputs, max(samples.min() - 1, 0)],
        y[outputs, min(samples.max() + 1, y.shape[1] - 1)],
    )
    return np.logical_and(*((y[outputs, samples] - side) / heights > VISIBLE for side in sides))


def _spike_at(
    errors: Array, traces: Array, k: int, output: int, suspects: Flags
) -> tuple[Array, Array, slice, Array] | None:
    """The fewest bad readings about sample `k` that explain the innovations there, if any do.

    Gives their (output, sample) indices and heights, and the innovations that they leave.
    """
    (p, length), past = errors.shape, len(traces) - 1
    span = slice(max(k - WIDEST, past), min(k + WIDEST + past + 1, length))
    seen = errors[:, span]
    around = np.append(
        errors[:, max(k - AROUND, past) : span.start], errors[:, span.stop :][:, :AROUND]
    )
    # Where a plant is less linear than usual, so are the innovations around.
    level = max(_usual_variance(around), 1.0) if around.size else 1.0
    near = (np.abs(np.arange(span.start, span.stop) - k) <= 2 * WIDEST) & np.ones((p, 1), bool)

    def trace(j: int, first: int) -> Array:
        ages = np.arange(span.start, span.stop) - first
        return (
            traces[ages.clip(0, past), :, j] * ((ages >= 0) & (ages <= past))[:, None]
        ).T.ravel()

    choices = [[output]] + [np.flatnonzero(suspects).tolist()] * int(suspects.sum() > 1)
    for width in range(1, WIDEST + 1):
        for outputs in choices:
            fits = []
            for first in range(max(k - width + 1, 0), min(k, length - width) + 1):
                places = np.array([(j, first + n) for j in outputs for n in range(width)]).T
                shapes = np.column_stack([trace(*place) for place in places.T])
                sizes = np.linalg.lstsq(shapes, seen.ravel(), rcond=None)[0]
                rest = seen - (shapes @ sizes).reshape(seen.shape)
                fits.append((np.sum(rest**2), places, sizes, rest, np.linalg.norm(shapes, axis=0)))
            if not fits:
                continue
            _, places, sizes, rest, weights = min(fits, key=lambda fit: fit[0])
            explained, left = np.sum(seen**2 - rest**2), np.sum(rest[near] ** 2)
            clear = np.abs(sizes) * weights > IMPROBABLE / 2 * np.sqrt(level)
            plausible = (
                level * (near.sum() + OUTLYING * np.sqrt(2 * near.sum())) + MISFIT * explained
            )
            if explained > IMPROBABLE**2 * level and left < plausible and clear.any():
                return places[:, clear], sizes[clear], span, rest
    return None


def false_starts(records: list[Trajectory], j: int) -> list[int]:
    """For each record, how many of output `j`'s first readings come from a sensor not yet ready.

    No prediction reaches them. They are one reading, or a few zeros under constant inputs, after
    which the signal bends far more sharply than it does next, or anywhere in any record.
    """
    bends = [np.abs(np.diff(x.outputs[j], 2)) for x in records]
    sharpest = max(x[WIDEST:].max(initial=0.0) for x in bends)
    counts = []
    for record, bend in zip(records, bends, strict=True):
        count = max(int(np.argmax(record.outputs[j, : WIDEST + 1] != 0)), 1)
        is_false = (
            len(bend) > count
            and bend[count - 1] > max(OUTLYING * sharpest, IMPROBABLE * bend[count])
            and not np.diff(record.inputs[:, :count]).any()
        )
        counts.append(count if is_false and sharpest > 0 else 0)
    return counts


def is_sentinel(values: Array, remote: Flags) -> Flags:
    """The `remote` readings that repeat exactly, as an error code does and a noisy sensor not."""
    levels, counts = np.unique(values[remote], return_counts=True)
    return remote & np.isin(values, levels[counts > 1]) & (len(levels) <= ERROR_CODES)


def is_unforeseen(values: Array, remote: Flags, errors: Array) -> Flags:
    """The short runs of `remote` readings whose onset the innovations `errors` show in full."""
    flags = np.zeros(len(values), dtype=bool)
    jumps = np.abs(values - bridged(values, remote))
    for a, b in runs(remote):
        # No prediction reaches the first samples of a record.
        flags[a:b] = b - a <= WIDEST and (errors[a] == 0 or abs(errors[a]) > VISIBLE * jumps[a])
    return flags

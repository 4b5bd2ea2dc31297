"""Isolated bad readings: values far from all others, and values that the dynamics rule out.

A bad reading leaves a known signature in the innovations: its own error, and then the errors of the
predictions that rest on it. A real upset of the plant leaves another, and is no spike.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from dpc.common.arrays import Array, Flags, Indices, ones_where_zero
from dpc.data.findings import true_runs
from dpc.data.rank import EXACT_RESIDUAL
from dpc.data.resolution import EXCEPTION_SHARE, rounding_variance
from dpc.data.trajectory import Trajectory
from dpc.identification.arx import ArxFit

#: Values are remote if they lie beyond a gap of this many times the range of the others.
REMOTE_GAP = 2.0
#: Those others are at first all values but this share at each end.
TAIL_SHARE = 0.2
#: Their range is judged on about this many samples at most.
RANGE_SAMPLES = 4096
#: A spike is at least this many standard errors high.
SPIKE_STANDARD_ERRORS = 7.0
#: A spike lasts at most this many samples.
WIDEST_SPIKE = 3
#: This share of a doubtful spike's height must also show to the eye, since a real plant's
#: innovations have heavy tails.
VISIBLE_SHARE = 0.5
#: What is this many times its usual size is not taken for noise.
OUTLIER_RATIO = 3.0
#: The noise near a spike is judged from this quantile of the squared innovations.
NOISE_QUANTILE = 0.75
#: It is judged from this many samples on either side.
NEARBY_SAMPLES = 30
#: The model's own error may leave this share of a spike's signature unexplained.
MISFIT_SHARE = 0.03
#: A sensor has at most this many error codes; more remote values than that are readings.
MOST_ERROR_CODES = 4


class _Spike(NamedTuple):
    """A few adjacent bad readings, and the innovations that are left without them."""

    outputs: Indices
    samples: Indices
    heights: Array
    span: slice  # the samples whose innovations they touch
    remaining: Array  # the innovations there


def remote_values(values: Array) -> Flags:
    """Flag the minority of `values`, if there is one, that a wide empty gap parts from the rest."""
    thinned = values[:: len(values) // RANGE_SAMPLES + 1]
    low, high = np.quantile(thinned, [TAIL_SHARE, 1 - TAIL_SHARE])
    if max(values.max() - high, low - values.min()) <= REMOTE_GAP * (high - low):
        return np.zeros(len(values), dtype=bool)
    levels = np.unique(values)
    gaps = np.diff(levels)
    first = np.searchsorted(levels, low, "right") - 1
    last = np.searchsorted(levels, high)
    while True:  # take in every level that is not remote from those taken so far
        reach = REMOTE_GAP * (levels[last] - levels[first])
        if reach == 0:  # a signal that mostly rests on one level gets a range from its next one
            reach = gaps[max(first - 1, 0) : last + 1].min()
        gaps_below = np.flatnonzero(gaps[:first] > reach)
        gaps_above = np.flatnonzero(gaps[last:] > reach)
        new_first = gaps_below.max(initial=-1) + 1
        new_last = last + gaps_above.min(initial=len(gaps) - last)
        if (new_first, new_last) == (first, last):
            return (values < levels[first]) | (values > levels[last])
        first, last = new_first, new_last


def interpolate_over(values: Array, bad: Flags) -> Array:
    """Return `values` with straight lines in place of the `bad` ones."""
    if not bad.any() or bad.all():
        return values
    return np.interp(np.arange(len(values)), np.flatnonzero(~bad), values[~bad])


def robust_covariance(innovations: Array, resolutions: Array) -> Array:
    """Return the covariance of `innovations`, (p, samples), without their outliers.

    It includes the rounding of sensors that have these `resolutions`.
    """
    usual_sizes = ones_where_zero(np.quantile(np.abs(innovations), 1 - EXCEPTION_SHARE, axis=1))
    sizes = (np.abs(innovations).T / usual_sizes).max(axis=1)
    usual = innovations[:, sizes <= max(OUTLIER_RATIO, np.median(sizes))]
    noise = usual @ usual.T / usual.shape[1]
    return noise + np.diag(
        rounding_variance(resolutions) + EXACT_RESIDUAL * ones_where_zero(np.diag(noise))
    )


def _robust_variance(errors: Array) -> float:
    """Return the variance of normal noise whose smaller values match those of `errors`."""
    return float(np.quantile(errors**2, NOISE_QUANTILE) / special.chdtri(1, 1 - NOISE_QUANTILE))


def spike_heights(
    record: Trajectory, fit: ArxFit, noise: Array, least_heights: Array, is_step_test: bool
) -> Array:
    """Return by how much each output is off at its spikes, (p, samples); it is zero elsewhere.

    `noise` is the innovations' covariance, and spikes below `least_heights` are passed over. A few
    steps cannot show that a plant is linear, so its answer to one may be quite unforeseen. In a
    step test a spike must therefore show to the eye as well.
    """
    p = len(record.outputs)
    heights = np.zeros(record.outputs.shape)
    if len(record) <= 2 * fit.past:
        return heights
    whiten = np.linalg.inv(np.linalg.cholesky(noise))
    signatures = -whiten @ fit.taps[1]  # (age, innovation, output)
    signatures[0] = whiten
    errors = np.pad(whiten @ fit.innovations(record), ((0, 0), (0, fit.past + WIDEST_SPIKE)))
    scores = np.zeros((p, len(record)))
    for i, j in np.ndindex(p, p):
        scores[j] += np.correlate(errors[i], signatures[:, i, j])[: len(record)]
    scores = np.abs(scores, out=scores) / np.linalg.norm(signatures, axis=(0, 1))[:, None]
    outputs, samples = np.nonzero(scores > SPIKE_STANDARD_ERRORS)
    for n in np.argsort(-scores[outputs, samples]):
        j, k = outputs[n], samples[n]
        suspects = scores[:, k] > SPIKE_STANDARD_ERRORS
        spike = _spike_at(errors[:, : len(record)], signatures, k, j, suspects)
        if spike is None:
            continue
        matters = np.abs(spike.heights) > least_heights[spike.outputs]
        if scores[j, k] < 2 * SPIKE_STANDARD_ERRORS or is_step_test:
            matters &= _is_visible(record.outputs, spike)
        heights[spike.outputs[matters], spike.samples[matters]] += spike.heights[matters]
        errors[:, spike.span] = spike.remaining
    return heights


def _is_visible(y: Array, spike: _Spike) -> Flags:
    """Say for each reading of `spike` whether it stands out from those on both sides in `y`."""
    readings = y[spike.outputs, spike.samples]
    before = y[spike.outputs, max(spike.samples.min() - 1, 0)]
    after = y[spike.outputs, min(spike.samples.max() + 1, y.shape[1] - 1)]
    rises = (readings - before) / spike.heights > VISIBLE_SHARE
    falls = (readings - after) / spike.heights > VISIBLE_SHARE
    return rises & falls


def _spike_at(
    errors: Array, signatures: Array, k: int, output: int, suspects: Flags
) -> _Spike | None:
    """Return the fewest bad readings about sample `k` that explain the whitened `errors` there.

    They are sought in one `output` first, and then in all `suspects` together. Return None if no
    spike explains the errors.
    """
    p, length = errors.shape
    past = len(signatures) - 1
    span = slice(max(k - WIDEST_SPIKE, past), min(k + WIDEST_SPIKE + past + 1, length))
    before = errors[:, max(k - NEARBY_SAMPLES, past) : span.start]
    nearby = np.append(before, errors[:, span.stop :][:, :NEARBY_SAMPLES])
    # Where a plant is less linear than usual, the innovations nearby are larger too.
    variance = max(_robust_variance(nearby), 1.0) if nearby.size else 1.0
    is_close = np.tile(np.abs(np.arange(span.start, span.stop) - k) <= 2 * WIDEST_SPIKE, (p, 1))
    noise_energy = variance * (is_close.sum() + OUTLIER_RATIO * np.sqrt(2 * is_close.sum()))

    groups = [[output]]
    if suspects.sum() > 1:
        groups.append(np.flatnonzero(suspects).tolist())
    for width in range(1, WIDEST_SPIKE + 1):
        firsts = range(max(k - width + 1, 0), min(k, length - width) + 1)
        for outputs in groups if firsts else ():
            fits = [_fit_spike(errors, signatures, span, outputs, first, width) for first in firsts]
            spike, precisions = min(fits, key=lambda fit: np.sum(fit[0].remaining ** 2))
            explained = np.sum(errors[:, span] ** 2 - spike.remaining**2)
            unexplained = np.sum(spike.remaining[is_close] ** 2)
            least_score = SPIKE_STANDARD_ERRORS / 2 * np.sqrt(variance)
            is_clear = np.abs(spike.heights) * precisions > least_score
            if (
                explained > SPIKE_STANDARD_ERRORS**2 * variance
                and unexplained < noise_energy + MISFIT_SHARE * explained
                and is_clear.any()
            ):
                return spike._replace(
                    outputs=spike.outputs[is_clear],
                    samples=spike.samples[is_clear],
                    heights=spike.heights[is_clear],
                )
    return None


def _fit_spike(
    errors: Array, signatures: Array, span: slice, outputs: list[int], first: int, width: int
) -> tuple[_Spike, Array]:
    """Fit a spike of `width` readings from sample `first`, in `outputs`, to the `errors` in `span`.

    Return it, and one over the standard error of each of its heights.
    """
    past = len(signatures) - 1

    def signature(output: int, sample: int) -> Array:
        ages = np.arange(span.start, span.stop) - sample
        is_felt = (ages >= 0) & (ages <= past)
        return (signatures[ages.clip(0, past), :, output] * is_felt[:, None]).T.ravel()

    readings = np.array([(j, first + n) for j in outputs for n in range(width)])
    shapes = np.column_stack([signature(j, sample) for j, sample in readings])
    seen = errors[:, span]
    heights = np.linalg.lstsq(shapes, seen.ravel(), rcond=None)[0]
    remaining = seen - (shapes @ heights).reshape(seen.shape)
    spike = _Spike(readings[:, 0], readings[:, 1], heights, span, remaining)
    return spike, np.linalg.norm(shapes, axis=0)


def false_starts(records: list[Trajectory], output: int) -> list[int]:
    """Count, in each record, the first readings of `output` that came before its sensor was ready.

    No prediction reaches them. They are one reading, or a few zeros under constant inputs, after
    which the signal bends far more sharply than it does next, or anywhere in any record.
    """
    bends = [np.abs(np.diff(record.outputs[output], 2)) for record in records]
    sharpest = max(bend[WIDEST_SPIKE:].max(initial=0.0) for bend in bends)
    counts = []
    for record, bend in zip(records, bends, strict=True):
        count = max(int(np.argmax(record.outputs[output, : WIDEST_SPIKE + 1] != 0)), 1)
        is_false = (
            len(bend) > count
            and bend[count - 1] > max(OUTLIER_RATIO * sharpest, SPIKE_STANDARD_ERRORS * bend[count])
            and not np.diff(record.inputs[:, :count]).any()
        )
        counts.append(count if is_false and sharpest > 0 else 0)
    return counts


def error_codes(values: Array, remote: Flags) -> Flags:
    """Flag the `remote` ones of `values` that repeat exactly, as error codes do, unlike noise."""
    levels, counts = np.unique(values[remote], return_counts=True)
    return remote & np.isin(values, levels[counts > 1]) & (len(levels) <= MOST_ERROR_CODES)


def unforeseen_jumps(values: Array, remote: Flags, innovations: Array) -> Flags:
    """Flag the short runs of `remote` values whose onset the model did not predict at all."""
    flags = np.zeros(len(values), dtype=bool)
    jumps = np.abs(values - interpolate_over(values, remote))
    for first, end in true_runs(remote):
        is_unpredicted = innovations[first] == 0  # no prediction reaches a record's first samples
        is_surprise = abs(innovations[first]) > VISIBLE_SHARE * jumps[first]
        flags[first:end] = end - first <= WIDEST_SPIKE and (is_unpredicted or is_surprise)
    return flags

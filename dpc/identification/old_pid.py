"""The settings of the PID that a record with set points was taken under.

For a given filter, the input is linear in the filtered reading and set point, the sum of the error,
and their changes. That is fitted to short stretches, each with a bias of its own, so that rounding
does not add up in the integral. Stretches at a limit or in manual are left out.
"""

from collections.abc import Iterator
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np
from scipy import optimize, signal

from dpc.common.arrays import Array, ones_where_zero
from dpc.data.findings import true_runs
from dpc.data.resolution import rounding_variance, sensor_resolution
from dpc.data.trajectory import Trajectory
from dpc.loop.pid import SampledPID

#: A stretch has about this many samples.
STRETCH_SAMPLES = 60
#: In a long record it has this share of the samples, if that is more.
STRETCH_SHARE = 0.01
#: A stretch is left out if it has fewer samples than this.
LEAST_STRETCH_SAMPLES = 10
#: A stretch was in manual if the PID misses it by this many times its usual miss.
MANUAL_MISS_RATIO = 4.0
#: A PID is believed if it leaves less than this share of the input's variance, beside rounding.
UNEXPLAINED_SHARE = 0.05
#: A further term is believed if it removes this share of what was left.
TERM_BENEFIT = 0.3
#: The set point's weight in the proportional term is from 0 to 1, give or take its error.
WEIGHT_RANGE = -0.2, 1.1
#: The filter's time is sought between these numbers of samples.
FILTER_SAMPLES = 0.1, 100.0


class _Form(NamedTuple):
    """The parts that a PID has beside its gain."""

    has_derivative: bool
    has_filter: bool
    weights_set_point: bool  # as where the gain acts on the reading alone
    delay: int  # one, if the input in a row answers the reading in the row before


class _Fit(NamedTuple):
    """A PID, and the mean square of what it misses in each stretch."""

    pid: SampledPID | None  # None where the weights make no PID
    misses: Array


class _Stretch(NamedTuple):
    """Some samples of one record, in which the input was off its limits."""

    record: int
    samples: slice


def fit_old_pid(records: list[Trajectory], input_: int) -> SampledPID | None:
    """Return the PID that moved one input of `records` with one output; None if none fits."""
    if len(records[0].outputs) > 1 or any(record.set_points is None for record in records):
        return None
    loops = [np.vstack([x.inputs[input_], x.outputs, np.asarray(x.set_points)]) for x in records]
    stretches = list(_stretches(loops))
    if not stretches:
        return None
    rounding = float(rounding_variance(np.array(sensor_resolution(np.hstack(loops)[0]))))
    fit = _best_form(loops, stretches)
    while not (is_kept := fit.misses <= _largest_miss(fit.misses, rounding)).all():
        stretches = [stretch for stretch, kept in zip(stretches, is_kept, strict=True) if kept]
        fit = _best_form(loops, stretches)
    variance = _input_variance(loops, stretches)
    is_close = fit.misses.mean() - rounding < UNEXPLAINED_SHARE * variance
    # An input that hardly leaves its last digit fits any rule.
    return fit.pid if is_close and variance > 2 * rounding else None


def _input_variance(loops: list[Array], stretches: list[_Stretch]) -> float:
    """Return the mean variance of the input within the `stretches`."""
    return float(np.mean([loops[k][0, samples].var() for k, samples in stretches]))


def _largest_miss(misses: Array, rounding: float) -> float:
    """Return the mean square above which a stretch is taken to have been in manual."""
    return MANUAL_MISS_RATIO**2 * max(float(np.median(misses)), rounding)


def _stretches(loops: list[Array]) -> Iterator[_Stretch]:
    """Yield the stretches of the `loops`, each (u, y, r), in which the input moves freely."""
    inputs = np.hstack(loops)[0]
    length = max(STRETCH_SAMPLES, int(STRETCH_SHARE * len(inputs)))
    extremes = inputs.min(initial=np.inf), inputs.max(initial=-np.inf)
    limits = [x for x in extremes if np.count_nonzero(inputs == x) > 1]
    for k, (u, _, _) in enumerate(loops):
        is_free = ~np.isin(u, limits)
        is_free[:2] = False  # the changes and the delay need earlier samples
        for start, end in true_runs(is_free).tolist():
            edges = np.linspace(start, end, max(round((end - start) / length), 1) + 1).astype(int)
            for first, last in pairwise(edges):
                if last - first >= LEAST_STRETCH_SAMPLES and np.ptp(u[first:last]) > 0:
                    yield _Stretch(k, slice(first, last))


def _best_form(loops: list[Array], stretches: list[_Stretch]) -> _Fit:
    """Fit each form of PID, and return the simplest that no richer one clearly beats."""
    fits = []
    negligible = 1e-12 * _input_variance(loops, stretches)
    for parts in product((False, True), (False, True), (False, True), (0, 1)):
        fit = _fit_form(loops, stretches, _Form(*parts))
        miss = fit.misses.mean() + negligible
        fits.append((fit.pid is None, miss / (1 - TERM_BENEFIT) ** sum(parts), fit))
    return min(fits, key=lambda entry: entry[:2])[2]


def _fit_form(loops: list[Array], stretches: list[_Stretch], form: _Form) -> _Fit:
    """Fit one `form` of PID, with a search for its filter if it has one."""
    if not form.has_filter:
        return _fit_weights(loops, stretches, form, 0.0)
    search = optimize.minimize_scalar(
        lambda logarithm: _fit_weights(loops, stretches, form, np.exp(logarithm)).misses.mean(),
        bounds=np.log(FILTER_SAMPLES),
        options={"xatol": 0.01},
    )
    return _fit_weights(loops, stretches, form, float(np.exp(search.x)))


def _fit_weights(
    loops: list[Array], stretches: list[_Stretch], form: _Form, filter_samples: float
) -> _Fit:
    """Fit the gain and the times of one `form` of PID with this filter, by least squares."""
    tables = {k: _terms(loops[k], form, filter_samples) for k in {x.record for x in stretches}}
    pieces = [tables[k][samples] - tables[k][samples].mean(axis=0) for k, samples in stretches]
    table = np.vstack(pieces)
    sizes = ones_where_zero(np.linalg.norm(table[:, 1:], axis=0))
    weights = np.linalg.lstsq(table[:, 1:] / sizes, table[:, 0], rcond=1e-9)[0] / sizes
    misses = np.array([np.mean((piece[:, 0] - piece[:, 1:] @ weights) ** 2) for piece in pieces])
    gain, integral_gain = weights[:2].tolist()
    derivative = weights[2] / gain if form.has_derivative and gain else 0.0
    # Over the whole record, an integral that is this weak does less than a hundredth of the gain.
    has_integral = abs(integral_gain) * len(table) > 0.01 * abs(gain)
    if gain == 0 or derivative < 0 or (has_integral and integral_gain * gain < 0):
        return _Fit(None, misses)
    # Else the set point's own weight could stand in for the integral, where a log is slow.
    if form.weights_set_point and not WEIGHT_RANGE[0] < 1 + weights[-2] / gain < WEIGHT_RANGE[1]:
        return _Fit(None, misses)
    integral = gain / integral_gain if has_integral else np.inf
    return _Fit(SampledPID(gain, integral, float(derivative), filter_samples), misses)


def _terms(loop: Array, form: _Form, filter_samples: float) -> Array:
    """Return the input of a `loop`, and beside it the terms of a PID of this `form`, as columns."""
    u = loop[0]
    pole = filter_samples / (filter_samples + 1)
    y, r = signal.lfilter([1 - pole], [1, -pole], loop[1:] - loop[1:, :1]) + loop[1:, :1]
    terms = [r - y, np.cumsum(r - y)]
    if form.has_derivative:
        terms.append(-np.diff(y, prepend=y[0]))
    if form.weights_set_point:
        terms += [r, np.diff(r, prepend=r[0])]
    return np.column_stack([u, *(np.roll(term, form.delay) for term in terms)])

"""One path from an input to an output: lags, perhaps an integrator or a zero, and a dead time.

    G(s) = (b₀ + b₁ s) e^(−L s) / (sⁱ (T² s² + 2 ζ T s + 1) (T₃ s + 1))

Times are in the samples that were fitted, and the dead time L need not be whole. The input is held
between samples.
"""

import cmath
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, signal

from dpc.common.arrays import Array, Complex
from dpc.prediction.linear_system import LinearSystem

#: A path has at most this many lags, or one fewer beside an integrator.
MOST_POLES = 3
#: A lag is at least this many samples.
SHORTEST_LAG = 0.1
#: A lag is at most this many times the record's length.
LONGEST_LAG_RATIO = 10
#: A dead time is at most this share of the record's length.
LONGEST_DEAD_TIME_SHARE = 0.7
#: The damping ζ lies between these two.
DAMPING_RANGE = 0.02, 50.0
#: Two lags with at least this damping overshoot by less than a fifth of one per cent.
CALM_DAMPING = 0.9
#: A slow mode is first sought at this many times the other lags.
SLOW_MODE_RATIO = 5.0
#: An integrator is a pole this near to zero, so that one formula serves all poles.
INTEGRATOR_POLE = -1e-13


class Form(NamedTuple):
    """Which terms a path has: up to three lags, an integrator and a zero."""

    lags: int
    integrates: bool = False
    has_zero: bool = False


@dataclass(frozen=True, eq=False)
class LagPath:
    """The transfer function from one input to one output."""

    input: int
    form: Form
    shape: Array  # L, and then the logarithms of T, ζ and T₃, as far as the form has them
    numerator: Array = field(default_factory=lambda: np.zeros(0))  # b₀ and any b₁, once fitted

    @property
    def dead_time(self) -> float:
        """The dead time L, in samples."""
        return float(self.shape[0])

    @property
    def gain(self) -> float:
        """The steady gain b₀; for a path that integrates, its slope per sample."""
        return self.numerator[0]

    @cached_property
    def _pole_list(self) -> list[complex]:
        """The `poles` as plain numbers, with which the many small steps of a fit are quicker."""
        times = [math.exp(value) for value in self.shape[1:].tolist()]
        poles: list[complex] = [INTEGRATOR_POLE] if self.form.integrates else []
        if self.form.lags >= 2:
            time, damping = times[:2]
            root = cmath.sqrt(damping**2 - 1 + 1e-9)
            stretch = damping + (root if root.imag else root.real)
            slower = -1 / (time * stretch)
            poles += [slower, slower.conjugate() if root.imag else -stretch / time]
        if self.form.lags % 2:
            poles.append(-1 / times[-1])
        return poles

    @property
    def poles(self) -> Complex:
        """The continuous-time poles, per sample. If the path integrates, that pole comes first."""
        return np.array(self._pole_list)

    @property
    def lag_poles(self) -> Complex:
        """The continuous-time poles without the integrator's."""
        return self.poles[self.form.integrates :]

    @property
    def lags(self) -> list[float]:
        """The time constants of the lags that do not swing, the longest first.

        A pair that is damped too well to overshoot counts as two equal lags.
        """
        poles = self._pole_list[self.form.integrates :]
        calm = [pole for pole in poles if -pole.real >= CALM_DAMPING * abs(pole)]
        return sorted((-(1 / pole).real for pole in calm), reverse=True)

    @property
    def swing(self) -> tuple[float, float] | None:
        """The period and the damping of the two lags that swing; None if none do."""
        pole = max(self._pole_list, key=lambda pole: pole.imag)
        damping = -pole.real / abs(pole)
        return (2 * math.pi / pole.imag, damping) if damping < CALM_DAMPING else None

    @property
    def lead(self) -> float:
        """The time b₁ / b₀ of the zero, which is negative in an inverse response; else zero."""
        return float(self.numerator[1] / self.numerator[0]) if self.form.has_zero else 0.0

    @property
    def response_time(self) -> float:
        """About how long the lags take to pass on a change, without the dead time."""
        return sum(1 / abs(pole) for pole in self._pole_list[self.form.integrates :])

    @cached_property
    def _modes(self) -> list[tuple[complex, complex]]:
        """Each pole with its residue. Of a conjugate pair there is one, with twice the residue."""
        poles = self._pole_list
        scale = math.prod(abs(pole) for pole in poles[self.form.integrates :])
        modes = []
        for k, pole in enumerate(poles):
            residue = scale / math.prod(pole - other for other in poles[:k] + poles[k + 1 :])
            if pole.imag >= 0:
                modes.append((pole, 2 * residue if pole.imag else residue.real))
        return modes

    def shape_limits(self, samples: int) -> Array:
        """Return the least and the greatest `shape` that this many `samples` can show."""
        shortest, longest = math.log(SHORTEST_LAG), math.log(LONGEST_LAG_RATIO * samples)
        least = [0, shortest, math.log(DAMPING_RANGE[0]), shortest]
        greatest = [LONGEST_DEAD_TIME_SHARE * samples, longest, math.log(DAMPING_RANGE[1]), longest]
        return np.array([least, greatest])[:, : len(self.shape)]

    def unit_responses(self, u: Array) -> Array:
        """Return the response to the input `u` from rest, as a row for b₀ and one for any b₁."""
        delay = math.floor(self.dead_time) + 1
        fraction = delay - self.dead_time  # of the first sample in which the input acts
        responses = np.zeros((1 + self.form.has_zero, len(u)))
        if delay >= len(u):
            return responses
        for pole, residue in self._modes:
            exp: Callable[[Any], complex] = cmath.exp if pole.imag else math.exp
            over_fraction, over_sample = (_integral(pole, time) for time in (fraction, 1.0))
            decay = exp(pole)
            later = exp(pole * fraction) * over_sample - decay * over_fraction
            taps = [residue * over_fraction, residue * later]
            mode = signal.lfilter(taps, [1, -decay], u[:-delay])
            responses[0, delay:] += mode.real
            if self.form.has_zero:
                responses[1, delay:] += (pole * mode).real
        return responses

    def unit_steps(self, samples: int) -> Array:
        """Return the `unit_responses` to a step of one at the first of this many `samples`."""
        first = min(math.floor(self.dead_time) + 1, samples)
        times = np.arange(first, samples) - self.dead_time
        responses = np.zeros((1 + self.form.has_zero, samples))
        for pole, residue in self._modes:
            mode = np.expm1(pole * times) * residue
            responses[0, first:] += (mode / pole).real
            if self.form.has_zero:
                responses[1, first:] += mode.real
        return responses

    def step_response(self, samples: int) -> Array:
        """Return the response to a unit step over this many `samples`, with its numerator."""
        return self.numerator @ self.unit_steps(samples)

    def free_responses(self, samples: int) -> Array:
        """Return the decay of each lag from a state that is not at rest, as (lags, samples)."""
        responses = np.zeros((self.form.lags, samples))
        for response, pole in zip(responses, self._pole_list[self.form.integrates :], strict=True):
            alive = min(int(-50 / pole.real) + 1, samples)  # later, it would only underflow
            mode = np.exp(pole * np.arange(alive))
            response[:alive] = mode.real + mode.imag  # a conjugate pair spans the same
        return responses

    def frequency_response(self, s: Complex) -> Complex:
        """Return G at the points `s`, with the half sample of delay that holding the input adds."""
        lags = sum(
            residue / (s - pole) / 2 + residue.conjugate() / (s - pole.conjugate()) / 2
            for pole, residue in self._modes
        )
        return np.polyval(self.numerator[::-1], s) * lags * np.exp(-(self.dead_time + 0.5) * s)

    def delayed_to(self, dead_time: float) -> "LagPath":
        """Return the same path with another `dead_time`."""
        shape = self.shape.copy()
        shape[0] = dead_time
        return LagPath(self.input, self.form, shape, self.numerator)

    def in_samples_of(self, step: float) -> "LagPath":
        """Return the same path with its times counted in samples that are `step` times as long."""
        is_time = np.array([False, True, False, True])[: len(self.shape)]
        shape = self.shape - np.log(step) * is_time
        shape[0] /= step
        powers = self.form.integrates - np.arange(len(self.numerator))
        return replace(self, shape=shape, numerator=self.numerator * float(step) ** powers)

    def sampled(self, step: float) -> tuple[int, LinearSystem]:
        """Sample the path every `step` samples; return its whole delay, and what it delays."""
        n = len(self.poles)
        denominator = np.poly(self.poles * step).real
        # The states are the output's derivatives, and last the input that is held.
        continuous = np.eye(n + 1, k=1)
        continuous[n - 1, :n] = -denominator[:0:-1] * (np.arange(n) >= self.form.integrates)
        continuous[n - 1, n] = np.prod(-step * self.lag_poles).real * step**self.form.integrates
        C = np.zeros(n + 1)
        C[: len(self.numerator)] = self.numerator / step ** np.arange(len(self.numerator))
        delay = math.floor(self.dead_time / step) + 1
        transition = linalg.expm(continuous)
        output = C @ linalg.expm(continuous * (delay - self.dead_time / step))
        A, B = transition[:n, :n], transition[:n, n:]
        return delay, LinearSystem(A, B, output[None, :n], output[None, n:])

    def describe(self, dt: float, unit: str) -> str:
        """Return the path's lags, oscillation and zero in words, for samples of `dt` units."""
        lags = [f"{dt * lag:.3g}" for lag in self.lags]
        words = [f"{'lags' if len(lags) > 1 else 'lag'} {', '.join(lags)} {unit}"] if lags else []
        if self.swing:
            period, damping = self.swing
            words.append(f"swings every {dt * period:.3g} {unit} with damping {damping:.2g}")
        if lead := dt * self.lead:
            words.append(f"{'lead' if lead > 0 else 'inverse response'} {abs(lead):.3g} {unit}")
        return ", ".join(words)

    def richer_forms(self, longest_lag: float) -> Iterator["LagPath"]:
        """Yield starts for the forms with one term more; the output has this `longest_lag`."""
        lags, integrates, has_zero = self.form
        dead_time = self.dead_time
        times = np.exp(self.shape[1:])

        def start(form: Form, dead_time: float, *times: float) -> LagPath:
            return LagPath(self.input, form, np.array([dead_time, *np.log(times)]))

        new_lag = max(0.4 * dead_time, 0.4)  # part of the dead time may really be a lag
        if lags == 1:
            long = times[0]
            short = min(new_lag, 0.7 * long)
            form = self.form._replace(lags=2)
            yield start(form, max(dead_time - short, 0), *_pair_of(long, short))
            if not integrates:
                yield start(form, dead_time / 2, (long + dead_time / 2) / 2, 0.5)  # an oscillation
        elif lags + integrates < MOST_POLES:
            form = self.form._replace(lags=lags + 1)
            yield start(form, max(dead_time - new_lag, 0), *times, new_lag)
        if lags + integrates > 1 and not has_zero:
            yield start(Form(lags, integrates, has_zero=True), 0.3 * dead_time, *times)
        if 0 < lags < MOST_POLES and not (integrates or has_zero):  # a slow mode beside the others
            slow = max(SLOW_MODE_RATIO * (self.response_time + 1), longest_lag)
            with_slow = _pair_of(slow, times[0]) if lags == 1 else (*times, slow)
            yield start(Form(lags + 1, has_zero=True), dead_time, *with_slow)

        if lags == 2 and not (integrates or has_zero) and dead_time > 2:
            # Much of the dead time may be a slight inverse response, behind a further lag.
            yield start(Form(3, has_zero=True), 0, *times, new_lag)

    def without_shortest_lag(self) -> "LagPath | None":
        """Return a start with the shortest of several lags as dead time; None if there is none."""
        if not self.lags or self.form.lags + self.form.integrates < 2 + self.form.has_zero:
            return None
        *others, shortest = self.lags
        dead_time = self.dead_time + shortest
        if self.swing:
            return LagPath(self.input, self.form._replace(lags=2), self.shape[:3]).delayed_to(
                dead_time
            )
        return path_with_lags(self.input, dead_time, others, *self.form[1:])

    def as_integrator(self) -> "LagPath":
        """Return the path with an integrator in place of its longest lag, and the same start."""
        longest, *others = self.lags or [self.response_time]
        if self.swing and self.lags:
            path = LagPath(self.input, Form(2, True, self.form.has_zero), self.shape[:3])
        else:
            path = path_with_lags(self.input, self.dead_time, others, True, self.form.has_zero)
        return replace(path, numerator=self.numerator[: 1 + path.form.has_zero] / longest)

    def as_lag(self, lag: float) -> "LagPath":
        """Return the path with this `lag` in place of its integrator, and the same start."""
        if self.swing:
            form = Form(3, has_zero=self.form.has_zero)
            path = LagPath(self.input, form, np.append(self.shape, np.log(lag)))
        else:
            lags = [lag, *self.lags]
            path = path_with_lags(self.input, self.dead_time, lags, False, self.form.has_zero)
        return replace(path, numerator=self.numerator * lag)


def path_with_lags(
    source: int,
    dead_time: float,
    lags: Sequence[float],
    integrates: bool = False,
    has_zero: bool = False,
) -> LagPath:
    """Return an unfitted path from the input `source`. It has a zero only beside two poles."""
    times = [*_pair_of(*lags[:2]), *lags[2:]] if len(lags) > 1 else lags
    form = Form(len(lags), integrates, has_zero and len(lags) + integrates > 1)
    return LagPath(source, form, np.array([dead_time, *np.log(times)]))


def _pair_of(first: float, second: float) -> tuple[float, float]:
    """Return the time T and the damping ζ that stand for the lags `first` and `second`."""
    time = math.sqrt(first * second)
    return time, (first + second) / (2 * time)


def _integral(pole: complex, time: float) -> complex:
    """Return the integral of e^(`pole` t) from zero to `time`."""
    if pole.imag:
        return complex(np.expm1(pole * time)) / pole
    return math.expm1(pole.real * time) / pole.real


#: These are the paths that lead to each output.
Paths = list[tuple[LagPath, ...]]

"""One path from an input to an output: lags, perhaps an integrator or a zero, and a dead time.

    G(s) = (b₀ + b₁ s) e^(−L s) / (sⁱ (T² s² + 2 ζ T s + 1) (T₃ s + 1))

Times are in the samples that were fitted, and the dead time L need not be whole. The input is held
between samples.
"""

import cmath
import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, signal

from dpc.common.arrays import Array, Complex
from dpc.prediction.linear_system import LinearSystem

#: A lag is at least this many samples.
SHORTEST_LAG = 0.1
#: A lag is at most this many times the record's length.
LONGEST_LAG_RATIO = 10
#: A dead time is at most this share of the record's length.
LONGEST_DEAD_TIME_SHARE = 0.7
#: The damping ζ lies between these two.
DAMPING_RANGE = 0.02, 50.0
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
    def poles(self) -> Complex:
        """The continuous-time poles, per sample. If the path integrates, that pole comes first."""
        times = np.exp(self.shape[1:])
        poles = [INTEGRATOR_POLE] if self.form.integrates else []
        if self.form.lags >= 2:
            time, damping = times[:2]
            stretch = damping + cmath.sqrt(damping**2 - 1 + 1e-9)
            poles += [-1 / (time * stretch), -stretch / time]
        if self.form.lags % 2:
            poles.append(-1 / times[-1])
        return np.real_if_close(np.array(poles), tol=1e-300)

    @property
    def lag_poles(self) -> Complex:
        """The continuous-time poles without the integrator's."""
        return self.poles[self.form.integrates :]

    def shape_limits(self, samples: int) -> Array:
        """Return the least and the greatest `shape` that this many `samples` can show."""
        dead_time = 0, LONGEST_DEAD_TIME_SHARE * samples
        lag = np.log([SHORTEST_LAG, LONGEST_LAG_RATIO * samples])
        return np.column_stack([dead_time, lag, np.log(DAMPING_RANGE), lag])[:, : len(self.shape)]

    def unit_responses(self, u: Array) -> Array:
        """Return the response to `u` from rest, per unit of b₀ and of any b₁.

        Those two lie along a new first axis. Time is the last axis of `u`.
        """
        delay = math.floor(self.dead_time) + 1
        fraction = delay - self.dead_time  # of the first sample in which the input acts
        responses = np.zeros((1 + self.form.has_zero, *u.shape))
        if delay >= u.shape[-1]:
            return responses
        poles = list(self.poles)
        scale = math.prod(-self.lag_poles)
        for k, pole in enumerate(poles):
            over_fraction = np.expm1(pole * fraction) / pole
            over_sample = np.expm1(pole) / pole
            decay = np.exp(pole)
            taps = [over_fraction, np.exp(pole * fraction) * over_sample - decay * over_fraction]
            residue = scale / math.prod(pole - other for other in poles[:k] + poles[k + 1 :])
            mode = residue * signal.lfilter(taps, [1, -decay], u[..., :-delay])
            responses[0, ..., delay:] += mode.real
            if self.form.has_zero:
                responses[1, ..., delay:] += (pole * mode).real
        return responses

    def step_response(self, samples: int) -> Array:
        """Return the response to a unit step over this many `samples`, with its numerator."""
        return self.numerator @ self.unit_responses(np.ones(samples))

    def free_responses(self, samples: int) -> Array:
        """Return the decay of each lag from a state that is not at rest, as (lags, samples)."""
        poles = self.lag_poles
        times = np.minimum(np.arange(samples), -50 / poles.real[:, None])  # against underflow
        modes = np.exp(poles[:, None] * times)
        return modes.real + modes.imag  # a conjugate pair spans the same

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
        poles = self.lag_poles
        lags = [f"{-dt / pole.real:.3g}" for pole in np.sort_complex(poles)[::-1] if pole.imag == 0]
        words = [f"{'lags' if len(lags) > 1 else 'lag'} {', '.join(lags)} {unit}"] if lags else []
        for pole in poles[poles.imag > 0]:
            period = 2 * np.pi * dt / pole.imag
            damping = -pole.real / abs(pole)
            words.append(f"swings every {period:.3g} {unit} with damping {damping:.2g}")
        if self.form.has_zero:
            lead = dt * self.numerator[1] / self.numerator[0]
            words.append(f"{'lead' if lead > 0 else 'inverse response'} {abs(lead):.3g} {unit}")
        return ", ".join(words)

    def richer_forms(self) -> Iterator["LagPath"]:
        """Yield starting points for the forms with one term more, or an integrator for a lag."""
        lags, integrates, has_zero = self.form
        dead_time = self.dead_time
        times = np.exp(self.shape[1:])

        def start(form: Form, dead_time: float, *times: float) -> LagPath:
            return LagPath(self.input, form, np.array([dead_time, *np.log(times)]))

        new_lag = max(0.4 * dead_time, 0.4)  # part of the dead time may really be a lag
        if self.form == Form(1):
            yield start(Form(0, integrates=True), dead_time)
            long = times[0]
            short = min(new_lag, 0.7 * long)
            damping = (long + short) / np.sqrt(4 * long * short)
            yield start(Form(2), max(dead_time - short, 0), np.sqrt(long * short), damping)
            yield start(Form(2), dead_time / 2, (long + dead_time / 2) / 2, 0.5)  # an oscillation
        elif lags == 2 or (integrates and not lags):
            form = Form(lags + 1, integrates, has_zero)
            yield start(form, max(dead_time - new_lag, 0), *times, new_lag)
        if lags + integrates > 1 and not has_zero:
            yield start(Form(lags, integrates, has_zero=True), 0.3 * dead_time, *times)


#: These are the paths that lead to each output.
Paths = list[tuple[LagPath, ...]]

"""The noise of a process model: for each output, a white sensor, and loads that come and go.

The innovations e reach the output through H = C(q⁻¹) / D(q⁻¹), whose spectrum is in proportion to

    1 + ρ |F|² / |1 − q⁻¹|² + σ |F|².

F is a lag. The second term is a load that drifts for ever, and the third is one that fades, or a
filter in the sensor. Simpler noises leave out σ, then F, and then ρ. None has fading loads alone,
since a record cannot show that what looks like drift will come back.
"""

import cmath
import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from dpc.common.arrays import Array, Complex

#: These noise parameters stand for white noise. Others are the logarithms of ρ, F's lag and σ.
WHITE = np.zeros(0)
#: The fit of a drifting load starts from these parameters.
DRIFT = np.array([-4.0])
#: These are the least and the greatest value of each parameter.
NOISE_LIMITS = np.array([[-25, -1.2, -12], [20, 9, 12]])


@lru_cache(16)  # a fit asks for the same filter again and again while it varies the paths
def whitening_filter(parameters: tuple[float, ...]) -> tuple[Array, Array]:
    """Return the numerator D and the denominator C of the inverse of the noise filter."""
    if not parameters:
        return np.array([1.0, 0, 0]), np.array([1.0, 0, 0])
    rho, lag, sigma = [*map(math.exp, parameters), 0.0, 0.0][:3]
    pole = math.exp(-1 / lag) if lag else 0.0
    # With v = |1 − q⁻¹|², the spectrum's numerator is a v² + b v + c.
    a = pole
    b = (1 - pole) ** 2 + sigma * (1 - pole**2)
    c = rho * (1 - pole) ** 2
    larger = -(b + cmath.sqrt(b**2 - 4 * a * c)) / 2
    first = _inner_zero(c / larger)
    second = _inner_zero(larger / a) if lag else 0j
    C = [1.0, -(first + second).real, (first * second).real]
    return np.array([1.0, -1 - pole, pole]), np.array(C)


def white_noise_gain(D: Array, C: Array) -> float:
    """Return the variance that white noise of variance one has after the filter D / C."""
    (_, d1, d2), (_, c1, c2) = D.tolist(), C.tolist()
    first, second = d1 - c1, d2 - c2  # D / C = 1 + (first q⁻¹ + second q⁻²) / C
    numerator = (first**2 + second**2) * (1 + c2) - 2 * first * second * c1
    return 1 + max(numerator, 0) / max((1 - c2) * (1 + c1 + c2) * (1 - c1 + c2), 1e-300)


def _inner_zero(v: complex) -> complex:
    """Return the z within the unit circle for which (1 − z) (1 − 1 / z) equals `v`."""
    root = cmath.sqrt(v * (v / 4 - 1))
    return 1 / max(1 - v / 2 + root, 1 - v / 2 - root, key=abs)


@dataclass(frozen=True, eq=False)
class ProcessNoise:
    """The noise of all outputs, as a `NoiseModel`."""

    whitening: Array  # (outputs, 2, 3): the coefficients of D and of C
    variances: Array  # of each output's innovations
    step: float  # the sample time, in the samples that were fitted

    @property
    def noise(self) -> Array:
        """The covariance of the innovations, (p, p)."""
        return np.diag(self.variances)

    def shaping(self, angles: Array) -> Complex:
        """Return the size of the noise filter's response at these `angles`, as (angles, p, p).

        Another sample time scales the drift, and not the sensors' noise.
        """
        white = self._white_share
        power = self._power(np.minimum(angles / self.step, np.pi))
        power = np.minimum(power, white) + (power - white).clip(0) / self.step
        return np.sqrt(power)[:, :, None] * np.eye(len(white))

    @property
    def sensor_noise(self) -> Array:
        """The covariance of the sensors' white noise, (p, p)."""
        return np.diag(self._white_share * self.variances)

    @cached_property
    def _white_share(self) -> Array:
        """The sensors' share of the innovations' variance, as the high frequencies show it."""
        return self._power(np.linspace(np.pi / 4, np.pi, 100)).mean(axis=0).clip(max=1)

    def _power(self, angles: Array) -> Array:
        """Return the noise filter's squared gain at `angles` of the fitted rate, (angles, p)."""
        delays = np.exp(-1j * np.outer(range(3), angles))
        D, C = np.abs(self.whitening @ delays).transpose(1, 2, 0)
        return (C / D.clip(1e-12)) ** 2

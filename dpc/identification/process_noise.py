"""The noise of a process model: for each output, a white sensor and a load that drifts.

The innovations e reach the output through H = C(q⁻¹) / D(q⁻¹), whose spectrum is 1 + ρ / |D|².
D has one root for a drifting load, and a second if that load also passes through a lag.
"""

import cmath
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from dpc.common.arrays import Array, Complex

#: These noise parameters stand for white noise. Others are log ρ and then the roots of D.
WHITE = np.zeros(0)
#: The fit of a drifting load starts from these parameters.
DRIFT = np.array([-3.0, 1.0])
#: The fit of a load that also passes through a lag starts from these parameters.
SMOOTH_DRIFT = np.array([-7.0, 1.0, 0.9])
#: These are the least and the greatest value of each parameter.
NOISE_LIMITS = np.array([[-25, 0.05, 0.05], [8, 1, 1]])


@lru_cache(16)  # a fit asks for the same filter again and again while it varies the paths
def whitening_filter(parameters: tuple[float, ...]) -> tuple[Array, Array]:
    """Return the numerator D and the denominator C of the inverse of the noise filter."""
    if not parameters:
        return np.array([1.0, 0, 0]), np.array([1.0, 0, 0])
    rho = np.exp(parameters[0])
    roots = np.array(parameters[1:])
    # Each factor of |D|² is 1 + d² − d w, with w = z + 1 / z. C takes the inner roots.
    middles = roots + 1 / roots
    w = middles + rho / roots
    if len(roots) == 2:
        half_gap = cmath.sqrt((middles[1] - middles[0]) ** 2 / 4 - rho / roots.prod())
        w = middles.mean() + np.array([half_gap, -half_gap])
    zeros = w / 2 - np.sqrt(w / 2 - 1 + 0j) * np.sqrt(w / 2 + 1 + 0j)
    return _quadratic_with(roots), _quadratic_with(zeros)


def _quadratic_with(roots: Complex) -> Array:
    """Return the three coefficients of the polynomial in q⁻¹ that has these one or two `roots`."""
    return np.array([1.0, -roots.sum().real, roots.prod().real * (len(roots) - 1)])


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

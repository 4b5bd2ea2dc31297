"""The steady gains of an uncertain plant, which may integrate."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from dpc.common.arrays import Array, Complex, Flags
from dpc.identification.arx_draws import SLOW
from dpc.prediction.linear_system import LinearSystem

#: A pole is at 1, and a slope is not zero, by the measure of so many standard errors.
STANDARD_ERRORS = 3.0
#: In an exact model, rounding moves a pole or a slope by less than this.
EXACT_TO = 1e-5


class Gains(NamedTuple):
    """Each is (outputs, inputs)."""

    values: Array  # where a channel `integrates`, its slope; infinite if it does so twice
    errors: Array
    integrates: Flags

    @classmethod
    def from_plants(cls, plants: list[LinearSystem], dt: float) -> "Gains":
        """Those of the first of the `plants`; the others give the standard errors."""
        most = 2 * len(plants[0].C)  # each output may integrate twice
        poles = np.array(
            [_nearest_to_one(np.append(np.linalg.eigvals(x.A), [0] * most))[:most] for x in plants]
        )
        at_one = np.abs(1 - poles[0]) <= STANDARD_ERRORS * standard_error(poles.real) + EXACT_TO
        at_one &= poles[0].real > SLOW
        count = int(np.sum(np.logical_and.accumulate(at_one)))
        bends, slopes, gains = np.array([_split(x, count) for x in plants]).swapaxes(0, 1)
        rounding = EXACT_TO * (np.abs(bends[0]) + np.abs(slopes[0]) + np.abs(gains[0]))
        twice, once = (
            np.abs(x[0]) > STANDARD_ERRORS * standard_error(x) + rounding for x in (bends, slopes)
        )
        values = np.where(once, slopes / dt, gains)
        return cls(
            np.where(twice, np.copysign(np.inf, bends[0]), values[0]),
            standard_error(values),
            once | twice,
        )


def _nearest_to_one(poles: Complex) -> Complex:
    return poles[np.argsort(np.abs(1 - poles))]


def _split(plant: LinearSystem, count: int) -> tuple[Array, Array, Array]:
    """The bend and the slope that so many poles nearest to 1 give; and the others' steady gain."""
    A, B, C, D = plant
    if len(A) == 0:
        return 0 * D, 0 * D, D
    distances = np.append(np.sort(np.abs(1 - np.linalg.eigvals(A))), 2.0)
    reach = distances[count - 1 : count + 1].mean() if 0 < count <= len(A) else -1
    upper, basis, k = linalg.schur(A, "complex", sort=lambda pole: abs(1 - pole) < reach)
    P = np.zeros_like(upper)  # projects onto their modes
    P[:k, :k] = np.eye(k)
    if 0 < k < len(A):
        P[:k, k:] = linalg.solve_sylvester(upper[:k, :k], -upper[k:, k:], upper[:k, k:])
    P = (basis @ P @ basis.conj().T).real
    settled = np.linalg.lstsq(np.eye(len(A)) - A + P, B - P @ B, rcond=None)[0]
    return C @ (A @ P - P) @ B, C @ P @ B, C @ settled + D


def standard_error(values: Array) -> Array:
    """The standard error of the first, from the quantiles of the others, whose tails are heavy."""
    return np.ptp(np.quantile(values[1:] if len(values) > 1 else values, [0.16, 0.84], 0), 0) / 2

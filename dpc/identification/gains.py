"""The steady gains of an uncertain plant, which may integrate."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from dpc.common.arrays import Array, Complex, Flags
from dpc.identification.uncertainty import SLOW
from dpc.prediction.linear_system import LinearSystem

#: A pole is at 1, and a slope is not zero, by the measure of so many standard errors.
STANDARD_ERRORS = 3.0
#: In an exact model, rounding moves a pole or a slope by less than this.
EXACT_TO = 1e-6


class Gains(NamedTuple):
    """Each is (outputs, inputs)."""

    values: Array  # where a channel `integrates`, its slope in each unit of time
    errors: Array
    integrates: Flags

    @classmethod
    def of(cls, plants: list[LinearSystem], dt: float) -> "Gains":
        """Those of the first of the `plants`; the others give the standard errors."""
        nearest = [_nearest_to_one(np.linalg.eigvals(x.A))[: len(x.C)] for x in plants]
        poles = np.array([np.pad(x, (0, len(plants[0].C) - len(x))) for x in nearest])
        at_one = np.abs(1 - poles[0]) <= STANDARD_ERRORS * _error(poles.real) + EXACT_TO
        at_one &= poles[0].real > SLOW
        count = int(np.sum(np.logical_and.accumulate(at_one)))
        slopes, gains = np.array([_split(x, count) for x in plants]).swapaxes(0, 1)
        least = STANDARD_ERRORS * _error(slopes) + EXACT_TO * np.abs(gains[0])
        integrates = np.abs(slopes[0]) > least
        values = np.where(integrates, slopes / dt, gains)
        return cls(values[0], _error(values), integrates)


def _nearest_to_one(poles: Complex) -> Complex:
    return poles[np.argsort(np.abs(1 - poles))]


def _split(plant: LinearSystem, count: int) -> tuple[Array, Array]:
    """The slope that so many poles nearest to 1 give, and the steady gain of the other poles."""
    A, B, C, D = plant
    poles, left, right = linalg.eig(A, left=True) if count else (np.zeros(0), A, A)
    chosen = np.argsort(np.abs(1 - poles))[:count]
    left, right = left[:, chosen].conj().T, right[:, chosen]
    P = (right @ np.linalg.pinv(left @ right) @ left).real  # projects onto their modes
    return C @ P @ B, C @ np.linalg.lstsq(np.eye(len(A)) - A + P, B - P @ B, rcond=None)[0] + D


def _error(values: Array) -> Array:
    """The standard error of the first, from the quantiles of the others, whose tails are heavy."""
    return np.ptp(np.quantile(values[1:] if len(values) > 1 else values, [0.16, 0.84], 0), 0) / 2

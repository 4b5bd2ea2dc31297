"""The steady gains of an uncertain plant, which may integrate."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from dpc.common.arrays import Array, Complex, Flags
from dpc.identification.arx_draws import SLOW_POLE
from dpc.prediction.linear_system import LinearSystem

#: A pole counts as 1, and a slope as zero, if it is within this many standard errors of that.
STANDARD_ERRORS = 3.0
#: In an exact model, rounding moves a pole or a slope by less than this share.
ROUNDING_SHARE = 1e-5


class Gains(NamedTuple):
    """The steady gain from each input to each output and its standard error, (outputs, inputs)."""

    values: Array  # where a channel `integrates`, its slope; infinite if it does so twice
    errors: Array
    integrates: Flags

    @classmethod
    def from_plants(cls, plants: list[LinearSystem], dt: float) -> "Gains":
        """Return the gains of the first of the `plants`, with errors from the others' scatter."""
        integrators = _count_integrators(plants)
        parts = np.array([_step_asymptote(plant, integrators) for plant in plants])
        bends, slopes, gains = parts.swapaxes(0, 1)
        rounding = ROUNDING_SHARE * (np.abs(bends[0]) + np.abs(slopes[0]) + np.abs(gains[0]))
        has_bend = np.abs(bends[0]) > STANDARD_ERRORS * standard_error(bends) + rounding
        has_slope = np.abs(slopes[0]) > STANDARD_ERRORS * standard_error(slopes) + rounding
        values = np.where(has_slope, slopes / dt, gains)
        best = np.where(has_bend, np.copysign(np.inf, bends[0]), values[0])
        return cls(best, standard_error(values), has_slope | has_bend)


def standard_error(values: Array) -> Array:
    """Return the standard error of the first of the `values`, from the scatter of the others.

    It is taken from their quantiles, since their tails are heavy.
    """
    draws = values[1:] if len(values) > 1 else values
    return np.ptp(np.quantile(draws, [0.16, 0.84], 0), 0) / 2


def _count_integrators(plants: list[LinearSystem]) -> int:
    """Count the first plant's poles that lie at 1, within the scatter of the other `plants`."""
    most = 2 * len(plants[0].C)  # each output may integrate twice
    poles = np.array([_poles_nearest_one(plant, most) for plant in plants])
    tolerance = STANDARD_ERRORS * standard_error(poles.real) + ROUNDING_SHARE
    is_at_one = (np.abs(1 - poles[0]) <= tolerance) & (poles[0].real > SLOW_POLE)
    return int(np.sum(np.logical_and.accumulate(is_at_one)))


def _poles_nearest_one(plant: LinearSystem, count: int) -> Complex:
    """Return the `count` poles of `plant` that are nearest to 1, filled up with zeros."""
    poles = np.append(np.linalg.eigvals(plant.A), [0] * count)
    return poles[np.argsort(np.abs(1 - poles))][:count]


def _step_asymptote(plant: LinearSystem, integrators: int) -> tuple[Array, Array, Array]:
    """Return the curvature, the slope and the steady gain that the step response tends to.

    The first two come from as many poles nearest to 1 as there are `integrators`, and the gain
    from the other poles.
    """
    A, B, C, D = plant
    if len(A) == 0:
        return 0 * D, 0 * D, D
    distances = np.append(np.sort(np.abs(1 - np.linalg.eigvals(A))), 2.0)
    radius = (
        distances[integrators - 1 : integrators + 1].mean() if 0 < integrators <= len(A) else -1
    )
    upper, basis, k = linalg.schur(A, "complex", sort=lambda pole: abs(1 - pole) < radius)
    P = np.zeros_like(upper)  # it projects onto the integrators' modes
    P[:k, :k] = np.eye(k)
    if 0 < k < len(A):
        P[:k, k:] = linalg.solve_sylvester(upper[:k, :k], -upper[k:, k:], upper[:k, k:])
    P = (basis @ P @ basis.conj().T).real
    settled = np.linalg.lstsq(np.eye(len(A)) - A + P, B - P @ B, rcond=None)[0]
    return C @ (A @ P - P) @ B, C @ P @ B, C @ settled + D

"""Gain, phase and delay margins at each of the plant's inputs, with the other loops closed."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import interpolate, optimize

from dpc.analysis.loop import Loop
from dpc.common.arrays import Array, Complex


class Margins(NamedTuple):
    """For each input, the least change that puts a pole on the unit circle."""

    gain: Array  # the factor nearest to 1
    phase: Array  # in degrees
    delay: Array  # in samples


def margins(loop: Loop) -> Margins:
    """Those of a stable loop, from the closed loop's frequency response, which has no pole at 1.

    python-control's own polynomials lose all accuracy at the order of a window, and its margins of
    a frequency response fail under some of its settings.
    """
    ends = loop.system.response(np.array([1 + 1e-10, -1 - 1e-10]))
    at_inputs = np.concatenate([ends, loop.spectrum])[:, loop.loads, loop.loads]
    with np.errstate(divide="ignore", invalid="ignore"):
        opened = (1 / np.diagonal(at_inputs, axis1=1, axis2=2) - 1).T
        return Margins(*np.transpose([_of_one(loop.angles, x[2:], x[:2].real) for x in opened]))


def _of_one(angles: Array, opened: Complex, ends: Array) -> list[float]:
    """For one open loop. At the `ends` of the circle its response is real."""
    curve = interpolate.CubicSpline(angles, opened)

    def zeros(function: Callable[[Any], Any]) -> Array:
        changes = np.flatnonzero(np.diff(np.sign(function(angles))))
        return np.array([optimize.brentq(function, *angles[k : k + 2]) for k in changes])

    real = np.append(
        curve(zeros(lambda x: curve(x).imag)).real, ends[(ends < -1e-9) & (ends > -1e7)]
    )
    gain = min(-1 / real[real < 0], key=lambda x: abs(np.log(x)), default=np.inf)
    crossovers = zeros(lambda x: np.abs(curve(x)) - 1)
    lags = np.angle(-curve(crossovers))
    delay = (lags % (2 * np.pi) / crossovers).min(initial=np.inf)
    return [gain, np.degrees(min(lags, key=abs, default=np.inf)), delay]

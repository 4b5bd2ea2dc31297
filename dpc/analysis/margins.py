"""Gain, phase and delay margins at each of the plant's inputs, with the other loops closed."""

from typing import NamedTuple

import control
import numpy as np

from dpc.analysis.frequency import response
from dpc.analysis.loop import Loop
from dpc.common.arrays import Array


class Margins(NamedTuple):
    """For each input, the least change that puts a pole on the unit circle."""

    gain: Array  # the factor nearest to 1
    phase: Array  # in degrees
    delay: Array  # in samples


def margins(loop: Loop) -> Margins:
    """Those of a stable loop.

    python-control gets the frequency response, since its polynomials lose all accuracy at the
    order of a window. That response comes from the closed loop, which has no pole at 1.
    """
    ends = response(loop.matrices, np.array([1 + 1e-10, -1 - 1e-10]))
    at_inputs = np.concatenate([ends, loop.spectrum])[:, loop.loads, loop.loads]
    found = []
    with np.errstate(divide="ignore", invalid="ignore"):
        for opened in (1 / np.diagonal(at_inputs, axis1=1, axis2=2) - 1).T:
            curve = control.frd(opened[2:], loop.angles, smooth=True)
            factors, lags, _, _, crossings, _ = control.stability_margins(curve, returnall=True)
            # At both ends of the circle the response is real, and so a crossing if negative.
            real = opened[:2].real
            factors = np.append(factors, -1 / real[(real < -1e-9) & (real > -1e7)])
            factors = factors[np.isfinite(factors) & (factors > 0)]
            gain = min(factors, key=lambda x: abs(np.log(x)), default=np.inf)
            delays = np.radians(np.asarray(lags) % 360) / crossings
            found.append([gain, min(lags, key=abs, default=np.inf), delays.min(initial=np.inf)])
    return Margins(*np.transpose(found))

"""Gain, phase and delay margins at each of the plant's inputs, with the other loops closed."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import interpolate, optimize

from dpc.analysis.loop import Loop
from dpc.common.arrays import Array, Complex


class Margins(NamedTuple):
    """The gain, phase and delay margins of a loop, each with one entry per input.

    A margin is the least change that puts a pole on the unit circle.
    """

    gain: Array  # the factor nearest to 1
    phase: Array  # in degrees
    delay: Array  # in samples


def margins(loop: Loop) -> Margins:
    """Return the gain, phase and delay margins of the stable `loop` at each of the plant's inputs.

    They come from the closed loop's frequency response, which has no pole at 1.

    python-control's own polynomials lose all accuracy at the order of a window, and its margins of
    a frequency response fail under some of its settings.
    """
    ends = loop.system.response(np.array([1 + 1e-10, -1 - 1e-10]))
    at_inputs = np.concatenate([ends, loop.spectrum])[:, loop.loads, loop.loads]
    with np.errstate(divide="ignore", invalid="ignore"):
        open_loops = (1 / np.diagonal(at_inputs, axis1=1, axis2=2) - 1).T
        by_input = [
            _single_loop_margins(loop.angles, response[2:], response[:2].real)
            for response in open_loops
        ]
    gain, phase, delay = np.transpose(by_input)
    return Margins(gain, phase, delay)


def _single_loop_margins(angles: Array, open_loop: Complex, ends: Array) -> list[float]:
    """Return the gain, phase and delay margins of one loop, from its `open_loop` response.

    The response is given at `angles`. `ends` holds its real values at the angles 0 and π.
    """
    curve = interpolate.CubicSpline(angles, open_loop)

    def zero_crossings(function: Callable[[Any], Any]) -> Array:
        """Return the angles at which `function` of the angle changes its sign."""
        changes = np.flatnonzero(np.diff(np.sign(function(angles))))
        return np.array([optimize.brentq(function, angles[k], angles[k + 1]) for k in changes])

    phase_crossovers = zero_crossings(lambda angle: curve(angle).imag)
    on_real_axis = np.append(curve(phase_crossovers).real, ends[(ends < -1e-9) & (ends > -1e7)])
    critical_gains = -1 / on_real_axis[on_real_axis < 0]
    gain = min(critical_gains, key=lambda factor: abs(np.log(factor)), default=np.inf)
    gain_crossovers = zero_crossings(lambda angle: np.abs(curve(angle)) - 1)
    phase_lags = np.angle(-curve(gain_crossovers))
    phase = np.degrees(min(phase_lags, key=abs, default=np.inf))
    delay = (phase_lags % (2 * np.pi) / gain_crossovers).min(initial=np.inf)
    return [gain, phase, delay]

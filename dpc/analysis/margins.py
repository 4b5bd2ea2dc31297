"""Gain and phase margins at each of the plant's inputs, with the other loops closed."""

import control
import numpy as np

from dpc.analysis.loop import Loop
from dpc.common.arrays import Array


def margins(loop: Loop) -> tuple[Array, Array]:
    """The factor nearest to 1 and the least angle, in degrees, that put a pole on the circle.

    python-control gets the frequency response, since its polynomials lose all accuracy at the
    order of a window. That response comes from the closed loop, which has no pole at 1.
    """
    angles, p = _frequencies(loop.poles), loop.outputs
    ends = np.array([1 + 1e-10, -1 - 1e-10])
    points = np.concatenate([ends, np.exp(1j * angles)])
    sensitivity = np.diagonal(loop.system[p:, p:](points, squeeze=False, warn_infinite=False))
    gains, phases = [], []
    with np.errstate(divide="ignore", invalid="ignore"):
        for opened in (1 / sensitivity - 1).T:
            response = control.frd(opened[2:], angles, smooth=True)
            factors, lags = control.stability_margins(response, returnall=True)[:2]
            # At both ends of the circle the response is real, and so a crossing if negative.
            real = opened[:2].real
            factors = np.append(factors, -1 / real[(real < -1e-9) & (real > -1e7)])
            factors = factors[np.isfinite(factors) & (factors > 0)]
            gains.append(min(factors, key=lambda x: abs(np.log(x)), default=np.inf))
            phases.append(min(lags, key=abs, default=np.inf))
    return np.array(gains), np.array(phases)


def _frequencies(poles: Array) -> Array:
    """Angles between 0 and π, closest together near lightly damped poles."""
    slowest = np.abs(1 - poles[np.abs(1 - poles) > 1e-6]).min(initial=1.0)
    parts = [np.geomspace(min(1e-2 * slowest, 1e-3), 0.2, 300), np.linspace(0.2, np.pi, 500)[1:]]
    for pole in poles[(poles.imag > 0) & (np.abs(np.abs(poles) - 1) < 0.02)]:
        parts.append(np.angle(pole) + (1 - abs(pole)) * np.linspace(-6, 6, 36))
    angles = np.unique(np.concatenate(parts).round(12))
    return angles[(angles > 0) & (angles < np.pi - 1e-9)]

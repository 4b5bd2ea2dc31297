"""Frequency responses of many systems at many points."""

import numpy as np
from scipy import linalg

from dpc.common.arrays import Array, Complex
from dpc.identification.uncertainty import Matrices


def response(system: Matrices, points: Complex) -> Complex:
    """C (z I − A)⁻¹ B + D at each point z, (points, outputs, inputs).

    One Schur form serves all points, where python-control factorises at each of them.
    """
    A, B, C, D = system
    if len(A) == 0:
        return D + 0 * points[:, None, None]
    A, (scale, _) = linalg.matrix_balance(A, permute=False, separate=True)
    upper, basis = linalg.schur(A, "complex")
    B = basis.conj().T @ (B / scale[:, None])
    x = np.zeros((len(A), len(points) * B.shape[1]), complex)
    z, known = np.repeat(points, B.shape[1]), np.tile(B, len(points))
    for k in reversed(range(len(A))):
        x[k] = (known[k] + upper[k, k + 1 :] @ x[k + 1 :]) / (z - upper[k, k])
    return ((C * scale) @ basis @ x).reshape(len(C), len(points), -1).swapaxes(0, 1) + D


def angles_for(poles: Complex, count: int) -> Array:
    """Somewhat over `count` angles between 0 and π, closest together near lightly damped poles."""
    slowest = np.abs(1 - poles[np.abs(1 - poles) > 1e-6]).min(initial=1.0)
    low = np.geomspace(min(1e-2 * slowest, 1e-3), 0.2, 3 * count // 8)
    parts = [low, np.linspace(0.2, np.pi, count - len(low))[1:]]
    for pole in poles[(poles.imag > 0) & (np.abs(np.abs(poles) - 1) < 0.02)]:
        parts.append(np.angle(pole) + (1 - abs(pole)) * np.linspace(-6, 6, 36))
    angles = np.unique(np.concatenate(parts).round(12))
    return angles[(angles > 0) & (angles < np.pi - 1e-9)]


def mean_square(angles: Array) -> Array:
    """The weights that turn a power spectrum at `angles` into a variance."""
    return np.diff([0, *(angles[1:] + angles[:-1]) / 2, np.pi]) / np.pi


def largest_gain(responses: Complex) -> Array:
    """The largest singular value of each matrix."""
    return np.linalg.svd(responses, compute_uv=False)[..., 0]

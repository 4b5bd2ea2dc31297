"""The frequencies at which a loop is examined, and figures over them."""

import numpy as np

from dpc.common.arrays import Array, Complex, Flags

#: The most combinations of gain errors that are tried.
MOST_PATTERNS = 64


def frequency_grid(poles: Complex, count: int) -> Array:
    """Return a grid of frequencies for a system with these `poles`, in radians per sample.

    It has somewhat over `count` angles between 0 and π, closest together near lightly damped poles.
    """
    slowest = np.abs(1 - poles[np.abs(1 - poles) > 1e-6]).min(initial=1.0)
    low = np.geomspace(min(1e-2 * slowest, 1e-3), 0.2, 3 * count // 8)
    parts = [low, np.linspace(0.2, np.pi, count - len(low))[1:]]
    for pole in poles[(poles.imag > 0) & (np.abs(np.abs(poles) - 1) < 0.02)]:
        parts.append(np.angle(pole) + (1 - abs(pole)) * np.linspace(-6, 6, 36))
    angles = np.unique(np.concatenate(parts).round(12))
    return angles[(angles > 0) & (angles < np.pi - 1e-9)]


def variance_weights(angles: Array) -> Array:
    """Return the weights that integrate a power spectrum, given at `angles`, to a variance."""
    return np.diff([0, *(angles[1:] + angles[:-1]) / 2, np.pi]) / np.pi


def largest_gain(responses: Complex) -> Array:
    """Return the largest singular value of each matrix in the stack `responses`."""
    if responses.shape[-1] > 2:
        return np.linalg.svd(responses, compute_uv=False)[..., 0]
    # LAPACK is slow for many small matrices.
    first = responses[..., 0]
    second = responses[..., -1] * (responses.shape[-1] - 1)  # zero where there is one column
    # The Gram matrix is (a, b; b, d), and this is the root of its larger eigenvalue.
    a = np.abs(np.sum(first.conj() * first, -1))
    b = np.abs(np.sum(first.conj() * second, -1))
    d = np.abs(np.sum(second.conj() * second, -1))
    return np.sqrt((a + d) / 2 + np.hypot((a - d) / 2, b))


def sign_patterns(count: int) -> Array:
    """Return every combination of `count` signs as a row of ±1.

    Where there are more than `MOST_PATTERNS`, it returns a seeded random choice of that many.
    """
    if 2**count > MOST_PATTERNS:
        return np.random.default_rng(0).choice([-1.0, 1.0], (MOST_PATTERNS, count))
    return 1.0 - 2 * (np.arange(2**count)[:, None] >> np.arange(count) & 1)


def encircles(values: Complex) -> Flags:
    """Say whether the Nyquist curve `values` goes round the origin.

    The last axis runs over the angles from 0 to π; other axes hold separate curves.
    """
    phase = np.unwrap(np.angle(values))
    return np.asarray(np.abs(phase[..., 0]) + np.abs(phase[..., -1]) > np.pi / 2)


def travel_per_deviation(angles: Array) -> Array:
    """Return weights at `angles` that turn a normal signal's deviation into its mean |change|."""
    return np.sqrt(2 / np.pi) * 2 * np.sin(angles / 2)

"""The frequencies at which a loop is examined, and figures over them."""

import numpy as np

from dpc.common.arrays import Array, Complex, Flags

#: At most so many combinations of gain errors are tried.
MOST_PATTERNS = 64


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
    if responses.shape[-1] > 2:
        return np.linalg.svd(responses, compute_uv=False)[..., 0]
    # LAPACK is slow for many small matrices.
    first, last = responses[..., 0], responses[..., -1] * (responses.shape[-1] - 1)
    a, b, d = (
        np.abs(np.sum(x.conj() * y, -1)) for x, y in ((first, first), (first, last), (last, last))
    )
    return np.sqrt((a + d) / 2 + np.hypot((a - d) / 2, b))


def sign_patterns(count: int) -> Array:
    """Rows of ±1: all of them, or a seeded choice of `MOST_PATTERNS` where there are more."""
    if 2**count > MOST_PATTERNS:
        return np.random.default_rng(0).choice([-1.0, 1.0], (MOST_PATTERNS, count))
    return 1.0 - 2 * (np.arange(2**count)[:, None] >> np.arange(count) & 1)


def encircles(values: Complex) -> Flags:
    """Nyquist's test: whether a curve over the angles up to π, on the last axis, goes round 0."""
    turn = np.unwrap(np.angle(values))
    return np.asarray(np.abs(turn[..., 0]) + np.abs(turn[..., -1]) > np.pi / 2)

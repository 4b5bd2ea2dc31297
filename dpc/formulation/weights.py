"""The weights of the cost and the covariances of noise, as users write them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from dpc.common.arrays import Array, as_floats, ones_where_zero, require_finite
from dpc.errors import DataError, OptionError

#: With its diagonal scaled to one, a weight's eigenvalues this near zero are zero.
ZERO_EIGENVALUE = 1e-12


@dataclass(frozen=True, eq=False)
class Weight:
    """A symmetric, positive semidefinite matrix; 1 × 1 serves any number of channels."""

    name: str
    matrix: Array

    @property
    def channels(self) -> int | None:
        """The number of channels, or None for a scalar."""
        return len(self.matrix) if len(self.matrix) > 1 else None

    def full(self, channels: int) -> Array:
        """Return the matrix for `channels` channels."""
        if self.channels not in (None, channels):
            raise DataError(
                f"{self.name} is written for {self.channels} channels, but there are {channels}. "
                f"Give a scalar, {channels} diagonal entries or a matrix of that size."
            )
        return self.matrix if self.channels else self.matrix[0, 0] * np.eye(channels)

    def root(self, channels: int) -> Array:
        """Return a matrix S with Sᵀ S equal to the weight for this number of `channels`."""
        full = self.full(channels)
        if not self.channels:
            return np.sqrt(full[: channels * bool(full.any())])
        size, values, vectors = _spectrum(full)
        kept = values > ZERO_EIGENVALUE
        return (vectors[:, kept] * np.sqrt(values[kept])).T * size


def as_weight(
    value: ArrayLike, name: str, kind: str = "a weight", tolerance: float = ZERO_EIGENVALUE
) -> Weight:
    """Check that `value` is a positive semidefinite scalar, diagonal or matrix, and return it."""
    given = require_finite(as_floats(value, name), name)
    matrix = np.diag(np.atleast_1d(given)) if given.ndim < 2 else given
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.size == 0:
        raise OptionError(
            f"{name} has shape {given.shape}; it must be a scalar, a diagonal or a square matrix."
        )
    size = np.sqrt(np.abs(np.diag(matrix)))
    if np.any(np.abs(matrix - matrix.T) > 1e-9 * np.outer(size, size)):
        raise OptionError(f"{name} is not symmetric; pass ({name} + {name}.T) / 2.")
    matrix = (matrix + matrix.T) / 2
    if _spectrum(matrix)[1][0] < -tolerance:
        raise OptionError(
            f"{name} is indefinite or negative (it has the eigenvalue "
            f"{np.linalg.eigvalsh(matrix)[0]:.3g}); {kind} must be positive semidefinite."
        )
    return Weight(name, matrix)


def is_definite(matrix: Array) -> bool:
    """Say whether a semidefinite matrix is definite, whatever the units of its channels."""
    return bool(_spectrum(matrix)[1][0] > ZERO_EIGENVALUE)


def _spectrum(matrix: Array) -> tuple[Array, Array, Array]:
    """Return the roots of the diagonal of `matrix`, and its eigenpairs in that scale."""
    size = ones_where_zero(np.sqrt(np.abs(np.diag(matrix))))
    return size, *np.linalg.eigh(matrix / np.outer(size, size))

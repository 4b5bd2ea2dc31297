"""The first stage of a lattice in integers: a long parameter becomes a few 16-bit entries.

A row of integers times the parameter is exact in 32 bits. Rows are chosen one by one, each for what
the planes' slopes still lack, and so later ones also make up for the rounding of earlier ones.
"""

from typing import NamedTuple

import numpy as np

from dpc.common.arrays import Array, Indices
from dpc.firmware.scales import FULL, LARGEST

#: A row's coefficients sum to at most this, so that its product with a parameter stays below 2³¹.
MOST_ROW_SUM = 65000
#: The slopes take this share of the error that is allowed, and dropped bits the rest.
SLOPE_ERROR_SHARE = 0.9


class Projection(NamedTuple):
    """The map from the parameter's integers to the entries that the planes are over.

    The entries are those `kept` of the parameter, the upper 16 bits of each row's product with it,
    rounded, and then what that leaves of the first `lows` products.
    """

    kept: Indices
    rows: Indices
    lows: int

    @classmethod
    def none(cls, size: int) -> "Projection":
        """Return the projection whose entries are the `size` entries of the parameter itself."""
        return cls(np.arange(size), np.zeros((0, size), np.int64), 0)

    def __call__(self, x: Indices) -> Indices:
        """Return the entries for the integer parameters `x`, along the last axis."""
        products = x @ self.rows.T
        upper = (products + 2**15) >> 16
        return np.concatenate(
            [x[..., self.kept], upper, (products - (upper << 16))[..., : self.lows]], -1
        )

    @property
    def operations(self) -> int:
        """The number of operations that the projection takes in C."""
        once = len(self.kept) + self.lows + self.rows.shape[1] if len(self.rows) else 0
        return 2 * self.rows.size + 3 * len(self.rows) + once


def projected(slopes: Array, allowed: Array) -> tuple[Projection, Array, Array] | None:
    """Return the projection, the `slopes` over its entries, and each plane's largest error.

    That is at most `allowed`. None if this takes as many rows as there are entries.
    """
    sizes = np.abs(slopes)
    kept = np.unique(sizes.argmax(axis=1)[sizes.max(axis=1) > (1 - 1e-6) * sizes.sum(axis=1)])
    size = slopes.shape[1]
    rest = slopes.copy()
    rows = np.zeros((0, size))
    rest[:, kept] = 0.0
    lacking = rest
    factors = rest[:, :0]
    misses = LARGEST * np.abs(lacking).sum(axis=1)
    while np.any(misses > SLOPE_ERROR_SHARE * allowed):
        if len(rows) + len(kept) >= size:
            return None
        wanted = np.linalg.svd(lacking / allowed[:, None], full_matrices=False)[2][0]
        wanted *= min((MOST_ROW_SUM - size / 2) / np.abs(wanted).sum(), FULL / np.abs(wanted).max())
        rows = np.vstack([rows, np.rint(wanted)])
        factors = np.linalg.lstsq(rows.T, rest.T, rcond=None)[0].T
        lacking = rest - factors @ rows
        misses = LARGEST * np.abs(lacking).sum(axis=1)
    if not len(rows):
        return None
    dropped = [misses + 2**15 * np.abs(factors[:, k:]).sum(axis=1) for k in range(len(rows) + 1)]
    lows = next(k for k, errors in enumerate(dropped) if np.all(errors <= allowed))
    over_entries = np.hstack([slopes[:, kept], 2**16 * factors, factors[:, :lows]])
    return Projection(kept, rows.astype(np.int64), lows), over_entries, dropped[lows]

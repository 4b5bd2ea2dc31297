"""The steps in which a signal is logged, and what change stands out from them."""

from typing import Any

import numpy as np

from dpc.common.arrays import Array

#: A rule about a signal may have this share of exceptions.
FEW = 0.1
#: A change of more than so many steps is not due to rounding.
SEVERAL_STEPS = 2.5
#: A fault matters if it is this share of its signal's deviation.
MATERIAL = 0.2


def quantum(values: Array) -> float:
    """The finest step between readings; next to nothing where they are not quantised."""
    steps = np.diff(np.unique(values))
    return float(np.quantile(steps, FEW)) if len(steps) else 0.0


def rounding_variance(step: Array) -> Array:
    """Of the error of rounding to `step`."""
    return step**2 / 12


def material_change(step: Any, deviation: Any) -> Any:
    """The least error that is worth a finding."""
    return np.maximum(SEVERAL_STEPS * step, MATERIAL * deviation)

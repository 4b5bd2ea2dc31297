"""The steps in which a signal is logged, and what change stands out from them."""

from typing import Any

import numpy as np

from dpc.common.arrays import Array

#: A rule about a signal may have this share of exceptions.
EXCEPTION_SHARE = 0.1
#: A change of more than this many steps is not due to rounding.
SEVERAL_STEPS = 2.5
#: A fault matters if it is this share of its signal's standard deviation.
MATERIAL_SHARE = 0.2


def sensor_resolution(values: Array) -> float:
    """Return the resolution in which the readings `values` were logged: their finest usual step.

    It is next to nothing where they are not quantised.
    """
    steps = np.diff(np.unique(values))
    return float(np.quantile(steps, EXCEPTION_SHARE)) if len(steps) else 0.0


def rounding_variance(step: Array) -> Array:
    """Return the variance of the error of rounding to multiples of `step`."""
    return step**2 / 12


def material_change(step: Any, deviation: Any) -> Any:
    """Return the least error in a signal that is worth a finding.

    It stands out both from the signal's resolution `step` and from its standard `deviation`.
    """
    return np.maximum(SEVERAL_STEPS * step, MATERIAL_SHARE * deviation)

"""Building python-control systems, whatever the user's settings of that library are."""

from typing import Any

import control
import numpy as np

from dpc.common.arrays import Array

Matrices = tuple[Array, Array, Array, Array]


def state_space(matrices: Matrices, dt: float | None, **names: Any) -> control.StateSpace:
    """A system with copies of A, B, C and D, and all of its states."""
    return control.ss(*map(np.array, matrices), dt, remove_useless_states=False, **names)


def matrices_of(system: Any) -> Matrices:
    """A, B, C and D of anything that has them."""
    return system.A, system.B, system.C, system.D

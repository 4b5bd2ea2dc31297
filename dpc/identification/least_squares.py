"""Levenberg and Marquardt's method within bounds, for the few parameters of a process model.

A search makes hundreds of tiny fits. SciPy's solver spends as long on its own checks as on them,
and cannot hand the linear part of a fit from the residuals on to their derivatives.
"""

from collections.abc import Callable
from typing import Protocol, TypeVar

import numpy as np

from dpc.common.arrays import Array

#: A fit tries at most this many steps.
MOST_STEPS = 25
#: A fit gives up if this many more steps like its last would not reach its goal.
HOPEFUL_STEPS = 12
#: The first step is damped by this share of each parameter's curvature.
FIRST_DAMPING = 1e-3
#: The damping rises by this factor after a step that fails, and falls by it after one that works.
DAMPING_FACTOR = 8.0


class Evaluated(Protocol):
    """The result of trying some parameters."""

    @property
    def residuals(self) -> Array:
        """The terms whose sum of squares is to be least."""


Result = TypeVar("Result", bound=Evaluated)


def minimise(
    evaluate: Callable[[Array], Result],
    derivatives: Callable[[Array, Result], Array],
    start: Array,
    limits: Array,
    tolerance: float,
    goal: float = np.inf,
) -> tuple[Array, Result]:
    """Return the parameters with the least sum of squared residuals, and what they `evaluate` to.

    `derivatives` gives a row for each parameter. The rows of `limits` are the least value, the
    greatest, and the longest step. The fit ends when a step gains less than the share `tolerance`,
    or far too little to ever bring the sum down to any `goal`.
    """
    lower, upper, longest_step = limits
    parameters = start.clip(lower, upper)
    result = evaluate(parameters)
    cost = result.residuals @ result.residuals
    damping = FIRST_DAMPING
    has_moved = True
    for _ in range(MOST_STEPS if len(parameters) else 0):
        if has_moved:
            jacobian = derivatives(parameters, result)
            descent = -jacobian @ result.residuals
            is_free = np.where(descent > 0, parameters < upper, parameters > lower)
            descent = descent * is_free
            curvature = jacobian @ jacobian.T * np.outer(is_free, is_free)
            # The second term keeps a parameter that the record leaves open from leaping.
            scale = np.diag(np.diag(curvature) + 1e3 * tolerance * cost / longest_step**2)
        step = np.linalg.solve(curvature + damping * scale, descent)
        if descent @ step < 0.2 * tolerance * cost:
            break
        step /= max(np.abs(step / longest_step).max(), 1)
        moved = (parameters + step).clip(lower, upper)
        trial = evaluate(moved)
        gain = cost - trial.residuals @ trial.residuals
        has_moved = bool(gain > 0)
        if not has_moved:
            damping *= DAMPING_FACTOR
            continue
        parameters, result, cost = moved, trial, cost - gain
        damping /= DAMPING_FACTOR
        is_hopeless = damping <= FIRST_DAMPING and cost - HOPEFUL_STEPS * gain > goal
        if gain < tolerance * cost or is_hopeless:
            break
    return parameters, result

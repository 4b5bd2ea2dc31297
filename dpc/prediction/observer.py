"""The state from a window: observability, and the paper's Γ by least squares."""

from bisect import bisect_left

import control
import numpy as np
from scipy import linalg

from dpc.common.arrays import Array, clean_product, ones_where_zero, without_rounding
from dpc.data.requirements import short_window_message
from dpc.errors import DataError
from dpc.prediction.linear_system import LinearSystem

#: A mode seen this weakly, once states and outputs are scaled, is not observable.
UNOBSERVED = 1e-11
#: Outputs whose sizes differ by less than this factor weigh alike in Γ, as in the paper.
ALIKE_SIZE_RATIO = 1e3


def observability_index(system: LinearSystem) -> int:
    """Return the fewest samples of the outputs that determine the state."""
    n = len(system.A)
    p = len(system.C)
    if n == 0:
        return 0
    blocks = _observability_matrix(system)[0]

    def states_seen(samples: int) -> int:
        return int(np.linalg.matrix_rank(blocks[: samples * p], tol=UNOBSERVED))

    if states_seen(n) < n:
        raise DataError(
            f"The model is unobservable: its outputs reveal {states_seen(n)} of its {n} states. "
            "Remove the hidden states, or add an output that shows them; its weight in Q may be "
            "zero."
        )
    # More samples never show fewer states, so a long dead time needs only a few trials.
    return bisect_left(range(n), n, lo=-(-n // p), key=states_seen)


def without_hidden_states(system: LinearSystem, integrators: bool = False) -> LinearSystem:
    """Return the model without its unobservable states, if they die out or are `integrators`."""
    if len(system.A) == 0:
        return system
    blocks, scale = _observability_matrix(system)
    _, values, right = np.linalg.svd(blocks)
    seen, hidden = np.vsplit(right, [int(np.sum(values > UNOBSERVED))])
    A = scale[:, None] * system.A / scale
    B = scale[:, None] * system.B
    C = system.C / scale
    if (
        len(hidden) == 0
        or np.abs(linalg.eigvals(hidden @ A @ hidden.T)).max() >= 1 + 1e-6 * integrators
    ):
        return system
    return LinearSystem(seen @ A @ seen.T, seen @ B, C @ seen.T, system.D)


def _observability_matrix(system: LinearSystem) -> tuple[Array, Array]:
    """Return the scaled observability matrix of `system`, and the scale of each state.

    It is free of the units of outputs and states, and of the growth of A's powers.
    """
    n = len(system.A)
    p = len(system.C)
    growth = max(system.radius, 1.0)
    blocks = control.obsv(system.A, system.C) / np.repeat(growth ** np.arange(n), p)[:, None]
    scale = np.ones(n)
    for _ in range(3):
        blocks = blocks / np.tile(output_sizes(blocks, p), n)[:, None]
        sizes = ones_where_zero(np.abs(blocks).max(axis=0))
        blocks = blocks / sizes
        scale = scale * sizes
    return blocks, scale


def state_from_window(system: LinearSystem, past: int, increments: bool) -> Array:
    """Return Γ, the least-squares map to the state from `past` samples or `increments`."""
    checked_observability_index(system, past, increments)
    A = system.A
    B = system.B
    O, T = system.over(past)
    powers = [np.linalg.matrix_power(A, k) for k in range(past + 1)]
    from_outputs = clean_product(powers[past], _first_state(O, len(system.C)))
    reached = np.hstack([power @ B for power in powers[past - 1 :: -1]])
    from_inputs = without_rounding(reached - from_outputs @ T, np.abs(from_outputs) @ np.abs(T))
    return np.hstack([from_inputs, from_outputs])


def least_squares_gain(A: Array, C: Array, samples: int) -> Array:
    """Return how far y(k) moves a least-squares fit of x(k) to the last `samples` outputs."""
    O = LinearSystem(A, C.T, C, C @ C.T).over(samples)[0]
    return clean_product(
        np.linalg.matrix_power(A, samples - 1), _first_state(O, len(C))[:, -len(C) :]
    )


def _first_state(O: Array, p: int) -> Array:
    """Return the least-squares inverse of O."""
    sizes = output_sizes(O, p)
    weight = np.tile(
        1 / sizes if sizes.max() > ALIKE_SIZE_RATIO * sizes.min() else sizes**0, len(O) // p
    )
    columns = ones_where_zero(np.linalg.norm(weight[:, None] * O, axis=0))
    inverse = np.linalg.pinv(weight[:, None] * O / columns, rcond=1e-15)
    inverse = without_rounding(inverse, 0.01 * np.abs(inverse).max(initial=0.0))
    return inverse * weight / columns[:, None]


def output_sizes(O: Array, p: int) -> Array:
    """Return the largest entry of an observability matrix for each of its p outputs."""
    return ones_where_zero(np.abs(O).reshape(len(O) // p, p, -1).max(axis=(0, 2), initial=0.0))


def checked_observability_index(system: LinearSystem, past: int, increments: bool) -> int:
    """Return the observability index; raise if it is over `past` samples or increments."""
    index = observability_index(system)
    if past < index:
        raise DataError(short_window_message(past, index, increments))
    return index

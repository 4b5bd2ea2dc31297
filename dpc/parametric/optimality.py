"""The optimality conditions of a QP in the user's own variables, and the sizes they are held to.

The least-distance form measures from the unconstrained optimum. Where that lies far beyond the
bounds, as with a nearly singular H, its answer is a small difference of large numbers, and only
a test in z itself can tell.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from dpc.common.arrays import Array, ones_where_zero
from dpc.parametric.normal_form import NormalForm

#: A row whose terms all vanish still counts as this share of its typical size.
SMALLEST_SIZE = 1e-3


@dataclass(frozen=True, eq=False)
class OptimalityTest:
    """At the optimum, with x = (z, θ, 1): ``rows @ x ≤ 0``, and ``gradient @ (x, λ) = 0``."""

    rows: Array
    row_floor: Array  # the least size of each row's terms
    gradient: Array  # in the directions that equalities leave free
    gradient_floor: Array
    z_size: Array  # a typical size of each variable


def optimality_test(H: Array, Fc: Array, G: Array, Ed: Array, form: NormalForm) -> OptimalityTest:
    """Return the conditions of the QP behind `form`."""
    typical = np.append(form.parameter_scale, 1.0)
    sides = np.abs(Ed) @ typical
    z_size = np.minimum(form.z_scale, _bounded_size(H, np.abs(Fc) @ typical, G, sides))
    row_size = np.minimum(form.row_scale, np.abs(G) @ z_size + sides)
    # A bound at zero is held as closely as the other side of its box is.
    single = np.count_nonzero(G, axis=1) == 1
    reach = np.abs(Ed[:, -1:]) * single[:, None] * (G != 0) / ones_where_zero(np.abs(G))
    width = np.abs(G) @ reach.max(axis=0, initial=0.0) * single
    least = np.maximum(SMALLEST_SIZE * row_size, np.minimum(width, row_size))

    free = np.diag(1 / np.sqrt(np.diag(H)))
    if len(form.equalities):
        held = G[form.equalities] @ free
        free = (
            linalg.null_space(held / ones_where_zero(np.linalg.norm(held, axis=1))[:, None]).T
            @ free
        )
    return OptimalityTest(
        rows=np.hstack([G, -Ed]),
        row_floor=np.abs(Ed[:, -1]) + least,
        gradient=free @ np.hstack([H, Fc, G.T]),
        gradient_floor=np.abs(free) @ (np.abs(Fc[:, -1]) + SMALLEST_SIZE * np.abs(H) @ z_size),
        z_size=z_size,
    )


def _bounded_size(H: Array, pull: Array, G: Array, sides: Array) -> Array:
    """Return the size at which each variable meets a typical bound, or else its free size."""
    size = np.where(pull > 0, pull / np.diag(H), np.inf)
    limiting = (G != 0) & (sides > 0)[:, None]
    reach = np.divide(sides[:, None], np.abs(G), out=np.full(G.shape, np.inf), where=limiting)
    counts = limiting.sum(axis=0)
    bounded = np.flatnonzero(counts)
    size[bounded] = np.sort(reach, axis=0)[(counts[bounded] - 1) // 4, bounded]  # lower quartile
    return size

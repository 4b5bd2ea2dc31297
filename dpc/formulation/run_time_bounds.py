"""Which bounds may be given at run time, in place of those that a controller was built with.

The problem keeps its rows, one for each side that was finite, and only their values change.
"""

import numpy as np

from dpc.common.arrays import Array
from dpc.errors import DataError
from dpc.formulation.options import Options
from dpc.layout import Layout, Signal

#: What an infinite bound becomes in the parameter. No signal gets there, and its square is finite.
UNBOUNDED = 1e60


def built_box(options: Options, layout: Layout, signal: Signal) -> Array:
    """The built lower and upper sides of `signal`, (2, channels); raises if they cannot change."""
    limits = getattr(options, signal)
    if options.terminal_set is not None:
        raise DataError(
            f"{signal} cannot change at run time, since the terminal set is computed for the built "
            f"bounds. Drop terminal_set, or use replace({signal}=…), which computes it anew."
        )
    if limits.A is not None:
        raise DataError(
            f"{signal} was built as a polyhedron, and only (lower, upper) can change at run time. "
            f"Build it so, or use replace({signal}=…)."
        )
    channels = layout.outputs if signal is Signal.Y_BOUNDS else layout.inputs
    return np.broadcast_to([limits.lower, limits.upper], (2, channels))


def within_built(sides: Array, built: Array, signal: Signal) -> Array:
    """The `sides`, (2, samples, channels), as finite numbers, if the problem has rows for them."""
    for side, _, channel in np.argwhere(np.isfinite(sides) & np.isinf(built)[:, None])[:1]:
        raise DataError(
            f"{signal} sets {('a lower', 'an upper')[side]} bound on channel {channel}, where the "
            "controller was built with that side free. Build it with a finite bound there, such as "
            "the widest that will occur."
        )
    return sides.clip(-UNBOUNDED, UNBOUNDED)

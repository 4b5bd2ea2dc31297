"""Which bounds may be given at run time, in place of those that a controller was built with.

The problem keeps its rows, one for each side that was finite, and only their values change.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from dpc.common.arrays import Array, as_vector
from dpc.errors import DataError
from dpc.formulation.options import Options
from dpc.layout import BOUNDS, Layout, Signal

#: What an infinite bound becomes in the parameter. No signal gets there, and its square is finite.
UNBOUNDED = 1e60


def built_box(options: Options, layout: Layout, signal: Signal) -> Array:
    """Return the built sides of `signal`, (2, channels); raise if they cannot change."""
    limits = getattr(options, signal)
    if options.terminal_set == "lqr":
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


def _within_built(sides: Array, built: Array, signal: Signal) -> Array:
    """Return `sides`, (2, samples, channels), as finite numbers; raise if one was `built` free."""
    has_no_row = np.isfinite(sides) & np.isinf(built)[:, None]
    if has_no_row.any():
        side, _, channel = np.argwhere(has_no_row)[0]
        raise DataError(
            f"{signal} sets {('a lower', 'an upper')[side]} bound on channel {channel}, where the "
            "controller was built with that side free. Build it with a finite bound there, such as "
            "the widest that will occur."
        )
    return sides.clip(-UNBOUNDED, UNBOUNDED)


def with_usable_bounds(
    values: dict[str, Array], manual: ArrayLike | None, options: Options, layout: Layout
) -> dict[str, Array]:
    """Return the call's `values` with bounds that hold any `manual` inputs and suit the blocks."""
    if manual is not None:
        values = _with_manual(values, manual, options, layout)
    for signal in filter(values.__contains__, BOUNDS):
        values[signal] = _within_built(values[signal], built_box(options, layout, signal), signal)
    if Signal.U_BOUNDS in values and values[Signal.U_BOUNDS].shape[1] > 1:
        _reconcile_blocks(values[Signal.U_BOUNDS], options.moves)
    return values


def require_prices(options: Options) -> None:
    """Raise unless prices may be given at run time."""
    if options.prices is None:
        raise DataError(
            "prices can change at run time only if the controller was built with prices. Give it "
            "the usual ones, as in replace(prices=…)."
        )


def _with_manual(
    values: dict[str, Array], manual: ArrayLike, options: Options, layout: Layout
) -> dict[str, Array]:
    """Return the call's `values` with equal bounds, and a free rate, for each input in `manual`."""
    held = as_vector(manual, layout.inputs, "manual", "a value or NaN for each input", False)
    if np.isinf(held).any():
        raise DataError(f"manual is {held}; it must hold a finite value or NaN for each input.")
    is_held = ~np.isnan(held)
    if not is_held.any():
        return values
    if (
        options.u_bounds.A is not None
        or np.isinf(options.u_bounds.box(len(held))[:, is_held]).any()
    ):
        raise DataError(
            "manual holds an input between equal bounds, so the controller must be built with "
            "u_bounds=(lower, upper) that are finite for that input."
        )
    sides = {Signal.U_BOUNDS: held, Signal.DU_BOUNDS: np.array([-np.inf, np.inf])[:, None, None]}
    for signal, side in sides.items():
        if signal is Signal.U_BOUNDS or options.du_bounds.is_given:
            usual = values.get(signal, built_box(options, layout, signal)[:, None])
            values[signal] = np.where(is_held, side, usual)
    return {part.name: values[part.name] for part in layout.declared if part.name in values}


def _reconcile_blocks(sides: Array, moves: Sequence[int]) -> None:
    """Where one held input cannot meet all `sides` of its block, move the later ones, in place.

    They are met all the same, since the blocks move on with every sample, and the first is kept.
    """
    lower, upper = sides
    for first, end in pairwise([*moves, len(lower)]):
        if np.all(lower[first:end].max(axis=0) <= upper[first:end].min(axis=0)):
            continue
        least, most = lower[first], upper[first]
        for k in range(first + 1, end):
            least, most = lower[k].clip(least, most), upper[k].clip(least, most)
            lower[k] = least
            upper[k] = most

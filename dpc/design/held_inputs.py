"""The sets of inputs that stand still in service, and so leave the others a loop of their own."""

from itertools import combinations
from math import comb

import numpy as np

from dpc.formulation.options import Options
from dpc.layout import Layout

#: These are the places of some commanded inputs.
Held = tuple[int, ...]

#: Each set costs a design about as much as the loop of all inputs, so there are at most this many.
MOST_PRICED_SETS = 6


def held_by_prices(options: Options, layout: Layout) -> list[Held]:
    """Return the sets of inputs that prices may keep on their bounds at rest.

    The cheapest steady state has all spare inputs on a bound, and the set point decides which.
    An input without a price is not driven there. Where there are too many sets, the list is empty.
    """
    spare = layout.inputs - len(layout.weighted)
    has_prices = options.prices is not None and options.has_target
    if not (has_prices and 0 < spare < layout.inputs):
        return []
    priced = np.flatnonzero(options.unit_prices(layout.inputs)).tolist()
    if comb(len(priced), spare) > MOST_PRICED_SETS:
        return []
    return list(combinations(priced, spare))


def held_in_manual(options: Options, layout: Layout) -> list[Held]:
    """Return each of several inputs on its own, unless `held_by_prices` has it already."""
    priced = held_by_prices(options, layout)
    return [(j,) for j in range(layout.inputs) if layout.inputs > 1 and (j,) not in priced]

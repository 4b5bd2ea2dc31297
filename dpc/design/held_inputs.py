"""The sets of inputs that stand still in service, and so leave the others a loop of their own."""

from itertools import combinations
from math import comb

from dpc.formulation.options import Options
from dpc.layout import Layout

#: These are the places of some commanded inputs.
Held = tuple[int, ...]

#: Each set costs a design about as much as the loop of all inputs, so there are at most this many.
MOST_PRICED_SETS = 6


def held_by_prices(options: Options, layout: Layout) -> list[Held]:
    """Return the sets of inputs that prices may keep on their bounds at rest.

    The cheapest steady state has all spare inputs on a bound, and the set point decides which.
    Where there are too many such sets, the list is empty, and each input counts as in manual.
    """
    spare = layout.inputs - len(layout.weighted)
    has_prices = options.prices is not None and options.has_target
    if not (has_prices and 0 < spare < layout.inputs):
        return []
    if comb(layout.inputs, spare) > MOST_PRICED_SETS:
        return []
    return list(combinations(range(layout.inputs), spare))


def held_in_manual(options: Options, layout: Layout) -> list[Held]:
    """Return each of several inputs on its own, unless `held_by_prices` has it already."""
    priced = held_by_prices(options, layout)
    return [(j,) for j in range(layout.inputs) if layout.inputs > 1 and (j,) not in priced]

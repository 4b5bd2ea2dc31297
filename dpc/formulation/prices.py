"""Prices that a call gives to a controller with a steady target, brought to the built ones' size.

The target goes by the prices' ratios alone. As given, large prices would outweigh the set points,
and small ones would not push a spare input all the way to its bound.

``rescale_prices`` in ``firmware/templates/source.c.in`` follows this; change them together.
"""

import numpy as np

from dpc.common.arrays import Array
from dpc.formulation.options import Options
from dpc.layout import Layout


def price_measure(options: Options, layout: Layout) -> Array | None:
    """Return weights for which the largest |price × weight| of the built prices is one.

    Return None where prices are taken as they are, or the parameter of `layout` holds none.
    """
    built = options.unit_prices(layout.inputs)
    if not (layout.price_samples and options.has_target and built.any()):
        return None
    ranges = np.diff(options.u_bounds.box(layout.inputs), axis=0)[0]
    ranges = np.where(np.isfinite(ranges) & (ranges > 0), ranges, 1.0)
    return ranges / np.abs(built * ranges).max()


def rescaled_prices(prices: Array, measure: Array) -> Array:
    """Return `prices`, (samples, inputs), with present ones of size one by `measure`.

    Their changes over the horizon stay as they are, since the plan counts those in its own cost.
    """
    size = np.abs(prices[0] * measure).max()
    return prices - prices[0] + prices[0] / size if size > 0 else prices

"""The set point and the disturbance over the horizon, and where in the parameter they come from."""

from dataclasses import dataclass

import numpy as np

from dpc.common.arrays import Array
from dpc.layout import Layout


@dataclass(frozen=True, eq=False)
class Outlook:
    """Both stacked, as maps over (ρ, 1); and ρ as a map over the whole parameter."""

    reference: Array
    disturbance: Array
    source: Array


def held_outlook(layout: Layout) -> Outlook:
    """For the parameter of `layout`: both stay as they are, unless it holds a forecast.

    What that does not take is its fixed set point, and the last disturbance in the window.
    """
    theta = np.eye(len(layout.parameter_names))
    parts, p, q = layout.parts, layout.outputs, layout.disturbances * layout.forecast_samples
    sources = np.zeros((p + q, len(theta)))
    values = np.append(layout.fixed_reference or np.zeros(p), np.zeros(q))
    if layout.takes_reference:
        sources[:p] = theta[parts["reference"]]
    if q:
        taken = layout.takes_disturbance
        sources[p:] = theta[parts["disturbance"]] if taken else layout.last_disturbance_in(theta).T
    for place, value in layout.fixed_parameters:
        values[sources[:, place] != 0], sources[:, place] = value, 0.0
    free = sources.any(axis=1)
    r, d = np.vsplit(np.column_stack([np.eye(p + q)[:, free], values]), [p])
    return Outlook(
        np.tile(r, (layout.steps, 1)),
        np.tile(d, (layout.steps // layout.forecast_samples, 1)),
        sources[free],
    )


def previewed_outlook(layout: Layout) -> Outlook:
    """Both are given for every sample, after ξ and the last input."""
    first, count = (
        layout.parts["last_input"].stop,
        (layout.outputs + layout.disturbances) * layout.steps,
    )
    r, d = np.vsplit(np.eye(count, count + 1), [layout.outputs * layout.steps])
    return Outlook(r, d, np.eye(count, first + count, first))

"""How firm the outputs' bounds are, and from which sample on, so that noise leaves the input calm.

A bound on the first samples, which the input can barely move, makes the controller kick at every
noisy reading. So those are left out, and the weight can be high enough to hold the bound.
"""

import warnings

import numpy as np

from dpc.common.arrays import Array
from dpc.controllers.base import PredictiveController
from dpc.controllers.inside import noise_limits, options_of
from dpc.controllers.simulation import simulate
from dpc.formulation.weights import as_weight
from dpc.tuning.moves import Choices
from dpc.tuning.survey import Survey

#: A bound's weight is this many times what the errors over the whole horizon weigh.
FIRMNESS = 100.0, 10.0
#: At an active bound, noise may move an input so many times as much as `input_noise` allows.
AT_A_BOUND = 1.5
#: The trial's set point lies this share of an output's size beyond the bound, for so many samples.
BEYOND, SAMPLES = 0.2, 1500


def soft_bounds(controller: PredictiveController, survey: Survey, given: Choices) -> Choices:
    """The firmest choice that is calm enough, or else the calmest."""
    horizon, sizes, tried = controller.horizon, survey.sizes, []
    heaviest = (
        np.diag(as_weight(controller.Q, "Q").full(len(sizes.outputs))) * sizes.outputs**2
    ).max()
    first = min(survey.delay, horizon - 1)
    firsts = np.unique(np.geomspace(1, horizon - first, 10).astype(int)) + first - 1
    for firmness in FIRMNESS:
        weights = firmness * horizon * heaviest / sizes.outputs**2
        for first in firsts.tolist():
            options: Choices = {
                "soft_outputs": weights.tolist() if len(weights) > 1 else float(weights[0])
            }
            options["y_bounds_at"] = list(range(first, horizon))
            options = {name: given.get(name, value) for name, value in options.items()}
            tried.append((_noise_at_bounds(controller.replace(**options), sizes.outputs), options))
            if tried[-1][0] <= AT_A_BOUND or given.keys() >= options.keys():
                return options
    return min(tried, key=lambda pair: pair[0])[1]


def _noise_at_bounds(controller: PredictiveController, size: Array) -> float:
    """The most per unit of its limit, with each bounded output in turn pressed against a bound."""
    layout, worst = controller.layout, 0.0
    sensors, allowed = noise_limits(controller)
    bounded = np.flatnonzero(
        options_of(controller).y_bounds.polyhedron(layout.outputs).A.any(axis=0)
    )
    level = np.array(layout.levels or np.zeros(layout.outputs))[-layout.outputs :]
    for j in bounded:
        own = np.arange(layout.outputs) == j
        bound = level - BEYOND * size
        pressed = controller.replace(y_bounds=(-np.inf, np.where(own, bound, np.inf)))
        with warnings.catch_warnings(action="ignore"):
            run = simulate(pressed, reference=level, noise=sensors, steps=SAMPLES)
        worst = max(worst, (run.inputs[:, SAMPLES // 3 :].std(axis=1) / allowed).max())
    return worst

"""How firm the outputs' bounds are, and from which sample on, so that noise does not shake u.

A bound on the first samples, which the input can barely move, makes the controller kick at every
noisy reading. So those are left out, and the weight can be high enough to hold the bound.
"""

import warnings
from bisect import bisect_left

import numpy as np

from dpc.common.arrays import Array
from dpc.controllers.base import PredictiveController
from dpc.controllers.inside import noise_limits, options_of
from dpc.controllers.simulation import simulate
from dpc.formulation.weights import as_weight
from dpc.tuning.moves import Choices
from dpc.tuning.survey import Survey

#: A bound's weight is this many times what the errors over the whole horizon weigh.
FIRMNESS = 100.0
#: At an active bound, noise may move an input so many times as much as `input_noise` allows.
AT_A_BOUND = 1.75
#: The trial's set point lies this share of an output's size beyond the bound, for so many samples.
BEYOND, SAMPLES = 0.2, 1500


def soft_bounds(controller: PredictiveController, survey: Survey, given: Choices) -> Choices:
    """With the bounds from the earliest sample that keeps the input's noise low, or else the last."""
    horizon, sizes = controller.horizon, survey.sizes.outputs
    heaviest = (np.diag(as_weight(controller.Q, "Q").full(len(sizes))) * sizes**2).max()
    weights = np.squeeze(FIRMNESS * horizon * heaviest / sizes**2).tolist()

    def starting_at(first: int) -> Choices:
        chosen = {"soft_outputs": weights, "y_bounds_at": list(range(first, horizon))}
        return {name: given.get(name, value) for name, value in chosen.items()}

    def is_calm(first: int) -> bool:
        return _noise_at_bounds(controller.replace(**starting_at(first)), sizes) <= AT_A_BOUND

    earliest = min(survey.delay, horizon - 1)
    if "y_bounds_at" in given or is_calm(earliest):
        return starting_at(earliest)
    return starting_at(bisect_left(range(horizon - 1), True, earliest, key=is_calm))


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

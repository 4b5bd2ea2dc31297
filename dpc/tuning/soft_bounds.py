"""How firm the outputs' bounds are, and from which sample on, so that noise does not shake u.

A bound on the first samples, which the input can barely move, makes the controller kick at every
noisy reading. So those are left out, and the weight can be high enough to hold the bound.
"""

import warnings
from bisect import bisect_left
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from dpc.common.arrays import Array
from dpc.controllers.base import PredictiveController
from dpc.controllers.inside import noise_limits, options_of
from dpc.controllers.simulation import simulate
from dpc.formulation.weights import as_weight
from dpc.tuning.moves import Choices
from dpc.tuning.survey import Survey

#: A bound's weight is one of these times what the errors over the whole horizon weigh.
FIRMNESS = 100.0, 10.0, 3.0, 1.0, 0.3
#: A bound holds well if a set point beyond it pulls the output past it by less than this share.
HOLDS = 0.2
#: At an active bound, noise may move an input so many times as much as `input_noise` allows.
AT_A_BOUND = 1.75
#: The trial's set point lies this share of an output's size beyond the bound, for so many samples.
BEYOND, SAMPLES = 0.2, 1500


class AtABound(NamedTuple):
    """What a set point beyond a bound does, in the worst output."""

    noise: float  # of the inputs, per unit of its limit
    passed: float  # the share of the way to the set point by which the bound is passed
    options: Choices

    @property
    def badness(self) -> tuple[float, float]:
        """Noise counts first, as long as it is over the limit."""
        return max(self.noise, AT_A_BOUND), self.passed


def soft_bounds(controller: PredictiveController, survey: Survey, given: Choices) -> AtABound:
    """The choice that holds the bounds best, of those that keep the input's noise low."""
    horizon, sizes = controller.horizon, survey.sizes.outputs
    heaviest = (np.diag(as_weight(controller.Q, "Q").full(len(sizes))) * sizes**2).max()
    earliest, found = min(survey.delay, horizon - 1), []

    @cache
    def tried(firmness: float, first: int) -> AtABound:
        weights = np.squeeze(firmness * horizon * heaviest / sizes**2).tolist()
        chosen = {"soft_outputs": weights, "y_bounds_at": range(first, horizon)}
        chosen = {name: given.get(name, value) for name, value in chosen.items()}
        return AtABound(*_pressed(controller.replace(**chosen), sizes), chosen)

    def is_quiet(firmness: float, first: int) -> bool:
        return "y_bounds_at" in given or tried(firmness, first).noise <= AT_A_BOUND

    for firmness in FIRMNESS[:1] if "soft_outputs" in given else FIRMNESS:
        first = earliest
        if not is_quiet(firmness, first):
            first = bisect_left(range(horizon - 1), True, first, key=partial(is_quiet, firmness))
        found.append(tried(firmness, first))
        if found[-1].badness <= (AT_A_BOUND, HOLDS):
            break
    return min(found, key=lambda x: x.badness)


def _pressed(controller: PredictiveController, size: Array) -> tuple[float, float]:
    """The figures of `AtABound`, with each bounded output in turn pressed against a bound."""
    layout, noise, passed = controller.layout, 0.0, 0.0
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
        noise = max(noise, (run.inputs[:, SAMPLES // 3 :].std(axis=1) / allowed).max())
        passed = max(
            passed, (run.outputs[j, SAMPLES // 3 :].mean() - bound[j]) / (level - bound)[j]
        )
    return noise, passed

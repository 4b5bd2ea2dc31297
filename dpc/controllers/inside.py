"""What a search over options needs to know of a controller, beyond its public methods."""

import control
import numpy as np

from dpc.analysis.loop import Loop
from dpc.analysis.performance import Performance
from dpc.common.arrays import Array
from dpc.controllers.base import PredictiveController
from dpc.controllers.estimate_design import allowed_noise, noise_root
from dpc.controllers.scaling import scaling_of
from dpc.formulation.options import Options


def options_of(controller: PredictiveController) -> Options:
    """As their checks returned them."""
    return controller._options


def performance_of(controller: PredictiveController, plant: control.StateSpace) -> Performance:
    """Around a `plant` that is known to fit."""
    problem, matrices = controller._problem(), (plant.A, plant.B, plant.C, plant.D)
    loop = Loop.around(matrices, controller.linear_part(), problem.layout, problem.spare_inputs)
    sizes = scaling_of(problem.learnt, problem.options)
    return Performance(loop, problem.layout, sizes, matrices, None)


def excess_of(controller: PredictiveController) -> dict[str, float]:
    """By what share the design for `max_sensitivity` passes each of its limits."""
    return controller._problem().learnt.excess or {}


def noise_limits(controller: PredictiveController) -> tuple[Array, Array]:
    """The deviations of the sensors that this design allowed for, and its limits on the inputs'."""
    problem = controller._problem()
    sizes = scaling_of(problem.learnt, problem.options)
    return np.linalg.norm(noise_root(sizes), axis=1), allowed_noise(problem.options, sizes)

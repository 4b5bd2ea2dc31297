"""What tuning and scheduling need to know of a controller, beyond its public methods."""

import copy
import warnings
from typing import Any

import control
import numpy as np

from dpc.analysis.loop import Loop
from dpc.analysis.performance import Performance
from dpc.common.arrays import Array
from dpc.controllers.base import PredictiveController
from dpc.controllers.mpc import MPCController
from dpc.controllers.reduced import ReducedDPCController
from dpc.controllers.scaling import scaling_of
from dpc.data.trajectory import Trajectory
from dpc.design.load_design import allowed_noise, noise_root
from dpc.formulation.options import Options
from dpc.identification.models import Learner
from dpc.prediction.linear_system import LinearSystem
from dpc.problem.internal_model import InternalModel
from dpc.problem.problem import ControlProblem


def options_of(controller: PredictiveController) -> Options:
    """Its options, as their checks returned them."""
    return controller._options


def problem_of(controller: PredictiveController) -> ControlProblem:
    """Raises unless it is fitted."""
    return controller._problem()


def learnt_from(
    controller: ReducedDPCController | MPCController, records: list[Trajectory], learner: Learner
) -> InternalModel:
    """What it would learn of `records`, if `learner` stood for them."""
    return controller._from_records(records, learner)


def fitted_with(controller: PredictiveController, learnt: InternalModel) -> PredictiveController:
    """A copy that has learnt this."""
    twin = copy.copy(controller)
    twin._fitted = twin._prepared(learnt)
    return twin


def unfitted(controller: PredictiveController) -> PredictiveController:
    """A copy that has learnt nothing."""
    twin = copy.copy(controller)
    twin._fitted = None
    return twin


def must_learn_again(controller: PredictiveController, options: dict[str, Any]) -> bool:
    """Whether `replace` with these options needs the record."""
    with warnings.catch_warnings(action="ignore"):
        return bool(controller._learnt_otherwise_by(unfitted(controller).replace(**options)))


def given_options(controller: PredictiveController) -> dict[str, Any]:
    """Its options, as the user wrote them."""
    return controller._given


def performance_of(controller: PredictiveController, plant: control.StateSpace) -> Performance:
    """Around a `plant` that is known to fit."""
    problem, matrices = controller._problem(), LinearSystem.of(plant)
    loop = Loop.around(
        matrices, LinearSystem.of(controller.linear_part()), problem.layout, problem.spare_inputs
    )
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

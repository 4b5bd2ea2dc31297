"""How large a controller's signals are, and how noisy its sensors."""

import numpy as np

from dpc.analysis.scaling import Scaling
from dpc.formulation.options import Options
from dpc.identification.design_model import sensor_noise
from dpc.problem.internal_model import InternalModel


def scaling_of(learnt: InternalModel, options: Options) -> Scaling:
    """For what a controller with `options` has learnt."""
    layout, model, fitted = learnt.layout, learnt.model, learnt.diagnosis.model
    ranges = np.diff(options.u_bounds.box(layout.inputs), axis=0)[0]
    noise = np.zeros((layout.outputs,) * 2) if fitted is None else sensor_noise(fitted)
    if (given := options.measurement_noise) is not None:
        noise = given.full(given.channels or layout.outputs)
    if len(noise) < layout.outputs:  # it was given for the measured outputs alone
        places = np.eye(layout.outputs)[layout.measured]
        noise = places.T @ noise @ places
    plant = model.system
    return Scaling.of(plant, layout.commanded, ranges, learnt.spreads, noise)

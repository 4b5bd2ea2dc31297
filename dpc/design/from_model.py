"""The internal model of a controller whose plant is given as a model."""

import control
import numpy as np

from dpc.common.arrays import Array
from dpc.common.names import numbered
from dpc.data.findings import Finding
from dpc.data.size import require_size
from dpc.errors import DataError
from dpc.formulation.layouts import make_layout
from dpc.formulation.options import Options
from dpc.layout import Layout
from dpc.prediction.completion import undetermined_message
from dpc.prediction.estimator import StateEstimator
from dpc.prediction.innovation import least_squares_gains
from dpc.prediction.kalman import kalman_estimator
from dpc.prediction.linear_system import LinearSystem
from dpc.prediction.observer import observability_index, state_from_window, without_hidden_states
from dpc.prediction.state_model import StateModel
from dpc.prediction.velocity_form import VelocityForm
from dpc.problem.internal_model import InternalModel


def learn_from_model(
    system: control.StateSpace, options: Options
) -> tuple[InternalModel, list[Finding]]:
    """Return the predictor and the estimator for a given `system`, and any doubts on `options`."""
    require_size(options.horizon, options.past or 0, system.ninputs + system.noutputs)
    plant = LinearSystem.from_system(system)
    states = tuple(system.state_labels)
    if options.max_sensitivity is not None:
        plant = without_hidden_states(plant)
        if len(plant.A) < len(states):
            states = numbered("x", len(plant.A))
    _refuse_record_options(plant, options)
    dt = None if system.dt is True else float(system.dt)
    rest_input = np.zeros(system.ninputs)
    layout = make_layout(options, system.input_labels, system.output_labels, states, dt, rest_input)
    model = StateModel.from_system(plant)
    predictor = model.predictor(options.horizon)
    if options.offset_free:
        predictor = VelocityForm.from_layout(layout).predictor(predictor)
    estimator = model_estimator(plant, layout, options)
    internal = InternalModel(layout, predictor, estimator, model, state_names=states)
    if not options.affine:
        return internal, []
    message = (
        "affine=True learns an operating point from a record, and a model has none, so it has "
        "no effect here. Work in deviations from the operating point, or set offset_free=True."
    )
    return internal, [Finding("operating_point", None, message)]


def model_estimator(
    plant: LinearSystem, layout: Layout, options: Options, sensor_noise: Array | None = None
) -> StateEstimator:
    """Return the map from the window to the state of `plant`.

    It is a Kalman filter if the `options` or `sensor_noise` give a covariance, and else a
    least-squares fit.
    """
    if layout.past is None:
        return StateEstimator.from_known_state(layout, StateModel.from_system(plant))
    increments = options.offset_free
    measured_plant = plant.to_outputs(layout.measured)
    if layout.unmeasured:
        observability_index(plant)  # a mode that no output shows has its own message
        try:
            observability_index(measured_plant)
        except DataError:
            names = [layout.output_names[j] for j in layout.unmeasured]
            raise DataError(undetermined_message(names)) from None
    if sensor_noise is not None:
        sensor_root = np.sqrt(sensor_noise[np.ix_(layout.measured, layout.measured)])
        return kalman_estimator(plant, layout, plant.B[:, :0], sensor_root, increments)
    if options.uses_kalman_filter:
        state_root, sensor_root = _noise_roots(options, layout, len(plant.A))
        return kalman_estimator(plant, layout, state_root, sensor_root, increments)
    K = state_from_window(measured_plant, layout.past - increments, increments)
    gains = least_squares_gains(plant, layout, increments) if options.current_output else None
    build = StateEstimator.from_increments if increments else StateEstimator.from_model
    return build(layout, StateModel.from_system(plant, K), K, gains)


def _noise_roots(options: Options, layout: Layout, states: int) -> tuple[Array, Array]:
    """Return square roots of the given covariances of the noise on the state and on the sensors."""
    process, sensor = options.process_noise, options.measurement_noise
    state_root = np.zeros((states, 0)) if process is None else process.root(states).T
    if sensor is None:
        return state_root, np.zeros((len(layout.measured), 0))
    if sensor.channels == layout.outputs:
        return state_root, sensor.root(layout.outputs).T[layout.measured]
    return state_root, sensor.root(len(layout.measured)).T


def _refuse_record_options(system: LinearSystem, options: Options) -> None:
    """Raise DataError for `options` that are meant for a record, or that `system` contradicts."""
    if isinstance(options.order, int) and options.order < len(system.A):
        raise DataError(
            f"order={options.order}, but the model has {len(system.A)} states. order is for "
            "a model that is learned from a record; leave it unset, or reduce this one first."
        )
    if options.current_output and system.D.any():
        raise DataError(
            "current_output lets u(k) answer y(k), but the model has a direct term, by which u(k) "
            "acts on y(k) within the same sample: its D is not zero. Drop current_output."
        )
    if options.feedthrough is False and system.D.any():
        raise DataError("feedthrough=False, but the model's D is not zero; leave it unset.")
    if options.estimator != "auto":
        raise DataError("estimator says how to learn from a record; leave it unset with a model.")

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


def from_model(system: control.StateSpace, options: Options) -> tuple[InternalModel, list[Finding]]:
    """With what is doubtful about the options."""
    require_size(options.horizon, options.past or 0, system.ninputs + system.noutputs)
    plant, states = LinearSystem.from_system(system), tuple(system.state_labels)
    if options.max_sensitivity is not None and len((plant := without_hidden_states(plant)).A) < len(
        states
    ):
        states = numbered("x", len(plant.A))
    _refuse_options_for_records(plant, options)
    names, dt = (system.input_labels, system.output_labels, states), system.dt
    layout = make_layout(options, *names, None if dt is True else float(dt), 0 * plant.D[0])
    model = StateModel.from_system(plant)
    predictor = model.predictor(options.horizon)
    predictor = (
        VelocityForm.from_layout(layout).predictor(predictor) if options.offset_free else predictor
    )
    message = (
        "affine=True learns an operating point from a record, and a model has none, so it has "
        "no effect here. Work in deviations from the operating point, or set offset_free=True."
    )
    internal = InternalModel(
        layout, predictor, estimator_for(plant, layout, options), model, None, states
    )
    return internal, [Finding("operating_point", None, message)] if options.affine else []


def estimator_for(
    plant: LinearSystem, layout: Layout, options: Options, sensor_noise: Array | None = None
) -> StateEstimator:
    """By least squares; or a Kalman filter, if the options or `sensor_noise` give a covariance."""
    sensors, increments = plant.to_outputs(layout.measured), options.offset_free
    if layout.past is None:
        return StateEstimator.from_known_state(layout, StateModel.from_system(plant))
    if layout.unmeasured:
        observability_index(plant)  # a mode that no output shows has its own message
        try:
            observability_index(sensors)
        except DataError:
            names = [layout.output_names[j] for j in layout.unmeasured]
            raise DataError(undetermined_message(names)) from None
    if sensor_noise is not None:
        root = np.sqrt(sensor_noise[np.ix_(layout.measured, layout.measured)])
        return kalman_estimator(plant, layout, plant.B[:, :0], root, increments)
    if options.uses_kalman_filter:
        return kalman_estimator(
            plant, layout, *_noise_roots(options, layout, len(plant.A)), increments
        )
    K = state_from_window(sensors, layout.past - increments, increments)
    gains = least_squares_gains(plant, layout, increments) if options.current_output else None
    build = StateEstimator.from_increments if increments else StateEstimator.from_model
    return build(layout, StateModel.from_system(plant, K), K, gains)


def _noise_roots(options: Options, layout: Layout, n: int) -> tuple[Array, Array]:
    """The noises on the state and on the measured outputs, per unit of white noise."""
    process, sensor, p = options.process_noise, options.measurement_noise, len(layout.measured)
    on_state = np.zeros((n, 0)) if process is None else process.root(n).T
    if sensor is not None and sensor.channels == layout.outputs:
        return on_state, sensor.root(layout.outputs).T[layout.measured]
    return on_state, np.zeros((p, 0)) if sensor is None else sensor.root(p).T


def _refuse_options_for_records(system: LinearSystem, options: Options) -> None:
    """Options that say how to learn from a record must not be passed over in silence."""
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

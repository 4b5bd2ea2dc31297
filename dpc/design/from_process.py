"""The internal model of a controller whose plant is lags and dead times, fitted to a record."""

from dataclasses import replace

from dpc.common.names import numbered
from dpc.data.findings import Finding
from dpc.data.size import require_size
from dpc.data.trajectory import Trajectory
from dpc.design.from_model import model_estimator
from dpc.design.from_record import check_signals
from dpc.formulation.layouts import make_layout
from dpc.formulation.options import Options
from dpc.identification.identification import Identification
from dpc.identification.preparation import (
    identify_without_bad_readings,
    left_out_messages,
    require_model,
    with_disturbances,
)
from dpc.identification.structure import select_structure
from dpc.prediction.state_model import StateModel
from dpc.prediction.velocity_form import VelocityForm
from dpc.problem.internal_model import InternalModel


def uses_fitted_lags(source: list[Trajectory] | Identification, options: Options) -> bool:
    """Say whether `source` has lags and dead times, and `options` let a controller use them."""
    if not (isinstance(source, Identification) and source.structure == "process"):
        return False
    asks_for_arx = options.order is not None or options.feedthrough or options.scheme == "deepc"
    return options.estimator == "process" or (options.estimator == "auto" and not asks_for_arx)


def learn_from_process(
    source: list[Trajectory] | Identification, options: Options
) -> tuple[InternalModel, list[Finding]]:
    """Return the predictor and the estimator of lags and dead times, and the record's findings.

    Plain records are identified here, without their bad readings.
    """
    first = check_signals(source, options)
    require_size(options.horizon, options.past or 0, len(first.inputs) + len(first.outputs))
    identification = with_disturbances(identify_without_bad_readings(source), options.disturbances)
    identification = require_model(select_structure(identification, "process"))
    process = identification.model
    plant = process.design_system(0, None)
    u, y = identification.rest
    states = numbered("x", len(plant.A))
    layout = make_layout(options, first.input_names, first.output_names, states, process.dt, u)
    layout = replace(layout, levels=(*u.tolist(), *y.tolist()))
    sensor_noise = None if options.max_sensitivity else process.sensor_noise
    estimator = model_estimator(plant, layout, options, sensor_noise)
    model = StateModel.from_system(plant)
    if options.offset_free:
        predictor = VelocityForm.from_layout(layout).predictor(model.predictor(options.horizon))
    else:
        model = replace(model, K=process.state_model.K, drift=-plant.B @ u, level=y)
        predictor = model.predictor(options.horizon)
        estimator = estimator.around(layout, u, y)
    internal = InternalModel(
        layout, predictor, estimator, model, identification, runs_one_step_model=True
    )
    was_told = isinstance(source, Identification) and source.left_out
    messages = [] if was_told else left_out_messages(identification, "fit")
    findings = [Finding("left_out", None, message) for message in messages]
    return internal, [*findings, *process.doubts]

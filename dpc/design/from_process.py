"""The internal model of a controller whose plant is lags and dead times, fitted to a record."""

from dataclasses import replace

from dpc.common.names import numbered
from dpc.data.findings import Finding
from dpc.data.size import require_size
from dpc.data.trajectory import Trajectory
from dpc.design.from_model import estimator_for
from dpc.design.from_record import require_fit_for
from dpc.formulation.layouts import make_layout
from dpc.formulation.options import Options
from dpc.identification.identification import Identification
from dpc.identification.identify import cut_readings
from dpc.identification.structure import structured
from dpc.prediction.state_model import StateModel
from dpc.prediction.velocity_form import VelocityForm
from dpc.problem.internal_model import InternalModel


def takes_process(source: object, options: Options) -> bool:
    """Whether a controller with these options predicts with the process structure."""
    has_it = isinstance(source, Identification) and source.process is not None
    is_open = options.estimator == "auto" and options.order is None and not options.feedthrough
    return options.estimator == "process" or (has_it and is_open and options.scheme != "deepc")


def from_process(
    source: list[Trajectory] | Identification, options: Options
) -> tuple[InternalModel, list[Finding]]:
    """With the record's findings. Plain records are identified here, without their bad readings."""
    first = require_fit_for(source, options)
    require_size(options.horizon, options.past or 0, len(first.inputs) + len(first.outputs))
    found = structured(
        Identification.cleaned(source).disturbed_by(options.disturbances), "process"
    ).trusted()
    plant, (u, y) = found.models.design_model(0, None), found.rest
    states = numbered("x", len(plant.A))
    layout = make_layout(options, first.input_names, first.output_names, states, found.dt, u)
    layout = replace(layout, levels=(*u.tolist(), *y.tolist()))
    noise = None if options.max_sensitivity else found.models.sensor_noise
    estimator, model = estimator_for(plant, layout, options, noise), StateModel.from_system(plant)
    if options.offset_free:
        predictor = VelocityForm.from_layout(layout).predictor(model.predictor(options.horizon))
    else:
        model = replace(model, K=found.models.model.K, drift=-plant.B @ u, level=y)
        predictor, estimator = model.predictor(options.horizon), estimator.around(layout, u, y)
    cut = (
        []
        if isinstance(source, Identification) and source.left_out
        else [Finding("left_out", None, x) for x in cut_readings(found, "fit")]
    )
    internal = InternalModel(layout, predictor, estimator, model, found, uses_arx=True)
    return internal, [*cut, *found.diagnosis.findings]

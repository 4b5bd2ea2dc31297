"""The internal model of a controller whose plant is known from a record."""

from dataclasses import replace
from typing import NamedTuple, cast

from dpc.common.names import numbered
from dpc.data.findings import Finding
from dpc.data.hankel import growth, hankel
from dpc.data.matrices import DataMatrices
from dpc.data.rank import exact_observability_index
from dpc.data.size import require_size
from dpc.data.trajectory import Trajectory
from dpc.design.realisation import realisation
from dpc.errors import DataError
from dpc.formulation.layouts import chosen_signals, make_layout
from dpc.formulation.options import Options
from dpc.formulation.weights import Weight
from dpc.geometry.polyhedron import Polyhedron
from dpc.identification.arx_model import ArxModels
from dpc.identification.diagnosis import suggested_past
from dpc.identification.identification import Identification
from dpc.identification.sufficiency import checked_matrices
from dpc.prediction.completion import completion
from dpc.prediction.estimator import StateEstimator
from dpc.prediction.innovation import least_squares_gains, regressed_gains
from dpc.prediction.multi_step import direct_terms, truncates
from dpc.prediction.velocity_form import VelocityForm
from dpc.problem.internal_model import InternalModel

#: Growth of the outputs within a record beyond which its unweighted columns lose six digits.
LARGEST_GROWTH = 1e8


class CheckedRecord(NamedTuple):
    """A record that can carry a controller with certain options."""

    identification: Identification
    data: DataMatrices
    findings: list[Finding]  # of the record's length and excitation, and of its faults


def checked_record(source: list[Trajectory] | Identification, options: Options) -> CheckedRecord:
    """Raises unless it can. Plain records are identified here."""
    first, past, found = require_fit_for(source, options), options.past, None
    if isinstance(source, Identification):
        if source.process and source.dt != first.dt:
            raise DataError(
                "This identification has another sample time than its record, so only its process "
                "structure can be used. Leave estimator and order unset."
            )
        found = source.arx
    records = source.records if isinstance(source, Identification) else source
    require_size(0, 0, len(first.inputs) + (p := len(first.outputs)))
    order = options.order if isinstance(options.order, int) else None
    if past is None:
        lag = exact_observability_index(records, options.affine)
        found = found.assuming(lag, None) if found else Identification.of(records, lag)
        past = max(suggested_past(lag, found.diagnosis), -(-(order or 0) // p))
    how = options.horizon, options.affine, options.offset_free, order
    data, findings = checked_matrices(records, past, *how)
    if order is not None and order > p * data.past and not data.exact:
        raise DataError(
            f"past={past} is too short for order={order}: the window's outputs reveal at most "
            f"{p * data.past} states. Set past to at least "
            f"{-(-order // p) + options.offset_free}, or lower the order."
        )
    reading = past if data.exact else None, options.feedthrough
    found = found.assuming(*reading) if found else Identification.of(records, *reading)
    found = _without_direct_term(found, data) if options.current_output else found
    if options.scheme == "deepc":
        data = _for_deepc(data, options)
        findings += (
            [Finding("feedback", None, _BIASED)]
            if found.diagnosis.feedback and not data.exact
            else []
        )
    return CheckedRecord(found, data, [*findings, *found.diagnosis.findings])


def from_record(record: CheckedRecord, options: Options) -> tuple[InternalModel, list[Finding]]:
    """With the outputs that the sensors leave open."""
    found, data = record.identification, record.data
    if found.local:
        matrix = found.local.matrix(options.past or 0, options.horizon)
        data = replace(
            data, matrix=matrix.increments() if options.offset_free else matrix.centred()
        )
    model, predictor, K, uses_arx = realisation(found, data, options)
    first, states = found.records[0], numbered("x", len(model.A))
    usual = found.means[: len(first.inputs)]
    layout = make_layout(options, first.input_names, first.output_names, states, first.dt, usual)
    layout = replace(
        layout, levels=tuple((found.local.means if found.local else found.means).tolist())
    )
    whole, findings = completion(data, layout) if layout.unmeasured and layout.past else (None, [])

    gains, corrects = None, options.current_output and options.max_sensitivity is None
    if corrects and data.exact and not truncates(data, options.order):
        gains = least_squares_gains(model.system, layout, options.offset_free)
    elif corrects:
        gains = regressed_gains(data, None if uses_arx else (predictor, K), model, layout, whole)
    if options.past is None:
        estimator = StateEstimator.from_known_state(layout, model)
    elif options.offset_free:
        estimator = StateEstimator.from_increments(layout, model, K, gains)
        predictor = VelocityForm.from_layout(layout).predictor(predictor)
    else:
        estimator = StateEstimator.from_model(layout, model, K, gains, whole)

    kept = None if options.scheme == "mpc" else record.data  # β is the same at all points
    internal = InternalModel(layout, predictor, estimator, model, found, (), kept, uses_arx)
    if found.local and options.offset_free:
        of_levels = cast(ArxModels, found.models).of_levels(options.past or 0)
        internal = replace(internal, of_levels=of_levels)
    return internal, findings


def require_fit_for(source: list[Trajectory] | Identification, options: Options) -> Trajectory:
    """Raise unless the options suit the signals of a record; this returns its first piece."""
    require_fit_for_records(options)
    first = (source.records if isinstance(source, Identification) else source)[0]
    given = chosen_signals(options, first.input_names, first.output_names)[0]
    if isinstance(source, Identification) and not set(source.disturbances) <= {
        first.input_names[j] for j in given
    }:
        raise DataError(
            f"The identification has the disturbances {list(source.disturbances)}, which a "
            "controller cannot command. Give the controller the same disturbances."
        )
    return first


def require_fit_for_records(options: Options) -> None:
    """Raise if an option is for a model alone."""
    if options.noises:
        raise DataError(
            f"{options.noises[0].name} is for a model. From a record the noise is learned along "
            "with the plant; leave it unset."
        )
    if isinstance(options.terminal_cost, Weight):
        raise DataError(
            "terminal_cost is a matrix on the state, and a record has no states of its own. Use "
            'terminal_cost="lqr", or fit to a model.'
        )
    if isinstance(options.terminal_set, Polyhedron):
        raise DataError(
            "terminal_set is a polyhedron of states, and a record has no states of its own. Use "
            'terminal_set="lqr" or "steady", or fit to a model.'
        )


def _without_direct_term(found: Identification, data: DataMatrices) -> Identification:
    """For `current_output`, which settles any doubt about a direct term."""
    if found.diagnosis.other_direct_term is not None:
        return found.assuming(found.lag, False)
    direct = direct_terms(data, None) if data.exact else found.diagnosis.direct
    if direct is not None and direct.any():
        raise DataError(
            "current_output lets u(k) answer y(k), but in this record u(k) acts on y(k) within the "
            "same sample: the plant has a direct term. Check that the inputs are not logged one "
            "sample late, or drop current_output."
            + ("" if data.exact else " If the term is not real, set feedthrough=False.")
        )
    return found


_BIASED = (
    "The record was taken under feedback, which biases DeePC's prediction however long the record "
    'is. Use ReducedDPCController or MPCController, whose estimator="one_step" is consistent '
    "there, or record in open loop."
)


def _for_deepc(data: DataMatrices, options: Options) -> DataMatrices:
    """With the columns as they were recorded, wherever a regulariser refers to those."""
    if not data.exact and not (options.lambda_g or options.lambda_proj or options.lambda_1):
        raise DataError(
            "The record is noisy (or the plant is not linear), and without a regulariser "
            "DeePC could then predict any output at all. Set lambda_proj (start near 1000 "
            "times the cost of a typical step) or lambda_g, or use ReducedDPCController."
        )
    if not (data.matrix.balanced and (options.lambda_g or options.lambda_1 or not data.exact)):
        return data
    matrix = data.matrix
    if growth(matrix.records, matrix.depth, matrix.affine) > LARGEST_GROWTH:
        raise DataError(
            "The outputs grow so much within the record that rounding hides the inputs' effect "
            "from a regularised DeePC. Record in closed loop or in short pieces, or drop "
            "lambda_g and lambda_1."
        )
    return replace(data, matrix=hankel(matrix.records, matrix.depth, matrix.affine))

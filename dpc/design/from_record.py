"""The internal model of a controller whose predictor is fitted to a record's Hankel matrix."""

from dataclasses import replace
from typing import NamedTuple

from dpc.common.names import numbered
from dpc.data.findings import Finding
from dpc.data.hankel import hankel, output_growth
from dpc.data.matrices import DataMatrices
from dpc.data.rank import exact_observability_index
from dpc.data.size import require_size
from dpc.data.trajectory import Trajectory
from dpc.design.realisation import fit_realisation
from dpc.errors import DataError
from dpc.formulation.layouts import chosen_signals, make_layout
from dpc.formulation.options import Options
from dpc.formulation.weights import Weight
from dpc.geometry.polyhedron import Polyhedron
from dpc.identification.identification import Identification
from dpc.identification.preparation import (
    identify_as_given,
    rediagnosed,
    with_direct_term,
    with_disturbances,
    without_lags,
)
from dpc.identification.sufficiency import checked_matrices
from dpc.prediction.completion import completion
from dpc.prediction.estimator import StateEstimator
from dpc.prediction.innovation import least_squares_gains, regressed_gains
from dpc.prediction.multi_step import direct_terms, truncates
from dpc.prediction.velocity_form import VelocityForm
from dpc.problem.internal_model import InternalModel

#: If the outputs grow by this factor within a record, its unweighted columns lose six digits.
LARGEST_GROWTH = 1e8

_FEEDBACK_BIASES_DEEPC = (
    "The record was taken under feedback, which biases DeePC's prediction however long the record "
    'is. Use ReducedDPCController or MPCController, whose estimator="one_step" is consistent '
    "there, or record in open loop."
)


class CheckedRecord(NamedTuple):
    """A record that is long and rich enough for a controller with certain options."""

    identification: Identification
    data: DataMatrices
    findings: list[Finding]  # on the record's length and excitation, and on its faults


def check_record(source: list[Trajectory] | Identification, options: Options) -> CheckedRecord:
    """Build the Hankel matrices for a controller with `options`; raise if `source` falls short.

    Plain records are identified here.
    """
    first = check_signals(source, options)
    if isinstance(source, Identification):
        if source.dt != first.dt:
            raise DataError(
                "This identification has another sample time than its record, so only its process "
                "structure can be used. Leave estimator and order unset."
            )
        source = without_lags(source)
    records = source.records if isinstance(source, Identification) else source
    p = len(first.outputs)
    require_size(0, 0, len(first.inputs) + p)
    order = options.order if isinstance(options.order, int) else None
    past_for_order = -(-(order or 0) // p)
    past = options.past
    if past is None:
        source = _identified(source, exact_observability_index(records, options.affine), None)
        past = max(source.model.examined.suggested_past, past_for_order)
    data, findings = checked_matrices(
        records, past, options.horizon, options.affine, options.offset_free, order
    )
    if past_for_order > data.past and not data.exact:
        raise DataError(
            f"past={past} is too short for order={order}: the window's outputs reveal at most "
            f"{p * data.past} states. Set past to at least "
            f"{past_for_order + options.offset_free}, or lower the order."
        )
    identification = _identified(source, past if data.exact else None, options.feedthrough)
    if options.current_output:
        identification = _without_direct_term(identification, data)
    if options.scheme == "deepc":
        data = _deepc_matrices(data, options)
        if identification.diagnosis.feedback and not data.exact:
            findings.append(Finding("feedback", None, _FEEDBACK_BIASES_DEEPC))
    doubts = with_disturbances(identification, options.disturbances).model.doubts
    return CheckedRecord(identification, data, [*findings, *doubts])


def _identified(
    source: list[Trajectory] | Identification,
    observability_index: int | None,
    feedthrough: bool | None,
) -> Identification:
    """Identify `source` with this `feedthrough`, as exact if it has an `observability_index`."""
    if isinstance(source, Identification):
        return rediagnosed(source, observability_index, feedthrough)
    return identify_as_given(source, observability_index, feedthrough)


def learn_from_record(
    record: CheckedRecord, options: Options
) -> tuple[InternalModel, list[Finding]]:
    """Fit the predictor and the estimator to `record`, with findings on any unmeasured outputs."""
    identification = record.identification
    plant_model = identification.model
    data = plant_model.design_matrices(record.data, options.past or 0, options.offset_free)
    model, predictor, K, runs_one_step_model = fit_realisation(identification, data, options)
    first = identification.records[0]
    states = numbered("x", len(model.A))
    rest_input = plant_model.examined.means[: len(first.inputs)]
    layout = make_layout(
        options, first.input_names, first.output_names, states, first.dt, rest_input
    )
    layout = replace(layout, levels=tuple(plant_model.levels.tolist()))
    completes = layout.unmeasured and layout.past
    whole_window, findings = completion(data, layout) if completes else (None, [])

    gains = None
    if options.current_output and options.max_sensitivity is None:
        if data.exact and not truncates(data, options.order):
            gains = least_squares_gains(model.system, layout, options.offset_free)
        else:
            multi_step_fit = None if runs_one_step_model else (predictor, K)
            gains = regressed_gains(data, multi_step_fit, model, layout, whole_window)
    if options.past is None:
        estimator = StateEstimator.from_known_state(layout, model)
    elif options.offset_free:
        estimator = StateEstimator.from_increments(layout, model, K, gains)
        predictor = VelocityForm.from_layout(layout).predictor(predictor)
    else:
        estimator = StateEstimator.from_model(layout, model, K, gains, whole_window)

    internal = InternalModel(
        layout,
        predictor,
        estimator,
        model,
        identification,
        data=None if options.scheme == "mpc" else record.data,  # β is the same at all points
        runs_one_step_model=runs_one_step_model,
        level_fit=plant_model.level_fit(options.past or 0) if options.offset_free else None,
    )
    return internal, findings


def check_signals(source: list[Trajectory] | Identification, options: Options) -> Trajectory:
    """Raise DataError unless `options` suit the signals of `source`; return its first record."""
    refuse_model_options(options)
    first = (source.records if isinstance(source, Identification) else source)[0]
    places = chosen_signals(options, first.input_names, first.output_names)[0]
    disturbances = {first.input_names[j] for j in places}
    if isinstance(source, Identification) and not set(source.disturbances) <= disturbances:
        raise DataError(
            f"The identification has the disturbances {list(source.disturbances)}, which a "
            "controller cannot command. Give the controller the same disturbances."
        )
    return first


def refuse_model_options(options: Options) -> None:
    """Raise DataError if one of the `options` needs a given model, and cannot serve a record."""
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


def _without_direct_term(identification: Identification, data: DataMatrices) -> Identification:
    """Rule out a doubtful direct term, as `current_output` requires; raise if it is certain."""
    if identification.diagnosis.doubts_direct_term:
        return with_direct_term(identification, False)
    direct = direct_terms(data, None) if data.exact else identification.diagnosis.direct
    if direct is not None and direct.any():
        raise DataError(
            "current_output lets u(k) answer y(k), but in this record u(k) acts on y(k) within the "
            "same sample: the plant has a direct term. Check that the inputs are not logged one "
            "sample late, or drop current_output."
            + ("" if data.exact else " If the term is not real, set feedthrough=False.")
        )
    return identification


def _deepc_matrices(data: DataMatrices, options: Options) -> DataMatrices:
    """Return `data` for DeePC, with unweighted columns wherever a regulariser refers to them."""
    if not data.exact and not (options.lambda_g or options.lambda_proj or options.lambda_1):
        raise DataError(
            "The record is noisy (or the plant is not linear), and without a regulariser "
            "DeePC could then predict any output at all. Set lambda_proj (start near 1000 "
            "times the cost of a typical step) or lambda_g, or use ReducedDPCController."
        )
    matrix = data.matrix
    needs_plain_columns = options.lambda_g or options.lambda_1 or not data.exact
    if not (matrix.balanced and needs_plain_columns):
        return data
    if output_growth(matrix.records, matrix.depth, matrix.affine) > LARGEST_GROWTH:
        raise DataError(
            "The outputs grow so much within the record that rounding hides the inputs' effect "
            "from a regularised DeePC. Record in closed loop or in short pieces, or drop "
            "lambda_g and lambda_1."
        )
    return replace(data, matrix=hankel(matrix.records, matrix.depth, matrix.affine))

"""The steps of `fit` that the controllers share."""

from collections.abc import Callable
from dataclasses import replace

import control
import numpy as np

from dpc.common.names import numbered
from dpc.data.diagnosis import Diagnosis, diagnose, suggested_past
from dpc.data.findings import Finding
from dpc.data.matrices import DataMatrices
from dpc.data.rank import exact_structure
from dpc.data.size import require_size
from dpc.data.sufficiency import checked_matrices
from dpc.data.trajectory import Trajectory
from dpc.errors import DataError
from dpc.estimation.completion import completion
from dpc.estimation.innovation import gains_without_noise, regressed_gains
from dpc.formulation.options import Options
from dpc.formulation.signals import chosen_signals, make_layout
from dpc.formulation.weights import Weight
from dpc.identification.dead_time import exact_dead_time, noisy_dead_time, short_horizon
from dpc.identification.design_model import design_model
from dpc.identification.models import Learner
from dpc.layout import Layout
from dpc.prediction.multi_step import direct_terms, truncates
from dpc.prediction.predictor import Predictor
from dpc.prediction.velocity_form import VelocityForm
from dpc.problem.internal_model import InternalModel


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


def study(records: list[Trajectory], options: Options) -> Learner:
    """Check and examine `records` for a controller with `options`."""
    require_fit_for_records(options)
    chosen_signals(options, records[0].input_names, records[0].output_names)
    past = options.past
    require_size(0, 0, len(records[0].inputs) + len(records[0].outputs))
    if past is None:
        structure = exact_structure(records, options.affine)
        past = suggested_past(structure, diagnose(records, structure is not None))
        if isinstance(options.order, int):
            past = max(past, -(-options.order // len(records[0].outputs)))
    data = _matrices(records, options, past)
    diagnosis = diagnose(records, data.exact, options.feedthrough)
    if options.current_output:
        diagnosis = _without_direct_term(records, data, diagnosis)
    levels = records if options.offset_free else None
    return Learner(data, diagnosis, options.estimator, options.order, options.direct_term, levels)


def from_record(
    records: list[Trajectory], learner: Learner, predict: Callable[[], Predictor], options: Options
) -> InternalModel:
    """What a controller keeps of its records, given how it takes its predictor from them."""
    to_design = options.max_sensitivity is not None
    model = design_model(learner, records) if to_design else learner.model
    predictor = model.predictor(options.horizon) if to_design else predict()
    if options.past is None:
        predictor = replace(predictor, K=np.eye(len(model.A)))
    first = records[0]
    table = np.hstack([np.vstack([x.inputs, x.outputs]) for x in records])
    levels, spreads = table.mean(axis=1), np.array([row.std() for row in table])
    usual = levels[: len(first.inputs)]
    states = numbered("x", len(model.A))
    layout = make_layout(options, first.input_names, first.output_names, states, first.dt, usual)
    data, gains = learner.data, None
    whole = completion(data, layout) if layout.unmeasured and layout.past else None
    corrects = options.current_output and not to_design
    if corrects and data.exact and not truncates(data, options.order):
        gains = gains_without_noise(model, layout, options.offset_free)
    elif corrects:
        own = None if learner.steps_once else predictor
        gains = regressed_gains(data, own, model, layout, whole)
    layout = replace(layout, levels=tuple(levels.tolist()))
    found = learner.diagnosis, to_design or learner.steps_once, data
    learnt = InternalModel(
        layout, predictor, model, *found, completion=whole, innovation=gains, source=records
    )
    return in_levels(replace(learnt, spreads=spreads), options)


def source_of(
    learnt: InternalModel, options: Options
) -> list[Trajectory] | control.StateSpace | None:
    """What was learnt from with `options`, as far as that is still there."""
    if learnt.source is not None:
        return learnt.source
    if learnt.data is not None and not options.offset_free:  # else it holds only the increments
        return learnt.data.matrix.records
    return learnt.system() if learnt.state_names else None


def unreached_bounds(records: list[Trajectory], layout: Layout, options: Options) -> list[Finding]:
    """A finding for each input that the records never show within its bounds."""
    logged = np.hstack([x.inputs for x in records])[layout.commanded]
    box = options.u_bounds.box(layout.inputs)
    return [
        Finding(
            "outside_bounds",
            name,
            f"{name} lies between {u.min():.4g} and {u.max():.4g} in the record, and never within "
            f"u_bounds, {lower:.4g} to {upper:.4g}. Check that both are in the same unit, and that "
            "the bounds are levels and not deviations.",
        )
        for name, u, (lower, upper) in zip(layout.input_names, logged, box.T, strict=True)
        if u.min() > upper or u.max() < lower
    ]


def late_signals(learnt: InternalModel, options: Options) -> list[Finding]:
    """A finding for each signal whose dead time outlasts the horizon."""
    layout, fitted = learnt.layout, learnt.diagnosis.model
    if options.terminal_cost is not None:  # it sees beyond the horizon
        return []
    if fitted is not None and fitted.past >= layout.steps:
        delays = noisy_dead_time(fitted)[1]
    else:
        seen = learnt.predictor.T[:, layout.commanded].reshape(layout.steps, layout.outputs, -1)
        if fitted is not None or (seen.any(axis=(0, 1)).all() and seen.any(axis=(0, 2)).all()):
            return []
        delays = exact_dead_time(learnt.model.system)
    names = layout.input_names, layout.output_names
    return short_horizon(delays[:, layout.commanded], layout.steps, *names)


def _without_direct_term(
    records: list[Trajectory], data: DataMatrices, found: Diagnosis
) -> Diagnosis:
    """The diagnosis for `current_output`, which settles any doubt about a direct term."""
    direct = direct_terms(data, None) if data.exact else found.direct
    if direct is not None and direct.any() and found.rival is None:
        raise DataError(
            "current_output lets u(k) answer y(k), but in this record u(k) acts on y(k) within the "
            "same sample: the plant has a direct term. Check that the inputs are not logged one "
            "sample late, or drop current_output."
            + " If the term is not real, set feedthrough=False."
            * (not data.exact)
        )
    return found if found.rival is None else diagnose(records, data.exact, False)


def _matrices(records: list[Trajectory], options: Options, past: int) -> DataMatrices:
    order = options.order if isinstance(options.order, int) else None
    data = checked_matrices(
        records, past, options.horizon, options.affine, options.offset_free, order
    )
    p = data.matrix.p
    if order is not None and order > p * data.past and not data.exact:
        raise DataError(
            f"past={past} is too short for order={order}: the window's outputs reveal at most "
            f"{p * data.past} states. Set past to at least "
            f"{-(-order // p) + options.offset_free}, or lower the order."
        )
    return data


def in_levels(learnt: InternalModel, options: Options) -> InternalModel:
    """With the prediction of the outputs, given one of their increments if `offset_free`."""
    if not options.offset_free:
        return learnt
    increments = VelocityForm(
        options.past, len(learnt.layout.recorded_inputs), learnt.layout.outputs
    )
    return replace(
        learnt,
        predictor=increments.predictor(learnt.predictor),
        innovation=learnt.innovation and increments.gains(learnt.innovation),
    )

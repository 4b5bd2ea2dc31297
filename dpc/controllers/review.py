"""Which plants a controller is reviewed around, and what its options suggest as remedies."""

from dataclasses import replace

import control
import numpy as np

from dpc.analysis.loop import Loop, linear_controller
from dpc.analysis.review import Advice, Review, review_loops
from dpc.common.arrays import Array
from dpc.common.names import plain_names
from dpc.controllers.problem import ControlProblem
from dpc.errors import DataError
from dpc.layout import SAME_RATE, Layout, Signal
from dpc.prediction.plausible import Matrices, plausible_plants
from dpc.prediction.state_model import StateModel
from dpc.prediction.systems import Model, discrete_system

#: So many plants that fit the record are drawn.
DRAWS = 200


def review_problem(problem: ControlProblem, plant: Model | None) -> Review:
    """See `PredictiveController.review`."""
    learnt, layout, gain = problem.learnt, problem.layout, problem.linear_gain()
    fitted = learnt.diagnosis.model
    if plant is not None:
        basis, plants = "the given plant", [_checked(discrete_system(plant), layout)]
    elif untested := [x for x in learnt.diagnosis.findings if x.kind == "no_test_signal"]:
        raise DataError(
            f"There is no plant to review the loop around. {untested[0]} Or pass plant."
        )
    elif fitted is None:
        basis, plants = "the controller's model", [_matrices(learnt.model)]
    else:
        basis = "the model that fits the record best"
        rival = learnt.diagnosis.rival
        count = DRAWS // 2 if rival else DRAWS
        plants = plausible_plants(fitted, learnt.diagnosis.wider or fitted, count)
        plants += plausible_plants(rival, rival, count)[1:] if rival else []
        if layout.past is None:
            gain, layout = _from_window(gain, layout, learnt.model.K)
    controller = linear_controller(gain, layout)
    spare = 0 if problem.options.R.matrix.any() else max(layout.inputs - len(layout.weighted), 0)
    loops = [Loop.around(matrices, controller, layout, spare) for matrices in plants]
    return review_loops(loops, layout, basis, _advice(problem))


def _matrices(model: StateModel | control.StateSpace) -> Matrices:
    return model.A, model.B, model.C, model.D


def _checked(plant: control.StateSpace, layout: Layout) -> Matrices:
    if (plant.ninputs, plant.noutputs) != (len(layout.recorded_inputs), layout.outputs):
        raise DataError(
            f"plant has {plant.ninputs} inputs and {plant.noutputs} outputs, where the "
            f"controller's record or model has {len(layout.recorded_inputs)} and {layout.outputs}."
        )
    if layout.past is None and plant.nstates != layout.xi_size:
        raise DataError(
            f"plant has {plant.nstates} states, where the controller measures {layout.xi_size}; "
            "give it the same states, or set past."
        )
    if layout.dt and plant.dt is not True and abs(plant.dt - layout.dt) > SAME_RATE * layout.dt:
        raise DataError(
            f"plant has the sample time {plant.dt:g}, where the controller has {layout.dt:g}; "
            "discretise it at the controller's."
        )
    if (
        len(layout.observed) > layout.xi_size
        and plant.D[np.ix_(layout.measured, layout.commanded)].any()
    ):
        raise DataError(
            "plant has a direct term, and with current_output u(k) answers y(k): each would wait "
            "for the other. Give a plant whose D is zero."
        )
    own = plant.input_labels + plant.output_labels
    expected = plain_names(layout.recorded_inputs) + plain_names(layout.output_names)
    if own != expected and set(own) == set(expected):
        raise DataError(f"plant has the signals {own}; put them in the order {expected}.")
    return _matrices(plant)


def _from_window(gain: Array, layout: Layout, K: Array) -> tuple[Array, Layout]:
    """The same controller on a window: an identified state means nothing to other plants."""
    past = K.shape[1] // (len(layout.recorded_inputs) + layout.outputs)
    windowed = replace(layout, past=past, state_names=(), needs_last_input=False, unmeasured=())
    theta = np.eye(len(windowed.entries))
    signals = {signal: theta[windowed.places_at(signal)] for signal in Signal}
    return gain @ layout.filled(signals | {Signal.STATE: K @ theta[: K.shape[1]]}), windowed


def _advice(problem: ControlProblem) -> Advice:
    options, diagnosis = problem.options, problem.learnt.diagnosis
    always, if_unsure = [], []
    if diagnosis.findings:
        signals = ", ".join(dict.fromkeys(str(x.signal) for x in diagnosis.findings))
        cut = ", and fit to its usable" * any(len(x.samples) for x in diagnosis.findings)
        always.append(f"The record has faults in {signals}; see dpc.report{cut}.")
    if diagnosis.model is not None:
        if diagnosis.feedback and not problem.learnt.steps_once:
            always.append(
                "The record was taken under feedback, which biases this predictor: use "
                'ReducedDPCController or MPCController with estimator="one_step".'
            )
        if options.past is not None and options.past - options.offset_free < diagnosis.model.past:
            wanted = diagnosis.model.past + options.offset_free
            if_unsure.append(f"Raise past from {options.past} to {wanted}, as the record suggests.")
    if diagnosis.rival is not None:
        if_unsure.append(
            "The record leaves open whether u(k) acts on y(k) within the same sample, or a "
            "controller answered y(k) at once. Set feedthrough to True or False."
        )
    if_offset = "To remove the offset, set offset_free=True, with R=0 and a weight R_rate."
    if options.R.matrix.any() and options.input_target is None:
        if_offset += ' With a good model, input_target="steady" also does.'
    if problem.layout.inputs < len(problem.layout.weighted):
        if_offset = (
            "With fewer inputs than outputs, not every set point can be held; Q shares the error."
        )
    elif options.offset_free and (options.input_target is not None or not options.R.matrix.any()):
        if_offset = "An output keeps an offset: check that the inputs can hold it at its set point."
    return Advice(always, if_unsure, if_offset)

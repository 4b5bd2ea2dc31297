"""Model predictive control: the paper's condensed QP in u_f."""

from dataclasses import replace

import control
import numpy as np

from dpc.common.arrays import Array
from dpc.common.names import plain_names
from dpc.controllers.base import PredictiveController
from dpc.controllers.fitting import from_record, in_levels, study
from dpc.controllers.signals import make_layout
from dpc.data.records import Data, as_records
from dpc.data.size import require_size
from dpc.errors import DataError, warn
from dpc.formulation.options import Options
from dpc.layout import Layout
from dpc.prediction.completion import undetermined_message
from dpc.prediction.learnt import Learnt
from dpc.prediction.observer import (
    best_increments,
    best_state,
    observability_index,
    state_from_window,
)
from dpc.prediction.state_model import StateModel
from dpc.prediction.systems import Model, discrete_system, is_model


class MPCController(PredictiveController):
    """Predictive control with a state-space model, given or identified from a record.

    It takes the options of `PredictiveController`. With ``past=None``, the default, the
    parameter is the state of `system`; with `past` set it is the window ξ, as for the other
    controllers. `Solution.z` is the stacked inputs u_f.
    """

    @property
    def system(self) -> control.StateSpace:
        """A copy of the model. One identified with `affine` describes deviations."""
        learnt, layout = self._problem().learnt, self.layout
        names = {
            "inputs": plain_names(layout.recorded_inputs),
            "outputs": plain_names(layout.output_names),
            "states": list(learnt.state_names) or len(learnt.model.A),
        }
        matrices = (getattr(learnt.model, name).copy() for name in "ABCD")
        return control.ss(*matrices, dt=layout.dt or True, **names)

    @property
    def observability_index(self) -> int:
        """The least `past` with which the measured outputs determine the model's state."""
        return observability_index(_measured(self.system, self.layout))

    def _learn(self, data: Data | Model) -> Learnt:
        if is_model(data):
            return _from_model(discrete_system(data), self._options)
        records = as_records(data)
        learner = study(records, self._options)
        learnt = from_record(records, learner, learner.model_predictor(), self._options)
        return replace(learnt, data=None)


def _from_model(system: control.StateSpace, options: Options) -> Learnt:
    require_size(options.horizon, options.past or 0, system.ninputs + system.noutputs)
    _check_record_options(system, options)
    names = system.input_labels, system.output_labels, system.state_labels
    dt = None if system.dt is True else float(system.dt)
    layout = make_layout(options, *names, dt, np.zeros(system.ninputs))
    n, p = system.nstates, system.noutputs
    K = np.eye(n) if options.past is None else _window_gain(system, options, layout)
    model = StateModel(system.A, system.B, system.C, system.D, K, np.zeros(n), np.zeros(p))
    predictor = in_levels(model.predictor(options.horizon), options, layout)
    if options.noises and options.offset_free:
        roots = _noise_roots(options, layout, n)
        predictor = replace(predictor, K=best_increments(system, layout.past or 0, *roots))
    return Learnt(layout, predictor, model, state_names=tuple(system.state_labels))


def _window_gain(system: control.StateSpace, options: Options, layout: Layout) -> Array:
    """Γ, from the measured outputs."""
    past, sensors = layout.past or 0, _measured(system, layout)
    if layout.unmeasured:
        observability_index(system)  # a mode that no output shows has its own message
        try:
            observability_index(sensors)
        except DataError:
            names = [layout.output_names[j] for j in layout.unmeasured]
            raise DataError(undetermined_message(names)) from None
    if options.noises and not options.offset_free:
        return best_state(sensors, past, *_noise_roots(options, layout, system.nstates))
    return state_from_window(sensors, past - options.offset_free, options.offset_free)


def _measured(system: control.StateSpace, layout: Layout) -> control.StateSpace:
    return system[layout.measured, :] if layout.unmeasured else system


def _noise_roots(options: Options, layout: Layout, n: int) -> tuple[Array, Array]:
    """The noises on the state and on the measured outputs, per unit of white noise."""
    process, sensor, p = options.process_noise, options.measurement_noise, len(layout.measured)
    on_state = np.zeros((n, 0)) if process is None else process.root(n).T
    if sensor is not None and sensor.channels == layout.outputs:
        return on_state, sensor.root(layout.outputs).T[layout.measured]
    return on_state, np.zeros((p, 0)) if sensor is None else sensor.root(p).T


def _check_record_options(system: control.StateSpace, options: Options) -> None:
    """Options that say how to learn from a record must not be passed over in silence."""
    if isinstance(options.order, int) and options.order < system.nstates:
        raise DataError(
            f"order={options.order}, but the model has {system.nstates} states. order is for "
            "a model that is learned from a record; leave it unset, or reduce this one first."
        )
    if options.feedthrough is False and system.D.any():
        raise DataError("feedthrough=False, but the model's D is not zero; leave it unset.")
    if options.estimator != "auto":
        raise DataError("estimator says how to learn from a record; leave it unset with a model.")
    if options.affine:
        warn(
            "affine=True learns an operating point from a record, and a model has none, so it has "
            "no effect here. Work in deviations from the operating point, or set offset_free=True."
        )

"""Model predictive control: the paper's condensed QP in u_f."""

from dataclasses import replace

import control
import numpy as np

from dpc.common.arrays import Array
from dpc.controllers.base import PredictiveController
from dpc.data.records import Data, as_records
from dpc.data.size import require_size
from dpc.data.trajectory import Trajectory
from dpc.design.from_record import from_record, in_levels, study
from dpc.errors import DataError, warn
from dpc.estimation.completion import undetermined_message
from dpc.estimation.innovation import InnovationGains, gains_without_noise
from dpc.estimation.observer import (
    Filter,
    best_increments,
    best_state,
    observability_index,
    state_from_window,
    without_hidden_states,
)
from dpc.formulation.options import Options
from dpc.formulation.signals import make_layout
from dpc.identification.models import Learner
from dpc.layout import Layout
from dpc.prediction.linear_system import LinearSystem
from dpc.prediction.state_model import StateModel
from dpc.prediction.systems import Model, discrete_system, is_model
from dpc.problem.internal_model import InternalModel


class MPCController(PredictiveController):
    """Predictive control with a state-space model, given or identified from a record.

    It takes the options of `PredictiveController`. With ``past=None``, the default, the
    parameter is the state of `system`; with `past` set it is the window ξ, as for the other
    controllers. `Solution.z` is the stacked inputs u_f.

    Examples
    --------
    >>> import control, dpc
    >>> plant = control.tf(0.1, [1, -0.9], 1)
    >>> controller = dpc.MPCController(10, 1, R_rate=1).fit(plant)
    >>> controller.solve([0, 0], reference=1).u.round(2)
    array([0.83])
    """

    @property
    def system(self) -> control.StateSpace:
        """A copy of the model. One identified with `affine` describes deviations."""
        return self._problem().learnt.system()

    @property
    def observability_index(self) -> int:
        """The least `past` with which the measured outputs determine the model's state."""
        return observability_index(_measured(self.system, self.layout))

    def _learn(self, data: Data | Model) -> InternalModel:
        if is_model(data):
            return _from_model(discrete_system(data), self._options)
        records = as_records(data)
        return self._from_records(records, study(records, self._options))

    def _from_records(self, records: list[Trajectory], learner: Learner) -> InternalModel:
        learnt = from_record(records, learner, learner.model_predictor, self._options)
        return replace(learnt, data=None)


def _from_model(system: control.StateSpace, options: Options) -> InternalModel:
    require_size(options.horizon, options.past or 0, system.ninputs + system.noutputs)
    if options.max_sensitivity is not None:
        system = without_hidden_states(system)
    _check_record_options(system, options)
    names = system.input_labels, system.output_labels, system.state_labels
    dt = None if system.dt is True else float(system.dt)
    layout = make_layout(options, *names, dt, np.zeros(system.ninputs))
    n, p, increments = system.nstates, system.noutputs, options.offset_free
    sensors = _sensors(system, layout)
    kalman = _kalman_filter(system, sensors, options, layout) if options.filters else None
    K: Array = np.eye(n)
    if kalman and not increments:
        K = kalman.K
    elif options.past is not None:
        K = state_from_window(sensors, options.past - increments, increments)
    model = StateModel(system.A, system.B, system.C, system.D, K, np.zeros(n), np.zeros(p))
    learnt = InternalModel(
        layout, model.predictor(options.horizon), model, state_names=tuple(names[2]), source=system
    )
    if options.current_output and kalman:
        gains = InnovationGains.of(model, kalman.now, kalman.later, options.horizon)
        learnt = replace(learnt, innovation=gains)
    elif options.current_output:
        learnt = replace(learnt, innovation=gains_without_noise(model, layout, increments))
    learnt = in_levels(learnt, options)
    return replace(learnt, predictor=replace(learnt.predictor, K=kalman.K)) if kalman else learnt


def _kalman_filter(
    system: control.StateSpace, sensors: control.StateSpace, options: Options, layout: Layout
) -> Filter:
    """With `offset_free` it gives the state of levels. Its `now` is for all outputs."""
    roots = _noise_roots(options, layout, system.nstates)
    if options.offset_free:
        return best_increments(system, options.past, *roots)
    found = best_state(sensors, options.past, *roots)
    return found._replace(now=system.C @ found.now)


def _sensors(system: control.StateSpace, layout: Layout) -> control.StateSpace:
    """The model with the measured outputs alone, which a window needs to determine the state."""
    sensors = _measured(system, layout)
    if layout.unmeasured and layout.past:
        observability_index(system)  # a mode that no output shows has its own message
        try:
            observability_index(sensors)
        except DataError:
            names = [layout.output_names[j] for j in layout.unmeasured]
            raise DataError(undetermined_message(names)) from None
    return sensors


def _measured(system: control.StateSpace, layout: Layout) -> control.StateSpace:
    A, B, C, D = LinearSystem.of(system)
    return LinearSystem(A, B, C[layout.measured], D[layout.measured]).as_control(True)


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
    if options.current_output and system.D.any():
        raise DataError(
            "current_output lets u(k) answer y(k), but the model has a direct term, by which u(k) "
            "acts on y(k) within the same sample: its D is not zero. Drop current_output."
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

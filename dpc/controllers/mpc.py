"""Model predictive control: the paper's condensed QP in u_f."""

import copy
from dataclasses import replace

import control
import numpy as np

from dpc.controllers.base import PredictiveController
from dpc.controllers.fitting import evidence_for, in_levels, make_layout, record_layout
from dpc.controllers.options import Options
from dpc.controllers.problem import Problem
from dpc.data.records import Data, as_records
from dpc.data.window_length import suggested_past
from dpc.errors import DataError
from dpc.loop.layout import Layout
from dpc.prediction.identification import identify
from dpc.prediction.model import discrete_system, model_predictor, observability_index
from dpc.prediction.predictor import Predictor


class MPCController(PredictiveController):
    """Predictive control with a state-space model, given or identified from a record.

    It takes the options of `PredictiveController`. With ``past=None``, the default, the
    parameter is the state of `system`; with `past` set it is the window ξ, as for the other
    controllers. `Solution.z` is the stacked inputs u_f.
    """

    @property
    def system(self) -> control.StateSpace:
        """A copy of the model. One identified with `affine` describes deviations."""
        problem = self._problem()
        assert isinstance(problem, _ModelProblem)
        return problem.system

    @property
    def observability_index(self) -> int:
        """The model's lag: the least `past` that determines its state."""
        return observability_index(self.system)

    def _fit(self, data: Data | control.LTI) -> Problem:
        if isinstance(data, control.InputOutputSystem):
            return self._from_model(discrete_system(data))
        options, records = self._options, as_records(data)
        least = (
            -(-options.order // len(records[0].outputs)) if isinstance(options.order, int) else 1
        )
        past = options.past or max(suggested_past(records, options.affine), least)
        evidence = evidence_for(records, options, past)
        system, predictor = identify(evidence, options.order, options.feedthrough)
        if options.past is None:
            predictor = replace(predictor, K=np.eye(system.nstates))
        layout = record_layout(records, options, system.state_labels)
        return _ModelProblem(options, layout, predictor, system)

    def _from_model(self, system: control.StateSpace) -> Problem:
        options = self._options
        if isinstance(options.order, int) and options.order < system.nstates:
            raise DataError(
                f"order={options.order}, but the model has {system.nstates} states. order is for "
                "a model that is learned from a record; leave it unset, or reduce this one first."
            )
        if options.feedthrough is False and system.D.any():
            raise DataError("feedthrough=False, but the model's D is not zero; leave it unset.")
        past = None if options.past is None else options.past - options.offset_free
        predictor = model_predictor(system, options.horizon, past, options.offset_free)
        names = system.input_labels, system.output_labels, system.state_labels
        dt = None if system.dt is True else float(system.dt)
        layout = make_layout(options, *names, dt, np.zeros(system.ninputs))
        return _ModelProblem(options, layout, predictor, system)


class _ModelProblem(Problem):
    def __init__(
        self, options: Options, layout: Layout, predictor: Predictor, system: control.StateSpace
    ) -> None:
        # python-control's systems hold local functions, and cannot be pickled.
        self._matrices = system.A, system.B, system.C, system.D, system.dt
        self._names = {
            "inputs": system.input_labels,
            "outputs": system.output_labels,
            "states": system.state_labels,
        }
        super().__init__(options, layout, in_levels(predictor, options, layout))

    @property
    def system(self) -> control.StateSpace:
        return control.ss(*copy.deepcopy(self._matrices), **self._names)

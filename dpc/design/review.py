"""Which plants a controller is reviewed around."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import control
import numpy as np

from dpc.analysis.loop import Loop, linear_controller
from dpc.analysis.performance import Performance
from dpc.analysis.plants import direct_term_error, require_fit
from dpc.analysis.range_review import RangeReview
from dpc.analysis.review import Review
from dpc.common.arrays import Array
from dpc.controllers.scaling import scaling_of
from dpc.data.diagnosis import Diagnosis
from dpc.data.records import Data, as_records, require_alike
from dpc.data.trajectory import Trajectory
from dpc.design.remedies import record_faults, remedies
from dpc.errors import DataError
from dpc.identification.best_plant import plants_of
from dpc.identification.nonlinearity import Nonlinearity
from dpc.identification.uncertainty import REVIEWED, plants_that_fit
from dpc.layout import Layout, Signal
from dpc.prediction.linear_system import LinearSystem
from dpc.prediction.state_model import StateModel
from dpc.prediction.systems import Model, discrete_system, is_model
from dpc.problem.problem import ControlProblem

#: So many plants that fit the record are drawn at each of several operating points.
DRAWS_AT_A_POINT = 60

#: The problem with other options.
Changed = Callable[[dict[str, Any]], ControlProblem]


def review_problem(
    problem: ControlProblem,
    plant: Model | Data | None,
    changed: Changed,
) -> Review:
    """See `PredictiveController.review`."""
    learnt, layout = problem.learnt, problem.layout
    diagnosis, by_window, records = learnt.diagnosis, True, learnt.noisy_pieces
    if is_model(plant):
        basis, plants = "the given plant", [_checked(discrete_system(plant), layout)]
        by_window, records = False, None
    elif plant is not None:
        records = as_records(plant)
        basis, (diagnosis, plants) = "the given record's model", _of_record(records, problem)
    elif _tested(diagnosis).model is None:
        basis, plants, by_window = "the controller's model", [_matrices(learnt.model)], False
    elif learnt.is_local:
        return review_at_point(problem, diagnosis, changed)
    else:
        basis, plants = "the model that fits the record best", plants_that_fit(diagnosis, REVIEWED)
    reviewer = _Reviewer(problem, changed, basis, plants, diagnosis, by_window)
    changing = records and Nonlinearity.of(records, diagnosis, layout.unmeasured)
    return _over_range(reviewer, changing) if changing else reviewer.review()


def review_at_point(problem: ControlProblem, diagnosis: Diagnosis, changed: Changed) -> Review:
    """Around the models of one operating point."""
    basis, plants = "the model at this level", plants_that_fit(diagnosis, DRAWS_AT_A_POINT)
    return _Reviewer(problem, changed, basis, plants, diagnosis, True).review()


def _over_range(whole: "_Reviewer", changing: Nonlinearity) -> Review:
    reviews = [review_at_point(whole.problem, x, whole.changed) for x in changing.diagnoses]
    remedy = (
        f"The plant changes with {changing.signal}, and one linear controller cannot suit its "
        f"whole range. Schedule it. {changing.remedy}"
    )
    where = changing.signal, changing.points, changing.logged
    return RangeReview.over(*where, reviews, lambda _: [*record_faults(whole.diagnosis), remedy])


@dataclass(frozen=True, eq=False)
class _Reviewer:
    problem: ControlProblem
    changed: Changed
    basis: str
    plants: list[LinearSystem]
    diagnosis: Diagnosis
    by_window: bool  # whether the plants have other states than the controller's model

    def review(self) -> Review:
        return Review.of(*self.loops(), self.basis, self._advise)

    def loops(self) -> tuple[Performance, list[Loop]]:
        problem = self.problem
        gain, layout = problem.linear_gain(), problem.layout
        if layout.past is None and self.by_window:
            gain, layout = _from_window(gain, layout, problem.learnt.model.K)
        controller = linear_controller(gain, layout)
        best, *drawn = (
            Loop.around(x, controller, layout, problem.spare_inputs) for x in self.plants
        )
        scaling = scaling_of(replace(problem.learnt, diagnosis=self.diagnosis), problem.options)
        return Performance(best, layout, scaling, self.plants[0], self.diagnosis.model), drawn

    def _advise(self, review: Review) -> list[str]:
        return remedies(review, self.problem, self._tried)

    def _tried(self, options: dict[str, Any], with_draws: bool) -> Review:
        plants = self.plants if with_draws else self.plants[:1]
        return replace(self, problem=self.changed(options), plants=plants).review()


def _tested(diagnosis: Diagnosis) -> Diagnosis:
    if untested := [x for x in diagnosis.findings if x.kind == "no_test_signal"]:
        raise DataError(
            f"There is no plant to review the loop around. {untested[0]} Or pass plant."
        )
    return diagnosis


def _of_record(
    records: list[Trajectory], problem: ControlProblem
) -> tuple[Diagnosis, list[LinearSystem]]:
    layout = problem.layout
    require_alike(records[0], "The record", layout.recorded_inputs, layout.output_names, layout.dt)
    if layout.past is None and problem.learnt.state_names:
        raise DataError("A record holds no states for this controller to measure; set past.")
    diagnosis, plants = plants_of(records, problem.options.direct_term, REVIEWED)
    _require_no_direct_term(plants[0][3], layout)
    return _tested(diagnosis), plants


def _matrices(model: StateModel | control.StateSpace) -> LinearSystem:
    return LinearSystem.of(model)


def _checked(plant: control.StateSpace, layout: Layout) -> LinearSystem:
    require_fit(plant, layout)
    _require_no_direct_term(plant.D, layout)
    return _matrices(plant)


def _require_no_direct_term(D: Array, layout: Layout) -> None:
    if len(layout.observed) > layout.xi_size and D[np.ix_(layout.measured, layout.commanded)].any():
        raise direct_term_error()


def _from_window(gain: Array, layout: Layout, K: Array) -> tuple[Array, Layout]:
    """The same controller on a window: an identified state means nothing to other plants."""
    past = K.shape[1] // (len(layout.recorded_inputs) + layout.outputs)
    windowed = replace(layout, past=past, state_names=(), needs_last_input=False, unmeasured=())
    theta = np.eye(len(windowed.entries))
    signals = {signal: theta[windowed.places_at(signal)] for signal in Signal}
    return gain @ layout.filled(signals | {Signal.STATE: K @ theta[: K.shape[1]]}), windowed

"""The review of a design: around which plants its loop is closed, and with what remedies."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dpc.analysis.at_limits import AtLimits, at_limits
from dpc.analysis.loop import Loop, linear_controller
from dpc.analysis.performance import Performance
from dpc.analysis.plants import direct_term_error, linear_plant, require_fit
from dpc.analysis.review import Review
from dpc.common.arrays import Array
from dpc.data.rank import exact_observability_index
from dpc.data.records import Data, as_records, require_alike
from dpc.design.design import redesign
from dpc.design.load_design import scaling_of
from dpc.design.remedies import record_faults, remedies
from dpc.errors import DataError
from dpc.identification.arx_draws import REVIEW_DRAWS
from dpc.identification.identification import Identification
from dpc.identification.structure import structured
from dpc.layout import Layout, Signal
from dpc.prediction.linear_system import LinearSystem
from dpc.prediction.systems import Model, discrete_system, is_model
from dpc.problem.problem import ControlProblem

#: So many plants that fit the record are drawn at each of several operating points.
DRAWS_AT_A_POINT = 60


class Basis(NamedTuple):
    """The plants that a loop is closed around; the best one first."""

    name: str
    plants: list[LinearSystem]
    identification: Identification | None  # which tells the noise
    has_other_states: bool  # than the controller's own model

    @classmethod
    def own(cls, problem: ControlProblem) -> "Basis":
        """From the controller's own record or model."""
        found = problem.internal.identification
        for finding in problem.internal.diagnosis.findings:
            if finding.kind == "no_test_signal":
                raise DataError(
                    f"There is no plant to review the loop around. {finding} Or pass plant."
                )
        if found is None or not found.is_noisy:
            return cls("the controller's model", [problem.internal.plant.system], found, False)
        if found.extent == "point":
            return cls.at_point(found)
        return cls(
            "the model that fits the record best", found.models.plants(REVIEW_DRAWS), found, True
        )

    @classmethod
    def at_point(cls, found: Identification) -> "Basis":
        """From the identification at one operating point."""
        return cls("the model at this level", found.models.plants(DRAWS_AT_A_POINT), found, True)

    @classmethod
    def given(cls, problem: ControlProblem, plant: Model | Data | Identification) -> "Basis":
        """From the argument of ``review``."""
        layout, internal = problem.layout, problem.internal
        if is_model(plant):
            require_fit(system := discrete_system(plant), layout)
            basis = cls(
                "the given plant",
                [LinearSystem.from_system(system)],
                internal.identification,
                False,
            )
        elif layout.past is None and internal.state_names:
            raise DataError("A record holds no states for this controller to measure; set past.")
        else:
            found = _identified(problem, plant)
            basis = cls("the given record's model", found.models.plants(REVIEW_DRAWS), found, True)
        if basis.plants[0].D[np.ix_(layout.current_outputs, layout.commanded)].any():
            raise direct_term_error()
        return basis


def _identified(problem: ControlProblem, data: Data | Identification) -> Identification:
    """Of another record with the controller's signals, if it shows the plant."""
    layout, direct = problem.layout, problem.options.direct_term
    first = (data.records if isinstance(data, Identification) else as_records(data))[0]
    own = problem.internal.identification
    dt = data.dt if isinstance(data, Identification) else first.dt
    require_alike(
        first.labelled_as(first, dt),
        "The record",
        layout.recorded_inputs,
        layout.output_names,
        layout.dt,
    )
    if isinstance(data, Identification):
        return (data if direct is None else data.assuming(data.lag, direct)).trusted()
    if own and own.process:  # the record may be as weak as the controller's own
        return structured(
            Identification.cleaned(data).disturbed_by(problem.options.disturbances)
        ).trusted()
    return Identification.of(
        records := as_records(data), exact_observability_index(records, True), direct
    ).trusted()


def review_problem(problem: ControlProblem, plant: Model | Data | Identification | None) -> Review:
    """See `PredictiveController.review`."""
    basis = Basis.own(problem) if plant is None else Basis.given(problem, plant)
    found = basis.identification
    may_change = found and basis.has_other_states and found.extent != "point"
    if not (found and may_change and (changing := found.nonlinearity(problem.layout.unmeasured))):
        review = with_remedies(verdict(problem, basis), problem, basis)
        return review.with_limits(partial(_at_limits, problem, basis))
    reviews = [verdict(problem, Basis.at_point(found.at(x))) for x in changing.local_records]
    remedy = (
        f"The plant changes with {changing.signal}, and one linear controller cannot suit its "
        f"whole range. Schedule it. {changing.remedy}"
    )
    review = Review.from_points(
        changing.signal, changing.placement.points, changing.placement.logged, reviews
    )
    return replace(review, remedies=(*record_faults(found.diagnosis), remedy))


def verdict(problem: ControlProblem, basis: Basis) -> Review:
    """The review without its remedies."""
    return Review.from_loops(*_closed_loops(problem, basis), basis.name)


def with_remedies(review: Review, problem: ControlProblem, basis: Basis) -> Review:
    """Changes of the options are tried around the same plants."""

    def tried(changes: dict[str, Any], with_draws: bool) -> Review:
        changed = redesign(problem, problem.options.changed(changes)).problem
        return verdict(changed, basis if with_draws else basis._replace(plants=basis.plants[:1]))

    return replace(review, remedies=tuple(remedies(review, problem, tried)))


def own_limits(problem: ControlProblem) -> AtLimits | None:
    """What large steps do around the best model, with the sensors' noise."""
    basis = Basis.own(problem)
    best = _closed_loops(problem, basis._replace(plants=basis.plants[:1]))[0]
    return _at_limits(problem, basis, best, np.sqrt(np.diag(best.scaling.noise)))


def _at_limits(
    problem: ControlProblem, basis: Basis, best: Performance, noise: Array | None = None
) -> AtLimits | None:
    """From the controller's own point of rest."""
    if problem.layout.past is None and basis.has_other_states:
        return None
    own = problem.own_plant()
    rest = own.read(0, own.state, own.inputs)
    x = own.state if problem.layout.past is None else np.zeros(len(best.plant.A))
    return at_limits(
        problem, problem.options, best, linear_plant(best.plant, x, own.inputs, rest), noise
    )


def own_performance(problem: ControlProblem) -> Performance:
    """Around the model that the controller itself predicts with."""
    internal = problem.internal
    return _closed_loops(
        problem, Basis("", [internal.plant.system], internal.identification, False)
    )[0]


def _closed_loops(problem: ControlProblem, basis: Basis) -> tuple[Performance, list[Loop]]:
    """Around the best plant, and around the others."""
    gain, layout, found = problem.linear_gain(), problem.layout, basis.identification
    if layout.past is None and basis.has_other_states:
        gain, layout = _from_window(gain, layout, problem.internal.plant.K)
    controller = linear_controller(gain, layout)
    best, *drawn = (Loop.around(x, controller, layout, problem.spare_inputs) for x in basis.plants)
    scaling = scaling_of(problem.internal, problem.options, found)
    return Performance(
        best, layout, scaling, basis.plants[0], found.models.noise_model if found else None
    ), drawn


def _from_window(gain: Array, layout: Layout, K: Array) -> tuple[Array, Layout]:
    """The same controller on a window: an identified state means nothing to other plants."""
    past = K.shape[1] // (len(layout.recorded_inputs) + layout.outputs)
    windowed = replace(layout, past=past, state_names=(), needs_last_input=False, unmeasured=())
    theta = np.eye(len(windowed.entries))
    signals = {signal: theta[windowed.places_at(signal)] for signal in Signal}
    return gain @ layout.filled(signals | {Signal.STATE: K @ theta[: K.shape[1]]}), windowed

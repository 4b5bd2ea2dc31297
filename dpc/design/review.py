"""The review of a design: around which plants its loop is closed, and with what remedies."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dpc.analysis.at_limits import AtLimits, at_limits
from dpc.analysis.held_loop import HeldLoop
from dpc.analysis.loop import Loop, compact_controller
from dpc.analysis.performance import Performance
from dpc.analysis.plants import direct_term_error, linear_plant, require_matching_plant
from dpc.analysis.review import Review, with_held_loops
from dpc.analysis.service import ServiceTrial
from dpc.common.arrays import Array
from dpc.data.rank import exact_observability_index
from dpc.data.records import Data, as_records, require_alike
from dpc.design.design import redesign
from dpc.design.held_inputs import Held, held_by_prices, held_in_manual
from dpc.design.load_design import signal_scaling
from dpc.design.remedies import find_remedies, record_fault_advice
from dpc.errors import DataError
from dpc.identification.identification import Identification
from dpc.identification.nonlinearity import Nonlinearity
from dpc.identification.operating_points import at_point
from dpc.identification.preparation import (
    identify_as_given,
    identify_without_bad_readings,
    require_model,
    with_direct_term,
    with_disturbances,
)
from dpc.identification.structure import select_structure
from dpc.layout import Layout, Signal
from dpc.prediction.linear_system import LinearSystem
from dpc.prediction.systems import Model, discrete_system, is_model
from dpc.problem.problem import ControlProblem


class ReviewPlants(NamedTuple):
    """The plants that a review closes the loop around, the best one first."""

    name: str  # of the best one, in the printed review
    plants: list[LinearSystem]
    identification: Identification | None  # which tells the noise
    has_other_states: bool  # than the controller's model

    @classmethod
    def from_controller(cls, problem: ControlProblem) -> "ReviewPlants":
        """Return the plants that fit the record of `problem`; without noise, its model alone."""
        internal = problem.internal
        commanded = problem.layout.input_names
        untested = [
            x for x in internal.diagnosis.findings_of("no_test_signal") if x.signal in commanded
        ]
        if untested:
            raise DataError(
                f"There is no plant to review the loop around. {untested[0]} Or pass plant."
            )
        if internal.identification is None or internal.noisy_model is None:
            return cls.from_internal_model(problem)
        return cls.from_identification(internal.identification)

    @classmethod
    def from_internal_model(cls, problem: ControlProblem) -> "ReviewPlants":
        """Return the one plant that the controller of `problem` predicts with."""
        internal = problem.internal
        return cls(
            "the controller's model", [internal.plant.system], internal.identification, False
        )

    @classmethod
    def from_identification(cls, identification: Identification) -> "ReviewPlants":
        """Return the best plant of `identification`, and its draws."""
        model = identification.model
        return cls(model.review_title, model.plants(model.review_draws), identification, True)

    @classmethod
    def from_argument(
        cls, problem: ControlProblem, plant: Model | Data | Identification
    ) -> "ReviewPlants":
        """Return the model that a user gave as `plant`, or the plants that fit such a record."""
        layout, internal = problem.layout, problem.internal
        if is_model(plant):
            system = discrete_system(plant)
            require_matching_plant(system, layout)
            plants = [LinearSystem.from_system(system)]
            given = cls("the given plant", plants, internal.identification, False)
        elif layout.past is None and internal.state_names:
            raise DataError("A record holds no states for this controller to measure; set past.")
        else:
            given = cls.from_identification(_identify_other_record(problem, plant))
            given = given._replace(name="the given record's model")
        if given.plants[0].D[np.ix_(layout.current_outputs, layout.commanded)].any():
            raise direct_term_error()
        return given

    def without_draws(self) -> "ReviewPlants":
        """Return the same with the best plant alone, which is much quicker to review."""
        return self._replace(plants=self.plants[:1])


def _identify_other_record(problem: ControlProblem, data: Data | Identification) -> Identification:
    """Identify `data` for a review of `problem`; raise unless it has its signals and a plant."""
    layout, options = problem.layout, problem.options
    records = data.records if isinstance(data, Identification) else as_records(data)
    dt = data.dt if isinstance(data, Identification) else records[0].dt
    first = records[0].labelled_as(records[0], dt)
    require_alike(first, "The record", layout.recorded_inputs, layout.output_names, layout.dt)
    fitted_to = problem.internal.identification
    if isinstance(data, Identification):
        identification = with_direct_term(data, options.direct_term)
    elif fitted_to and fitted_to.structure == "process":  # this record may be as weak as that was
        cleaned = identify_without_bad_readings(records)
        identification = select_structure(with_disturbances(cleaned, options.disturbances))
    else:
        observability_index = exact_observability_index(records, affine=True)
        identification = identify_as_given(records, observability_index, options.direct_term)
    return require_model(identification)


def review_problem(problem: ControlProblem, plant: Model | Data | Identification | None) -> Review:
    """Review the loop of `problem` around `plant`, or around the plants that fit its record."""
    if plant is None:
        plants = ReviewPlants.from_controller(problem)
    else:
        plants = ReviewPlants.from_argument(problem, plant)
    identification = plants.identification
    if identification and plants.has_other_states:
        nonlinearity = identification.model.nonlinearity_in_range(problem.layout.unmeasured)
        if nonlinearity:
            review_point = partial(review_linear_loop, problem)
            return review_over_range(review_point, identification, nonlinearity)
    review = with_remedies(review_linear_loop(problem, plants), problem, plants)
    review = with_held_loops(review, _loops_in_manual(problem, plants))
    return review.with_limits(partial(_large_steps, problem, plants))


def review_over_range(
    review_point: Callable[[ReviewPlants], Review],
    identification: Identification,
    nonlinearity: Nonlinearity,
) -> Review:
    """Review one linear controller at each point of a nonlinear plant; return the worst."""
    reviews = [
        review_point(ReviewPlants.from_identification(at_point(identification, near)))
        for near in nonlinearity.local_records
    ]
    placement = nonlinearity.placement
    review = Review.from_points(nonlinearity.signal, placement.points, placement.logged, reviews)
    remedy = (
        f"The plant changes with {nonlinearity.signal}, and one linear controller cannot suit its "
        f"whole range. Schedule it. {nonlinearity.remedy}"
    )
    return replace(review, remedies=(*record_fault_advice(identification.diagnosis), remedy))


def review_linear_loop(problem: ControlProblem, plants: ReviewPlants) -> Review:
    """Review the loop of `problem` around `plants` while no bound is active, without remedies.

    It includes the loops that are left where prices keep inputs on their bounds.
    """
    best, drawn = _close_loops(problem, plants)
    review = Review.from_loops(best, drawn, plants.name)
    for held in held_by_prices(problem.options, problem.layout):
        best, drawn = _close_loops(problem, plants, held)
        # Inputs that cannot hold even the best plant are never left alone by a steady target.
        confidence = np.mean([loop.stable for loop in drawn]) if drawn and best.loop.stable else 1
        loop = HeldLoop.from_performance(best, is_usual=best.loop.stable)
        review = with_held_loops(review, [loop], float(confidence))
    return review


def _loops_in_manual(problem: ControlProblem, plants: ReviewPlants) -> list[HeldLoop]:
    """Return the loop that is left on the best of the `plants` with each input in manual."""
    options = problem.options
    is_bounded = np.isfinite(options.u_bounds.box(problem.layout.inputs))
    # A plan that must end at its set point has no answer once an input is taken from it.
    if options.terminal_set is not None or options.u_bounds.A is not None:
        return []
    sets = [held for held in held_in_manual(options, problem.layout) if is_bounded[:, held].all()]
    loops = (_close_loops(problem, plants.without_draws(), held)[0] for held in sets)
    return [HeldLoop.from_performance(loop, is_usual=False) for loop in loops]


def with_remedies(review: Review, problem: ControlProblem, plants: ReviewPlants) -> Review:
    """Return `review` with advice on its faults; each change is first tried around the `plants`."""

    def review_with(changes: dict[str, Any], needs_draws: bool) -> Review:
        changed = redesign(problem, problem.options.changed(changes)).problem
        return review_linear_loop(changed, plants if needs_draws else plants.without_draws())

    return replace(review, remedies=tuple(find_remedies(review, problem, review_with)))


def simulate_large_steps(problem: ControlProblem) -> AtLimits | None:
    """Simulate steps that reach the bounds of `problem`, on its best plant with sensor noise."""
    plants = ReviewPlants.from_controller(problem)
    best, _ = _close_loops(problem, plants.without_draws())
    return _large_steps(problem, plants, best, np.sqrt(np.diag(best.scaling.noise)))


def _large_steps(
    problem: ControlProblem, plants: ReviewPlants, best: Performance, noise: Array | None = None
) -> AtLimits | None:
    """Simulate steps that reach the bounds, on the plant of the `best` loop, from rest.

    Return None where the controller measures a state that this plant does not have.
    """
    measures_state = problem.layout.past is None
    if measures_state and plants.has_other_states:
        return None
    resting = problem.default_plant()
    outputs = resting.read(0, resting.state, resting.inputs)
    x = resting.state if measures_state else np.zeros(len(best.plant.A))
    plant = linear_plant(best.plant, x, resting.inputs, outputs)
    return at_limits(problem, problem.options, best, plant, noise)


def service_trial(problem: ControlProblem, draws: int) -> ServiceTrial | None:
    """Return ordinary service for `problem`, to be run on its best plant and on some `draws`.

    Return None if it has no set point, or measures a state.
    """
    plants = ReviewPlants.from_controller(problem)
    best, drawn = _close_loops(problem, plants._replace(plants=plants.plants[: 1 + 2 * draws]))
    if not (problem.layout.past and best.loop.stable and best.tracked):
        return None
    resting = problem.default_plant()
    outputs = resting.read(0, resting.state, resting.inputs)
    # A draw on which even the linear loop is unstable has counted against the confidence already.
    stable = [plant for plant, loop in zip(plants.plants[1:], drawn, strict=False) if loop.stable]
    at_rest = [
        linear_plant(plant, np.zeros(len(plant.A)), resting.inputs, outputs)
        for plant in (best.plant, *stable[:draws])
    ]
    return ServiceTrial(problem, problem.options, best, at_rest)


def nominal_performance(problem: ControlProblem) -> Performance:
    """Return the linear loop's performance on the model that the controller predicts with."""
    return _close_loops(problem, ReviewPlants.from_internal_model(problem))[0]


def _close_loops(
    problem: ControlProblem, plants: ReviewPlants, held: Held = ()
) -> tuple[Performance, list[Loop]]:
    """Close the linear loop; return its performance on the best plant, and the other loops.

    The inputs that are `held` stand still.
    """
    gain, layout = problem.linear_gain(held), problem.layout
    if layout.past is None and plants.has_other_states:
        gain, layout = _on_a_window(gain, layout, problem.internal.plant.K)
    controller = compact_controller(gain, layout)
    spare = max(problem.spare_inputs - len(held), 0)
    best, *drawn = (Loop.around(plant, controller, layout, spare) for plant in plants.plants)
    identification = plants.identification
    scaling = signal_scaling(problem.internal, problem.options, identification)
    noise_model = identification.model.noise_model if identification else None
    return Performance(best, layout, scaling, plants.plants[0], noise_model, held), drawn


def _on_a_window(gain: Array, layout: Layout, K: Array) -> tuple[Array, Layout]:
    """Return the `gain` and `layout` of the same controller, with a window in place of its state.

    `K` maps the window to that state, which would mean nothing to another plant.
    """
    past = K.shape[1] // (len(layout.recorded_inputs) + layout.outputs)
    windowed = replace(layout, past=past, state_names=(), needs_last_input=False, unmeasured=())
    theta = np.eye(len(windowed.entries))
    signals = {signal: theta[windowed.places_at(signal)] for signal in Signal}
    return gain @ layout.filled(signals | {Signal.STATE: K @ theta[: K.shape[1]]}), windowed

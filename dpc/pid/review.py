"""The review of a PID, with the loop and the measures of a predictive controller's review."""

from dataclasses import replace
from functools import partial

import numpy as np

from dpc.analysis.at_limits import AtLimits, at_limits
from dpc.analysis.loop import Loop
from dpc.analysis.performance import Performance
from dpc.analysis.plants import direct_term_error, linear_plant, require_matching_plant
from dpc.analysis.review import LEAST_CONFIDENCE, Review
from dpc.analysis.scaling import Scaling
from dpc.data.records import Data
from dpc.design.remedies import FRAGILE_PEAK
from dpc.design.review import ReviewPlants, review_over_range
from dpc.formulation.options import Options
from dpc.identification.identification import Identification
from dpc.identification.identify import identify
from dpc.identification.preparation import require_model, resampled, with_direct_term
from dpc.layout import Layout
from dpc.pid.terms import MOST_HORIZON, PIDTerms, layout_around, linear_system, sampled
from dpc.prediction.linear_system import LinearSystem
from dpc.prediction.systems import Model, discrete_system, is_model, sampled_system


def review_pid(pid: PIDTerms, plant: Model | Data | Identification) -> Review:
    """Review the loop of `pid` around a model, or around the plants that fit a record."""
    if is_model(plant):
        layout, plants = _given_model(pid, plant)
    else:
        layout, plants = _fitted_plants(pid, plant)
    if plants.plants[0].D[:, layout.commanded].any():
        raise direct_term_error()
    layout = replace(layout, steps=_horizon(layout, plants.plants[0]))
    review_point = partial(_review_linear_loop, pid, layout)
    identification = plants.identification
    nonlinearity = identification.model.nonlinearity_in_range() if identification else None
    if identification and nonlinearity:
        return review_over_range(review_point, identification, nonlinearity)
    review = review_point(plants)
    if not review.stable or review.sensitivity > FRAGILE_PEAK:
        remedy = "dpc.tune_pid gives the settings that suit this plant."
        review = replace(review, remedies=(remedy,))
    elif review.confidence < LEAST_CONFIDENCE:
        review = replace(review, remedies=("Record for longer or with a larger test signal.",))
    return review.with_limits(partial(_large_steps, pid, identification))


def _given_model(pid: PIDTerms, model: Model) -> tuple[Layout, ReviewPlants]:
    """Return the loop's signals, and `model` as the one plant; it may be continuous-time."""
    is_continuous = not getattr(model, "dt", None)
    system = sampled_system(model, pid.dt) if is_continuous else discrete_system(model)
    layout = layout_around(pid, system)
    require_matching_plant(system, layout)
    return layout, ReviewPlants("the given plant", [LinearSystem.from_system(system)], None, False)


def _fitted_plants(pid: PIDTerms, data: Data | Identification) -> tuple[Layout, ReviewPlants]:
    """Return the loop's signals, and the plants that fit `data` at the sample time of `pid`."""
    identification = require_model(data) if isinstance(data, Identification) else identify(data)
    layout = layout_around(pid, identification)
    if identification.dt is not None:
        identification = resampled(identification, pid.dt)
    return layout, ReviewPlants.from_identification(with_direct_term(identification, False))


def _horizon(layout: Layout, plant: LinearSystem) -> int:
    """Return the samples against which the loop's speed is judged: the plant's time constant.

    For a plant that does not settle, the PID's own integral time stands in.
    """
    decay = 1 - plant.radius
    return layout.steps if decay < 1 / MOST_HORIZON else int(len(plant.A) + 1 / decay)


def _bounds_as_options(pid: PIDTerms, layout: Layout) -> Options:
    """Return the options of a predictive controller that has the same bounds as `pid`."""
    given = {"horizon": 1, "past": layout.past, "R_rate": 1, "u_bounds": pid.u_bounds}
    return Options.from_arguments("mpc", given)


def _review_linear_loop(pid: PIDTerms, layout: Layout, plants: ReviewPlants) -> Review:
    """Review the loop of `pid` around `plants` while its input is within its bounds."""
    controller = linear_system(pid)
    best, *drawn = (Loop.around(plant, controller, layout, 0) for plant in plants.plants)
    plant, identification = plants.plants[0], plants.identification
    options = _bounds_as_options(pid, layout)
    scaling = Scaling.from_plant(plant, layout.commanded, [0], options, identification)
    noise_model = identification.model.noise_model if identification else None
    performance = Performance(best, layout, scaling, plant, noise_model)
    return Review.from_loops(performance, drawn, plants.name)


def _large_steps(
    pid: PIDTerms, identification: Identification | None, best: Performance
) -> AtLimits | None:
    """Simulate steps that reach the bounds of `pid`, on the plant of its `best` loop."""
    layout = best.layout
    u, y = identification.rest if identification else (np.array(layout.rest_input), np.zeros(1))
    plant = linear_plant(best.plant, np.zeros(len(best.plant.A)), u, y)
    return at_limits(sampled(pid), _bounds_as_options(pid, layout), best, plant)

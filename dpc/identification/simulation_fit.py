"""Letting a simulation over the whole record have its say in a fitted model.

One-step errors with a drifting load give slow effects little weight. So they may leave a long lag
wide open, and settle on one whose simulation strays far. Of the models that they cannot tell
apart, the one that follows the whole record is the better guess.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dpc.common.arrays import Array
from dpc.identification.least_squares import minimise
from dpc.identification.output_likelihood import (
    CRITERION_TOLERANCE,
    DERIVATIVE_SHARE,
    OutputLikelihood,
    Regression,
)
from dpc.identification.output_model import OutputModel

#: A simulation strays if its error is over this share of the output's deviation.
STRAYING_SHARE = 0.1
#: A further path may raise the criterion by this for each factor of e that it takes off that error.
SIMULATION_WEIGHT = 12.0
#: No model is simulated whose criterion is this far above the best.
HOPELESS_CRITERION = 80.0
#: To remove all of that error, other shapes may raise the criterion by this.
AFFORDABLE_CRITERION = 8.0
#: The change is kept only if it leaves less than this share of the error.
WORTHWHILE_SHARE = 0.75


class _Trial(NamedTuple):
    """A regression, with its one-step errors and its weighted simulation errors as one."""

    regression: Regression
    residuals: Array


def best_in_simulation(likelihood: OutputLikelihood, models: list[OutputModel]) -> OutputModel:
    """Return the first of the fitted `models`, or one that simulates far better."""

    def error(model: OutputModel) -> float:
        return float(likelihood.simulation_errors(likelihood.regression(model)).std())

    best = models[0]
    straying = STRAYING_SHARE * np.concatenate(likelihood.outputs).std()
    if not best.paths or error(best) <= straying:
        return best

    def score(model: OutputModel) -> float:
        return likelihood.lenient_criterion(model) + SIMULATION_WEIGHT * np.log(
            max(error(model), straying / 2)
        )

    coupled = [
        model
        for model in models
        if len(model.paths) > len(best.paths) and model.starts_at_rest == best.starts_at_rest
        if model.criterion < best.criterion + HOPELESS_CRITERION
        if error(model) < WORTHWHILE_SHARE**2 * error(best)
    ]
    best = min([best, *coupled], key=score)
    return best if error(best) <= straying else _with_closer_shapes(likelihood, best)


def _with_closer_shapes(likelihood: OutputLikelihood, model: OutputModel) -> OutputModel:
    """Return the fitted `model` with shapes that simulate better and predict nearly as well."""
    regression = likelihood.regression(model)
    strays = likelihood.simulation_errors(regression)
    per_criterion = regression.residuals @ regression.residuals / likelihood.samples
    weight = np.sqrt(AFFORDABLE_CRITERION * per_criterion / (strays @ strays))
    places = range(len(model.paths))
    limits = likelihood.limits(model, places)

    def evaluate(parameters: Array) -> _Trial:
        moved = likelihood.regression(model.with_parameters(places, parameters))
        return _Trial(
            moved, np.append(moved.residuals, weight * likelihood.simulation_errors(moved))
        )

    def derivatives(parameters: Array, trial: _Trial) -> Array:
        steps = DERIVATIVE_SHARE * limits[2]
        nudged = np.array([evaluate(moved).residuals for moved in parameters + np.diag(steps)])
        return (nudged - trial.residuals) / steps[:, None]

    tolerance = CRITERION_TOLERANCE / likelihood.samples
    closer = minimise(evaluate, derivatives, model.parameters(places), limits, tolerance)[
        1
    ].regression
    criterion = likelihood.criterion(closer)
    is_worthwhile = likelihood.simulation_errors(closer).std() < WORTHWHILE_SHARE * strays.std()
    if is_worthwhile and criterion < model.criterion + AFFORDABLE_CRITERION:
        return replace(closer.model, criterion=criterion)
    return model

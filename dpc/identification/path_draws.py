"""Draws from the uncertainty of fitted lags and dead times: other paths that fit about as well.

A draw first takes one of the models that the search met, as often as that is plausible. So the
draws cover other forms, other noises, integrators, and load steps that may not be there. It then
draws that model's parameters. An effect that the model lacks is small, and not zero: it is drawn
too, with lags like those of the other effects.
"""

from collections import defaultdict
from dataclasses import replace

import numpy as np
from scipy import linalg, special

from dpc.common.arrays import Array
from dpc.identification.arx_draws import DESIGN_DRAWS
from dpc.identification.lags import SLOW_MODE_RATIO, LagPath, Paths, path_with_lags
from dpc.identification.misfit import Misfit
from dpc.identification.output_likelihood import (
    LENIENT_PARAMETER_PENALTY,
    LONGEST_LOG_STEP,
    OutputLikelihood,
)
from dpc.identification.output_model import OutputModel
from dpc.identification.plausibility import has_outsized_lead

#: A model's odds fall by e with each this much of its criterion. That is twice as slowly as in
#: theory, since none of the models is quite true.
CRITERION_PER_E = 4.0
#: Among the draws for a design, they fall this slowly.
DESIGN_CRITERION_PER_E = 7.0
#: Unseen drift moves the output by these multiples of its noise over a record.
UNSEEN_DRIFT_SIZES = 2.0, 4.0, 8.0, 16.0
#: In this share of the draws, a slow lag in one input's effect is allowed in the others' too.
SHARED_MODE_CHANCE = 0.5
#: A draw that fits far worse than its Gaussian promises is pulled towards the best fit by this
#: factor, again and again.
PULL_FACTOR = 0.6
#: It is pulled at most this many times.
MOST_PULLS = 12
#: Its numerators are drawn up to this many times, until the paths are not ruled out.
MOST_REDRAWS = 10
#: A further draw is a stored one, moved towards or away from another by up to this share. That
#: widens their scatter by about one per cent.
FURTHER_DRAW_SHIFT = 0.2


def draw_paths(
    likelihood: OutputLikelihood,
    models: list[OutputModel],
    misfit: Misfit,
    count: int,
    rng: np.random.Generator,
) -> list[tuple[LagPath, ...]]:
    """Return `count` draws of all paths to one output from the `models`, widened for a `misfit`."""
    models = [*models, *_with_unseen_drift(likelihood, min(models, key=lambda m: m.criterion))]
    criteria = np.array([likelihood.lenient_criterion(model) for model in models])
    widening = misfit.widening(max(models[criteria.argmin()].parameter_count, 1))
    # The first draws are those of a design. It passes over the worst few, so an unlikely form
    # would go unheeded unless it came up more often than its odds say.
    for_design = min(DESIGN_DRAWS, count)
    chosen = [
        *_in_proportion(special.softmax(-criteria / DESIGN_CRITERION_PER_E), for_design, rng),
        *_in_proportion(special.softmax(-criteria / CRITERION_PER_E), count - for_design, rng),
    ]
    gaussians = {k: _Gaussian(likelihood, models[k], widening) for k in set(chosen)}
    return [gaussians[k].draw(rng) for k in chosen]


def _in_proportion(odds: Array, count: int, rng: np.random.Generator) -> list[int]:
    """Return `count` places in random order, each about as often as its `odds` say."""
    evenly = (np.arange(count) + rng.random()) / max(count, 1)
    places = np.searchsorted(np.cumsum(odds), evenly).clip(max=len(odds) - 1)
    return rng.permutation(places).tolist()


def _with_unseen_drift(likelihood: OutputLikelihood, best: OutputModel) -> list[OutputModel]:
    """Return the `best` model with drifts of several sizes beyond that which it has.

    Every plant drifts, and in a short record that passes for gain. So these pay no penalty for it.
    """
    if not best.paths:
        return []
    samples = likelihood.longest_record
    lag = samples if best.integrates else max(path.response_time for path in best.paths) + 1
    present = best.noise if best.noise.size else np.array([-np.inf, np.log(lag)])
    variance = np.exp(present[2:]).sum() + 1  # of all noise that does not drift
    free_of_charge = (present.size - best.noise.size) * LENIENT_PARAMETER_PENALTY
    drifting = []
    for drift in np.log(np.square(UNSEEN_DRIFT_SIZES) * variance / samples):
        if drift > present[0] + 1:
            model = replace(best, noise=np.append(drift, present[1:]))
            criterion = likelihood.criterion(likelihood.regression(model)) - free_of_charge
            drifting.append(replace(model, criterion=criterion))
    return drifting


class _Gaussian:
    """The uncertainty of one fitted model's parameters, made `widening` times as large."""

    def __init__(self, likelihood: OutputLikelihood, model: OutputModel, widening: float) -> None:
        self._likelihood = likelihood
        self._model = model
        self._widening = widening
        self._places = range(len(model.paths))
        self._centre = model.parameters(self._places)
        self._lower, self._upper, longest_steps = likelihood.limits(model, self._places)
        regression = likelihood.regression(model)
        self._misfit = likelihood.misfit(regression)
        self._has_outsized_lead = any(map(has_outsized_lead, regression.paths))
        self._gains = _gains_by_input(regression.paths)
        # What the record leaves open may vary by about a factor of e; a dead time, by its lags.
        widths = np.where(self._lower < self._upper, longest_steps / LONGEST_LOG_STEP, 1e-9)
        precision = likelihood.curvature(regression) / widening**2 + np.diag(widths**-2.0)
        self._root = linalg.inv(linalg.cholesky(precision)) if len(widths) else precision
        seen = {path.input for path in model.paths}
        moving = np.flatnonzero(likelihood.input_ranges).tolist()
        self._unseen = [k for k in moving if k not in seen and likelihood.knowledge.may_act(k)]

    def draw(self, rng: np.random.Generator) -> tuple[LagPath, ...]:
        """Draw the shapes and then the numerators of the paths, and return those paths."""
        likelihood = self._likelihood
        white = rng.normal(size=len(self._centre))
        error = self._root @ white
        worst_misfit = self._misfit + (2 * white @ white + 2) * self._widening**2
        unseen = [self._unseen_path(source, rng) for source in self._unseen]
        for share in PULL_FACTOR ** np.arange(MOST_PULLS):
            parameters = (self._centre + share * error).clip(self._lower, self._upper)
            drawn = self._model.with_parameters(self._places, parameters)
            regression = likelihood.regression(drawn)
            if likelihood.misfit(regression) < worst_misfit:
                break
        slow_modes = self._shared_slow_modes(drawn) if rng.random() < SHARED_MODE_CHANCE else []
        if unseen or slow_modes:
            drawn = drawn.with_paths([*drawn.paths, *unseen, *slow_modes])
            regression = likelihood.regression(drawn)
        root = self._widening * _covariance_root(regression.covariance, regression.numerators)
        for _ in range(MOST_REDRAWS):
            numerators = regression.numerators + root @ rng.normal(size=len(root))
            paths = drawn.completed(numerators)[: len(drawn.paths)]
            is_usual = self._has_outsized_lead or not any(map(has_outsized_lead, paths))
            # Neither a slow mode that was not seen nor a misfit casts doubt on an effect's sign.
            is_stretched = bool(slow_modes) or self._widening > 1
            gains = _gains_by_input(paths)
            is_turned = any(gains[source] * gain < 0 for source, gain in self._gains.items())
            if likelihood.allows(paths) and is_usual and not (is_stretched and is_turned):
                return paths
        return likelihood.regression(self._model).paths

    def _shared_slow_modes(self, model: OutputModel) -> list[LagPath]:
        """Return the longest lag of `model` as a further path from each input that is far quicker.

        What is slow in a plant is mostly so for all of its inputs, as a building's walls are. And
        a record that holds only a few such lags, and no rest, cannot rule out a still slower one.
        """
        longest = max((lag for path in model.paths for lag in path.lags), default=0.0)
        if model.integrates or len({path.input for path in model.paths}) < len(model.paths):
            return []
        samples = self._likelihood.longest_record
        if not model.starts_at_rest and 2 * SLOW_MODE_RATIO * longest > samples:
            longest = SLOW_MODE_RATIO * (longest + 2)
        return [
            path_with_lags(path.input, path.dead_time, [longest])
            for path in model.paths
            if SLOW_MODE_RATIO * (max(path.lags, default=path.response_time) + 1) < longest
            and not self._likelihood.knowledge.must_act(path.input)
        ]

    def _unseen_path(self, source: int, rng: np.random.Generator) -> LagPath:
        """Draw the shape of a path from `source`, which the model lacks, like one that it has."""
        paths = self._model.paths
        if not paths:
            return path_with_lags(source, 0, [self._likelihood.longest_record / 20])
        like = paths[rng.integers(len(paths))]
        shortest = min(path.dead_time for path in paths)
        lag = min(like.response_time + 1, self._likelihood.longest_record / 3)
        integrates = self._model.integrates
        lags = [lag * np.exp(rng.normal(0, 0.5))]
        return path_with_lags(source, shortest * rng.uniform(1, 2), lags, integrates)


def _covariance_root(covariance: Array, centre: Array) -> Array:
    """Return a square root of `covariance` that follows any change in the units of `centre`.

    So a draw is the same plant, also where a valve is counted the other way round.
    """
    sizes = np.copysign(np.sqrt(np.abs(np.diag(covariance))) + 1e-150, centre)
    values, vectors = np.linalg.eigh(covariance / np.outer(sizes, sizes))
    return sizes[:, None] * (vectors * np.sqrt(values.clip(0))) @ vectors.T


def _gains_by_input(paths: tuple[LagPath, ...]) -> dict[int, float]:
    """Return the sum of the gains of each input's complete `paths`."""
    gains: dict[int, float] = defaultdict(float)
    for path in paths:
        gains[path.input] += path.gain
    return gains


def further_draw(stored: list[Paths], seed: int) -> Paths:
    """Return a new draw from the scatter of the `stored` ones, the same for the same `seed`.

    It needs no record, so a pickled model gives as many draws as a fresh one.
    """
    rng = np.random.default_rng(seed)
    shift = rng.uniform(-FURTHER_DRAW_SHIFT, FURTHER_DRAW_SHIFT)
    shuffled = [stored[k] for k in rng.permutation(len(stored))]
    for start in shuffled:  # pass over a draw whose forms are all unique, since it cannot move
        others = [paths for paths in shuffled if paths is not start]
        moved = [
            tuple(_shifted(path, j, place, others, shift) for place, path in enumerate(to_output))
            for j, to_output in enumerate(start)
        ]
        if moved != start:
            break
    return moved


def _shifted(path: LagPath, output: int, place: int, others: list[Paths], shift: float) -> LagPath:
    """Move `path` by the share `shift` towards its first counterpart of like form in `others`."""
    counterparts = (paths[output][place] for paths in others if place < len(paths[output]))
    kind = path.input, path.form
    target = next((other for other in counterparts if (other.input, other.form) == kind), None)
    if target is None:
        return path
    shape = path.shape + shift * (target.shape - path.shape)
    shape[0] = max(shape[0], 0.0)  # a dead time cannot be negative
    numerator = path.numerator + shift * (target.numerator - path.numerator)
    return replace(path, shape=shape, numerator=numerator)

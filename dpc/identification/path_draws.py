"""Draws from the uncertainty of fitted lags and dead times: other paths that fit about as well."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg, special

from dpc.identification.lags import LagPath, Paths
from dpc.identification.output_likelihood import OutputLikelihood, OutputModel

#: A draw that fits far worse than its Gaussian promises is pulled towards the best fit by this
#: factor, again and again.
PULL_FACTOR = 0.7
#: It is pulled at most this many times.
MOST_PULLS = 20
#: A further draw is a stored one, moved towards or away from another by up to this share. That
#: widens their scatter by about one per cent.
FURTHER_DRAW_SHIFT = 0.2


def draw_paths(
    likelihood: OutputLikelihood,
    best: OutputModel,
    candidates: list[list[OutputModel]],
    count: int,
    rng: np.random.Generator,
) -> list[tuple[LagPath, ...]]:
    """Return `count` draws of all paths to one output, around its `best` model.

    Each path takes the form of one of its `candidates`, as often as that form is plausible.
    """
    places = range(len(best.paths))
    if len({path.input for path in best.paths}) < len(places):
        # The errors of two paths from one input cancel in part, so they are drawn together.
        gaussian = _Gaussian(likelihood, likelihood.fit(best), places)
        return [gaussian.draw(rng) for _ in range(count)]
    # An output that settles after a step in one input does so for all.
    may_integrate = len(places) == 1 or any(path.form.integrates for path in best.paths)
    by_place = []
    for place, models in zip(places, candidates, strict=True):
        if not may_integrate:
            models = [model for model in models if not model.paths[place].form.integrates]
        odds = special.softmax([-likelihood.lenient_criterion(model) / 4 for model in models])
        chosen = rng.choice(len(models), count, p=odds)
        gaussians = {k: _Gaussian(likelihood, models[k], [place]) for k in set(chosen)}
        by_place.append([gaussians[k].draw(rng)[0] for k in chosen])
    return [tuple(draws[k] for draws in by_place) for k in range(count)]


class _Gaussian:
    """The uncertainty of a model's paths at some `places`, from its last fit, which moved them."""

    def __init__(
        self, likelihood: OutputLikelihood, model: OutputModel, places: Sequence[int]
    ) -> None:
        assert model.curvature is not None
        self._likelihood = likelihood
        self._model = model
        self._places = places
        self._centre, self._lower, self._upper = likelihood.parameters_and_limits(model, places)
        # What the record leaves open may vary by about a factor of e; a dead time, by its length.
        paths = [model.paths[place] for place in places]
        widths = [np.append(1 + path.dead_time, np.ones(len(path.shape) - 1)) for path in paths]
        prior = np.diag(np.concatenate([*widths, np.ones(model.noise.size)]) ** -2.0)
        self._precision_root = linalg.cholesky(model.curvature + prior)

    def draw(self, rng: np.random.Generator) -> tuple[LagPath, ...]:
        """Draw the shapes and then the numerators of the paths, and return those paths."""
        white = rng.normal(size=len(self._centre))
        error = linalg.solve_triangular(self._precision_root, white, check_finite=False)
        worst_criterion = self._model.criterion + 2 * white @ white + 2
        for share in PULL_FACTOR ** np.arange(MOST_PULLS):
            parameters = (self._centre + share * error).clip(self._lower, self._upper)
            drawn = self._model.with_parameters(self._places, parameters)
            regression = self._likelihood.regression(drawn)
            if self._likelihood.criterion(drawn, regression) < worst_criterion:
                break
        numerators = rng.multivariate_normal(
            regression.numerators, regression.covariance, check_valid="ignore"
        )
        complete = drawn.paths_with(numerators)
        return tuple(complete[place] for place in self._places)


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
    counterparts = (paths[output][place] for paths in others)
    target = next((other for other in counterparts if other.form == path.form), None)
    if target is None:
        return path
    shape = path.shape + shift * (target.shape - path.shape)
    shape[0] = max(shape[0], 0.0)  # a dead time cannot be negative
    numerator = path.numerator + shift * (target.numerator - path.numerator)
    return replace(path, shape=shape, numerator=numerator)

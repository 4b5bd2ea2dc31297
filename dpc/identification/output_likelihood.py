"""How well given lags and dead times explain one output, by its one-step errors.

    y = Σ G u + level + free response + H e

G is a `LagPath` from each input, and H is the noise filter of `process_noise`. With H, feedback
does not bias the fit. The numerators of G enter linearly, and so do each record's level and free
response, which are the nuisances. All of these are solved for inside the residual. The nuisances
are integrated out of the likelihood, or a zero of H on the unit circle would mimic them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import optimize, signal

from dpc.common.arrays import Array
from dpc.data.resolution import sensor_resolution
from dpc.identification.lags import Form, LagPath
from dpc.identification.process_noise import NOISE_LIMITS, whitening_filter

#: The innovations are taken as at least this share of the output's deviation, so that exact data
#: do not call for ever more terms.
NOISE_FLOOR = 1e-3
#: A path must lower the criterion by this, since the best of many dead times fits noise well.
PATH_PENALTY = 10.0
#: A dead time beyond this many samples counts against a path, for the same reason.
USUAL_DEAD_TIME = 30
#: In the lenient criterion, each parameter counts only this much against a model.
LENIENT_PARAMETER_PENALTY = 2.5


@dataclass(frozen=True, eq=False)
class OutputModel:
    """The model of one output: a path from each input that acts on it, and a noise filter."""

    paths: tuple[LagPath, ...]
    noise: Array  # the filter's parameters; see `process_noise`
    starts_at_rest: bool
    criterion: float = np.inf  # Schwarz's, once it is fitted; the lower, the better
    curvature: Array | None = None  # of half the criterion, over the parameters that were fitted

    @cached_property
    def whitening(self) -> tuple[Array, Array]:
        """The numerator and the denominator of the inverse noise filter."""
        return whitening_filter(tuple(self.noise))

    @property
    def numerator_sizes(self) -> list[int]:
        """The number of coefficients in each path's numerator."""
        return [1 + path.form.has_zero for path in self.paths]

    @property
    def parameter_count(self) -> int:
        """The number of parameters in all paths and in the noise filter."""
        shapes = sum(len(path.shape) for path in self.paths)
        return shapes + sum(self.numerator_sizes) + self.noise.size

    def with_path(self, place: int, path: LagPath) -> "OutputModel":
        """Return a copy with `path` at this `place`; the place after the last one adds a path."""
        return replace(self, paths=(*self.paths[:place], path, *self.paths[place + 1 :]))

    def without_path(self, place: int) -> "OutputModel":
        """Return a copy without the path at this `place`."""
        return replace(self, paths=(*self.paths[:place], *self.paths[place + 1 :]))

    def with_parameters(self, places: Sequence[int], parameters: Array) -> "OutputModel":
        """Return an unfitted copy with `parameters` for the shapes at `places` and the noise."""
        paths = list(self.paths)
        for place in places:
            path = paths[place]
            paths[place] = LagPath(path.input, path.form, parameters[: len(path.shape)])
            parameters = parameters[len(path.shape) :]
        return OutputModel(tuple(paths), parameters, self.starts_at_rest)

    def paths_with(self, numerators: Array) -> tuple[LagPath, ...]:
        """Return the paths, each with its share of these `numerators`."""
        shares = np.split(numerators, np.cumsum(self.numerator_sizes, dtype=int))
        pairs = zip(self.paths, shares, strict=False)
        return tuple(replace(path, numerator=share) for path, share in pairs)


class Regression(NamedTuple):
    """The linear part of a fit: the numerators and the nuisances, for given shapes and noise."""

    residuals: Array  # their sum of squares is least at the greatest likelihood
    innovations: Array
    numerators: Array  # of all paths, one after the other
    covariance: Array  # of the numerators
    regressors: Array  # whitened; those of the paths come first
    nuisances: Array  # the weights of the other regressors, (records, any)


class _PathRows:
    """The regressors that one path adds in one record. Most fits leave them unchanged."""

    def __init__(self, path: LagPath, u: Array, input_size: float) -> None:
        """Simulate `path` under its input `u`, whose standard deviation is `input_size`."""
        self._path = path
        self._input_size = input_size
        both = path.unit_responses(np.array([u, np.ones(len(u))]))
        self.responses = both[:, 0]
        self._step = both[0, 1]

    @cached_property
    def earlier_input(self) -> Array:
        """The answer to an input that differed before the record began, scaled to a usual one."""
        # An earlier input lies as far off as the inputs vary; an integrator makes much of that.
        size = self.responses[0].std() / (self._input_size or 1)
        largest = np.abs(self._step).max()
        return self._step / (min(size, largest) or largest or 1)

    @cached_property
    def earlier_states(self) -> Array:
        """The decay of each of the path's lags from a state that is not at rest."""
        return self._path.free_responses(len(self._step))


class OutputLikelihood:
    """The records of one output and of all inputs, and how well a model explains them.

    Each record's inputs are given as deviations from where they were before it began. `on_fit` is
    called before each fit, so that a progress bar can move.
    """

    def __init__(
        self, inputs: list[Array], outputs: list[Array], on_fit: Callable[[], None]
    ) -> None:
        self.inputs = inputs
        self.outputs = [y - y[0] for y in outputs]
        self.samples = sum(map(len, outputs))
        self.longest_record = max(map(len, outputs))
        size = np.concatenate(self.outputs).std() or 1.0
        # A coarse sensor at rest has no noise, but it tells no more than its resolution.
        self.noise_floor = max(NOISE_FLOOR * size, sensor_resolution(np.concatenate(outputs)) / 4)
        jitter = np.concatenate([np.diff(y, 2) for y in outputs]).std() / np.sqrt(6)
        self._nuisance_precision = (max(jitter, self.noise_floor) / (3 * size)) ** 2
        self._input_sizes = [[row.std() for row in u] for u in inputs]
        self._cached_rows = lru_cache(64)(self._simulate_path)
        self._on_fit = on_fit

    @property
    def input_count(self) -> int:
        """The number of inputs that may act on the output."""
        return len(self.inputs[0])

    def regression(self, model: OutputModel) -> Regression:
        """Solve for the numerators and the nuisances that suit the shapes and noise of `model`."""
        rows = self._whitened_rows(model)
        y, X = rows[0], rows[1:]
        n = sum(model.numerator_sizes)
        precision = self._nuisance_precision
        gram = X @ rows.T  # its first column is X y, and the others are X Xᵀ
        ridge = 1e-11 * np.diag(gram, 1) + np.where(np.arange(len(X)) < n, 1e-200, precision)
        inverse = np.linalg.inv(gram[:, 1:] + np.diag(ridge))
        weights = inverse @ gram[:, 0]
        innovations = y - weights @ X
        shrunk_nuisances = np.sqrt(precision) * weights[n:]
        floor = self.noise_floor * np.sqrt(self.samples)
        terms = np.concatenate([innovations, shrunk_nuisances, [floor]])
        log_volume = np.linalg.slogdet((gram[n:, 1 + n :] + np.diag(ridge[n:])) / precision)[1]
        return Regression(
            residuals=terms * np.exp(log_volume / (2 * self.samples)),
            innovations=innovations,
            numerators=weights[:n],
            covariance=inverse[:n, :n] * (terms @ terms) / max(self.samples - len(X), 1),
            regressors=X,
            nuisances=weights[n:].reshape(len(self.outputs), -1),
        )

    def fitted_paths(self, model: OutputModel) -> tuple[LagPath, ...]:
        """Return the paths of `model`, complete with their best numerators."""
        return model.paths_with(self.regression(model).numerators)

    def fit(self, model: OutputModel, places: Sequence[int] | None = None) -> OutputModel:
        """Optimise the noise of `model` and the shapes of its paths at `places`; by default all."""
        self._on_fit()
        places = range(len(model.paths)) if places is None else places
        start, lower, upper = self.parameters_and_limits(model, places)
        curvature = np.zeros((0, 0))
        if len(start):
            size = np.linalg.norm(self.regression(model).residuals)

            def scaled_residuals(parameters: Array) -> Array:
                moved = model.with_parameters(places, parameters.clip(lower, upper))
                return self.regression(moved).residuals / size

            solution = optimize.least_squares(
                scaled_residuals,
                start.clip(lower + 1e-3, upper - 1e-3),
                bounds=(lower, upper),
                ftol=0.1 / self.samples,
                gtol=1e-10,
                max_nfev=25,
            )
            model = model.with_parameters(places, solution.x.clip(lower, upper))
            curvature = self.samples * solution.jac.T @ solution.jac / (2 * solution.cost)
        criterion = self.criterion(model, self.regression(model))
        return replace(model, criterion=criterion, curvature=curvature)

    def criterion(self, model: OutputModel, regression: Regression) -> float:
        """Return Schwarz's criterion (BIC) for `model`, with a further penalty for each path."""
        misfit = self.samples * np.log(regression.residuals @ regression.residuals / self.samples)
        # An integrator beside lags, or a very late effect, is more often a drift of the load.
        is_mixed = len({path.form.integrates for path in model.paths}) > 1
        lateness = sum(np.log10(max(path.dead_time / USUAL_DEAD_TIME, 1)) for path in model.paths)
        paths = len(model.paths) + is_mixed + lateness
        return misfit + model.parameter_count * np.log(self.samples) + PATH_PENALTY * paths

    def lenient_criterion(self, model: OutputModel) -> float:
        """Return the criterion of a fitted `model` with a smaller penalty for each parameter.

        Schwarz's favours few terms. A design must also allow for those that it cannot prove.
        """
        relief = np.log(self.samples) - LENIENT_PARAMETER_PENALTY
        return model.criterion - relief * model.parameter_count

    def parameters_and_limits(self, model: OutputModel, places: Sequence[int]) -> Array:
        """Return three rows: the shapes at `places` and then the noise, and their limits."""
        paths = [model.paths[place] for place in places]
        shapes = [np.vstack([path.shape, path.shape_limits(self.longest_record)]) for path in paths]
        return np.hstack([*shapes, [model.noise, *NOISE_LIMITS[:, : model.noise.size]]])

    def disturbance(self, model: OutputModel) -> Array:
        """Return the first record's output, less what its inputs and its first state caused."""
        regression = self.regression(model)
        first_free = 1 + len(model.paths)  # after the level and the answers to earlier inputs
        caused = [self._path_rows(path)[0].responses for path in model.paths]
        free = np.vstack(self._nuisance_rows(model, 0))[first_free:]
        rows = np.vstack([*caused, free])
        weights = np.append(regression.numerators, regression.nuisances[0, first_free:])
        return self.outputs[0] - weights @ rows

    def _whitened_rows(self, model: OutputModel) -> Array:
        """Return the whitened output, the paths' responses and each record's nuisances, as rows.

        The records lie end to end, and a record's nuisances are zero outside it.
        """
        D, C = model.whitening
        blocks = []
        for k, y in enumerate(self.outputs):
            responses = [self._path_rows(path)[k].responses for path in model.paths]
            raw = np.concatenate([y[None], *responses, *self._nuisance_rows(model, k)])
            blocks.append(signal.lfilter(D, C, raw))
        if len(blocks) == 1:
            return blocks[0]
        shared = 1 + sum(model.numerator_sizes)
        per_record = len(blocks[0]) - shared
        rows = np.zeros((shared + per_record * len(blocks), self.samples))
        first = 0
        for k, block in enumerate(blocks):
            samples = slice(first, first + block.shape[1])
            rows[:shared, samples] = block[:shared]
            rows[shared + k * per_record :][:per_record, samples] = block[shared:]
            first = samples.stop
        return rows

    def _path_rows(self, path: LagPath) -> list[_PathRows]:
        """Return the regressors of `path` in each record."""
        return self._cached_rows(path.input, path.form, path.shape.tobytes())

    def _simulate_path(self, source: int, form: Form, shape: bytes) -> list[_PathRows]:
        """Simulate a path of this `form` and `shape` from the input `source`, in each record."""
        path = LagPath(source, form, np.frombuffer(shape))
        pairs = zip(self.inputs, self._input_sizes, strict=True)
        return [_PathRows(path, u[source], sizes[source]) for u, sizes in pairs]

    def _nuisance_rows(self, model: OutputModel, record: int) -> list[Array]:
        """Return blocks of the regressors of one `record` that no controller needs to know.

        They are its level and, unless it starts at rest, the answers to earlier inputs and states.
        """
        blocks: list[Array] = [np.ones((1, len(self.outputs[record])))]
        if not model.starts_at_rest:
            paths = [self._path_rows(path)[record] for path in model.paths]
            blocks += [path.earlier_input[None] for path in paths]
            blocks += [path.earlier_states for path in paths]
        return blocks

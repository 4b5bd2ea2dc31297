"""How well given lags and dead times explain one output, by its one-step errors.

    y = Σ G u + load steps + level + free response + H e

G is a `LagPath` from each input, and H is the noise filter of `process_noise`. With H, feedback
does not bias the fit. The numerators of G and the sizes of the load steps enter linearly, and so do
each record's level and free response, which are the nuisances. All of these are solved for inside
the residual. The nuisances are integrated out of the likelihood, or a zero of H on the unit circle
would mimic them.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import signal
from scipy.linalg import lapack

from dpc.common.arrays import Array
from dpc.data.resolution import sensor_resolution
from dpc.identification.knowledge import OutputKnowledge
from dpc.identification.lags import Form, LagPath
from dpc.identification.least_squares import minimise
from dpc.identification.old_controller import OldController
from dpc.identification.output_model import OutputModel
from dpc.identification.plausibility import has_outsized_lead, oddness
from dpc.identification.process_noise import NOISE_LIMITS, white_noise_gain
from dpc.identification.valves import Valve

#: The innovations are taken as at least this share of the output's deviation, so that exact data
#: do not call for ever more terms.
NOISE_FLOOR = 1e-3
#: A path, a load step or a valve must lower the criterion by this, since the best of many dead
#: times or widths fits noise well.
TERM_PENALTY = 10.0
#: A dead time beyond this many samples counts against a path, for the same reason.
USUAL_DEAD_TIME = 30
#: In the lenient criterion, each parameter counts only this much against a model.
LENIENT_PARAMETER_PENALTY = 2.5
#: There, an effect of a further input is also spared this much of its penalty, since most act.
COUPLING_RELIEF = 5.0
#: If no input moves in this many first samples, the plant has most likely rested before.
RESTING_SAMPLES = 8
#: This is added to the criterion of a model that is ruled out, so that any other is preferred.
RULED_OUT = 1e6
#: An output integrates only if a slope is this many standard errors from zero.
SLOPE_STANDARD_ERRORS = 3.0
#: A fit ends when a step lowers the criterion by less than this.
CRITERION_TOLERANCE = 0.1
#: One step of a fit changes the logarithm of a time or of a noise by at most this.
LONGEST_LOG_STEP = 1.5
#: Derivatives are taken over this share of a parameter's longest step.
DERIVATIVE_SHARE = 1e-5


class Regression(NamedTuple):
    """The linear part of a fit: the numerators and the nuisances, for given shapes and noise."""

    model: OutputModel
    residuals: Array  # their sum of squares is least at the greatest likelihood
    innovations: Array
    weights: Array  # the numerators of all paths and load steps, and then each record's nuisances
    inverse: Array  # of the regressors' products
    regressors: Array  # whitened, in the order of the weights
    scale: float  # of the residuals over the innovations
    variance: float  # of the innovations

    @property
    def numerators(self) -> Array:
        """The numerators of the paths and then of the load steps, one after the other."""
        return self.weights[: sum(self.model.numerator_sizes)]

    @property
    def covariance(self) -> Array:
        """The covariance of the `numerators`."""
        count = sum(self.model.numerator_sizes)
        return self.inverse[:count, :count] * self.variance

    @property
    def paths(self) -> tuple[LagPath, ...]:
        """The paths from the inputs, complete with their best numerators."""
        return self.model.completed(self.weights)[: len(self.model.paths)]


class _PathRows:
    """The regressors that one path adds in one record. Most fits leave them unchanged."""

    def __init__(self, path: LagPath, u: Array, input_size: float) -> None:
        """Simulate `path` under its input `u`, whose standard deviation is `input_size`."""
        self._path = path
        self._input_size = input_size
        self.responses = path.unit_responses(u)

    @cached_property
    def earlier(self) -> Array:
        """The answer to an input that differed before the record began, and each lag's decay."""
        response = self.responses[0]
        step = self._path.unit_steps(len(response))[:1]
        # An earlier input lies as far off as the inputs vary; an integrator makes much of that.
        variance = response @ response / len(response) - (response.sum() / len(response)) ** 2
        size = math.sqrt(max(variance, 0)) / (self._input_size or 1)
        largest = np.abs(step).max()
        step /= min(size, largest) or largest or 1
        return np.concatenate([step, self._path.free_responses(len(response))])


class OutputLikelihood:
    """The records of one output and of all inputs, and how well a model explains them.

    Each record's inputs are given as deviations from where they were before it began. Models keep
    to the user's `knowledge`, and must be stable under any `old_controller`. `on_fit` is called
    before each fit, so that a progress bar can move.

    If the outputs are averages, `averaged_noise` is the variance that this took out. It counts as
    if it were still there, so that the model is that of the same samples without averaging.
    """

    def __init__(
        self,
        inputs: list[Array],
        outputs: list[Array],
        knowledge: OutputKnowledge,
        averaged_noise: float,
        old_controller: OldController | None,
        on_fit: Callable[[], None],
    ) -> None:
        self.inputs = inputs
        self.outputs = [y - y[0] for y in outputs]
        self.knowledge = knowledge
        self.samples = sum(map(len, outputs))
        self.longest_record = max(map(len, outputs))
        self.input_ranges = np.max([np.ptp(u, axis=1) for u in inputs], axis=0)
        size = np.concatenate(self.outputs).std() or 1.0
        self.resolution = sensor_resolution(np.concatenate(outputs))
        # A coarse sensor at rest has no noise, but it tells no more than its resolution.
        self.noise_floor = max(NOISE_FLOOR * size, self.resolution / 4, math.sqrt(averaged_noise))
        self.averaged_noise = averaged_noise
        jitter = np.concatenate([np.diff(y, 2) for y in outputs]).std() / np.sqrt(6)
        self._nuisance_precision = (max(jitter, self.noise_floor) / (3 * size)) ** 2
        self._input_sizes = [[row.std() for row in u] for u in inputs]
        self._levels = [np.ones((1, len(y))) for y in outputs]
        self.seems_to_rest = all(map(_begins_quietly, inputs, self.outputs))
        self._old_controller = old_controller
        self._cached_rows = lru_cache(64)(self._simulate_path)
        self._cached_steps = lru_cache(16)(self._simulate_load)
        self.stems = lru_cache(16)(self._stems)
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
        known_gains = self.knowledge.gains_by_numerator(model.paths)
        for place, gain in known_gains.items():
            y -= gain * X[place]
            X[place] = 0
        precision = self._nuisance_precision
        gram = X @ X.T
        diagonal = gram.reshape(-1)[:: len(X) + 1]
        diagonal *= 1 + 1e-11
        diagonal[:n] += 1e-200
        diagonal[n:] += precision
        inverse = np.linalg.inv(gram)
        weights = inverse @ (X @ y)
        innovations = y - weights @ X
        for place, gain in known_gains.items():
            weights[place] = gain
            inverse[place, place] = 0
        floor = self.noise_floor * math.sqrt(self.samples * white_noise_gain(*model.whitening))
        terms = np.concatenate([innovations, math.sqrt(precision) * weights[n:], [floor]])
        root = lapack.dpotrf(gram[n:, n:] / precision)[0].diagonal()
        scale = math.exp(
            (np.log(np.abs(root)).sum() + oddness(model, self.longest_record) / 2) / self.samples
        )
        variance = float(terms @ terms) / max(self.samples - len(X), 1)
        return Regression(model, terms * scale, innovations, weights, inverse, X, scale, variance)

    def fit(
        self, model: OutputModel, places: Sequence[int] | None = None, goal: float = np.inf
    ) -> OutputModel:
        """Optimise the shapes of the paths at `places`, by default all, and the rest of `model`.

        The fit ends early if it is clear that its criterion will stay above any `goal`.
        """
        self._on_fit()
        model = model.with_paths([self.knowledge.conformed(path) for path in model.paths])
        moved = range(len(model.paths)) if places is None else places
        limits = self.limits(model, moved)
        _, regression = minimise(
            lambda parameters: self.regression(model.with_parameters(moved, parameters)),
            lambda _, regression: self._derivatives(regression, moved, limits),
            model.parameters(moved),
            limits,
            CRITERION_TOLERANCE / self.samples,
            self.samples * math.exp(min((goal - self._penalty(model)) / self.samples, 700)),
        )
        return replace(regression.model, criterion=self.criterion(regression))

    def curvature(self, regression: Regression) -> Array:
        """Return the curvature of half the criterion, over all parameters of a fitted model."""
        places = range(len(regression.model.paths))
        jacobian = self._derivatives(regression, places, self.limits(regression.model, places))
        return self.samples * jacobian @ jacobian.T / (regression.residuals @ regression.residuals)

    def misfit(self, regression: Regression) -> float:
        """Return minus twice the logarithm of the likelihood of a `regression`, plus a constant."""
        return self.samples * math.log(regression.residuals @ regression.residuals / self.samples)

    def criterion(self, regression: Regression) -> float:
        """Return Schwarz's criterion (BIC) for a `regression`, with a penalty for each term."""
        paths = regression.paths
        is_ruled_out = not self.allows(paths) or _has_idle_integrator(regression)
        penalty = self._penalty(regression.model) + TERM_PENALTY * any(
            map(has_outsized_lead, paths)
        )
        return self.misfit(regression) + penalty + RULED_OUT * is_ruled_out

    def _penalty(self, model: OutputModel) -> float:
        """Return what the parameters and the terms of `model` add to its criterion."""
        lateness = sum(math.log10(max(path.dead_time / USUAL_DEAD_TIME, 1)) for path in model.paths)
        terms = len(model.paths) + len(model.loads) + len(model.valves) + lateness
        terms += self.seems_to_rest and not model.starts_at_rest
        return model.parameter_count * math.log(self.samples) + TERM_PENALTY * terms

    def simulation_errors(self, regression: Regression) -> Array:
        """Return what a simulation of a `regression`'s model misses, in all records end to end."""
        errors = []
        for record, weights in enumerate(self._record_weights(regression)):
            rows = self._rows(regression.model, record)
            trend = "linear" if regression.model.integrates else "constant"
            errors.append(signal.detrend(rows[0] - weights @ rows[1:], type=trend))
        return np.concatenate(errors)

    def lenient_criterion(self, model: OutputModel) -> float:
        """Return the criterion of a fitted `model` with a smaller penalty for each parameter.

        Schwarz's favours few terms. A design must also allow for those that it cannot prove.
        """
        relief = np.log(self.samples) - LENIENT_PARAMETER_PENALTY
        couplings = max(len({path.input for path in model.paths}) - 1, 0)
        return model.criterion - relief * model.parameter_count - COUPLING_RELIEF * couplings

    def allows(self, paths: Sequence[LagPath]) -> bool:
        """Say whether complete `paths` have the known signs, and the old loop would be stable."""
        if not self.knowledge.allows(paths):
            return False
        return self._old_controller is None or self._old_controller.stabilises(paths)

    def limits(self, model: OutputModel, places: Sequence[int]) -> Array:
        """Return three rows for the parameters of `model`: least, greatest and longest step."""
        blocks = []
        for path in (model.paths[place] for place in places):
            bounds = self.knowledge.narrowed(path, path.shape_limits(self.longest_record))
            blocks.append(np.vstack([bounds, _longest_steps(path)]))
        for load in model.loads:
            bounds = load.path.shape_limits(self.longest_record)
            bounds[1, 0] = len(self.outputs[load.record]) - 2
            blocks.append(np.vstack([bounds, _longest_steps(load.path)])[:, : len(load.parameters)])
        for valve in model.valves:
            widths = np.multiply([0, 0.8, 0.1], self.input_ranges[valve.input])
            blocks.append(np.column_stack([widths, [0, 0, 1] if valve.slips else [-1, 1, 1]]))
        noise = np.vstack([NOISE_LIMITS, [LONGEST_LOG_STEP] * 3])
        return np.hstack([*blocks, noise[:, : model.noise.size]])

    def disturbance(self, regression: Regression) -> Array:
        """Return the first record's output, less what its inputs and its first state caused."""
        model = regression.model
        weights = self._record_weights(regression)[0]
        shared = len(regression.numerators)
        weights[sum(model.numerator_sizes[: len(model.paths)]) : shared + 1] = 0  # loads and level
        first_row = shared + 1
        for path in () if model.starts_at_rest else model.paths:
            weights[first_row] = 0  # the answer to an earlier input lasts
            first_row += 1 + path.form.lags
        return self.outputs[0] - weights @ self._rows(model, 0)[1:]

    def _derivatives(self, regression: Regression, places: Sequence[int], limits: Array) -> Array:
        """Return a row for each parameter, with the derivative of the residuals of a `regression`.

        For all but the noise it is Kaufman's: the change of the fitted output at fixed weights,
        less what other weights would make up for.
        """
        model = regression.model
        parameters = model.parameters(places)
        steps = DERIVATIVE_SHARE * limits[2]
        nudged = [model.with_parameters(places, moved) for moved in parameters + np.diag(steps)]
        shapes = len(parameters) - model.noise.size
        jacobian = np.zeros((len(parameters), len(regression.residuals)))
        for k in range(shapes, len(parameters)):
            jacobian[k] = self.regression(nudged[k]).residuals - regression.residuals
        if shapes:
            blocks = []
            for record, weights in enumerate(self._record_weights(regression)):
                fitted = np.array(
                    [weights @ self._rows(other, record)[1:] for other in (model, *nudged[:shapes])]
                )
                blocks.append(signal.lfilter(*model.whitening, fitted[1:] - fitted[0]))
            changes = np.hstack(blocks)
            made_up = changes @ regression.regressors.T @ regression.inverse
            nuisances = made_up[:, len(regression.numerators) :]
            jacobian[:shapes, : self.samples] = made_up @ regression.regressors - changes
            jacobian[:shapes, self.samples : -1] = -math.sqrt(self._nuisance_precision) * nuisances
            jacobian[:shapes] *= regression.scale
            odd = [oddness(other, self.longest_record) for other in (model, *nudged[:shapes])]
            growth = np.subtract(odd[1:], odd[0]) / (2 * self.samples)
            jacobian[:shapes] += np.outer(growth, regression.residuals)
        return jacobian / steps[:, None]

    def _record_weights(self, regression: Regression) -> list[Array]:
        """Return for each record the numerators of a `regression`, and then its nuisances."""
        numerators = regression.numerators
        nuisances = regression.weights[len(numerators) :].reshape(len(self.outputs), -1)
        return [np.concatenate([numerators, of_record]) for of_record in nuisances]

    def _whitened_rows(self, model: OutputModel) -> Array:
        """Return the whitened `_rows` of all records.

        The records lie end to end, and a record's nuisances are zero outside it.
        """
        blocks = [self._rows(model, k) for k in range(len(self.outputs))]
        if model.noise.size:
            blocks = [signal.lfilter(*model.whitening, block) for block in blocks]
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

    def _rows(self, model: OutputModel, record: int) -> Array:
        """Return one `record`'s output, the paths' and the loads' responses, and its nuisances.

        The nuisances are its level and, unless it starts at rest, the answers to what came before.
        """
        paths = [
            self._cached_rows(
                path.input, path.form, path.shape.tobytes(), model.valve_of(path.input)
            )[record]
            for path in model.paths
        ]
        blocks = [self.outputs[record][None], *(path.responses for path in paths)]
        for load in model.loads:
            steps = self._cached_steps(load.path.form, load.path.shape.tobytes(), record)
            blocks.append(steps if load.record == record else 0 * steps)
        blocks.append(self._levels[record])
        if not model.starts_at_rest:
            blocks += [path.earlier for path in paths]
        return np.concatenate(blocks)

    def _simulate_path(
        self, source: int, form: Form, shape: bytes, valve: Valve | None
    ) -> list[_PathRows]:
        """Simulate a path of this `form` and `shape` from the input `source`, in each record."""
        path = LagPath(source, form, np.frombuffer(shape))
        pairs = zip(self.stems(source, valve), self._input_sizes, strict=True)
        return [_PathRows(path, stem, sizes[source]) for stem, sizes in pairs]

    def _simulate_load(self, form: Form, shape: bytes, record: int) -> Array:
        """Simulate a load step of this `form` and `shape` over the length of one `record`."""
        return LagPath(0, form, np.frombuffer(shape)).unit_steps(len(self.outputs[record]))

    def _stems(self, source: int, valve: Valve | None) -> list[Array]:
        """Return what any `valve` passes on of the input `source`, in each record."""
        return [u[source] if valve is None else valve.stem(u[source]) for u in self.inputs]


def _begins_quietly(u: Array, y: Array) -> bool:
    """Say whether the inputs `u` hold for a while at first, while the output `y` is flat."""
    first_move = int(np.argmax(np.append(u.any(axis=0), True)))
    if first_move < RESTING_SAMPLES:
        return False
    early, late = (np.median(half) for half in np.array_split(y[:first_move], 2))
    # At that rate the output would cross its whole range within the record.
    is_quick = abs(late - early) * 2 * len(y) / first_move > np.ptp(y)
    scatter = np.median(np.abs(np.diff(y[:first_move]))) / math.sqrt(first_move)
    return not (is_quick and abs(late - early) > 6 * scatter)


def _longest_steps(path: LagPath) -> list[float]:
    """Return how far one step of a fit may move each entry of the shape of `path`."""
    return [2 + path.response_time / 2, *[LONGEST_LOG_STEP] * path.form.lags]


def _has_idle_integrator(regression: Regression) -> bool:
    """Say whether a model integrates, but zeros all but cancel that: it then only mimics lags."""
    model = regression.model
    if not (model.integrates and all(path.form.has_zero for path in model.paths)):
        return False
    slopes = slice(0, 2 * len(model.paths), 2)
    errors = np.sqrt(np.abs(np.diag(regression.covariance)[slopes]))
    return bool(np.all(np.abs(regression.numerators[slopes]) <= SLOPE_STANDARD_ERRORS * errors))

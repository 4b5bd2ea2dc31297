"""Fitting lags and dead times to one output, by the least one-step error.

    y = Σ G u + level + free response + H e,        H = C(q⁻¹) / D(q⁻¹)

H has the spectrum 1 + ρ / |D|² of white noise and a load that drifts. With it, feedback does not
bias the fit. The numerators, and
each record's level and free response, enter linearly and are solved for inside the residual. The
last two are integrated out of the likelihood, or a zero of H on the unit circle would mimic them.
Among the forms of G and the orders of H, Schwarz's criterion (BIC) chooses.
"""

import cmath
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple, cast

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg, optimize, signal, special

from dpc.common.arrays import Array, ones_where_zero
from dpc.data.resolution import quantum
from dpc.identification.lags import Form, LagPath

#: The innovations are taken as at least this share of the output's deviation.
NOISE_FLOOR = 1e-3
#: A form is kept as a candidate, and built on, if its criterion is within this of the best.
PLAUSIBLE = 20.0
#: In the draws, and for keeping a path, a term counts only this much against a form.
DOUBT_PER_TERM = 2.5
#: A path must lower the criterion by this, since the best of many dead times fits noise well.
PATH_PENALTY = 10.0
#: A second path from an input stands for a late effect, as of a recycle, of at least this share.
#: It must explain the second share of the variance: in a long record any misfit looks significant.
LATE_SHARE, LATE_EXPLAINS = 0.1, 0.04
#: The innovations are tested against so many earlier samples of the inputs.
TESTED_AGES = 30
#: Starting points for the noise: a load that drifts; and one that passes through a lag as well.
DRIFT, SMOOTH_DRIFT = np.array([-3.0, 1.0]), np.array([-7.0, 1.0, 0.9])
#: The limits of those three parameters.
NOISE_LIMITS = np.array([[-25, 0.05, 0.05], [8, 1, 1]])


@dataclass(frozen=True, eq=False)
class OutputModel:
    """Of one output."""

    paths: tuple[LagPath, ...]
    noise: Array  # log ρ and the roots of D; empty for white noise
    starts_at_rest: bool
    criterion: float = np.inf
    curvature: Array | None = None  # of half the criterion, over the parameters that were fitted

    @cached_property
    def whitening(self) -> tuple[Array, Array]:
        """D and C."""
        D, C = np.eye(2, 3, dtype=float)[[0, 0]]
        if not self.noise.size:
            return D, C
        # Each factor of |D|² is 1 + d² − d w, with w = z + 1 / z. C takes the inner roots.
        rho, roots = np.exp(self.noise[0]), self.noise[1:]
        middles = roots + 1 / roots
        w = middles + rho / roots
        if len(roots) == 2:
            half = cmath.sqrt(np.ptp(middles) ** 2 / 4 - rho / roots.prod())
            w = middles.mean() + np.array([half, -half])
        zeros = w / 2 - np.sqrt(w / 2 - 1 + 0j) * np.sqrt(w / 2 + 1 + 0j)
        for own, x in ((D, roots), (C, zeros)):
            own[1:] = -x.sum().real, x.prod().real * (len(x) - 1)
        return D, C

    @property
    def parameters(self) -> int:
        """Their number."""
        return self.noise.size + sum(len(x.shape) + 1 + x.form.has_zero for x in self.paths)

    @property
    def kind(self) -> tuple[int, int, bool]:
        """What the choice of forms rests on."""
        return len(self.paths), self.noise.size, self.starts_at_rest

    def with_path(self, place: int, *path: LagPath) -> "OutputModel":
        """With this path, or with none, at that place."""
        return replace(self, paths=(*self.paths[:place], *path, *self.paths[place + 1 :]))


class Regression(NamedTuple):
    """The linear part of a fit."""

    residuals: Array  # whose sum of squares is least at the greatest likelihood
    innovations: Array
    numerators: Array  # those of all paths
    covariance: Array  # theirs
    regressors: Array  # whitened; the paths' first
    nuisances: Array  # the weights of the other regressors, (records, any)


class OutputFit:
    """The search for one output. Each record's inputs count from where they were before it."""

    def __init__(self, inputs: list[Array], outputs: list[Array], starts_at_rest: bool) -> None:
        self._u, self._y = inputs, [y - y[0] for y in outputs]
        self._is_at_rest, self._longest = starts_at_rest, max(map(len, outputs))
        self.samples, size = sum(map(len, outputs)), np.concatenate(self._y).std() or 1.0
        self._floor = max(NOISE_FLOOR * size, quantum(np.concatenate(outputs)) / 4)
        jitter = np.concatenate([np.diff(y, 2) for y in outputs]).std() / np.sqrt(6)
        self._prior = (max(jitter, self._floor) / (3 * size)) ** 2  # the nuisances' precision
        self._responses = lru_cache(64)(self._responses_of)
        #: For each path of `best`, models that differ from it only there.
        self.candidates: list[list[OutputModel]] = []
        self.best = self._searched()

    def regression(self, model: OutputModel) -> Regression:
        """The numerators that suit the shapes of `model` best."""
        ends, (D, C), blocks = np.cumsum([0, *map(len, self._y)]), model.whitening, []
        for k, y in enumerate(self._y):
            paths = [self._responses(x.input, x.form, x.shape.tobytes())[k] for x in model.paths]
            blocks.append(signal.lfilter(D, C, np.vstack([y, *paths, self._nuisances(model, k)])))
        n = sum(1 + x.form.has_zero for x in model.paths)
        own = len(blocks[0]) - n - 1
        rows = np.zeros((1 + n + own * len(blocks), self.samples))
        for k, block in enumerate(blocks):
            rows[: 1 + n, ends[k] : ends[k + 1]] = block[: 1 + n]
            rows[1 + n + k * own :][:own, ends[k] : ends[k + 1]] = block[1 + n :]
        gram, X = rows[1:] @ rows.T, rows[1:]
        ridge = 1e-11 * np.diag(gram, 1) + np.where(np.arange(len(X)) < n, 1e-200, self._prior)
        inverse = np.linalg.inv(gram[:, 1:] + np.diag(ridge))
        weights = inverse @ gram[:, 0]
        errors, shrunk = rows[0] - weights @ X, np.sqrt(self._prior) * weights[n:]
        volume = np.linalg.slogdet((gram[n:, 1 + n :] + np.diag(ridge[n:])) / self._prior)[1]
        terms = np.concatenate([errors, shrunk, [self._floor * np.sqrt(self.samples)]])
        covariance = inverse[:n, :n] * (terms @ terms) / max(self.samples - len(X), 1)
        return Regression(
            terms * np.exp(volume / (2 * self.samples)),
            errors,
            weights[:n],
            covariance,
            X,
            weights[n:].reshape(len(blocks), -1),
        )

    def draws(self, count: int, rng: np.random.Generator) -> list[tuple[LagPath, ...]]:
        """Of all paths: each from its candidates' Gaussians, as often as those are plausible."""
        places = range(len(self.best.paths))
        if len({x.input for x in self.best.paths}) < len(places):  # their errors cancel in part
            model = self._fitted(self.best)
            return [self._drawn(model, places, rng) for _ in range(count)]
        each, integrates = [], any(x.form.integrates for x in self.best.paths)
        may_integrate = integrates or len(places) == 1
        for place, models in zip(places, self.candidates, strict=True):
            # An output that settles after a step in one input does so for all.
            models = [x for x in models if may_integrate or not x.paths[place].form.integrates]
            odds = special.softmax([-self._doubt(x) / 4 for x in models])
            each.append(
                [
                    self._drawn(models[k], [place], rng)[0]
                    for k in rng.choice(len(models), count, p=odds)
                ]
            )
        return [tuple(x[k] for x in each) for k in range(count)]

    def unexplained(self) -> Array:
        """The first record's output, less what its inputs and its first state have caused."""
        found, paths = self.regression(self.best), self.best.paths
        caused = [self._responses(x.input, x.form, x.shape.tobytes())[0] for x in paths]
        rows = np.vstack([*caused, self._nuisances(self.best, 0)[1 + len(paths) :]])
        return self._y[0] - np.append(found.numerators, found.nuisances[0, 1 + len(paths) :]) @ rows

    def chance_of_fit(self) -> float:
        """How often chance would let recent inputs explain as much of the innovations."""
        found, (D, C) = self.regression(self.best), self.best.whitening
        ages = min(TESTED_AGES, self.samples // (6 * (len(self._u[0]) + 1)))
        whitened = np.hstack([signal.lfilter(D, C, u) for u in self._u])
        signals = np.vstack(
            [found.innovations, whitened / ones_where_zero(whitened.std(axis=1))[:, None]]
        )
        earlier = sliding_window_view(signals, ages, axis=1)[:, :-1].transpose(0, 2, 1)
        known, e = np.vstack([earlier[0], found.regressors[:, ages:]]), found.innovations[ages:]
        left = []
        for rows in (known, np.vstack([known, *earlier[1:]])):
            rows = rows / ones_where_zero(np.linalg.norm(rows, axis=1))[:, None]
            left.append(np.sum((e - np.linalg.lstsq(rows.T, e, rcond=1e-9)[0] @ rows) ** 2))
        tested, spare = ages * len(whitened), max(len(e) - len(rows), 1)
        variance = left[1] / spare + self._floor**2
        return (
            float(special.fdtrc(tested, spare, max(left[0] - left[1], 0) / tested / variance))
            if ages
            else 1.0
        )

    @property
    def variance(self) -> float:
        """Of the innovations."""
        found = self.regression(self.best)
        spare = self.samples - len(found.regressors) - sum(len(x.shape) for x in self.best.paths)
        return max(float(found.innovations @ found.innovations) / max(spare, 1), self._floor**2)

    @property
    def worst_innovation(self) -> float:
        """In standard deviations."""
        return float(np.abs(self.regression(self.best).innovations).max() / np.sqrt(self.variance))

    def with_numerators(
        self, model: OutputModel, numerators: Array | None = None
    ) -> tuple[LagPath, ...]:
        """Its paths, complete; by default with the best numerators."""
        ends = np.cumsum([1 + x.form.has_zero for x in model.paths], dtype=int)
        each = np.split(
            self.regression(model).numerators if numerators is None else numerators, ends
        )
        return tuple(replace(x, numerator=b) for x, b in zip(model.paths, each, strict=False))

    def _drawn(
        self, model: OutputModel, places: Sequence[int], rng: np.random.Generator
    ) -> tuple[LagPath, ...]:
        """The paths at `places`, over which `model` was fitted last."""
        assert model.curvature is not None
        centre = self._parameters(model, places)[0]
        # What the record leaves open may vary by about a factor of e; a dead time, by itself.
        spreads = [
            np.append(1 + model.paths[k].dead_time, model.paths[k].shape[1:] ** 0) for k in places
        ]
        prior = np.diag(np.concatenate([*spreads, model.noise**0]) ** -2.0)
        white = rng.normal(size=len(centre))
        error = linalg.solve_triangular(linalg.cholesky(model.curvature + prior), white)
        for share in 0.7 ** np.arange(20):  # where the likelihood is far from Gaussian
            found = self.regression(drawn := self._moved(model, places, centre + share * error))
            if self._criterion(drawn, found) < model.criterion + 2 * white @ white + 2:
                break
        numerators = rng.multivariate_normal(
            found.numerators, found.covariance, check_valid="ignore"
        )
        return tuple(self.with_numerators(drawn, numerators)[k] for k in places)

    def _searched(self) -> OutputModel:
        starts = [OutputModel((), x, self._is_at_rest) for x in (DRIFT, DRIFT[:0])]
        model = min(map(self._with_lags, starts), key=_by_criterion)
        model = first = self._refined(self._with_best_noise(model))
        for j in range(len(self._u[0])):
            if (path := self._scanned(model, j)) is not None:
                more = self._fitted(model.with_path(len(model.paths), path))
                if more.criterion < model.criterion:
                    model = self._with_further_path(model, more)
        return model if model is first else self._refined(model)

    def _refined(self, model: OutputModel) -> OutputModel:
        """With the best forms for the best noise, and without paths that explain nothing."""
        for _ in range(3 if len(self._u[0]) == 1 else 2):
            swept = self._with_best_forms(model)
            if (model := self._with_best_noise(self._pruned(swept))).kind == swept.kind:
                return model
        return swept

    def _with_further_path(self, model: OutputModel, more: OutputModel) -> OutputModel:
        """`more` has one. Beside another of its input it is a zero, a late effect or drift."""
        *others, last = self.with_numerators(more)
        if not (own := [k for k, x in enumerate(others) if x.input == last.input]):
            return more
        first = others[own[0]]
        lags = np.array([-1 / x.poles.real.max() for x in (others[own[0]], last)])
        shape = [
            min(first.dead_time, last.dead_time),
            np.log(lags).mean(),
            np.log(lags.mean()) - np.log(lags).mean(),
        ]
        joined = self._fitted(
            model.with_path(own[0], LagPath(last.input, Form(2, False, True), np.array(shape)))
        )
        step, found = np.ones(self._longest), [model, joined]
        sizes = [np.abs(cast(Array, x.numerator) @ x.responses(step)).max() for x in (first, last)]
        explains = more.criterion < model.criterion - LATE_EXPLAINS * self.samples
        if explains and sizes[1] > LATE_SHARE * sizes[0] and lags[1] < self._longest / 5:
            found.append(more)
        return min(found, key=_by_criterion)

    def _with_lags(self, model: OutputModel) -> OutputModel:
        """With a lag and a dead time for each input, each sought while the others stay."""
        # In a test of one input after the other, a late copy of one looks like the next.
        near = 0.7 if len(self._u[0]) == 1 else 0.2 / len(self._u[0])
        for j in range(len(self._u[0])):
            if (path := self._scanned(model, j, True, near)) is not None:
                model = model.with_path(len(model.paths), path)
        for place in range(len(model.paths) if len(model.paths) > 1 else 0):
            path = self._scanned(model.with_path(place), model.paths[place].input, True, near)
            model = model.with_path(place, path or model.paths[place])
        model = self._fitted(model)
        for place, own in enumerate(model.paths):
            path = self._scanned(model.with_path(place), own.input, always=True)
            if path and abs(path.dead_time - own.dead_time) > 1.5:
                model = min(model, self._fitted(model.with_path(place, path)), key=_by_criterion)
        return model

    def _with_best_forms(self, model: OutputModel) -> OutputModel:
        self.candidates = []
        for place in range(len(model.paths)):
            own = model.paths[place]
            simplest = (
                own
                if own.form == Form(1)
                else self._scanned(model.with_path(place), own.input, True)
            )
            found: dict[Form, OutputModel] = {}
            starts = [own] if simplest in (own, None) else [own, simplest]
            while starts:
                path = starts.pop(0)
                fitted = self._fitted(model.with_path(place, path), [place])
                known = found.get(path.form)
                if known is None or fitted.criterion < known.criterion - 1:
                    found[path.form] = fitted
                    least = min(map(_by_criterion, found.values()))
                    if (
                        sum(path.form) < 2
                        or path.form == Form(2)
                        or fitted.criterion < least + PLAUSIBLE / 2
                    ):
                        starts += fitted.paths[place].variants()
            model = min(found.values(), key=_by_criterion)
            self.candidates.append(
                [x for x in found.values() if x.criterion < model.criterion + PLAUSIBLE]
            )
        return model

    def _with_best_noise(self, model: OutputModel) -> OutputModel:
        if not self._is_at_rest:
            other = self._fitted(replace(model, starts_at_rest=not model.starts_at_rest))
            model = min(model, other, key=_by_criterion)
        noises = [x for x in (DRIFT[:0], DRIFT, SMOOTH_DRIFT) if x.size != model.noise.size]
        others = [self._fitted(replace(model, noise=x)) for x in (*noises, model.noise)]
        return min(model, *others, key=_by_criterion)

    def _pruned(self, model: OutputModel) -> OutputModel:
        for place in reversed(range(len(model.paths))):
            fewer = self._fitted(model.with_path(place), [])
            if self._doubt(fewer) < self._doubt(model):
                model = fewer
        return model

    def _scanned(
        self, model: OutputModel, j: int, always: bool = False, reach: float = 0.7
    ) -> LagPath | None:
        """The lag and dead time from input `j` that add most to `model`, if that may matter."""
        found = self.regression(model)
        D, C = model.whitening
        reach = int(reach * self._longest) + 1
        basis = linalg.orth(
            (
                found.regressors
                / ones_where_zero(np.linalg.norm(found.regressors, axis=1))[:, None]
            ).T,
            1e-7,
        ).T
        known = np.vstack([found.innovations - basis.T @ (basis @ found.innovations), basis])
        parts, best, most = np.hsplit(known, np.cumsum([len(y) for y in self._y])[:-1]), None, 0.0
        for lag in np.geomspace(0.5, 2 * self._longest, int(2 * np.log(4 * self._longest))):
            path = LagPath(j, Form(1), np.array([0, np.log(lag)]))
            products, energy = np.zeros((len(known), reach)), np.zeros(reach)
            for u, part in zip(self._u, parts, strict=True):
                z, n = signal.lfilter(D, C, path.responses(u[j])), u.shape[1]
                padding = [(0, 0), (0, max(reach - n, 0))]
                products += np.pad(
                    signal.fftconvolve(part, z[:, ::-1], axes=1)[:, n - 1 :], padding
                )[:, :reach]
                energy += np.pad(np.cumsum(z**2, axis=1)[:, ::-1], padding)[0, :reach]
            new = energy - np.sum(products[1:] ** 2, axis=0)
            gains = products[0] ** 2 / (new.clip(0) + 1e-9 * energy[0] + 1e-300)
            if gains.max() > most:
                best = replace(path, shape=np.array([gains.argmax(), np.log(lag)]))
                most = gains.max()
        matters = self.samples * most > 2 * PATH_PENALTY * (found.residuals @ found.residuals)
        return best if always or matters else None

    def _fitted(self, model: OutputModel, places: Sequence[int] | None = None) -> OutputModel:
        """With the best noise, and the best shapes of the paths at `places`; by default of all."""
        places = range(len(model.paths)) if places is None else places
        start, lower, upper = self._parameters(model, places)
        curvature = np.zeros((0, 0))
        if len(start):
            size = np.linalg.norm(self.regression(model).residuals)
            solved = optimize.least_squares(
                lambda x: self.regression(self._moved(model, places, x)).residuals / size,
                start.clip(lower + 1e-3, upper - 1e-3),
                bounds=(lower, upper),
                ftol=0.1 / self.samples,
                gtol=1e-10,
                max_nfev=25,
            )
            model = self._moved(model, places, solved.x)
            curvature = self.samples * solved.jac.T @ solved.jac / (2 * solved.cost)
        return replace(
            model, criterion=self._criterion(model, self.regression(model)), curvature=curvature
        )

    def _criterion(self, model: OutputModel, found: Regression) -> float:
        fit = self.samples * np.log(found.residuals @ found.residuals / self.samples)
        # An integrator beside lags, or a very late effect, is more often a drift of the load.
        odd = len({x.form.integrates for x in model.paths}) > 1
        late = sum(np.log10(max(x.dead_time / TESTED_AGES, 1)) for x in model.paths)
        paths = len(model.paths) + odd + late
        return fit + model.parameters * np.log(self.samples) + PATH_PENALTY * paths

    def _doubt(self, model: OutputModel) -> float:
        """The criterion favours few terms. A design must also allow for those it cannot prove."""
        return model.criterion - (np.log(self.samples) - DOUBT_PER_TERM) * model.parameters

    def _parameters(self, model: OutputModel, places: Sequence[int]) -> Array:
        """The shapes at `places` and then the noise; and below them, their limits."""
        paths = [model.paths[k] for k in places]
        shapes = [np.vstack([x.shape, x.limits(self._longest)]) for x in paths]
        return np.hstack([*shapes, [model.noise, *NOISE_LIMITS[:, : model.noise.size]]])

    def _moved(self, model: OutputModel, places: Sequence[int], values: Array) -> OutputModel:
        paths, values = list(model.paths), values.clip(*self._parameters(model, places)[1:])
        for k in places:
            shape, values = values[: len(paths[k].shape)], values[len(paths[k].shape) :]
            paths[k] = LagPath(paths[k].input, paths[k].form, shape)
        return OutputModel(tuple(paths), values, model.starts_at_rest)

    def _responses_of(self, j: int | None, form: Form, shape: bytes) -> list[Array]:
        """To input `j` in each record, or to a step."""
        path = LagPath(0, form, np.frombuffer(shape))
        return [path.responses(np.ones(u.shape[1]) if j is None else u[j]) for u in self._u]

    def _nuisances(self, model: OutputModel, record: int) -> Array:
        """The level; and unless the plant rested, its answers to earlier inputs and states."""
        u, rows = self._u[record], [np.ones(len(self._y[record]))]
        for path in () if model.starts_at_rest else model.paths:
            key = path.form, path.shape.tobytes()
            step, own = (self._responses(j, *key)[record][0] for j in (None, path.input))
            # An earlier input lies as far off as the inputs vary; an integrator makes much of that.
            size = own.std() / (u[path.input].std() or 1)
            rows.append(step / (min(size, np.abs(step).max()) or np.abs(step).max() or 1))
        free = [x.free_responses(u.shape[1]) for x in model.paths if not model.starts_at_rest]
        return np.vstack([*rows, *free])


def _by_criterion(model: OutputModel) -> float:
    return model.criterion

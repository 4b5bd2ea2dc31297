"""The search for the model of one output: which inputs act on it, and in what forms.

It starts from one lag and a dead time for each input. It then lets each path take on terms, and
the noise take another order, for as long as Schwarz's criterion falls.
"""

from dataclasses import replace
from operator import attrgetter

import numpy as np
from scipy import linalg, signal

from dpc.common.arrays import Array, ones_where_zero
from dpc.identification.lags import LONGEST_DEAD_TIME_SHARE, Form, LagPath
from dpc.identification.output_likelihood import PATH_PENALTY, OutputLikelihood, OutputModel
from dpc.identification.process_noise import DRIFT, SMOOTH_DRIFT, WHITE

#: A form is a candidate for the draws if its criterion is within this of the best.
PLAUSIBLE_CRITERION = 20.0
#: A form is given further terms if its criterion is within this of the best.
PROMISING_CRITERION = 10.0
#: The forms are chosen at most this many times, since they depend on the noise that is chosen next.
MOST_ROUNDS = 2
#: With one input a round costs little, so there may be this many.
MOST_ROUNDS_OF_ONE_INPUT = 3
#: A second path from an input is a late effect, as of a recycle, if it has this share of the first.
LATE_EFFECT_SHARE = 0.1
#: It must also explain this share of the variance: in a long record any misfit looks significant.
LATE_EXPLAINED_SHARE = 0.04

_criterion = attrgetter("criterion")


class FormSearch:
    """The search, which runs when it is made. Its results are `best` and `candidates`."""

    def __init__(self, likelihood: OutputLikelihood, is_at_rest: bool) -> None:
        """`is_at_rest` says that the plant is known to rest before each record."""
        self._likelihood = likelihood
        self._is_at_rest = is_at_rest
        #: For each path of `best`, these are the plausible models that differ from it only there.
        self.candidates: list[list[OutputModel]] = []
        self.best = self._search()

    def _search(self) -> OutputModel:
        """Return the best model that is reached from first-order paths, with any further paths."""
        # Drift can hide a slow response, and white noise can mistake drift for one: try both.
        starts = [OutputModel((), noise, self._is_at_rest) for noise in (DRIFT, WHITE)]
        model = min(map(self._with_first_order_paths, starts), key=_criterion)
        refined = self._refine(self._with_best_noise(model))
        model = refined
        for source in range(self._likelihood.input_count):
            path, may_matter = self._scan(model, source)
            if path is None or not may_matter:
                continue
            extended = self._likelihood.fit(model.with_path(len(model.paths), path))
            if extended.criterion < model.criterion:
                model = self._judge_added_path(model, extended)
        return model if model is refined else self._refine(model)

    def _with_first_order_paths(self, model: OutputModel) -> OutputModel:
        """Return `model` with one lag and a dead time from each input, each sought in turn."""
        count = self._likelihood.input_count
        # In a test of one input after the other, a late copy of one looks like the next.
        reach = LONGEST_DEAD_TIME_SHARE if count == 1 else 0.2 / count
        for source in range(count):
            path, _ = self._scan(model, source, reach)
            if path is not None:
                model = model.with_path(len(model.paths), path)
        if len(model.paths) > 1:  # the first paths were scanned without the later ones
            for place in range(len(model.paths)):
                path, _ = self._scan(model.without_path(place), model.paths[place].input, reach)
                model = model.with_path(place, path or model.paths[place])
        model = self._likelihood.fit(model)
        # The fit cannot leap to a distant dead time, so scan again with the noise that it gave.
        for place, present in enumerate(model.paths):
            path, _ = self._scan(model.without_path(place), present.input)
            if path and abs(path.dead_time - present.dead_time) > 1.5:
                moved = self._likelihood.fit(model.with_path(place, path))
                model = min(model, moved, key=_criterion)
        return model

    def _refine(self, model: OutputModel) -> OutputModel:
        """Choose the forms, drop idle paths and choose the noise in turn, until nothing changes."""
        rounds = MOST_ROUNDS_OF_ONE_INPUT if self._likelihood.input_count == 1 else MOST_ROUNDS
        for _ in range(rounds):
            with_forms = self._with_best_forms(model)
            model = self._with_best_noise(self._without_idle_paths(with_forms))
            if _outline(model) == _outline(with_forms):
                return model
        return with_forms

    def _with_best_forms(self, model: OutputModel) -> OutputModel:
        """Return `model` with the best form for each path in turn, and note the `candidates`."""
        self.candidates = []
        for place in range(len(model.paths)):
            fits = self._fit_forms(model, place)
            model = min(fits, key=_criterion)
            limit = model.criterion + PLAUSIBLE_CRITERION
            self.candidates.append([fit for fit in fits if fit.criterion < limit])
        return model

    def _fit_forms(self, model: OutputModel, place: int) -> list[OutputModel]:
        """Fit ever richer forms for the path of `model` at `place`; return the best fit of each."""
        present = model.paths[place]
        starts = [present]
        if present.form != Form(1):  # forms only grow, so a wrong one is left by starting afresh
            simplest, _ = self._scan(model.without_path(place), present.input)
            starts += [simplest] if simplest else []
        by_form: dict[Form, OutputModel] = {}
        while starts:
            start = starts.pop(0)
            fit = self._likelihood.fit(model.with_path(place, start), [place])
            earlier = by_form.get(start.form)
            if earlier is not None and not fit.criterion < earlier.criterion - 1:
                continue
            by_form[start.form] = fit
            lowest = min(map(_criterion, by_form.values()))
            # A simple form may fit badly and still lead to the right one.
            is_simple = sum(start.form) < 2 or start.form == Form(2)
            if is_simple or fit.criterion < lowest + PROMISING_CRITERION:
                starts += fit.paths[place].richer_forms()
        return list(by_form.values())

    def _with_best_noise(self, model: OutputModel) -> OutputModel:
        """Return `model` with the best order of noise, and a guess whether it began at rest."""
        fit = self._likelihood.fit
        if not self._is_at_rest:  # a test that began at rest has fewer unknowns to blur its gain
            other_start = fit(replace(model, starts_at_rest=not model.starts_at_rest))
            model = min(model, other_start, key=_criterion)
        other_noises = [n for n in (WHITE, DRIFT, SMOOTH_DRIFT) if n.size != model.noise.size]
        fits = [fit(replace(model, noise=noise)) for noise in (*other_noises, model.noise)]
        return min(model, *fits, key=_criterion)

    def _without_idle_paths(self, model: OutputModel) -> OutputModel:
        """Return `model` without the paths that explain too little by the lenient criterion."""
        lenient = self._likelihood.lenient_criterion
        for place in reversed(range(len(model.paths))):
            smaller = self._likelihood.fit(model.without_path(place), [])
            if lenient(smaller) < lenient(model):
                model = smaller
        return model

    def _judge_added_path(self, model: OutputModel, extended: OutputModel) -> OutputModel:
        """Decide what to make of the path that `extended` adds to `model`, and return that model.

        Beside another path from the same input, it may be a zero, a late effect, or mere drift.
        """
        likelihood = self._likelihood
        *others, added = likelihood.fitted_paths(extended)
        places = [place for place, path in enumerate(others) if path.input == added.input]
        if not places:
            return extended
        first = others[places[0]]
        lags = np.array([-1 / path.poles.real.max() for path in (first, added)])
        log_time = np.log(lags).mean()
        log_damping = np.log(lags.mean()) - log_time
        shape = np.array([min(first.dead_time, added.dead_time), log_time, log_damping])
        with_zero = LagPath(added.input, Form(2, has_zero=True), shape)
        choices = [model, likelihood.fit(model.with_path(places[0], with_zero))]

        samples = likelihood.longest_record
        first_size, added_size = (np.abs(p.step_response(samples)).max() for p in (first, added))
        saving = model.criterion - extended.criterion
        is_large = added_size > LATE_EFFECT_SHARE * first_size
        if is_large and saving > LATE_EXPLAINED_SHARE * likelihood.samples:
            choices.append(extended)
        return min(choices, key=_criterion)

    def _scan(
        self, model: OutputModel, source: int, reach: float = LONGEST_DEAD_TIME_SHARE
    ) -> tuple[LagPath | None, bool]:
        """Find the first-order path from the input `source` that would add most to `model`.

        It tries a grid of lags, and every dead time up to the share `reach` of the record. Return
        the path, or None if that input adds nothing; and whether it adds enough to be worth a fit.
        """
        likelihood = self._likelihood
        regression = likelihood.regression(model)
        sizes = ones_where_zero(np.linalg.norm(regression.regressors, axis=1))
        basis = linalg.orth((regression.regressors / sizes[:, None]).T, 1e-7).T
        unexplained = regression.innovations - basis.T @ (basis @ regression.innovations)
        rows = np.vstack([unexplained, basis])
        longest = likelihood.longest_record
        dead_times = int(reach * longest) + 1
        best_path = None
        best_saving = 0.0
        for lag in np.geomspace(0.5, 2 * longest, int(2 * np.log(4 * longest))):
            path = LagPath(source, Form(1), np.array([0, np.log(lag)]))
            savings = self._savings_by_dead_time(model, path, rows, dead_times)
            if savings.max() > best_saving:
                best_path = replace(path, shape=np.array([savings.argmax(), np.log(lag)]))
                best_saving = savings.max()
        sum_of_squares = regression.residuals @ regression.residuals
        may_matter = likelihood.samples * best_saving > 2 * PATH_PENALTY * sum_of_squares
        return best_path, bool(may_matter)

    def _savings_by_dead_time(
        self, model: OutputModel, path: LagPath, rows: Array, dead_times: int
    ) -> Array:
        """Return how much squared error `path` would save `model`, with each whole dead time.

        `rows` holds what the model leaves unexplained, above a basis of its present regressors.
        """
        products = np.zeros((len(rows), dead_times))
        energy = np.zeros(dead_times)
        ends = np.cumsum([len(y) for y in self._likelihood.outputs])
        for u, part in zip(self._likelihood.inputs, np.hsplit(rows, ends[:-1]), strict=True):
            samples = u.shape[1]
            response = signal.lfilter(*model.whitening, path.unit_responses(u[path.input]))
            padding = [(0, 0), (0, max(dead_times - samples, 0))]
            correlations = signal.fftconvolve(part, response[:, ::-1], axes=1)[:, samples - 1 :]
            products += np.pad(correlations, padding)[:, :dead_times]
            energy += np.pad(np.cumsum(response**2, axis=1)[:, ::-1], padding)[0, :dead_times]
        new_energy = energy - np.sum(products[1:] ** 2, axis=0)
        return products[0] ** 2 / (new_energy.clip(0) + 1e-9 * energy[0] + 1e-300)


def _outline(model: OutputModel) -> tuple[int, int, bool]:
    """Return what the best forms depend on: the number of paths, the noise, and the start."""
    return len(model.paths), model.noise.size, model.starts_at_rest

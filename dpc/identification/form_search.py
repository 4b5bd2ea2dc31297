"""The search for the model of one output: which inputs act on it, in what forms, and what else.

It starts from one lag and a dead time for each input. It then refines the model: each path takes on
terms, the output may become an integrator, and the noise takes another order. In between it extends
the model by load steps, valves and further paths. It goes on while Schwarz's criterion falls.
"""

from dataclasses import replace
from operator import attrgetter

import numpy as np

from dpc.identification.extensions import extensions, mistakes_a_move_for_a_load
from dpc.identification.lags import LONGEST_DEAD_TIME_SHARE, Form, LagPath, path_with_lags
from dpc.identification.output_likelihood import OutputLikelihood
from dpc.identification.output_model import OutputModel
from dpc.identification.process_noise import DRIFT, WHITE
from dpc.identification.scanning import LOAD_MARGIN, Scan

#: A form is given further terms if its criterion is within this of the best.
PROMISING_CRITERION = 10.0
#: A model of another kind is followed up if it is within this; beyond it, no draw would take it.
PROMISING_KIND_CRITERION = 25.0
#: The forms are chosen at most this many times in a row, since they depend on the noise.
MOST_ROUNDS = 2
#: Up to this many paths are all fitted anew when one takes another form.
MOST_JOINT_PATHS = 2
#: The model is refined at most this many times after extensions.
MOST_REFINEMENTS = 3
#: An extension is followed up even if it raises the criterion by this.
NEAR_MISS_CRITERION = 4.0

_criterion = attrgetter("criterion")


def search_models(likelihood: OutputLikelihood, is_at_rest: bool) -> list[OutputModel]:
    """Return the best fit of each kind of model that the search meets, the very best first.

    `is_at_rest` says that the plant is known to rest before each record. Else that is found out:
    a test that began at rest has fewer unknowns to blur its gain.
    """
    search = _FormSearch(likelihood)
    best = search.run(is_at_rest or likelihood.seems_to_rest)
    if not is_at_rest:
        other_start = search.fit(replace(best, starts_at_rest=not best.starts_at_rest))
        # A wrong first guess bends the whole search, and drift or an early load then covers for it.
        is_bent = best.noise.size > 1 and likelihood.input_count > 1
        is_bent |= any(load.path.dead_time < 2 * LOAD_MARGIN for load in best.loads)
        if is_bent or other_start.criterion < best.criterion:
            best = min(best, other_start, search.run(other_start.starts_at_rest), key=_criterion)
    return [best, *(model for model in search.tried if model is not best)]


class _FormSearch:
    """The steps of the search, and the models that they have fitted."""

    def __init__(self, likelihood: OutputLikelihood) -> None:
        self._likelihood = likelihood
        self._knowledge = likelihood.knowledge
        self._tried: dict[tuple, OutputModel] = {}

    @property
    def tried(self) -> list[OutputModel]:
        """The best fit of each kind of model that the search has met."""
        return list(self._tried.values())

    def run(self, starts_at_rest: bool) -> OutputModel:
        """Return the best model that is reached from first-order paths."""
        # Drift can hide a slow response, and white noise can mistake drift for one: try both.
        starts = [OutputModel((), noise, starts_at_rest) for noise in (DRIFT, WHITE)]
        with_drift, simulated = map(self._with_first_order_paths, starts)
        relaxed = self.fit(replace(simulated, noise=with_drift.noise))
        simplest = min(with_drift, simulated, relaxed, key=_criterion)
        model = self._refine(self._with_best_noise(simplest))
        if self._likelihood.input_count > 1 and model.noise.size:
            # The drift may have taken a slow coupling for its own, which a simulation must follow.
            simulated = self._with_best_forms(simulated)
            rival = self._with_best_noise(self.fit(replace(simulated, noise=DRIFT)))
            if rival.criterion < model.criterion + PROMISING_KIND_CRITERION:
                model = min(model, self._refine(rival), key=_criterion)
        return self._extend(model)

    def _extend(self, model: OutputModel) -> OutputModel:
        """Add the terms that lower the criterion of a refined `model`, and refine it again."""
        for _ in range(MOST_REFINEMENTS):
            choices = self._extensions(model, is_refined=True)
            extended = min(choices, key=_criterion, default=None)
            # A term that just fails may still win, once the forms have been chosen to suit it.
            if extended is None or extended.criterion > model.criterion + NEAR_MISS_CRITERION:
                break
            if extended.criterion < model.criterion:
                extended = min(
                    [extended, *self._extensions(extended, is_refined=False)], key=_criterion
                )
            refined = self._refine(self._with_best_noise(extended))
            if refined.criterion > model.criterion - 1:
                return min(model, refined, key=_criterion)
            model = refined
        return model

    def _extensions(self, model: OutputModel, is_refined: bool) -> list[OutputModel]:
        """Return fits of `model` with one further term each, and keep them for the draws."""
        fits = extensions(self._likelihood, model, self._plain_rival(model), is_refined)
        return [self._noted(fit) for fit in fits]

    def fit(
        self, model: OutputModel, places: list[int] | None = None, goal: float = np.inf
    ) -> OutputModel:
        """Fit the paths of `model` at `places`, by default all, and keep it for the draws."""
        return self._noted(self._likelihood.fit(model, places, goal))

    def _noted(self, model: OutputModel) -> OutputModel:
        """Keep the fitted `model` if it is the best of its kind, and return it."""
        if mistakes_a_move_for_a_load(self._likelihood, model):
            return model
        # One form may fit in two ways, as with an inverse response in place of a dead time.
        paths = tuple((p.input, p.form, int(np.log2(p.dead_time + 2))) for p in model.paths)
        kind = paths, *_outline(model)
        self._tried[kind] = min(self._tried.get(kind, model), model, key=_criterion)
        return model

    def _plain_rival(self, model: OutputModel) -> OutputModel | None:
        """Return the best model with no zero or swing, if `model` has one: it may mimic a load."""

        def is_plain(model: OutputModel) -> bool:
            return not any(path.form.has_zero or path.swing for path in model.paths)

        if is_plain(model):
            return None
        alike = (other for other in self.tried if len(other.loads) == len(model.loads))
        return min(filter(is_plain, alike), key=_criterion, default=None)

    def _with_first_order_paths(self, model: OutputModel) -> OutputModel:
        """Return `model` with one lag and a dead time from each input, each sought in turn."""
        count = self._likelihood.input_count
        integrates = bool(self._knowledge.integrates)
        # In a test of one input after the other, a late copy of one looks like the next.
        reach = LONGEST_DEAD_TIME_SHARE if count == 1 else 0.2 / count

        def scan(model: OutputModel, source: int, reach: float) -> LagPath | None:
            return Scan(self._likelihood, model).simplest_path(source, integrates, reach)[0]

        for source in filter(self._knowledge.may_act, range(count)):
            path = scan(model, source, reach)
            if path is None and self._knowledge.must_act(source):
                path = path_with_lags(source, 0, [] if integrates else [1], integrates)
            if path is not None:
                model = model.with_path(len(model.paths), path)
        if len(model.paths) > 1:  # the first paths were scanned without the later ones
            for place, present in enumerate(model.paths):
                path = scan(model.without_path(place), present.input, reach)
                model = model.with_path(place, path or present)
        model = self.fit(model)
        # The fit cannot leap to a distant dead time, so scan again with the noise that it gave.
        for place, present in enumerate(model.paths):
            path = scan(model.without_path(place), present.input, LONGEST_DEAD_TIME_SHARE)
            if path and abs(path.dead_time - present.dead_time) > 1.5:
                model = min(model, self.fit(model.with_path(place, path)), key=_criterion)
        return model

    def _refine(self, model: OutputModel) -> OutputModel:
        """Choose the forms, drop idle terms and choose the noise in turn, until nothing changes."""
        for _ in range(MOST_ROUNDS):
            with_forms = self._with_best_kind(self._with_best_forms(model))
            model = self._with_best_noise(self._without_idle_terms(with_forms))
            if _outline(model) == _outline(with_forms):
                break
        return model

    def _with_best_kind(self, model: OutputModel) -> OutputModel:
        """Return `model`, or the same with integrators in all of its paths or in none."""
        if self._knowledge.integrates is not None or not model.paths:
            return model
        samples = self._likelihood.longest_record
        paths = [
            path.as_lag(samples) if model.integrates else path.as_integrator()
            for path in model.paths
        ]
        other = self.fit(model.with_paths(paths), goal=model.criterion + PROMISING_KIND_CRITERION)
        if other.integrates and _longest_lag(model) > samples / 2:
            # Such lags bend a ramp as a drifting load does, which the integrator's noise must hold.
            other = self._with_best_noise(other)
        if other.integrates == any(not path.form.integrates for path in other.paths):
            return model  # known lags left no room for an integrator in every path
        if other.criterion < model.criterion + PROMISING_KIND_CRITERION:
            other = self._with_best_forms(other)
        return min(model, other, key=_criterion)

    def _with_best_forms(self, model: OutputModel) -> OutputModel:
        """Return `model` with the best form for each path in turn."""
        for place in range(len(model.paths)):
            by_form = {model.paths[place].form: model}
            starts = list(model.paths[place].richer_forms(_longest_lag(model)))
            scan = Scan(self._likelihood, model.without_path(place))
            if sum(model.paths[place].form) > 1:  # forms only grow, so also start afresh
                simplest, _ = scan.simplest_path(model.paths[place].input, model.integrates)
                starts += [simplest] if simplest else []
            best = self._grow_forms(model, place, starts, by_form)
            ringing = Scan(self._likelihood, best).ringing(best.paths[place])
            if ringing and (resonant := scan.resonant_path(model.paths[place], ringing)):
                best = self._grow_forms(best, place, [resonant], by_form)
            simpler = best.paths[place].without_shortest_lag()
            if simpler and best.paths[place].lags[-1] < 1:
                best = self._grow_forms(best, place, [simpler], by_form)
            model = best
        return model

    def _grow_forms(
        self,
        model: OutputModel,
        place: int,
        starts: list[LagPath],
        by_form: dict[Form, OutputModel],
    ) -> OutputModel:
        """Fit the `starts` at one `place` of `model`, and richer forms of them; return the best.

        `by_form` holds the best fit of each form so far, and is kept up to date.
        """
        while starts:
            start = starts.pop(0)
            moved = None if len(model.paths) <= MOST_JOINT_PATHS else [place]
            goal = min(map(_criterion, by_form.values())) + PROMISING_KIND_CRITERION
            fit = self.fit(model.with_path(place, start), moved, goal)
            form = fit.paths[place].form
            if form in by_form and not fit.criterion < by_form[form].criterion - 1:
                continue
            by_form[form] = fit
            lowest = min(map(_criterion, by_form.values()))
            # A simple form may fit badly and still lead to the right one.
            is_simple = sum(form) <= 2 and not form.has_zero
            if is_simple or fit.criterion < lowest + PROMISING_CRITERION:
                starts += fit.paths[place].richer_forms(_longest_lag(fit))
        return min(by_form.values(), key=_criterion)

    def _with_best_noise(self, model: OutputModel) -> OutputModel:
        """Return `model` with the best order of noise."""
        fits = [model] if len(model.paths) <= MOST_JOINT_PATHS else [self.fit(model)]
        # A load mostly passes through the plant's own lags.
        lag = np.log(max((path.response_time for path in model.paths), default=0) + 1)
        drift = model.noise[0] if model.noise.size else DRIFT[0]
        smooth = [drift + 4, lag + 2] if model.integrates else [drift, lag]
        for noise in (WHITE, DRIFT, smooth, [drift - 2, 1.0, 0.0]):
            # Only a model that has seen some colour in its noise tries the richest.
            is_due = len(noise) < 3 or min(fits, key=_criterion).noise.size > 0
            if len(noise) != model.noise.size and is_due:
                fits.append(
                    self.fit(
                        replace(model, noise=np.array(noise)),
                        goal=model.criterion + PROMISING_KIND_CRITERION,
                    )
                )
        return min(fits, key=_criterion)

    def _without_idle_terms(self, model: OutputModel) -> OutputModel:
        """Return `model` without the load steps, valves and paths that explain too little."""
        for k in reversed(range(len(model.loads))):
            smaller = self.fit(replace(model, loads=model.loads[:k] + model.loads[k + 1 :]))
            is_mistaken = mistakes_a_move_for_a_load(self._likelihood, model)
            model = smaller if is_mistaken else min(model, smaller, key=_criterion)
        if model.valves:
            model = min(model, self.fit(replace(model, valves=())), key=_criterion)
        lenient = self._likelihood.lenient_criterion
        for place in reversed(range(len(model.paths))):
            # Load steps could stand in for the last path, and would then be all that the model has.
            is_needed = len(model.paths) == 1 and bool(model.loads)
            if not (is_needed or self._knowledge.must_act(model.paths[place].input)):
                model = min(model, self.fit(model.without_path(place), []), key=lenient)
        return model


def _longest_lag(model: OutputModel) -> float:
    """Return the longest lag of `model`, which its other paths may share as a slow mode."""
    return max((lag for path in model.paths for lag in path.lags), default=0.0)


def _outline(model: OutputModel) -> tuple[int, ...]:
    """Return what the best forms depend on: the number of each term, the noise, and the start."""
    terms = len(model.paths), len(model.loads), len(model.valves)
    return *terms, model.noise.size, model.starts_at_rest

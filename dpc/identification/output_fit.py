"""The fit of one output: its best model with what the user knows, and how well that fits."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from dpc.common.arrays import Array
from dpc.identification.contradictions import Contradiction, contradictions, imposed
from dpc.identification.form_search import search_models
from dpc.identification.knowledge import OutputKnowledge
from dpc.identification.lags import LagPath
from dpc.identification.misfit import Misfit, measure_misfit
from dpc.identification.output_likelihood import OutputLikelihood
from dpc.identification.path_draws import draw_paths
from dpc.identification.simulation_fit import best_in_simulation

#: Knowledge is looked into if it raises the criterion by this much.
CONTRADICTING_CRITERION = 20.0


class OutputFit:
    """The best model of one output, and the figures that say how well it fits."""

    def __init__(self, likelihood: OutputLikelihood, is_at_rest: bool) -> None:
        self._tried = search_models(likelihood, is_at_rest)
        self.best = best_in_simulation(likelihood, self._tried)
        self.likelihood = likelihood
        self._regression = likelihood.regression(self.best)
        is_allowed = likelihood.allows(self._regression.paths)
        self._deviance = likelihood.misfit(self._regression) if is_allowed else np.inf
        self.paths = self._regression.paths
        #: These are the paths of the load steps, each with its size.
        self.load_paths = self.best.completed(self._regression.numerators)[len(self.paths) :]
        #: This is what the user knows and the record denies.
        self.contradictions: list[Contradiction] = []
        self._imposed = OutputKnowledge()

    @classmethod
    def from_knowledge(
        cls,
        likelihood_with: Callable[[OutputKnowledge], OutputLikelihood],
        knowledge: OutputKnowledge,
        is_at_rest: bool,
    ) -> "OutputFit":
        """Fit within the user's `knowledge`, and note where the record plainly contradicts it.

        Where the knowledge is wrong or only rough, a fit would bend all else out of shape. So the
        free fit is then taken, and overwritten.
        """
        informed = cls(likelihood_with(knowledge), is_at_rest)
        if not knowledge:
            return informed
        free = cls(likelihood_with(OutputKnowledge()), is_at_rest)
        # Load steps can stand in for an effect that is denied.
        extra_loads = max(len(informed.best.loads) - len(free.best.loads), 0)
        # A known effect that the record cannot show costs parameters, but spoils no fit.
        loss = min(
            informed.best.criterion - free.best.criterion, informed._deviance - free._deviance
        )
        if loss < CONTRADICTING_CRITERION * (1 - extra_loads):
            return informed
        free.contradictions = contradictions(knowledge, free.paths)
        if not free.contradictions and loss < CONTRADICTING_CRITERION:
            return informed
        free._imposed = knowledge
        free.paths = free._with_knowledge(free.paths)
        return free

    def draws(self, count: int, rng: np.random.Generator) -> list[tuple[LagPath, ...]]:
        """Return `count` other sets of paths to this output that fit the records about as well."""
        drawn = draw_paths(self.likelihood, self._tried, self.misfit, count, rng)
        return [self._with_knowledge(paths) for paths in drawn]

    def disturbance(self) -> Array:
        """Return the first record's output, less what its inputs and its first state caused."""
        return self.likelihood.disturbance(self._regression)

    @cached_property
    def variance(self) -> float:
        """The variance of the best model's innovations, and at least that of the noise floor."""
        innovations = self._regression.innovations
        fitted = len(self._regression.regressors) + sum(len(path.shape) for path in self.paths)
        spare_samples = max(self.likelihood.samples - fitted, 1)
        variance = float(innovations @ innovations) / spare_samples + self.likelihood.averaged_noise
        return max(variance, self.likelihood.noise_floor**2)

    @property
    def worst_innovation(self) -> float:
        """The size of the largest innovation, in standard deviations."""
        return float(np.abs(self._regression.innovations).max() / np.sqrt(self.variance))

    @property
    def is_coarse(self) -> bool:
        """Whether the sensor has less noise than resolution, and so repeats itself at rest."""
        return (
            self.variance <= max(self.likelihood.resolution, 2 * self.likelihood.noise_floor) ** 2
        )

    @cached_property
    def misfit(self) -> Misfit:
        """How surely and how much the best model misses of the inputs' effects."""
        return measure_misfit(self.likelihood, self._regression)

    def _with_knowledge(self, paths: tuple[LagPath, ...]) -> tuple[LagPath, ...]:
        """Return complete `paths`, overwritten by any knowledge that the record contradicts."""
        return (
            imposed(self._imposed, paths, self.likelihood.longest_record)
            if self._imposed
            else paths
        )

"""Fitting factors on a known model to one output over one stretch of a log.

The output is taken as the model's answer to each input, times a factor; plus what is left of
earlier moves; plus white noise; plus a load that wanders at the plant's inputs. With that load in
the noise model, generalised least squares is not misled by the feedback. The load's strength is
fitted for each stretch, so one that met an upset counts for little.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, signal

from dpc.common.arrays import Array, ones_where_zero

#: A longer stretch is thinned out to about this many samples.
MOST_SAMPLES = 240
#: What is left of earlier moves is spanned by steps at this many ages before the stretch.
EARLIER_STEPS = 12
#: Directions of that span which are weaker than this share are left out.
WEAK_DIRECTION = 1e-3
#: The load's variance over the stretch is tried at these multiples of the noise's.
LOAD_STRENGTHS = np.geomspace(1e-1, 1e7, 9)
#: The step responses must be this many times as long as the stretch.
RESPONSE_FACTOR = 4


class Factors(NamedTuple):
    """The normal equations of the factors on some answers, in units of the noise."""

    information: Array
    evidence: Array
    deviance: float  # twice the negative log-likelihood at the best factors
    weights: Array  # a row for each answer: `evidence` is this times the output


@dataclass(frozen=True, eq=False)
class StretchFit:
    """One output's readings over a stretch, and its model's step responses, (samples, inputs)."""

    y: Array
    steps: Array
    commanded: list[int]

    @cached_property
    def kept(self) -> slice:
        """The samples that are fitted."""
        return slice(0, len(self.y), -(-len(self.y) // MOST_SAMPLES))

    def answers(self, u: Array, steps: Array | None = None) -> Array:
        """Return the answer to each input in `u`, (inputs, samples), by these step responses."""
        moves = np.diff(u, prepend=u[:, :1])
        responses = (self.steps if steps is None else steps)[: len(self.y)].T
        return signal.fftconvolve(moves, responses, axes=1)[:, : len(self.y)]

    def factors(self, answers: Array) -> Factors:
        """Fit a factor to each of the `answers`, with the strength of the load that suits best."""
        directions, variances = self._load_directions
        y = directions.T @ self.y[self.kept]
        X = directions.T @ answers[:, self.kept].T
        sizes = ones_where_zero(np.linalg.norm(X, axis=0))
        floor = (1e-7 * np.ptp(self.y)) ** 2 + 1e-300  # for readings without noise
        fits = []
        for strength in LOAD_STRENGTHS:
            deviations = np.sqrt(1 + strength * variances)
            whitened = X / deviations[:, None]
            best = np.linalg.lstsq(whitened / sizes, y / deviations, rcond=1e-9)[0] / sizes
            noise = np.mean((y / deviations - whitened @ best) ** 2) + floor
            deviance = len(y) * np.log(noise) + 2 * np.log(deviations).sum()
            fits.append((deviance, noise, deviations))
        deviance, noise, deviations = min(fits, key=lambda fit: fit[0])
        weights = X.T / (noise * deviations**2)
        return Factors(weights @ X, weights @ y, deviance, weights @ directions.T)

    def aligned(self, answer: Array) -> Array:
        """Return an `answer` at the output's level as the stretch opens, with any drift then."""
        samples = len(self.y)
        long_after = self.steps[2 * samples : 3 * samples]
        columns = np.column_stack(
            [np.ones(samples), long_after / ones_where_zero(np.abs(long_after).max(0))]
        )
        opening = slice(0, samples // 4)
        weights = np.linalg.lstsq(columns[opening], (self.y - answer)[opening], rcond=1e-2)[0]
        return answer + columns @ weights

    @cached_property
    def _earlier_moves(self) -> Array:
        """Columns that span a level, and the answers to moves and loads before the stretch."""
        samples = len(self.y)
        ages = np.unique(np.geomspace(1, samples, EARLIER_STEPS).astype(int)) - 1
        columns = np.hstack([self.steps[age : age + samples] for age in ages])
        columns = columns / np.tile(ones_where_zero(np.abs(self.steps[:samples]).max(0)), len(ages))
        return linalg.orth(np.column_stack([np.ones(samples), columns]), WEAK_DIRECTION)

    @cached_property
    def _load_directions(self) -> tuple[Array, Array]:
        """Orthonormal columns that no earlier move reaches, and the load's variance along each."""
        samples = len(self.y)
        lags = np.arange(samples)[self.kept, None] - np.arange(samples)
        covariance = np.zeros((len(lags), len(lags)))
        for i in self.commanded:
            from_loads = np.where(lags >= 0, self.steps[:samples, i][lags], 0)
            of_input = from_loads @ from_loads.T
            covariance += of_input / (of_input.max() or 1)
        free = linalg.null_space(self._earlier_moves[self.kept].T, 1e-9)
        variances, directions = np.linalg.eigh(free.T @ covariance @ free)
        return free @ directions, variances.clip(0)


def slowed(steps: Array, factor: float) -> Array:
    """Return the step responses `steps`, (samples, inputs), with every time `factor` as long."""
    times = np.arange(len(steps))
    return np.transpose([np.interp(times / factor, times, response) for response in steps.T])

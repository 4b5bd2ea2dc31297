"""The verdict on a loop while no bound is active."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from dpc.analysis.loop import Loop
from dpc.analysis.margins import Margins, margins
from dpc.analysis.performance import Performance
from dpc.analysis.plots import plot_review
from dpc.common.arrays import Array
from dpc.common.display import as_html, as_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: A loop is trusted if it is stable on this share of the plants that fit the record.
SURE = 0.9


@dataclass(frozen=True, eq=False)
class Review:
    """The loop while no bound is active; ``print`` it for a verdict with remedies.

    Figures are in the signals' own units. Times are in the unit of the sample time, or in samples
    where that is not known. An unstable loop has infinite errors and NaN for what needs a rest.

    Attributes
    ----------
    stable : bool
        Whether every disturbance dies out.
    poles : ndarray
        Of the plant and `linear_part` together, the slowest first.
    offset : (p, p) ndarray
        The steady error r − y per unit of set point. An output that `Q` does not weight has no set
        point, and zeros in its row and column.
    confidence : float
        The share of the plants that fit the record on which the loop is stable; 1 or 0 for a
        model or exact data.
    points : tuple of Review
        For a nonlinear plant or a `ScheduledController`: the review at each operating point. Every
        other figure is then the worst of theirs.
    point : float or None
        The level of the scheduling signal that this review is for; or the worst one.

    Examples
    --------
    >>> import control, dpc
    >>> plant = control.tf(0.1, [1, -0.9], 1)
    >>> controller = dpc.MPCController(10, 1, R_rate=1, u_bounds=(-2, 2)).fit(plant)
    >>> review = controller.review()
    >>> review.stable, round(review.sensitivity, 1)
    (True, 1.2)
    """

    stable: bool
    poles: Array = field(repr=False)
    offset: Array
    confidence: float
    _basis: str = field(repr=False)
    _best: Performance = field(repr=False)
    _drawn: Sequence[Loop] = field(repr=False)  # around other plants that fit the record
    _advise: Callable[["Review"], Sequence[str]] = field(repr=False)
    point: float | None = None
    points: tuple["Review", ...] = field(default=(), repr=False)

    @classmethod
    def of(
        cls,
        best: Performance,
        drawn: Sequence[Loop],
        basis: str,
        advise: Callable[["Review"], Sequence[str]],
    ) -> "Review":
        """`basis` names the plant of the `best` loop, and `advise` gives the remedies."""
        loop, unweighted = best.loop, list(best.layout.unweighted)
        confidence, offset = float(np.mean([x.stable for x in drawn or [loop]])), loop.offset()
        offset[unweighted] = offset[:, unweighted] = 0.0
        return cls(loop.stable, loop.poles, offset, confidence, basis, best, drawn, advise)

    @property
    def sensitivity(self) -> float:
        """The most by which feedback enlarges a disturbance; 1.4 to 2 is usual.

        With several signals it is the largest singular value on signals scaled by the record, at
        the inputs or at the outputs, whichever are fewer; or the larger of the two.
        """
        return float(self._figure(lambda x: np.array(x._best.peak), np.negative))

    @property
    def gain_margin(self) -> Array:
        """For each input, the factor on its gain, nearest to 1, that makes the loop unstable.

        The other loops stay closed. A factor below 1 means that too little gain does.
        """
        return self._figure(lambda x: x._margins.gain, lambda x: np.abs(np.log(x)))

    @property
    def phase_margin(self) -> Array:
        """For each input, the lag in degrees that makes the loop unstable; infinite if none."""
        return self._figure(lambda x: x._margins.phase, np.abs)

    @property
    def delay_margin(self) -> Array:
        """For each input, the further delay that makes the loop unstable; zero if it is."""
        delay = self._figure(lambda x: x._margins.delay, np.positive)
        return delay * self._dt if self.stable else np.zeros(len(delay))

    @property
    def settling_time(self) -> Array:
        """For each output, the time after a step in its set point until it stays within 2 %."""
        return self._figure(lambda x: x._best.settling, np.negative) * self._dt

    @property
    def overshoot(self) -> Array:
        """For each output, the share of a step in its set point by which it goes too far."""
        return self._figure(lambda x: x._best.overshoot, np.negative)

    @property
    def load_error(self) -> Array:
        """The integral of the absolute error after a unit load, for each output and input.

        It is infinite where an error stays.
        """
        return self._figure(lambda x: x._best.load_error, np.negative) * self._dt

    @property
    def input_noise(self) -> Array:
        """The standard deviation of each input that the sensors' noise causes."""
        return self._figure(lambda x: x._best.input_noise, np.negative)

    @property
    def bound_margin(self) -> Array:
        """For each output, by how much to tighten `y_bounds` against noise and loads.

        Under the record's noise and disturbances, fewer than one reading in 100 strays further.
        """
        return self._figure(lambda x: x._best.bound_margin, np.negative)

    @property
    def slow(self) -> bool:
        """Whether the loop answers a set point far more slowly than the plant could."""
        return self._best.is_slow

    @cached_property
    def remedies(self) -> tuple[str, ...]:
        """What to change. A change of options is named only if it helped when it was tried."""
        return tuple(self._advise(self))

    def plot(self, ax: "Iterable[Axes] | None" = None) -> "list[Axes]":
        """Plot a step in the set points and then a load, and the sensitivity.

        It returns the outputs' axes and then the sensitivity's. `ax` holds those p + 1, or has m
        more for the inputs before the last. Thin lines are for other plants that fit the record.
        """
        return plot_review(self._best, self._drawn, ax)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"remedies": self.remedies, "_advise": None}

    def __str__(self) -> str:
        return as_text(self._lines(), 15)

    def _repr_html_(self) -> str:
        return as_html("Review", self._lines())

    def _figure(self, of: Callable[["Review"], Array], goodness: Callable[[Array], Array]) -> Array:
        """What `of` gives; over several points, the value with the least `goodness`."""
        return of(self)

    @property
    def _verdict(self) -> str:
        verdict = "stable" if self.stable else "UNSTABLE"
        verdict += ", but NOT SURELY" * (self.stable and self.confidence < SURE)
        return verdict + ", but TOO SLOW to be of use," * self.slow

    def _lines(self) -> Iterable[tuple[str, str]]:
        radius = self._best.loop.radius
        yield "Loop", f"{self._verdict} around {self._basis}; slowest pole {radius:.4g}"
        if drawn := len(self._drawn):
            share = f"{100 * self.confidence:.0f} %"
            yield "Confidence", f"stable on {share} of {drawn} plants that fit the record"
        if self.stable:
            yield from (*self._robustness(), *self._responses())
        yield from (("Remedy", remedy) for remedy in self.remedies)
        yield "Scope", "this covers the loop only while no bound is active"

    @cached_property
    def _margins(self) -> Margins:
        return margins(self._best.loop)

    @property
    def _dt(self) -> float:
        return self._best.layout.dt or 1.0

    @property
    def _unit(self) -> str:
        return "s" if self._best.layout.dt else "samples"

    def _robustness(self) -> Iterable[tuple[str, str]]:
        yield "Sensitivity", f"peaks at {self.sensitivity:.3g}, where 1.4 to 2 is usual"
        patterns = "gain × {:.3g}", "phase {:.0f}°", f"delay {{:.3g}} {self._unit}"
        figures = np.transpose([self.gain_margin, self.phase_margin, self.delay_margin])
        for name, row in zip(self._best.layout.input_names, figures, strict=True):
            yield "Margins", f"{name}: {', '.join(map(_limit, patterns, row))}"

    def _responses(self) -> Iterable[tuple[str, str]]:
        layout, unit = self._best.layout, self._unit
        outputs, errors = layout.output_names, np.round(100 * np.diag(self.offset), 1) + 0
        for j in layout.weighted:
            over = f"{100 * self.overshoot[j]:.0f} %"
            settles = f"settles in {self.settling_time[j]:.4g} {unit}"
            answer = "does not answer" if np.isnan(self.overshoot[j]) else None
            yield "Set point", f"{outputs[j]} {answer or f'{settles}, and overshoots {over}'}"
        offsets = ", ".join(f"{outputs[j]} {errors[j]:.1f} %" for j in layout.weighted)
        yield "Steady offset", f"{offsets} of a step in its set point"
        peaks = self._figure(lambda x: x._best.load_peak, np.negative)
        for j, i in product(layout.weighted, range(layout.inputs)):
            moves = f"moves {outputs[j]} by up to {peaks[j, i]:.3g}"
            total = self.load_error[j, i]
            end = f"{total:.3g} × {unit} in all" if np.isfinite(total) else "and an error stays"
            yield "Load", f"a step of 1 on {layout.input_names[i]} {moves}, {end}"
        if self.input_noise.any():
            yield "Input noise", f"a deviation of {_listed(layout.input_names, self.input_noise)}"
        if self.bound_margin.any():
            yield "Output bounds", f"tighten by {_listed(outputs, self.bound_margin)}"


def _limit(pattern: str, margin: float) -> str:
    return pattern.format(margin) if np.isfinite(margin) else f"any {pattern.split()[0]}"


def _listed(names: Sequence[str], values: Array) -> str:
    return ", ".join(f"{value:.2g} on {name}" for name, value in zip(names, values, strict=True))

"""The verdict on a loop."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from dpc.analysis.at_limits import AtLimits
from dpc.analysis.loop import Loop
from dpc.analysis.margins import margins
from dpc.analysis.performance import Performance
from dpc.analysis.plots import SHOWN, plot_review
from dpc.common.arrays import Array
from dpc.common.display import Lines, as_html, as_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: A loop is trusted if it is stable on this share of the plants that fit the record.
SURE = 0.9
#: An operating point is named if the sensitivity peaks above this there.
FRAGILE = 4.0
#: For each figure, a function that is least where the figure is worst.
_GOODNESS: dict[str, Any] = {
    "offset": lambda x: -np.nan_to_num(np.abs(x), nan=np.inf),
    "confidence": np.positive,
    "gain_margin": lambda x: np.abs(np.log(x)),
    "phase_margin": np.abs,
    "delay_margin": np.positive,
} | dict.fromkeys(
    (
        "sensitivity",
        "worst_sensitivity",
        "settling_time",
        "overshoot",
        "load_peak",
        "load_error",
        "input_noise",
        "bound_margin",
    ),
    np.negative,
)


@dataclass(frozen=True, eq=False, repr=False)
class Review:
    """The loop while no bound is active, and at its limits; ``print`` it for a verdict.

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
    sensitivity : float
        The most by which feedback enlarges a disturbance; 1.4 to 2 is usual. With several signals
        it is the largest singular value on signals scaled by the record, at the inputs or at the
        outputs, whichever are fewer; or the larger of the two.
    worst_sensitivity : float
        The same with each input's gain a fifth up or down, in any combination; infinite if one of
        those loops is unstable.
    at_limits : AtLimits or None
        What simulated large steps showed. It is None without bounds or set points, and over
        operating points.
    gain_margin, phase_margin, delay_margin : (m,) ndarray
        For each input, with the other loops closed, what makes the loop unstable: the factor on its
        gain that is nearest to 1, the lag in degrees, and the further delay. Infinite if none does.
    settling_time, overshoot : (p,) ndarray
        After a step in each output's set point: the time until it stays within 2 %, and the share
        of the step by which it goes too far.
    load_peak, load_error : (p, m) ndarray
        After a unit load on each input: the largest error, and the integral of the absolute error,
        which is infinite where an error stays.
    input_noise : (m,) ndarray
        The standard deviation of each input that the sensors' noise causes.
    bound_margin : (p,) ndarray
        By how much to tighten `y_bounds`. Under the record's noise and disturbances, fewer than one
        reading in 100 strays further.
    slow : bool
        Whether the loop answers a set point far more slowly than the plant could.
    remedies : tuple of str
        What to change. A change of options is named only if it helped when it was tried.
    points : tuple of Review
        For a nonlinear plant or a `ScheduledController`: the review at each operating point. Every
        other figure is then the worst of theirs, and the remedies are sought for the worst point.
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
    poles: Array
    offset: Array
    confidence: float
    sensitivity: float
    gain_margin: Array
    phase_margin: Array
    delay_margin: Array
    settling_time: Array
    overshoot: Array
    load_peak: Array
    load_error: Array
    input_noise: Array
    bound_margin: Array
    slow: bool
    _basis: str  # names the plant; over operating points, the signal and its range
    _draws: int  # the number of other plants that fit the record
    _best: Performance  # this and the loops around some of those plants are for the plot
    _shown: Sequence[Loop]
    remedies: tuple[str, ...] = ()
    point: float | None = None
    points: tuple["Review", ...] = ()
    _signal: str = ""
    worst_sensitivity: float = np.nan
    at_limits: AtLimits | None = None

    @classmethod
    def from_loops(cls, best: Performance, drawn: Sequence[Loop], basis: str) -> "Review":
        """Without remedies. `basis` names the plant of the `best` loop."""
        loop, unweighted, dt = best.loop, list(best.layout.unweighted), best.layout.dt or 1.0
        confidence, offset = float(np.mean([x.stable for x in drawn or [loop]])), loop.offset()
        offset[unweighted] = offset[:, unweighted] = 0.0
        gain, phase, delay = margins(loop)
        return cls(
            stable=loop.stable,
            poles=loop.poles,
            offset=offset,
            confidence=confidence,
            sensitivity=best.peak,
            gain_margin=gain,
            phase_margin=phase,
            delay_margin=delay * dt if loop.stable else np.zeros(len(delay)),
            settling_time=best.settling * dt,
            overshoot=best.overshoot,
            load_peak=best.load_peak,
            load_error=best.load_error * dt,
            input_noise=best.input_noise,
            bound_margin=best.bound_margin,
            slow=best.is_slow,
            _basis=basis,
            _draws=len(drawn),
            _best=best,
            _shown=drawn[:SHOWN],
            worst_sensitivity=best.worst_peak,
        )

    def with_limits(self, simulated: Callable[[Performance], AtLimits | None]) -> "Review":
        """With what large steps do to the best loop."""
        return replace(self, at_limits=simulated(self._best))

    @classmethod
    def from_points(
        cls,
        signal: str,
        values: Iterable[float],
        logged: tuple[float, float],
        reviews: Sequence["Review"],
    ) -> "Review":
        """The worst of the `reviews` at these `values` of a signal, whose range was `logged`."""
        points = tuple(replace(x, point=float(at)) for x, at in zip(reviews, values, strict=True))
        worst: dict[str, Any] = {"slow": any(x.slow for x in points)}
        for name, goodness in _GOODNESS.items():
            figures = np.array([getattr(x, name) for x in points])
            least = np.take_along_axis(figures, np.argmin(goodness(figures), axis=0)[None], 0)[0]
            worst[name] = least if least.ndim else float(least)
        basis = f"{signal} from {logged[0]:.3g} to {logged[1]:.3g}"
        own = max(points, key=lambda x: (not x.stable, x.confidence < SURE, x.slow, x.sensitivity))
        return replace(own, **worst, points=points, _basis=basis, _signal=signal)

    def plot(self, ax: "Iterable[Axes] | None" = None) -> "list[Axes]":
        """Plot a step in each set point in turn and then a load, and the sensitivity.

        It returns the outputs' axes and then the sensitivity's. `ax` holds those p + 1, or has m
        more for the inputs before the last. Thin lines are for other plants that fit the record.
        """
        return plot_review(self._best, self._shown, ax)

    def __repr__(self) -> str:
        return f"<Review: {self._verdict.rstrip(',')}, sensitivity {self.sensitivity:.3g}>"

    def __str__(self) -> str:
        return as_text(self._lines(), 15)

    def _repr_html_(self) -> str:
        return as_html("Review", self._lines())

    @property
    def _verdict(self) -> str:
        verdict = "stable" if self.stable else "UNSTABLE"
        verdict += ", but NOT SURELY" if self.stable and self.confidence < SURE else ""
        return verdict + (", but TOO SLOW to be of use," if self.slow else "")

    @property
    def _unit(self) -> str:
        return "s" if self._best.layout.dt else "samples"

    def _lines(self) -> Lines:
        scope = "the loop only while no bound is active"
        if self.points:
            scope = f"{self._basis}, near rest at each point, and while no bound is active; "
            scope += "it proves nothing of the way between points"
            yield from self._at_points()
        else:
            radius = self._best.loop.radius
            yield "Loop", f"{self._verdict} around {self._basis}; slowest pole {radius:.4g}"
            if self._draws:
                share = f"{100 * self.confidence:.0f} %"
                yield "Confidence", f"stable on {share} of {self._draws} plants that fit the record"
        if self.stable:
            yield from self._figures()
        yield from (("Remedy", remedy) for remedy in self.remedies)
        if self.at_limits:
            yield from self.at_limits.lines(self._best.layout)
        else:
            yield "Scope", f"this covers {scope}"

    def _at_points(self) -> Lines:
        faults = {
            "UNSTABLE": [x for x in self.points if not x.stable],
            "NOT SURELY stable": [x for x in self.points if x.stable and x.confidence < SURE],
            "TOO SLOW": [x for x in self.points if x.slow],
            "FRAGILE": [x for x in self.points if x.stable and x.sensitivity > FRAGILE],
        }
        verdicts = (
            [f"stable at each of {len(self.points)} values of {self._signal}"]
            if self.stable
            else []
        )
        for fault, points in faults.items():
            if levels := ", ".join(f"{x.point:.3g}" for x in points):
                verdicts.append(f"{fault} at {self._signal} = {levels}")
        yield "Loop", "; ".join(verdicts)
        for x in self.points:
            text = f", on {100 * x.confidence:.0f} % of the plants that fit" if x._draws else ""
            text += f"; peak {x.sensitivity:.3g}, settles in {x.settling_time.max():.4g} {x._unit}"
            yield f"At {x.point:.3g}", x._verdict.rstrip(",") + (text if x.stable else "")
        if self.stable:
            yield "Worst case", "each figure that follows is the worst over those points"

    def _figures(self) -> Lines:
        layout, unit = self._best.layout, self._unit
        outputs, errors = layout.output_names, np.round(100 * np.diag(self.offset), 1) + 0
        yield "Sensitivity", f"peaks at {self.sensitivity:.3g}, where 1.4 to 2 is usual"
        if layout.inputs > 1 or np.isinf(self.worst_sensitivity):
            worst = self.worst_sensitivity
            then = f"it peaks at {worst:.3g}" if np.isfinite(worst) else "the loop can be UNSTABLE"
            yield "Gain errors", f"with each input's gain a fifth up or down, {then}"
        patterns = "gain × {:.3g}", "phase {:.0f}°", f"delay {{:.3g}} {unit}"
        figures = np.transpose([self.gain_margin, self.phase_margin, self.delay_margin])
        for name, row in zip(layout.input_names, figures, strict=True):
            yield "Margins", f"{name}: {', '.join(map(_limit, patterns, row))}"
        for j in layout.weighted:
            over = f"{100 * self.overshoot[j]:.0f} %"
            settles = f"settles in {self.settling_time[j]:.4g} {unit}"
            answer = "does not answer" if np.isnan(self.overshoot[j]) else None
            yield "Set point", f"{outputs[j]} {answer or f'{settles}, and overshoots {over}'}"
        if offsets := ", ".join(f"{outputs[j]} {errors[j]:.1f} %" for j in layout.weighted):
            yield "Steady offset", f"{offsets} of a step in its set point"
        for j, i in product(layout.weighted, range(layout.inputs)):
            moves = f"moves {outputs[j]} by up to {self.load_peak[j, i]:.3g}"
            area = (
                f"the area under the error is {self.load_error[j, i]:.3g} ({outputs[j]} × {unit})"
            )
            end = area if np.isfinite(self.load_error[j, i]) else "an error stays"
            yield "Load", f"a step of 1 on {layout.input_names[i]} {moves}, and {end}"
        if self.input_noise.any():
            yield "Input noise", f"a deviation of {_listed(layout.input_names, self.input_noise)}"
        if self.bound_margin.any():
            yield "Output bounds", f"tighten by {_listed(outputs, self.bound_margin)}"


def _limit(pattern: str, margin: float) -> str:
    return pattern.format(margin) if np.isfinite(margin) else f"any {pattern.split()[0]}"


def _listed(names: Sequence[str], values: Array) -> str:
    return ", ".join(f"{value:.2g} on {name}" for name, value in zip(names, values, strict=True))

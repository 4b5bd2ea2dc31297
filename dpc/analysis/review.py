"""The verdict on a loop."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from dpc.analysis.at_limits import AtLimits
from dpc.analysis.held_loop import HeldLoop
from dpc.analysis.loop import Loop
from dpc.analysis.margins import margins
from dpc.analysis.performance import Performance
from dpc.analysis.plots import MOST_PLANTS_SHOWN, plot_review
from dpc.common.arrays import Array
from dpc.common.display import Lines, as_html, as_list, as_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: A loop is trusted if it is stable on this share of the plants that fit the record.
LEAST_CONFIDENCE = 0.9
#: An operating point is called fragile if the sensitivity peaks above this there.
FRAGILE_PEAK = 4.0
#: For each figure of a review, a function that is least where the figure is worst.
_GOODNESS: dict[str, Any] = {
    "offset": lambda offset: -np.nan_to_num(np.abs(offset), nan=np.inf),
    "confidence": np.positive,
    "gain_margin": lambda factor: np.abs(np.log(factor)),
    "phase_margin": np.abs,
    "delay_margin": np.positive,
    "sensitivity": np.negative,
    "worst_sensitivity": np.negative,
    "settling_time": np.negative,
    "overshoot": np.negative,
    "load_peak": np.negative,
    "load_error": np.negative,
    "input_noise": np.negative,
    "bound_margin": np.negative,
}


@dataclass(frozen=True, eq=False, repr=False)
class Review:
    """The verdict on a closed loop, while no bound is active and at its limits.

    ``print`` it to read the verdict.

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
        model or exact data. Where prices keep inputs on their bounds, those loops count too.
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
        gain that is nearest to 1, the phase lag in degrees, and the further delay. Each is
        infinite if no such change does.
    settling_time, overshoot : (p,) ndarray
        After a step in each output's set point: the time until it stays within 2 %, and the share
        of the step by which it goes too far.
    load_peak, load_error : (p, m) ndarray
        After a unit load on each input: the largest error, and the integral of the absolute error,
        which is infinite where an error stays.
    input_noise : (m,) ndarray
        The standard deviation of each input that the sensors' noise causes.
    travel : (m,) ndarray
        How far that noise moves each input from one sample to the next, as the mean of |Δu|. With
        prices it is the most in any loop that they leave running.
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
    _held: tuple[HeldLoop, ...] = ()

    @property
    def travel(self) -> Array:
        """The mean size of each input's move in one sample that the sensors' noise causes."""
        if self.points:
            return np.max([review.travel for review in self.points], axis=0)
        return np.max([self._best.travel, *(loop.travel for loop in self._held)], axis=0)

    @classmethod
    def from_loops(cls, best: Performance, drawn: Sequence[Loop], basis: str) -> "Review":
        """Return the review of the linear loop `best`, without remedies or the test at limits.

        `drawn` are the loops around other plants that fit the record, and give the confidence.
        `basis` is the phrase that names the plant of `best`.
        """
        loop = best.loop
        dt = best.layout.dt or 1.0
        confidence = float(np.mean([other.stable for other in drawn or [loop]]))
        offset = loop.offset()
        unweighted = list(best.layout.unweighted)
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
            _shown=drawn[:MOST_PLANTS_SHOWN],
            worst_sensitivity=best.peak_with_gain_errors,
        )

    def with_limits(self, simulated: Callable[[Performance], AtLimits | None]) -> "Review":
        """Return a copy whose `at_limits` is what `simulated` returns for the best linear loop."""
        return replace(self, at_limits=simulated(self._best))

    @classmethod
    def from_points(
        cls,
        signal: str,
        values: Iterable[float],
        logged: tuple[float, float],
        reviews: Sequence["Review"],
    ) -> "Review":
        """Return one review that has the worst of each figure of `reviews` at operating points.

        The points are at these `values` of the scheduling `signal`, whose range in the record was
        `logged`.
        """
        points = tuple(
            replace(review, point=float(value))
            for review, value in zip(reviews, values, strict=True)
        )
        worst_figures: dict[str, Any] = {"slow": any(review.slow for review in points)}
        for name, goodness in _GOODNESS.items():
            figures = np.array([getattr(review, name) for review in points])
            worst = np.take_along_axis(figures, np.argmin(goodness(figures), axis=0)[None], 0)[0]
            worst_figures[name] = worst if worst.ndim else float(worst)
        basis = f"{signal} from {logged[0]:.3g} to {logged[1]:.3g}"
        worst_point = max(points, key=_badness)
        return replace(worst_point, **worst_figures, points=points, _basis=basis, _signal=signal)

    def plot(self, ax: "Iterable[Axes] | None" = None) -> "list[Axes]":
        """Plot a step in each set point in turn and then a load, and the sensitivity.

        It returns the outputs' axes and then the sensitivity's. `ax` holds those p + 1, or has m
        more for the inputs before the last. Thin lines are for other plants that fit the record.
        """
        return plot_review(self._best, self._shown, ax)

    def __repr__(self) -> str:
        """Return the verdict and the sensitivity's peak in one line."""
        return f"<Review: {self._verdict.rstrip(',')}, sensitivity {self.sensitivity:.3g}>"

    def __str__(self) -> str:
        """Return the whole review as text, with one labelled line for each finding."""
        return as_text(self._lines(), 15)

    def _repr_html_(self) -> str:
        """Return the whole review as an HTML table, for notebooks."""
        return as_html("Review", self._lines())

    @property
    def _verdict(self) -> str:
        """The words that say whether the loop is stable, whether surely, and if it is too slow."""
        verdict = "stable" if self.stable else "UNSTABLE"
        if self.stable and self.confidence < LEAST_CONFIDENCE:
            verdict += ", but NOT SURELY"
        if self.slow:
            verdict += ", but TOO SLOW to be of use,"
        return verdict

    @property
    def _time_unit(self) -> str:
        """The unit of the printed times: "s", or "samples" where the sample time is not known."""
        return "s" if self._best.layout.dt else "samples"

    def _lines(self) -> Lines:
        """Yield the label and the text of each line of the printed review."""
        if self.points:
            yield from self._operating_point_lines()
        else:
            pole = f"Its slowest pole is {self._best.loop.radius:.4g}."
            yield "Loop", f"It is {self._verdict} around {self._basis}. {pole}"
            if self._draws:
                share = f"{100 * self.confidence:.0f} % of {self._draws} plants"
                yield "Confidence", f"It is stable on {share} that fit the record."
        if self.stable:
            yield from self._robustness_lines()
            yield from self._response_lines()
            yield from self._noise_lines()
        for remedy in self.remedies:
            yield "Remedy", remedy
        if self.at_limits:
            yield from self.at_limits.lines(self._best.layout)
        elif self.points:
            scope = f"{self._basis}, near rest at each point, and while no bound is active"
            yield "Scope", f"This covers {scope}. It proves nothing of the way between points."
        else:
            yield "Scope", "This covers the loop only while no bound is active."

    def _operating_point_lines(self) -> Lines:
        """Yield the printed verdict over all operating points, and then a line for each point."""
        stable = [review for review in self.points if review.stable]
        faults = {
            "UNSTABLE": [review for review in self.points if not review.stable],
            "NOT SURELY stable": [
                review for review in stable if review.confidence < LEAST_CONFIDENCE
            ],
            "TOO SLOW": [review for review in self.points if review.slow],
            "FRAGILE": [review for review in stable if review.sensitivity > FRAGILE_PEAK],
        }
        verdicts = []
        if self.stable:
            verdicts.append(f"It is stable at each of {len(self.points)} values of {self._signal}.")
        for fault, reviews in faults.items():
            if reviews:
                levels = ", ".join(f"{review.point:.3g}" for review in reviews)
                verdicts.append(f"It is {fault} at {self._signal} = {levels}.")
        yield "Loop", " ".join(verdicts)
        for review in self.points:
            yield f"At {review.point:.3g}", review._summary()
        if self.stable:
            yield "Worst case", "Each figure that follows is the worst over those points."

    def _summary(self) -> str:
        """Return the verdict, the sensitivity's peak and the settling time in two sentences."""
        verdict = f"It is {self._verdict.rstrip(',')}"
        if not self.stable:
            return f"{verdict}."
        if self._draws:
            verdict += f", on {100 * self.confidence:.0f} % of the plants that fit"
        settling = f"{self.settling_time.max():.4g} {self._time_unit}"
        return f"{verdict}. The peak is {self.sensitivity:.3g}, and it settles in {settling}."

    def _robustness_lines(self) -> Lines:
        """Yield the printed lines on the sensitivity, on gain errors and on the margins."""
        layout = self._best.layout
        yield "Sensitivity", f"It peaks at {self.sensitivity:.3g}, where 1.4 to 2 is usual."
        worst = self.worst_sensitivity
        if layout.inputs > 1 or np.isinf(worst):
            effect = (
                f"it peaks at {worst:.3g}" if np.isfinite(worst) else "the loop can be UNSTABLE"
            )
            yield "Gain errors", f"With each input's gain a fifth up or down, {effect}."
        for loop in self._held:
            yield "Inputs held", str(loop)
        for j, name in enumerate(layout.input_names):
            tolerated = [
                _margin_phrase("gain", self.gain_margin[j], "a gain factor of {:.3g}"),
                _margin_phrase("phase lag", self.phase_margin[j], "a phase lag of {:.0f}°"),
                _margin_phrase(
                    "delay", self.delay_margin[j], f"a delay of {{:.3g}} {self._time_unit}"
                ),
            ]
            yield (
                "Margins",
                f"At {name}, the loop stands {', '.join(tolerated[:2])} or {tolerated[2]}.",
            )

    def _response_lines(self) -> Lines:
        """Yield the printed lines on how each output answers its set point and each load."""
        layout = self._best.layout
        unit = self._time_unit
        outputs = layout.output_names
        for j in layout.weighted:
            if np.isnan(self.overshoot[j]):
                yield "Set point", f"{outputs[j]} does not answer."
            else:
                settles = f"settles in {self.settling_time[j]:.4g} {unit}"
                overshoots = f"overshoots by {100 * self.overshoot[j]:.0f} %"
                yield "Set point", f"{outputs[j]} {settles}, and {overshoots}."
        per_cent = np.round(100 * np.diag(self.offset), 1) + 0
        offsets = [f"{outputs[j]} is off by {per_cent[j]:.1f} %" for j in layout.weighted]
        if offsets:
            yield "Steady offset", f"{as_list(offsets)} of a step in its set point."
        for j, i in product(layout.weighted, range(layout.inputs)):
            cause = f"A step of 1 on {layout.input_names[i]}"
            effect = f"moves {outputs[j]} by up to {self.load_peak[j, i]:.3g}"
            area = self.load_error[j, i]
            ending = "an error stays"
            if np.isfinite(area):
                ending = f"the area under the error is {area:.3g} ({outputs[j]} × {unit})"
            yield "Load", f"{cause} {effect}, and {ending}."

    def _noise_lines(self) -> Lines:
        """Yield the printed lines on how far noise moves the inputs and the outputs."""
        layout = self._best.layout
        if self.input_noise.any():
            moves = [
                f"{name} with a standard deviation of {deviation:.2g}"
                for name, deviation in zip(layout.input_names, self.input_noise, strict=True)
            ]
            yield "Input noise", f"Noise moves {as_list(moves)}."
            for name, travel in zip(layout.input_names, self.travel, strict=True):
                hourly = f", or {_hourly(travel, layout.dt)} an hour" if layout.dt else ""
                yield "Travel", f"{name} travels {travel:.2g} a sample{hourly}."
        if self.bound_margin.any():
            amounts = [
                f"on {name} by {margin:.2g}"
                for name, margin in zip(layout.output_names, self.bound_margin, strict=True)
            ]
            yield "Output bounds", f"To allow for noise, rest inside a bound {as_list(amounts)}."


def with_held_loops(review: Review, loops: Sequence[HeldLoop], confidence: float = 1.0) -> Review:
    """Return a copy of `review` that has these `loops` too, and at most this `confidence`."""
    held = (*review._held, *loops)
    return replace(review, _held=held, confidence=min(review.confidence, confidence))


def _hourly(travel: float, dt: float) -> str:
    """Return the `travel` in a sample of `dt` seconds as that in an hour, with two digits."""
    return np.format_float_positional(travel * 3600 / dt, 2, fractional=False, trim="-")


def _badness(review: Review) -> tuple[bool, bool, bool, float]:
    """Return a key that sorts `review` by how bad it is: unstable, unsure, slow, then its peak."""
    return not review.stable, review.confidence < LEAST_CONFIDENCE, review.slow, review.sensitivity


def _margin_phrase(kind: str, margin: float, pattern: str) -> str:
    """Return `margin` written into `pattern`, or "any" and its `kind` where it is infinite."""
    return pattern.format(margin) if np.isfinite(margin) else f"any {kind}"

"""The verdict on a loop over the operating points of a nonlinear plant."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from dpc.analysis.review import SURE, Review
from dpc.common.arrays import Array

#: A point is named if the sensitivity peaks above this there.
FRAGILE = 4.0


@dataclass(frozen=True, eq=False)
class RangeReview(Review):
    """Each figure is the worst over `points`. The poles and the plot are the worst point's."""

    _signal: str = field(default="", repr=False)
    _logged: tuple[float, float] = field(default=(0.0, 0.0), repr=False)

    @classmethod
    def over(
        cls,
        signal: str,
        values: Array,
        logged: tuple[float, float],
        reviews: Sequence[Review],
        advise: Callable[[Review], Sequence[str]],
    ) -> "RangeReview":
        """From the `reviews` at these `values`. `advise` is given the worst of them."""
        points = tuple(replace(x, point=float(at)) for x, at in zip(reviews, values, strict=True))
        worst = max(points, key=_badness)
        offset = _picked([x.offset for x in points], lambda x: -np.nan_to_num(abs(x), nan=np.inf))
        verdict = worst.stable, worst.poles, offset, min(x.confidence for x in points)
        inside = worst._basis, worst._best, worst._drawn, lambda _: advise(worst)
        return cls(*verdict, *inside, worst.point, points, signal, logged)

    @property
    def slow(self) -> bool:
        """At any point."""
        return any(x.slow for x in self.points)

    def _figure(self, of: Callable[[Review], Array], goodness: Callable[[Array], Array]) -> Array:
        return _picked([of(x) for x in self.points], goodness)

    def _lines(self) -> Iterable[tuple[str, str]]:
        signal, (low, high) = self._signal, self._logged
        faults = {
            "UNSTABLE": [x for x in self.points if not x.stable],
            "NOT SURELY stable": [x for x in self.points if x.stable and x.confidence < SURE],
            "TOO SLOW": [x for x in self.points if x.slow],
            "FRAGILE": [x for x in self.points if x.stable and x.sensitivity > FRAGILE],
        }
        verdicts = [f"stable at each of {len(self.points)} values of {signal}"] * self.stable
        for fault, points in faults.items():
            levels = ", ".join(f"{x.point:.3g}" for x in points)
            verdicts += [f"{fault} at {signal} = {levels}"] * bool(points)
        yield "Loop", "; ".join(verdicts)
        for x in self.points:
            figures = (
                f"; peak {x.sensitivity:.3g}, settles in {x.settling_time.max():.4g} {self._unit}"
            )
            share = f", on {100 * x.confidence:.0f} % of the plants that fit" * bool(x._drawn)
            text = x._verdict.rstrip(",") + (share + figures) * x.stable
            yield f"At {x.point:.3g}", text
        if self.stable:
            yield "Below", "the worst of each figure over those points"
            yield from (*self._robustness(), *self._responses())
        yield from (("Remedy", remedy) for remedy in self.remedies)
        yield (
            "Scope",
            f"this covers {signal} from {low:.3g} to {high:.3g}, near rest at each point, and "
            "while no bound is active; it proves nothing of the way between points",
        )


def _badness(review: Review) -> tuple[bool, bool, bool, float]:
    return not review.stable, review.confidence < SURE, review.slow, review.sensitivity


def _picked(figures: Sequence[Array], goodness: Callable[[Array], Array]) -> Array:
    """Entry by entry, the least good."""
    stacked = np.array(figures)
    return np.take_along_axis(stacked, np.argmin(goodness(stacked), axis=0)[None], axis=0)[0]

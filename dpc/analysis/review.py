"""The verdict on a loop while no bound is active."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from dpc.analysis.loop import Loop
from dpc.analysis.margins import margins
from dpc.analysis.plots import plot_review
from dpc.common.arrays import Array
from dpc.layout import Layout

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Below this confidence, a factor of gain or so many degrees of phase, the review advises a change.
SURE, ENOUGH_GAIN, ENOUGH_PHASE = 0.9, 1.4, 25.0
#: The same above this steady error per unit of set point.
SMALL_OFFSET = 0.02


@dataclass(frozen=True, eq=False)
class Review:
    """The loop while no bound is active; ``print`` it for a verdict with remedies.

    Attributes
    ----------
    stable : bool
    poles : ndarray
        Of the plant and `linear_part` together, the slowest first.
    gain_margin, phase_margin : (m,) ndarray
        At each of the plant's inputs, with the other loops closed. The gain margin is the factor
        nearest to 1 that puts a pole on the unit circle; below 1, it is too little gain that does.
        The phase margin is in degrees. Both are infinite where there is no such limit.
    offset : (p, p) ndarray
        The steady error r − y per unit of set point; NaN for an unstable loop. An output that `Q`
        does not weight has no set point, and zeros in its row and column.
    confidence : float
        The share of the plants that fit the record on which the loop is stable; 1 or 0 for a
        model or exact data.
    remedies : tuple of str
    """

    stable: bool
    poles: Array
    gain_margin: Array
    phase_margin: Array
    offset: Array
    confidence: float
    remedies: tuple[str, ...]
    _basis: str = field(repr=False)
    _layout: Layout = field(repr=False)
    _loops: Sequence[Loop] = field(repr=False)  # around the best plant, then around drawn ones

    def __str__(self) -> str:
        verdict = "stable" if self.stable else "UNSTABLE"
        verdict += ", but NOT SURELY" * (self.stable and self.confidence < SURE)
        lines = [
            ("Loop", f"{verdict} around {self._basis}; slowest pole {self._loops[0].radius:.4g}")
        ]
        if drawn := len(self._loops) - 1:
            share = f"{100 * self.confidence:.0f} %"
            lines.append(("Confidence", f"stable on {share} of {drawn} plants that fit the record"))
        if self.stable:
            for name, gain, phase in zip(
                self._layout.input_names, self.gain_margin, self.phase_margin, strict=True
            ):
                limits = _limit("gain × {:.3g}", gain), _limit("phase {:.0f}°", phase)
                lines.append(("Margins", f"{name}: {', '.join(limits)}"))
            names, errors = self._layout.output_names, np.round(100 * np.diag(self.offset), 1) + 0
            offsets = ", ".join(f"{names[j]} {errors[j]:.1f} %" for j in self._layout.weighted)
            lines.append(("Steady offset", f"{offsets} of a step in its set point"))
        lines += [("Remedy", remedy) for remedy in self.remedies]
        lines.append(("Scope", "this covers the loop only while no bound is active"))
        return "\n".join(f"{name + ':':15}{text}" for name, text in lines)

    def plot(self, ax: "Iterable[Axes] | None" = None) -> "list[Axes]":
        """Plot each output's response to a step in its set point, and the poles; p + 1 axes.

        Thin lines and small dots are for other plants that fit the record.
        """
        return plot_review(self._loops, self._layout, ax)


def _limit(pattern: str, margin: float) -> str:
    return pattern.format(margin) if np.isfinite(margin) else f"any {pattern.split()[0]}"


@dataclass(frozen=True)
class Advice:
    """What the controller's options and record suggest, should the loop call for it."""

    always: Sequence[str]
    if_unsure: Sequence[str]
    if_offset: str


def review_loops(loops: Sequence[Loop], layout: Layout, basis: str, advice: Advice) -> Review:
    """Review the first of `loops`; the others are around plants that fit the record as well."""
    best, drawn = loops[0], loops[1:]
    confidence = float(np.mean([loop.stable for loop in drawn or [best]]))
    (gain, phase), offset = margins(best), best.offset()
    offset[list(layout.unweighted)] = offset[:, list(layout.unweighted)] = 0.0
    remedies = list(advice.always)
    thin = (np.abs(np.log(gain)) < np.log(ENOUGH_GAIN)) | (np.abs(phase) < ENOUGH_PHASE)
    if not best.stable or confidence < SURE or thin.any():
        remedies += advice.if_unsure
    if not best.stable:
        remedies.append(
            "Lengthen the horizon, so that the controller sees what its moves lead to, and weight "
            "every output that can run away."
        )
    elif confidence < SURE:
        remedies.append("Record for longer or with a larger test signal, or raise R or R_rate.")
    elif thin.any():
        names = " and ".join(np.array(layout.input_names)[thin])
        remedies.append(
            f"The margins of {names} are thin: raise R or R_rate, or lengthen the horizon."
        )
    if best.stable and np.abs(np.diag(offset)).max() > SMALL_OFFSET:
        remedies.append(advice.if_offset)
    figures = best.stable, best.poles, gain, phase, offset, confidence
    return Review(*figures, tuple(remedies), basis, layout, loops)

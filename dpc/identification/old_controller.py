"""The controller that a record was taken under, which rules out the plants that it would upset.

The old loop did not run away. So a model that this controller would not stabilise is wrong, and
above all one of the wrong sign. This serves a single loop under something like a PID.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dpc.common.arrays import Array, Complex, Flags, ones_where_zero
from dpc.data.resolution import EXCEPTION_SHARE, rounding_variance, sensor_resolution
from dpc.data.trajectory import Trajectory
from dpc.identification.lags import LagPath

#: The rule gives each move of the input from this many earlier samples.
MEMORY = 3
#: It needs this many samples in which the input is off its limits.
LEAST_SAMPLES = 40
#: A move that the rule misses by this many deviations is a new set point, or a manual move.
KICK_DEVIATIONS = 6.0
#: There may be at most this many of those.
MOST_KICKS = 8
#: The rule is believed if it leaves less than this share of the moves' variance, beside rounding.
UNEXPLAINED_SHARE = 0.1
#: The rule is not exact, so a plant is ruled out only if this share of the gain upsets it too.
DOUBTED_GAIN = 0.6
#: Stability is judged at this many frequencies.
FREQUENCIES = 200


@dataclass(frozen=True, eq=False)
class OldController:
    """The frequency response from the output to the input, on a circle just outside the unit one.

    A loop that grows more slowly than that circle's radius would not have shown it in the record.
    """

    s: Complex  # the logarithms of the points on the circle
    response: Complex

    @classmethod
    def from_record(cls, record: Trajectory) -> "OldController | None":
        """Fit the rule of a single loop's `record`; return None if its input follows none."""
        if len(record.inputs) != 1 or len(record.outputs) != 1 or len(record) < LEAST_SAMPLES:
            return None
        weights = _rule(record)
        if weights is None:
            return None
        angles = np.append(0, np.geomspace(0.1 / len(record), np.pi, FREQUENCIES))
        s = 3 / len(record) + 1j * angles
        back = np.exp(-s)
        on_outputs, on_moves = np.split(weights, [MEMORY + 1])
        denominator = np.append(-on_moves, 1)
        if np.abs(np.roots(denominator[::-1])).max() >= 1:
            return None
        return cls(s, np.polyval(on_outputs, back) / np.polyval(denominator, back) / (1 - back))

    def stabilises(self, paths: Sequence[LagPath]) -> bool:
        """Say whether the loop around the complete `paths` is stable, by Nyquist's criterion."""
        loop = -self.response * sum(path.frequency_response(self.s) for path in paths)
        return any(_is_stable(1 + gain * loop) for gain in (1.0, DOUBTED_GAIN))


def _is_stable(return_difference: Complex) -> bool:
    """Say whether a `return_difference` starts positive, and does not wind around zero."""
    turned = np.angle(return_difference[1:] / return_difference[:-1]).sum()
    return bool(return_difference[0].real > 0 and abs(turned) < np.pi / 2)


def _rule(record: Trajectory) -> Array | None:
    """Return the weights of the outputs and then of the earlier moves in each move, oldest first.

    Where the set points are not known, each kick begins a stretch with a level of its own.
    """
    u, y = record.inputs[0], record.outputs[0]
    moves = sliding_window_view(np.diff(u), MEMORY)
    known = [sliding_window_view(y - y.mean(), MEMORY + 1), moves[:, :-1]]
    if record.set_points is not None:
        known.append(sliding_window_view(record.set_points[0] - y.mean(), MEMORY + 1))
    is_used = np.logical_not(sliding_window_view(_at_limits(u), MEMORY + 1).any(axis=1))
    levels = [np.ones(len(moves))]
    rounding = 2 * rounding_variance(np.array(sensor_resolution(u)))
    for _ in range(MOST_KICKS + 1):
        if is_used.sum() < LEAST_SAMPLES:
            return None
        regressors = np.column_stack([*known, *levels])[is_used]
        target = moves[is_used, -1]
        sizes = ones_where_zero(np.linalg.norm(regressors, axis=0))
        weights = np.linalg.lstsq(regressors / sizes, target, rcond=1e-9)[0] / sizes
        errors = target - regressors @ weights
        if np.abs(errors).max() <= KICK_DEVIATIONS * errors.std() + 1e-6 * target.std():
            is_close = errors.var() < UNEXPLAINED_SHARE * target.var() + rounding
            is_regular = np.mean(target != 0) > EXCEPTION_SHARE
            return weights[: 2 * MEMORY] if is_close and is_regular else None
        kick = np.flatnonzero(is_used)[np.abs(errors).argmax()]
        is_used[max(kick - 1, 0) : kick + MEMORY + 1] = False
        levels.append(1.0 * (np.arange(len(moves)) >= kick))
    return None


def _at_limits(u: Array) -> Flags:
    """Flag the samples at which the input `u` has its least or its greatest value."""
    return (u == u.min()) | (u == u.max())

"""Whether a record's inputs answered its outputs, and what that means for a direct term.

No test finds every controller. So a record is read as if it were taken under feedback, which is
right in open loop too, unless it clearly was not.

An innovation is a one-step error: the part of y(k) that the window did not predict. An
instantaneous correlation of u(k) with it comes from a direct term of the plant, or from a
controller that answers y(k) within the same sample.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import special

from dpc.common.arrays import Array, Flags, ones_where_zero
from dpc.data.chance import HINTED, PROVEN, UNPROVEN
from dpc.data.hankel import Hankel
from dpc.data.rank import DEPENDENT, EXACT, regress, size
from dpc.identification.arx import (
    ArxModel,
    by_chance,
    fit_arx,
    impulse_responses,
    left_open,
    nested_misfits,
    regressors,
)
from dpc.identification.movement import CLOSELY, is_held

#: An output's innovation is compared with so many of the inputs' next moves.
LATER = 10
#: A plant's answer is followed for so many samples, to see which way it goes.
FOLLOWED = 60
#: A direct term explains this share of an output's innovation, and the plant then moves on in the
#: same direction by this share of it. A controller pushes the output back.
MOST = 0.5
#: A controller moves on innovations of a few times their usual size; a direct term causes more.
CAUSED = 4.0
#: A controller leaves less than this share of the outputs' energy after an innovation.
CALMING = 0.9


def chance_of_no_feedback(matrix: Hankel) -> float:
    """How often an open loop would correlate the innovations with later moves as closely.

    This is Sims's test (1972). It asks nothing of the controller's rule, so it also sees a relay.
    The moves count once by their size, and once by their sign alone: the few large moves after a
    step in the set point would drown the many small ones.
    """
    past, m = matrix.depth - 1, matrix.m
    model = fit_arx(matrix, past, np.ones((matrix.p, m), dtype=bool))
    records = [x for x in matrix.records if len(x) > past + LATER]
    if not records:
        return 1.0
    innovations = np.hstack([model.innovations(x)[:, past:-LATER] for x in records])
    chances = []
    for measure in (np.positive, np.sign):
        moves = np.vstack([_side_by_side(measure(np.diff(x.inputs)), past) for x in records])
        chances += [_chance_of_correlation(e, *np.hsplit(moves, [-LATER * m])) for e in innovations]
    return min(min(chances) * len(chances), 1.0)


def _side_by_side(moves: Array, past: int) -> Array:
    """For each sample, the `past` moves up to it and the `LATER` ones after it."""
    windows = sliding_window_view(moves.T, past + LATER, axis=0).transpose(0, 2, 1)
    return windows.reshape(len(windows), -1)


def _chance_of_correlation(innovation: Array, earlier: Array, later: Array) -> float:
    """A score test that allows for noise whose size varies, as on a nonlinear plant."""
    earlier = np.column_stack([np.ones(len(earlier)), earlier])
    earlier /= ones_where_zero(np.linalg.norm(earlier, axis=0))
    later = later - earlier @ _solved(earlier.T @ earlier, earlier.T @ later)
    scores = later * innovation[:, None]
    scores /= ones_where_zero(np.linalg.norm(scores, axis=0))
    total = scores.sum(axis=0)
    return float(special.chdtrc(len(total), total @ _solved(scores.T @ scores, total)))


def _solved(gram: Array, sides: Array) -> Array:
    return np.linalg.lstsq(gram, sides, rcond=DEPENDENT)[0]


@dataclass(frozen=True, eq=False)
class Correlation:
    """How u(k) goes with y(k): by a direct term, or by a controller that answers at once."""

    outputs: Flags  # those that have such a correlation, beyond what the window explains
    is_direct: bool = False  # whether it is taken for the plant's
    is_clear: bool = False  # whether it is the plant's beyond doubt, in an open loop
    pushes_back: bool = False  # whether the input that comes with an innovation undoes it later

    @property
    def direct(self) -> Flags:
        """For each output, whether u(k) is taken to act on y(k)."""
        return self.outputs & self.is_direct


def correlation_in(matrix: Hankel, past: int) -> Correlation:
    """A correlation is the plant's only if no usual controller would give it."""
    window, inputs, outputs = regressors(matrix, past)
    correlated = by_chance(matrix, outputs, window, inputs) < PROVEN
    if not correlated.any():
        return Correlation(correlated)
    direct = np.ones((matrix.p, matrix.m), dtype=bool)
    u, y = (matrix.scale[x, None] * left_open(matrix, x, window) for x in (inputs, outputs))
    with_innovation = np.linalg.lstsq(y.T, u.T, rcond=None)[0].T
    with np.errstate(over="ignore", invalid="ignore"):
        response = impulse_responses([fit_arx(matrix, past, direct)], FOLLOWED)[0]
        shares = np.trace(response @ with_innovation, axis1=1, axis2=2)
        at_once, later = shares[0], shares[1:].sum()
    is_clear = bool(
        min(at_once, later / at_once) > MOST
        or by_chance(matrix, inputs, window[:0], window).min() > UNPROVEN  # the input is white
        or _moves_cause_innovations(matrix, fit_arx(matrix, past, ~direct))
    )
    pushes_back = bool(later < -MOST * at_once)
    is_direct = is_clear or not (pushes_back or _energy_left(matrix, past) < CALMING)
    return Correlation(correlated, is_direct, is_clear, pushes_back)


def _energy_left(matrix: Hankel, past: int) -> float:
    """The outputs' energy after an innovation, over what it would be if u(k) did not go with it."""
    window, inputs, outputs = regressors(matrix, past)
    m, p, floor = matrix.m, matrix.p, EXACT * size(matrix)
    rule = regress(matrix.factor[np.append(inputs, outputs)], matrix.factor[window], floor)
    basis, root = np.linalg.qr(left_open(matrix, outputs, window).T)
    # One column for each innovation with its share of u(k), and then one for each without.
    u, y = np.zeros((past * m, 2 * p)), np.zeros((past * p, 2 * p))
    u[-m:, :p], y[-p:] = left_open(matrix, inputs, window) @ basis, np.tile(root.T, 2)
    energy = np.full(2 * p, floor**2)
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(FOLLOWED):
            later = rule @ np.vstack([u, y])
            u, y = np.vstack([u[m:], later[:m]]), np.vstack([y[p:], later[m:]])
            energy += np.sum(later[m:] ** 2, axis=0)
        return float(np.nan_to_num(np.exp(np.log(energy[:p] / energy[p:]).mean())))


def _moves_cause_innovations(matrix: Hankel, plain: ArxModel) -> bool:
    """Whether some output is far less foreseeable where the inputs move than where they rest."""
    records = [x for x in matrix.records if len(x) > plain.past]
    sizes = np.abs(np.hstack([plain.innovations(x)[:, plain.past :] for x in records]))
    moved = np.hstack([np.diff(x.inputs).any(axis=0)[plain.past - 1 :] for x in records])
    if not 0 < moved.mean() < 1:
        return False
    moving, resting = (np.median(sizes[:, x], axis=1) for x in (moved, ~moved))
    return bool(np.any(moving > CAUSED * resting))


def follows_outputs(matrix: Hankel) -> bool:
    """Whether a rule with past outputs explains an input more simply than past inputs alone do.

    This shows feedback in exact data, which have no innovations. Simpler is by Schwarz's criterion.
    """
    last, count = matrix.depth - 1, matrix.columns
    ages = range(last - 1, -1, -1)
    for j, row in enumerate(matrix.inputs(last, last + 1)[:, None]):
        # A slow plant remembers how long a step has lasted, which may foretell the next one.
        if is_held(np.concatenate([x.inputs[j] for x in matrix.records])):
            continue
        alone, few = nested_misfits(matrix, row, [matrix.inputs(k, k + 1) for k in ages])
        both, many = nested_misfits(matrix, row, [matrix.window(k, k + 1) for k in ages])
        without, with_outputs = (
            count * x + n * np.log(count) for x, n in ((alone, few), (both, many))
        )
        smooth = np.exp(alone.min() / 2) < CLOSELY * np.linalg.norm(matrix.factor[row])
        if not smooth and with_outputs.min() < without.min() + 2 * np.log(HINTED):
            return True
    return False

"""Whether a record's inputs answered its outputs, and what that means for a direct term.

No test finds every controller. So a record is read as if it were taken under feedback, which is
right in open loop too, unless it clearly was not.

An innovation is a one-step error: the part of y(k) that the window did not predict. If u(k) is
correlated with it, either the plant has a direct term, or a controller answered y(k) within the
same sample.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import special

from dpc.common.arrays import Array, Flags, ones_where_zero
from dpc.data import rank as ranks
from dpc.data.chance import NO_EFFECT_P_VALUE, POSSIBLE_P_VALUE, PROVEN_P_VALUE
from dpc.data.hankel import Hankel
from dpc.data.resolution import EXCEPTION_SHARE
from dpc.identification.arx import ArxFit, fit_arx, impulse_responses
from dpc.identification.movement import CLOSE_FIT_SHARE, is_mostly_held
from dpc.identification.regression import f_test_p_value, nested_misfits, one_step_rows, residuals

#: An output's innovation is compared with this many of the inputs' next moves.
LATER_MOVES = 10
#: A plant's answer is followed for this many samples, to see which way it goes.
FOLLOWED_SAMPLES = 60
#: A direct term explains this share of an output's innovation, and the plant then moves on in the
#: same direction by this share of it. A controller pushes the output back.
DIRECT_TERM_SHARE = 0.5
#: With a direct term, innovations are this many times as large where the inputs move as where they
#: rest. A controller with a dead band moves on smaller ones.
CAUSED_INNOVATION_RATIO = 4.0
#: A controller leaves less than this share of the outputs' energy after an innovation.
CALMED_ENERGY_SHARE = 0.9


def open_loop_p_value(matrix: Hankel) -> float:
    """Return how often an open loop would correlate innovations and later moves as closely.

    A small value shows feedback. This is Sims's test (1972). It asks nothing of the controller's
    rule, so it also sees a relay. The moves count once by their size, and once by their sign alone:
    the few large moves after a step in the set point would drown the many small ones.
    """
    past = matrix.depth - 1
    fit = fit_arx(matrix, past, np.ones((matrix.p, matrix.m), dtype=bool))
    records = [record for record in matrix.records if len(record) > past + LATER_MOVES]
    if not records:
        return 1.0
    innovations = np.hstack([fit.innovations(record)[:, past:-LATER_MOVES] for record in records])
    p_values = []
    for measure in (np.positive, np.sign):
        moves = [_moves_around(measure(np.diff(record.inputs)), past) for record in records]
        earlier, later = np.hsplit(np.vstack(moves), [-LATER_MOVES * matrix.m])
        p_values += [_correlation_p_value(e, earlier, later) for e in innovations]
    return min(min(p_values) * len(p_values), 1.0)


def _moves_around(moves: Array, past: int) -> Array:
    """Return a row for each sample: the `past` input moves up to it, and then the next few."""
    windows = sliding_window_view(moves.T, past + LATER_MOVES, axis=0).transpose(0, 2, 1)
    return windows.reshape(len(windows), -1)


def _correlation_p_value(innovation: Array, earlier: Array, later: Array) -> float:
    """Return how often chance would correlate an `innovation` as closely with the `later` moves.

    What the `earlier` moves foretell of them is taken out first. It is a score test that allows for
    noise whose size varies, as on a nonlinear plant.
    """
    earlier = np.column_stack([np.ones(len(earlier)), earlier])
    earlier /= ones_where_zero(np.linalg.norm(earlier, axis=0))
    later = later - earlier @ _solve_singular(earlier.T @ earlier, earlier.T @ later)
    scores = later * innovation[:, None]
    scores /= ones_where_zero(np.linalg.norm(scores, axis=0))
    total = scores.sum(axis=0)
    return float(special.chdtrc(len(total), total @ _solve_singular(scores.T @ scores, total)))


def _solve_singular(gram: Array, right_side: Array) -> Array:
    """Solve ``gram @ x = right_side`` by least squares, since `gram` may be singular."""
    return np.linalg.lstsq(gram, right_side, rcond=ranks.DEPENDENT_SHARE)[0]


@dataclass(frozen=True, eq=False)
class SameSampleCorrelation:
    """Which outputs y(k) are correlated with u(k), and whether a direct term or feedback is why."""

    outputs: Flags  # those that have such a correlation, beyond what the window explains
    is_direct: bool = False  # whether it is taken for the plant's direct term
    is_clear: bool = False  # whether it is the plant's beyond doubt, in an open loop
    pushes_back: bool = False  # whether the input that comes with an innovation undoes it later
    may_be_inverse: bool = False  # whether it fades or stays, as in the inverse of a PID

    @property
    def direct(self) -> Flags:
        """For each output, whether u(k) is taken to act on y(k)."""
        return self.outputs & self.is_direct


def same_sample_correlation(matrix: Hankel, past: int) -> SameSampleCorrelation:
    """Test whether u(k) is correlated with y(k) beyond a window of `past` samples, and judge why.

    It is put down to the plant only if no usual controller would give it.
    """
    window, inputs, outputs = one_step_rows(matrix, past)
    correlated = f_test_p_value(matrix, outputs, window, inputs) < PROVEN_P_VALUE
    if not correlated.any():
        return SameSampleCorrelation(correlated)
    direct = np.ones((matrix.p, matrix.m), dtype=bool)
    u = matrix.scale[inputs, None] * residuals(matrix, inputs, window)
    y = matrix.scale[outputs, None] * residuals(matrix, outputs, window)
    input_per_innovation = np.linalg.lstsq(y.T, u.T, rcond=None)[0].T
    with np.errstate(over="ignore", invalid="ignore"):
        response = impulse_responses([fit_arx(matrix, past, direct)], FOLLOWED_SAMPLES)[0]
        effects = np.trace(response @ input_per_innovation, axis1=1, axis2=2)
        at_once = effects[0]
        later = effects[1:].sum()
    input_is_white = f_test_p_value(matrix, inputs, window[:0], window).min() > NO_EFFECT_P_VALUE
    is_clear = bool(
        min(at_once, later / at_once) > DIRECT_TERM_SHARE
        or input_is_white
        or _moves_cause_innovations(matrix, fit_arx(matrix, past, ~direct))
    )
    pushes_back = bool(later < -DIRECT_TERM_SHARE * at_once)
    is_direct = is_clear or not (pushes_back or _energy_ratio(matrix, past) < CALMED_ENERGY_SHARE)
    may_be_inverse = bool(-1 - DIRECT_TERM_SHARE < later / at_once < DIRECT_TERM_SHARE)
    return SameSampleCorrelation(correlated, is_direct, is_clear, pushes_back, may_be_inverse)


def _energy_ratio(matrix: Hankel, past: int) -> float:
    """Return the outputs' energy after an innovation, over that if u(k) had not moved with it.

    It is below one where that move calms the outputs, as a controller's does.
    """
    window, inputs, outputs = one_step_rows(matrix, past)
    m, p = matrix.m, matrix.p
    floor = ranks.EXACT_RESIDUAL * ranks.longest_row(matrix)
    rule = ranks.regress(matrix.factor[np.append(inputs, outputs)], matrix.factor[window], floor)
    basis, root = np.linalg.qr(residuals(matrix, outputs, window).T)
    # There is one column for each innovation with its share of u(k), and then one for each without.
    u = np.zeros((past * m, 2 * p))
    y = np.zeros((past * p, 2 * p))
    u[-m:, :p] = residuals(matrix, inputs, window) @ basis
    y[-p:] = np.tile(root.T, 2)
    energy = np.full(2 * p, floor**2)
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(FOLLOWED_SAMPLES):
            next_sample = rule @ np.vstack([u, y])
            u = np.vstack([u[m:], next_sample[:m]])
            y = np.vstack([y[p:], next_sample[m:]])
            energy += np.sum(next_sample[m:] ** 2, axis=0)
        return float(np.nan_to_num(np.exp(np.log(energy[:p] / energy[p:]).mean())))


def _moves_cause_innovations(matrix: Hankel, fit: ArxFit) -> bool:
    """Say whether a `fit` without a direct term errs far more where the inputs move than rest."""
    records = [record for record in matrix.records if len(record) > fit.past]
    errors = np.abs(np.hstack([fit.innovations(record)[:, fit.past :] for record in records]))
    moved = np.hstack([np.diff(record.inputs).any(axis=0)[fit.past - 1 :] for record in records])
    if not 0 < moved.mean() < 1 - EXCEPTION_SHARE:  # a few repeats by chance are no rest
        return False
    when_moving = np.median(errors[:, moved], axis=1)
    when_resting = np.median(errors[:, ~moved], axis=1)
    return bool(np.any(when_moving > CAUSED_INNOVATION_RATIO * when_resting))


def inputs_follow_outputs(matrix: Hankel) -> bool:
    """Say whether past outputs help to explain some input, by Schwarz's criterion.

    This shows feedback in exact data, which have no innovations to test.
    """
    last = matrix.depth - 1
    newest_first = range(last - 1, -1, -1)

    def best_criterion(misfits: Array, regressors: Array) -> float:
        return (matrix.columns * misfits + regressors * np.log(matrix.columns)).min()

    for j, row in enumerate(matrix.inputs(last, last + 1)[:, None]):
        # A slow plant remembers how long a step has lasted, which may foretell the next one.
        if is_mostly_held(np.concatenate([record.inputs[j] for record in matrix.records])):
            continue
        on_inputs = nested_misfits(matrix, row, [matrix.inputs(k, k + 1) for k in newest_first])
        on_both = nested_misfits(matrix, row, [matrix.window(k, k + 1) for k in newest_first])
        least_residual = np.exp(on_inputs[0].min() / 2)
        if least_residual < CLOSE_FIT_SHARE * np.linalg.norm(matrix.factor[row]):
            continue  # it follows from its own past, as a sine does
        if best_criterion(*on_both) < best_criterion(*on_inputs) + 2 * np.log(POSSIBLE_P_VALUE):
            return True
    return False

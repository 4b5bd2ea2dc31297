"""The ARX fit: a model that predicts each output from the samples just before it.

    y(k) = gain @ (ξ, u(k)) + constant + e(k)

ξ is the window: the last `past` inputs and outputs. The one-step error e(k), or innovation, is
noise that arrives after the window ends. No controller can have answered it within the window, so
feedback does not bias the least-squares fit. There are m inputs and p outputs.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg, special

from dpc.common.arrays import Array, Complex, Flags, ones_where_zero
from dpc.data import rank as ranks
from dpc.data.chance import PROVEN_P_VALUE
from dpc.data.hankel import Hankel, count_columns, hankel
from dpc.data.trajectory import Trajectory
from dpc.identification.regression import nested_misfits, one_step_rows
from dpc.prediction.state_model import StateModel

#: Windows of up to this many samples are tried at first.
USUAL_WINDOW = 20
#: Windows of up to this many samples are tried if older inputs still show in the innovations.
LONGEST_WINDOW = 60
#: A window of this many samples holds the whole memory of a PID, and the gist of a plant.
SHORT_WINDOW = 4
#: A window is tried only if the record has this many equations for each coefficient.
EQUATIONS_PER_COEFFICIENT = 4


@dataclass(frozen=True, eq=False)
class ArxFit:
    """A fitted one-step model, in the user's units, with the uncertainty of its coefficients."""

    past: int
    gain: Array  # (p, len(ξ) + m)
    constant: Array
    noise: Array  # (p, p): the covariance of the innovations
    covariance_root: Array  # (p, any, len(ξ) + m): each row's error, per unit of white noise

    @cached_property
    def taps(self) -> tuple[Array, Array]:
        """The coefficients of u and of y by age, as (past + 1, p, m) and (past + 1, p, p)."""
        p = len(self.gain)
        m = (self.gain.shape[1] - self.past * p) // (self.past + 1)
        old_u, old_y, present_u = np.hsplit(self.gain, [self.past * m, self.past * (m + p)])

        def by_age(oldest_first: Array, channels: int) -> Array:
            return oldest_first.reshape(p, -1, channels).transpose(1, 0, 2)[::-1]

        input_taps = by_age(np.hstack([old_u, present_u]), m)
        output_taps = by_age(np.hstack([old_y, np.zeros((p, p))]), p)
        return input_taps, output_taps

    @property
    def ringing_radius(self) -> float:
        """The size of the largest pole in the left half plane, whose mode keeps flipping sign."""
        p = len(self.gain)
        companion = np.eye(self.past * p, k=p)
        companion[:, :p] += self.taps[1][1:].reshape(-1, p)
        poles = np.linalg.eigvals(companion)
        return float(np.abs(poles[poles.real < 0]).max(initial=0.0))

    def shaping(self, angles: Array) -> Complex:
        """Return the frequency response from the innovations to the outputs, (angles, p, p)."""
        delays = np.exp(-1j * np.outer(angles, np.arange(self.past + 1)))
        return np.linalg.inv(np.eye(len(self.gain)) - np.tensordot(delays, self.taps[1], 1))

    def innovations(self, record: Trajectory) -> Array:
        """Return the one-step errors on `record`, (p, samples); the first `past` are zero."""
        errors = np.zeros(record.outputs.shape)
        if len(record) > self.past:
            predicted_part = errors[:, self.past :]
            predicted_part += record.outputs[:, self.past :] - self.constant[:, None]
            for taps, signals in zip(self.taps, (record.inputs, record.outputs), strict=True):
                for i, j in np.ndindex(taps.shape[1:]):
                    predicted_part[i] -= np.convolve(signals[j], taps[:, i, j], "valid")
        return errors

    def simulate(self, u: Array, y: Array) -> Array:
        """Return the outputs that follow the `past` samples in `y`, under the inputs `u`.

        Both begin at the same sample, and time is their first axis.
        """
        input_taps, output_taps = (taps[::-1] for taps in self.taps)
        y = np.concatenate([y, np.zeros((len(u) - self.past, *y.shape[1:]))])
        for k in range(self.past, len(u)):
            span = slice(k - self.past, k + 1)
            from_inputs = np.einsum("aij,aj->i", input_taps, u[span])
            y[k] = from_inputs + np.einsum("aij,aj->i", output_taps, y[span])
            y[k] += self.constant
        return y[self.past :]

    def for_increments(self, past: int) -> "ArxFit":
        """Return the same plant as a model of increments, with a longer window of `past` samples.

        A plain model of increments takes the latest innovation for a lasting disturbance. This one
        takes the mean of all that the window holds, which is less noisy.
        """
        input_taps, output_taps = self.taps
        output_taps = output_taps - np.eye(len(self.gain)) * np.eye(len(output_taps), 1)[..., None]
        averaged = past - self.past + 1
        weights = 1 - np.arange(averaged) / averaged
        smoothing = linalg.convolution_matrix(weights, self.past + 1)
        by_input = np.tensordot(smoothing, input_taps, 1)[::-1]
        by_output = np.tensordot(smoothing, output_taps, 1)[::-1]
        gain = np.hstack([*by_input[:-1], *by_output[:-1], by_input[-1]])
        return replace(self, past=past, gain=gain)

    def draws(self, count: int) -> list["ArxFit"]:
        """Return `count` fits drawn from the coefficients' covariance, the same at every call."""
        deviations = np.sqrt(np.diag(self.noise))
        correlation = self.noise / ones_where_zero(np.outer(deviations, deviations))
        values, vectors = np.linalg.eigh(correlation)
        noise_root = deviations[:, None] * vectors * np.sqrt(values.clip(0))
        white = np.random.default_rng(0).normal(size=(count, *self.covariance_root.shape[:2]))
        errors = np.einsum("dpc,pck->dpk", noise_root @ white, self.covariance_root, optimize=True)
        return [replace(self, gain=self.gain + error) for error in errors]


def fit_arx(matrix: Hankel, past: int, direct: Flags, k: int | None = None) -> ArxFit:
    """Fit the outputs at sample `k` of the `matrix` to the `past` samples before, by least squares.

    `direct`, (p, m), says where u(k) acts on y(k). By default `k` is the matrix's last sample.
    """
    window, inputs, outputs = one_step_rows(matrix, past, k)
    rows = np.append(window, inputs)
    gain = np.zeros((matrix.p, len(rows)))
    covariance_root = np.zeros((matrix.p, len(matrix.ones), len(rows)))
    for pattern in np.unique(direct, axis=0):
        used = np.append(np.ones(len(window), dtype=bool), pattern)
        left, values, right = ranks.row_space(matrix, rows[used], ranks.rank_level(None))
        for j in np.flatnonzero((direct == pattern).all(axis=1)):
            covariance_root[j][:, used] = right.T @ (left / values).T
            gain[j] = matrix.factor[outputs[j]] @ covariance_root[j]
    scale = matrix.scale
    errors = scale[outputs, None] * (matrix.factor[outputs] - gain @ matrix.factor[rows])
    gain = scale[outputs, None] * gain / scale[rows]
    constant = matrix.offset[outputs] - gain @ matrix.offset[rows]
    noise = errors @ errors.T / max(matrix.columns - len(rows), 1)
    return ArxFit(past, gain, constant, noise, covariance_root / scale[rows])


def for_each_input(direct: Flags, inputs: int) -> Flags:
    """Repeat each output's flag for a direct term over a number of `inputs`, giving (p, m)."""
    return np.tile(direct[:, None], inputs)


def akaike_window(matrix: Hankel, direct: bool) -> int:
    """Return the window, within the matrix's depth, with the best corrected Akaike criterion.

    `direct` says whether u(k) is among the regressors.
    """
    _, inputs, outputs = one_step_rows(matrix, 0)
    newest_first = [matrix.window(k, k + 1) for k in range(matrix.depth - 2, -1, -1)]
    groups = [inputs[: matrix.m * direct], *newest_first]
    misfits, regressors = nested_misfits(matrix, outputs, groups)
    p = matrix.p
    spare_columns = np.maximum(matrix.columns - regressors - p - 2, ranks.EXACT_RESIDUAL)
    criteria = misfits + p * (2 * (regressors + 1) + p + 1) / spare_columns
    return int(np.argmin(criteria[1:])) + 1


def deepest_matrix(records: list[Trajectory], longest: int) -> Hankel | None:
    """Return the Hankel matrix for the longest window, up to `longest`, that the records can fit.

    Return None if they are too short for any window.
    """
    channels = len(records[0].inputs) + len(records[0].outputs)
    for past in range(longest, 0, -1):
        if count_columns(records, past + 1) >= EQUATIONS_PER_COEFFICIENT * channels * (past + 1):
            return hankel(records, past + 1, affine=True)
    return None


def misses_older_inputs(fit: ArxFit, records: list[Trajectory]) -> bool:
    """Say whether the innovations follow inputs from before the window, as after a dead time."""
    records = [record for record in records if len(record) > 2 * LONGEST_WINDOW]
    if not records:
        return False
    threshold = -special.ndtri(PROVEN_P_VALUE / LONGEST_WINDOW)  # it allows for testing every age
    innovations = [fit.innovations(record)[:, LONGEST_WINDOW:] for record in records]
    levels = [record.inputs - record.inputs.mean(axis=1, keepdims=True) for record in records]
    moves = [np.diff(u, prepend=u[:, :1]) for u in levels]
    for inputs in (levels, moves):
        input_sizes = np.linalg.norm(np.hstack(inputs), axis=1)
        standard_errors = np.outer(np.hstack(innovations).std(axis=1), input_sizes)
        # The last axis is the input's age, the oldest first.
        correlations = np.zeros((*standard_errors.shape, LONGEST_WINDOW + 1))
        for e, u in zip(innovations, inputs, strict=True):
            for i, j in np.ndindex(standard_errors.shape):
                correlations[i, j] += np.correlate(u[j], e[i])
        before_window = np.abs(correlations[..., : LONGEST_WINDOW - fit.past])
        if np.any(before_window > threshold * ones_where_zero(standard_errors)[..., None]):
            return True
    return False


def impulse_responses(fits: list[ArxFit], samples: int) -> Array:
    """Return the impulse response of each of the `fits`, as (fits, samples, p, m)."""
    input_taps = np.array([fit.taps[0] for fit in fits])
    output_taps = np.array([fit.taps[1] for fit in fits])
    count, ages, p, m = input_taps.shape
    recursion = output_taps[:, :0:-1].transpose(0, 2, 1, 3).reshape(count, p, -1)
    response = np.zeros((count, ages - 1 + samples, p, m))
    response[:, ages - 1 : 2 * ages - 1] = input_taps[:, :samples]
    for k in range(samples):
        response[:, ages - 1 + k] += recursion @ response[:, k : ages - 1 + k].reshape(count, -1, m)
    return response[:, ages - 1 :]


def observer_form(fit: ArxFit) -> StateModel:
    """Return the `fit` as a state-space model with p × past states.

    The states are the parts of the next `past` outputs that the window has already settled.
    """
    input_taps, output_taps = fit.taps
    past = fit.past
    p, m = input_taps.shape[1:]

    def state_from(taps: Array) -> Array:
        ages = np.arange(past)[:, None] + np.arange(past, 0, -1)
        blocks = np.concatenate([taps, np.zeros_like(taps)])[ages]
        return blocks.transpose(0, 2, 1, 3).reshape(past * p, -1)

    from_output = output_taps[1:].reshape(-1, p)
    C = np.eye(p, past * p)
    D = input_taps[0]
    A = np.eye(past * p, k=p) + from_output @ C
    B = input_taps[1:].reshape(-1, m) + from_output @ D
    K = np.hstack([state_from(input_taps), state_from(output_taps)])
    return StateModel(A, B, C, D, K, from_output @ fit.constant, fit.constant)

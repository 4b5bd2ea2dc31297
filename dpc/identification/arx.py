"""The one-step model of a noisy record, how long a window it needs, and how sure it is.

    y(k) = gain @ (ξ, u(k)) + constant + e(k)

The one-step error e(k), or innovation, is noise that arrives after the window ends. No controller
can have answered it within the window, so feedback does not bias the least-squares fit.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg, special

from dpc.common.arrays import Array, Complex, Flags, Indices, ones_where_zero
from dpc.data import rank as ranks
from dpc.data.chance import PROVEN
from dpc.data.hankel import Hankel, count_columns, hankel
from dpc.data.trajectory import Trajectory
from dpc.prediction.state_model import StateModel

#: Windows up to the first length are tried; up to the second, if older inputs still show.
USUAL_WINDOW, LONGEST_WINDOW = 20, 60
#: This one holds a PID's whole memory, and a plant's gist.
SHORT_WINDOW = 4
#: A window is tried only if the record has this many equations for each coefficient.
EQUATIONS_PER_COEFFICIENT = 4


@dataclass(frozen=True, eq=False)
class ArxModel:
    """A fitted one-step model, in the user's units."""

    past: int
    gain: Array  # (p, len(ξ) + m)
    constant: Array
    noise: Array  # (p, p): the covariance of e
    spread: Array  # (p, any, len(ξ) + m): the error of each row of gain, per unit of white noise

    @cached_property
    def taps(self) -> tuple[Array, Array]:
        """The coefficients of u and of y by age, (past + 1, p, m) and (past + 1, p, p)."""
        p = len(self.gain)
        m = (self.gain.shape[1] - self.past * p) // (self.past + 1)
        old_u, old_y, now = np.hsplit(self.gain, [self.past * m, self.past * (m + p)])
        parts = (np.hstack([old_u, now]), m), (np.hstack([old_y, np.zeros((p, p))]), p)
        of_u, of_y = (x.reshape(p, -1, size).transpose(1, 0, 2)[::-1] for x, size in parts)
        return of_u, of_y

    @property
    def flipping_radius(self) -> float:
        """The largest size of a pole whose mode flips sign each sample or two."""
        p = len(self.gain)
        companion = np.eye(self.past * p, k=p)
        companion[:, :p] += self.taps[1][1:].reshape(-1, p)
        poles = np.linalg.eigvals(companion)
        return float(np.abs(poles[poles.real < 0]).max(initial=0.0))

    def shaping(self, angles: Array) -> Complex:
        """The frequency response from e to y, (angles, p, p)."""
        delays = np.exp(-1j * np.outer(angles, np.arange(self.past + 1)))
        return np.linalg.inv(np.eye(len(self.gain)) - np.tensordot(delays, self.taps[1], 1))

    def innovations(self, record: Trajectory) -> Array:
        """e, (p, samples); zero for the first `past` samples, which have no window."""
        errors = np.zeros(record.outputs.shape)
        if len(record) > self.past:
            known = errors[:, self.past :]
            known += record.outputs[:, self.past :] - self.constant[:, None]
            for taps, signals in zip(self.taps, (record.inputs, record.outputs), strict=True):
                for i, j in np.ndindex(taps.shape[1:]):
                    known[i] -= np.convolve(signals[j], taps[:, i, j], "valid")
        return errors

    def respond(self, u: Array, y: Array) -> Array:
        """The outputs that follow the `past` samples in `y`; time is the first axis."""
        of_u, of_y = (taps[::-1] for taps in self.taps)
        y = np.concatenate([y, np.zeros((len(u) - self.past, *y.shape[1:]))])
        for k in range(self.past, len(u)):
            span = slice(k - self.past, k + 1)
            y[k] = np.einsum("aij,aj->i", of_u, u[span]) + np.einsum("aij,aj->i", of_y, y[span])
            y[k] += self.constant
        return y[self.past :]

    def smoothed(self, past: int) -> "ArxModel":
        """The same plant for a longer window of increments, with the least noise.

        A model of increments takes the latest innovation for a lasting disturbance. This one takes
        the mean of as many as the window holds.
        """
        (of_u, of_y), count = self.taps, past - self.past + 1
        of_y = of_y - np.eye(len(self.gain)) * np.eye(len(of_y), 1)[..., None]
        weights = 1 - np.arange(count) / count
        spread = linalg.convolution_matrix(weights, self.past + 1)
        of_u, of_y = (np.tensordot(spread, taps, 1)[::-1] for taps in (of_u, of_y))
        return replace(self, past=past, gain=np.hstack([*of_u[:-1], *of_y[:-1], of_u[-1]]))

    def drawn(self, count: int) -> list["ArxModel"]:
        """Models that fit the record about as well, from the covariance of the fit; seeded."""
        size = np.sqrt(np.diag(self.noise))
        values, vectors = np.linalg.eigh(self.noise / ones_where_zero(np.outer(size, size)))
        root = size[:, None] * vectors * np.sqrt(values.clip(0))
        white = np.random.default_rng(0).normal(size=(count, *self.spread.shape[:2]))
        errors = np.einsum("dpc,pck->dpk", root @ white, self.spread, optimize=True)
        return [replace(self, gain=self.gain + error) for error in errors]


def impulse_responses(models: list[ArxModel], steps: int) -> Array:
    """The impulse responses, (models, steps, p, m)."""
    of_u, of_y = (np.array(taps) for taps in zip(*(model.taps for model in models), strict=True))
    count, ages, p, m = of_u.shape
    recursion = of_y[:, :0:-1].transpose(0, 2, 1, 3).reshape(count, p, -1)
    response = np.zeros((count, ages - 1 + steps, p, m))
    response[:, ages - 1 : 2 * ages - 1] = of_u[:, :steps]
    for k in range(steps):
        response[:, ages - 1 + k] += recursion @ response[:, k : ages - 1 + k].reshape(count, -1, m)
    return response[:, ages - 1 :]


def regressors(matrix: Hankel, past: int, k: int | None = None) -> tuple[Indices, Indices, Indices]:
    """The rows of ξ, u(k) and y(k); by default k is the matrix's last sample."""
    k = matrix.depth - 1 if k is None else k
    now = k, k + 1
    return matrix.window(k - past, k), matrix.inputs(*now), matrix.outputs(*now)


def fit_arx(matrix: Hankel, past: int, direct: Flags, k: int | None = None) -> ArxModel:
    """The least-squares model; `direct`, (p, m), says where u(k) acts on y(k)."""
    window, inputs, outputs = regressors(matrix, past, k)
    rows = np.append(window, inputs)
    gain, spread = (
        np.zeros((matrix.p, len(rows))),
        np.zeros((matrix.p, len(matrix.ones), len(rows))),
    )
    for pattern in np.unique(direct, axis=0):
        used = np.append(np.ones(len(window), dtype=bool), pattern)
        left, values, right = ranks.row_space(matrix, rows[used], ranks.rank_level(None))
        for j in np.flatnonzero((direct == pattern).all(axis=1)):
            spread[j][:, used] = right.T @ (left / values).T
            gain[j] = matrix.factor[outputs[j]] @ spread[j]
    scale = matrix.scale
    errors = scale[outputs, None] * (matrix.factor[outputs] - gain @ matrix.factor[rows])
    gain = scale[outputs, None] * gain / scale[rows]
    constant = matrix.offset[outputs] - gain @ matrix.offset[rows]
    noise = errors @ errors.T / max(matrix.columns - len(rows), 1)
    return ArxModel(past, gain, constant, noise, spread / scale[rows])


def akaike_window(matrix: Hankel, direct: bool) -> int:
    """The window, within the matrix's depth, that has the best corrected Akaike criterion."""
    _, inputs, outputs = regressors(matrix, 0)
    p, count, last = matrix.p, matrix.columns, matrix.depth - 1
    samples = [matrix.window(k, k + 1) for k in range(last - 1, -1, -1)]
    misfits, used = nested_misfits(matrix, outputs, [inputs[: matrix.m * direct], *samples])
    criteria = misfits + p * (2 * (used + 1) + p + 1) / np.maximum(
        count - used - p - 2, ranks.EXACT
    )
    return int(np.argmin(criteria[1:])) + 1


def nested_misfits(
    matrix: Hankel, targets: Indices, groups: list[Indices]
) -> tuple[Array, Indices]:
    """log det of what the first one, two, … `groups` of rows leave open, and their sizes."""
    rows = matrix.factor[np.concatenate([*groups, targets])]
    floor = ranks.EXACT * ranks.size(matrix) * np.eye(len(rows))
    # In a triangular factor, the rows after the first n hold what n regressors leave open.
    upper = np.array(np.linalg.qr(np.vstack([rows.T, floor]), mode="r"))[:, -len(targets) :]
    used = np.cumsum([len(group) for group in groups])
    left = np.where(np.arange(len(rows))[:, None] >= used[:, None, None], upper, 0.0)
    return 2 * np.log(np.linalg.svd(left, compute_uv=False)).sum(axis=1), used


def deepest_matrix(records: list[Trajectory], longest: int) -> Hankel | None:
    """The matrix for the longest window that the records can carry; None if there is none."""
    channels = len(records[0].inputs) + len(records[0].outputs)
    for past in range(longest, 0, -1):
        if count_columns(records, past + 1) >= EQUATIONS_PER_COEFFICIENT * channels * (past + 1):
            return hankel(records, past + 1, affine=True)
    return None


def misses_older_inputs(model: ArxModel, records: list[Trajectory]) -> bool:
    """Whether the innovations follow inputs from before the window, as after a long dead time."""
    records = [record for record in records if len(record) > 2 * LONGEST_WINDOW]
    if not records:
        return False
    significant = -special.ndtri(PROVEN / LONGEST_WINDOW)  # at any of so many ages
    errors = [model.innovations(record)[:, LONGEST_WINDOW:] for record in records]
    centred = [record.inputs - record.inputs.mean(axis=1, keepdims=True) for record in records]
    for signals in (centred, [np.diff(u, prepend=u[:, :1]) for u in centred]):
        size = np.outer(np.hstack(errors).std(axis=1), np.linalg.norm(np.hstack(signals), axis=1))
        together = np.zeros((*size.shape, LONGEST_WINDOW + 1))  # by age, the oldest first
        for e, u in zip(errors, signals, strict=True):
            for i, j in np.ndindex(size.shape):
                together[i, j] += np.correlate(u[j], e[i])
        if np.any(
            np.abs(together[..., : LONGEST_WINDOW - model.past])
            > significant * ones_where_zero(size)[..., None]
        ):
            return True
    return False


def left_open(matrix: Hankel, targets: Indices, known: Indices) -> Array:
    """The rows `targets`, less what the rows `known` explain of them."""
    rest = matrix.factor[targets]
    if len(known) == 0:
        return rest
    basis = ranks.row_space(matrix, known, ranks.rank_level(None))[2]
    return rest - rest @ basis.T @ basis


def by_chance(matrix: Hankel, targets: Indices, known: Indices, extra: Indices) -> Array:
    """For each target: how often noise alone would let `extra` explain as much beyond `known`."""
    before, after = (
        np.sum(left_open(matrix, targets, rows) ** 2, axis=1)
        for rows in (known, np.append(known, extra))
    )
    spare = max(matrix.columns - len(known) - len(extra) - 1, 1)
    floor = (ranks.EXACT * ranks.size(matrix)) ** 2
    statistic = (before - after).clip(0) / len(extra) / ((after + floor) / spare)
    return special.fdtrc(len(extra), spare, statistic)


def observer_form(model: ArxModel) -> StateModel:
    """The one-step model with p × past states: the parts of the next outputs that ξ has settled."""
    (of_u, of_y), past = model.taps, model.past
    p, m = of_u.shape[1:]

    def by_state(taps: Array) -> Array:
        ages = np.arange(past)[:, None] + np.arange(past, 0, -1)
        blocks = np.concatenate([taps, np.zeros_like(taps)])[ages]
        return blocks.transpose(0, 2, 1, 3).reshape(past * p, -1)

    from_y, C, D = of_y[1:].reshape(-1, p), np.eye(p, past * p), of_u[0]
    A, B = np.eye(past * p, k=p) + from_y @ C, of_u[1:].reshape(-1, m) + from_y @ D
    K = np.hstack([by_state(of_u), by_state(of_y)])
    return StateModel(A, B, C, D, K, from_y @ model.constant, model.constant)

"""The state from a window: the paper's Γ, and the best estimate where the noise is known."""

from typing import NamedTuple

import control
import numpy as np
from scipy import linalg

from dpc.common.arrays import Array, clean_product, nonzero, without_rounding
from dpc.data.sufficiency import lag_message
from dpc.errors import DataError
from dpc.prediction.linear_system import LinearSystem

#: A mode seen this weakly, once states and outputs are scaled, is not observable.
UNOBSERVED = 1e-11
#: Outputs whose sizes differ by less than this weigh alike in Γ, as in the paper.
ALIKE = 1e3


def observability_index(system: control.StateSpace) -> int:
    """The fewest samples of the outputs that determine the state."""
    n, p = system.nstates, system.noutputs
    if n == 0:
        return 0
    blocks = _observability_matrix(system)[0]
    ranks = [np.linalg.matrix_rank(blocks[: k * p], tol=UNOBSERVED) for k in range(1, n + 1)]
    if ranks[-1] < n:
        raise DataError(
            f"The model is unobservable: its outputs reveal {ranks[-1]} of its {n} states. Remove "
            "the hidden states, or add an output that shows them; its weight in Q may be zero."
        )
    return ranks.index(n) + 1


def without_hidden_states(system: control.StateSpace) -> control.StateSpace:
    """The model without the states that no output shows, if they all die out."""
    if system.nstates == 0:
        return system
    blocks, scale = _observability_matrix(system)
    _, values, right = np.linalg.svd(blocks)
    seen, hidden = np.vsplit(right, [int(np.sum(values > UNOBSERVED))])
    A, B, C = scale[:, None] * system.A / scale, scale[:, None] * system.B, system.C / scale
    if len(hidden) == 0 or np.abs(linalg.eigvals(hidden @ A @ hidden.T)).max() >= 1:
        return system
    names = {"inputs": system.input_labels, "outputs": system.output_labels}
    return LinearSystem(seen @ A @ seen.T, seen @ B, C @ seen.T, system.D).as_control(
        system.dt, **names
    )


def _observability_matrix(system: control.StateSpace) -> tuple[Array, Array]:
    """Without the units of outputs and states, or the growth of A's powers; and states' scales."""
    n, p = system.nstates, system.noutputs
    growth = max(np.abs(linalg.eigvals(system.A)).max(), 1.0)
    blocks = control.obsv(system.A, system.C) / np.repeat(growth ** np.arange(n), p)[:, None]
    scale = np.ones(n)
    for _ in range(3):
        blocks = blocks / np.tile(_output_sizes(blocks, p), n)[:, None]
        sizes = nonzero(np.abs(blocks).max(axis=0))
        blocks, scale = blocks / sizes, scale * sizes
    return blocks, scale


def state_from_window(system: control.StateSpace, past: int, increments: bool) -> Array:
    """Γ, by least squares; for a window of `past` increments if `increments`."""
    _checked_lag(system, past, increments)
    A, B = system.A, system.B
    O, T = LinearSystem(A, B, system.C, system.D).over(past)
    powers = [np.linalg.matrix_power(A, k) for k in range(past + 1)]
    from_outputs = clean_product(powers[past], _first_state(O, system.noutputs))
    reached = np.hstack([power @ B for power in powers[past - 1 :: -1]])
    from_inputs = without_rounding(reached - from_outputs @ T, np.abs(from_outputs) @ np.abs(T))
    return np.hstack([from_inputs, from_outputs])


def least_squares_gain(A: Array, C: Array, samples: int) -> Array:
    """How a fit to so many samples of the outputs moves x(k), per unit of the newest, y(k)."""
    O = LinearSystem(A, C.T, C, C @ C.T).over(samples)[0]
    return clean_product(
        np.linalg.matrix_power(A, samples - 1), _first_state(O, len(C))[:, -len(C) :]
    )


def _first_state(O: Array, p: int) -> Array:
    """The least-squares inverse of O."""
    sizes = _output_sizes(O, p)
    weight = np.tile(1 / sizes if sizes.max() > ALIKE * sizes.min() else sizes**0, len(O) // p)
    columns = nonzero(np.linalg.norm(weight[:, None] * O, axis=0))
    inverse = np.linalg.pinv(weight[:, None] * O / columns, rcond=1e-15)
    inverse = without_rounding(inverse, 0.01 * np.abs(inverse).max(initial=0.0))
    return inverse * weight / columns[:, None]


def _output_sizes(O: Array, p: int) -> Array:
    return nonzero(np.abs(O).reshape(len(O) // p, p, -1).max(axis=(0, 2), initial=0.0))


class Filter(NamedTuple):
    """The best estimate from a window, and what one more measurement would change."""

    K: Array
    now: Array  # the present state, per unit of the innovation; for increments, the outputs
    later: Array  # the next state, likewise


def best_state(system: control.StateSpace, past: int, process: Array, sensor: Array) -> Filter:
    """The best linear unbiased Γ, for noises that are `process` and `sensor` times white noise."""
    first = max(_checked_lag(system, past, increments=False), 1)
    noise = linalg.block_diag(process, sensor)
    G, J = np.vsplit(noise, [system.nstates])
    return _filtered((system.A, system.B, system.C, system.D), G, J, past, first)


def best_increments(system: control.StateSpace, past: int, process: Array, sensor: Array) -> Filter:
    """The same under an unknown constant disturbance, for (x − x(−1), u(−1), y(−1) less noise)."""
    A, B, C, D = system.A, system.B, system.C, system.D
    (p, m), n = D.shape, len(A)
    first = _checked_lag(system, past - 1, increments=True) + 1
    # With q the change of x but for its newest noise w, and z the last output without its noise:
    # q⁺ = A q + B Δu + (A − I) w, z⁺ = z + C (q + w) + D Δu, and y = z⁺ + v.
    reading = np.hstack([C, np.eye(p)])
    model = np.vstack([np.hstack([A, np.zeros((n, p))]), reading]), np.vstack([B, D]), reading, D
    G = np.hstack([np.vstack([A - np.eye(n), C]) @ process, np.zeros((n + p, sensor.shape[1]))])
    K, _, later = _filtered(model, G, np.hstack([C @ process, sensor]), past, first)
    changes = np.kron(np.diff(np.eye(past), axis=0, prepend=np.eye(1, past)), np.eye(m))
    K[:, : past * m] = K[:, : past * m] @ changes
    K = np.vstack([K[:n], np.eye(m, K.shape[1], (past - 1) * m), K[n:]])
    return Filter(K, later[n:], later[:n])


def _filtered(model: tuple[Array, ...], G: Array, J: Array, past: int, first: int) -> Filter:
    """Γ for x⁺ = A x + B u + G e and y = C x + D u + J e, with nothing known of the first state.

    The `first` samples, which determine the state, are fitted at once. A Kalman predictor takes
    over from there, since a fit to the whole window loses an unstable plant's stable modes.
    """
    A, B, C, D = model
    p, m = D.shape
    u, y = np.vsplit(np.eye(past * (m + p)), [past * m])
    powers = [np.linalg.matrix_power(A, k) for k in range(first + 1)]
    O, T = LinearSystem(A, B, C, D).over(first)
    seen_noise = LinearSystem(A, G, C, J).over(first)[1]
    reached, reached_noise = (np.hstack([x @ M for x in powers[first - 1 :: -1]]) for M in (B, G))

    weight = np.tile(1 / _output_sizes(O, p), first)[:, None]
    columns = nonzero(np.linalg.norm(weight * O, axis=0))
    scaled = weight * O / columns
    gain = powers[first] / columns @ np.linalg.pinv(scaled, rcond=UNOBSERVED) * weight.T
    spare = linalg.null_space(scaled.T, rcond=UNOBSERVED).T * weight.T  # blind to the first state
    gain += _regression(reached_noise - gain @ seen_noise, spare @ seen_noise) @ spare
    K = (reached - gain @ T) @ u[: first * m] + gain @ y[: first * p]
    error = reached_noise - gain @ seen_noise  # a factor of its covariance
    for k in range(first, past):
        now, later, news = (
            u[k * m : (k + 1) * m],
            np.hstack([A @ error, G]),
            np.hstack([C @ error, J]),
        )
        gain = _regression(later, news)
        K = A @ K + B @ now + gain @ (y[k * p : (k + 1) * p] - C @ K - D @ now)
        error = np.linalg.qr((later - gain @ news).T)[1].T
    news, now, later = (np.hstack(x) for x in ([C @ error, J], [error, 0 * G], [A @ error, G]))
    return Filter(K, _regression(now, news), _regression(later, news))


def _regression(wanted: Array, known: Array) -> Array:
    """The best guess of ``wanted @ e`` from ``known @ e``, for white noise e."""
    size = nonzero(np.linalg.norm(known, axis=1))
    return wanted @ np.linalg.pinv(known / size[:, None], rcond=1e-10) / size


def _checked_lag(system: control.StateSpace, past: int, increments: bool) -> int:
    lag = observability_index(system)
    if past < lag:
        raise DataError(lag_message(past, lag, increments))
    return lag

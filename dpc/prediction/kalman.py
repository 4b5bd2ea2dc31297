"""The best linear unbiased estimate from a window, for a model whose noise is known."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from dpc.common.arrays import Array, ones_where_zero
from dpc.layout import Layout
from dpc.prediction.estimator import InnovationGains, StateEstimator
from dpc.prediction.linear_system import LinearSystem
from dpc.prediction.observer import UNOBSERVED, checked_observability_index, output_sizes
from dpc.prediction.state_model import StateModel
from dpc.prediction.velocity_form import VelocityForm


class _Filter(NamedTuple):
    """The best estimate from a window, and what one more measurement would change."""

    K: Array
    now: Array  # the present state, per unit of the innovation; for increments, the outputs
    later: Array  # the next state, likewise


def kalman_estimator(
    plant: LinearSystem, layout: Layout, process: Array, sensor: Array, increments: bool
) -> StateEstimator:
    """Return the best linear unbiased estimator of the state of `plant` from a window.

    The noises on the state and on the readings are `process` and `sensor` times white noise.
    """
    past = layout.past or 0
    form = VelocityForm.from_layout(layout)
    model = plant
    if increments:
        K, now, later = _best_increments(plant, past, process, sensor)
        model = form.system(plant)
    else:
        K, now, later = _best_state(plant.to_outputs(layout.measured), past, process, sensor)
        now = plant.C @ now
    gains = (
        InnovationGains.from_plant(plant, now, later, layout.steps)
        if layout.current_output
        else None
    )
    gains = gains.in_levels(form) if gains and increments else gains
    return StateEstimator.from_model(layout, StateModel.from_system(model, K), K, gains)


def _best_state(system: LinearSystem, past: int, process: Array, sensor: Array) -> _Filter:
    """Return the best linear unbiased Γ."""
    first = max(checked_observability_index(system, past, increments=False), 1)
    noise = linalg.block_diag(process, sensor)
    G, J = np.vsplit(noise, [len(system.A)])
    return _filtered(system, G, J, past, first)


def _best_increments(system: LinearSystem, past: int, process: Array, sensor: Array) -> _Filter:
    """Return the best linear unbiased estimate under an unknown constant disturbance.

    It estimates (x − x(−1), u(−1), y(−1) less noise).
    """
    A, B, C, D = system
    p, m = D.shape
    n = len(A)
    first = checked_observability_index(system, past - 1, increments=True) + 1
    # With q the change of x but for its newest noise w, and z the last output without its noise:
    # q⁺ = A q + B Δu + (A − I) w, z⁺ = z + C (q + w) + D Δu, and y = z⁺ + v.
    reading = np.hstack([C, np.eye(p)])
    model = LinearSystem(
        np.vstack([np.hstack([A, np.zeros((n, p))]), reading]), np.vstack([B, D]), reading, D
    )
    G = np.hstack([np.vstack([A - np.eye(n), C]) @ process, np.zeros((n + p, sensor.shape[1]))])
    K, _, later = _filtered(model, G, np.hstack([C @ process, sensor]), past, first)
    changes = np.kron(np.diff(np.eye(past), axis=0, prepend=np.eye(1, past)), np.eye(m))
    K[:, : past * m] = K[:, : past * m] @ changes
    K = np.vstack([K[:n], np.eye(m, K.shape[1], (past - 1) * m), K[n:]])
    return _Filter(K, later[n:], later[:n])


def _filtered(model: LinearSystem, G: Array, J: Array, past: int, first: int) -> _Filter:
    """Return Γ for x⁺ = A x + B u + G e and y = C x + D u + J e, from an unknown first state.

    The `first` samples, which determine the state, are fitted at once. A Kalman predictor takes
    over from there, since a fit to the whole window loses an unstable plant's stable modes.
    """
    A, B, C, D = model
    p, m = D.shape
    u, y = np.vsplit(np.eye(past * (m + p)), [past * m])
    powers = [np.linalg.matrix_power(A, k) for k in range(first + 1)]
    O, T = model.over(first)
    seen_noise = LinearSystem(A, G, C, J).over(first)[1]
    reached, reached_noise = (
        np.hstack([power @ M for power in powers[first - 1 :: -1]]) for M in (B, G)
    )

    weight = np.tile(1 / output_sizes(O, p), first)[:, None]
    columns = ones_where_zero(np.linalg.norm(weight * O, axis=0))
    scaled = weight * O / columns
    gain = powers[first] / columns @ np.linalg.pinv(scaled, rcond=UNOBSERVED) * weight.T
    spare = linalg.null_space(scaled.T, rcond=UNOBSERVED).T * weight.T  # blind to the first state
    gain += _regression(reached_noise - gain @ seen_noise, spare @ seen_noise) @ spare
    K = (reached - gain @ T) @ u[: first * m] + gain @ y[: first * p]
    error = reached_noise - gain @ seen_noise  # a factor of its covariance
    for k in range(first, past):
        now = u[k * m : (k + 1) * m]
        later = np.hstack([A @ error, G])
        news = np.hstack([C @ error, J])
        gain = _regression(later, news)
        K = A @ K + B @ now + gain @ (y[k * p : (k + 1) * p] - C @ K - D @ now)
        error = np.linalg.qr((later - gain @ news).T)[1].T
    news, now, later = (
        np.hstack(blocks) for blocks in ([C @ error, J], [error, 0 * G], [A @ error, G])
    )
    return _Filter(K, _regression(now, news), _regression(later, news))


def _regression(wanted: Array, known: Array) -> Array:
    """Return the best guess of ``wanted @ e`` from ``known @ e``, for white noise e."""
    size = ones_where_zero(np.linalg.norm(known, axis=1))
    return wanted @ np.linalg.pinv(known / size[:, None], rcond=1e-10) / size

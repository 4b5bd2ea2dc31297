"""Minimal state-space forms of transfer functions, at any time scale.

python-control realises several channels only with Slycot, and SciPy drops coefficients that are
merely small. Here each channel is put in controller form, and the states that the inputs do not
reach or the outputs do not show are removed. That is a decision about rank, which rounding can
spoil. So the smaller system is kept only if it has the transfer function's frequency response.
"""

import control
import numpy as np
from scipy import linalg

from dpc.common.arrays import Array, Complex, ones_where_zero, require_finite
from dpc.errors import DataError
from dpc.prediction.linear_system import LinearSystem

#: A direction that the inputs reach more weakly than this, with scaled channels, is not reached.
REACH_TOLERANCE = 1e-10
#: A realisation may miss a channel's frequency response by this share of that response.
RESPONSE_TOLERANCE = 1e-6
#: The number of frequencies at which that is checked.
TEST_POINTS = 24
#: The relative error that rounding is taken to leave in each coefficient of a polynomial.
COEFFICIENT_ERROR = 4 * np.finfo(float).eps

#: The numerator and the denominator of one channel, with the highest power first.
Channel = tuple[Array, Array]


def minimal_realisation(model: control.TransferFunction) -> LinearSystem:
    """Return a state-space form of `model`, without the states that can safely be removed.

    A single channel without a common factor has the customary states of the controller form.
    """
    p, m = model.noutputs, model.ninputs
    channels = [(model.num[i][j], model.den[i][j]) for i, j in np.ndindex(p, m)]
    forms = [controller_form(*channel) for channel in channels]
    if model.isdtime(strict=True):
        return _reduced_if_faithful(channels, p, m, _discrete_test_points(channels))

    # Measured in the plant's typical time constant, the coefficients are of like size.
    rates = np.abs(np.concatenate([np.roots(denominator) for _, denominator in channels]))
    rates = rates[rates > 0]
    typical_rate = 2.0 ** np.round(np.log2(rates).mean()) if len(rates) else 1.0
    scaled = [_in_time_unit(channel, 1 / typical_rate) for channel in channels]
    A, B, C, D = _reduced_if_faithful(scaled, p, m, _continuous_test_points(rates / typical_rate))
    if p == m == 1 and len(A) == len(forms[0].A):
        return forms[0]
    return LinearSystem(A * typical_rate, B * typical_rate, C, D)


def controller_form(numerator: Array, denominator: Array) -> LinearSystem:
    """Return `numerator` / `denominator` in controller form, with every coefficient kept."""
    order = len(denominator) - 1
    if len(numerator) > order + 1:
        raise DataError(
            "The transfer function has no state-space form: it is not proper, so an output would "
            "depend on later inputs."
        )
    require_finite(np.append(numerator, denominator), "The transfer function")
    top = np.append(np.zeros(order + 1 - len(numerator)), numerator) / denominator[0]
    bottom = denominator[1:] / denominator[0]
    A = np.eye(order, k=-1)
    A[:1] = -bottom
    return LinearSystem(A, np.eye(order, 1), (top[1:] - top[0] * bottom)[None], top[None, :1])


def _in_time_unit(channel: Channel, unit: float) -> Channel:
    """Return the continuous-time `channel` with its time measured in multiples of `unit`."""
    numerator, denominator = channel
    factors = unit ** np.arange(len(denominator))
    return numerator * factors[-len(numerator) :], denominator * factors


def _discrete_test_points(channels: list[Channel]) -> Complex:
    """Return values of z just outside the unit circle, from below the slowest pole to near −1."""
    lowest = 1e-3
    for _, denominator in channels:
        while abs(denominator.sum()) < COEFFICIENT_ERROR * np.abs(denominator).sum():
            denominator = np.cumsum(denominator)[:-1]  # an integrator is divided out
        lowest = np.abs(np.roots(denominator) - 1).min(initial=lowest)
    angles = np.geomspace(max(lowest, 1e-12), 3, TEST_POINTS)
    return np.exp(np.minimum(0.1 * angles, 1e-4) + 1j * angles)


def _continuous_test_points(rates: Array) -> Complex:
    """Return values of s just right of the imaginary axis, which span the poles' sizes `rates`."""
    lowest = 0.1 * rates.min(initial=1)
    return (0.01 + 1j) * np.geomspace(lowest, 3 * rates.max(initial=1), TEST_POINTS)


def _reduced_if_faithful(channels: list[Channel], p: int, m: int, points: Complex) -> LinearSystem:
    """Return the p × m `channels` as one system, reduced if that keeps its response at `points`."""
    forms = [controller_form(*channel) for channel in channels]
    orders = [len(form.A) for form in forms]
    gains = np.reshape([np.linalg.norm(form.C) for form in forms], (p, m))
    output_scale: Array = np.ones((p, 1))
    input_scale: Array = np.ones(m)
    for _ in range(10):
        output_scale = ones_where_zero((gains / input_scale).max(axis=1, keepdims=True))
        input_scale = ones_where_zero((gains / output_scale).max(axis=0))

    # Each channel's gain is shared between its B and C, so that no state is merely small.
    shares = np.sqrt(gains / output_scale / input_scale).ravel()
    shared = list(zip(forms, shares, strict=True))
    to_channels = np.tile(np.eye(m), (p, 1))
    from_channels = np.kron(np.eye(p), np.ones(m))
    A = linalg.block_diag(*(form.A for form in forms))
    B = linalg.block_diag(*(form.B * share for form, share in shared)) @ to_channels
    C = from_channels @ linalg.block_diag(*(form.C / (share or 1) for form, share in shared))
    D = np.reshape([form.D for form in forms], (p, m))
    if p == m == 1:  # with the customary states
        B = B / (shares[0] or 1)
        C = C * (shares[0] or 1)
        input_scale = output_scale = np.ones((1, 1))
    C = C / np.repeat(np.tile(input_scale.ravel(), p), orders) / output_scale
    whole = LinearSystem(A, B * input_scale, output_scale * C, D)

    for _ in range(2):  # what the inputs reach; then the same for the dual
        basis = _reachable_basis(A, B)
        if basis.shape[1] < len(A):
            A = basis.T @ A @ basis
            B = basis.T @ B
            C = C @ basis
        A, B, C = A.T, C.T, B.T
    if len(A) == len(whole.A):
        return whole
    reduced = LinearSystem(A, B * input_scale, output_scale * C, D)
    return (
        reduced if _has_response(reduced, channels, points, output_scale * input_scale) else whole
    )


def _has_response(
    system: LinearSystem, channels: list[Channel], points: Complex, sizes: Array
) -> bool:
    """Say whether `system` responds as the `channels` do at `points`, which rise in frequency.

    A channel that is zero is judged against its entry of `sizes`, (p, m).
    """
    # `LinearSystem.response` balances A, which would magnify the rounding that a reduction leaves.
    A, B, C, D = system
    states = np.linalg.solve(points[:, None, None] * np.eye(len(A)) - A, B[None])
    responses = (C @ states + D).reshape(len(points), -1).T
    for (top, bottom), response, size in zip(channels, responses, sizes.ravel(), strict=True):
        below = np.polyval(bottom, points)
        below_error = COEFFICIENT_ERROR * np.polyval(np.abs(bottom), np.abs(points))
        is_known = np.abs(below) > 10 * below_error
        wanted = np.polyval(top, points) / np.where(is_known, below, np.inf)
        # Each point is judged by the largest gain from half the range below it upwards. The
        # gain farther below is no measure: an integrator's would hide any error.
        peaks = np.maximum.accumulate(np.abs(wanted)[::-1])[::-1]
        scale = np.append(np.full(TEST_POINTS // 2, peaks[0]), peaks)[:TEST_POINTS]
        if not np.any(top):
            scale = np.maximum(size, np.abs(responses).max())
        allowed = RESPONSE_TOLERANCE * scale + np.abs(wanted) * below_error / abs(below).clip(
            1e-300
        )
        if not np.all((np.abs(response - wanted) <= allowed)[is_known]):
            return False
    return True


def _reachable_basis(A: Array, B: Array) -> Array:
    """Return an orthonormal basis of the states that x⁺ = A x + B u can reach.

    It is built one step at a time, since powers of A would lose the weaker modes.
    """
    basis = np.zeros((len(A), 0))
    fresh = B / ones_where_zero(np.linalg.norm(B, axis=0))
    while fresh.size and basis.shape[1] < len(A):
        for _ in range(2):
            fresh = fresh - basis @ (basis.T @ fresh)
        left, values, _ = np.linalg.svd(fresh, full_matrices=False)
        basis = np.hstack([basis, left[:, values > REACH_TOLERANCE]])
        fresh = A @ left[:, values > REACH_TOLERANCE]
    return basis

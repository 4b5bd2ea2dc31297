"""Every form in which a user may hand over a model, as a checked state-space system."""

from typing import Any, TypeAlias

import control
import numpy as np
from scipy import linalg, signal

from dpc.common.arrays import Array, ones_where_zero, require_finite
from dpc.errors import DataError
from dpc.layout import SAME_RATE
from dpc.prediction.linear_system import LinearSystem

Model: TypeAlias = control.LTI | signal.dlti | signal.lti

#: A direction reached this weakly, once the channels are scaled, is not reached.
UNREACHED = 1e-10
#: A realisation must give each channel's frequency response to this share of its largest.
FAITHFUL = 1e-6


def is_model(data: Any) -> bool:
    """Whether `data` is meant as a model, and not as a record."""
    return isinstance(data, control.InputOutputSystem | signal.dlti | signal.lti)


def discrete_system(model: Model) -> control.StateSpace:
    """A checked copy of `model` in state space."""
    if isinstance(model, signal.dlti | signal.lti):
        model = LinearSystem.from_system(model.to_ss()).as_control(model.dt or 0)
    if not isinstance(model, control.StateSpace | control.TransferFunction):
        raise DataError(f"A model must be a StateSpace or a TransferFunction, not {type(model)}.")
    if not model.isdtime(strict=True):
        raise DataError(
            "The model is continuous-time, or has no sample time. Discretise it first, with "
            "control.c2d(model, dt)."
        )
    system = _realisation(model) if isinstance(model, control.TransferFunction) else model.copy()
    for name in "ABCD":
        require_finite(getattr(system, name), f"The model's {name}")
    if system.ninputs == 0 or system.noutputs == 0:
        raise DataError("The model needs at least one input and one output.")
    return system


def sampled_system(model: Model, dt: float) -> control.StateSpace:
    """A continuous-time `model`, or a discrete-time one that is a whole factor faster, at `dt`."""
    if isinstance(model, signal.dlti | signal.lti):
        model = LinearSystem.from_system(model.to_ss()).as_control(model.dt or 0)
    if model.isdtime(strict=True):
        system = discrete_system(model)
        (A, B, C, D), factor = LinearSystem.from_system(system), dt / float(system.dt)
        if abs(factor - round(factor)) > SAME_RATE * factor:
            raise DataError(
                f"sample_time={dt:g} must be a whole multiple of the model's, {float(system.dt):g}."
            )
        held = np.linalg.matrix_power(
            np.block([[A, B], [0 * B.T, np.eye(len(B.T))]]), round(factor)
        )
        matrices = LinearSystem(held[: len(A), : len(A)], held[: len(A), len(A) :], C, D)
    else:
        if isinstance(model, control.TransferFunction):  # its realisation is the same in any time
            names = {"inputs": model.input_labels, "outputs": model.output_labels}
            model = discrete_system(control.tf(model.num, model.den, True, **names))
        system = model if isinstance(model, control.StateSpace) else discrete_system(model)
        matrices = LinearSystem(*signal.cont2discrete(LinearSystem.from_system(system), dt)[:4])
    return matrices.as_control(dt, inputs=system.input_labels, outputs=system.output_labels)


def _realisation(model: control.TransferFunction) -> control.StateSpace:
    """A minimal one. python-control realises several channels only with Slycot."""
    p, m = model.noutputs, model.ninputs
    entries = [_entry(model.num[i][j], model.den[i][j]) for i, j in np.ndindex(p, m)]
    spread, gather = np.tile(np.eye(m), (p, 1)), np.kron(np.eye(p), np.ones(m))
    # Each channel's gain is shared between its B and C, so that no state is merely small.
    sizes = np.reshape([np.linalg.norm(entry[2]) for entry in entries], (p, m))
    by_output, by_input = np.ones((p, 1)), np.ones(m)
    for _ in range(10):
        by_output = ones_where_zero((sizes / by_input).max(axis=1, keepdims=True))
        by_input = ones_where_zero((sizes / by_output).max(axis=0))
    shares = np.sqrt(sizes / by_output / by_input).ravel()
    A = linalg.block_diag(*(entry[0] for entry in entries))
    B = linalg.block_diag(*(x[1] * s for x, s in zip(entries, shares, strict=True))) @ spread
    C = gather @ linalg.block_diag(*(x[2] / (s or 1) for x, s in zip(entries, shares, strict=True)))
    D = np.reshape([entry[3] for entry in entries], (p, m))
    if p == m == 1:  # with the customary states
        B, C = B / (shares[0] or 1), C * (shares[0] or 1)
        by_input = by_output = np.ones((1, 1))
    C = (
        C
        / np.repeat(np.tile(by_input.ravel(), p), [len(entry[0]) for entry in entries])
        / by_output
    )
    names = {"inputs": model.input_labels, "outputs": model.output_labels}
    whole = LinearSystem(A, B * by_input, by_output * C, D).as_control(model.dt, **names)

    for _ in range(2):  # what the inputs reach; then the same for the dual
        basis = _reachable(A, B)
        if basis.shape[1] < len(A):
            A, B, C = basis.T @ A @ basis, basis.T @ B, C @ basis
        A, B, C = A.T, C.T, B.T
    minimal = LinearSystem(A, B * by_input, by_output * C, D).as_control(model.dt, **names)
    points = 1.0001 * np.exp(1j * np.geomspace(1e-3, 3, 12))
    found, wanted = (system(points, squeeze=False) for system in (minimal, whole))
    peak = np.abs(wanted).max(axis=2, keepdims=True)
    allowed = FAITHFUL * np.where(peak > 0, peak, (by_output * by_input)[..., None])
    return minimal if np.all(np.abs(found - wanted) <= allowed) else whole


def _entry(numerator: Array, denominator: Array) -> tuple[Array, Array, Array, float]:
    """One channel in controller form. SciPy's own drops coefficients that are merely small."""
    n = len(denominator) - 1
    if len(numerator) > n + 1:
        raise DataError(
            "The transfer function has no state-space form: it is not proper, so an output would "
            "depend on later inputs."
        )
    require_finite(np.append(numerator, denominator), "The transfer function")
    top = np.append(np.zeros(n + 1 - len(numerator)), numerator) / denominator[0]
    bottom = denominator[1:] / denominator[0]
    A = np.eye(n, k=-1)
    A[:1] = -bottom
    return A, np.eye(n, 1), (top[1:] - top[0] * bottom)[None], top[0]


def _reachable(A: Array, B: Array) -> Array:
    """An orthonormal basis, built one step at a time: powers of A would lose the weaker modes."""
    basis, fresh = np.zeros((len(A), 0)), B / ones_where_zero(np.linalg.norm(B, axis=0))
    while fresh.size and basis.shape[1] < len(A):
        for _ in range(2):
            fresh = fresh - basis @ (basis.T @ fresh)
        left, values, _ = np.linalg.svd(fresh, full_matrices=False)
        basis = np.hstack([basis, left[:, values > UNREACHED]])
        fresh = A @ left[:, values > UNREACHED]
    return basis

"""Prediction from a state-space model: the paper's O, T and Γ.

y_f = O_N x₀ + T_N u_f,        x₀ = Γ ξ.
"""

import control
import numpy as np
from scipy import linalg

from dpc.arrays import Array, clean_product, nonzero, require_finite, without_rounding
from dpc.data.evidence import lag_message
from dpc.errors import DataError
from dpc.prediction.predictor import Predictor

#: A mode seen this weakly, once states and outputs are scaled, is not observable.
UNOBSERVED = 1e-11
#: Outputs whose sizes differ by less than this weigh alike in Γ, as in the paper.
ALIKE = 1e3


def discrete_system(model: control.LTI) -> control.StateSpace:
    """A checked copy of `model` in state space."""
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


def responses(A: Array, B: Array, C: Array, D: Array, steps: int) -> tuple[Array, Array]:
    """O and T over `steps` samples."""
    free = [C]
    for _ in range(steps - 1):
        free.append(clean_product(free[-1], A))
    markov = [D] + [clean_product(block, B) for block in free[:-1]]
    T = np.block([[markov[i - j] if i >= j else 0 * D for j in range(steps)] for i in range(steps)])
    return np.vstack(free), T


def model_predictor(
    system: control.StateSpace, horizon: int, past: int | None, increments: bool
) -> Predictor:
    """The predictor from the state, or from a window of `past` samples or increments."""
    O, T = responses(system.A, system.B, system.C, system.D, horizon)
    if past is None and _has_hidden_mode(system):
        observability_index(system)  # raises, unless the mode only seemed hidden for its units
    K = np.eye(system.nstates) if past is None else _state_from_window(system, past, increments)
    return Predictor(O, K, T, np.zeros(len(T)))


def observability_index(system: control.StateSpace) -> int:
    """The fewest samples of the outputs that determine the state."""
    n, p = system.nstates, system.noutputs
    if n == 0:
        return 0
    blocks = np.asarray(control.obsv(system.A, system.C))
    # Scale out the units of outputs and states, and the growth or decay of the powers of A.
    growth = max(np.abs(linalg.eigvals(system.A)).max(), 1.0)
    blocks = blocks / np.repeat(growth ** np.arange(n), p)[:, None]
    for _ in range(3):
        blocks = blocks / np.tile(_output_sizes(blocks, p), n)[:, None]
        blocks = blocks / nonzero(np.abs(blocks).max(axis=0))
    ranks = [np.linalg.matrix_rank(blocks[: k * p], tol=UNOBSERVED) for k in range(1, n + 1)]
    if ranks[-1] < n:
        raise DataError(
            f"The model is unobservable: its outputs reveal {ranks[-1]} of its {n} states. Remove "
            "the hidden states, or add an output that shows them; its weight in Q may be zero."
        )
    return ranks.index(n) + 1


def _has_hidden_mode(system: control.StateSpace) -> bool:
    """Hautus's test. The rank of `obsv` alone would refuse many large, observable models."""
    A, C = system.A, system.C / nonzero(np.linalg.norm(system.C, axis=1))[:, None]
    pencils = (np.vstack([A - pole * np.eye(len(A)), C]) for pole in linalg.eigvals(A))
    return any(linalg.svdvals(pencil)[-1] < UNOBSERVED for pencil in pencils)


def _state_from_window(system: control.StateSpace, past: int, increments: bool) -> Array:
    """Γ."""
    lag = observability_index(system)
    if past < lag:
        raise DataError(lag_message(past, lag, increments))
    A, B = system.A, system.B
    O, T = responses(A, B, system.C, system.D, past)
    sizes = _output_sizes(O, system.noutputs)
    weight = np.tile(1 / sizes if sizes.max() > ALIKE * sizes.min() else sizes**0, past)
    columns = nonzero(np.linalg.norm(weight[:, None] * O, axis=0))
    inverse = np.linalg.pinv(weight[:, None] * O / columns, rcond=1e-15)
    inverse = without_rounding(inverse, 0.01 * np.abs(inverse).max(initial=0.0))
    powers = [np.linalg.matrix_power(A, k) for k in range(past + 1)]
    from_outputs = clean_product(powers[past], inverse * weight / columns[:, None])
    reached = np.hstack([power @ B for power in powers[past - 1 :: -1]])
    from_inputs = without_rounding(reached - from_outputs @ T, np.abs(from_outputs) @ np.abs(T))
    return np.hstack([from_inputs, from_outputs])


def _output_sizes(O: Array, p: int) -> Array:
    return nonzero(np.abs(O).reshape(len(O) // p, p, -1).max(axis=(0, 2), initial=0.0))


def _realisation(model: control.TransferFunction) -> control.StateSpace:
    """A minimal one. python-control realises several channels only with Slycot."""
    p, m = model.noutputs, model.ninputs
    try:
        entries = control.append(*(control.ss(model[i, j]) for i in range(p) for j in range(m)))
    except ValueError as error:
        raise DataError(f"The transfer function has no state-space form: {error}") from None
    spread, gather = np.tile(np.eye(m), (p, 1)), np.kron(np.eye(p), np.ones(m))
    A, B, C = entries.A, entries.B @ spread, gather @ entries.C
    for _ in range(2 if len(A) else 0):  # what the inputs reach; then the same for the dual
        reached = control.ctrb(A, B / nonzero(np.linalg.norm(B, axis=0)))
        basis = linalg.orth(reached, rcond=UNOBSERVED)
        if basis.shape[1] < len(A):
            A, B, C = basis.T @ A @ basis, basis.T @ B, C @ basis
        A, B, C = A.T, C.T, B.T
    names = {"inputs": model.input_labels, "outputs": model.output_labels}
    return control.ss(A, B, C, gather @ entries.D @ spread, model.dt, **names)

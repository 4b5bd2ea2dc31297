"""Every form in which a user may hand over a model, as a checked state-space system."""

from typing import Any, TypeAlias

import control
import numpy as np
from scipy import linalg, signal

from dpc.common.arrays import require_finite
from dpc.errors import DataError
from dpc.layout import SAMPLE_TIME_TOLERANCE
from dpc.prediction.linear_system import LinearSystem
from dpc.prediction.realisation import controller_form, minimal_realisation

Model: TypeAlias = control.LTI | signal.dlti | signal.lti

#: States whose natural sizes differ by more than this factor are balanced while they are sampled.
UNBALANCED_RATIO = 1e4


def is_model(data: Any) -> bool:
    """Say whether `data` is meant as a model, and not as a record."""
    return isinstance(data, control.InputOutputSystem | signal.dlti | signal.lti)


def from_scipy(model: signal.dlti | signal.lti) -> control.StateSpace:
    """Return SciPy's `model` as a python-control system, with the states of its ``to_ss``.

    ``to_ss`` itself drops the coefficients of a numerator that are merely small.
    """
    if isinstance(model, signal.StateSpace):
        return LinearSystem.from_system(model).as_control(model.dt or 0)
    if isinstance(model, signal.ZerosPolesGain):
        numerators, denominator = signal.zpk2tf(model.zeros, model.poles, model.gain)
    else:
        numerators = model.num
        denominator = model.den
    forms = [controller_form(numerator, denominator) for numerator in np.atleast_2d(numerators)]
    C = np.vstack([form.C for form in forms])
    D = np.vstack([form.D for form in forms])
    return forms[0]._replace(C=C, D=D).as_control(model.dt or 0)


def discrete_system(model: Model) -> control.StateSpace:
    """Return a checked copy of the discrete-time `model` in state space."""
    model = _as_python_control(model)
    if not model.isdtime(strict=True):
        raise DataError(
            "The model is continuous-time, or has no sample time. Discretise it first, with "
            "control.c2d(model, dt)."
        )
    return _checked_state_space(model)


def sampled_system(model: Model, dt: float) -> control.StateSpace:
    """Return `model` with its inputs held over the sample time `dt`.

    It is continuous-time, or discrete-time and faster by a whole factor.
    """
    system = _checked_state_space(_as_python_control(model))
    matrices = LinearSystem.from_system(system)
    if system.isdtime(strict=True):
        factor = dt / float(system.dt)
        if abs(factor - round(factor)) > SAMPLE_TIME_TOLERANCE * factor:
            raise DataError(
                f"sample_time={dt:g} must be a whole multiple of the model's, {float(system.dt):g}."
            )
        matrices = _held_for(matrices, round(factor))
    else:
        matrices = _zero_order_hold(matrices, dt)
    return matrices.as_control(dt, inputs=system.input_labels, outputs=system.output_labels)


def _as_python_control(model: Model) -> control.StateSpace | control.TransferFunction:
    """Return `model` as one of python-control's two linear kinds; raise if it is neither."""
    if isinstance(model, signal.dlti | signal.lti):
        return from_scipy(model)
    if not isinstance(model, control.StateSpace | control.TransferFunction):
        raise DataError(f"A model must be a StateSpace or a TransferFunction, not {type(model)}.")
    return model


def _checked_state_space(
    model: control.StateSpace | control.TransferFunction,
) -> control.StateSpace:
    """Return a copy of `model` in state space; raise unless it is finite and has signals."""
    if isinstance(model, control.TransferFunction):
        system = minimal_realisation(model).as_control(
            model.dt, inputs=model.input_labels, outputs=model.output_labels
        )
    else:
        system = model.copy()
    for name in "ABCD":
        require_finite(getattr(system, name), f"The model's {name}")
    if system.ninputs == 0 or system.noutputs == 0:
        raise DataError("The model needs at least one input and one output.")
    return system


def _held_for(system: LinearSystem, samples: int) -> LinearSystem:
    """Return the discrete-time `system` with each input held for `samples` of its samples."""
    A, B, C, D = system
    n, m = B.shape
    held = np.linalg.matrix_power(np.block([[A, B], [0 * B.T, np.eye(m)]]), samples)
    return LinearSystem(held[:n, :n], held[:n, n:], C, D)


def _zero_order_hold(system: LinearSystem, dt: float) -> LinearSystem:
    """Return the continuous-time `system` sampled every `dt`, in the same states."""
    A, B, C, D = system
    scale = np.ones(len(A))
    if len(A):
        with np.errstate(invalid="ignore"):  # SciPy also casts the scales to integers
            _, (balancing, _) = linalg.matrix_balance(A, permute=False, separate=True)
        if balancing.max() > UNBALANCED_RATIO * balancing.min():
            scale = balancing
    rows = scale[:, None]
    A, B, *_ = signal.cont2discrete((A * scale / rows, B / rows, C, D), dt)
    return LinearSystem(A * rows / scale, B * rows, C, D)

"""Every kind of plant that a simulation takes, as one sample's reading and move."""

from collections.abc import Callable
from typing import Any, NamedTuple

import control
import numpy as np
from numpy.typing import ArrayLike
from scipy import integrate, signal

from dpc.common.arrays import Array, as_floats, as_vector
from dpc.common.names import plain_names
from dpc.errors import DataError
from dpc.layout import SAME_RATE, Layout
from dpc.prediction.linear_system import LinearSystem
from dpc.prediction.systems import discrete_system, from_scipy, sampled_system

#: Of the sample, the state and all inputs, in the order of the record or model.
Rule = Callable[[int, Array, Array], Any]


class Plant(NamedTuple):
    """How it is read and how it moves, and where it starts."""

    read: Rule
    move: Rule
    state: Array
    inputs: Array


def linear_plant(system: LinearSystem, x: Array, u: Array, y: Array) -> Plant:
    """One that is at rest at these values."""
    A, B, C, D = system
    return Plant(
        lambda _, state, inputs: y + C @ (state - x) + D @ (inputs - u),
        lambda _, state, inputs: x + A @ (state - x) + B @ (inputs - u),
        x,
        u,
    )


def given_plant(plant: Any, layout: Layout, usual: Array, start: ArrayLike | None) -> Plant:
    """A linear system rests at zero, and any other at the `usual` inputs and the state `start`."""
    if isinstance(plant, signal.lti | signal.dlti):
        plant = from_scipy(plant)
    if not isinstance(plant, control.InputOutputSystem):
        return _of_function(plant, layout, usual, start)
    if plant.dt is None and _has_dynamics(plant):
        raise DataError(
            "plant has dt=None, which leaves open whether it is continuous-time or discrete-time. "
            "Give it dt=0 for the first, or its sample time for the second."
        )
    if isinstance(plant, control.LTI):
        if not plant.isdtime(strict=True):
            _require_sample_time(layout)
        plant = (
            discrete_system(plant)
            if plant.isdtime(strict=True)
            else sampled_system(plant, layout.dt or 1)
        )
        usual = 0 * usual
    require_fit(plant, layout)
    x = np.zeros(plant.nstates or 0) if start is None else start
    x, dt = as_vector(x, plant.nstates or 0, "initial_state"), layout.dt or 1.0

    def integrated(k: int, state: Array, inputs: Array) -> Array:
        span, slope = (k * dt, (k + 1) * dt), lambda t, x: plant.dynamics(t, x, inputs)
        if not np.isfinite(slope(span[0], state)).all():
            return np.nan * state
        solved = integrate.solve_ivp(slope, span, state, "LSODA", rtol=1e-8, atol=1e-10)
        return solved.y[:, -1] if solved.success else np.nan * state

    def stepped(k: int, state: Array, inputs: Array) -> Array:
        return plant.dynamics(k * dt, state, inputs)

    if plant.isctime(strict=True):
        _require_sample_time(layout)
    move = integrated if plant.isctime(strict=True) else stepped
    return Plant(lambda k, state, inputs: plant.output(k * dt, state, inputs), move, x, usual)


def require_fit(plant: control.InputOutputSystem, layout: Layout) -> None:
    """Raise unless `plant` has the signals, the states and the sample time of `layout`."""
    if (plant.ninputs, plant.noutputs) != (len(layout.recorded_inputs), layout.outputs):
        raise DataError(
            f"plant has {plant.ninputs} inputs and {plant.noutputs} outputs, where the "
            f"controller's record or model has {len(layout.recorded_inputs)} and {layout.outputs}."
        )
    if layout.past is None and plant.nstates != layout.xi_size:
        raise DataError(
            f"plant has {plant.nstates} states, where the controller measures {layout.xi_size}; "
            "give it the same states, or set past."
        )
    timed = layout.dt and plant.dt and plant.dt is not True
    if timed and abs(plant.dt - layout.dt) > SAME_RATE * plant.dt:
        raise DataError(
            f"plant has the sample time {plant.dt:g}, where the controller has {layout.dt:g}; "
            "discretise it at the controller's."
        )
    own = plant.input_labels + plant.output_labels
    expected = plain_names(layout.recorded_inputs) + plain_names(layout.output_names)
    if own != expected and set(own) == set(expected):
        raise DataError(f"plant has the signals {own}; put them in the order {expected}.")


def direct_term_error() -> DataError:
    """For a plant that cannot run under a controller with `current_output`."""
    return DataError(
        "plant has a direct term, and with current_output u(k) answers y(k): each would wait "
        "for the other. Give a plant whose D is zero."
    )


def _has_dynamics(plant: control.InputOutputSystem) -> bool:
    if isinstance(plant, control.TransferFunction):
        return any(len(below) > 1 for row in plant.den for below in row)
    return bool(plant.nstates)


def _require_sample_time(layout: Layout) -> None:
    if layout.dt is None:
        raise DataError(
            "plant is continuous-time, and the controller has no sample time to sample it with. "
            "Give the record its dt, or discretise the plant."
        )


def _of_function(function: Any, layout: Layout, usual: Array, start: ArrayLike | None) -> Plant:
    """Its state, as far as the simulation knows, is its last result."""
    if not callable(function):
        raise DataError(
            "plant must be a python-control system or a function (u, disturbance) -> y, not "
            f"{type(function).__name__}."
        )
    if layout.past is None or start is not None:
        raise DataError(
            "plant is a function, which keeps its state to itself. For initial_state, or for a "
            "controller that measures the state, give a python-control system."
        )

    def move(k: int, state: Array, inputs: Array) -> Array:
        given = inputs[list(layout.disturbance_places)] if layout.disturbances else None
        y = np.ravel(as_floats(function(inputs[layout.commanded], given), "The result of plant"))
        return as_vector(y, layout.outputs, "The result of plant", "all outputs", finite=False)

    return Plant(lambda _, state, inputs: state, move, move(-1, usual, usual), usual)

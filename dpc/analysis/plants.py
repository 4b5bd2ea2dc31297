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
from dpc.layout import SAMPLE_TIME_TOLERANCE, Layout
from dpc.prediction.linear_system import LinearSystem
from dpc.prediction.systems import discrete_system, from_scipy, sampled_system

#: A function of the sample's number, the state, and all inputs in the record's or model's order.
PlantFunction = Callable[[int, Array, Array], Any]


class Plant(NamedTuple):
    """A plant to simulate: its functions for the outputs and the next state, and its start.

    `read` gives the outputs, `move` gives the next state, and it rests at `state` and `inputs`.
    """

    read: PlantFunction
    move: PlantFunction
    state: Array
    inputs: Array


def linear_plant(system: LinearSystem, x: Array, u: Array, y: Array) -> Plant:
    """Return a plant that acts as `system` about its rest at state `x`, inputs `u`, outputs `y`."""
    A, B, C, D = system
    return Plant(
        lambda _, state, inputs: y + C @ (state - x) + D @ (inputs - u),
        lambda _, state, inputs: x + A @ (state - x) + B @ (inputs - u),
        x,
        u,
    )


def given_plant(
    plant: Any, layout: Layout, resting_inputs: Array, initial_state: ArrayLike | None
) -> Plant:
    """Return the user's `plant`, a system or a function, in the form that a simulation runs.

    It is checked against `layout`, and starts at `initial_state`. A linear system rests at zero
    inputs, and any other at `resting_inputs`.
    """
    if isinstance(plant, signal.lti | signal.dlti):
        plant = from_scipy(plant)
    if not isinstance(plant, control.InputOutputSystem):
        return _plant_from_function(plant, layout, resting_inputs, initial_state)
    if plant.dt is None and _has_dynamics(plant):
        raise DataError(
            "plant has dt=None, which leaves open whether it is continuous-time or discrete-time. "
            "Give it dt=0 for the first, or its sample time for the second."
        )
    if isinstance(plant, control.LTI):
        if plant.isdtime(strict=True):
            plant = discrete_system(plant)
        else:
            _require_sample_time(layout)
            plant = sampled_system(plant, layout.dt or 1)
        resting_inputs = 0 * resting_inputs
    require_matching_plant(plant, layout)
    states = plant.nstates or 0
    x = np.zeros(states)
    if initial_state is not None:
        x = as_vector(initial_state, states, "initial_state")
    dt = layout.dt or 1.0

    def integrate_one_sample(k: int, state: Array, inputs: Array) -> Array:
        """Return the plant's `state` integrated over sample `k`, with `inputs` held.

        It is NaN if the integration fails.
        """
        span = k * dt, (k + 1) * dt
        if not np.isfinite(plant.dynamics(span[0], state, inputs)).all():
            return np.nan * state
        solved = integrate.solve_ivp(
            lambda t, x: plant.dynamics(t, x, inputs), span, state, "LSODA", rtol=1e-8, atol=1e-10
        )
        return solved.y[:, -1] if solved.success else np.nan * state

    def step_one_sample(k: int, state: Array, inputs: Array) -> Array:
        """Return the discrete-time plant's state after sample `k`, from `state` with `inputs`."""
        return plant.dynamics(k * dt, state, inputs)

    if plant.isctime(strict=True):
        _require_sample_time(layout)
    move = integrate_one_sample if plant.isctime(strict=True) else step_one_sample
    return Plant(
        lambda k, state, inputs: plant.output(k * dt, state, inputs), move, x, resting_inputs
    )


def require_matching_plant(plant: control.InputOutputSystem, layout: Layout) -> None:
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
    has_sample_times = layout.dt and plant.dt and plant.dt is not True
    if has_sample_times and abs(plant.dt - layout.dt) > SAMPLE_TIME_TOLERANCE * plant.dt:
        raise DataError(
            f"plant has the sample time {plant.dt:g}, where the controller has {layout.dt:g}; "
            "discretise it at the controller's."
        )
    labels = plant.input_labels + plant.output_labels
    expected = plain_names(layout.recorded_inputs) + plain_names(layout.output_names)
    if labels != expected and set(labels) == set(expected):
        raise DataError(f"plant has the signals {labels}; put them in the order {expected}.")


def direct_term_error() -> DataError:
    """Return the error to raise for a plant with a direct term under `current_output`."""
    return DataError(
        "plant has a direct term, and with current_output u(k) answers y(k): each would wait "
        "for the other. Give a plant whose D is zero."
    )


def _has_dynamics(plant: control.InputOutputSystem) -> bool:
    """Say whether `plant` has any state, and so is more than a static gain."""
    if isinstance(plant, control.TransferFunction):
        return any(len(denominator) > 1 for row in plant.den for denominator in row)
    return bool(plant.nstates)


def _require_sample_time(layout: Layout) -> None:
    """Raise unless `layout` has a sample time, which a continuous-time plant needs."""
    if layout.dt is None:
        raise DataError(
            "plant is continuous-time, and the controller has no sample time to sample it with. "
            "Give the record its dt, or discretise the plant."
        )


def _plant_from_function(
    function: Any, layout: Layout, resting_inputs: Array, initial_state: ArrayLike | None
) -> Plant:
    """Return a plant that calls the user's `function`, ``(u, disturbance) -> y``, at each sample.

    The function is first called once with `resting_inputs`. Its last result serves as the state, so
    it takes no `initial_state`.
    """
    if not callable(function):
        raise DataError(
            "plant must be a python-control system or a function (u, disturbance) -> y, not "
            f"{type(function).__name__}."
        )
    if layout.past is None or initial_state is not None:
        raise DataError(
            "plant is a function, which keeps its state to itself. For initial_state, or for a "
            "controller that measures the state, give a python-control system."
        )

    def move(k: int, state: Array, inputs: Array) -> Array:
        """Call the user's function with `inputs`, and return its outputs as the next state."""
        disturbance = inputs[list(layout.disturbance_places)] if layout.disturbances else None
        y = np.ravel(
            as_floats(function(inputs[layout.commanded], disturbance), "The result of plant")
        )
        return as_vector(y, layout.outputs, "The result of plant", "all outputs", finite=False)

    return Plant(
        lambda _, state, inputs: state,
        move,
        move(-1, resting_inputs, resting_inputs),
        resting_inputs,
    )

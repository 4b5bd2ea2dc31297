"""A PID with its bounds as a python-control system."""

from collections.abc import Iterable
from typing import Any

import control
import numpy as np
from numpy.typing import ArrayLike

from dpc.common.arrays import Array, as_channels, as_switch, require_finite
from dpc.common.names import as_names, plain_names
from dpc.loop.pid import PIDState
from dpc.pid.terms import PIDTerms, layout_around, sampled


def pid_block(
    pid: PIDTerms,
    reference: bool,
    initial_input: ArrayLike | None,
    inputs: Iterable[str] | None,
    outputs: Iterable[str] | None,
    name: str | None,
) -> control.NonlinearIOSystem:
    """Return the block of `pid`; `PID.to_iosystem` has the options."""
    arithmetic = sampled(pid)
    layout = layout_around(pid, None)
    resting = layout.rest_input if initial_input is None else initial_input
    first_input = as_channels(resting, 1, "initial_input")[0]
    ports = sum(layout.port_names(as_switch(reference, "reference")), ())

    def step(state: Array, signals: Array) -> tuple[float, PIDState]:
        """Return u(k) and the next state. A `state` of zeros is rest at the present reading."""
        y = signals[0]
        r = signals[1] if reference else 0.0
        *carried, has_started = state
        before = PIDState(*carried) if round(has_started) else PIDState.at_rest(first_input, y)
        return arithmetic.step(before, r, y)

    def update(time: float, state: Array, signals: Array, params: Any) -> Array:
        return np.array([*step(state, require_finite(signals, "The PID's input"))[1], 1.0])

    def output(time: float, state: Array, signals: Array, params: Any) -> Array:
        return np.array([step(state, signals)[0]])

    return control.nlsys(
        update,
        output,
        inputs=plain_names(as_names(inputs, ports, "inputs")),
        outputs=plain_names(as_names(outputs, layout.input_names, "outputs")),
        states=[*PIDState._fields, "started"],
        dt=pid.dt,
        name=name,
    )

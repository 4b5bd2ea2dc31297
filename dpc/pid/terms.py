"""A PID's settings, checked; and the forms in which the rest of the library takes them."""

from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any

import control
import numpy as np

from dpc.common.arrays import as_positive
from dpc.common.names import as_names
from dpc.errors import DataError, OptionError
from dpc.geometry.bounds import BoundsLike, as_limits
from dpc.identification.identification import Identification
from dpc.layout import Layout, as_rows
from dpc.loop.pid import SampledPID
from dpc.prediction.linear_system import LinearSystem

#: Where code asks for a horizon, as for the length of a run, a PID has at least this many samples.
LEAST_HORIZON = 20
#: It has at most this many.
MOST_HORIZON = 10_000


@dataclass(frozen=True, repr=False)
class PIDTerms:
    """The arguments of a `PID`, which says what each one means."""

    gain: float
    integral_time: float = np.inf
    derivative_time: float = 0
    filter_time: float = 0
    _: KW_ONLY
    dt: float
    u_bounds: BoundsLike = None
    input_name: str = "u[0]"
    output_name: str = "y[0]"

    def __post_init__(self) -> None:
        """Check the settings, and keep them as plain numbers."""
        if isinstance(self.gain, bool) or not isinstance(self.gain, Real):
            raise TypeError(f"gain must be a number, not {self.gain!r}.")
        if not 0 < abs(self.gain) < np.inf:
            raise OptionError(f"gain must be finite and not zero, and is {self.gain}.")
        checked: dict[str, Any] = {"gain": float(self.gain), "dt": as_positive(self.dt, "dt")}
        if self.integral_time != np.inf:
            checked["integral_time"] = as_positive(self.integral_time, "integral_time")
        for name in ("derivative_time", "filter_time"):
            checked[name] = as_positive(getattr(self, name), name, or_zero=True)
        if self.u_bounds is not None:
            checked["u_bounds"] = tuple(as_limits(self.u_bounds, "u_bounds").box(1)[:, 0].tolist())
        for name in ("input_name", "output_name"):
            as_names([getattr(self, name)], ("",), name)
        vars(self).update(checked)


def input_limits(pid: PIDTerms) -> tuple[float, float]:
    """Return the lower and the upper bound of the input of `pid`; infinite where it has none."""
    lower, upper = as_limits(pid.u_bounds, "u_bounds").box(1)[:, 0].tolist()
    return lower, upper


def sampled(pid: PIDTerms) -> SampledPID:
    """Return the arithmetic of `pid`, with its times in samples."""
    times = pid.integral_time, pid.derivative_time, pid.filter_time
    integral, derivative, filtering = (time / pid.dt for time in times)
    return SampledPID(pid.gain, integral, derivative, filtering, *input_limits(pid))


def linear_system(pid: PIDTerms) -> LinearSystem:
    """Return `pid` without its bounds, from (y, r) to u, in observer form."""
    from_y, from_r, denominator = sampled(pid).polynomials()
    numerators = np.column_stack([from_y, from_r])
    order = len(denominator) - 1
    A = np.eye(order, k=1)
    A[:, 0] = -denominator[1:]
    B = numerators[1:] - np.outer(denominator[1:], numerators[0])
    return LinearSystem(A, B, np.eye(1, order), numerators[:1])


def layout_around(pid: PIDTerms, plant: Any) -> Layout:
    """Return the signals of the loop that `pid` closes around `plant`.

    An identification or a controller's layout gives the names, and may add measured disturbances,
    which the PID does not answer.
    """
    inputs: tuple[str, ...] = (pid.input_name,)
    outputs: tuple[str, ...] = (pid.output_name,)
    disturbances: tuple[str, ...] = ()
    if isinstance(plant, Identification):
        inputs = tuple(plant.records[0].input_names)
        outputs = tuple(plant.records[0].output_names)
        disturbances = plant.disturbances
    elif isinstance(plant, Layout):
        inputs, outputs = plant.recorded_inputs, plant.output_names
        disturbances = plant.disturbance_names
    elif isinstance(plant, control.InputOutputSystem):
        require_one_loop(plant.ninputs or 0, plant.noutputs or 0)
    commanded = tuple(name for name in inputs if name not in disturbances)
    require_one_loop(len(commanded), len(outputs))
    bounds = as_limits(pid.u_bounds, "u_bounds").polyhedron(1)
    return Layout(
        input_names=commanded,
        output_names=outputs,
        state_names=(),
        past=1,
        steps=int(np.clip(pid.integral_time / pid.dt, LEAST_HORIZON, MOST_HORIZON))
        if np.isfinite(pid.integral_time)
        else LEAST_HORIZON,
        dt=pid.dt,
        rest_input=(float(np.clip(0, *input_limits(pid))),),
        needs_last_input=False,
        takes_reference=True,
        disturbance_names=disturbances,
        disturbance_places=tuple(map(inputs.index, disturbances)),
        input_bounds=as_rows(bounds.A, bounds.b),
        current_output=True,
    )


def require_one_loop(inputs: int, outputs: int) -> None:
    """Raise unless a plant with these numbers of commanded `inputs` and `outputs` suits a PID."""
    if (inputs, outputs) != (1, 1):
        raise DataError(
            f"A PID has one input and one output, and this plant has {inputs} and {outputs}. Take "
            "the signals of one loop, with any other input among the disturbances."
        )

"""The arithmetic of a PID, one sample at a time.

With s = (1 − 1/z) / dt, the set point r and the reading y each pass the filter 1 / (Tf s + 1). Then

    u = K (r − y) + K / (Ti s) · (r − y) − K Td s y.

The integral stops growing where u meets a bound, so nothing winds up.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dpc.common.arrays import Array, as_channels
from dpc.errors import DataError


class PIDState(NamedTuple):
    """What a PID carries from one sample to the next."""

    set_point: float  # after the filter
    reading: float  # after the filter
    integral: float  # in the input's unit; without integral action it is the bias

    @classmethod
    def at_rest(cls, u: float, y: float) -> "PIDState":
        """Return the state of a PID that has long held the reading `y` with the input `u`."""
        return cls(set_point=y, reading=y, integral=u)


@dataclass(frozen=True)
class SampledPID:
    """A PID whose times are counted in samples."""

    gain: float
    integral_samples: float
    derivative_samples: float
    filter_samples: float
    lower: float = -np.inf
    upper: float = np.inf

    @property
    def filter_pole(self) -> float:
        """The share of its last value that the filter keeps."""
        return self.filter_samples / (self.filter_samples + 1)

    def step(
        self, state: PIDState, r: float, y: float, bounds: tuple[float, ...] | None = None
    ) -> tuple[float, PIDState]:
        """Return the input for the set point `r` and the reading `y`, and the next `state`.

        `bounds` stand in for the built ones. Equal bounds are manual, which the integral follows.
        """
        lower, upper = bounds or (self.lower, self.upper)
        set_point = r + self.filter_pole * (state.set_point - r)
        reading = y + self.filter_pole * (state.reading - y)
        error = set_point - reading
        direct = self.gain * (error - self.derivative_samples * (reading - state.reading))
        integral = state.integral + self.gain * error / self.integral_samples
        integral = min(integral, max(state.integral, upper - direct))
        integral = max(integral, min(state.integral, lower - direct))
        if lower == upper:
            integral = lower - self.gain * error
        u = min(max(integral + direct, lower), upper)
        return u, PIDState(set_point, reading, integral)

    def polynomials(self) -> tuple[Array, Array, Array]:
        """Return the numerators from y and from r, and their denominator, in powers of 1/z."""
        difference = np.array([1.0, -1.0])
        from_r = np.array([1.0, 0.0])
        from_y = from_r + self.derivative_samples * difference
        denominator = np.array([1.0, -self.filter_pole])
        if np.isfinite(self.integral_samples):
            integral = np.array([1 / self.integral_samples, 0, 0])
            from_r = np.convolve(from_r, difference) + integral
            from_y = np.convolve(from_y, difference) + integral
            denominator = np.convolve(denominator, difference)
        scale = self.gain * (1 - self.filter_pole)
        return -scale * from_y, scale * from_r, denominator


class PIDLoop:
    """A running PID, with as much of `RecedingHorizon`'s interface as a simulation uses."""

    status = "optimal"

    def __init__(self, pid: SampledPID, u: float, y: float) -> None:
        self._pid = pid
        self._state = self._next_state = PIDState.at_rest(u, y)

    def next_input(
        self,
        reference: Array,
        state: None,
        disturbance: Array | None,
        output: Array,
        u_bounds: Array | None = None,
        manual: Array | None = None,
        **other_settings: Any,
    ) -> Array:
        """Return u(k) for the set point `reference` and the reading `output`."""
        if other_settings:
            raise DataError(f"A PID takes no {min(other_settings)}; leave it unset.")
        bounds = None if u_bounds is None else tuple(np.ravel(u_bounds).tolist())
        if bounds and bounds[0] > bounds[1]:
            raise DataError(f"u_bounds are crossed: {bounds[0]:g} is above {bounds[1]:g}.")
        if manual is not None and not np.isnan(manual[0]):
            bounds = (as_channels(manual, 1, "manual")[0],) * 2
        r = as_channels(reference, 1, "reference")[0]
        u, self._next_state = self._pid.step(self._state, r, output[0], bounds)
        return np.array([u])

    def update(self, u: Array, y: Array | None, disturbance: Array | None) -> None:
        """End the sample. The simulation has applied the input as it was given."""
        self._state = self._next_state

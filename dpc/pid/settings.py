"""A PID's settings in the forms that PLCs take."""

from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from dpc.common.arrays import as_floats
from dpc.errors import OptionError
from dpc.logs.request import SECONDS
from dpc.pid.terms import PIDTerms, input_limits

Form = Literal["ideal", "series", "parallel"]

#: An input without bounds is taken to be in per cent, and so to have this range.
PER_CENT_RANGE = 100.0


def settings_in_form(
    pid: PIDTerms, form: Form, time_unit: str, span: ArrayLike | None
) -> dict[str, float]:
    """Return the settings of `pid` as `PID.settings` describes them."""
    if form not in get_args(Form):
        raise OptionError(f'form must be "ideal", "series" or "parallel", not {form!r}.')
    if time_unit not in SECONDS:
        raise OptionError(f"time_unit must be one of {', '.join(SECONDS)}, not {time_unit!r}.")
    unit = SECONDS[time_unit]
    gain = pid.gain
    integral_time = pid.integral_time / unit
    derivative_time = pid.derivative_time / unit
    if form == "series":
        factor = _series_factor(integral_time, derivative_time)
        gain *= factor
        integral_time *= factor
        derivative_time /= factor
    settings = {"gain": gain}
    if form == "parallel":
        settings["integral_gain"] = gain / integral_time
        settings["derivative_gain"] = gain * derivative_time
    else:
        settings["integral_time"] = integral_time
        settings["derivative_time"] = derivative_time
    settings["filter_time"] = pid.filter_time / unit
    if span is not None:
        settings["gain_percent"] = gain * _span_size(span) / _input_range(pid)
        settings["proportional_band"] = 100 / abs(settings["gain_percent"])
    return settings


def _series_factor(integral_time: float, derivative_time: float) -> float:
    """Return the series form's gain over the ideal form's; raise if the PID has no such form."""
    discriminant = 1 - 4 * derivative_time / integral_time
    if discriminant < 0:
        raise OptionError(
            "This PID has no series form, since its integral time is less than four times its "
            'derivative time. Use form="ideal" or "parallel", or tune with derivative=False.'
        )
    return (1 + discriminant**0.5) / 2


def _span_size(span: ArrayLike) -> float:
    """Return the size of a sensor's `span`, which is one number or (lowest, highest)."""
    given = as_floats(span, "span")
    size = given[1] - given[0] if given.shape == (2,) else given
    if np.ndim(size) or not 0 < size < np.inf:
        raise OptionError(f"span must be a positive number, or (lowest, highest), not {span!r}.")
    return float(size)


def _input_range(pid: PIDTerms) -> float:
    """Return the range of the input that counts as 100 %."""
    if pid.u_bounds is None:
        return PER_CENT_RANGE
    lower, upper = input_limits(pid)
    if not 0 < upper - lower < np.inf:
        raise OptionError("A gain in % per % needs finite u_bounds, with room between them.")
    return upper - lower

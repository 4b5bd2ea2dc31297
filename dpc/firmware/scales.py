"""What the integers of an export stand for: value = offset + scale × integer."""

from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np

from dpc.common.arrays import Array, as_floats
from dpc.common.names import numbered
from dpc.errors import DataError, OptionError
from dpc.layout import Layout, Signal

#: The integer that stands for the upper end of a range; its negative stands for the lower end.
FULL = 32767
#: The magnitude of the most negative 16-bit integer.
LARGEST = 32768


@dataclass(frozen=True, eq=False)
class Scales:
    """The offsets, scales and error bound of an integer export, as `CExport` reports them."""

    parameter_offset: Array
    parameter_scale: Array
    result_offset: Array
    result_scale: Array
    error_bound: Array


def checked_ranges(ranges: Any, layout: Layout | None, size: int) -> Array:
    """Check `ranges` and return them as (2, size), widened so that a signal's samples share one."""
    names = layout.parameter_names if layout else numbered("theta", size)
    wanted = f"(lower, upper), each a number or one for each of {', '.join(names)}"
    if ranges is None:
        raise OptionError(f'dtype="int16" needs ranges, the values that may occur: {wanted}.')
    sides = [as_floats(side, "ranges") for side in ranges] if np.iterable(ranges) else []
    if len(sides) != 2 or any(side.shape not in ((), (size,)) for side in sides):
        raise DataError(f"ranges has the wrong shape or length; give {wanted}.")
    box = np.array([np.broadcast_to(side, size) for side in sides])
    for place in (*dict(layout.fixed_parameters), *layout.ignored) if layout else ():
        lower, upper = box[:, place]
        box[:, place] += (lower == upper) * max(abs(lower), 1.0) * np.array([-1, 1])
    for j, (lower, upper) in enumerate(box.T):
        if not (np.isfinite([lower, upper]).all() and lower < upper):
            raise DataError(
                f"ranges gives {lower:g} to {upper:g} for {names[j]}; each range must be finite, "
                "with its lower end first and below the upper one."
            )
    for places in chain(*map(layout.places, Signal)) if layout else ():
        box[:, places] = [[box[0, places].min()], [box[1, places].max()]]
    return box


def scale_lines(scales: Scales, layout: Layout | None, prefix: str) -> str:
    """Return the header's ``#define`` lines for each signal's offset, scale and error."""
    parameters = list(zip(scales.parameter_offset, scales.parameter_scale, strict=True))
    results = list(zip(scales.result_offset, scales.result_scale, scales.error_bound, strict=True))
    signals: dict[str, list[tuple[float, ...]]] = {"PARAMETER": [*parameters], "RESULT": [*results]}
    if layout:
        signals |= {
            signal.name: [parameters[at] for at in layout.places_at(signal)] for signal in Signal
        }
        # An input has the scale of its result, whether or not it is in the parameter.
        signals[Signal.INPUT.name] = [result[:2] for result in results[: layout.inputs]]
    return "\n".join(
        f"#define {prefix}_{kind}_{j}_{field} ({float(value)!r})"
        for kind, channels in signals.items()
        for j, values in enumerate(channels)
        for field, value in zip(("OFFSET", "SCALE", "ERROR"), values, strict=False)
    )

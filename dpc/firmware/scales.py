"""What the integers of an export stand for: value = offset + scale × integer."""

from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np

from dpc.common.arrays import Array, as_floats
from dpc.common.names import numbered
from dpc.errors import DataError
from dpc.layout import Layout

#: The ends of a range are ± this.
FULL = 32767


@dataclass(frozen=True, eq=False)
class Scales:
    """The fields of `CExport` with the same names."""

    parameter_offset: Array
    parameter_scale: Array
    result_offset: Array
    result_scale: Array
    error_bound: Array


def checked_ranges(ranges: Any, layout: Layout | None, size: int) -> Array:
    """(2, size): the ranges, widened so that all samples of a signal have the same."""
    names = layout.parameter_names if layout else numbered("theta", size)
    wanted = f"(lower, upper), each a number or one for each of {', '.join(names)}"
    if ranges is None:
        raise ValueError(f'dtype="int16" needs ranges, the values that may occur: {wanted}.')
    sides = [as_floats(side, "ranges") for side in ranges] if np.iterable(ranges) else []
    if len(sides) != 2 or any(side.shape not in ((), (size,)) for side in sides):
        raise DataError(f"ranges has the wrong shape or length; give {wanted}.")
    box = np.array([np.broadcast_to(side, size) for side in sides])
    for place, value in layout.fixed_parameters if layout else ():
        box[:, place] += (box[0, place] == box[1, place]) * max(abs(value), 1.0) * np.array([-1, 1])
    for j, (lower, upper) in enumerate(box.T):
        if not (np.isfinite([lower, upper]).all() and lower < upper):
            raise DataError(
                f"ranges gives {lower:g} to {upper:g} for {names[j]}; each range must be finite, "
                "with its lower end first and below the upper one."
            )
    for places in chain(*signal_places(layout).values()) if layout else ():
        if places:
            box[:, places] = [[box[0, places].min()], [box[1, places].max()]]
    return box


def signal_places(layout: Layout) -> dict[str, list[list[int]]]:
    """For each argument of the loop and each of its channels, its places in the parameter."""
    parts = {name: np.arange(part.start, part.stop) for name, part in layout.parts.items()}
    past, width = layout.past or 0, layout.inputs + layout.disturbances
    inputs = parts["xi"][: past * width].reshape(past, width).T.tolist()
    outputs = parts["xi"][past * width :].reshape(past, -1).T.tolist() if past else []
    last, present = parts["last_input"].tolist(), parts["disturbance"].tolist()
    return {
        "INPUT": [inputs[j] + last[k : k + 1] for k, j in enumerate(layout.commanded)],
        "MEASURED": outputs,
        "STATE": [] if past else parts["xi"][:, None].tolist(),
        "REFERENCE": parts["reference"][:, None].tolist(),
        "DISTURBANCE": [
            inputs[j] + present[k :: layout.disturbances]
            for k, j in enumerate(layout.disturbance_places)
        ],
    }


def scale_lines(scales: Scales, layout: Layout | None, prefix: str) -> str:
    """The header's definitions."""
    parameters = list(zip(scales.parameter_offset, scales.parameter_scale, strict=True))
    results = list(zip(scales.result_offset, scales.result_scale, scales.error_bound, strict=True))
    signals: dict[str, list[tuple[float, ...]]] = {"PARAMETER": [*parameters], "RESULT": [*results]}
    for kind, channels in signal_places(layout).items() if layout else ():
        signals[kind] = [
            results[j][:2] if kind == "INPUT" else parameters[places[0]]
            for j, places in enumerate(channels)
        ]
    return "\n".join(
        f"#define {prefix}_{kind}_{j}_{field} ({float(value)!r})"
        for kind, channels in signals.items()
        for j, values in enumerate(channels)
        for field, value in zip(("OFFSET", "SCALE", "ERROR"), values, strict=False)
    )

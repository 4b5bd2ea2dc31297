"""What the running loop's templates need to know of a layout."""

from typing import Any

import numpy as np

from dpc.common.arrays import Array, Indices
from dpc.firmware.literals import comment
from dpc.layout import Layout, Part, Signal, Source
from dpc.loop.holding import InputLimits


def loop_tables(layout: Layout, largest: float) -> dict[str, Array]:
    """Return the rest input, and the bounds that a held input keeps to besides its box."""
    limits = InputLimits.from_layout(layout)
    rows = limits.rows.copy()
    rows[:, -1] = (rows[:, -1] - rows[:, :-1] @ limits.rest).clip(0)
    tables = {"resting": limits.rest, "input_rows": rows, "rate_rows": limits.rate_rows}
    if np.isfinite(limits.rate_box).any():
        tables["rate_box"] = limits.rate_box.clip(-largest / 2, largest / 2)
    return {name: values for name, values in tables.items() if len(values)}


def newest_readings(layout: Layout) -> Indices:
    """Return where the window holds the last measured outputs, and then the last disturbances."""
    return np.array(
        layout.places_at(Signal.MEASURED, -1) + layout.places_at(Signal.DISTURBANCE, -1)
    )


def loop_fields(layout: Layout, real: str) -> dict[str, Any]:
    """Return the values for the loop's templates, for `layout` and the C type `real`."""
    tables = loop_tables(layout, np.inf)
    inputs = [f"u[{j}]" for j in range(layout.inputs)]
    inputs += [f"disturbance[{j}]" for j in range(layout.disturbances)]
    in_order = layout.all_inputs(*np.split(np.array(inputs), [layout.inputs]))
    return _signatures(layout, real) | {
        "inputs": layout.inputs,
        "input_rows": len(tables.get("input_rows", ())),
        "rate_rows": len(tables.get("rate_rows", ())),
        "has_rate_box": int("rate_box" in tables),
        "outputs": layout.outputs,
        "past": layout.past or 0,
        "filled_type": "unsigned char" if (layout.past or 0) < 256 else "int",
        "window_length": layout.xi_size if layout.past else 1,
        "input_names": ", ".join(map(comment, layout.input_names)),
        "output_names": ", ".join(map(comment, layout.output_names)),
        "dt": "not stated" if layout.dt is None else f"{layout.dt:g}",
        "measured": len(layout.measured),
        "disturbances": layout.disturbances,
        "disturbance_names": ", ".join(map(comment, layout.disturbance_names)) or "none",
        "measured_names": ", ".join(comment(layout.output_names[j]) for j in layout.measured),
        "all_inputs": ", ".join(in_order),
        "current": len(layout.current_outputs),
        "forecast": sum(
            entry.signal is Signal.DISTURBANCE and entry.sample >= 0 for entry in layout.entries
        ),
        "previewed": layout.samples(Signal.REFERENCE),
        "gather": _gathering(layout),
    }


def _signatures(layout: Layout, real: str) -> dict[str, str]:
    """Return the arrays that each function takes. What is measured of the plant comes first."""
    given = [part for part in layout.declared if part.source is not Source.MEMORY]
    measurement = next(part for part in given if part.signal is layout.ports[0])
    given.sort(key=lambda part: part is not measurement)
    recorded = [
        part for part in given if layout.past and part.signal and layout.places_at(part.signal, -1)
    ]

    def names(parts: list[Part]) -> list[str]:
        """Return the distinct C names of the arrays that fill these `parts`."""
        return list(dict.fromkeys(part.variable for part in parts))

    for_input = names([part for part in given if part.entries])
    for_step = names([part for part in given if part.entries or part in recorded])
    for_update = names([measurement, *recorded])
    sensed = names([part for part in given if part.entries and part.source is Source.SENSOR])
    return {
        "input_arguments": "".join(f"const {real} *{name}, " for name in for_input),
        "step_arguments": "".join(f"const {real} *{name}, " for name in for_step),
        "update_arguments": "".join(f", const {real} *{name}" for name in ["y", *for_update[1:]]),
        "input_call": "".join(f"{name}, " for name in for_input),
        "start_call": ", ".join(["y", *for_update[1:]]),
        "update_call": ", ".join(for_update),
        "any_is_null": " || ".join(f"!{name}" for name in sensed) or "0",
    }


def _gathering(layout: Layout) -> str:
    """Return the lines that copy each array to its place in the parameter."""
    spans: dict[str, slice] = {}
    for part in layout.declared:
        if part.entries:
            source = "state->" if part.source is Source.MEMORY else ""
            at = layout.parts[part.name]
            source += part.variable
            spans[source] = slice(spans.get(source, at).start, at.stop)
    return "\n".join(
        f"    copy(parameter + {at.start}, {source}, {at.stop - at.start});"
        for source, at in spans.items()
    )

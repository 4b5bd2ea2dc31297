"""What the running loop's templates need to know of a layout."""

from typing import Any

import numpy as np

from dpc.common.arrays import Array
from dpc.firmware.literals import comment
from dpc.layout import Layout, Source
from dpc.loop.holding import InputLimits


def loop_tables(layout: Layout, largest: float) -> dict[str, Array]:
    """The rest input, and the bounds that a held input keeps to besides its box."""
    limits = InputLimits.of(layout)
    rows = limits.rows.copy()
    rows[:, -1] = (rows[:, -1] - rows[:, :-1] @ limits.rest).clip(0)
    tables = {"resting": limits.rest, "input_rows": rows, "rate_rows": limits.rate_rows}
    if np.isfinite(limits.rate_box).any():
        tables["rate_box"] = limits.rate_box.clip(-largest / 2, largest / 2)
    return {name: values for name, values in tables.items() if len(values)}


def loop_fields(layout: Layout, real: str) -> dict[str, Any]:
    """The values to fill in."""
    tables = loop_tables(layout, np.inf)
    parts = {
        "state->" * (x.source is Source.MEMORY) + x.variable: layout.parts[x.name]
        for x in layout.declared
        if x.entries
    }
    recorded = layout.disturbances > 0 and layout.past is not None
    inputs = [f"u[{j}]" for j in range(layout.inputs)]
    inputs += [f"disturbance[{j}]" for j in range(layout.disturbances)]
    in_order = layout.all_inputs(*np.split(np.array(inputs), [layout.inputs]))
    return {
        "inputs": layout.inputs,
        "input_rows": len(tables.get("input_rows", ())),
        "rate_rows": len(tables.get("rate_rows", ())),
        "has_rate_box": int("rate_box" in tables),
        "outputs": layout.outputs,
        "past": layout.past or 0,
        "window_length": layout.xi_size if layout.past else 1,
        "input_names": ", ".join(map(comment, layout.input_names)),
        "output_names": ", ".join(map(comment, layout.output_names)),
        "dt": "not stated" if layout.dt is None else f"{layout.dt:g}",
        "measured": len(layout.measured),
        "disturbances": layout.disturbances,
        "disturbance_names": ", ".join(map(comment, layout.disturbance_names)) or "none",
        "measured_names": ", ".join(comment(layout.output_names[j]) for j in layout.measured),
        "extra_arguments": "".join(f"const {real} *{x}, " for x in parts if "->" not in x),
        "update_arguments": f", const {real} *disturbance" * recorded,
        "all_inputs": ", ".join(in_order),
        "gather": "\n".join(
            f"    copy(parameter + {part.start}, {source}, {part.stop - part.start});"
            for source, part in parts.items()
        ),
    }

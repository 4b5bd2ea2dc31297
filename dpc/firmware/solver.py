"""A program as C: its tables, its limit on iterations, and its cost."""

from typing import Any

import numpy as np

from dpc.common.arrays import Array, Indices, as_count
from dpc.errors import OptionError
from dpc.firmware.arithmetic import Arithmetic
from dpc.firmware.literals import c_type
from dpc.firmware.tables import as_tables, index_table
from dpc.firmware.target import LARGEST_COUNT
from dpc.firmware.verification import SolverVerification
from dpc.firmware.writing import Evaluator
from dpc.layout import Layout, Signal
from dpc.loop.holding import InputLimits

#: The default limit on iterations is this many times the most that were met and the most
#: rows that can be active, plus ten.
MARGIN = 2
#: The solver's calls keep up to so many more numbers on the stack than a law's.
DEEPER = 40


def checked_limit(max_iterations: int | None) -> int | None:
    """Check the argument of `to_c`."""
    limit = None if max_iterations is None else as_count(max_iterations, "max_iterations")
    if limit is not None and limit > LARGEST_COUNT:
        raise OptionError(f"max_iterations must be at most {LARGEST_COUNT}, not {limit}.")
    return limit


def solver_evaluator(
    held: Arithmetic,
    verified: SolverVerification,
    steady: Array,
    layout: Layout,
    limit: int | None,
) -> Evaluator:
    """`steady`, (rows, 2, k + 1), holds pairs with |first θ| ≤ second |θ|."""
    tables, real = _tables(held, steady, layout), held.real
    limit = limit or MARGIN * (verified.most_iterations + held.sizes["most_active"]) + 10
    sizes = held.sizes | {"steady_rows": len(steady), "max_iterations": limit}
    place = np.min_scalar_type(max(2 * sizes["rows"], sizes["width"]))
    fields: dict[str, Any] = {key: real.type(x) for key, x in held.constants.items()}
    fields |= {f"has_{x}": int(x in tables) for x in ("anchors", "projection", "last_places")}
    return Evaluator(
        templates=("reals", "limits", "vectors", "solver"),
        summary=(
            f"A solver for {sizes['variables']} variables and {sizes['rows']} rows, limited to "
            f"{limit} iterations.\n * A search for hard parameters met {verified.most_iterations}."
        ),
        shape=(layout.inputs, len(layout.parameter_names)),
        tables=tables,
        fields=fields | sizes | {"place_type": c_type(place), "most_rows": sizes["rows"]},
        operations=_operations(sizes, tables),
        stack_bytes=_stack_bytes(sizes, tables, real.itemsize, place.itemsize),
        rounding_error=verified.rounding_error,
    )


def _tables(held: Arithmetic, steady: Array, layout: Layout) -> dict[str, Indices]:
    reals, indices = dict(held.reals), dict(held.indices)
    if len(steady):
        reals["steady"] = steady.reshape(2 * len(steady), -1)
    if np.isfinite(InputLimits.from_layout(layout).rate_box).any():
        indices["last_places"] = np.array(layout.places_at(Signal.INPUT))
    return as_tables(reals, held.program.limits, layout, held.real) | {
        name: index_table(x) for name, x in indices.items()
    }


def _operations(sizes: dict[str, int], tables: dict[str, Indices]) -> int:
    """As if every iteration scanned all rows four times, restored v and released in a full set."""
    rows, width, active = sizes["rows"], sizes["width"], sizes["most_active"]
    mapping = sum(tables[name].size for name in ("projection", "gains", "steady") if name in tables)
    row = 2 * width + 10
    size_of_row = 4 * (width + sizes["rank"])
    scan = 6 * tables["normals"].size + rows * (22 + 4 * sizes["rank"])
    split = 2 * (2 * active + 2) * row
    iteration = 4 * scan + split + 14 * active * row + size_of_row + 8 * rows + 40
    check = (
        2
        * len(tables["limits"].T)
        * (split + (active + 2) * ((2 * active + 3) * row + size_of_row))
        + 2 * scan
    )
    start = 6 * mapping + 8 * len(tables["influences"]) + 30 * len(tables["gains"])
    start += 20 * rows + 24 * len(tables["pairs"]) if "pairs" in tables else 0
    return start + check + (sizes["max_iterations"] + 1) * iteration


def _stack_bytes(sizes: dict[str, int], tables: dict[str, Indices], real: int, place: int) -> int:
    """The workspace, the deviations, the projected point, and deeper calls than a law's."""
    rows, width, active = len(tables["gains"]), sizes["width"], sizes["most_active"]
    reals = rows + len(tables["influences"]) + (active + 2) * width + 3 * active
    reals += 2 * sizes["rank"] if "projection" in tables else 2
    reals += len(tables["limits"].T) + 4 + (2 * rows if "side_gains" in tables else 0)
    return real * (reals + DEEPER) + place * (rows + 2 * active) + 40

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
ITERATION_MARGIN = 2
#: The most numbers that the solver's calls keep on the stack beyond those of a law's.
EXTRA_STACK_NUMBERS = 40


def checked_limit(max_iterations: int | None) -> int | None:
    """Check and return the argument `max_iterations` of `to_c`."""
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
    """Return the C code of the solver `held`, with at most `limit` iterations.

    `steady`, (rows, 2, k + 1), holds pairs of rows (a, b); a set point can be held if |a θ| ≤ b
    |θ|.
    """
    tables = _tables(held, steady, layout)
    real = held.real
    limit = limit or ITERATION_MARGIN * (verified.most_iterations + held.sizes["most_active"]) + 10
    sizes = held.sizes | {"steady_rows": len(steady), "max_iterations": limit}
    place = np.min_scalar_type(max(2 * sizes["rows"], sizes["width"]))
    fields: dict[str, Any] = {key: real.type(value) for key, value in held.constants.items()}
    fields |= {
        f"has_{name}": int(name in tables) for name in ("anchors", "projection", "last_places")
    }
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
    """Return all of the solver's tables, in the types that C gets."""
    reals = dict(held.reals)
    indices = dict(held.indices)
    if len(steady):
        reals["steady"] = steady.reshape(2 * len(steady), -1)
    if np.isfinite(InputLimits.from_layout(layout).rate_box).any():
        indices["last_places"] = np.array(layout.places_at(Signal.INPUT))
    return as_tables(reals, held.program.limits, layout, held.real) | {
        name: index_table(values) for name, values in indices.items()
    }


def _operations(sizes: dict[str, int], tables: dict[str, Indices]) -> int:
    """Return a bound on the operations of one solve.

    It is as if every iteration scanned all rows four times, restored v and released in a full set.
    """
    rows = sizes["rows"]
    width = sizes["width"]
    active = sizes["most_active"]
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
    """Return the stack's bytes for the workspace, the deviations, the point and the calls."""
    rows = len(tables["gains"])
    width = sizes["width"]
    active = sizes["most_active"]
    reals = rows + len(tables["influences"]) + (active + 2) * width + 3 * active
    reals += 2 * sizes["rank"] if "projection" in tables else 2
    reals += len(tables["limits"].T) + 4 + (2 * rows if "side_gains" in tables else 0)
    return real * (reals + EXTRA_STACK_NUMBERS) + place * (rows + 2 * active) + 40

"""One evaluator for several operating points: one copy of the code, and tables for each point.

A table that is the same at all points is stored once. Any other gets the point as its first index,
and a macro of its old name picks the present one, so the templates read both kinds alike.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dpc.common.arrays import Array, Indices
from dpc.firmware.literals import comment, literal
from dpc.firmware.tables import index_table
from dpc.firmware.writing import Evaluator

#: The fields that size an array or that the preprocessor reads; the largest serves all points.
#: The names of C's types sort by size too.
SHARED_FIELDS = {
    *("most_rows", "most_active", "most_dimension", "most_pieces", "rank", "width", "steady_rows"),
    *("has_direct", "max_iterations", "longest_walk", "place_type", "count_type"),
}
#: The numbers that the blend's frame takes on the stack, beside its two results.
FRAME_NUMBERS = 8


def scheduled(
    evaluators: Sequence[Evaluator], signal: str, points: Array, terms: dict[int, float]
) -> Evaluator:
    """Return one evaluator that blends the `evaluators` at these `points` of a `signal`.

    The signal is the sum of the parameter's entries at the keys of `terms`, times the values.
    """
    first = evaluators[0]
    real = first.tables["limits"].dtype
    tables = dict[str, Indices]()
    solves = "solver" in first.templates
    varying = []
    for name in dict.fromkeys(name for evaluator in evaluators for name in evaluator.tables):
        stacked = _stacked([evaluator.tables.get(name) for evaluator in evaluators])
        if np.all(stacked == stacked[0]):
            tables[name] = stacked[0]
        else:
            tables[f"{name}_at"] = stacked
            varying.append(name)
    fields = {name: _field(name, evaluators, tables) for name in first.fields}
    level = (
        f"{literal(real.type(factor))} * parameter[{place}]" for place, factor in terms.items()
    )
    fields |= {
        "point": "w->point" if solves else "which",
        "defined": "".join(f"#define {name} {name}_at[POINT]\n" for name in varying),
        "undefined": "".join(f"#undef {name}\n" for name in varying),
        "evaluate": "evaluate_at(MAYBE_UNUSED int which, ",
        "takes": "MAYBE_UNUSED " + ("const workspace *w, " if solves else "int which, "),
        "hands": "w, " if solves else "which, ",
        "member": "    int point;\n",
        "enter": "    w->point = which;\n",
        "level": " + ".join(level).removeprefix(f"{literal(real.type(1))} * "),
        "points": len(points),
    }
    largest = max(evaluators, key=lambda x: x.operations)
    results = first.shape[0]
    return Evaluator(
        templates=("points", *first.templates, "schedule"),
        summary=f"Scheduled by {comment(signal)} at {len(points)} points. The largest is:\n * "
        + largest.summary,
        shape=first.shape,
        tables=tables | {"points": points.astype(real)},
        fields=fields,
        operations=2 * (largest.operations + len(points) + len(terms)) + 7 * results + 8,
        stack_bytes=max(evaluator.stack_bytes for evaluator in evaluators)
        + real.itemsize * (2 * results + FRAME_NUMBERS),
        rounding_error=max(evaluator.rounding_error for evaluator in evaluators),
    )


def _stacked(tables: Sequence[Indices | None]) -> Indices:
    """Return the `tables` as one array, each filled up with zeros to the largest shape."""
    given = [table for table in tables if table is not None]
    shape = np.max([table.shape for table in given], axis=0)
    stacked = np.zeros((len(tables), *shape), np.result_type(*given))
    for padded, table in zip(stacked, tables, strict=True):
        if table is not None:
            padded[tuple(map(slice, table.shape))] = table
    return stacked


def _field(name: str, evaluators: Sequence[Evaluator], tables: dict[str, Indices]) -> Any:
    """Return the field `name` for all `evaluators`: one value, or C that reads a new table."""
    values = [evaluator.fields[name] for evaluator in evaluators]
    if name == "largest":  # it is a limit on the parameter, which all must bear
        return min(values)
    if name in SHARED_FIELDS or len(set(values)) == 1:
        return max(values)
    table_name = f"point_{name}"
    is_real = isinstance(values[0], np.floating)
    tables[table_name] = np.array(values) if is_real else index_table(np.array(values))
    return f"NUMBER({table_name}[POINT])" if is_real else f"((int)INDEX({table_name}[POINT]))"

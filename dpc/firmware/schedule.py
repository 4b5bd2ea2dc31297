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
SHARED = {
    *("most_rows", "most_active", "most_dimension", "most_pieces", "rank", "width", "steady_rows"),
    *("has_direct", "max_iterations", "longest_walk", "place_type", "count_type"),
}
#: The blend's own frame takes so many numbers of the stack, beside its two results.
FRAME = 8


def scheduled(
    evaluators: Sequence[Evaluator], signal: str, points: Array, terms: dict[int, float]
) -> Evaluator:
    """The signal is the sum of the parameter's entries at the keys of `terms`, times the values."""
    first = evaluators[0]
    real, tables = first.tables["limits"].dtype, dict[str, Indices]()
    solves = "solver" in first.templates
    varying = []
    for name in dict.fromkeys(name for x in evaluators for name in x.tables):
        stacked = _stacked([x.tables.get(name) for x in evaluators])
        if np.all(stacked == stacked[0]):
            tables[name] = stacked[0]
        else:
            tables[f"{name}_at"] = stacked
            varying.append(name)
    fields = {name: _field(name, evaluators, tables) for name in first.fields}
    level = (f"{literal(real.type(x))} * parameter[{place}]" for place, x in terms.items())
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
    largest, results = max(evaluators, key=lambda x: x.operations), first.shape[0]
    return Evaluator(
        templates=("points", *first.templates, "schedule"),
        summary=f"Scheduled by {comment(signal)} at {len(points)} points. The largest is:\n * "
        + largest.summary,
        shape=first.shape,
        tables=tables | {"points": points.astype(real)},
        fields=fields,
        operations=2 * (largest.operations + len(points) + len(terms)) + 7 * results + 8,
        stack_bytes=max(x.stack_bytes for x in evaluators) + real.itemsize * (2 * results + FRAME),
        rounding_error=max(x.rounding_error for x in evaluators),
    )


def _stacked(tables: Sequence[Indices | None]) -> Indices:
    """Filled up with zeros to one shape."""
    given = [x for x in tables if x is not None]
    shape = np.max([x.shape for x in given], axis=0)
    stacked = np.zeros((len(tables), *shape), np.result_type(*given))
    for own, table in zip(stacked, tables, strict=True):
        if table is not None:
            own[tuple(map(slice, table.shape))] = table
    return stacked


def _field(name: str, evaluators: Sequence[Evaluator], tables: dict[str, Indices]) -> Any:
    """One value for all points; or an expression that reads it from a table, which is added."""
    values = [x.fields[name] for x in evaluators]
    if name == "largest":  # it is a limit on the parameter, which all must bear
        return min(values)
    if name in SHARED or len(set(values)) == 1:
        return max(values)
    own, is_real = f"point_{name}", isinstance(values[0], np.floating)
    tables[own] = np.array(values) if is_real else index_table(np.array(values))
    return f"NUMBER({own}[POINT])" if is_real else f"((int)INDEX({own}[POINT]))"

"""A program as the exported solver holds it in one type of number: its tables and its constants.

``templates/solver.c.in`` says what each is for.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dpc.common.arrays import Array, Indices, ones_where_zero
from dpc.firmware.deviations import Deviations
from dpc.firmware.program import Program

#: Rows are padded to a multiple of this, so that the loops over them need no remainder.
LANES = 4
#: The solver gives a status where its error may be above this share of an input's range.
ACCURACY = 2e-3
#: The solver's tolerances for a type of 8 or 4 bytes, each relative to the size of its terms.
_TOLERANCES = {
    8: {"rounding": 1e-14, "edge": 2e-10, "dependent": 1e-12, "well_conditioned": 1e6},
    4: {"rounding": 2.4e-7, "edge": 3e-7, "dependent": 1e-6, "well_conditioned": 30.0},
}


@dataclass(frozen=True, eq=False)
class Arithmetic:
    """The tables and constants of a program in C, before they are rounded to the type `real`."""

    program: Program  # over the deviations
    deviations: Deviations
    real: np.dtype[Any]
    reals: dict[str, Array]
    indices: dict[str, Indices]
    sizes: dict[str, int]
    constants: dict[str, float]

    @classmethod
    def from_program(
        cls, program: Program, deviations: Deviations, real: np.dtype[Any], projects: bool = True
    ) -> "Arithmetic":
        """Lay `program` out for numbers of the type `real`; with a projection if that helps."""
        rows, variables = program.normals.shape
        largest = float(np.finfo(real).max) / 4
        projection, gains = (
            program.factored(deviations.levels) if projects else (None, program.over_parameter)
        )
        result_map = _result_map(program)
        _, scales, ranges, _ = result_map
        gains[rows:] /= scales[:, None]
        normals = np.vstack([program.normals, program.result_normals / scales[:, None]])
        normals, starts = _ragged(normals[:, program.slacks :])
        terms = np.abs(gains) if projection is None else np.abs(gains) @ np.abs(projection)
        reals = {
            "influences": terms.max(axis=0),
            "gains": gains,
            "normals": normals,
            "bounds": program.bounds.clip(-largest, largest),
            "result_map": result_map,
        }
        indices = {"starts": starts, "depths": 1 + program.lengths}
        if deviations.origin.any() or not deviations.levels.all():
            levels = deviations.levels
            reals["origin"] = deviations.origin[levels]
            indices["anchors"] = np.where(
                levels, len(levels) - 1 + levels.cumsum(), deviations.anchors
            )
        if projection is not None:
            reals["projection"] = projection
        if program.slacks:
            reals["softness"] = np.pad(program.softness, (0, len(scales)))
            indices["slack_of"] = np.pad(program.slack_of, (0, len(scales)))
        if sides := program.sides:
            reals["bounds"] = np.where(sides.gains != 0, sides.zeros, reals["bounds"])
            reals["side_gains"] = sides.gains
            indices |= {"side_places": sides.places, "pairs": sides.given.table}
        sizes = {
            "rows": rows,
            "variables": variables,
            "rank": gains.shape[1],
            "slack_width": _padded(program.slacks),
            "width": _padded(program.slacks) + _padded(max(variables - program.slacks, 1)),
            "most_active": max(min(variables, rows), 1),
        }
        sizes["confining"], growth, bound = program.confinement
        leeway = min(ACCURACY * float((ranges / scales).min()), np.sqrt(largest))
        constants = _TOLERANCES[real.itemsize] | {
            "epsilon": float(np.finfo(real).eps),
            "accuracy": ACCURACY,
            "leeway": leeway,
            "negligible": (leeway / 10) ** 2,
            "growth": min(growth, np.sqrt(largest)),
            "largest_bound": min(bound, np.sqrt(largest)),
            "largest": np.sqrt(largest),
        }
        return cls(program, deviations, real, reals, indices, sizes, constants)


def _result_map(program: Program) -> Array:
    """Return each result's offset, the scale of its row, its range and a usual value, (4, m).

    An input without two bounds takes its range from how far the other rows let it move.
    """
    offsets = program.result_values[:, -1]
    spans = np.diff(program.limits, axis=0)[0]
    scales = ones_where_zero(np.linalg.norm(program.result_normals, axis=1))
    width = np.median(program.widths) if len(program.widths) else 1.0
    ranges = np.where(np.isfinite(spans), spans, scales * width)
    ranges = np.where(ranges > 0, ranges, ones_where_zero(np.abs(offsets)))  # the input is fixed
    return np.array([offsets, scales, ranges, np.clip(offsets, *program.limits)])


def _ragged(rows: Array) -> tuple[Array, Indices]:
    """Return the rows end to end, each only as long as it reaches; and where each starts."""
    rows = np.pad(rows, ((0, 0), (0, LANES)))
    lengths = _padded(((rows != 0) * np.arange(1, rows.shape[1] + 1)).max(axis=1))
    return rows[np.arange(rows.shape[1]) < lengths[:, None]], np.append(0, np.cumsum(lengths))


def _padded(count: Any) -> Any:
    """Return `count` rounded up to a multiple of `LANES`."""
    return -(-count // LANES) * LANES

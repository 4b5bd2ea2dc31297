"""Writing a law as C99: which form, in which numbers."""

from dataclasses import replace
from typing import Any

import numpy as np

from dpc.common.arrays import Array
from dpc.common.progress import Progress
from dpc.errors import OptionError, warn
from dpc.firmware.integers import check_integer_loop, integer_evaluator, integer_lattice
from dpc.firmware.literals import c_type
from dpc.firmware.scales import checked_ranges
from dpc.firmware.target import Target
from dpc.firmware.writing import Evaluator
from dpc.law.c_tables import lattice_evaluator, regions_evaluator
from dpc.law.lattice import lattice_of
from dpc.law.table import CLEARLY, Table, domain_box
from dpc.layout import Layout, Signal

#: Rounding that may move an input by more than this share of its range earns a warning.
ROUNDING_WARNING_SHARE = 0.01
#: Elsewhere in a region than at its centre, rounding is taken to be up to this many times as large.
OFF_CENTRE_FACTOR = 2.0


def evaluator_of(
    table: Table, layout: Layout | None, target: Target, form: str, ranges: Any, progress: Progress
) -> Evaluator:
    """Return the C code of the law `table`; `PiecewiseAffineLaw.to_c` describes the options."""
    real = target.real
    dtype = c_type(target.real)
    if form not in ("regions", "lattice"):
        raise OptionError(f'form must be "regions" or "lattice", not {form!r}.')
    if real.kind == "i":
        if form == "regions":
            raise OptionError(
                'dtype="int16" needs form="lattice": in integers, a point can fall into the wrong '
                "region, and no useful bound on the error follows."
            )
        box = checked_ranges(ranges, layout, table.direct.shape[1])
        if layout:
            check_integer_loop(layout, table.limits)
        return integer_evaluator(integer_lattice(lattice_of(table, progress), box, layout), layout)

    if ranges is not None:
        raise OptionError(f'ranges is for dtype="int16" alone; {dtype} needs none.')
    errors = _rounding_errors(table, layout, real)
    if form == "regions":
        evaluator = regions_evaluator(table, layout, real)
    else:
        lattice = lattice_of(table, progress)
        evaluator = lattice_evaluator(lattice, table, layout, real)
        errors = errors + lattice.errors
    span = table.limits[1] - table.limits[0]
    worst = OFF_CENTRE_FACTOR * float(errors.max())
    if np.any((errors > ROUNDING_WARNING_SHARE * span) & (span > 0)):
        warn(
            f"In its steepest regions, rounding to {dtype} can move this law's result by "
            f"{worst:.2g}. Export as double, subtract a high operating point from the signals, or "
            "make the law gentler, with heavier weights on the inputs or softer bounds."
        )
    return replace(evaluator, rounding_error=worst)


def _likely_sizes(table: Table, layout: Layout | None) -> Array:
    """Return how large the parameter is in each region, at the record's levels, (regions, k).

    Where a result does not change with an output's level, as with `offset_free`, any level that the
    law was asked for may occur.
    """
    if layout is None:
        return np.abs(table.parameters_at(table.centres))
    windows = dict(zip(layout.measured, layout.places(Signal.MEASURED), strict=False))
    set_points = dict(enumerate(layout.places(Signal.REFERENCE)))
    outputs = [windows.get(j, []) + set_points.get(j, []) for j in range(layout.outputs)]
    rest = layout.filled(layout.usual_levels())
    unseen = rest - table.parameters_at(table.projection @ np.append(rest, 1.0))
    sizes = np.abs(table.parameters_at(table.centres) + unseen)

    box = np.abs(domain_box(table.domain))
    asked = np.maximum(np.where(np.isfinite(box), box, 0.0).max(axis=0), np.abs(rest))
    for places in filter(None, outputs):
        slopes = table.gains[..., :-1] @ table.projection[:, places] + table.direct[:, places]
        is_free = np.all(np.abs(slopes.sum(axis=2)) <= CLEARLY * np.abs(slopes).sum(axis=2), axis=1)
        highest = asked[places].max() * is_free[table.functions, None]
        sizes[:, places] = np.maximum(sizes[:, places], highest)
    return sizes


def _rounding_errors(table: Table, layout: Layout | None, real: np.dtype[Any]) -> Array:
    """Return each result's rounding error in the type `real`, at the centre of the worst region."""
    thetas = _likely_sizes(table, layout)
    terms = thetas @ np.abs(table.projection[:, :-1]).T + np.abs(table.projection[:, -1])
    gains = np.abs(table.gains[table.functions])
    sizes = np.einsum("knr,kr->kn", gains[:, :, :-1], terms) + gains[:, :, -1]
    return float(np.finfo(real).eps) * (sizes + thetas @ np.abs(table.direct).T).max(axis=0)

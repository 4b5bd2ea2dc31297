"""A controller's explicit law: its parameter, its domain and its table."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from dpc.analysis.visited import Runs, visited_parameters
from dpc.common.arrays import Array
from dpc.errors import DataError, OptionError
from dpc.formulation.terminal import no_steady_state
from dpc.geometry.bounds import BoundsLike, as_limits, single_channel_limits
from dpc.geometry.polyhedron import Polyhedron
from dpc.law.law import PiecewiseAffineLaw
from dpc.law.table import domain_box
from dpc.layout import Layout, Signal
from dpc.parametric.watch import Watch
from dpc.problem.problem import ControlProblem


def explicit_law(
    problem: ControlProblem,
    domain: BoundsLike,
    reference: ArrayLike | None,
    reference_bounds: BoundsLike,
    disturbance_bounds: BoundsLike,
    watch: Watch,
    around: Runs | None = None,
) -> PiecewiseAffineLaw:
    """Compute the explicit law of `problem`; `PredictiveController.explicit` has the arguments."""
    layout = _law_layout(problem.layout, reference, reference_bounds, disturbance_bounds)
    ranges = {Signal.REFERENCE: reference_bounds, Signal.DISTURBANCE: disturbance_bounds}
    layout, rows = _domain(layout, domain, ranges)
    form = problem.formulate(problem.search_variables(), layout)
    if len(form.missed) and any(map(form.lacks_steady_state, np.eye(rows.shape[1]))):
        raise no_steady_state(
            "Fix the channels that must follow the others, by equal limits in reference_bounds "
            "or disturbance_bounds"
        )
    solver = form.qp(lifted=False).solver
    if around is not None:
        visited = visited_parameters(around, layout, domain_box(rows))
        rows = np.vstack([rows, solver.box_around(form.lift, rows, visited)])
    table = solver.tabulate(form.inputs, form.lift, rows, watch)
    box = problem.options.u_bounds.box(layout.inputs)
    active = np.unpackbits(table.active, axis=1, count=len(form.bounds), bitorder="little")
    active = np.packbits(active, axis=1, bitorder="little")
    return PiecewiseAffineLaw(
        replace(table, limits=np.tile(box, layout.steps), active=active, names=form.names.names),
        layout,
    )


def _law_layout(
    layout: Layout,
    reference: ArrayLike | None,
    reference_bounds: BoundsLike,
    disturbance_bounds: BoundsLike,
) -> Layout:
    """Return `layout` with the set point and disturbance as parameters where they have bounds."""
    if reference is not None and reference_bounds is not None:
        raise OptionError("Give reference (a fixed set point) or reference_bounds, not both.")
    if disturbance_bounds is not None:
        layout.check_disturbance(0.0)
    elif layout.disturbances and layout.past is None:
        raise DataError(
            "With the state as parameter, the disturbance must be one too: give "
            "disturbance_bounds, with equal limits for a disturbance that is fixed."
        )
    fixed = None if reference is None else layout.as_set_points(reference)
    if fixed is not None and len(fixed) > 1:
        raise DataError("reference has the shape of a preview; a law takes one value per output.")
    layout = layout.taking(
        reference=reference_bounds is not None, disturbance=disturbance_bounds is not None
    )
    return replace(layout, fixed_reference=None if fixed is None else tuple(fixed[0].tolist()))


def _domain(
    layout: Layout, domain: BoundsLike, ranges: dict[Signal, BoundsLike]
) -> tuple[Layout, Array]:
    """Return the layout with its fixed entries, and rows over (θ, 1) that must not be negative."""
    size = len(layout.entries)
    limits = as_limits(domain, "domain")
    fits = limits.channels in (len({*range(layout.xi_size), *layout.memory}), size)
    sets: list[tuple[int, Polyhedron]] = [
        (0, limits.polyhedron(limits.channels if fits and limits.channels else layout.xi_size))
    ]
    fixed: dict[int, float] = {}
    for signal, bounds in ranges.items():
        if bounds is not None:
            first, *others = layout.places_at(signal)
            sets.append((first, as_limits(bounds, f"{signal}_bounds").polyhedron(1 + len(others))))
            lower, upper = single_channel_limits(sets[-1][1])
            fixed |= {first + int(j): float(lower[j]) for j in np.flatnonzero(lower == upper)}
    rows = np.vstack(
        [
            np.column_stack([-bounds.A @ np.eye(bounds.dimension, size, first), bounds.b])
            for first, bounds in sets
        ]
    )
    # A set point that has no effect needs no limits, and no dimension of the regions.
    limit_others = np.delete(rows[:, :-1], layout.ignored, axis=1).any(axis=1)
    rows = rows[limit_others | ~rows[:, layout.ignored].any(axis=1)]
    fixed = {place: value for place, value in fixed.items() if place not in layout.ignored}
    for place, value in fixed.items():
        rows[:, -1] = rows[:, -1] + value * rows[:, place]
        rows[:, place] = 0.0
    limiting = rows[:, :-1].any(axis=1) | (rows[:, -1] < 0)
    return replace(layout, fixed_parameters=tuple(fixed.items())), rows[limiting]

"""The line or plane of the parameter that a plot shows.

Neighbouring samples of a window are nearly equal wherever the problem is feasible, so over two of
them the regions are a sliver along the diagonal. A signal's level and its change per sample are
the plane that an engineer would draw.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dpc.common.arrays import Array, ones_where_zero
from dpc.law.location import Locator
from dpc.law.table import Table, domain_box
from dpc.layout import Layout, Signal

#: Two axes show different things if the sine between their effects on the law is above this.
LEAST_SINE = 0.02
#: A plot spans this many times the range of the set points.
SPAN_FACTOR = 1.25
#: Without such a range, a plot spans this many times the width of the usual region.
REGIONS_SHOWN = 3.0


class Axis(NamedTuple):
    """A coordinate: its value is ``reading @ θ``, and it grows by one along `direction`."""

    label: str
    reading: Array
    direction: Array


def entries(names: Sequence[str], chosen: Sequence[int]) -> list[Axis]:
    """Return the axes of single entries of the parameter."""
    unit = np.eye(len(names))
    return [Axis(names[j], unit[j], unit[j]) for j in chosen]


def window_axes(table: Table, layout: Layout) -> list[Axis]:
    """Return the first two axes that move a law of a window in clearly distinct directions."""
    candidates = _candidates(layout)
    moves = np.array([table.projection[:, :-1] @ axis.direction for axis in candidates])
    terms = np.abs([axis.direction for axis in candidates]) @ np.abs(table.projection[:, :-1]).T
    lengths = np.linalg.norm(moves, axis=1)
    moving = lengths > 1e-9 * np.linalg.norm(terms, axis=1)
    units = moves * (moving / ones_where_zero(lengths))[:, None]
    first = int(np.argmax(moving))
    sines = np.linalg.norm(units - np.outer(units @ units[first], units[first]), axis=1)
    sines[first] = -1.0
    return [candidates[first], candidates[int(np.argmax(np.minimum(sines.round(6), LEAST_SINE)))]]


def middle_point(table: Table, layout: Layout | None) -> Array:
    """Return the operating point, or zero if that is in the first region; else near its centre."""
    size = table.direct.shape[1]
    rest = operating_point(table, layout)
    if _has_set_points(layout) and _region_at(table, rest) >= 0:
        return rest
    if np.all(table.over_parameter(table.rows_of(0))[:, -1] > 0):
        return np.zeros(size)
    if layout and layout.past:
        levels = np.array(
            [axis.direction for axis in _candidates(layout) if axis.reading.sum() == 1]
        )
        slopes = table.projection[:, :-1]
        wanted = table.centres[0] - table.projection[:, -1]
        steady = np.linalg.lstsq(slopes @ levels.T, wanted, rcond=1e-9)[0] @ levels
        if _region_at(table, steady) >= 0:
            return steady
    return table.parameters_at(table.centres[0])


def operating_point(table: Table, layout: Layout | None) -> Array:
    """Return the record's levels, with each output at a set point that the law has; else zero."""
    if layout is None:
        return np.zeros(table.direct.shape[1])
    levels = layout.usual_levels()
    box = domain_box(table.domain)
    if places := layout.places_at(Signal.REFERENCE):
        y = levels[Signal.REFERENCE].clip(*box[:, places])
        levels = layout.levels_at(levels[Signal.INPUT], y, levels[Signal.DISTURBANCE])
    point = layout.filled(levels)
    for place, value in layout.fixed_parameters:
        point[place] = value
    return point


def likely_box(
    table: Table, layout: Layout | None, axes: Sequence[Axis], at: Array
) -> Array | None:
    """Return the ranges of the `axes` that the plant can reach, for a law from a record.

    An output's level spans its set points. Any other axis reaches as far as moves the law as much
    as that does; without such a level, `REGIONS_SHOWN` times as far as the region around `at`.
    """
    if not (layout and _has_set_points(layout)):
        return None
    region = _region_at(table, at)
    if region < 0:
        return None
    moves = np.array([table.projection[:, :-1] @ axis.direction for axis in axes])
    middle = np.array([axis.reading @ at for axis in axes])
    speeds = np.linalg.norm(moves, axis=1)
    rows = table.rows_of(region)
    room = (table.over_parameter(rows) @ np.append(at, 1.0))[:, None]
    reach = REGIONS_SHOWN / ones_where_zero(
        (np.abs(rows[:, :-1] @ moves.T) / ones_where_zero(room)).max(0, initial=0)
    )
    spanned = np.zeros(len(axes), bool)
    box = domain_box(table.domain)
    newest = dict(zip(layout.measured, layout.places_at(Signal.MEASURED), strict=False))
    for j, place in enumerate(layout.places_at(Signal.REFERENCE)):
        for k, axis in enumerate(axes):
            is_level = axis.reading.sum() == 1 and axis.reading.argmax() in (place, newest.get(j))
            width = box[1, place] - box[0, place]
            if is_level and 0 < width < np.inf:
                middle[k] = box[:, place].mean()
                reach[k] = SPAN_FACTOR * width / 2
                spanned[k] = True
    if spanned.any():
        reach[~spanned] = (reach * speeds)[spanned].max() / ones_where_zero(speeds[~spanned])
    return np.array([middle - reach, middle + reach])


def _has_set_points(layout: Layout | None) -> bool:
    """Say whether `layout` is that of a law from a record, with a window and set points."""
    is_given = layout and (layout.fixed_reference or layout.samples(Signal.REFERENCE))
    return bool(is_given and layout and layout.past and layout.levels)


def _region_at(table: Table, point: Array) -> int:
    """Return the index of the region of `table` that holds `point`; negative if none does."""
    return int(Locator(table).values(point[None])[1][0])


def embedding(axes: Sequence[Axis], at: Array) -> Array:
    """Return the matrix from (point, 1) to (θ, 1), for the line or plane through `at`."""
    directions = np.column_stack([axis.direction for axis in axes])
    origin = at - directions @ [axis.reading @ at for axis in axes]
    return np.block([[directions, origin[:, None]], [np.zeros(len(axes)), 1.0]])


def _candidates(layout: Layout) -> list[Axis]:
    """Return the outputs' levels and changes, the rest of the parameter, and then the inputs'."""
    names = layout.parameter_names
    unit = np.eye(len(names))

    def of_signals(signals: list[list[int]]) -> list[Axis]:
        """Return the axes of the level of the `signals`, and then of their change per sample."""
        levels = [
            Axis(names[places[-1]], unit[places[-1]], unit[places].sum(axis=0))
            for places in signals
        ]
        return levels + [
            Axis(
                f"{names[places[-1]]} − {names[places[-2]]}",
                unit[places[-1]] - unit[places[-2]],
                np.arange(1 - len(places), 1) @ unit[places],
            )
            for places in signals
            if len(places) > 1
        ]

    outputs = layout.places(Signal.MEASURED)
    inputs = sorted(layout.places(Signal.INPUT) + layout.places(Signal.DISTURBANCE))
    free = set(range(layout.xi_size, len(names))).difference(
        *outputs, dict(layout.fixed_parameters)
    )
    in_window = [places[: layout.past] for places in inputs]
    return of_signals(outputs) + entries(names, sorted(free)) + of_signals(in_window)

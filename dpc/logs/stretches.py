"""Cutting a log into unbroken stretches, at missing values and at gaps in time."""

import numpy as np
from scipy.optimize import minimize_scalar

from dpc.common.arrays import Array, Flags, Indices
from dpc.data.trajectory import Trajectory
from dpc.errors import DataError, warn
from dpc.logs.events import suggestion
from dpc.logs.request import Request
from dpc.logs.table import Table

#: A step may differ from the sample time by this share; one lost sample makes it 1.
JITTER = 0.4
#: The mean of some steps in a row may differ by this share; more is a change of rate.
DRIFT_SHARE = 0.1
#: The number of steps in that mean.
AVERAGED_STEPS = 20
#: A warning names this many places.
MOST_PLACES_LISTED = 20


def unbroken_stretches(
    values: Array,
    request: Request,
    times: Array | None,
    names: list[str],
    table: Table,
    dt: float | None,
) -> list[Trajectory]:
    """Return records cut from `values`, (signals, samples), which are those of the `request`.

    `table` names the samples in messages, and `dt` is the sample time where there are no `times`.
    """
    unit = table.unit
    places = table.places
    for set_point in values[len(request.inputs) + len(request.outputs) :]:
        _hold_over_gaps(set_point)
    whole = np.logical_and.reduce(np.isfinite(values))
    if times is not None:
        whole &= np.isfinite(times)
    kept = np.flatnonzero(whole)
    joined = np.diff(kept) == 1
    if (
        times is not None
        and joined.sum() < 0.1 * (len(whole) - 10)
        and np.isfinite(values).any(axis=1).all()
    ):
        raise DataError(
            f"few of its {unit}s have a number in every chosen column, as in a log that reports "
            f"on change. {suggestion([times])}"
        )
    if not whole.any():
        raise DataError(f"no {unit} has a number in every chosen column. Check the choice.")
    holes = np.flatnonzero(~whole & np.append(True, whole[:-1]))
    ends = np.flatnonzero(~whole & np.append(whole[1:], True))
    notes = [
        (first, f"{table.faults.get(first, 'a missing value')} in {unit} {places[first]}")
        if places[first] == places[last]
        else (first, f"missing values from {unit} {places[first]} to {unit} {places[last]}")
        for first, last in zip(holes[:MOST_PLACES_LISTED], ends[:MOST_PLACES_LISTED], strict=True)
    ]
    breaks = len(holes)
    if times is not None and joined.any():
        rows = slice(None) if whole.all() else kept
        steps = np.diff(times[rows])
        rounded = _under_rounding(times[rows], joined, values[:, rows])
        dt, regular = rounded or _sample_time(steps[joined], kept[1:][joined], table, times)
        jumps = np.flatnonzero(joined)[~regular]
        joined[jumps] = False
        breaks += len(jumps)
        for k in jumps[:MOST_PLACES_LISTED]:
            what = "a gap in time" if steps[k] > dt else "a time that is early or repeated"
            where = f"{unit} {places[kept[k + 1]]}"
            notes.append((kept[k + 1], f"{what} at {where} (a step of {steps[k]:g}, not {dt:g})"))

    pieces = np.split(kept, np.flatnonzero(~joined) + 1)
    if breaks:
        listed = "; ".join(note for _, note in sorted(notes)[:MOST_PLACES_LISTED])
        more = f"; and {breaks - MOST_PLACES_LISTED} more" if breaks > MOST_PLACES_LISTED else ""
        warn(
            f"The log has {listed}{more}. It is split there, into {len(pieces)} "
            f"record{'' if len(pieces) == 1 else 's'}."
            + f" Incomplete {unit}s that are left out: {np.sum(~whole)}."
            * (not whole.all())
        )
    m = len(request.inputs)
    end = m + len(request.outputs)
    names = names[:end]
    named = (names[:m], names[m:]) if all(names) and len(set(names)) == len(names) else (None, None)
    spans = [slice(k[0], k[-1] + 1) for k in pieces]
    blocks = [np.ascontiguousarray(values[:, span]) for span in spans]
    return [
        Trajectory.of_rows(
            block[:m],
            block[m:end],
            dt,
            *named,
            set_points=block[end:] if request.set_points else None,
        )
        for block in blocks
    ]


def _hold_over_gaps(set_point: Array) -> None:
    """Fill each missing value of `set_point` in place: it stays as it was until it is changed."""
    is_given = np.isfinite(set_point)
    first = int(np.argmax(is_given))
    set_point[:] = set_point[np.maximum.accumulate(np.where(is_given, range(len(is_given)), first))]


def _under_rounding(times: Array, joined: Flags, values: Array) -> tuple[float, Flags] | None:
    """Return what `_sample_time` does, for even samples whose `times` are written too coarsely.

    The steps then take two neighbouring values, and each stretch stays within one step of a line.
    """
    opening = np.diff(times[:20_001])[joined[:20_000]][:10_000]
    sizes, counts = np.unique(np.round(opening, 6), return_counts=True)
    common = np.argsort(-counts, kind="stable")[:2]
    if len(common) < 2 or counts[common].sum() < 0.9 * counts.sum():
        return None
    steps = np.diff(times)
    low, high = np.sort(sizes[common])
    resolution = high - low
    repeats = joined & (steps == 0)
    often = counts[common[1]] >= max(4, 0.1 * counts.sum() * (sizes[common[0]] > 0))
    copies = repeats.any() and np.array_equal(values[:, :-1][:, repeats], values[:, 1:][:, repeats])
    off_grid = abs(low / resolution - round(low / resolution)) > 1e-3
    if not often or copies or off_grid or low < 0 or resolution <= JITTER * low:
        return None
    regular = np.abs(steps - (low + high) / 2) < 0.6 * resolution
    pieces = [
        piece - piece[0] for piece in np.split(times, np.flatnonzero(~(joined & regular)) + 1)
    ]

    def spread(dt: float) -> float:
        """Return the widest scatter of any stretch's times about a grid with the step `dt`."""
        return max(float(np.ptp(piece - dt * np.arange(len(piece)))) for piece in pieces)

    best = minimize_scalar(spread, bounds=(low, high), options={"xatol": 1e-12 * high})
    return (
        (float(f"{best.x:.6g}"), regular[joined]) if best.fun <= resolution + 0.1 * best.x else None
    )


def _sample_time(steps: Array, rows: Indices, table: Table, times: Array) -> tuple[float, Flags]:
    """Return the sample time, and which `steps` are one sample long."""
    usual = np.partition(steps, (len(steps) - 1) // 2)[(len(steps) - 1) // 2]
    if usual <= 0:
        raise DataError(
            "its time runs backwards or stands still on most samples. Put the oldest sample "
            "first. Where several rows share a time, give dt= to put them on a grid of that many "
            "seconds; or, if each row is a sample, leave time= out and give dt= alone."
        )
    regular = np.abs(steps - usual) <= JITTER * usual
    dt = float(steps[regular].mean())
    odd = ~regular & (np.abs(steps / dt - np.round(steps / dt)) > 0.2) | (steps <= 0)
    sums = np.cumsum(steps[regular] - dt)
    drifting = np.flatnonzero(
        np.abs(sums[AVERAGED_STEPS:] - sums[:-AVERAGED_STEPS]) > AVERAGED_STEPS * DRIFT_SHARE * dt
    )
    if (
        odd.sum() > max(0.1 * len(steps), 2)
        or regular.mean() < 0.5 < len(steps) / 20
        or len(drifting)
    ):
        k = (
            np.flatnonzero(regular)[drifting[0]]
            if len(drifting)
            else np.argmax(odd if odd.any() else ~regular)
        )
        raise DataError(
            f"it is not sampled at a constant rate: the steps are {dt:g} on average, and differ "
            f"from about {table.unit} {table.places[rows[k]]} on. {suggestion([times])} Or cut it "
            "there."
        )
    return float(f"{dt:.9g}"), regular

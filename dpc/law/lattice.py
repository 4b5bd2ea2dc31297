"""A law in lattice form: each result as a maximum of minima, and the facets of the feasible set."""

from contextlib import closing, suppress
from dataclasses import replace

import numpy as np

from dpc.common.arrays import Array, Indices, ones_where_zero
from dpc.common.progress import Progress
from dpc.errors import DPCError, LimitError
from dpc.firmware.lattice import Lattice
from dpc.geometry.cone import interior_point
from dpc.law.boundary import feasible_rows
from dpc.law.merging import representatives
from dpc.law.table import Table
from dpc.law.terms import DiscontinuousError, TermSearch

#: The most regions times pieces of one result. The proof keeps a few bytes for each such pair.
MOST_PAIRS = 100_000_000
#: The default time limit of a proof, in seconds.
TIME_LIMIT = 600.0
#: The seconds after which the pace of a proof is judged.
PACE_SECONDS = 5.0
#: A proof is given up if at that pace it would take this many times its time limit.
HOPELESS_TIME_LIMITS = 2.0
#: A piece within this share of a result's size of the law, or of a limit, equals it.
EQUALITY_TOLERANCE = 1e-10
#: How far the proof reaches, in the law's coordinates, and to what share it holds. The nearest
#: bounds lie about one away, and the whole range of a plant's signals some tens.
ATTEMPTS = (np.inf, EQUALITY_TOLERANCE), (1e3, 1e-5), (1e2, 1e-5)

_REMEDY = (
    "Take first_input() of the law. Shrink it with tune(max_regions=…), explicit(around=…) or a "
    'shorter control_horizon, or export with form="regions"; the controller\'s own to_c writes a '
    "solver, whose size does not depend on the regions."
)


def lattice_of(table: Table, progress: Progress) -> Lattice:
    """Return the lattice that is proved equal to `table` on each of its regions.

    Far out, rounding can make nearly parallel pieces cross. The lattice then ends before that.
    """
    facets = feasible_rows(table)
    size = len(table.projection)
    unit = np.eye(size)
    with closing(progress):
        for reach, tolerance in ATTEMPTS:
            box = np.column_stack([np.vstack([unit, -unit]), np.full(2 * size, reach)])
            box = box[np.isfinite(box[:, -1])]
            near = _within(table, box) if len(box) else table
            with suppress(DiscontinuousError):
                return _proved(near, np.vstack([facets, box]), tolerance, progress)
    raise DPCError(
        "This law is so steep that its pieces do not meet to within rounding, so no lattice equals "
        'it. Export with form="regions", or make the law gentler with soft_outputs.'
    )


def _within(table: Table, box: Array) -> Table:
    """Return `table` cut to the rows `box`, as far as the proof needs it."""
    cut = {i: np.vstack([table.rows_of(i), box]) for i in range(table.regions)}
    is_near = np.all(table.centres @ box[:, :-1].T + box[:, -1] > 0, axis=1)
    centres = {
        i: table.centres[i] if is_near[i] else interior_point(rows) for i, rows in cut.items()
    }
    kept = {i: centre for i, centre in centres.items() if centre is not None}
    return replace(
        table,
        rows=np.vstack([cut[i] for i in kept]),
        starts=np.cumsum([0, *(len(cut[i]) for i in kept)]),
        functions=table.functions[list(kept)],
        centres=np.array([*kept.values()]),
    )


def _proved(table: Table, facets: Array, tolerance: float, progress: Progress) -> Lattice:
    """Return the lattice of `table`, proved equal to it within `tolerance`, with these `facets`."""
    spans = table.limits[1] - table.limits[0]
    sizes = ones_where_zero(np.where(np.isfinite(spans), spans, table.scales))
    split = [_pieces_of(table, result, size) for result, size in enumerate(sizes)]
    most = max(len(pieces) for pieces, _ in split)
    if most * table.regions > MOST_PAIRS:
        raise LimitError(
            f"This law is too large for a lattice: {table.regions} regions times {most} pieces is "
            f"over the limit of {MOST_PAIRS:,}. {_REMEDY}"
        )

    def report(share: float) -> None:
        """Show that this `share` of the present result is proved; raise if time will run out."""
        done = (len(terms) + share) / len(sizes)
        taken = progress.elapsed - begun
        progress.show(round(100 * done), 100, f"{table.regions} regions")
        limit = progress.time_limit or np.inf
        if progress.overdue or taken > max(
            PACE_SECONDS, HOPELESS_TIME_LIMITS * limit * max(done, 0.01)
        ):
            raise LimitError(
                f"The lattice cannot finish within time_limit={limit:g} s: {100 * done:.2g} % of "
                f"its proof took {taken:.2g} s. {_REMEDY}"
            )

    begun = progress.elapsed
    kept: list[Array] = []
    terms: list[list[list[int]]] = []
    errors = np.zeros(len(sizes))
    for result, (pieces, piece_of_region) in enumerate(split):
        bottom, top = (_limit_piece(table, result, pieces, side, sizes) for side in (0, 1))
        search = TermSearch(table, pieces / sizes[result], piece_of_region, top, bottom, tolerance)
        result_terms = search.run(report)
        place = {j: len(kept) + k for k, j in enumerate(sorted(set().union(*result_terms)))}
        kept += [pieces[j] for j in place]
        terms.append([[place[j] for j in term] for term in result_terms])
        errors[result] = search.allowance.max()
    pieces = np.reshape(kept, (-1, len(table.projection) + 1))
    projection, direct, limits = (
        array.copy() for array in (table.projection, table.direct, table.limits)
    )
    return Lattice(projection, pieces, terms, facets, direct, limits, errors * sizes)


def _pieces_of(table: Table, result: int, size: float) -> tuple[Array, Indices]:
    """Return the distinct affine functions of one result, and which of them each region has."""
    gains = table.gains[:, result : result + 1].copy()
    # A constant with rounding for a slope would cross every other one, far away.
    gains[np.abs(gains[..., :-1]).sum(axis=2) < EQUALITY_TOLERANCE * size, :-1] = 0.0
    distinct, shared = np.unique(representatives(gains, np.array([size])), return_inverse=True)
    return gains[distinct, 0], shared[table.functions].astype(np.intp)


def _limit_piece(table: Table, result: int, pieces: Array, side: int, sizes: Array) -> int | None:
    """Return the piece that is the result's lower or upper limit, if there is one."""
    near = np.abs(pieces[:, -1] - table.limits[side, result]) <= EQUALITY_TOLERANCE * sizes[result]
    matches = np.flatnonzero(near & ~pieces[:, :-1].any(axis=1))
    return int(matches[0]) if len(matches) and not table.direct[result].any() else None

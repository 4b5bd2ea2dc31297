"""A law in lattice form: each result as a maximum of minima, and the facets of the feasible set."""

import numpy as np

from dpc.common.arrays import Array, Indices, nonzero
from dpc.common.progress import Progress
from dpc.errors import DPCError, LimitError
from dpc.firmware.lattice import Lattice
from dpc.law.boundary import feasible_rows
from dpc.law.merging import representatives
from dpc.law.table import Table
from dpc.law.terms import EQUAL, TermSearch

#: The most regions times pieces of one result. The proof keeps a few bytes for each such pair.
MOST_PAIRS = 100_000_000
#: The default limit in seconds.
TIME_LIMIT = 600.0
#: A law that is continuous only to this share of a result's size has no lattice worth the name.
DISCONTINUOUS = 1e-4

_REMEDY = (
    'Take first_input() of the law, shorten control_horizon, or export with form="regions"; the '
    "controller's own to_c writes a solver, whose size does not depend on the regions."
)


def lattice_of(table: Table, progress: Progress) -> Lattice:
    """The lattice that is proved equal to `table` on each of its regions."""
    spans = table.limits[1] - table.limits[0]
    sizes = nonzero(np.where(np.isfinite(spans), spans, table.scales))
    split = [_pieces_of(table, result, size) for result, size in enumerate(sizes)]
    most = max(len(pieces) for pieces, _ in split)
    if most * table.regions > MOST_PAIRS:
        raise LimitError(
            f"This law is too large for a lattice: {table.regions} regions times {most} pieces is "
            f"over the limit of {MOST_PAIRS:,}. {_REMEDY}"
        )

    def report(share: float) -> None:
        done = round(100 * (len(terms) + share) / len(sizes))
        progress.show(done, 100, f"{table.regions} regions")
        if progress.overdue:
            raise LimitError(
                f"The lattice passed time_limit={progress.time_limit:g} s with {done} % of its "
                f"proof done. {_REMEDY}"
            )

    kept: list[Array] = []
    terms: list[list[list[int]]] = []
    errors = np.zeros(len(sizes))
    try:
        for result, (pieces, own) in enumerate(split):
            bottom, top = (_limit_piece(table, result, pieces, side, sizes) for side in (0, 1))
            search = TermSearch(table, pieces / sizes[result], own, top, bottom)
            found = search.run(report)
            place = {j: len(kept) + k for k, j in enumerate(sorted(set().union(*found)))}
            kept += [pieces[j] for j in place]
            terms.append([[place[j] for j in term] for term in found])
            errors[result] = search.allowance.max()
    finally:
        progress.close()
    if errors.max() > DISCONTINUOUS:
        raise DPCError(
            f"This law is so steep that its pieces meet only to {errors.max():.1g} of a result's "
            'range, so no lattice equals it. Export with form="regions", or make the law gentler '
            "with soft_outputs."
        )
    pieces = np.reshape(kept, (-1, len(table.projection) + 1))
    return Lattice(pieces, terms, feasible_rows(table), errors * sizes)


def _pieces_of(table: Table, result: int, size: float) -> tuple[Array, Indices]:
    """The distinct affine functions of one result, and which of them each region has."""
    gains = table.gains[:, result : result + 1]
    distinct, shared = np.unique(representatives(gains, np.array([size])), return_inverse=True)
    return gains[distinct, 0], shared[table.functions].astype(np.intp)


def _limit_piece(table: Table, result: int, pieces: Array, side: int, sizes: Array) -> int | None:
    """The piece that is the result's lower or upper limit, if there is one."""
    near = np.abs(pieces[:, -1] - table.limits[side, result]) <= EQUAL * sizes[result]
    found = np.flatnonzero(near & ~pieces[:, :-1].any(axis=1))
    return int(found[0]) if len(found) and not table.direct[result].any() else None

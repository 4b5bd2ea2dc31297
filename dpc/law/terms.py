"""One result of a law as a maximum of minima of its own affine pieces.

A term is a set of pieces, and stands for their minimum. The terms must never exceed the law, and
one of them must reach it at every point. Both are proved region by region, in `proofs`.

At a point that no term reaches yet, the pieces at or above the law form a term that does, and that
never exceeds the law (Tarela and Martínez, 1999). Few of them are needed. A list of test points,
the witnesses, is kept, and pieces are added only until the term is at or below the law at all of
them. Each point at which the proof fails joins the list. Every piece that is kept is the only one
that keeps the term low enough at some witness, so none can be dropped.
"""

from collections.abc import Callable

import numpy as np

from dpc.common.arrays import Array, Indices
from dpc.law.proofs import Prover
from dpc.law.table import Table

#: The number of failures of a term's proof that are mended at a time.
FAILURES_AT_ONCE = 4
#: A piece that stays above the law on the whole region is preferred this many times to another.
PREFERENCE_FACTOR = 1000
#: A law that is continuous only to this share of a result's size has no lattice worth the name.
DISCONTINUOUS = 1e-4


class DiscontinuousError(Exception):
    """The pieces do not meet closely enough."""


class TermSearch:
    """The search for one result's terms, from its `pieces` in units of that result's size.

    `piece_of` gives each region's piece.

    The result is clipped afterwards, so the piece `top` that equals its upper limit is in every
    term at no cost, and the regions of the piece `bottom` need no term. Either may be None. A piece
    within `equal` of the law equals it.
    """

    def __init__(
        self,
        table: Table,
        pieces: Array,
        piece_of: Indices,
        top: int | None,
        bottom: int | None,
        equal: float,
    ) -> None:
        self._pieces = pieces
        self._piece_of = piece_of
        self._top = [] if top is None else [top]
        #: By how much a term may miss the law in each region. It grows where the law itself is
        #: continuous only up to rounding, as beside steep slivers.
        self.allowance = np.full(table.regions, equal)
        self._prover = Prover(table, pieces, piece_of, self._top, self.allowance)
        self._centres = np.column_stack([table.centres, np.ones(table.regions)])
        self._regions = np.arange(table.regions)
        self._to_cover = np.flatnonzero(piece_of != bottom).tolist()
        self._holds = self._gaps(self._centres, self._regions) <= equal  # (witnesses, pieces)
        self._witnesses, self._counts = table.regions, self._holds.sum(axis=0)
        self._terms: dict[int, Indices] = {}  # by the bit mask of their pieces
        self._relied_on: dict[int, set[int]] = {}  # the regions whose proof uses each term
        self._origins: dict[int, Indices] = {}  # the pieces below the law where each was made

    def run(self, report: Callable[[float], None]) -> list[list[int]]:
        """Return the terms, without `top`. `report` is told the share of the work that is done."""
        self._report = report
        for k, region in enumerate(self._to_cover):
            self._done = 0.8 * k / len(self._to_cover)
            self._cover(region, None)
        order = sorted(self._terms, key=lambda mask: len(self._relied_on[mask]))
        for k, mask in enumerate(order):
            self._done = 0.8 + 0.2 * k / len(order)
            regions = sorted(self._relied_on[mask])
            if self._usable(self._origins[mask], mask) and all(
                self._cover(reliant, mask) for reliant in regions
            ):
                del self._terms[mask]
        return [[j for j in term.tolist() if j not in self._top] for term in self._terms.values()]

    def _gaps(self, points: Array, regions: Indices) -> Array:
        """Return each piece less the law, at `points` of these `regions`."""
        values = points @ self._pieces.T
        return values - values[np.arange(len(values)), self._piece_of[regions], None]

    def _cover(self, region: int, without: int | None) -> bool:
        """Prove that the terms reach the law on `region`: `without` one, or else with new ones."""
        parts: list[tuple[tuple[int, ...], Array]] = [((), self._centres[region])]
        while parts:
            self._report(self._done)
            cuts, point = parts.pop()
            short = self._short(region, point)
            for j in cuts:  # whatever rounding says
                short[max(j, ~j)] = j >= 0
            usable = self._usable(short, without)
            if not usable and without is not None:
                return False
            if not usable:
                usable = [self._new_term(region, ~short)]
                self._origins[usable[0]] = short
            mask = usable[0]
            if len(usable) > 1:
                mask = usable[
                    self._prover.surest(
                        [self._terms[candidate] for candidate in usable], region, cuts
                    )
                ]
            self._relied_on[mask].add(region)
            parts += self._prover.shortfalls(self._terms[mask], region, cuts)
        return True

    def _short(self, region: int, point: Array) -> Indices:
        """Return which pieces are below the law at a `point` of `region`."""
        values = self._pieces @ point
        short = values < values[self._piece_of[region]] - self.allowance[region]
        short[self._top] = False
        return short

    def _usable(self, short: Indices, without: int | None) -> list[int]:
        """Return the terms that have none of these pieces."""
        barred = _mask(short)
        return [mask for mask in self._terms if not mask & barred and mask != without]

    def _new_term(self, region: int, allowed: Indices) -> int:
        """Add a term of `allowed` pieces that never exceeds the law."""
        term = list(dict.fromkeys([*self._top, int(self._piece_of[region])]))
        fixed = len(term)
        unproved = self._regions
        merits = self._merits(region, allowed)
        term = list(dict.fromkeys([*term, int((self._counts * merits).argmax())]))
        while True:
            self._report(self._done)
            term = self._completed(term, merits)
            failures = self._prover.overshoots(np.array(term), unproved, FAILURES_AT_ONCE)
            if failures:
                places = [place for place, _ in failures]
                points = np.array([point for _, point in failures])
                self._add_witnesses(points, unproved[places], term, allowed)
                rest = (
                    unproved[places[-1] + 1 :] if len(places) == FAILURES_AT_ONCE else unproved[:0]
                )
                unproved = np.append(unproved[places], rest)
            else:
                fewer = self._pruned(term, fixed, merits)
                if len(fewer) == len(term):
                    break
                term = fewer
                unproved = self._regions
        chosen = np.zeros(len(self._pieces), dtype=bool)
        chosen[term] = True
        self._terms[_mask(chosen)] = np.array(term)
        self._relied_on.setdefault(_mask(chosen), set())
        return _mask(chosen)

    def _merits(self, region: int, allowed: Indices) -> Array:
        """Return how welcome each of the `allowed` pieces is in a term for `region`."""
        merits = allowed.astype(float)
        for piece in np.flatnonzero(allowed).tolist():
            merits[piece] = 1 if self._prover.dips_in(region, piece) else PREFERENCE_FACTOR
        return merits

    def _completed(self, term: list[int], merits: Array) -> list[int]:
        """Return `term` with pieces added greedily, until it is above the law at no witness."""
        holds = self._holds[: self._witnesses]
        left = holds[~holds[:, term].any(axis=1)]
        while (counts := np.add.reduce(left, axis=0, dtype=np.int32) * merits).any():
            term = [*term, int(counts.argmax())]
            left = left[~left[:, term[-1]]]
        return term

    def _pruned(self, term: list[int], fixed: int, merits: Array) -> list[int]:
        """Return `term` without the pieces, beyond the `fixed` first, that no witness needs."""
        holds = self._holds[: self._witnesses, term]
        holders = holds.sum(axis=1)
        kept = term[:fixed]
        for k in fixed + np.argsort(merits[term[fixed:]], kind="stable"):
            if holders[holds[:, k]].min(initial=2) == 1:
                kept.append(term[k])
            else:
                holders -= holds[:, k]
        return kept

    def _add_witnesses(
        self, points: Array, regions: Indices, term: list[int], allowed: Indices
    ) -> None:
        """Take in points at which `term` exceeds the law."""
        gaps = self._gaps(points, regions)
        best = gaps[:, allowed].min(axis=1)
        of_term = gaps[:, term].min(axis=1)
        allowance = self.allowance[regions]
        beyond_mending = (best > allowance) | (of_term <= allowance)
        allowance = np.where(beyond_mending, 2 * np.maximum(best, allowance), allowance)
        if allowance.max() > DISCONTINUOUS:
            raise DiscontinuousError
        self.allowance[regions] = allowance
        holds = gaps <= allowance[:, None]
        end = self._witnesses + len(points)
        if end > len(self._holds):
            self._holds = np.resize(self._holds, (2 * end, len(self._pieces)))
        self._holds[self._witnesses : end] = holds
        self._witnesses = end
        self._counts = self._counts + holds.sum(axis=0)


def _mask(flags: Indices) -> int:
    """Return `flags` as the bits of one integer."""
    return int.from_bytes(np.packbits(flags).tobytes())

"""A lattice in 16-bit integers, with a bound on its error.

The bound is on each result's distance from the law at the decoded parameter. In steps of the
result, a piece is f(x) = Σ aⱼ xⱼ + b, with k integers |xⱼ| ≤ 2¹⁵.

1. The shift s is the largest with 2ˢ (Σ |aⱼ| + 1) ≤ 32000. The tables hold Aⱼ = round(2ˢ aⱼ) and
   B = round(2ˢ (b + ½)). Where the error could pass 0.03 % of the range, they also hold
   Fⱼ = round(2¹⁶ (2ˢ aⱼ − Aⱼ)).
2. The C sums S = Σ Aⱼ xⱼ + Σ ⌊Fⱼ xⱼ / 2¹⁶⌋ + B in 32 bits. Pieces that stay beyond the result's
   limits are left out, so |B| ≤ 2¹⁵ · 32000, and |S| ≤ 2¹⁵ (64000 + k). Nothing overflows, as k is
   at most 1,500.
3. With n nonzero Fⱼ, S / 2ˢ differs from f + ½ by at most
   e = (2¹⁵ Σ |2ˢ aⱼ − Aⱼ − Fⱼ / 2¹⁶| + n + 1) / 2ˢ. So ⌊S / 2ˢ⌋ differs from f by at most e + ½.
4. Minima, maxima and clipping never enlarge an error. The bound is the scale times the largest
   e + 0.501, plus the gap between the input's bounds and their integers, plus the tolerance of the
   lattice's proof. A bound above 1 % of the result's range is refused.

A long parameter is first projected, if that saves 30 % of the work. A few rows of integers times
the parameter are exact in 32 bits, and their upper halves, with some lower ones, then stand for x
above. What the pieces still lack, times 2¹⁵, and the dropped halves add to e: at most 0.1 % of the
range.

Each facet of the feasible set is moved outwards by its own e, and by the half step that rounding
can move a parameter. So no feasible parameter is refused. One that is outside by at most 2e and a
step may be accepted, and gets the lattice's value there.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dpc.common.arrays import Array, Flags, Indices, as_floats, ones_where_zero, require_finite
from dpc.errors import DataError
from dpc.firmware.lattice import Lattice, arranged, max_of_min, signs_of
from dpc.firmware.loop import loop_tables
from dpc.firmware.projection import Projection, projected
from dpc.firmware.scales import FULL, LARGEST, Scales
from dpc.firmware.tables import index_table
from dpc.firmware.writing import Evaluator
from dpc.layout import Layout, Signal

#: A plane's coefficients, and one more for its offset, sum to at most this once shifted. The offset
#: is no larger than the products, so every sum stays below 2 × this × `LARGEST` < 2³¹.
MOST_COEFFICIENT_SUM = 32000
#: The most entries of the parameter. Rounding adds up to one to that sum for each, and 2¹⁶ leaves
#: room for these.
MOST_PARAMETERS = 1500
#: The pieces get 16 more bits if the error could otherwise pass this share of a result's range.
FINE_BITS_ERROR_SHARE = 3e-4
#: A projection may err by this share of a result's range.
PROJECTION_ERROR_SHARE = 1e-3
#: A projection is taken if it leaves at most this share of the work.
MOST_PROJECTED_WORK = 0.7
#: An error bound above this share of a result's range is refused.
MOST_ERROR_SHARE = 0.01
#: Encoding moves an entry by at most this many steps: a half, and a little more in 32-bit floats.
ENCODING_ERROR = 0.51


@dataclass(frozen=True, eq=False)
class IntegerLattice:
    """A lattice in the integers that ``to_c(dtype="int16")`` writes; a call gives what C gives.

    With the entries e of a parameter, a plane's sum is
    ``sign × (slopes @ e + Σ ⌊fine × e / 2¹⁶⌋) + offset``. The first planes are the pieces, whose
    values are ⌊sum / 2^shift⌋. The others are the facets, whose sums must not be negative.

    Attributes
    ----------
    projection : function
        From the parameter's integers to the entries. It has `kept`, `rows` and `lows`; without
        rows, the entries are the parameter.
    slopes, fine : (planes, entries) ndarray
    signs, offsets, shifts : (planes,) ndarray
    pieces : int
        The number of pieces.
    terms, limits
        As in `Lattice`.
    scales : object
        It has the offsets, the scales and the `error_bound` of `CExport`.

    Examples
    --------
    >>> import dpc
    >>> law = dpc.ParametricQP(H=1, F=-1, G=[1], E=[0], d=[2]).explicit()  # z follows θ, up to 2
    >>> integers = law.lattice(ranges=(-4, 4))
    >>> result, is_feasible = integers(integers.encode([3]))
    >>> integers.decode(result).round(3), bool(is_feasible)
    (array([2.]), True)
    """

    projection: Projection
    slopes: Indices
    fine: Indices
    signs: Indices
    offsets: Indices
    shifts: Indices
    pieces: int
    terms: list[list[list[int]]]
    limits: Indices
    scales: Scales

    def __call__(self, parameter: ArrayLike) -> tuple[Indices, Flags]:
        """Return the results for integer parameters on the last axis, and their feasibility."""
        x = np.asarray(parameter)
        size = len(self.scales.parameter_scale)
        if x.dtype.kind not in "iu" or x.shape[-1:] != (size,) or np.any(x != x.astype(np.int16)):
            raise DataError(f"The parameter must be {size} integers of 16 bits; see encode.")
        entries = self.projection(x.astype(np.int64))[..., None, :]
        products = np.sum(self.slopes * entries + (self.fine * entries >> 16), axis=-1)
        sums = self.signs * products + self.offsets
        values = (sums >> self.shifts)[..., : self.pieces]
        return max_of_min(values, self.terms, self.limits), np.all(
            sums[..., self.pieces :] >= 0, -1
        )

    def encode(self, parameter: ArrayLike) -> Indices:
        """Return the nearest integers for a whole `parameter`, as ``NAME_ENCODE`` does in C.

        They saturate at −32768 and 32767, and a half is rounded away from zero.
        """
        values = require_finite(as_floats(parameter, "parameter"), "parameter")
        steps = (values - self.scales.parameter_offset) / self.scales.parameter_scale
        return np.trunc(steps + np.copysign(0.5, steps)).clip(-LARGEST, FULL).astype(np.int16)

    def decode(self, results: ArrayLike) -> Array:
        """Return the values that the integers `results` stand for."""
        return self.scales.result_offset + self.scales.result_scale * np.asarray(results)


def integer_lattice(lattice: Lattice, box: Array, layout: Layout | None) -> IntegerLattice:
    """Return `lattice` in 16-bit integers, for parameters within `box`.

    The parameter is projected where that saves enough work.
    """
    if box.shape[1] > MOST_PARAMETERS:
        raise DataError(
            f"A sum over {box.shape[1]} parameters could overflow 32 bits; the limit is "
            f"{MOST_PARAMETERS}. Shorten past, or export as float."
        )
    lattice = lattice.over_parameter()
    box, limits = box.copy(), _finite_limits(lattice, box)
    offset, scale, ends = _result_scales(limits, box, layout)
    middle = box.mean(axis=0)
    step = (box[1] - box[0]) / (2 * FULL)
    for j, places in enumerate(layout.places(Signal.INPUT) if layout else ()):
        middle[places], step[places] = offset[j], scale[j]

    decoding = np.block([[np.diag(step), middle[:, None]], [0 * step, 1.0]])
    pieces, owners, terms = _pieces_in_range(lattice, decoding, offset, scale, ends)
    facets = _facets_in_range(lattice.facets @ decoding, middle, step, layout)
    short = np.abs(limits - (offset + scale * np.array([-ends, ends]))).max(axis=0)
    scales = Scales(middle, step, offset, scale, short + lattice.errors)
    spans = ones_where_zero(2 * ends)
    planes = _Planes(np.vstack([pieces, facets]), owners, terms, ends, scales)
    slopes = planes.rows[:, :-1]
    plain = planes.rounded(Projection.none(len(step)), slopes, np.zeros(1))
    if plain is None:
        raise DataError(
            "This law is too steep for 16 bits over these ranges: one step of the parameter moves "
            f"a result by up to {np.abs(pieces[:, :-1]).sum(axis=1).max():.3g} steps of its own, "
            f"of which its range has {spans.min():.0f}. Narrow the ranges, make the law gentler "
            "with soft_outputs or a larger R, or export as float."
        )
    # A facet may err as much as it would without a projection.
    allowed = np.append(PROJECTION_ERROR_SHARE * spans[owners], np.full(len(facets), len(step) / 2))
    projection = projected(slopes, allowed)
    staged = projection and planes.rounded(*projection)
    work = [integer_evaluator(candidate, None).operations for candidate in (plain, staged or plain)]
    return staged if staged and work[1] <= MOST_PROJECTED_WORK * work[0] else plain


class _Planes(NamedTuple):
    """The pieces and then the facets, from integers to integers, before any rounding."""

    rows: Array
    owners: Indices  # the result of each piece
    terms: list[list[list[int]]]
    ends: Array  # the results lie within ± these
    scales: Scales  # with the error so far

    def rounded(
        self, projection: Projection, slopes: Array, missed: Array
    ) -> IntegerLattice | None:
        """Return the planes in integers, with `slopes` over the entries of `projection`.

        `missed` is each plane's error so far. The result is None if they do not fit in 16 bits.
        """
        count = len(self.owners)
        spans = ones_where_zero(2 * self.ends)
        signs = signs_of(slopes)
        for fine in (0, count):
            coarse, rest, shifts, misses = _rounded(slopes * signs[:, None], fine)
            if np.all(misses[:count] <= FINE_BITS_ERROR_SHARE * spans[self.owners]):
                break
        piece_errors, outwards = np.split(misses + missed, [count])
        worst = np.array(
            [piece_errors[self.owners == i].max(initial=0.0) for i in range(len(spans))]
        )
        bound = self.scales.result_scale * (worst + 0.501) + self.scales.error_bound
        # Half a step is added, so that the shift rounds to the nearest. No facet moves inwards.
        offsets = np.rint((self.rows[:, -1] + np.append([0.5] * count, outwards)) * 2.0**shifts)
        largest = np.abs(offsets) + (LARGEST * np.abs(coarse) + np.abs(rest)).sum(axis=1)
        is_useless = np.any(
            (bound > MOST_ERROR_SHARE * self.scales.result_scale * spans) & (self.ends > 0)
        )
        if shifts.min() < 0 or largest.max() >= 2**31 or is_useless:
            return None
        limits = np.array([-self.ends, self.ends])
        scales = replace(self.scales, error_bound=bound)
        whole = [
            values.astype(np.int64) for values in (coarse, rest, signs, offsets, shifts, limits)
        ]
        fields = dict(
            zip(("slopes", "fine", "signs", "offsets", "shifts", "limits"), whole, strict=True)
        )
        return IntegerLattice(projection, pieces=count, terms=self.terms, scales=scales, **fields)


def integer_evaluator(lattice: IntegerLattice, layout: Layout | None) -> Evaluator:
    """Return the templates and the tables of the C code for the integer `lattice`."""
    keys = np.column_stack([lattice.shifts, lattice.slopes, lattice.fine])
    order = arranged(lattice.terms, lattice.pieces, keys, lattice.signs)
    scales = lattice.scales
    coarse = lattice.slopes[order.firsts]
    fine = lattice.fine[order.firsts]
    fine = fine[: np.sum(order.firsts < lattice.pieces) * fine.any()]
    projection = lattice.projection
    tables: dict[str, Any] = order.tables | {
        "slopes": coarse.astype(np.int16),
        "shifts": lattice.shifts[order.firsts].astype(np.uint8),
        "offsets": lattice.offsets[order.order].astype(np.int32),
        "limits": lattice.limits.astype(np.int16),
    }
    tables |= {"fine": fine.astype(np.int16)} if len(fine) else {}
    if is_projected := len(projection.rows) > 0:
        tables["projection"] = projection.rows.astype(np.int16)
        tables["row_sums"] = (projection.rows.sum(axis=1) * LARGEST).astype(np.int32)
        tables |= {"kept": index_table(projection.kept)} if len(projection.kept) else {}
    tables |= _loop_tables(layout, scales.result_offset, scales.result_scale) if layout else {}
    sizes = {
        "kept": len(projection.kept),
        "projected": len(projection.rows),
        "lows": projection.lows,
    }
    products = projection.operations + 2 * coarse.size + 5 * fine.size
    return Evaluator(
        templates=("integers", "limits", "lattice"),
        summary=order.summary,
        shape=(len(lattice.terms), len(scales.parameter_scale)),
        tables=tables,
        fields=order.fields | sizes | {"fine_slopes": len(fine)},
        operations=int(order.operations + 3 * lattice.pieces + products),
        stack_bytes=2 * (lattice.pieces + coarse.shape[1] * is_projected),
        rounding_error=float(scales.error_bound.max()),
        scales=scales,
    )


def check_integer_loop(layout: Layout, limits: Array) -> None:
    """Refuse a loop that integers cannot run."""
    if {"input_rows", "rate_rows"} & loop_tables(layout, np.inf).keys():
        raise DataError(
            "Bounds that couple the inputs cannot be kept exactly in integers. Give u_bounds and "
            "du_bounds as (lower, upper), or export as float."
        )
    for j in range(len(layout.places(Signal.INPUT))):
        if not np.isfinite(limits[:, j]).all():
            raise DataError(
                f"{layout.input_names[j]} returns to the parameter, so it must stay within a range "
                "of integers. Give it finite u_bounds, or export as float."
            )


def _finite_limits(lattice: Lattice, box: Array) -> Array:
    """Return the limits of `lattice`, with what it can reach on `box` for an infinite one."""
    centres = lattice.pieces @ np.append(box.mean(axis=0), 1.0)
    radii = 0.501 * np.abs(lattice.pieces[:, :-1]) @ (box[1] - box[0])
    reach = [
        [
            max((side[term].min(initial=np.inf) for term in terms), default=-np.inf)
            for terms in lattice.terms
        ]
        for side in (centres - radii, centres + radii)
    ]
    limits = lattice.limits
    return np.where(np.isfinite(limits), limits, np.clip(reach, *limits))


def _result_scales(limits: Array, box: Array, layout: Layout | None) -> tuple[Array, Array, Array]:
    """Return the results' offsets and scales, and the integers ± `ends` that stand for `limits`.

    An input has one scale as a result and in the parameter, so that must span its range there too.
    """
    offset = limits.mean(axis=0)
    half = (limits[1] - limits[0]) / 2
    half = (half - 4 * np.spacing(np.abs(limits).max(axis=0))).clip(0)  # decoding rounds
    widest = half.copy()
    for j, places in enumerate(layout.places(Signal.INPUT) if layout else ()):
        widest[j] = np.abs(box[:, places] - offset[j]).max(initial=half[j])
    ends = np.floor(FULL * half / ones_where_zero(widest) + 1e-6)
    if np.any((ends < 1 / MOST_ERROR_SHARE) & (half > 0)):
        raise DataError(
            "ranges is so much wider than u_bounds that 16 bits cannot resolve the input. Give "
            "the parameter's past inputs the range of their bounds."
        )
    return (
        offset,
        np.where(ends > 0, half / ones_where_zero(ends), ones_where_zero(widest) / FULL),
        ends,
    )


def _pieces_in_range(
    lattice: Lattice, decoding: Array, offset: Array, scale: Array, ends: Array
) -> tuple[Array, Indices, list[list[list[int]]]]:
    """Return the pieces from integers to integers, their results, and the terms.

    A piece that is always above its result's limits is left out, and so is a term always below.
    """
    rows: list[Array] = []
    owners = []
    terms = []
    for i, terms_of_result in enumerate(lattice.terms):
        pieces = lattice.pieces @ decoding
        pieces[:, -1] -= offset[i]
        pieces /= scale[i]
        radius = LARGEST * np.abs(pieces[:, :-1]).sum(axis=1)
        high = pieces[:, -1] - radius >= ends[i]
        low = pieces[:, -1] + radius <= -ends[i]
        kept = [[j for j in term if not high[j]] for term in terms_of_result if not low[term].any()]
        place = {j: len(rows) + k for k, j in enumerate(sorted(set().union(*kept)))}
        rows += [pieces[j] for j in place]
        owners += [i] * len(place)
        terms.append([[place[j] for j in term] for term in kept])
    if not rows:  # C has no empty array
        rows = [np.zeros(len(decoding))]
        owners = [0]
    return np.array(rows), np.array(owners), terms


def _facets_in_range(facets: Array, middle: Array, step: Array, layout: Layout | None) -> Array:
    """Return the `facets` that integers in range can break, and two for each fixed entry.

    The sizes of each one's coefficients sum to 1. It is moved outwards by as much as rounding a
    parameter to integers can cross it, so that a set point on its bound is not refused.
    """
    for place, value in layout.fixed_parameters if layout else ():
        above = np.append(np.eye(len(step))[place], (middle[place] - value) / step[place])
        facets = np.vstack([facets, above, -above])
    facets = facets / ones_where_zero(np.abs(facets[:, :-1]).sum(axis=1, keepdims=True))
    facets[:, -1] += ENCODING_ERROR
    if np.any(facets[:, -1] < -LARGEST):
        raise DataError("The law has no value anywhere within ranges; check their order and units.")
    return facets[facets[:, -1] < FULL]


def _rounded(slopes: Array, fine: int) -> tuple[Array, Array, Array, Array]:
    """Return `slopes` as integers, 16 more bits for the first `fine`, the shifts and the errors."""
    shifts = np.floor(np.log2(MOST_COEFFICIENT_SUM / (np.abs(slopes).sum(axis=1) + 1)))
    exact = slopes * 2.0 ** shifts[:, None]
    coarse = np.rint(exact)
    rest = np.rint((exact - coarse) * 2**16).clip(-FULL, FULL)
    rest[fine:] = 0
    coefficients = LARGEST * np.abs(exact - coarse - rest / 2**16).sum(axis=1)
    dropped_bits = np.count_nonzero(rest, axis=1)
    constant = 1.0
    return coarse, rest, shifts, (coefficients + dropped_bits + constant) / 2**shifts


def _loop_tables(layout: Layout, offset: Array, scale: Array) -> dict[str, Indices]:
    """Return the rest input and any rate bounds of `layout`, as scaled integers."""
    reals = loop_tables(layout, np.inf)
    m = layout.inputs
    tables = {"resting": np.rint((reals["resting"] - offset[:m]) / scale[:m])}
    if "rate_box" in reals:
        tables["rate_box"] = np.trunc(reals["rate_box"] / scale[:m])
    return {name: values.clip(-FULL, FULL).astype(np.int16) for name, values in tables.items()}

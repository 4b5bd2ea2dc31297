"""A lattice in 16-bit integers, with a bound on its error; docs/c-export.md derives it."""

from typing import Any

import numpy as np

from dpc.common.arrays import Array, Indices, nonzero
from dpc.errors import DataError
from dpc.firmware.lattice import Lattice, arranged, signs_of
from dpc.firmware.loop import loop_tables
from dpc.firmware.scales import FULL, Scales
from dpc.firmware.writing import Evaluator
from dpc.layout import Layout, Signal

#: The size of the most negative parameter.
LARGEST = 32768
#: A plane's coefficients, and one more for its offset, sum to at most this once shifted. The
#: offset is no larger than the products, so every sum stays below 2 × this × `LARGEST` < 2³¹.
ROOM = 32000
#: Rounding adds up to one to that sum for each entry of the parameter, and 2¹⁶ leaves room for so
#: many.
MOST_PARAMETERS = 1500
#: The pieces get 16 more bits if the error could otherwise pass this share of a result's range.
COARSE = 3e-4
#: A larger bound than this share is refused.
USELESS = 0.01


def integer_evaluator(
    lattice: Lattice, limits: Array, box: Array, layout: Layout | None
) -> Evaluator:
    """For a `lattice` over (θ, 1) itself, and θ within `box`."""
    if box.shape[1] > MOST_PARAMETERS:
        raise DataError(
            f"A sum over {box.shape[1]} parameters could overflow 32 bits; the limit is "
            f"{MOST_PARAMETERS}. Shorten past, or export as float."
        )
    box, limits = box.copy(), _finite_limits(lattice, limits, box)
    offset, scale, ends = _result_scales(limits, box, layout)
    middle, step = box.mean(axis=0), (box[1] - box[0]) / (2 * FULL)
    for j, places in enumerate(layout.places(Signal.INPUT) if layout else ()):
        middle[places], step[places] = offset[j], scale[j]

    decoding = np.block([[np.diag(step), middle[:, None]], [0 * step, 1.0]])
    pieces, owners, terms = _pieces_in_range(lattice, decoding, offset, scale, ends)
    facets = _facets_in_range(lattice.facets @ decoding, middle, step, layout)
    planes = np.vstack([pieces, facets])
    signs = signs_of(planes[:, :-1])
    spans = nonzero(2 * ends)
    for fine in (False, True):
        slopes, shifts, misses = _rounded(planes[:, :-1] * signs[:, None], fine * len(pieces))
        worst = np.array(
            [misses[: len(pieces)][owners == i].max(initial=0.0) for i in range(len(ends))]
        )
        if np.all(worst <= COARSE * spans):
            break
    # Half a step is added, so that the shift rounds to the nearest. No facet moves inwards.
    constants = planes[:, -1] + np.append(np.full(len(pieces), 0.5), misses[len(pieces) :])
    short = np.abs(limits - (offset + scale * np.array([-ends, ends]))).max(axis=0)
    bound = scale * (worst + 0.501) + short + lattice.errors
    if shifts.min() < 0 or np.any((bound > USELESS * scale * spans) & (ends > 0)):
        raise DataError(
            "This law is too steep for 16 bits over these ranges: one step of the parameter moves "
            f"a result by up to {np.abs(pieces[:, :-1]).sum(axis=1).max():.3g} steps of its own, "
            f"of which its range has {spans.min():.0f}. Narrow the ranges, make the law gentler "
            "with soft_outputs or a larger R, or export as float."
        )

    order = arranged(terms, len(pieces), np.column_stack([shifts, slopes]), signs)
    coarse, rest = np.hsplit(slopes[order.firsts].astype(np.int16), 2)
    tables: dict[str, Any] = order.tables | {
        "slopes": coarse,
        "shifts": shifts[order.firsts].astype(np.uint8),
        "offsets": np.rint(constants * 2.0**shifts)[order.order].astype(np.int32),
        "limits": np.array([-ends, ends], dtype=np.int16),
    }
    rest = rest[order.firsts < fine * len(pieces)]
    tables |= {"fine": rest} if fine else {}
    tables |= _loop_tables(layout, offset, scale) if layout else {}
    return Evaluator(
        templates=("integers", "limits", "lattice"),
        summary=order.summary,
        shape=(len(terms), len(step)),
        tables=tables,
        fields=order.fields | {"fine_slopes": len(rest)},
        operations=order.operations + 3 * len(pieces) + 2 * coarse.size + 5 * rest.size,
        stack_bytes=2 * len(pieces),
        rounding_error=float(bound.max()),
        scales=Scales(middle, step, offset, scale, bound),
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


def _finite_limits(lattice: Lattice, limits: Array, box: Array) -> Array:
    """`limits`, with what the law can reach on `box` in place of an infinite one."""
    centres = lattice.pieces @ np.append(box.mean(axis=0), 1.0)
    radii = 0.501 * np.abs(lattice.pieces[:, :-1]) @ (box[1] - box[0])
    reach = [
        [
            max((side[term].min(initial=np.inf) for term in terms), default=-np.inf)
            for terms in lattice.terms
        ]
        for side in (centres - radii, centres + radii)
    ]
    return np.where(np.isfinite(limits), limits, np.clip(reach, *limits))


def _result_scales(limits: Array, box: Array, layout: Layout | None) -> tuple[Array, Array, Array]:
    """Offsets and scales, and the integers ± `ends` that stand for the limits.

    An input has one scale as a result and in the parameter, so that must span its range there too.
    """
    offset, half = limits.mean(axis=0), (limits[1] - limits[0]) / 2
    half = (half - 4 * np.spacing(np.abs(limits).max(axis=0))).clip(0)  # decoding rounds
    widest = half.copy()
    for j, places in enumerate(layout.places(Signal.INPUT) if layout else ()):
        widest[j] = np.abs(box[:, places] - offset[j]).max(initial=half[j])
    ends = np.floor(FULL * half / nonzero(widest) + 1e-6)
    if np.any((ends < 1 / USELESS) & (half > 0)):
        raise DataError(
            "ranges is so much wider than u_bounds that 16 bits cannot resolve the input. Give "
            "the parameter's past inputs the range of their bounds."
        )
    return offset, np.where(ends > 0, half / nonzero(ends), nonzero(widest) / FULL), ends


def _pieces_in_range(
    lattice: Lattice, decoding: Array, offset: Array, scale: Array, ends: Array
) -> tuple[Array, Indices, list[list[list[int]]]]:
    """The pieces from integers to integers, their results, and the terms.

    A piece that is always above its result's limits is left out, and so is a term always below.
    """
    rows: list[Array] = []
    owners, terms = [], []
    for i, own in enumerate(lattice.terms):
        pieces = lattice.pieces @ decoding
        pieces[:, -1] -= offset[i]
        pieces /= scale[i]
        radius = LARGEST * np.abs(pieces[:, :-1]).sum(axis=1)
        high, low = pieces[:, -1] - radius >= ends[i], pieces[:, -1] + radius <= -ends[i]
        kept = [[j for j in term if not high[j]] for term in own if not low[term].any()]
        place = {j: len(rows) + k for k, j in enumerate(sorted(set().union(*kept)))}
        rows += [pieces[j] for j in place]
        owners += [i] * len(place)
        terms.append([[place[j] for j in term] for term in kept])
    if not rows:  # C has no empty array
        rows, owners = [np.zeros(len(decoding))], [0]
    return np.array(rows), np.array(owners), terms


def _facets_in_range(facets: Array, middle: Array, step: Array, layout: Layout | None) -> Array:
    """Those that some integers break, and two for each fixed entry, with coefficients of sum 1."""
    for place, value in layout.fixed_parameters if layout else ():
        unit, at = np.eye(len(step))[place], np.rint((value - middle[place]) / step[place])
        facets = np.vstack([facets, [*unit, 0.1 - at], [*-unit, 0.1 + at]])
    facets = facets / nonzero(np.abs(facets[:, :-1]).sum(axis=1, keepdims=True))
    if np.any(facets[:, -1] < -LARGEST):
        raise DataError("The law has no value anywhere within ranges; check their order and units.")
    return facets[facets[:, -1] < LARGEST]


def _rounded(slopes: Array, fine: int) -> tuple[Array, Array, Array]:
    """The coefficients, with more bits for the `fine` first; the shifts; what a sum may miss."""
    shifts = np.floor(np.log2(ROOM / (np.abs(slopes).sum(axis=1) + 1)))
    exact = slopes * 2.0 ** shifts[:, None]
    coarse = np.rint(exact)
    rest = np.rint((exact - coarse) * 2**16).clip(-FULL, FULL)
    rest[fine:] = 0
    coefficients = LARGEST * np.abs(exact - coarse - rest / 2**16).sum(axis=1)
    dropped_bits, constant = np.count_nonzero(rest, axis=1), 1.0
    return np.hstack([coarse, rest]), shifts, (coefficients + dropped_bits + constant) / 2**shifts


def _loop_tables(layout: Layout, offset: Array, scale: Array) -> dict[str, Indices]:
    reals, m = loop_tables(layout, np.inf), layout.inputs
    tables = {"resting": np.rint((reals["resting"] - offset[:m]) / scale[:m])}
    if "rate_box" in reals:
        tables["rate_box"] = np.trunc(reals["rate_box"] / scale[:m])
    return {name: values.clip(-FULL, FULL).astype(np.int16) for name, values in tables.items()}

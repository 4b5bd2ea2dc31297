"""`steady_target`: the best steady state within the bounds, as variables of the plan's own QP.

The steady signals s = (u, y) are ``free + directions @ t``. At t = 0 they are the best ones without
bounds, found rank by rank: each rank of set points, and last the inputs' target and prices. The
cost ‖ranking @ t‖² weighs each rank far above the next, and so decides only who gives way at a
bound. It leaves no offset while none is reached.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from dpc.common.arrays import Array, as_channels, ones_where_zero, unit_blocks, without_rounding
from dpc.errors import DataError
from dpc.formulation.options import Options
from dpc.formulation.steady_state import ZERO_SINGULAR_VALUE, ScaledPlant
from dpc.formulation.weights import is_definite
from dpc.prediction.linear_system import LinearSystem

#: A rank's errors count this many times as much as the next rank's, before they are squared.
RANK_RATIO = 50.0
#: The first rank counts at most this many times as much as the last, since more would cost digits.
MOST_RANKING_RATIO = 1e6
#: Prices pull the inputs this many times their range from their target, and so to a bound.
PRICE_PULL_RANGES = 5.0
#: That is cut back where it would pull spare inputs further than this, which costs digits.
MOST_SPARE_PULL_RANGES = 1.5
#: That pull would drag the set points along a little, so they count this many times more again.
PRICED_RANK_FACTOR = 2.0
#: The fewest samples in which spare inputs return to their target.
LEAST_RETURN_SAMPLES = 3.0
#: The most samples in which they do.
MOST_RETURN_SAMPLES = 500.0


@dataclass(frozen=True, eq=False)
class SteadyTarget:
    """The maps to the steady signals s = (u, y) of the target, and the cost of moving them."""

    by_state: Array  # the part of `free` that the model's state gives
    by_given: Array  # and the rest, over (d, 1, r, prices)
    directions: Array
    ranking: Array
    sizes: Array  # how far each signal can move
    pull: Array  # over the plan's mean less s: the cost that moves what no set point moves

    @property
    def moves_all_inputs(self) -> bool:
        """Whether every input is free at rest.

        One that an integrator dictates may pass its bounds.
        """
        m = len(self.ranking)
        return int(np.linalg.matrix_rank(self.directions[:m] / self.sizes[:m, None], 1e-7)) == m

    @property
    def weight_on_inputs(self) -> float:
        """The most that `ranking` weighs a move of the inputs at rest by their size."""
        m = len(self.ranking)
        to_inputs = np.linalg.pinv(self.directions[:m] / self.sizes[:m, None], 1e-7)
        return max(float(np.linalg.norm(self.ranking @ to_inputs, 2)), 1.0)

    @classmethod
    def from_plant(cls, plant: ScaledPlant, model: LinearSystem) -> "SteadyTarget":
        """Return the steady target for `plant`.

        `model` is the plant itself, and not its velocity form.
        """
        options = plant.options
        layout = plant.layout
        m, p = plant.D.shape[::-1]
        at_rest, directions = plant.steady_signals()
        over = unit_blocks(known=at_rest.shape[1], r=p, prices=m)
        point = at_rest @ over.known
        one = over.known[-1:]

        ranges = np.diff(options.u_bounds.box(m), axis=0)[0]
        ranges = np.where(np.isfinite(ranges) & (ranges > 0), ranges, plant.input_size)
        time = _return_time(model, 0 if layout.weighted else options.horizon)
        steps = model.from_inputs(layout.commanded).step_responses(max(layout.steps, int(time)))
        sizes = np.append(
            ranges, ones_where_zero(np.linalg.norm(steps * ranges, axis=2).max(axis=0))
        )
        directions = sizes[:, None] * linalg.orth(directions / sizes[:, None])

        idle = np.eye(directions.shape[1])
        tiers = list[Array]()
        pull = np.zeros((0, m + p))
        ranked = [(rows, rows[:, m:] @ over.r) for rows in _ranks(options, sizes[m:], m)]
        is_pulled = options.prices is not None and m > len(layout.weighted)
        # The outputs' bounds rank above the set points, and `float` has no digits left for both.
        is_pulled = is_pulled and not options.y_bounds.is_given
        set_point_factor = PRICED_RANK_FACTOR if is_pulled else 1.0
        prices = over.prices * _price_scale(options, m, directions, sizes, ranked)
        for rows, wanted in [*ranked, *_last_ranks(plant, sizes, prices, one)]:
            if len(tiers) == len(ranked):
                _require_use(options, idle)
            if len(tiers) == len(ranked) and not is_definite(options.R.full(m)):
                pull = _pull(directions @ idle, sizes, steps, options, time)
            left, values, right = np.linalg.svd(rows @ directions @ idle)
            rank = int(np.sum(values > 100 * ZERO_SINGULAR_VALUE))
            inverse = idle @ right[:rank].T @ (left[:, :rank] / values[:rank]).T
            point = point + directions @ inverse @ (wanted - rows @ point)
            factor = set_point_factor if len(tiers) < len(ranked) else 1.0
            tiers.append(factor * left[:, :rank].T @ rows @ directions)
            idle = idle @ right[rank:].T
        tiers = [tier for tier in tiers if len(tier)]
        step = min(RANK_RATIO, MOST_RANKING_RATIO ** (1 / max(len(tiers) - 1, 1)))
        ranking = np.vstack([tier * step ** (len(tiers) - 1 - k) for k, tier in enumerate(tiers)])
        scaled = np.abs(point / sizes[:, None]).max(axis=0) * sizes[:, None]
        by_state, by_given = np.hsplit(without_rounding(point, scaled), [len(plant.x)])
        return cls(by_state, by_given, directions, ranking, sizes, pull)

    def signals(
        self, t: Array, state: Array, d: Array, one: Array, r: Array, prices: Array
    ) -> Array:
        """Return s for each `t`, with that sample's `d` and `r`; `state` is `by_state`'s part."""
        given = [np.vstack([d[k], one, r[k], prices]) for k in range(len(t))]
        return state + self.by_given @ np.array(given) + self.directions @ t


def _price_scale(
    options: Options, m: int, directions: Array, sizes: Array, ranked: list[tuple[Array, Array]]
) -> float:
    """Return the factor on the prices of `m` inputs by which they pull no further than is needed.

    Only that part counts which lies in the `directions` that the `ranked` set points leave free.
    """
    built = options.unit_prices(m) * sizes[:m]
    if not (ranked and built.any()):
        return 1.0
    spare = linalg.null_space(np.vstack([rows for rows, _ in ranked]) @ directions, 1e-7)
    moves = linalg.orth(directions[:m] @ spare / sizes[:m, None], 1e-7) if spare.size else spare
    pull = PRICE_PULL_RANGES * np.linalg.norm(built @ moves) / np.linalg.norm(built)
    return float(MOST_SPARE_PULL_RANGES / max(pull, MOST_SPARE_PULL_RANGES))


def _require_use(options: Options, idle: Array) -> None:
    """Raise if `options` give an `input_target`, and no `idle` direction is left for it."""
    if isinstance(options.input_target, np.ndarray) and not idle.size:
        raise DataError(
            "The set points decide every input at rest, so input_target has no effect. Drop it."
        )


def _return_time(model: LinearSystem, horizon: int) -> float:
    """Return the samples in which spare inputs return to their target.

    That is well within the slowest time constant of `model`, and at least a quarter of `horizon`.
    """
    poles = np.abs(np.linalg.eigvals(model.A))
    slowest = poles[poles < 1 - 1e-6].max(initial=0.0)
    samples = max(0.15 / (1 - slowest), horizon / 4)
    return float(np.clip(samples, LEAST_RETURN_SAMPLES, MOST_RETURN_SAMPLES))


def _ranks(options: Options, sizes: Array, m: int) -> list[Array]:
    """Return rows over s for each rank of weighted outputs; the lightest in a rank has size one."""
    Q = options.Q.full(len(sizes))
    by_rank = []
    ranks = options.ranks(len(sizes))
    for rank in np.unique(ranks[np.diag(Q) > 0]):
        members = np.flatnonzero((ranks == rank) & (np.diag(Q) > 0))
        scaled = Q[np.ix_(members, members)] * np.outer(sizes[members], sizes[members])
        values, vectors = np.linalg.eigh(scaled / np.diag(scaled).min())
        rows = np.sqrt(values.clip(0))[:, None] * vectors.T / sizes[members]
        by_rank.append(rows @ np.eye(m + len(sizes))[m + members])
    return by_rank


def _last_ranks(
    plant: ScaledPlant, sizes: Array, prices: Array, one: Array
) -> list[tuple[Array, Array]]:
    """Return the rows and wanted values of the ranks that follow the set points.

    They put the inputs near their target or where they are cheap, then the other inputs near their
    level, and then an integrator amid its band.
    """
    options = plant.options
    layout = plant.layout
    m = len(prices)
    levels = layout.usual_levels_of_record()
    has_none = np.zeros(m, bool)
    given = options.input_target
    if isinstance(given, np.ndarray):
        targets = as_channels(np.squeeze(np.nan_to_num(given)), m, "input_target")
        has_none |= np.isnan(given)
        levels[:m] = np.where(has_none, levels[:m], targets)
    lower, upper = options.y_bounds.box(layout.outputs)
    band = np.isfinite(lower) & np.isfinite(upper)
    levels[m:][band] = (lower[band] + upper[band]) / 2
    rows = np.diag(1 / sizes)
    wanted = rows @ levels[:, None] @ one
    if options.prices is not None:
        built = np.linalg.norm(options.unit_prices(m) * sizes[:m]) or 1.0
        wanted[:m] -= PRICE_PULL_RANGES * sizes[:m, None] * prices / built
    ranks = np.flatnonzero(~has_none), np.flatnonzero(has_none), np.arange(m, len(rows))
    return [(rows[members], wanted[members]) for members in ranks if len(members)]


def _pull(idle: Array, sizes: Array, steps: Array, options: Options, time: float) -> Array:
    """Return rows over s that see the `idle` directions, weighted by a step's cost over `time`."""
    p, m = steps.shape[1:]
    scaled = idle / sizes[:, None]
    _, values, right = np.linalg.svd(scaled[:m])
    scaled = scaled @ right.T
    by_inputs = int(np.sum(values > 100 * ZERO_SINGULAR_VALUE))
    scaled[m:, :by_inputs] = 0.0  # outputs show only what the inputs at rest do not
    rows = scaled.T / sizes
    cost = np.einsum("kji,jl,klm->im", steps, options.Q.full(p), steps)
    cost += len(steps) * options.R.full(m) + options.R_rate.full(m)
    moved = rows @ np.vstack([np.eye(m), steps[: options.horizon].mean(axis=0)])
    values, vectors = np.linalg.eigh(time * moved @ np.linalg.solve(cost, moved.T))
    seen = values > 1e-14 * values.max(initial=0.0)
    return (vectors[:, seen] / np.sqrt(values[seen])).T @ rows

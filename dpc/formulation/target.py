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
from dpc.formulation.steady_state import NEGLIGIBLE, ScaledPlant
from dpc.formulation.weights import is_definite
from dpc.prediction.linear_system import LinearSystem

#: A rank's errors count so many times as much as the next one's, before they are squared; less
#: where the first would else count more than the second times the last, which costs digits.
OUTRANKS, WIDEST_RANKING = 50.0, 1e6
#: Prices pull the inputs so many ranges from their target, and so to a bound.
PRICE_REACH = 5.0
#: Spare inputs return well within the plant's slowest lag; without any set point, within a quarter
#: of the horizon. But in no fewer and no more samples than these.
RETURN_TIMES = 3.0, 500.0


@dataclass(frozen=True, eq=False)
class SteadyTarget:
    """Maps to s; the inputs come first."""

    by_state: Array  # the part of `free` that the model's state gives
    by_given: Array  # and the rest, over (d, 1, r, prices)
    directions: Array
    ranking: Array
    sizes: Array  # how far each signal can move
    pull: Array  # over the plan's mean less s: the cost that moves what no set point moves

    @property
    def moves_all_inputs(self) -> bool:
        """False where an integrator dictates an input at rest, which may then pass its bounds."""
        m = len(self.ranking)
        return int(np.linalg.matrix_rank(self.directions[:m] / self.sizes[:m, None], 1e-7)) == m

    @classmethod
    def from_plant(cls, plant: ScaledPlant, model: LinearSystem) -> "SteadyTarget":
        """`model` is the plant itself, and not its velocity form."""
        options, layout, (m, p) = plant.options, plant.layout, plant.D.shape[::-1]
        at_rest, directions = plant.steady_signals()
        over = unit_blocks(known=at_rest.shape[1], r=p, prices=m)
        point, one = at_rest @ over.known, over.known[-1:]

        ranges = np.diff(options.u_bounds.box(m), axis=0)[0]
        ranges = np.where(np.isfinite(ranges) & (ranges > 0), ranges, plant.input_size)
        time = _return_time(model, 0 if layout.weighted else options.horizon)
        steps = model.from_inputs(layout.commanded).step_responses(max(layout.steps, int(time)))
        sizes = np.append(
            ranges, ones_where_zero(np.linalg.norm(steps * ranges, axis=2).max(axis=0))
        )
        directions = sizes[:, None] * linalg.orth(directions / sizes[:, None])

        idle, tiers, pull = np.eye(directions.shape[1]), list[Array](), np.zeros((0, m + p))
        ranked = [(rows, rows[:, m:] @ over.r) for rows in _ranks(options, sizes[m:], m)]
        for rows, wanted in [*ranked, *_last_ranks(plant, sizes, over.prices, one)]:
            if len(tiers) == len(ranked):
                _require_use(options, idle)
            if len(tiers) == len(ranked) and not is_definite(options.R.full(m)):
                pull = _pull(directions @ idle, sizes, steps, options, time)
            left, values, right = np.linalg.svd(rows @ directions @ idle)
            rank = int(np.sum(values > 100 * NEGLIGIBLE))
            inverse = idle @ right[:rank].T @ (left[:, :rank] / values[:rank]).T
            point = point + directions @ inverse @ (wanted - rows @ point)
            tiers.append(left[:, :rank].T @ rows @ directions)
            idle = idle @ right[rank:].T
        tiers = [x for x in tiers if len(x)]
        step = min(OUTRANKS, WIDEST_RANKING ** (1 / max(len(tiers) - 1, 1)))
        ranking = np.vstack([x * step ** (len(tiers) - 1 - k) for k, x in enumerate(tiers)])
        scaled = np.abs(point / sizes[:, None]).max(axis=0) * sizes[:, None]
        by_state, by_given = np.hsplit(without_rounding(point, scaled), [len(plant.x)])
        return cls(by_state, by_given, directions, ranking, sizes, pull)

    def signals(
        self, t: Array, state: Array, d: Array, one: Array, r: Array, prices: Array
    ) -> Array:
        """s for each `t`, with that sample's d and r; `state` is `by_state`'s part."""
        given = [np.vstack([d[k], one, r[k], prices]) for k in range(len(t))]
        return state + self.by_given @ np.array(given) + self.directions @ t


def _require_use(options: Options, idle: Array) -> None:
    if isinstance(options.input_target, np.ndarray) and not idle.size:
        raise DataError(
            "The set points decide every input at rest, so input_target has no effect. Drop it."
        )


def _return_time(model: LinearSystem, horizon: int) -> float:
    poles = np.abs(np.linalg.eigvals(model.A))
    slowest = poles[poles < 1 - 1e-6].max(initial=0.0)
    return float(np.clip(max(0.15 / (1 - slowest), horizon / 4), *RETURN_TIMES))


def _ranks(options: Options, sizes: Array, m: int) -> list[Array]:
    """For each rank of weighted outputs, rows over s; the lightest has the size one."""
    Q, found = options.Q.full(len(sizes)), []
    ranks = options.ranks(len(sizes))
    for rank in np.unique(ranks[np.diag(Q) > 0]):
        own = np.flatnonzero((ranks == rank) & (np.diag(Q) > 0))
        scaled = Q[np.ix_(own, own)] * np.outer(sizes[own], sizes[own])
        values, vectors = np.linalg.eigh(scaled / np.diag(scaled).min())
        rows = np.sqrt(values.clip(0))[:, None] * vectors.T / sizes[own]
        found.append(rows @ np.eye(m + len(sizes))[m + own])
    return found


def _last_ranks(
    plant: ScaledPlant, sizes: Array, prices: Array, one: Array
) -> list[tuple[Array, Array]]:
    """The inputs near their target, or cheap; then the others; then an integrator amid its band."""
    options, layout, m = plant.options, plant.layout, len(prices)
    levels = layout.usual_levels_of_record()
    has_none = np.zeros(m, bool)
    if isinstance(given := options.input_target, np.ndarray):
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
        wanted[:m] -= PRICE_REACH * sizes[:m, None] * prices / built
    ranks = np.flatnonzero(~has_none), np.flatnonzero(has_none), np.arange(m, len(rows))
    return [(rows[x], wanted[x]) for x in ranks if len(x)]


def _pull(idle: Array, sizes: Array, steps: Array, options: Options, time: float) -> Array:
    """Rows over s that see the `idle` directions, and weigh what a step costs over `time`."""
    p, m = steps.shape[1:]
    scaled = idle / sizes[:, None]
    _, values, right = np.linalg.svd(scaled[:m])
    scaled, by_inputs = scaled @ right.T, int(np.sum(values > 100 * NEGLIGIBLE))
    scaled[m:, :by_inputs] = 0.0  # outputs show only what the inputs at rest do not
    rows = scaled.T / sizes
    cost = np.einsum("kji,jl,klm->im", steps, options.Q.full(p), steps)
    cost += len(steps) * options.R.full(m) + options.R_rate.full(m)
    moved = rows @ np.vstack([np.eye(m), steps[: options.horizon].mean(axis=0)])
    values, vectors = np.linalg.eigh(time * moved @ np.linalg.solve(cost, moved.T))
    seen = values > 1e-14 * values.max(initial=0.0)
    return (vectors[:, seen] / np.sqrt(values[seen])).T @ rows

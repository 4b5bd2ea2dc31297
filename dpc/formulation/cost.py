"""The one place where cost and bounds become a QP.

Everything is written as an affine map over (z, t, s, φ, 1): the controller's variables, those of
any steady target, the slacks of soft bounds, and what is given. φ holds the predictor's state, the
last input, the model's state for the terminal conditions, what the design for loads adds to the
first move, and what the `Preview` takes from the parameter.

The cost is a sum of squares of such maps. The constraints come in the paper's order (the
inputs' bounds for each sample, then the outputs'), followed by the bounds on the rate, the terminal
set, the target's bounds, and the controller's equalities as opposite rows.

Where set points or bounds change over the horizon, each sample has a target of its own.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from dpc.common.arrays import (
    Array,
    as_channels,
    clean_product,
    ones_where_zero,
    stacked,
    unit_blocks,
)
from dpc.formulation.constraints import Columns, Constraints, RowNames, join_row_names
from dpc.formulation.form import CostAndBounds
from dpc.formulation.options import Options
from dpc.formulation.parametrisation import Parametrisation
from dpc.formulation.preview import Preview
from dpc.formulation.terminal import TerminalConditions
from dpc.geometry.invariant import needed_rows
from dpc.layout import BOUNDS, Layout, Signal
from dpc.prediction.estimator import StateEstimator


@dataclass(frozen=True, eq=False)
class _Signals:
    """Maps over (z, t, s, φ, 1); those of the horizon are (steps, channels, columns)."""

    u: Array
    y: Array
    r: Array  # as in the augmented state
    d: Array
    last: Array
    state: Array  # see `StateEstimator.free_state`
    one: Array


def formulate(
    plan: Parametrisation,
    options: Options,
    layout: Layout,
    terminal: TerminalConditions | None,
    estimator: StateEstimator,
    margins: Array,
) -> CostAndBounds:
    """Return the problem in the variables of `plan`, for the parameter of `layout`."""
    plan = plan.restricted(layout, options.moves)
    preview = Preview(layout)
    steps = layout.steps
    target = terminal.target if terminal else None
    aims = max(1, *map(layout.samples, (Signal.REFERENCE, *BOUNDS))) if target else 0
    limits = Constraints(options, layout, target, aims, margins)
    known = _given_blocks(plan, options, layout, terminal, estimator, preview)
    sizes = {name: len(rows) for name, rows in known.items()}
    steady_states = aims * len(target.ranking) if target else 0
    over = unit_blocks(
        z=plan.variables, t=steady_states, slack=len(limits.slack_weights()), **sizes
    )
    variables = len(over.z) + len(over.t) + len(over.slack)
    lift = np.vstack(list(known.values()))
    none = over.one[:0]

    def previewed(signal: Signal, otherwise: ArrayLike) -> Array:
        """Return the map to `signal` at each planned sample; it is `otherwise` if none is given."""
        return preview.of(signal, otherwise) @ np.vstack([over.preview, over.one])

    r = previewed(Signal.REFERENCE, layout.fixed_reference or np.zeros(layout.outputs))
    d = previewed(Signal.DISTURBANCE, ())
    prices = previewed(Signal.PRICES, options.unit_prices(layout.inputs))
    planned = np.vstack([over.z, over.x, stacked(d), over.one])
    current = layout.current_outputs
    measured = previewed(Signal.MEASURED, ())[0] if current else none
    outputs = estimator.corrected(plan.outputs @ planned, current, measured)
    influence = estimator.corrected(plan.influence, current, 0 * plan.influence[current])
    u, y = _by_step(plan.inputs @ planned, steps), _by_step(outputs, steps)
    du = np.diff(u, axis=0, prepend=over.last[None])

    steady = r[:0]
    goals = r
    penalty = [plan.penalty @ planned]
    likely = y
    if target and estimator.by_free_state is not None:
        likely = y + _by_step(estimator.by_free_state @ over.calming, steps)
    if target:
        steady = target.signals(_by_step(over.t, aims), over.calm, d, over.one, r, prices[0])
        each = np.broadcast_to(steady, (steps, *steady.shape[1:]))
        r = each[:, layout.inputs :]
        goals = np.hstack([r, each[:, : layout.inputs]])
        penalty.append(target.pull @ (np.hstack([u, likely]) - each).mean(axis=0))
    signals = _Signals(u, y, goals, d, over.last, over.state, over.one)
    targets = np.broadcast_to(_input_targets(options, layout, terminal, signals), u.shape)
    moves = du if layout.weighted or not target else _as_ramps(du, options.moves)
    cost = [stacked(term) for term in stage_cost(options, y - r, u - targets, moves)]
    columns = Columns(over.slack, over.one, previewed)
    rows = limits.on_plan((u, du, likely), _by_step(influence, steps), columns)
    at_rest = limits.at_rest(steady, columns)
    final = none
    missed, wanted = _lack_of_steady_state(options, terminal, signals, variables, lift)
    equalities = plan.equalities @ planned
    if terminal is not None:
        end = _final_augmented_state(terminal, layout, signals)
        cost.append(clean_product(terminal.terminal_cost, end))
        final = -clean_product(_terminal_rows(terminal, layout, end), end)
        if options.terminal_set == "steady":
            equalities = np.vstack(
                [equalities, _distance_from_rest(terminal, layout, signals, end)]
            )

    objective = np.vstack([*cost, *penalty])
    firmness = 1.0
    if target:
        ranking = np.kron(np.eye(aims), target.ranking)
        objective, firmness = _with_target(objective, equalities, len(over.z), ranking)
    if len(over.added):
        first_move = u[0][:, : len(over.z)]
        objective = objective + _shift_of_optimum(objective, equalities, first_move) @ over.added
    objective = np.vstack(
        [objective, np.sqrt(limits.slack_weights(firmness))[:, None] * over.slack]
    )
    if (changing := prices - prices[0] if target else prices).any():
        slope = options.price_weight * stacked(u)[:, :variables].T @ stacked(changing)
        objective = objective + _as_squares(objective[:, :variables], slope)
    in_terminal_set = RowNames(("terminal set",) * len(final), np.full(len(final), -1))
    return CostAndBounds(
        variables=variables,
        slack_weights=limits.slack_weights(firmness),
        lift=lift,
        inputs=stacked(u),
        outputs=stacked(likely),
        cost=np.vstack(cost),
        penalty=np.vstack([penalty[0], np.sqrt(limits.slack_weights(0))[:, None] * over.slack]),
        paid=options.price_weight * stacked(prices),
        objective=objective,
        bounds=np.vstack([rows.bounds, final, at_rest.bounds]),
        equalities=equalities,
        excess=rows.excess,
        aim=goals[-1],
        conflicts=at_rest.excess,
        target_rows=len(at_rest.bounds),
        names=join_row_names(rows.names, in_terminal_set, at_rest.names),
        decision=_decision(plan, layout, variables - len(over.z), stacked(d)[:, variables:] @ lift),
        target=targets[0, :, variables:] @ lift,
        missed=missed,
        wanted=wanted,
    )


def _given_blocks(
    plan: Parametrisation,
    options: Options,
    layout: Layout,
    terminal: TerminalConditions | None,
    estimator: StateEstimator,
    preview: Preview,
) -> dict[str, Array]:
    """Return the blocks of (φ, 1), each over (θ, 1)."""
    theta = np.eye(len(layout.entries) + 1)
    observed = theta[[*layout.observed, -1]]
    last = np.zeros((layout.inputs, len(theta)))
    state = estimator.free_state @ observed
    target = terminal and terminal.target
    calm = state if estimator.calm_state is None else estimator.calm_state @ observed
    return {
        "x": plan.K @ theta[[*range(layout.xi_size), -1]],
        "last": theta[layout.places_at(Signal.INPUT)] if options.has_rate_terms else last,
        "state": state if terminal else state[:0],
        "calm": target.by_state @ calm if target else state[:0],
        "calming": calm - state if target and calm is not state else state[:0],
        "added": state[:0] if estimator.added_move is None else estimator.added_move @ observed,
        "preview": theta[preview.places],
        "one": theta[-1:],
    }


def _with_target(
    objective: Array, equalities: Array, plan_variables: int, ranking: Array
) -> tuple[Array, float]:
    """Return `objective` with the target's cost added, and the factor on that cost.

    The target's variables follow the `plan_variables` of the plan.

    Only that part of the plan's cost stays tied to the target which the plan can undo. The target
    is then chosen by its own cost alone, until one of the plan's bounds is reached. Its last rank
    weighs as much as the plan does; more would cost the digits that `float` needs.
    """
    free = _free_directions(equalities, plan_variables)
    undone = np.linalg.qr(objective[:, :plan_variables] @ free)[0]
    t = slice(plan_variables, plan_variables + len(ranking))
    objective = objective.copy()
    objective[:, t] = undone @ (undone.T @ objective[:, t])
    firmness = np.linalg.norm(np.linalg.solve(ranking.T, objective[:, t].T), 2)
    rows = (firmness or 1.0) * ranking @ np.eye(objective.shape[1])[t]
    return np.vstack([objective, rows]), float(firmness or 1.0)


def _free_directions(equalities: Array, plan_variables: int) -> Array:
    """Return a basis for the changes of the first `plan_variables` that keep the `equalities`."""
    if len(equalities):
        return linalg.null_space(equalities[:, :plan_variables])
    return np.eye(plan_variables)


def _shift_of_optimum(objective: Array, equalities: Array, first_move: Array) -> Array:
    """Return what to add to the rows of `objective`, for each unit by which u(0) is to be larger.

    `first_move` is u(0) over the plan's variables. The addition amounts to a linear cost on u(0),
    so the later moves are the best ones after that first move, and the predictions stay true.
    """
    plan_variables = first_move.shape[1]
    free = _free_directions(equalities, plan_variables)
    orthogonal, factor = np.linalg.qr(objective[:, :plan_variables] @ free)
    per_row = np.linalg.solve(factor.T, (first_move @ free).T).T
    sizes = ones_where_zero(np.linalg.norm(per_row, axis=1))
    return -orthogonal @ np.linalg.pinv(per_row / sizes[:, None]) / sizes


def _as_ramps(du: Array, moves: Sequence[int]) -> Array:
    """Return the moves `du`, scaled to cost what each would if spread over the samples before it.

    Else the first move, which is made at every sample, would be as large as a long block's.
    """
    lengths = np.ones(len(du))
    lengths[list(moves)] = np.diff(moves, prepend=-1)
    return du / np.sqrt(lengths)[:, None, None]


def _as_squares(rows: Array, slope: Array) -> Array:
    """Return the term to add to `rows`, so that their squares gain the linear cost `slope` · z.

    That holds but for a constant.
    """
    orthogonal, factor = np.linalg.qr(rows)
    return orthogonal @ np.linalg.solve(factor.T, slope) / 2


def _lack_of_steady_state(
    options: Options,
    terminal: TerminalConditions | None,
    signals: _Signals,
    variables: int,
    lift: Array,
) -> tuple[Array, Array]:
    """Return `missed` and `wanted` of `CostAndBounds`, which tell if a set point can be held."""
    if terminal is None:
        return lift[:0], lift[:0]
    states = _augmented_states(signals, 0) if options.has_steady_input else []
    given = [state[:, variables:] @ lift for state in (*states, _augmented_states(signals, -1)[-1])]
    missed = np.vstack([terminal.missed @ state for state in given])
    return missed, np.vstack([terminal.wanted @ np.abs(state) for state in given])[: len(missed)]


def stage_cost(options: Options, errors: Array, efforts: Array, moves: Array) -> list[Array]:
    """Return the terms whose squares are the cost, from y − r, u − u_t and Δu.

    Each of those is (…, channels, any).
    """
    weighted = (options.Q, errors), (options.R, efforts), (options.R_rate, moves)
    return [clean_product(weight.root(values.shape[-2]), values) for weight, values in weighted]


def _by_step(rows: Array, steps: int) -> Array:
    """Return the stacked `rows` as (steps, channels, columns)."""
    return rows.reshape(steps, len(rows) // steps, rows.shape[1])


def _input_targets(
    options: Options, layout: Layout, terminal: TerminalConditions | None, signals: _Signals
) -> Array:
    """Return the map to u_t, the input that R pulls towards: the steady input or `input_target`."""
    if terminal is not None and options.has_steady_input:
        return np.array([terminal.steady_input @ state for state in _augmented_states(signals, 0)])
    values = 0.0 if options.input_target is None else np.squeeze(options.input_target)
    return as_channels(values, layout.inputs, "input_target")[:, None] * signals.one


def _augmented_states(signals: _Signals, sample: int) -> list[Array]:
    """Return the present state with each sample's set point, and the disturbance at `sample`."""
    d = signals.d[sample]
    return [np.vstack([signals.state, signals.last, r, d, signals.one]) for r in signals.r]


def _final_augmented_state(
    terminal: TerminalConditions, layout: Layout, signals: _Signals
) -> Array:
    """Return the augmented state at the horizon's end; its last set point and disturbance stay."""
    final = terminal.final_state
    u = signals.u
    d = signals.d
    inputs = np.vstack([layout.all_inputs(*sample) for sample in zip(u, d, strict=True)])
    x = final.O @ signals.state + clean_product(final.T, inputs)
    x += final.constant[:, None] * signals.one
    return np.vstack([x, u[-1], signals.r[-1], d[-1], signals.one])


def _distance_from_rest(
    terminal: TerminalConditions, layout: Layout, signals: _Signals, end: Array
) -> Array:
    """Return rows that are zero when the plan ends at rest, at the steady state of its set point.

    In a window, an output without a set point need only stand still.
    """
    if not layout.past:
        return clean_product(terminal.unrest, end)
    u, y = signals.u[-layout.past :], signals.y[-layout.past :]
    wanted = signals.r[-1, : layout.outputs].copy()
    free = list(layout.unweighted)
    wanted[free] = y[-1, free]
    steady = terminal.steady_input @ _augmented_states(signals, -1)[-1]
    rows = np.vstack([stacked(u - steady), stacked(y - wanted)])
    return rows[rows.any(axis=1)]


def _terminal_rows(terminal: TerminalConditions, layout: Layout, end: Array) -> Array:
    """Return the terminal set, less the rows that fixed signals make redundant."""
    fixed = np.count_nonzero(end[:, :-1], axis=1) == 0
    fixed[: len(terminal.final_state.O) + layout.inputs] = False
    rows = terminal.terminal_set
    if fixed.sum() == 1 or len(rows) == 0:
        return rows
    needed = needed_rows(np.column_stack([rows[:, ~fixed], rows[:, fixed] @ end[fixed, -1]]))
    return rows if needed is None else rows[needed]


def _decision(plan: Parametrisation, layout: Layout, others: int, d: Array) -> Array:
    """Return `plan.decision` over (variables, θ, 1), given the disturbances `d` over (θ, 1)."""
    theta = np.eye(d.shape[1])
    by_z, rest = np.hsplit(plan.decision, [plan.variables])
    given = np.vstack([theta[: layout.xi_size], d, theta[-1]])
    return np.hstack([by_z, np.zeros((len(by_z), others)), rest @ given])

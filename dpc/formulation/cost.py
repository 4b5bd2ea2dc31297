"""The one place where cost and bounds become a QP.

Everything is written as an affine map over (z, s, φ, 1): the controller's variables, the slacks
of soft bounds, and what is given. φ holds the predictor's state, the last input, the model's
state for the terminal conditions, and what the `Preview` takes from the parameter. The cost is a
sum of squares of such maps. The constraints come in the paper's order (the inputs' bounds for each
sample, then the outputs'), followed by the bounds on the rate, the terminal set, and the
controller's equalities as opposite rows.

Soft bounds have one slack for each output, or for each set of outputs that rows of a
polyhedron combine. It is the most by which those rows are passed within the horizon.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dpc.common.arrays import Array, as_channels, as_vector, clean_product, nonzero, unit_blocks
from dpc.estimation.estimator import StateEstimator
from dpc.formulation.options import Options
from dpc.formulation.parametrisation import Parametrisation
from dpc.formulation.preview import Preview
from dpc.formulation.terminal import TerminalConditions
from dpc.geometry.invariant import needed_rows
from dpc.geometry.polyhedron import Polyhedron
from dpc.layout import Layout, Signal
from dpc.parametric.qp import ParametricQP


@dataclass(frozen=True, eq=False)
class CostAndBounds:
    """Maps over (variables, φ, 1), where (φ, 1) = ``lift @ (θ, 1)`` for the user's θ."""

    variables: int
    slack_weights: Array  # the slacks are the last variables
    lift: Array
    inputs: Array
    outputs: Array
    cost: Array  # the sum of its squares is the cost that a solution reports
    penalty: Array  # the same for what is minimised besides
    bounds: Array  # must not be positive
    equalities: Array
    excess: Array  # of the outputs over their soft bounds
    decision: Array  # what `Solution.z` reports, over (variables, θ, 1)
    target: Array  # over (θ, 1): the input that R pulls u(0) towards
    missed: Array  # over (θ, 1): by how much the set point has no steady state, in groups
    wanted: Array  # over its absolute value: how much of that counts as none, for each group

    def over_parameter(self, rows: Array) -> Array:
        """`rows` over (variables, θ, 1)."""
        n = self.variables
        return np.hstack([rows[:, :n], clean_product(rows[:, n:], self.lift)])

    def in_parameter(self, change: Array, origin: Array) -> "CostAndBounds":
        """The same in x, where θ = ``change @ (x + origin)``; without the check of set points."""
        n, lift = self.variables, np.eye(len(change) + 1)

        def changed(rows: Array) -> Array:
            by_x = clean_product(rows[:, n:-1], change)
            return np.column_stack([rows[:, :n], by_x, rows[:, -1] + by_x @ origin])

        names = "inputs", "outputs", "cost", "penalty", "bounds", "equalities", "excess"
        maps: dict[str, Any] = {x: changed(self.over_parameter(getattr(self, x))) for x in names}
        return replace(self, lift=lift, decision=changed(self.decision), missed=lift[:0], **maps)

    def lacks_steady_state(self, theta: Array) -> bool:
        """Whether the set point has none at (θ, 1)."""
        misses = np.linalg.norm((self.missed @ theta).reshape(len(self.wanted), -1), axis=1)
        return bool(np.any(misses > self.wanted @ np.abs(theta) + 1e-300))

    def qp(self, lifted: bool) -> ParametricQP:
        """The problem in θ if `lifted`, else in φ."""
        cost = np.vstack([self.cost, self.penalty])
        rows = np.vstack([self.bounds, self.equalities, -self.equalities])
        if lifted:
            cost, rows = self.over_parameter(cost), self.over_parameter(rows)
        return ParametricQP.of_squares(cost, rows, self.variables)


@dataclass(frozen=True, eq=False)
class _Signals:
    """Maps over (z, s, φ, 1); those of the horizon are (steps, channels, columns)."""

    u: Array
    y: Array
    r: Array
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
) -> CostAndBounds:
    """The problem in the variables of `plan`, for the parameter of `layout`."""
    p, steps = layout.outputs, options.horizon
    plan, preview = plan.restricted(layout, options.moves), Preview(layout)
    y_bounds = options.y_bounds.polyhedron(p)
    slack_rows, slack_weights = _slacks(y_bounds, options.soft_outputs, p)

    theta = np.eye(len(layout.entries) + 1)
    free_state = estimator.free_state @ theta[[*layout.observed, -1]]
    last = np.zeros((layout.inputs, len(theta)))
    known = {  # the blocks of (φ, 1), each over (θ, 1)
        "x": plan.K @ theta[[*range(layout.xi_size), -1]],
        "last": theta[layout.places_at(Signal.INPUT)] if options.has_rate_terms else last,
        "state": free_state if terminal else free_state[:0],
        "preview": theta[preview.places],
        "one": theta[-1:],
    }
    sizes = {name: len(rows) for name, rows in known.items()}
    over = unit_blocks(z=plan.variables, slack=len(slack_weights), **sizes)
    variables, lift = len(over.z) + len(over.slack), np.vstack(list(known.values()))

    def previewed(signal: Signal, otherwise: ArrayLike) -> Array:
        return preview.of(signal, otherwise) @ np.vstack([over.preview, over.one])

    def excess(bounds: Signal, signal: Array) -> Array:
        built = getattr(options, bounds).polyhedron(signal.shape[1])
        sides = built.b[:, None] * over.one
        if layout.places(bounds):  # each row of a box takes its side from the parameter
            lower, upper = np.split(previewed(bounds, ()), 2, axis=1)
            sides = built.A.clip(min=0) @ upper + built.A.clip(max=0) @ lower
        return _stacked(clean_product(built.A, signal) - sides)

    r = previewed(Signal.REFERENCE, layout.fixed_reference or np.zeros(p))
    d = previewed(Signal.DISTURBANCE, ())
    planned = np.vstack([over.z, over.x, _stacked(d), over.one])
    current = layout.current_outputs
    measured = previewed(Signal.MEASURED, ())[0] if current else over.one[:0]
    outputs = estimator.corrected(plan.outputs @ planned, current, measured)
    influence = estimator.corrected(plan.influence, current, 0 * plan.influence[current])
    u, y = _by_step(plan.inputs @ planned, steps), _by_step(outputs, steps)
    du = np.diff(u, axis=0, prepend=over.last[None])
    signals = _Signals(u, y, r, d, over.last, over.state, over.one)

    bounded = np.repeat(np.isin(np.arange(steps), options.bounded_samples), len(y_bounds.b))
    y_excess, relaxed = excess(Signal.Y_BOUNDS, y), np.tile(slack_rows, (steps, 1))
    soft = np.count_nonzero(relaxed, axis=1) > 0
    # What no input can change would only use up the slack that the later samples share.
    idle = soft & ~_stacked(clean_product(y_bounds.A, _by_step(influence, steps))).any(axis=1)
    bounds = [
        excess(Signal.U_BOUNDS, u),
        np.where(idle[:, None], -over.one, y_excess - relaxed @ over.slack)[bounded],
        excess(Signal.DU_BOUNDS, du),
    ]

    targets = np.broadcast_to(_input_targets(options, layout, terminal, signals), u.shape)
    cost = [_stacked(x) for x in stage_cost(options, y - r, u - targets, du)]
    missed: Array = lift[:0]
    wanted = missed
    if terminal is not None:
        end = _final_augmented_state(terminal, layout, signals)
        cost.append(clean_product(terminal.terminal_cost, end))
        bounds.append(-clean_product(_terminal_rows(terminal, layout, end), end))
        augmented_states = [] if terminal.input_target is None else _augmented_states(signals, 0)
        given = [
            x[:, variables:] @ lift for x in (*augmented_states, _augmented_states(signals, -1)[-1])
        ]
        missed = np.vstack([terminal.missed @ x for x in given])
        wanted = np.vstack([terminal.wanted @ np.abs(x) for x in given])[: len(missed)]
    return CostAndBounds(
        variables=variables,
        slack_weights=slack_weights,
        lift=lift,
        inputs=_stacked(u),
        outputs=_stacked(y),
        cost=np.vstack(cost),
        penalty=np.vstack([plan.penalty @ planned, np.sqrt(slack_weights)[:, None] * over.slack]),
        bounds=np.vstack(bounds),
        equalities=plan.equalities @ planned,
        excess=y_excess[soft & bounded],
        decision=_decision(plan, layout, len(over.slack), _stacked(d)[:, variables:] @ lift),
        target=targets[0, :, variables:] @ lift,
        missed=missed,
        wanted=wanted,
    )


def stage_cost(options: Options, errors: Array, efforts: Array, moves: Array) -> list[Array]:
    """The terms whose squares are the cost, from y − r, u − u_t and Δu, (…, channels, any)."""
    weighted = (options.Q, errors), (options.R, efforts), (options.R_rate, moves)
    return [clean_product(weight.root(x.shape[-2]), x) for weight, x in weighted]


def _stacked(signal: Array) -> Array:
    return signal.reshape(len(signal) * signal.shape[1], signal.shape[2])


def _by_step(rows: Array, steps: int) -> Array:
    return rows.reshape(steps, len(rows) // steps, rows.shape[1])


def _slacks(bounds: Polyhedron, weights: Array | None, p: int) -> tuple[Array, Array]:
    """How much of each slack relaxes each row, (rows, slacks); and each slack's weight."""
    if weights is not None:
        weights = as_vector(
            np.resize(weights, p) if len(weights) == 1 else weights,
            p,
            "soft_outputs",
            "one per output",
            False,
        )
    if weights is None or len(bounds.b) == 0:
        return np.zeros((len(bounds.b), 0)), np.zeros(0)
    absent, group = np.unique(bounds.A == 0, axis=0, return_inverse=True)
    length = nonzero(np.linalg.norm(bounds.A, axis=1))
    # A row that combines outputs is as firm as the firmest of them.
    firmest = np.where(absent, weights.min(), weights).max(axis=1)
    soft = np.isfinite(firmest)
    return length[:, None] * np.eye(len(absent))[group.ravel()][:, soft], firmest[soft]


def _input_targets(
    options: Options, layout: Layout, terminal: TerminalConditions | None, signals: _Signals
) -> Array:
    if terminal is not None and terminal.input_target is not None:
        return np.array([terminal.input_target @ x for x in _augmented_states(signals, 0)])
    values = 0.0 if options.input_target is None else np.squeeze(options.input_target)
    return as_channels(values, layout.inputs, "input_target")[:, None] * signals.one


def _augmented_states(signals: _Signals, sample: int) -> list[Array]:
    """The present state with each sample's set point, and the disturbance at `sample`."""
    d = signals.d[sample]
    return [np.vstack([signals.state, signals.last, r, d, signals.one]) for r in signals.r]


def _final_augmented_state(
    terminal: TerminalConditions, layout: Layout, signals: _Signals
) -> Array:
    """The augmented state at the end of the horizon; its last set point and disturbance stay."""
    final, u, d = terminal.final_state, signals.u, signals.d
    inputs = np.vstack([layout.all_inputs(*sample) for sample in zip(u, d, strict=True)])
    x = final.O @ signals.state + clean_product(final.T, inputs)
    x += final.constant[:, None] * signals.one
    return np.vstack([x, u[-1], signals.r[-1], d[-1], signals.one])


def _terminal_rows(terminal: TerminalConditions, layout: Layout, end: Array) -> Array:
    """The terminal set, without the rows that a fixed set point or disturbance makes redundant."""
    fixed = np.count_nonzero(end[:, :-1], axis=1) == 0
    fixed[: len(terminal.final_state.O) + layout.inputs] = False
    rows = terminal.terminal_set
    if fixed.sum() == 1 or len(rows) == 0:
        return rows
    needed = needed_rows(np.column_stack([rows[:, ~fixed], rows[:, fixed] @ end[fixed, -1]]))
    return rows if needed is None else rows[needed]


def _decision(plan: Parametrisation, layout: Layout, slacks: int, d: Array) -> Array:
    """`plan.decision` over (z, s, θ, 1), given the stacked disturbance over (θ, 1)."""
    theta = np.eye(d.shape[1])
    by_z, rest = np.hsplit(plan.decision, [plan.variables])
    given = np.vstack([theta[: layout.xi_size], d, theta[-1]])
    return np.hstack([by_z, np.zeros((len(by_z), slacks)), rest @ given])

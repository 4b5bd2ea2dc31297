"""Where a controller operates, and how its parameter moves on while the plant follows its model."""

import numpy as np

from dpc.common.arrays import Array, unit_blocks
from dpc.firmware.scenarios import Operation
from dpc.layout import Layout, Signal
from dpc.problem.problem import ControlProblem


def operation_of(problem: ControlProblem, layout: Layout) -> Operation:
    """Return the operating point of `problem` and its dynamics, for the parameter of `layout`."""
    return Operation(
        layout, _rest(problem, layout), _advance(problem, layout), _aims(problem, layout)
    )


def _aims(problem: ControlProblem, layout: Layout) -> Array:
    """Return the map from the parameter to the scaled steady target; it has no rows without one."""
    if not (problem.terminal and (target := problem.terminal.target)):
        return np.zeros((0, len(layout.entries)))
    form = problem.formulate(problem.in_inputs(), layout)
    by_parameter = form.over_parameter(form.aim)[:, form.variables : -1]
    return by_parameter / np.roll(target.sizes, layout.outputs)[:, None]


def _rest(problem: ControlProblem, layout: Layout) -> Array:
    """Return the parameter at the usual levels of `layout`, or as near as the bounds allow."""
    levels = layout.usual_levels()
    options = problem.options
    internal = problem.internal
    box = options.y_bounds.box(layout.outputs)
    if options.offset_free and layout.places(Signal.REFERENCE) and layout.levels is None:
        box = np.where(np.isfinite(box[::-1]) & np.isinf(box), box[::-1], box)  # the only hint
    limits = options.u_bounds.box(layout.inputs)
    u, y = np.clip(levels[Signal.INPUT], *limits), np.clip(levels[Signal.REFERENCE], *box)
    levels = layout.levels_at(u, y, levels[Signal.DISTURBANCE])
    if layout.past is None:
        inputs = np.tile(layout.all_inputs(u, levels[Signal.DISTURBANCE]), layout.steps)
        by_state = internal.free_response[:, :-1]
        constant = internal.free_response[:, -1]
        free = np.tile(y, layout.steps) - internal.predictor.T @ inputs - constant
        levels[Signal.STATE] = np.linalg.lstsq(by_state, free, rcond=None)[0]
    return layout.filled(levels)


def _advance(problem: ControlProblem, layout: Layout) -> Array:
    """Return the map from (θ, u, a load, 1) to the next parameter, by the plant's model."""
    over = unit_blocks(theta=len(layout.entries), u=layout.inputs, load=layout.inputs, one=1)
    model = problem.internal.plant
    internal = problem.internal
    later = over.theta.copy()
    xi = over.theta[: layout.xi_size]
    d = over.theta[layout.places_at(Signal.DISTURBANCE)]
    felt = layout.all_inputs(over.u + over.load, d)

    def predicted(xi: Array) -> Array:
        """Return the map to the measured outputs that follow the window `xi`."""
        free = internal.free_response @ np.vstack([xi, over.one])
        return (free + internal.predictor.T[:, : len(felt)] @ felt)[layout.measured]

    present = layout.observed[layout.xi_size :]
    y = over.theta[present] if present else predicted(xi)
    later[layout.memory] = layout.next_memory(later[layout.memory], over.u, d, y)
    later[present] = predicted(later[: len(xi)])[: len(present)]
    if layout.past is None:
        later[: len(xi)] = model.A @ xi + model.B @ felt + model.drift[:, None] * over.one
    return later

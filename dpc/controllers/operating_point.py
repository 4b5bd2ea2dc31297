"""Where a controller operates, and how its parameter moves on while the plant follows its model."""

import numpy as np

from dpc.common.arrays import Array
from dpc.controllers.problem import ControlProblem
from dpc.firmware.scenarios import Operation
from dpc.geometry.bounds import enclosing_box
from dpc.layout import Layout


def operation_of(problem: ControlProblem, layout: Layout) -> Operation:
    """For the parameter of `layout`."""
    return Operation(layout, _rest(problem, layout), _advance(problem, layout))


def _rest(problem: ControlProblem, layout: Layout) -> Array:
    """At the layout's usual levels, or as near to them as the bounds allow."""
    (u, y), options, predictor = layout.usual_levels(), problem.options, problem.predictor
    box = enclosing_box(options.y_bounds.polyhedron(layout.outputs))
    if options.offset_free and layout.takes_reference and layout.levels is None:
        box = np.where(np.isfinite(box[::-1]) & np.isinf(box), box[::-1], box)  # the only hint
    limits = enclosing_box(options.u_bounds.polyhedron(layout.inputs))
    y, u[layout.commanded] = np.clip(y, *box), np.clip(u[layout.commanded], *limits)
    if layout.past is None:
        free = np.tile(y, layout.steps) - predictor.T @ np.tile(u, layout.steps)
        xi = np.linalg.lstsq(predictor.O @ predictor.K, free - predictor.constant, rcond=None)[0]
    else:
        xi = np.append(np.tile(u, layout.past), np.tile(y[layout.measured], layout.past))
    parts = {
        "xi": xi,
        "last_input": u[layout.commanded],
        "reference": y,
        "disturbance": u[list(layout.disturbance_places)],
    }
    return np.concatenate(
        [np.resize(parts[x], at.stop - at.start) for x, at in layout.parts.items()]
    )


def _advance(problem: ControlProblem, layout: Layout) -> Array:
    size, parts, m = len(layout.parameter_names), layout.parts, layout.inputs
    theta, u, load, one = np.vsplit(np.eye(size + 2 * m + 1), [size, size + m, size + 2 * m])
    xi, d = theta[parts["xi"]], theta[parts["disturbance"]][: layout.disturbances]
    felt, model, predictor = layout.all_inputs(u + load, d), problem.learnt.model, problem.predictor
    later = theta.copy()
    if layout.past is None:
        later[parts["xi"]] = model.A @ xi + model.B @ felt + model.drift[:, None] * one
    else:
        y = predictor.O @ predictor.K @ xi + predictor.T[:, : len(felt)] @ felt
        y = (y + predictor.constant[:, None] * one)[layout.measured]
        later[parts["xi"]] = layout.shifted(xi, layout.all_inputs(u, d), y)
    later[parts["last_input"]] = u[: m * layout.needs_last_input]
    return later

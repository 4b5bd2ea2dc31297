"""Which of a plant's signals are commanded, measured or neither: the layout of a controller."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dpc.common.arrays import Array
from dpc.common.names import places_among
from dpc.errors import DataError
from dpc.formulation.options import Options
from dpc.geometry.bounds import single_channel_limits
from dpc.layout import Layout, as_rows
from dpc.parametric.qp import ParametricQP


def make_layout(
    options: Options,
    inputs: Sequence[str],
    outputs: Sequence[str],
    states: Sequence[str],
    dt: float | None,
    usual_input: Array,
) -> Layout:
    """Return the layout for these signals, without what `with_cost_and_bounds` adds.

    `states` count only where the parameter is the state.
    """
    if options.past is None and not states:
        raise DataError("The plant has no states to be the parameter; set past=1.")
    given, unmeasured = chosen_signals(options, inputs, outputs)
    commanded = [j for j in range(len(inputs)) if j not in given]
    return Layout(
        input_names=tuple(inputs[j] for j in commanded),
        output_names=tuple(outputs),
        state_names=tuple(states) if options.past is None else (),
        past=options.past,
        steps=options.horizon,
        dt=dt,
        rest_input=tuple(usual_input[commanded].tolist()),
        needs_last_input=False,
        takes_reference=True,
        disturbance_names=tuple(inputs[j] for j in given),
        disturbance_places=given,
        unmeasured=unmeasured,
        takes_disturbance=bool(given),
        current_output=options.current_output,
    )


def with_cost_and_bounds(layout: Layout, options: Options) -> Layout:
    """Return the learnt `layout`, with what follows from the weights and bounds in `options`."""
    m = layout.inputs
    identity = np.eye(layout.inputs)
    bounds = options.u_bounds.polyhedron(m)
    rates = options.du_bounds.polyhedron(m)
    rest = np.array(layout.rest_input) if options.affine else np.zeros(m)
    if not bounds.contains(rest, tolerance=0.0):
        nearest = ParametricQP(identity, -identity, bounds.A, 0 * bounds.A, bounds.b)
        rest = np.clip(nearest.solve(rest).z, *single_channel_limits(bounds))
    return replace(
        layout,
        rest_input=tuple(rest.tolist()),
        needs_last_input=options.past is None and options.has_rate_terms,
        input_bounds=as_rows(bounds.A, bounds.b),
        rate_bounds=as_rows(rates.A, rates.b),
        unweighted=tuple(np.flatnonzero(np.diag(options.Q.full(layout.outputs)) == 0).tolist()),
    )


def chosen_signals(
    options: Options, inputs: Sequence[str], outputs: Sequence[str]
) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Return the places of the disturbances, in the order given, and of the unmeasured outputs."""
    given = places_among(options.disturbances, inputs, "disturbances", "input")
    unmeasured = places_among(options.unmeasured, outputs, "unmeasured", "output")
    if len(given) == len(inputs):
        raise DataError(
            "disturbances leave no commanded input; take at least one input out of them."
        )
    if len(unmeasured) == len(outputs):
        raise DataError("unmeasured leaves no measured output; take at least one output out of it.")
    return given, tuple(sorted(unmeasured))

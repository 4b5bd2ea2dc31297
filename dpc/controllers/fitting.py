"""The steps of `fit` that the controllers share."""

from collections.abc import Sequence

import numpy as np

from dpc.arrays import Array
from dpc.controllers.options import Options
from dpc.data.evidence import Evidence, weigh_evidence
from dpc.data.trajectory import Trajectory
from dpc.errors import DataError
from dpc.geometry.bounds import enclosing_box
from dpc.loop.layout import Layout
from dpc.parametric.qp import ParametricQP
from dpc.prediction.predictor import Predictor, from_increments


def evidence_for(records: list[Trajectory], options: Options, past: int) -> Evidence:
    """Check `records` for a controller with `options`."""
    order = options.order if isinstance(options.order, int) else None
    evidence = weigh_evidence(
        records, past, options.horizon, options.affine, options.offset_free, order
    )
    p = evidence.matrix.p
    if order is not None and order > p * evidence.past and not evidence.exact:
        raise DataError(
            f"past={past} is too short for order={order}: the window's outputs reveal at most "
            f"{p * evidence.past} states. Set past to at least "
            f"{-(-order // p) + options.offset_free}, or lower the order."
        )
    return evidence


def in_levels(predictor: Predictor, options: Options, layout: Layout) -> Predictor:
    """The predictor of the outputs, given one of their increments if `offset_free`."""
    if not options.offset_free:
        return predictor
    assert layout.past is not None
    return from_increments(predictor, layout.past, layout.inputs, layout.outputs)


def record_layout(
    records: list[Trajectory], options: Options, states: Sequence[str] = ()
) -> Layout:
    """The layout of a controller fitted to `records`."""
    first = records[0]
    usual = np.zeros(len(first.inputs))
    if options.affine:
        usual = np.hstack([record.inputs for record in records]).mean(axis=1)
    return make_layout(options, first.input_names, first.output_names, states, first.dt, usual)


def make_layout(
    options: Options,
    inputs: Sequence[str],
    outputs: Sequence[str],
    states: Sequence[str],
    dt: float | None,
    usual_input: Array,
) -> Layout:
    """The layout for these signals; `states` count only where the parameter is the state."""
    if options.past is None and not states:
        raise DataError("The plant has no states to be the parameter; set past=1.")
    bounds, identity = options.u_bounds.polyhedron(len(inputs)), np.eye(len(inputs))
    rest = usual_input
    if not bounds.contains(rest, tolerance=0.0):
        nearest = ParametricQP(identity, -identity, bounds.A, 0 * bounds.A, bounds.b)
        rest = np.clip(nearest.solve(usual_input).z, *enclosing_box(bounds))
    return Layout(
        input_names=tuple(inputs),
        output_names=tuple(outputs),
        state_names=tuple(states) if options.past is None else (),
        past=options.past,
        steps=options.horizon,
        dt=dt,
        rest_input=tuple(rest.tolist()),
        needs_last_input=options.past is None and options.has_rate_terms,
        takes_reference=True,
    )

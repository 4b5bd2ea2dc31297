"""Checks of a finished control problem against what is known of its plant."""

import numpy as np

from dpc.data.findings import Finding
from dpc.identification.dead_time import exact_delays, short_horizon_findings
from dpc.problem.problem import ControlProblem


def late_signal_findings(problem: ControlProblem) -> list[Finding]:
    """Return a finding for each signal of `problem` whose dead time outlasts the horizon."""
    if problem.options.terminal_cost is not None:  # it sees beyond the horizon
        return []
    internal, layout = problem.internal, problem.layout
    if (model := internal.noisy_model) is not None:
        if not model.may_be_delayed_by(layout.steps):
            return []
        delays = model.delays.certain
    else:
        effects = internal.predictor.T[:, layout.commanded]
        effects = effects.reshape(layout.steps, layout.outputs, -1)
        if effects.any(axis=(0, 1)).all() and effects.any(axis=(0, 2)).all():
            return []  # every input and every output shows within the horizon
        delays = exact_delays(internal.plant.system)
    return short_horizon_findings(
        delays[:, layout.commanded], layout.steps, layout.input_names, layout.output_names
    )


def unreached_bound_findings(problem: ControlProblem) -> list[Finding]:
    """Return a finding for each input of `problem` that the records never show in its bounds."""
    identification, layout = problem.internal.identification, problem.layout
    if identification is None or identification.is_excerpt:
        return []
    logged = np.hstack([record.inputs for record in identification.records])[layout.commanded]
    box = problem.options.u_bounds.box(layout.inputs)
    return [
        Finding(
            "outside_bounds",
            name,
            f"{name} lies between {u.min():.4g} and {u.max():.4g} in the record, and never within "
            f"u_bounds, {lower:.4g} to {upper:.4g}. Check that both are in the same unit, and that "
            "the bounds are levels and not deviations.",
        )
        for name, u, (lower, upper) in zip(layout.input_names, logged, box.T, strict=True)
        if u.min() > upper or u.max() < lower
    ]

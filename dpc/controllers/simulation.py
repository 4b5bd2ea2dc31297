"""`simulate`: its arguments, and the cost of a run."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dpc.analysis.plants import Plant, given_plant
from dpc.analysis.run_plots import Run
from dpc.analysis.simulation import Scenario, Simulation, Trace, as_series, run_loop
from dpc.common.arrays import Array, as_channels, as_count, nonzero, require_finite
from dpc.controllers.interface import Controller, Problem
from dpc.data.trajectory import Trajectory
from dpc.errors import DataError, warn
from dpc.formulation.cost import stage_cost
from dpc.geometry.polyhedron import Polyhedron
from dpc.layout import Layout, Policy, Signal
from dpc.loop.stepping import Fallback
from dpc.problem.problem import ControlProblem

#: Where no series sets the length, a run lasts so many horizons, and at least so many samples.
HORIZONS, LEAST_STEPS = 5, 100
#: A run keeps about a kilobyte for each sample, and so has at most so many.
MOST_STEPS = 10**7


def simulate(
    controller_or_law: Policy,
    plant: Any = None,
    *,
    reference: ArrayLike,
    disturbance: ArrayLike | None = None,
    load: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    steps: int | None = None,
    seed: int = 0,
    initial_input: ArrayLike | None = None,
    initial_state: ArrayLike | None = None,
    fallback: Fallback = "hold",
) -> Simulation:
    """Run the closed loop with its bounds, from rest.

    Parameters
    ----------
    controller_or_law : a controller or a law, plain or scheduled
    plant : python-control system or function, optional
        By default the best model of the controller's record, at its operating point; for a
        `ScheduledController` it follows the signal. A system may be continuous-time or nonlinear. A
        function ``(u, disturbance) -> y`` advances one sample and returns the new outputs; it is
        first called once at rest.
    reference, disturbance, load : array_like
        Each is one value, one per channel, or a series (channels, samples) whose last value stays.
        `load` is added to the applied input. The disturbance is by default at its level at rest.
    noise : float or one per measured signal, optional
        The standard deviation of white noise on the readings, drawn from `seed`.
    steps : int, optional
        By default the length of the longest series.
    initial_input : (m,) array_like, optional
        The input at rest, for a given `plant`: zero for a linear one, and else by default the
        controller's rest input.
    initial_state : array_like, optional
        That of a given python-control system; zero by default.
    fallback : {"hold", "plan", None}
        As in `RecedingHorizon`. Using it earns a warning.

    Examples
    --------
    >>> import control, dpc
    >>> plant = control.tf(0.1, [1, -0.9], 1)
    >>> controller = dpc.MPCController(10, 1, R_rate=1, u_bounds=(-2, 2)).fit(plant)
    >>> run = dpc.simulate(controller, reference=1, steps=60)
    >>> run.outputs[0, -1].round(2).item()
    1.0
    """
    policy, problem = controller_or_law, None
    if isinstance(policy, Controller):
        problem = policy._problem()
    elif not hasattr(policy, "plan"):
        raise TypeError(f"simulate needs a controller or its law, not {policy!r}.")
    if (layout := policy.layout) is None:
        raise DataError("The law of a bare ParametricQP has no inputs or outputs to simulate.")
    system = _plant(plant, problem, layout, initial_input, initial_state)
    scenario = _scenario(layout, system, (reference, disturbance, load), noise, steps, seed)
    trace = run_loop(policy, layout, system, scenario, fallback)
    u, y, statuses = trace[:3]
    if held := [k for k, status in enumerate(statuses) if status != "optimal"]:
        warn(
            f"No input met the bounds at {len(held)} samples, first at sample {held[0]}, so the "
            "fallback was used; see Simulation.statuses. Set soft_outputs, or widen the bounds."
        )
    shown = scenario.reference.copy()
    shown[list(layout.unweighted)] = np.nan
    rows = np.reshape(layout.input_bounds or (), (-1, layout.inputs + 1))
    record = Trajectory.of_rows(
        u.copy(), y.copy(), layout.dt, list(layout.input_names), list(layout.output_names)
    )
    run, cost, violation = Run(record, shown, Polyhedron(rows[:, :-1], rows[:, -1])), np.nan, np.nan
    if problem is not None:
        limits = problem.at_points()[0].options.y_bounds.polyhedron(layout.outputs)
        run = run._replace(y_bounds=limits)
        excess = (limits.A @ y - limits.b[:, None]) / nonzero(np.linalg.norm(limits.A, axis=1))[
            :, None
        ]
        costs = [_costs(x, trace, scenario.reference) for x in problem.at_points()]
        cost = float(np.sum(costs * problem.shares(layout.all_inputs(u, scenario.disturbance), y)))
        violation = float(excess.max(initial=0.0))
    return Simulation(
        u, y, np.arange(u.shape[1]) * (layout.dt or 1.0), cost, violation, statuses, run
    )


def _plant(
    plant: Any,
    problem: Problem | None,
    layout: Layout,
    initial_input: ArrayLike | None,
    initial_state: ArrayLike | None,
) -> Plant:
    if plant is None and problem is None:
        raise DataError("A law keeps no model of its plant; pass plant.")
    if problem is not None and plant is None:
        if initial_input is not None or initial_state is not None:
            raise DataError("initial_input and initial_state are for a plant that is given.")
        return problem.own_plant()
    usual = np.array(layout.levels or np.zeros(len(layout.recorded_inputs)))
    usual = usual[: len(layout.recorded_inputs)]
    if initial_input is not None:
        initial_input = as_channels(initial_input, layout.inputs, "initial_input")
    usual[layout.commanded] = layout.rest_input if initial_input is None else initial_input
    found = given_plant(plant, layout, usual, initial_state)
    if initial_input is not None:
        found.inputs[layout.commanded] = initial_input
    return found


def _scenario(
    layout: Layout,
    plant: Plant,
    given: tuple[ArrayLike, ArrayLike | None, ArrayLike | None],
    noise: ArrayLike | None,
    steps: int | None,
    seed: int,
) -> Scenario:
    reference, disturbance, load = given
    usual = plant.inputs[list(layout.disturbance_places), None]
    if disturbance is not None:
        layout.check_disturbance(disturbance)
        usual = as_series(disturbance, layout.disturbances, "disturbance")
    r = as_series(reference, layout.outputs, "reference").copy()
    r[list(layout.unweighted)] = 0.0
    series = [
        require_finite(r, "reference"),
        require_finite(usual, "disturbance"),
        require_finite(as_series(0 if load is None else load, layout.inputs, "load"), "load"),
    ]
    fixed = np.array(layout.fixed_reference or np.zeros(len(r)))[layout.weighted, None]
    if not layout.places(Signal.REFERENCE) and not np.allclose(r[layout.weighted], fixed, 1e-12, 0):
        raise DataError(
            f"This law was computed for the set point {fixed.ravel()}. Give that as reference, or "
            "compute it with reference_bounds."
        )
    longest = max(x.shape[1] for x in series)
    usual_steps = longest if longest > 1 else max(HORIZONS * layout.steps, LEAST_STEPS)
    samples = np.arange(usual_steps if steps is None else as_count(steps, "steps", 2, MOST_STEPS))
    sensors = len(layout.measured) if layout.past else layout.xi_size
    size = as_channels(0 if noise is None else noise, sensors, "noise")
    if np.any(size < 0):
        raise DataError(f"noise is a standard deviation, and cannot be negative: {size}.")
    drawn = np.random.default_rng(seed).normal(0, size, (len(samples), sensors)).T
    r, d, loads = (x[:, samples.clip(max=x.shape[1] - 1)] for x in series)
    return Scenario(r, d, loads, drawn)


def _costs(problem: ControlProblem, trace: Trace, reference: Array) -> Array:
    """The cost of each sample, with the input's target that the controller had there."""
    form = problem.formulate(problem.search_variables(), problem.layout)
    efforts = trace.inputs - trace.applied(form.target, problem.layout)
    moves = np.diff(trace.known[Signal.INPUT][:, trace.lead - 1 :])
    terms = stage_cost(problem.options, trace.outputs - reference, efforts, moves)
    return np.sum(np.vstack(terms) ** 2, axis=0)

"""`simulate`: its arguments, and the cost of a run."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dpc.analysis.closed_loop import Scenario, Trace, make_scenario, run_loop
from dpc.analysis.plants import Plant, given_plant, linear_plant, require_matching_plant
from dpc.analysis.run_plots import Run
from dpc.analysis.simulation import Simulation
from dpc.common.arrays import Array, as_channels, ones_where_zero
from dpc.controllers.interface import Controller, Problem
from dpc.data.records import require_alike
from dpc.data.trajectory import Trajectory
from dpc.errors import DataError, warn
from dpc.geometry.bounds import BoundsLike
from dpc.geometry.polyhedron import Polyhedron
from dpc.identification.identification import Identification
from dpc.layout import Layout, Policy, Signal
from dpc.loop.pid import SampledPID
from dpc.loop.stepping import Fallback
from dpc.pid.controller import PID
from dpc.pid.terms import layout_around, sampled


def simulate(
    controller_or_law: Policy | PID,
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
    u_bounds: BoundsLike = None,
    du_bounds: BoundsLike = None,
    y_bounds: BoundsLike = None,
    prices: ArrayLike | None = None,
    manual: ArrayLike | None = None,
    preview: bool = False,
) -> Simulation:
    """Simulate a controller, a law or a PID in closed loop with `plant`, from rest, with bounds.

    Parameters
    ----------
    controller_or_law : a controller or a law, plain or scheduled; or a PID
    plant : python-control system, function, Identification or controller, optional
        By default the best model of the controller's record, at its operating point; for a
        `ScheduledController` it follows the signal. A system may be continuous-time or nonlinear. A
        function ``(u, disturbance) -> y`` advances one sample and returns the new outputs; it is
        first called once at rest. A fitted controller stands for its model, so that a PID can
        meet the same plant.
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
    u_bounds, du_bounds, y_bounds, prices, manual : optional
        As in `RecedingHorizon.step`; each, or each side, may be a series. Not for a law. A PID
        takes `u_bounds` and `manual`.
    preview : bool
        Whether the controller sees the set point, the disturbance, the bounds and the prices over
        its horizon. Not for a law or a PID.

    Examples
    --------
    >>> import control, dpc
    >>> plant = control.tf(0.1, [1, -0.9], 1)
    >>> controller = dpc.MPCController(10, 1, R_rate=1, u_bounds=(-2, 2)).fit(plant)
    >>> run = dpc.simulate(controller, reference=1, steps=60)
    >>> run.outputs[0, -1].round(2).item()
    1.0
    """
    policy, layout = _policy_and_layout(controller_or_law, plant)
    problem = policy.problem if isinstance(policy, Controller) else None
    if preview and problem is None:
        raise DataError(
            "A law or a PID takes only present values; simulate a predictive controller for a "
            "preview."
        )
    system = _plant_to_simulate(plant, problem, layout, initial_input, initial_state)
    scenario = make_scenario(
        layout,
        system,
        reference,
        noise,
        steps,
        disturbance,
        load,
        seed,
        u_bounds=u_bounds,
        du_bounds=du_bounds,
        y_bounds=y_bounds,
        prices=prices,
        manual=manual,
    )
    if preview:
        scenario = scenario._replace(known_ahead=layout.steps)
    trace = run_loop(policy, layout, system, scenario, fallback)
    fallbacks = [k for k, status in enumerate(trace.statuses) if status in ("hold", "plan")]
    if fallbacks:
        warn(
            f"No input met the bounds at {len(fallbacks)} samples, first at sample {fallbacks[0]}, "
            "so the fallback was used; see Simulation.statuses. Set soft_outputs, or widen the "
            "bounds."
        )
    run = _run_to_plot(trace, scenario, layout)
    cost = violation = np.nan
    if problem is not None:
        limits = problem.at_points()[0].options.y_bounds.polyhedron(layout.outputs)
        run = run._replace(y_bounds=limits, changing=scenario.settings)
        cost = float(problem.costs(trace, scenario).sum())
        violation = _largest_violation(trace.outputs, limits, scenario)
    time = np.arange(len(trace.statuses)) * (layout.dt or 1.0)
    return Simulation(
        trace.inputs, trace.outputs, time, cost, violation, trace.statuses, run, trace.known
    )


def _policy_and_layout(given: Policy | PID, plant: Any) -> tuple[Policy | SampledPID, Layout]:
    """Return what decides the inputs of a simulation, and its signals in a loop with `plant`."""
    if isinstance(given, PID):
        if plant is None:
            raise DataError("A PID keeps no model of its plant; pass plant.")
        signals = plant.layout if isinstance(plant, Controller) else plant
        return sampled(given), layout_around(given, signals)
    if not hasattr(given, "plan"):
        raise TypeError(f"simulate needs a controller or its law, not {given!r}.")
    if given.layout is None:
        raise DataError("The law of a bare ParametricQP has no inputs or outputs to simulate.")
    return given, given.layout


def _run_to_plot(trace: Trace, scenario: Scenario, layout: Layout) -> Run:
    """Return `trace` as a record to plot, with its input bounds and the `scenario`'s set points."""
    set_points = scenario.reference.copy()
    set_points[list(layout.unweighted)] = np.nan
    rows = np.reshape(layout.input_bounds or (), (-1, layout.inputs + 1))
    record = Trajectory.of_rows(
        trace.inputs.copy(),
        trace.outputs.copy(),
        layout.dt,
        list(layout.input_names),
        list(layout.output_names),
    )
    return Run(record, set_points, Polyhedron(rows[:, :-1], rows[:, -1]))


def _largest_violation(y: Array, limits: Polyhedron, scenario: Scenario) -> float:
    """Return the most by which the outputs `y` passed their bounds; zero if they never did.

    The bounds are those that `scenario` gives for each sample, or else the built `limits`.
    """
    changing = scenario.settings.get(Signal.Y_BOUNDS)
    if changing is None:
        row_lengths = ones_where_zero(np.linalg.norm(limits.A, axis=1))
        excess = (limits.A @ y - limits.b[:, None]).T / row_lengths
    else:
        excess = np.maximum(changing[0] - y, y - changing[1])
    return float(excess.max(initial=0.0))


def _plant_to_simulate(
    plant: Any,
    problem: Problem | None,
    layout: Layout,
    initial_input: ArrayLike | None,
    initial_state: ArrayLike | None,
) -> Plant:
    """Return the plant that `simulate` runs, at rest, from its argument `plant`.

    None stands for the model in the controller's `problem`, and an identification or a controller
    for its model. Only a system or a function may have an `initial_input` or an `initial_state`.
    """
    if plant is None and problem is None:
        raise DataError("A law keeps no model of its plant; pass plant.")
    is_identified = plant is None or isinstance(plant, Identification | Controller)
    if is_identified and (initial_input is not None or initial_state is not None):
        raise DataError(
            "initial_input and initial_state are for a plant that is given as a system."
        )
    if problem is not None and plant is None:
        return problem.default_plant()
    if is_identified:
        if layout.past is None:
            raise DataError("A record holds no states for this controller to measure; set past.")
        if isinstance(plant, Controller):
            _require_same_signals(plant.layout, layout)
            return plant.problem.default_plant()
        require_matching_plant(plant.system, layout)
        u, y = plant.rest
        return linear_plant(plant.nominal, np.zeros(len(plant.nominal.A)), u, y)
    count = len(layout.recorded_inputs)
    resting_inputs = np.array(layout.levels or np.zeros(count))[:count]
    if initial_input is not None:
        initial_input = as_channels(initial_input, layout.inputs, "initial_input")
    resting_inputs[layout.commanded] = layout.rest_input if initial_input is None else initial_input
    simulated = given_plant(plant, layout, resting_inputs, initial_state)
    if initial_input is not None:
        simulated.inputs[layout.commanded] = initial_input
    return simulated


def _require_same_signals(of_model: Layout, layout: Layout) -> None:
    """Raise unless a controller's model has the signals and the sample time of `layout`."""
    inputs, outputs = (
        np.zeros((len(x), 1)) for x in (of_model.recorded_inputs, of_model.output_names)
    )
    names = list(of_model.recorded_inputs), list(of_model.output_names)
    signals = Trajectory.of_rows(inputs, outputs, of_model.dt, *names)
    require_alike(signals, "plant", layout.recorded_inputs, layout.output_names, layout.dt)

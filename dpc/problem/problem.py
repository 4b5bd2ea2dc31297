"""A controller's problem once it is fitted: stated, and solved at a point."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from dpc.analysis.closed_loop import Scenario, Trace
from dpc.analysis.plants import Plant
from dpc.analysis.scaling import Scaling
from dpc.common.arrays import Array
from dpc.common.buffers import Packer
from dpc.errors import DataError
from dpc.formulation.cost import formulate, stage_cost
from dpc.formulation.form import CostAndBounds
from dpc.formulation.layouts import with_cost_and_bounds
from dpc.formulation.options import Options
from dpc.formulation.parametrisation import Parametrisation, by_inputs
from dpc.formulation.run_time_bounds import require_prices, with_usable_bounds
from dpc.formulation.terminal import terminal_conditions
from dpc.layout import BOUNDS, Arguments, Layout, Signal
from dpc.parametric.qp import ParametricQP
from dpc.problem.internal_model import InternalModel
from dpc.problem.online import StepSolver
from dpc.problem.solution import Solution

#: The margin inside an output's bounds, in standard deviations of its sensor's noise.
MARGIN_DEVIATIONS = 4.0
#: Zero is far from a record whose mean lies this many of its standard deviations away.
FAR_DEVIATIONS = 4.0


class ControlProblem:
    """The problem of a predictor, in the inputs; subclasses choose other variables.

    Each way of calling `solve` (with a set point, a preview or neither, and so on) has a parameter
    of its own. Its solver is made at the first such call.
    """

    def __init__(self, options: Options, internal: InternalModel) -> None:
        self.options = options
        self.internal = internal
        self.layout = layout = with_cost_and_bounds(internal.layout, options)
        is_noisy = internal.noisy_model is not None
        self.terminal = terminal_conditions(options, layout, internal.plant, is_noisy)
        self.without_reference = layout.taking(disturbance=bool(layout.disturbances))
        self._solvers: dict[Layout, StepSolver] = {}
        self._by_shapes: dict[tuple[object, ...], StepSolver] = {}
        self._for_plain_calls: list[tuple[Packer, StepSolver]] = []
        self._by_given_up: dict[tuple[int, ...], ControlProblem] = {}

    def prepare(self) -> None:
        """Make the solver for calls without a set point; raise if the problem cannot be solved."""
        self._solver_for(self.without_reference)

    def check(self) -> None:
        """Raise if the problem cannot be solved, in a fraction of the time that `prepare` takes."""
        self.formulate(self.in_inputs(), self.without_reference).qp(lifted=False)

    @property
    def spare_inputs(self) -> int:
        """How many inputs neither cost nor show in a steady state."""
        spare = max(self.layout.inputs - len(self.layout.weighted), 0)
        return 0 if self.options.R.matrix.any() or self.options.has_target else spare

    @property
    def takes_any_window(self) -> bool:
        """Whether a window is answered even if the plant cannot have produced it."""
        return True

    def in_inputs(self) -> Parametrisation:
        """Return the variables of MPC, which are the inputs themselves."""
        return by_inputs(self.internal.predictor, self.internal.estimator, self.layout)

    def online_variables(self) -> Parametrisation:
        """Return the variables in which `solve` works."""
        return self.in_inputs()

    def search_variables(self) -> Parametrisation:
        """Return the variables in which `explicit` works; they give the same optimal inputs."""
        return self.in_inputs()

    def formulate(self, variables: Parametrisation, layout: Layout) -> CostAndBounds:
        """Return the cost and the bounds in `variables`, for the parameter of `layout`."""
        estimator = self.internal.estimator
        return formulate(variables, self.options, layout, self.terminal, estimator, self.margins)

    @cached_property
    def margins(self) -> Array:
        """The margin by which a target, or a plan with prices, keeps to each output's bounds."""
        options = self.options
        layout = self.layout
        internal = self.internal
        if not (options.has_target or options.prices is not None):
            return np.zeros(layout.outputs)
        plant = internal.plant.system
        identification = internal.identification
        noise = Scaling.from_plant(
            plant, layout.commanded, layout.measured, options, identification
        ).noise
        return MARGIN_DEVIATIONS * np.sqrt(np.diag(noise))

    @cached_property
    def qp(self) -> ParametricQP:
        """The problem for zero reference, in the controller's own variables."""
        return self._solver_for(self.without_reference).qp

    def solve(self, given: Arguments) -> Solution:
        """Return the optimal plan for the arguments of `Controller.solve`, `given` by name."""
        for packer, solver in self._for_plain_calls:
            if (theta := packer.pack(given)) is not None:
                return solver.solve(theta)
        if given_up := self._given_up(given):
            return self._without_set_points(given_up).solve(given)
        solver, theta = self._solver_and_parameter(given)
        return solver.solve(theta)

    def _given_up(self, given: Arguments) -> tuple[int, ...]:
        """Return the weighted outputs whose set point in `given` is NaN at every sample."""
        if (reference := given.get(Signal.REFERENCE)) is None:
            return ()
        is_nan = np.isnan(self.layout.as_previewed(reference))
        given_up = tuple(j for j in self.layout.weighted if is_nan[:, j].all())
        if given_up and not self.options.has_target:
            raise DataError(
                "reference holds NaN, and must be finite. NaN gives up a set point only in a "
                "controller with steady_target=True, which knows where the inputs should then rest."
            )
        return given_up

    def _without_set_points(self, outputs: tuple[int, ...]) -> "ControlProblem":
        """Return the same problem with no weight on these `outputs`; it is built at first use."""
        if outputs not in self._by_given_up:
            kept = ~np.isin(range(self.layout.outputs), outputs)
            Q = self.options.Q.full(len(kept)) * np.outer(kept, kept)
            internal = self.internal
            if not Q.any():  # no load needs a quick answer any more
                internal = replace(internal, estimator=replace(internal.estimator, added_move=None))
            self._by_given_up[outputs] = type(self)(self.options.changed({"Q": Q}), internal)
        return self._by_given_up[outputs]

    @property
    def levels_far_from_zero(self) -> dict[str, float]:
        """The record's level of each weighted output for which zero is an unlikely set point."""
        layout = self.layout
        identification = self.internal.identification
        deviations = identification.model.examined.deviations if identification else None
        if deviations is None or layout.levels is None:
            return {}
        levels, deviations = layout.levels[-layout.outputs :], deviations[-layout.outputs :]
        far = (j for j in layout.weighted if abs(levels[j]) > FAR_DEVIATIONS * deviations[j])
        return {layout.output_names[j]: levels[j] for j in far}

    def plan(self, given: Arguments) -> Array:
        """Return the stacked optimal inputs."""
        return self.solve(given).inputs.ravel("F")

    def expected(self, window: Array) -> Array:
        """Return the measured outputs at sample k, if the inputs stay as the `window` ends."""
        return self.one_step @ np.append(window, 1.0)

    @cached_property
    def one_step(self) -> Array:
        """The map from (ξ, 1) to the measured outputs at sample k, if the inputs are held."""
        layout = self.layout
        xi = np.eye(self.layout.xi_size + 1)
        last = (xi[layout.places_at(signal, -1)] for signal in (Signal.INPUT, Signal.DISTURBANCE))
        direct = self.internal.predictor.T[layout.measured, : len(layout.recorded_inputs)]
        return self.internal.free_response[layout.measured] + direct @ layout.all_inputs(*last)

    def at_points(self) -> list["ControlProblem"]:
        """Return the problem at each operating point, of which there is one."""
        return [self]

    def costs(self, trace: Trace, scenario: Scenario) -> Array:
        """Return the cost of each sample of a run, with the controller's input target."""
        form = self.formulate(self.in_inputs(), self.layout)
        # A set point that was given up counts as met.
        reference = np.where(np.isnan(scenario.reference), trace.outputs, scenario.reference)
        known = trace.known[Signal.REFERENCE].copy()
        known[:, trace.lead :] = reference
        trace = trace._replace(known=trace.known | {Signal.REFERENCE: known})
        efforts = trace.inputs - trace.evaluate_rows(form.target, self.layout)
        moves = np.diff(trace.known[Signal.INPUT][:, trace.lead - 1 :])
        terms = stage_cost(self.options, trace.outputs - reference, efforts, moves)
        built = self.options.unit_prices(self.layout.inputs)[:, None]
        paid = self.options.price_weight * scenario.settings.get(Signal.PRICES, built)
        return np.sum(np.vstack(terms) ** 2, axis=0) + np.sum(paid * trace.inputs, axis=0)

    def default_plant(self) -> Plant:
        """Return the controller's model as a plant at rest, which `simulate` runs by default."""
        return self.internal.at_rest(self.options)

    def step_solver(self, form: CostAndBounds, layout: Layout) -> StepSolver:
        """Return the solver of `form` that `solve` uses for the parameter of `layout`."""
        return StepSolver(form, self.options, layout)

    def optimum(self, layout: Layout, theta: Array) -> Array:
        """Return the stacked inputs that a law with `layout` should give."""
        entries, law_entries = (
            [entry[:3] for entry in either.taking().entries] for either in (self.layout, layout)
        )
        if entries != law_entries:
            raise DataError(
                "The law's parameter is not this controller's; check past and current_output."
            )
        solver, parameter = self._solver_and_parameter(layout.arguments(theta))
        return StepSolver.solve(solver, parameter).inputs.T.ravel()  # a law refuses no window

    def predict(self, given: Arguments, inputs: Array) -> Array:
        """Return the stacked outputs under the commanded `inputs`, (m, horizon)."""
        observed, every = self.to_predict_from(given, inputs)
        return self.internal.predicted(observed[None], every[None])[0]

    def to_predict_from(self, given: Arguments, inputs: Array) -> tuple[Array, Array]:
        """Return the entries of `given` that `Layout.observed` lists, and all `inputs` stacked."""
        layout, theta = self._parameter(replace(self.layout, needs_last_input=False), given)
        every = layout.all_inputs(inputs, theta[layout.places_ahead(Signal.DISTURBANCE)].T)
        return theta[layout.observed], every.T.ravel()

    def predict_recorded(self, windows: Array, inputs: Array) -> Array:
        """Return the stacked outputs after each row of `windows`, of all signals and y(k)."""
        return self.internal.predicted(windows[:, self.layout.observed_in_record], inputs)

    def linear_gain(self, held: tuple[int, ...] = ()) -> Array:
        """Return u(0) per unit of the whole parameter, while no bound is active.

        But the inputs that are `held` stay where they are, as on a bound or in manual.
        """
        form = self._form_without_bounds
        if held:
            form = form.with_held_inputs(held, self.layout, self.options.moves)
        free = form.qp(lifted=True).solver.free_optimum
        first = form.over_parameter(form.inputs[: self.layout.inputs])
        return (first @ np.vstack([free, np.eye(free.shape[1])]))[:, :-1]

    @cached_property
    def _form_without_bounds(self) -> CostAndBounds:
        """The cost for the whole parameter, and no bounds."""
        form = self.formulate(self.search_variables(), self.layout)
        return replace(form, bounds=form.bounds[:0])

    def present_bounds(self, given: Arguments) -> dict[Signal, Array]:
        """Return the bounds that the `given` arguments set for the present sample."""
        if given_up := self._given_up(given):
            return self._without_set_points(given_up).present_bounds(given)
        values = self._checked(self.layout.settings_in(given) | {"manual": given.get("manual")})
        return {signal: values[signal][:, 0] for signal in BOUNDS if signal in values}

    def _checked(self, given: Arguments) -> dict[str, Array]:
        """Return the checked values in `given`, with manual inputs as equal bounds."""
        values = self.layout.checked(given)
        if Signal.PRICES in values:
            require_prices(self.options)
        return with_usable_bounds(values, given.get("manual"), self.options, self.layout)

    def _solver_and_parameter(self, given: Arguments) -> tuple[StepSolver, Array]:
        """Return the solver for a call with the arguments `given`, and that call's parameter."""
        values = self._checked(given)
        shapes = (*values, *(value.shape for value in values.values()))
        if shapes not in self._by_shapes:
            self._by_shapes[shapes] = self._solver_for(self._taking(self.layout, values))
        return self._by_shapes[shapes], np.concatenate([value.ravel() for value in values.values()])

    @staticmethod
    def _parameter(layout: Layout, given: Arguments) -> tuple[Layout, Array]:
        """Return the layout that holds just what is given, and its parameter."""
        values = layout.checked(given)
        theta = np.concatenate([value.ravel() for value in values.values()])
        return ControlProblem._taking(layout, values), theta

    @staticmethod
    def _taking(layout: Layout, values: dict[str, Array]) -> Layout:
        """Return `layout` with just the optional parts in `values`, each for as many samples."""
        return layout.taking(
            **{name: np.atleast_2d(value).shape[-2] for name, value in values.items()}
        )

    def _solver_for(self, layout: Layout) -> StepSolver:
        """Return the solver for the parameter of `layout`, which is built at the first request."""
        if layout not in self._solvers:
            form = self.formulate(self.online_variables(), layout)
            self._solvers[layout] = solver = self.step_solver(form, layout)
            if not any(map(layout.places, BOUNDS)):
                last = {part.name: part.entries[-1] for part in layout.declared if part.entries}
                shapes = {
                    name: (entry.channel + 1, entry.sample + 1)
                    for name, entry in last.items()
                    if entry.sample > 0
                }
                self._for_plain_calls.append((Packer(layout.parts, shapes), solver))
        return self._solvers[layout]

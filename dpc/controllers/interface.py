"""What any fitted controller does: solve, predict, run in a loop, and become a law or C."""

import copy
import os
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Generic, Literal, Protocol, Self, TypeVar

import control
from numpy.typing import ArrayLike

from dpc.analysis.closed_loop import Scenario, Trace
from dpc.analysis.plants import Plant
from dpc.analysis.visited import Runs
from dpc.common.arrays import Array, as_count, as_floats, require_finite
from dpc.common.display import Lines, as_html
from dpc.data.records import Data, as_records, require_alike
from dpc.data.trajectory import Trajectory
from dpc.errors import DataError, NotFittedError, OptionError
from dpc.firmware.target import Target
from dpc.firmware.writing import CExport, Evaluator, write_c
from dpc.geometry.bounds import BoundsLike
from dpc.identification.preparation import is_empty
from dpc.law.law import PiecewiseAffineLaw
from dpc.layout import BOUNDS, Arguments, BoundsName, Layout, Signal
from dpc.loop.block import control_block
from dpc.loop.starting import first_memory
from dpc.loop.stepping import Fallback, Stepper
from dpc.monitoring.check import Check, check_log
from dpc.parametric.watch import MAX_REGIONS, Watch
from dpc.prediction import scoring
from dpc.problem.c_export import coasting, exported_layout, solvers_in_c, with_price_measure
from dpc.problem.explicit import explicit_law
from dpc.problem.problem import ControlProblem
from dpc.problem.solution import Solution
from dpc.storage.document import write_document

if TYPE_CHECKING:
    from matplotlib.axes import Axes


LawT = TypeVar("LawT")


class Problem(Protocol):
    """The methods of what a fitted controller solves, whether it is scheduled or not."""

    layout: Layout

    @property
    def takes_any_window(self) -> bool:
        """Whether a window is answered even if the plant cannot have produced it."""

    def solve(self, given: Arguments) -> Solution:
        """Return the optimal plan for the arguments of `Controller.solve`, `given` by name."""

    def plan(self, given: Arguments) -> Array:
        """Return the optimal inputs for the `given` arguments, stacked sample by sample."""

    def expected(self, window: Array) -> Array:
        """Return the measured outputs predicted just after `window`, if its last inputs stay."""

    def predict(self, given: Arguments, inputs: Array) -> Array:
        """Return the stacked outputs that follow the window in `given` under these `inputs`."""

    def predict_recorded(self, windows: Array, inputs: Array) -> Array:
        """Return the stacked outputs predicted for each row of recorded `windows` and `inputs`."""

    def present_bounds(self, given: Arguments) -> dict[Signal, Array]:
        """Return the bounds that the `given` arguments set for the present sample."""

    def at_points(self) -> Sequence[ControlProblem]:
        """Return the control problem at each operating point; an unscheduled one has only one."""

    def costs(self, trace: Trace, scenario: Scenario) -> Array:
        """Return the controller's cost at each sample of the run `trace` through `scenario`."""

    def default_plant(self) -> Plant:
        """Return the controller's model as a plant at rest, which `simulate` runs by default."""


class Controller(ABC, Generic[LawT]):
    """The base of all controllers, with the methods that need nothing but the fitted problem."""

    _fitted: Problem | None

    @abstractmethod
    def _law_from(self, laws: list[PiecewiseAffineLaw]) -> LawT:
        """Return the controller's explicit law, made from the `laws` of its operating points."""

    @abstractmethod
    def _evaluator_from(self, evaluators: list[Evaluator], layout: Layout) -> Evaluator:
        """Return the controller's C code, made from the `evaluators` of its operating points.

        `layout` orders the parameter that the code takes.
        """

    @abstractmethod
    def _settings(self) -> Lines:
        """Return the name and the Python source of each option that differs from its default."""

    def _repr_html_(self) -> str:
        """Return the controller's signals and options as an HTML table, for notebooks."""
        signals = self.layout.described() if self._fitted else [("Fitted", "not yet")]
        return as_html(type(self).__name__, [*signals, *self._settings()])

    def __copy__(self) -> Self:
        """Return a shallow copy, which shares the fitted problem and so need not build it again."""
        twin = type(self).__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    @property
    def problem(self) -> Problem:
        """The problem that the controller solves, for the library's internal use.

        Reading it raises unless the controller is fitted.
        """
        if self._fitted is None:
            raise NotFittedError(f"This {type(self).__name__} is not fitted; call fit(data) first.")
        return self._fitted

    @property
    def layout(self) -> Layout:
        """The signals' names, the sample time and the order of the parameter."""
        return (self._fitted or self.problem).layout

    def limits(self, option: BoundsName) -> Array:
        """Return the least and the greatest value that this `option` allows, (2, channels).

        The result is infinite where a side is free, however the option was written.
        """
        if option not in BOUNDS:
            raise OptionError(f"option must be one of {', '.join(BOUNDS)}, not {option!r}.")
        channels = self.layout.outputs if option == Signal.Y_BOUNDS else self.layout.inputs
        return getattr(self.problem.at_points()[0].options, option).enclosing_box(channels)

    def solve(
        self,
        xi: ArrayLike,
        reference: ArrayLike | None = None,
        last_input: ArrayLike | None = None,
        disturbance: ArrayLike | None = None,
        output: ArrayLike | None = None,
        u_bounds: BoundsLike = None,
        du_bounds: BoundsLike = None,
        y_bounds: BoundsLike = None,
        prices: ArrayLike | None = None,
        manual: ArrayLike | None = None,
    ) -> Solution:
        """Return the optimal plan over the horizon, from the window or state `xi`.

        A preview or a forecast may be shorter than the horizon; its last value is then held.

        Parameters
        ----------
        xi : array_like
            The window up to sample k − 1, or the state x(k) where `past` is None.
        reference : (p,) or (p, horizon) array_like, optional
            A set point or a preview; zero by default. With `steady_target`, NaN gives a set point
            up, and that output's bounds still hold.
        last_input : (m,) array_like, optional
            u(k − 1), which rate terms need where the parameter is the state.
        disturbance : (q,) or (q, horizon) array_like, optional
            Its present value, which is held, or a forecast. By default the window's last is held.
        output : array_like, optional
            The measured outputs at sample k, with `current_output`.
        u_bounds, du_bounds, y_bounds : (lower, upper), optional
            For this call, in place of the built ones. Each side is a scalar, (channels,) or
            (channels, horizon). It may be infinite, and must be where the built one is.
        prices : (m,) or (m, horizon) array_like, optional
            For this call, in place of the built ones.
        manual : (m,) array_like, optional
            For each input the value that an operator has set, or NaN. The others plan around it.

        Raises
        ------
        InfeasibleError
            If no input meets the bounds.
        """
        given: Arguments = {
            "xi": xi,
            "reference": reference,
            "last_input": last_input,
            "disturbance": disturbance,
            "output": output,
        }
        if u_bounds is not None or du_bounds is not None or y_bounds is not None:
            given |= {"u_bounds": u_bounds, "du_bounds": du_bounds, "y_bounds": y_bounds}
        if prices is not None or manual is not None:
            given |= {"prices": prices, "manual": manual}
        return (self._fitted or self.problem).solve(given)

    def explicit(
        self,
        domain: BoundsLike = None,
        reference: ArrayLike | None = None,
        reference_bounds: BoundsLike = None,
        max_regions: int = MAX_REGIONS,
        time_limit: float | None = None,
        progress: bool | None = None,
        threads: int | None = None,
        disturbance_bounds: BoundsLike = None,
        around: Runs | None = None,
    ) -> LawT:
        """Compute the explicit law: the stacked optimal inputs as a piecewise affine function.

        Parameters
        ----------
        domain : bounds, optional
            Limits ξ, or the whole parameter. Without it the law covers every feasible ξ. Rows
            in directions that the optimum does not depend on add dimensions to the regions.
        reference : (p,) array_like, optional
            A fixed set point.
        reference_bounds : bounds, optional
            Makes the set point a parameter of the law, within these bounds. A channel with
            equal limits is fixed: it keeps its place in the parameter and adds no dimension.
        max_regions, time_limit, progress, threads
            As in `ParametricQP.explicit`.
        disturbance_bounds : bounds, optional
            The same for the present disturbance. By default the window's last is held.
        around : Simulation or record, or a list of them, optional
            Runs of the loop. The law then covers only a box around what they visited, a quarter
            wider on each side, and has far fewer regions. So let them hold the largest steps, loads
            and noise that can occur. A record is taken with any set point in `reference_bounds`.

        Raises
        ------
        LimitError
            If the search passes `max_regions` or `time_limit`.
        InfeasibleError
            If the feasible set is empty or has no interior.
        DPCError
            If the problem is so badly conditioned that the law would have a hole.
        """
        watch = Watch(max_regions, time_limit, progress, threads)
        laws = [
            explicit_law(
                problem, domain, reference, reference_bounds, disturbance_bounds, watch, around
            )
            for problem in self.problem.at_points()
        ]
        return self._law_from(laws)

    def predict(
        self,
        xi: ArrayLike,
        inputs: ArrayLike,
        disturbance: ArrayLike | None = None,
        output: ArrayLike | None = None,
    ) -> Array:
        """Return the outputs, (p, horizon), predicted to follow `xi` under `inputs`, (m, horizon).

        `disturbance` and `output` are as in `solve`.
        """
        problem = self.problem
        m = self.layout.inputs
        steps = self.layout.steps
        given = require_finite(as_floats(inputs, "inputs"), "inputs")
        if given.shape != (m, steps) and not (m == 1 and given.size == steps and given.ndim < 2):
            raise DataError(f"inputs has shape {given.shape}; it must be ({m}, {steps}).")
        outputs = problem.predict(
            {"xi": xi, "disturbance": disturbance, "output": output}, given.reshape(m, steps)
        )
        return require_finite(outputs, "The prediction").reshape(steps, -1).T.copy()

    def score(self, data: Data) -> Array:
        """Return how well the controller predicts `data`, in per cent, (p, horizon).

        The fit of each output at each step ahead is 100 (1 − ‖y − ŷ‖ / ‖y − mean y‖).

        The data hold all signals. Their disturbances count as forecast exactly. With
        `current_output`, the first sample is measured and not predicted.
        """
        predictor, records, past = self._prepare_scoring(data)
        return scoring.fit_in_per_cent(predictor, records, past, self.layout.steps)

    def plot_prediction(
        self, data: Data, steps: int | None = None, ax: "Iterable[Axes] | Axes | None" = None
    ) -> "list[Axes]":
        """Plot the outputs of `data` beside their prediction `steps` samples ahead.

        `steps` is the horizon by default. There is one axes per output, made unless given.
        """
        predictor, records, past = self._prepare_scoring(data)
        horizon = self.layout.steps
        steps = horizon if steps is None else as_count(steps, "steps")
        if steps > horizon:
            raise OptionError(f"steps={steps} is beyond horizon={horizon}.")
        return scoring.plot_prediction(predictor, records, past, horizon, steps, ax)

    def check(self, data: Data) -> Check:
        """Say whether a log from service shows a healthy loop, a changed plant or an oscillation.

        Parameters
        ----------
        data : records, as in `PredictiveController.fit`
            With the controller's signals, at any sample time, and under any controller. The gains
            are judged around the six latest changes of `Trajectory.set_points`.
        """
        return check_log(data, self.problem.at_points(), *self._schedule())

    def _schedule(self) -> tuple[str | None, Sequence[float]]:
        """Return the scheduling signal and its value at each operating point, if there are any."""
        return None, ()

    def to_c(
        self,
        directory: str | os.PathLike[str],
        name: str,
        dtype: Literal["double", "float"] = "double",
        reference: bool = False,
        forecast: bool = False,
        max_iterations: int | None = None,
        adjustable: Iterable[str] = (),
        preview: bool = False,
        bridge: int = 0,
        coast: int = 0,
    ) -> CExport:
        """Write the controller as ``name.h`` and ``name.c``: its QP, and a solver for it.

        The header has the functions and statuses of a law's; ``name_evaluate`` gives u(0).

        Parameters
        ----------
        directory, name, dtype
            As in `PiecewiseAffineLaw.to_c`.
        reference : bool
            Whether the set point is in the parameter; else it is zero.
        forecast : bool
            Whether the parameter holds the disturbance for the whole horizon, sample by sample,
            in place of its present value.
        max_iterations : int, optional
            By default, over twice the most that a search for hard parameters meets.
        adjustable : names
            Which of "prices", "u_bounds", "du_bounds" and "y_bounds" each call gives, as in
            `solve`. The parameter ends with them in that order, each bound with its lower side
            first. Equal sides of `u_bounds` put an input in manual.
        preview : bool
            Whether the set point, `y_bounds` and `prices` are given for each sample of the
            horizon, sample by sample.
        bridge, coast : int
            As in `RecedingHorizon`. `coast` needs ``reference=True``, and no schedule.

        Raises
        ------
        DataError
            If the solver, when tried in `dtype`, is wrong or misses feasible points.

        Warns
        -----
        DataWarning
            If `dtype` is too coarse for the readings themselves.
        """
        target = Target.checked(directory, name, dtype, bridge, self.layout)
        layout = exported_layout(self.layout, reference, forecast, adjustable, preview)
        target = coasting(target, coast, self.problem.at_points(), layout)
        target = with_price_measure(target, self.problem.at_points()[0], layout)
        solvers = solvers_in_c(self.problem.at_points(), layout, target, max_iterations)
        return write_c(target, layout, self._evaluator_from(solvers, layout))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the options, the model and the signals' names to a JSON file, which `load` opens.

        If that fails, an old file is kept. Of a long record, only an excerpt is saved.
        """
        problems = self._fitted.at_points() if self._fitted else []
        identifications = (problem.internal.identification for problem in problems)
        model = "\n".join(str(x) for x in identifications if x and not is_empty(x))
        write_document(path, self, self.layout if self._fitted else None, model)

    def to_iosystem(
        self,
        reference: bool = False,
        *,
        window: ArrayLike | None = None,
        initial_input: ArrayLike | None = None,
        fallback: Fallback = None,
        inputs: Iterable[str] | None = None,
        outputs: Iterable[str] | None = None,
        name: str | None = None,
        dt: float | None = None,
        bridge: int = 0,
        coast: int = 0,
    ) -> control.NonlinearIOSystem:
        """Return the controller as a discrete-time python-control system, to start from state zero.

        Parameters
        ----------
        reference : bool
            Whether the block has the set point as inputs ``r[i]``, after the plant's outputs
            (or states). Any disturbances follow, under their names. Its outputs are the commanded
            inputs.
        window, initial_input, fallback, bridge, coast
            As in `RecedingHorizon`.
        inputs, outputs : sequence of str, optional
            The block's signal names. By default they are those of the record or model, which
            are ``y[i]``, ``x[i]`` and ``u[i]`` unless it named them.
        name : str, optional
        dt : float, optional
            By default the sample time of the record or model.
        """
        stepper = Stepper(copy.copy(self), fallback, bridge, coast)
        start = first_memory(stepper, window, initial_input)
        return control_block(stepper, start, reference, inputs, outputs, name, dt)

    @property
    def takes_any_window(self) -> bool:
        """Whether a window is answered even if the plant cannot have produced it."""
        return self.problem.takes_any_window

    @property
    def has_target(self) -> bool:
        """Whether the plan aims at the best steady state within the bounds."""
        return self.problem.at_points()[0].options.has_target

    def plan(self, given: Arguments) -> Array:
        """Return the optimal inputs, stacked sample by sample, as a running loop asks for them.

        `given` holds the arguments of `solve` by name.
        """
        return (self._fitted or self.problem).plan(given)

    def present_bounds(self, given: Arguments) -> dict[Signal, Array]:
        """Return the bounds that the arguments `given` set for the present sample.

        A running loop needs them while it holds its input.
        """
        return self.problem.present_bounds(given)

    def _prepare_scoring(self, data: Data) -> tuple[scoring.Predicts, list[Trajectory], int]:
        """Check that `data` has the controller's signals, and return what scoring needs.

        That is the function which predicts from recorded windows, the records, and `past`.
        """
        layout = self.layout
        if layout.past is None:
            raise DataError(
                "A record holds no states, so predictions from it need a window; set past."
            )
        records = as_records(data)
        require_alike(
            records[0], "The record", layout.recorded_inputs, layout.output_names, layout.dt
        )
        return self.problem.predict_recorded, records, layout.past

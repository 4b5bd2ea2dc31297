"""What the three controllers have in common: their options, and how they learn."""

import copy
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any, ClassVar, Literal, Self, cast

import control
from numpy.typing import ArrayLike

from dpc.analysis.loop import linear_controller
from dpc.analysis.review import Review
from dpc.common.arrays import Array
from dpc.common.display import Lines
from dpc.common.names import plain_names
from dpc.common.pickling import require_known_version, versioned
from dpc.controllers.interface import Controller
from dpc.controllers.migration import from_first_form, from_version_3
from dpc.data.records import Data
from dpc.design.design import as_source_of_design, build_problem, design, redesign
from dpc.design.review import review_problem
from dpc.errors import warn
from dpc.firmware.writing import Evaluator
from dpc.formulation.options import DEFAULTS, Method, Options, Scheme, doubts
from dpc.geometry.bounds import BoundsLike
from dpc.geometry.polyhedron import Polyhedron
from dpc.identification.identification import Identification
from dpc.identification.preparation import is_empty
from dpc.law.law import PiecewiseAffineLaw
from dpc.layout import Layout
from dpc.parametric.qp import ParametricQP
from dpc.prediction.multi_step import Order
from dpc.prediction.systems import Model
from dpc.problem.internal_model import InternalModel
from dpc.problem.matrices import Matrices
from dpc.problem.problem import ControlProblem


@dataclass(eq=False, repr=False)
class PredictiveController(Controller[PiecewiseAffineLaw]):
    """A constrained predictive controller for a linear plant with m inputs and p outputs.

    It minimises Σ ‖y − r‖²_Q + ‖u − u_t‖²_R + ‖Δu‖²_R_rate over the samples 0 to `horizon` − 1,
    plus any terminal cost. Options are fixed at construction, and can be read back as attributes.

    Parameters
    ----------
    horizon : int
        The number of samples that the plan covers.
    past : int
        The length of the window ξ: the last `past` inputs, then the last `past` outputs, each
        oldest first, with the channels of one sample together. It must be at least the plant's
        observability index: the fewest samples that determine its state.
    Q, R, R_rate : scalar, diagonal or matrix
        The weights of the outputs' errors, of the inputs, and of the inputs' moves. Every input
        needs a weight in `R` or in `R_rate`.
    u_bounds, y_bounds, du_bounds : (lower, upper), Polyhedron, Bounds or LinearConstraint
        Limits on the inputs, the outputs and the inputs' moves. Each side is a scalar or one value
        per channel, and is infinite where it is free.
    soft_outputs : float or one per output, optional
        Makes `y_bounds` soft: each output adds this weight times the square of the most by
        which it passes them. ``inf`` keeps an output hard.
    control_horizon : int or sequence of int, optional
        The input is held after this many moves; or over blocks of these lengths, the last of
        which lasts to the horizon's end. Bounds hold over the whole horizon.
    offset_free : bool
        Predict in increments, so that constant disturbances leave no offset. It needs `past`
        above the observability index, and ``R=0``.
    affine : bool
        Learn the operating point from the record, along with the dynamics.
    order : int or "auto", optional
        The plant's order. By default it is read from exact data, and nothing is truncated on
        noisy data.
    feedthrough : bool, optional
        Whether u(k) acts on y(k). By default the data decide, for each output.
    estimator : {"auto", "one_step", "multi_step", "process"}
        How a noisy record becomes a predictor: a one-step model run forward, which is right under
        feedback too; or a least-squares fit of each step. "auto" takes the second only for a
        record in open loop that it fits clearly better. `DeePCController` has only the second.
        "process" fits lags and dead times, for which a step test is enough; see `identify`.
    process_noise, measurement_noise : scalar, diagonal or matrix, optional
        For `MPCController` with a model and `past`: the covariances of the noise on x(k + 1)
        and on y(k). The state is then the best linear unbiased estimate from the window.
    disturbances : names or indices
        The inputs that are measured and not commanded. ξ keeps all inputs; `R`, `R_rate`, the
        inputs' bounds and every result cover the commanded ones only.
    unmeasured : names or indices
        Outputs that are weighted or bounded but have no sensor in operation, and are not in ξ.
    input_target : (m,) array_like or "steady", optional
        u_t, zero by default. "steady" is the input that holds the set point under the present
        disturbance. With `steady_target` it is where spare inputs return to, and may be NaN for
        those that take over.
    terminal_cost : "lqr" or matrix, optional
        "lqr" is the cost of all later samples without bounds. With a model it may be a matrix
        on x(horizon), measured from the steady state of the set point.
    terminal_set : "lqr", "steady" or Polyhedron, optional
        Where the plan must end. "lqr" is where the feedback without bounds keeps every bound for
        ever. With "steady", its last `past` samples, or else its final state, rest at the steady
        state of the set point. A polyhedron holds x(horizon), and needs a model.
    y_bounds_at : sequence of int, or one for each output, optional
        The samples at which `y_bounds` hold; all by default.
    current_output : bool
        u(k) answers y(k), measured just before, as a PID does. Calls then take it as `output`.
        The plant must have no direct term.
    max_sensitivity : float, optional
        With `offset_free`: `fit` designs how the first move answers the window, so that a
        load at the inputs is rejected as well as it can be while the sensitivity's peak stays below
        this. The answer to set points is unchanged. It needs `past` well above the
        observability index.
    input_noise : float or one per input, optional
        For that design: the largest standard deviation of each input that the sensors' noise may
        cause. By default 1 % of the input's range, or 2.5 times `input_travel` if that is more.
    steady_target : bool
        The plan aims at the best steady state that all bounds allow, in place of the set point:
        bounds first, then set points, then `prices` and `input_target`, which is by default the
        record's level. It stays four deviations of the sensors' noise inside `y_bounds`.
    priorities : sequence of int, optional
        A rank for each output; 1 is the highest. A set point gives way entirely before one of a
        higher rank gives way at all; equal ranks share by `Q`. It implies `steady_target`.
    prices : float or one per input, optional
        What a unit of each input costs for one sample. The plan minimises `price_weight` times
        prices · u as well, and soft bounds then have a slack for each sample. With `steady_target`
        the present prices choose the steady state, and the plan counts only their changes.
    price_weight : float
        The weight of `prices` in the plan's cost.
    gain_error : float
        For the design of `max_sensitivity`: each input's gain may be off by this share, up or down.
    input_travel : float or one per input, optional
        For that design: the most that the sensors' noise may move each input from one sample to
        the next, as the mean of |Δu|. This is what wears a valve.

    Examples
    --------
    >>> import control, dpc
    >>> plant = control.tf(0.1, [1, -0.9], 1)
    >>> controller = dpc.MPCController(10, 1, R_rate=1, u_bounds=(-2, 2)).fit(plant)
    >>> isinstance(controller, dpc.PredictiveController), controller.horizon
    (True, 10)
    >>> controller.replace(R_rate=5)
    MPCController(horizon=10, past=1, R_rate=5, u_bounds=(-2, 2))
    """

    horizon: int
    past: int | None = None
    _: KW_ONLY
    Q: ArrayLike = 1
    R: ArrayLike = 0
    R_rate: ArrayLike = 0
    u_bounds: BoundsLike = None
    y_bounds: BoundsLike = None
    du_bounds: BoundsLike = None
    soft_outputs: ArrayLike | None = None
    control_horizon: int | Sequence[int] | None = None
    offset_free: bool = False
    affine: bool = False
    order: Order = None
    feedthrough: bool | None = None
    estimator: Method = "auto"
    process_noise: ArrayLike | None = None
    measurement_noise: ArrayLike | None = None
    disturbances: Sequence[int | str] = ()
    unmeasured: Sequence[int | str] = ()
    input_target: ArrayLike | Literal["steady"] | None = None
    terminal_cost: ArrayLike | Literal["lqr"] | None = None
    terminal_set: Literal["lqr", "steady"] | Polyhedron | None = None
    y_bounds_at: Sequence[int] | Sequence[Sequence[int]] | None = None
    current_output: bool = False
    max_sensitivity: float | None = None
    input_noise: ArrayLike | None = None
    steady_target: bool = False
    priorities: Sequence[int] | None = None
    prices: ArrayLike | None = None
    price_weight: float = 1
    gain_error: float = 0
    input_travel: ArrayLike | None = None
    _scheme: ClassVar[Scheme]

    def __post_init__(self) -> None:
        """Check the options, and warn of any that are doubtful together."""
        if not hasattr(self, "_scheme"):
            raise TypeError("PredictiveController is abstract; build one of its three subclasses.")
        names = [field.name for field in fields(self) if field.name in DEFAULTS]
        given = {name: getattr(self, name) for name in names}
        self._set_state(Options.from_arguments(self._scheme, given), None)
        warn(*doubts(self._options))

    def _set_state(self, options: Options, problem: ControlProblem | None) -> None:
        """Take on these `options` and this fitted `problem`, and show the options as attributes.

        The attributes are copies, so that a change to one of them has no effect.
        """
        self._options: Options = options
        self._fitted: ControlProblem | None = problem
        vars(self).update(copy.deepcopy(options.given))

    def __getstate__(self) -> dict[str, Any]:
        """Return the state to pickle: the options, what was learnt, and a user's attributes."""
        built_in = {"_options", "_fitted", *self._options.given}
        return versioned(
            options=self._options.given,
            learnt=self._fitted and self._fitted.internal.as_plain(),
            attributes={name: value for name, value in vars(self).items() if name not in built_in},
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Rebuild the controller from the pickled `state` of this or any earlier release."""
        if "version" not in state:
            state = from_first_form(state)
        require_known_version(state)
        options = Options.from_arguments(self._scheme, state["options"])
        learnt = state["learnt"]
        problem = None
        if learnt and state["version"] < 4:
            problem = build_problem(options, from_version_3(learnt, options))
        elif learnt:
            problem = build_problem(options, InternalModel.from_plain(learnt))
        self._set_state(options, problem)
        vars(self).update(state["attributes"])

    def __setattr__(self, name: str, value: Any) -> None:
        """Set an attribute, unless `name` is an option: those are fixed at construction."""
        if "_options" in vars(self) and name in self._options.given:
            raise AttributeError(f"{name} is fixed at construction; use replace({name}=…).")
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(map('='.join, self._settings()))})"

    def _settings(self) -> Lines:
        """Return the options that differ from their defaults, each as its name and its text."""
        return self._options.settings

    def fit(self, data: Data | Identification | Model) -> Self:
        """Learn from data, and return the controller. If this fails, nothing changes.

        Parameters
        ----------
        data : Trajectory, (u, y), TimeResponseData, a list of these, or an Identification
            A list holds separate experiments. `MPCController` also takes a discrete-time
            ``StateSpace`` or ``TransferFunction``, or SciPy's ``dlti``.

        Raises
        ------
        DataError
            If the data are too short or do not excite the plant, or if `past` is too short.

        Warns
        -----
        DataWarning
            For each `Finding` in the record. No sample is left out; see `RecordReport.usable`.
        """
        designed = design(as_source_of_design(data, self._scheme), self._options)
        designed.problem.prepare()
        warn(*designed.findings)
        self._fitted = designed.problem
        return self

    def replace(self, **options: Any) -> Self:
        """Return a new controller with these `options` changed, fitted if this one is.

        Weights, bounds, moves and terminal options keep what was learnt, and take little time.
        Other changes fit again to the same record or model. With `max_sensitivity`, all but a
        change of the outputs' or the rates' bounds design the estimate again.

        Raises
        ------
        DataError
            If that needs a record which was lost in pickling. A pickle keeps none for
            `MPCController`, or with `offset_free`.
        """
        changed = self._options.changed(options)
        warn(*doubts(changed))
        if self._fitted is None:
            unfitted = copy.copy(self)
            unfitted._set_state(changed, None)
            return unfitted
        designed = redesign(self._fitted, changed)
        warn(*designed.findings)
        return self.solving(designed.problem)

    @property
    def options(self) -> Options:
        """The checked options. This, `problem` and `solving` are for the library's own use."""
        return self._options

    @property
    def problem(self) -> ControlProblem:
        """The control problem that the controller solves; this raises unless it is fitted."""
        return cast(ControlProblem, super().problem)

    def solving(self, problem: ControlProblem | None) -> Self:
        """Return a copy that solves `problem`, with its options; for None, an unfitted one."""
        new = copy.copy(self)
        new._set_state(problem.options if problem else self._options, problem)
        return new

    @property
    def identification(self) -> Identification | None:
        """What the controller was fitted to; None for a given model.

        It is None too where a pickle of an earlier release kept nothing of an exact record.
        """
        identification = self.problem.internal.identification
        return None if identification is None or is_empty(identification) else identification

    @property
    def qp(self) -> ParametricQP:
        """The `ParametricQP` for zero reference, in the controller's own variables.

        With a shorter `control_horizon` the variables are the free moves, and with
        `soft_outputs` the slacks follow them.
        """
        return self.problem.qp

    @property
    def matrices(self) -> Matrices:
        """The paper's matrices under its names, such as ``W_p``, ``K_f`` or ``Gamma``."""
        return Matrices(self.problem)

    def linear_part(self) -> control.StateSpace:
        """Return the controller while no bound is active, as a system without a constant term.

        Its inputs are those of ``to_iosystem(reference=True)``, and its outputs are u. It
        includes the sign, so the loop closes with positive feedback.
        """
        layout = self.layout
        inputs = plain_names(sum(layout.port_names(reference=True), ()))
        system = linear_controller(self.problem.linear_gain(), layout)
        return system.as_control(
            layout.dt or True, inputs=inputs, outputs=plain_names(layout.input_names)
        )

    def review(self, plant: Model | Data | Identification | None = None) -> Review:
        """Say how fast, how robust and how noisy the loop is, how surely, and what its bounds do.

        Parameters
        ----------
        plant : discrete-time model, record or Identification, optional
            With the signals of the record or model. By default the loop is closed around the
            best model that the record supports, and around others that fit it as well.
        """
        return review_problem(self.problem, plant)

    def _law_from(self, laws: list[PiecewiseAffineLaw]) -> PiecewiseAffineLaw:
        """Return the controller's explicit law: the one entry of `laws`, as it has no schedule."""
        return laws[0]

    def _evaluator_from(self, evaluators: list[Evaluator], layout: Layout) -> Evaluator:
        """Return the C code that computes the plan: the one entry of `evaluators`."""
        return evaluators[0]

    def planned_inputs(
        self,
        xi: Array,
        reference: ArrayLike | None,
        last_input: Array | None,
        disturbance: ArrayLike | None,
    ) -> Array:
        """Return the optimal inputs over the horizon for the window `xi`, as one flat vector."""
        return self.solve(xi, reference, last_input, disturbance).inputs.ravel("F")

    def optimum_at(self, parameter: Array, layout: Layout | None) -> Array:
        """Return what a law with this `layout` should give at `parameter`; `verify` asks this."""
        if layout is None:  # the law of `qp`
            return self.qp.solve(parameter).z
        return self.problem.optimum(layout, parameter)

"""What the three controllers have in common: their options, and how they learn."""

import copy
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import KW_ONLY, Field, dataclass, fields
from typing import Any, Literal, Self, cast, get_args

import control
import numpy as np
from numpy.typing import ArrayLike

from dpc.analysis.loop import linear_controller
from dpc.analysis.review import Review
from dpc.common.arrays import Array, as_count, as_switch
from dpc.common.display import Lines
from dpc.common.names import plain_names
from dpc.common.pickling import require_known_version, versioned
from dpc.controllers.interface import Controller
from dpc.controllers.migration import upgraded
from dpc.data.findings import Finding
from dpc.data.records import Data
from dpc.design.from_record import (
    late_signals,
    require_fit_for_records,
    source_of,
    unreached_bounds,
)
from dpc.design.load_design import WITHOUT_EFFECT, designed
from dpc.design.review import review_problem
from dpc.errors import DataError, warn
from dpc.firmware.writing import Evaluator
from dpc.formulation.option_checks import (
    as_blocks,
    as_covariance,
    as_deviations,
    as_peak,
    as_samples,
    as_signals,
    as_soft_weights,
    as_target,
    one_of,
    optional,
)
from dpc.formulation.options import Options, option, warn_if_doubtful
from dpc.formulation.printing import as_source
from dpc.formulation.weights import as_weight
from dpc.geometry.bounds import BoundsLike, as_limits
from dpc.identification.models import Estimator
from dpc.law.law import PiecewiseAffineLaw
from dpc.layout import Layout
from dpc.parametric.qp import ParametricQP
from dpc.prediction.multi_step import Order
from dpc.prediction.systems import Model
from dpc.problem.internal_model import InternalModel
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
        oldest first, with the channels of one sample together. At least the plant's lag.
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
        above the lag, and ``R=0``.
    affine : bool
        Learn the operating point from the record, along with the dynamics.
    order : int or "auto", optional
        The plant's order. By default it is read from exact data, and nothing is truncated on
        noisy data.
    feedthrough : bool, optional
        Whether u(k) acts on y(k). By default the data decide, for each output.
    estimator : {"auto", "one_step", "multi_step"}
        How a noisy record becomes a predictor: a one-step model run forward, which is right under
        feedback too; or a least-squares fit of each step. "auto" takes the second only for a
        record in open loop that it fits clearly better. `DeePCController` has only the second.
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
        disturbance.
    terminal_cost : "lqr" or matrix, optional
        "lqr" is the cost of all later samples without bounds. With a model it may be a matrix
        on x(horizon), measured from the steady state of the set point.
    terminal_set : "lqr", optional
        The plan must end where the feedback without bounds keeps every bound for ever.
    y_bounds_at : sequence of int, optional
        The samples at which `y_bounds` hold; all by default.
    current_output : bool
        u(k) answers y(k), measured just before, as a PID does. Calls then take it as `output`.
        The plant must have no direct term.
    max_sensitivity : float, optional
        With `offset_free`: `fit` designs how the window gives the state and the load, so that a
        load at the inputs is rejected as well as it can be while the sensitivity's peak stays below
        this. The answer to set points is unchanged. It needs `past` well above the lag.
    input_noise : float or one per input, optional
        For that design: the largest standard deviation of each input that the sensors' noise may
        cause. By default 1 % of the input's range.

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

    horizon: int = option(as_count, learning=True)
    past: int | None = option(optional(as_count), None, learning=True)
    _: KW_ONLY
    Q: ArrayLike = option(as_weight, 1)
    R: ArrayLike = option(as_weight, 0)
    R_rate: ArrayLike = option(as_weight, 0)
    u_bounds: BoundsLike = option(as_limits, None)
    y_bounds: BoundsLike = option(as_limits, None)
    du_bounds: BoundsLike = option(as_limits, None)
    soft_outputs: ArrayLike | None = option(optional(as_soft_weights), None)
    control_horizon: int | Sequence[int] | None = option(optional(as_blocks), None)
    offset_free: bool = option(as_switch, False, learning=True)
    affine: bool = option(as_switch, False, learning=True)
    order: Order = option(one_of(None, "auto", other=as_count), None, learning=True)
    feedthrough: bool | None = option(optional(as_switch), None, learning=True)
    estimator: Estimator = option(one_of(*get_args(Estimator)), "auto", learning=True)
    process_noise: ArrayLike | None = option(optional(as_covariance), None, learning=True)
    measurement_noise: ArrayLike | None = option(optional(as_covariance), None, learning=True)
    disturbances: Sequence[int | str] = option(as_signals, (), learning=True)
    unmeasured: Sequence[int | str] = option(as_signals, (), learning=True)
    input_target: ArrayLike | Literal["steady"] | None = option(
        one_of(None, "steady", other=as_target), None
    )
    terminal_cost: ArrayLike | Literal["lqr"] | None = option(
        one_of(None, "lqr", other=as_weight), None
    )
    terminal_set: Literal["lqr"] | None = option(one_of(None, "lqr"), None)
    y_bounds_at: Sequence[int] | None = option(optional(as_samples), None)
    current_output: bool = option(as_switch, False, learning=True)
    max_sensitivity: float | None = option(optional(as_peak), None)
    input_noise: ArrayLike | None = option(optional(as_deviations), None)

    def __post_init__(self) -> None:
        self._take_options({x.name: getattr(self, x.name) for x in self._declared()})
        warn_if_doubtful(self._options)

    def _declared(self) -> list[Field[Any]]:
        return [x for x in fields(self) if x.metadata]

    def _take_options(self, given: dict[str, Any]) -> None:
        """Check options that are new, and keep copies that the caller cannot change."""
        self._options: Options = (
            vars(self).get("_options", Options()).changed(self._declared(), given)
        )
        self._given: dict[str, Any] = vars(self).get("_given", {}) | copy.deepcopy(given)
        self._fitted: ControlProblem | None = None
        vars(self).update(copy.deepcopy(self._given))

    def __getstate__(self) -> dict[str, Any]:
        own = {"_options", "_fitted", "_given", *self._given}
        return versioned(
            options=self._given,
            learnt=self._fitted and self._fitted.learnt.as_plain(),
            attributes={name: x for name, x in vars(self).items() if name not in own},
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = state if "_given" not in state else upgraded(state)
        require_known_version(state)
        defaults = {x.name: x.default for x in self._declared()}
        self._take_options(defaults | state["options"])
        vars(self).update(state["attributes"])
        if state["learnt"] is not None:
            self._fitted = self._problem_for(InternalModel.from_plain(state["learnt"]))

    def __copy__(self) -> Self:
        twin = type(self).__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self.__dict__.get("_given", ()):
            raise AttributeError(f"{name} is fixed at construction; use replace({name}=…).")
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(map('='.join, self._settings()))})"

    def _settings(self) -> Lines:
        given = {x.name: as_source(self._given[x.name]) for x in self._declared()}
        return [
            (x.name, given[x.name])
            for x in self._declared()
            if given[x.name] != as_source(x.default)
        ]

    def fit(self, data: Data | Model) -> Self:
        """Learn from data, and return the controller. If this fails, nothing changes.

        Parameters
        ----------
        data : Trajectory, (u, y), TimeResponseData, or a list of these
            A list holds separate experiments. `MPCController` also takes a discrete-time
            ``StateSpace`` or ``TransferFunction``, or SciPy's ``dlti``.

        Raises
        ------
        DataError
            If the data are too short or do not excite the plant, or `past` is below the lag.

        Warns
        -----
        DataWarning
            For each `Finding` in the record. No sample is left out; see `RecordReport.usable`.
        """
        problem = self._prepared(self._learn(data))
        for finding in (
            *problem.learnt.diagnosis.findings,
            *late_signals(problem.learnt, self._options),
            *self._unreached_bounds(problem.learnt),
        ):
            warn(finding.message)
        self._fitted = problem
        return self

    def _unreached_bounds(self, learnt: InternalModel) -> list[Finding]:
        if not isinstance(learnt.source, list):
            return []
        return unreached_bounds(learnt.source, learnt.layout, self._options)

    def _prepared(self, learnt: InternalModel) -> ControlProblem:
        problem = self._problem_for(self._with_estimate(learnt))
        problem.prepare()
        return problem

    def replace(self, **options: Any) -> Self:
        """A new controller with these options changed, fitted if this one is.

        Weights, bounds, moves and terminal options keep what was learnt, and take little time.
        Other changes fit again to the same record or model. With `max_sensitivity`, all but a
        change of the outputs' or the rates' bounds design the estimate again.

        Raises
        ------
        DataError
            If that needs a record which was lost in pickling. A pickle keeps none for
            `MPCController`, or with `offset_free`.
        """
        for name in sorted(options.keys() - self._given.keys()):
            raise TypeError(f"{type(self).__name__} has no option {name!r}.")
        new = copy.copy(self)
        new._take_options(options)
        warn_if_doubtful(new._options)
        if self._fitted is None:
            return new
        learnt = self._fitted.learnt
        if touched := self._learnt_otherwise_by(new):
            if learnt.is_local:
                raise DataError(
                    f"A change of {', '.join(touched)} needs the record, and this controller is "
                    "one point of a schedule. Call replace on the ScheduledController."
                )
            if (source := source_of(learnt, self._options)) is None:
                raise DataError(
                    f"A change of {', '.join(touched)} needs the record, which this controller no "
                    "longer has: it was not kept in the pickle. Build a new controller, and fit it."
                )
            return new.fit(source)
        if not learnt.state_names:
            require_fit_for_records(new._options)
        keeps_estimate = options.keys() <= WITHOUT_EFFECT
        new._fitted = new._problem_for(learnt if keeps_estimate else new._with_estimate(learnt))
        new._fitted.check()
        if self._options.terminal_cost is not None:  # which had made up for a short horizon
            for finding in late_signals(learnt, new._options):
                warn(finding.message)
        for finding in new._unreached_bounds(learnt) if "u_bounds" in options else ():
            warn(finding.message)
        return new

    def _learnt_otherwise_by(self, other: "PredictiveController") -> list[str]:
        """The options for which `other` would have to learn again."""
        before, after = (x._learning_depends_on(self._problem().learnt) for x in (self, other))
        return [x for x in before if not np.array_equal(before[x], after[x])]

    def _learning_depends_on(self, learnt: InternalModel) -> dict[str, Any]:
        """All that `learnt` depends on, under the names of the options behind it."""
        found = {x.name: self._given[x.name] for x in self._declared() if x.metadata["learning"]}
        on_exact_data = learnt.data is not None and learnt.data.exact
        return found | {
            "the terminal options": on_exact_data and self._options.uses_model,
            "max_sensitivity": self._options.max_sensitivity is not None,
        }

    def _with_estimate(self, learnt: InternalModel) -> InternalModel:
        """With `max_sensitivity` that is designed, and depends on the weights."""
        return learnt if self._options.max_sensitivity is None else designed(learnt, self._options)

    @abstractmethod
    def _learn(self, data: Data | Model) -> InternalModel:
        """What `data` teach, found without changing the controller."""

    def _problem_for(self, learnt: InternalModel) -> ControlProblem:
        """The problem in this controller's own variables."""
        return ControlProblem(self._options, learnt)

    @property
    def qp(self) -> ParametricQP:
        """The `ParametricQP` for zero reference, in the controller's own variables.

        With a shorter `control_horizon` the variables are the free moves, and with
        `soft_outputs` the slacks follow them.
        """
        return self._problem().qp

    def linear_part(self) -> control.StateSpace:
        """The controller while no bound is active, as a system without any constant term.

        Its inputs are those of ``to_iosystem(reference=True)``, and its outputs are u. It
        includes the sign, so the loop closes with positive feedback.
        """
        layout = self.layout
        inputs = plain_names(sum(layout.port_names(reference=True), ()))
        system = linear_controller(self._problem().linear_gain(), layout)
        return system.as_control(
            layout.dt or True, inputs=inputs, outputs=plain_names(layout.input_names)
        )

    def review(self, plant: Model | Data | None = None) -> Review:
        """How fast, how robust and how noisy the loop is while no bound is active, and how surely.

        Parameters
        ----------
        plant : discrete-time model or record, optional
            With the signals of the record or model. By default the loop is closed around the
            best model that the record supports, and around others that fit it as well.
        """
        return review_problem(self._problem(), plant, copy.copy(self)._changed)

    def _changed(self, options: dict[str, Any]) -> ControlProblem:
        return self.replace(**options)._problem()

    def _problem(self) -> ControlProblem:
        return cast(ControlProblem, super()._problem())

    def _law_from(self, laws: list[PiecewiseAffineLaw]) -> PiecewiseAffineLaw:
        return laws[0]

    def _evaluator_from(self, evaluators: list[Evaluator], layout: Layout) -> Evaluator:
        return evaluators[0]

    def planned_inputs(
        self,
        xi: Array,
        reference: ArrayLike | None,
        last_input: Array | None,
        disturbance: ArrayLike | None,
    ) -> Array:
        """`plan`, with its first arguments one by one."""
        return self.solve(xi, reference, last_input, disturbance).inputs.ravel("F")

    def optimum_at(self, parameter: Array, layout: Layout | None) -> Array:
        """What a law with `layout` should give at its whole `parameter`; `verify` asks this."""
        if layout is None:  # the law of `qp`
            return self.qp.solve(parameter).z
        return self._problem().optimum(layout, parameter)

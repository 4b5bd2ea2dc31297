"""A controller for a nonlinear plant: linear ones at operating points, blended by a signal."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from itertools import cycle
from typing import Any, NoReturn, Self, cast

import numpy as np
from numpy.typing import ArrayLike

from dpc.analysis.review import Review
from dpc.common.arrays import Array, as_count
from dpc.common.display import Lines
from dpc.common.pickling import require_known_version, versioned
from dpc.controllers.base import PredictiveController
from dpc.controllers.interface import Controller
from dpc.controllers.mpc import MPCController
from dpc.controllers.reduced import ReducedDPCController
from dpc.data.records import Data
from dpc.design.design import as_source_of_design, options_that_need_refit, redesign
from dpc.errors import DataError, OptionError, warn
from dpc.firmware.schedule import scheduled
from dpc.firmware.writing import Evaluator
from dpc.formulation.printing import as_source
from dpc.identification.identification import Identification
from dpc.identification.placement import Points
from dpc.law.law import PiecewiseAffineLaw
from dpc.layout import Layout
from dpc.prediction.systems import Model, is_model
from dpc.scheduling.design import design_each_point, schedule_from_models, schedule_from_records
from dpc.scheduling.law import ScheduledLaw
from dpc.scheduling.problem import ScheduledProblem
from dpc.scheduling.review import review_schedule
from dpc.scheduling.schedule import Schedule, as_points

#: A schedule has at most this many operating points.
MOST_POINTS = 1000
#: The controllers of different points may differ in these options only.
PER_POINT_OPTIONS = (
    "Q",
    "R",
    "R_rate",
    "input_target",
    "terminal_cost",
    "order",
    "max_sensitivity",
    "input_noise",
    "input_travel",
    "price_weight",
)
_SEE_EACH_POINT = " Each of its controllers has one."


class ScheduledController(Controller[ScheduledLaw]):
    """Copies of a controller at several operating points of one measured signal.

    The input is a blend of the two nearest points' inputs, so it is continuous in that signal and
    keeps its bounds. Beyond the outer points, the outer controller acts alone. The methods are
    those of `PredictiveController`, and its options can be read back. Stability between the points
    is not guaranteed: use `review`, and `simulate` the moves that the plant will make.

    Parameters
    ----------
    controller : ReducedDPCController or MPCController, or one for each point
        Only its options are used. Several may differ in their weights, `input_target`,
        `terminal_cost`, `order`, `max_sensitivity` and `input_noise`. Unless it has `offset_free`,
        a fit to a record sets `affine`.
    by : str
        The name of an output, an input or a disturbance. Its newest known value counts.
    points : int or sequence of float, optional
        Their number, or their values. By default up to seven are placed where the record has
        samples, and closer together where the plant changes quickly.

    Examples
    --------
    >>> import control, dpc
    >>> models = {1: control.tf(0.1, [1, -0.9], 1), 5: control.tf(0.4, [1, -0.9], 1)}
    >>> plain = dpc.MPCController(3, 2, R_rate=1, u_bounds=(0, 10), offset_free=True)
    >>> controller = dpc.ScheduledController(plain, by="y[0]").fit(models)
    >>> controller.points.tolist(), controller.review().stable
    ([1.0, 5.0], True)
    """

    def __init__(
        self,
        controller: PredictiveController | Sequence[PredictiveController],
        by: str,
        points: int | ArrayLike | None = None,
    ) -> None:
        if not isinstance(by, str):
            raise TypeError(f'by must be the name of a signal, such as "y[0]", not {by!r}.')
        controllers = list(controller) if isinstance(controller, list | tuple) else [controller]
        self._templates = _as_templates(controllers)
        self._by = by
        self._asked_points = _checked_points(points, by, len(controllers))
        self._fitted: ScheduledProblem | None = None
        self._source: Any = None  # for `replace`; never pickled

    def __getattr__(self, name: str) -> Any:
        """Return the option `name`: one value if all points share it, and else a list by point."""
        templates = vars(self).get("_templates", ())
        if not templates or name not in templates[0].options.given:
            hint = _SEE_EACH_POINT if name in ("qp", "identification") else ""
            raise AttributeError(f"ScheduledController has no {name}.{hint}")
        values = [getattr(template, name) for template in templates]
        return values[0] if len(set(map(as_source, values))) == 1 else values

    def __setattr__(self, name: str, value: Any) -> None:
        """Set an attribute, unless `name` is an option: those are fixed at construction."""
        if "_templates" in vars(self) and name in self._templates[0].options.given:
            raise AttributeError(f"{name} is fixed at construction; use replace({name}=…).")
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        inner = repr(self._templates[0]) if len(self._templates) == 1 else repr(self._templates)
        points = f", points={as_source(self._asked_points)}" if self._asked_points else ""
        return f"ScheduledController({inner}, by={self._by!r}{points})"

    def _settings(self) -> Lines:
        """Return the rows of the controller's table: its class, signal, points and options."""
        points = str(self._asked_points)
        if self._fitted:
            points = ", ".join(f"{point:.4g}" for point in self.points)
        settings = (template.options.settings for template in self._templates)
        names = dict.fromkeys(name for changed in settings for name, _ in changed)
        options = [(name, as_source(getattr(self, name))) for name in names]
        kind = type(self._templates[0]).__name__
        return [("Controllers", kind), ("by", self._by), ("points", points), *options]

    def __getstate__(self) -> dict[str, Any]:
        """Return the state to pickle: the constructor's arguments, and any fitted controllers."""
        state = versioned(given=(self._templates, self._by, self._asked_points))
        if self._fitted is None:
            return state | {"schedule": None}
        return state | {
            "schedule": asdict(self._fitted.schedule),
            "controllers": self.controllers,
            "logged": self._fitted.logged,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Rebuild the controller from a pickled `state`; raise if a later release wrote it."""
        require_known_version(state)
        ScheduledController.__init__(self, *state["given"])
        if state["schedule"]:
            schedule = Schedule(**state["schedule"])
            problems = [controller.problem for controller in state["controllers"]]
            self._fitted = ScheduledProblem(schedule, problems, state["logged"])

    @property
    def by(self) -> str:
        """The name of the scheduling signal."""
        return self._by

    @property
    def problem(self) -> ScheduledProblem:
        """What the controller solves, for the library's own use. Raises unless it is fitted."""
        return cast(ScheduledProblem, super().problem)

    @property
    def points(self) -> Array:
        """The value of the scheduling signal at each operating point."""
        if self._fitted is None and isinstance(self._asked_points, tuple):
            return np.array(self._asked_points)
        return np.array(self.problem.schedule.points)

    @property
    def controllers(self) -> list[PredictiveController]:
        """The fitted controller at each operating point."""
        pairs = zip(cycle(self._templates), self.problem.at_points())
        return [template.solving(problem) for template, problem in pairs]

    def fit(self, data: Data | Identification | Mapping[float, Model]) -> Self:
        """Learn from records over the signal's range. If this fails, nothing changes.

        Parameters
        ----------
        data : records, as in `PredictiveController.fit`
            With `MPCController`, also a dict of discrete-time models by point.

        Raises
        ------
        DataError
            If the signal is unknown, has no sensor or hardly moved; or if the record has no samples
            or no excitation at a point that was given.

        Warns
        -----
        DataWarning
            For each `Finding` in the record, and if the plant's gain changes sign.
        """
        if is_model(data):
            raise DataError("One model is the same at every point; pass a dict of models by point.")
        options = [template.options for template in self._templates]
        source: Any
        if isinstance(data, Mapping):
            source = dict(data)
            problem, findings = schedule_from_models(options, source, self._by, self._asked_points)
        else:
            source = as_source_of_design(data, "reduced")
            problem, findings = schedule_from_records(options, source, self._by, self._asked_points)
        warn(*findings)
        self._fitted = problem
        self._source = source
        return self

    def solving(self, problem: ScheduledProblem, source: Any) -> Self:
        """Return a copy that solves `problem`, which came from `source`; for the library's use."""
        new = copy.copy(self)
        new._fitted = problem
        new._source = source
        return new

    def replace(self, **options: Any) -> "ScheduledController":
        """Return a new controller with these `options` changed at every point, fitted if this is.

        They may include `by` and `points`. See `PredictiveController.replace`.
        """
        by = options.pop("by", self._by)
        points = options.pop("points", self._asked_points)
        templates = [template.replace(**options) for template in self._templates]
        new = ScheduledController(templates, by, points)
        if self._fitted is None:
            return new
        schedule = self._fitted.schedule
        old = self._fitted.at_points()
        changed = [problem.options.changed(options) for problem in old]
        has_same_points = (new._by, new._asked_points) == (self._by, self._asked_points)
        if has_same_points and not any(map(options_that_need_refit, old, changed)):
            problems, findings = design_each_point(schedule, lambda i: redesign(old[i], changed[i]))
            warn(*findings)
            problem = ScheduledProblem(schedule, problems, self._fitted.logged)
            return new.solving(problem, self._source)
        if self._source is None:
            raise DataError(
                "This change needs the record, which the controller no longer has: it was not kept "
                "in the pickle. Build a new controller, and fit it."
            )
        return new.fit(self._source)

    def review(self, plant: Model | Data | Mapping[float, Model] | None = None) -> Review:
        """Review the loop at every point; return the worst, with all of them in `Review.points`.

        Parameters
        ----------
        plant : a record, a dict of models by point, or one model for all, optional
            By default each point's own best model, and others that fit the record there.
        """
        return review_schedule(self.problem, plant)

    def linear_part(self) -> NoReturn:
        """Raise DataError, since the linear controller differs from point to point."""
        raise DataError(f"A scheduled controller has no single linear part.{_SEE_EACH_POINT}")

    def _schedule(self) -> tuple[str | None, Sequence[float]]:
        """Return the scheduling signal and its value at each operating point."""
        return self._by, self.points.tolist()

    def _law_from(self, laws: list[PiecewiseAffineLaw]) -> ScheduledLaw:
        """Return the explicit law that blends the `laws` of all operating points."""
        return ScheduledLaw(self.problem.schedule, laws)

    def _evaluator_from(self, evaluators: list[Evaluator], layout: Layout) -> Evaluator:
        """Return the C code that blends the plans which the `evaluators` of the points compute."""
        return scheduled(evaluators, self._by, self.points, self.problem.schedule.terms(layout))


def _checked_points(points: int | ArrayLike | None, by: str, controllers: int) -> Points:
    """Check the `points` given for the signal `by`, against the number of `controllers`."""
    if points is None:
        return controllers if controllers > 1 else None
    checked: Points
    if np.ndim(points) == 0:
        checked = count = as_count(points, "points", 2, MOST_POINTS)
    else:
        checked = as_points(points, by)
        count = len(checked)
    if controllers not in (1, count):
        raise OptionError(f"There are {controllers} controllers, but points={points!r}.")
    return checked


def _as_templates(controllers: list[Any]) -> list[PredictiveController]:
    """Return unfitted copies of `controllers`; raise unless they can form one schedule."""
    if not controllers or not all(isinstance(c, PredictiveController) for c in controllers):
        raise TypeError(f"A schedule needs a controller, or one for each point: {controllers!r}.")
    first = controllers[0]
    for controller in controllers:
        if not isinstance(controller, ReducedDPCController | MPCController):
            raise OptionError(
                "DeePCController cannot be scheduled: it combines stretches of the whole record, "
                "and has no model for one point. Use ReducedDPCController."
            )
        if controller.terminal_set is not None:
            raise OptionError(
                "A terminal set guarantees nothing for a blend of two controllers, so a schedule "
                "refuses it. Drop terminal_set; terminal_cost may stay."
            )
        ours, theirs = first.options.given, controller.options.given
        different = [name for name in ours if as_source(ours[name]) != as_source(theirs.get(name))]
        if type(controller) is not type(first) or not set(different) <= set(PER_POINT_OPTIONS):
            raise OptionError(
                "The controllers of a schedule must be of one class, and may differ only in "
                f"{', '.join(PER_POINT_OPTIONS)}; these differ in {', '.join(different)}."
            )
    return [controller.solving(None) for controller in controllers]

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
from dpc.design.design import learnt_otherwise, redesign, source_in
from dpc.errors import DataError, OptionError, warn
from dpc.firmware.schedule import scheduled
from dpc.firmware.writing import Evaluator
from dpc.formulation.printing import as_source
from dpc.identification.identification import Identification
from dpc.identification.placement import Points
from dpc.law.law import PiecewiseAffineLaw
from dpc.layout import Layout
from dpc.prediction.systems import Model, is_model
from dpc.scheduling.design import designs_at, from_models, from_records
from dpc.scheduling.law import ScheduledLaw
from dpc.scheduling.problem import ScheduledProblem
from dpc.scheduling.review import review_schedule
from dpc.scheduling.schedule import Schedule, as_points

MOST_POINTS = 1000
#: The options in which the controllers of different points may differ.
OWN_TO_A_POINT = (
    *("Q", "R", "R_rate", "input_target", "terminal_cost"),
    *("order", "max_sensitivity", "input_noise", "price_weight"),
)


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
        given = list(controller) if isinstance(controller, list | tuple) else [controller]
        self._templates, self._by = _checked(given), by
        self._asked: Points = None
        if points is not None:
            counted = np.ndim(points) == 0
            self._asked = (
                as_count(points, "points", 2, MOST_POINTS) if counted else as_points(points, by)
            )
        if len(given) > 1:
            self._asked = self._asked or len(given)
            if len(given) != (np.size(self._asked) if np.ndim(self._asked) else self._asked):
                raise OptionError(f"There are {len(given)} controllers, but points={points!r}.")
        self._fitted: ScheduledProblem | None = None
        self._source: Any = None  # for `replace`; never pickled

    def __getattr__(self, name: str) -> Any:
        templates = vars(self).get("_templates", ())
        if not templates or name not in templates[0].options.given:
            hint = _AT_A_POINT if name in ("qp", "identification") else ""
            raise AttributeError(f"ScheduledController has no {name}.{hint}")
        values = [getattr(x, name) for x in templates]
        return values[0] if len(set(map(as_source, values))) == 1 else values

    def __setattr__(self, name: str, value: Any) -> None:
        if "_templates" in vars(self) and name in self._templates[0].options.given:
            raise AttributeError(f"{name} is fixed at construction; use replace({name}=…).")
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        inner = repr(self._templates[0]) if len(self._templates) == 1 else repr(self._templates)
        points = f", points={as_source(self._asked)}" if self._asked else ""
        return f"ScheduledController({inner}, by={self._by!r}{points})"

    def _settings(self) -> Lines:
        points = ", ".join(f"{x:.4g}" for x in self.points) if self._fitted else str(self._asked)
        names = dict.fromkeys(name for x in self._templates for name, _ in x.options.settings)
        options = [(name, as_source(getattr(self, name))) for name in names]
        kind = type(self._templates[0]).__name__
        return [("Controllers", kind), ("by", self._by), ("points", points), *options]

    def __getstate__(self) -> dict[str, Any]:
        state, fitted = versioned(given=(self._templates, self._by, self._asked)), self._fitted
        if fitted is None:
            return state | {"schedule": None}
        return state | {
            "schedule": asdict(fitted.schedule),
            "controllers": self.controllers,
            "logged": fitted.logged,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        require_known_version(state)
        ScheduledController.__init__(self, *state["given"])
        if state["schedule"]:
            problems = [x.problem for x in state["controllers"]]
            self._fitted = ScheduledProblem(
                Schedule(**state["schedule"]), problems, state["logged"]
            )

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
        """Its value at each operating point."""
        if self._fitted is None and isinstance(self._asked, tuple):
            return np.array(self._asked)
        return np.array(self.problem.schedule.points)

    @property
    def controllers(self) -> list[PredictiveController]:
        """The fitted controller at each point."""
        each = zip(cycle(self._templates), self.problem.at_points())
        return [template.solving(problem) for template, problem in each]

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
        source: Any = dict(data) if isinstance(data, Mapping) else source_in(data, "reduced")
        learn = from_models if isinstance(data, Mapping) else from_records
        problem, findings = learn(
            [x.options for x in self._templates], source, self._by, self._asked
        )
        warn(*findings)
        self._fitted, self._source = problem, source
        return self

    def solving(self, problem: ScheduledProblem, source: Any) -> Self:
        """A copy that has this `problem`, which is from `source`; for the library's own use."""
        new = copy.copy(self)
        new._fitted, new._source = problem, source
        return new

    def replace(self, **options: Any) -> "ScheduledController":
        """A new one with these options changed at every point, fitted if this one is.

        They may include `by` and `points`. See `PredictiveController.replace`.
        """
        where: dict[str, Any] = {"by": self._by, "points": self._asked}
        where |= {name: options.pop(name) for name in list(where) if name in options}
        templates = [x.replace(**options) for x in self._templates]
        new = ScheduledController(templates, **where)
        if self._fitted is None:
            return new
        schedule, old = self._fitted.schedule, self._fitted.at_points()
        changed = [x.options.changed(options) for x in old]
        is_same = (new._by, new._asked) == (self._by, self._asked)
        if is_same and not any(map(learnt_otherwise, old, changed)):
            problems, findings = designs_at(schedule, lambda i: redesign(old[i], changed[i]))
            warn(*findings)
            return new.solving(
                ScheduledProblem(schedule, problems, self._fitted.logged), self._source
            )
        if self._source is None:
            raise DataError(
                "This change needs the record, which the controller no longer has: it was not kept "
                "in the pickle. Build a new controller, and fit it."
            )
        return new.fit(self._source)

    def review(self, plant: Model | Data | Mapping[float, Model] | None = None) -> Review:
        """The worst over the operating points, and each one's in `Review.points`.

        Parameters
        ----------
        plant : a record, a dict of models by point, or one model for all, optional
            By default each point's own best model, and others that fit the record there.
        """
        return review_schedule(self.problem, plant)

    def linear_part(self) -> NoReturn:
        """Refused, since it differs from point to point."""
        raise DataError(f"A scheduled controller has no single linear part.{_AT_A_POINT}")

    def _law_from(self, laws: list[PiecewiseAffineLaw]) -> ScheduledLaw:
        return ScheduledLaw(self.problem.schedule, laws)

    def _evaluator_from(self, evaluators: list[Evaluator], layout: Layout) -> Evaluator:
        return scheduled(evaluators, self._by, self.points, self.problem.schedule.terms(layout))


_AT_A_POINT = " Each of its controllers has one."


def _checked(controllers: list[Any]) -> list[PredictiveController]:
    if not controllers or not all(isinstance(x, PredictiveController) for x in controllers):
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
        own, other = first.options.given, controller.options.given
        different = [x for x in own if as_source(own[x]) != as_source(other.get(x))]
        if type(controller) is not type(first) or not set(different) <= set(OWN_TO_A_POINT):
            raise OptionError(
                "The controllers of a schedule must be of one class, and may differ only in "
                f"{', '.join(OWN_TO_A_POINT)}; these differ in {', '.join(different)}."
            )
    return [x.solving(None) for x in controllers]

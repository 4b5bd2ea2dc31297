"""From a record to a tuned controller in one call."""

from typing import Any

from dpc.common.arrays import as_positive
from dpc.common.progress import Progress
from dpc.controllers.base import PredictiveController
from dpc.controllers.inside import options_of
from dpc.controllers.mpc import MPCController
from dpc.controllers.reduced import ReducedDPCController
from dpc.data.records import Data
from dpc.errors import DataError, OptionError, warn
from dpc.geometry.bounds import BoundsLike
from dpc.prediction.systems import Model, is_model
from dpc.scheduling.controller import ScheduledController
from dpc.tuning.moves import Choices, affordable_noise
from dpc.tuning.over_range import tuned_schedule
from dpc.tuning.search import Search
from dpc.tuning.soft_bounds import soft_bounds
from dpc.tuning.survey import Survey
from dpc.tuning.trust import first_trusted

#: A loop that settles this many times as slowly as was asked earns a warning.
LATE = 1.3


def tune(
    data: Data | Model,
    u_bounds: BoundsLike,
    *,
    max_sensitivity: float = 1.6,
    settling_time: float | None = None,
    schedule_by: str | None = "auto",
    progress: bool | None = None,
    **options: Any,
) -> PredictiveController | ScheduledController:
    """A fitted controller that rejects loads as well as robustness and noise allow.

    It chooses the window, the horizon, the blocks of moves, the order, the weights and how firm any
    `y_bounds` are. The result has `offset_free`, and `current_output` unless the plant has a direct
    term. Its ``repr`` is the call that builds it again.

    Parameters
    ----------
    data : record or discrete-time model
        As in `PredictiveController.fit`. Bad readings are left out, with a warning.
    u_bounds : bounds
        They must be finite.
    max_sensitivity : float
        The limit on the sensitivity's peak: 1.4 is cautious, and 2 is bold.
    settling_time : float, optional
        Asks for a gentler answer to set points; in the unit of the sample time.
    schedule_by : "auto", None or a signal's name
        "auto" schedules if the report finds the plant nonlinear, and says so. None never does.
    progress : bool, optional
        Whether to show a bar; by default where a person is watching. False also silences the line
        that says that the controller was scheduled.
    **options
        Any of `PredictiveController`'s, such as `y_bounds` or `input_noise`. They are kept.

    Returns
    -------
    ReducedDPCController, or a ScheduledController of them; MPCController for a model

    Raises
    ------
    DataError
        If the review trusts no controller from this record. It says what the record lacks.

    Warns
    -----
    DataWarning
        If a limit is out of reach, as `max_sensitivity` may be on an unstable plant.

    Examples
    --------
    >>> import control, dpc
    >>> plant = control.tf(0.1, [1, -0.9], 1)
    >>> controller = dpc.tune(plant, u_bounds=(-5, 5), past=8)
    >>> controller.review().sensitivity < 1.65
    True
    """
    if not isinstance(schedule_by, str | None):
        raise TypeError(f'schedule_by must be "auto", None or a name, not {schedule_by!r}.')
    if is_model(data) and schedule_by not in ("auto", None):
        raise DataError("A model is the same at every level, so schedule_by needs a record.")
    if settling_time is not None and "R_rate" in options:
        raise OptionError("settling_time is met by choosing R_rate; give only one of the two.")
    asked = None if settling_time is None else as_positive(settling_time, "settling_time")
    given: Choices = {"offset_free": True, "u_bounds": u_bounds} | options
    given["max_sensitivity"] = as_positive(max_sensitivity, "max_sensitivity")
    kind = MPCController if is_model(data) else ReducedDPCController
    stand_ins: Choices = {"horizon": 2000, "past": 2, "R_rate": 1}
    bar = Progress("Tuning", "fits", None, progress)
    checked = options_of(kind(**stand_ins | given))
    if not checked.Q.matrix.any():
        raise DataError(
            "Q is zero, and tune judges a loop by its weighted outputs. Weight one of them, with a "
            "set point within its bounds; or build a controller by hand."
        )
    survey = Survey.of(data, checked)
    given = {"current_output": not survey.plant.D.any() and not options.get("feedthrough")} | given
    given = {"affine": True} | given if kind is ReducedDPCController else given
    if "R_rate" in options and options.get("input_noise") is None:
        given["input_noise"] = affordable_noise(survey, options)
    dt = 1.0 if survey.plant.dt is True else survey.plant.dt
    if (by := schedule_by) == "auto":
        by = survey.nonlinear.signal if survey.nonlinear else None
    may_wait = given["current_output"] and "current_output" not in options
    controller: PredictiveController | ScheduledController
    try:
        if by is not None:
            controller = tuned_schedule(survey, given, by, asked and asked / dt, bar)
        else:
            trials = Search(survey, given, asked and asked / dt, bar).ranked()
            controller = first_trusted(trials, survey, may_wait)
            if options_of(controller).y_bounds.is_given:
                controller = controller.replace(**soft_bounds(controller, survey, given).options)
    finally:
        bar.close()
    if survey.nonlinear and schedule_by is None:
        warn(f"schedule_by=None gives one linear controller. {survey.nonlinear}")
    if (
        isinstance(controller, ScheduledController)
        and schedule_by == "auto"
        and progress is not False
    ):
        print(
            f"The plant changes with {by}, so tune scheduled it at {len(controller.points)} points."
        )
    if may_wait and not controller.current_output:
        warn(
            "The record is too weak to trust a controller that answers y(k) at once, so this one "
            "has current_output=False. A longer record or a larger test signal would allow it."
        )
    if survey.oversampled:
        warn(survey.oversampled.message)
    if asked and (taken := controller.review().settling_time.max()) > LATE * asked:
        warn(
            f"settling_time={asked:g} is out of reach within max_sensitivity and input_noise: the "
            f"loop settles in {taken:.3g}."
        )
    return controller

"""From a record to a tuned controller in one call."""

import contextlib
from dataclasses import replace
from functools import partial
from typing import Any

import control
from numpy.typing import ArrayLike

from dpc.common.arrays import as_count, as_positive
from dpc.common.names import as_chosen
from dpc.common.progress import Progress
from dpc.controllers.base import PredictiveController
from dpc.controllers.mpc import MPCController
from dpc.controllers.reduced import ReducedDPCController
from dpc.data.records import Data, as_records
from dpc.design.review import own_performance
from dpc.errors import DataError, LimitError, OptionError, warn
from dpc.formulation.weights import as_weight
from dpc.geometry.bounds import BoundsLike, as_limits
from dpc.identification.identification import Identification
from dpc.identification.identify import cut_readings
from dpc.identification.structure import MOST_PAIRS_OF_SIGNALS, structured
from dpc.prediction.systems import Model, discrete_system, is_model, sampled_system
from dpc.scheduling.controller import ScheduledController
from dpc.tuning.limits import design_for_limits, implied_options
from dpc.tuning.moves import affordable_noise
from dpc.tuning.over_range import tuned_schedule
from dpc.tuning.search import best_design
from dpc.tuning.small_laws import Tuned, with_small_law
from dpc.tuning.task import STAND_INS, Choices, Task, checked_options
from dpc.tuning.zones import zone_design

#: A loop that settles this many times as slowly as was asked earns a warning.
LATE = 1.3


def tune(
    data: Data | Identification | Model,
    u_bounds: BoundsLike,
    *,
    max_sensitivity: float = 1.6,
    settling_time: float | None = None,
    schedule_by: str | None = "auto",
    progress: bool | None = None,
    sample_time: float | None = None,
    initial_input: ArrayLike | None = None,
    max_regions: int | None = None,
    reference_bounds: BoundsLike = None,
    **options: Any,
) -> PredictiveController | ScheduledController:
    """A fitted controller that rejects loads as well as robustness and noise allow.

    It identifies a model from the record, and chooses the window, the horizon, the blocks of moves,
    the order and the weights. For `y_bounds`, `du_bounds`, `prices` and spare inputs it chooses
    what keeps them, and tries that on large steps. With ``Q=0`` it only keeps the band.

    The result has `offset_free`, except where prices within a band do better without; and
    `current_output` unless the plant has a direct term. Its ``repr`` is the call that builds it
    again.

    Parameters
    ----------
    data : record, Identification or model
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
    sample_time : float, optional
        The controller's, if not the record's or the model's. A continuous-time model needs it.
    initial_input : float or one per input, optional
        The plant rested at this input before the record began.
    max_regions : int, optional
        The moves and the bounded samples are kept so few that
        ``explicit(reference_bounds=…).first_input()`` has at most so many regions.
    reference_bounds : bounds, optional
        Those for which the regions are counted; by default any set point.
    **options
        Any of `PredictiveController`'s, such as `y_bounds` or `input_noise`. They are kept.

    Returns
    -------
    ReducedDPCController, or a ScheduledController of them; MPCController for a model

    Raises
    ------
    DataError
        If the review trusts no controller from this record. It says what the record lacks.
    LimitError
        If `max_regions` cannot be met. It names the least count that was found.

    Warns
    -----
    DataWarning
        If a limit is out of reach, as `max_sensitivity` may be on an unstable plant, or if large
        steps pass one.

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
    peak = as_positive(max_sensitivity, "max_sensitivity")
    bar = Progress("Tuning", "designs", None, progress)
    is_zone = not as_weight(options.get("Q", 1), "Q").matrix.any()
    if is_zone and (
        asked or schedule_by not in ("auto", None) or given.get("input_noise") is not None
    ):
        raise OptionError(
            "Q is zero, so there is no set point for settling_time, input_noise or schedule_by to "
            "tune for. Leave them unset, or weight an output."
        )
    if max_regions is not None:
        as_count(max_regions, "max_regions")
        as_limits(reference_bounds, "reference_bounds")
        if is_zone:
            raise OptionError("A band needs many moves, so Q=0 has no small law. Drop max_regions.")
    elif reference_bounds is not None:
        raise OptionError("reference_bounds is for counting regions; give max_regions too.")
    given |= {} if is_zone else {"max_sensitivity": peak}
    checked_options(data, STAND_INS | given)
    task = _task(_plant_in(data, given, schedule_by, sample_time, initial_input), given, asked)
    found = {x.kind: x for x in getattr(task.source, "findings", ())}
    nonlinear = found.get("nonlinear")
    may_wait = task.given["current_output"] and "current_output" not in options
    by = (nonlinear.signal if nonlinear else None) if schedule_by == "auto" else schedule_by

    def tuned(task: Task) -> Tuned:
        if by is not None and not is_zone:
            return tuned_schedule(task, by, bar)
        if is_zone:
            designed = zone_design(
                task, peak, options.keys().isdisjoint({"offset_free", "estimator"})
            )
        else:
            designed = design_for_limits(
                task, partial(best_design, progress=bar, may_wait=may_wait)
            )
        designed.problem.prepare()
        kind = MPCController if is_model(data) else ReducedDPCController
        return kind(**designed.problem.options.given).solving(designed.problem), designed.findings

    with contextlib.closing(bar):
        if max_regions is None:
            controller, findings = tuned(task)
        else:
            controller, findings = with_small_law(task, tuned, max_regions, reference_bounds)
    warn(*findings, *([found["oversampled"]] if "oversampled" in found else []))
    if nonlinear and (schedule_by is None or is_zone):
        warn(f"{'Q=0' if is_zone else 'schedule_by=None'} gives one linear controller. {nonlinear}")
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
    if asked:
        taken = max(own_performance(x).settling.max() for x in controller.problem.at_points())
        if (taken := taken * (controller.layout.dt or 1)) > LATE * asked:
            warn(
                f"settling_time={asked:g} is out of reach within max_sensitivity and input_noise: "
                f"the loop settles in {taken:.3g}."
            )
    return controller


def _plant_in(
    data: Data | Identification | Model,
    given: Choices,
    schedule_by: str | None,
    sample_time: float | None,
    initial_input: ArrayLike | None,
) -> Identification | control.StateSpace:
    """The model or the identification, at the controller's sample time."""
    dt = None if sample_time is None else as_positive(sample_time, "sample_time")
    if is_model(data):
        if initial_input is not None:
            raise DataError(
                "initial_input says how a record began, and a model has none; leave it unset."
            )
        system = discrete_system(data) if dt is None else sampled_system(data, dt)
        _require_few_signals(system.ninputs, system.noutputs, given)
        return system
    data = data if isinstance(data, Identification) else as_records(data)
    first = (data.records if isinstance(data, Identification) else data)[0]
    _require_few_signals(len(first.inputs), len(first.outputs), given)
    found = Identification.cleaned(data)
    is_chosen = found is data and initial_input is None  # by whoever identified it
    found = found.disturbed_by(as_chosen(given.get("disturbances"), "disturbances"))
    method = given.get("estimator", "auto")
    for_arx = (
        given.get("order") is not None
        or given.get("feedthrough")
        or schedule_by not in ("auto", None)
    )
    if for_arx or method != "auto":
        found = structured(found, "process" if method == "process" else "arx", initial_input)
    elif not is_chosen:
        found = structured(found, "auto", initial_input)
    if not (isinstance(data, Identification) and data.left_out):
        warn(*cut_readings(found, "tune"))
    return found if dt is None else found.resampled(dt)


def _require_few_signals(inputs: int, outputs: int, given: Choices) -> None:
    inputs -= len(as_chosen(given.get("disturbances"), "disturbances"))
    if inputs * outputs > MOST_PAIRS_OF_SIGNALS:
        raise LimitError(
            f"tune would take hours for {inputs} inputs and {outputs} outputs; its limit is "
            f"{MOST_PAIRS_OF_SIGNALS} pairs of them. Tune groups of loops apart, or build a "
            "controller by hand."
        )


def _task(
    source: Identification | control.StateSpace, given: Choices, settling_time: float | None
) -> Task:
    """This completes the `given` options from what is known of the plant."""
    if isinstance(source, Identification):
        given = {"affine": True, "disturbances": source.disturbances} | given
        given |= {"estimator": "process"} if source.process else {}
    task = Task.from_source(source, given, settling_time and settling_time / float(source.dt or 1))
    given = {"current_output": not task.plant.D.any() and not given.get("feedthrough")} | given
    if "max_sensitivity" not in given:
        return replace(task, given=given)
    given = implied_options(task) | given
    if "R_rate" in given and given.get("input_noise") is None:
        given["input_noise"] = affordable_noise(task)
    return replace(task, given=given)

"""From a record to a tuned controller in one call."""

import contextlib
from functools import partial
from typing import Any

from numpy.typing import ArrayLike

from dpc.common.arrays import as_count, as_positive
from dpc.common.progress import Progress
from dpc.controllers.base import PredictiveController
from dpc.controllers.mpc import MPCController
from dpc.controllers.reduced import ReducedDPCController
from dpc.data.records import Data
from dpc.design.design import Design
from dpc.errors import DataError, OptionError, warn
from dpc.formulation.weights import as_weight
from dpc.geometry.bounds import BoundsLike, as_limits
from dpc.identification.identification import Identification
from dpc.identification.knowledge import KnownEffects, Outputs
from dpc.prediction.systems import Model, is_model
from dpc.scheduling.controller import ScheduledController
from dpc.tuning.limits import design_for_limits
from dpc.tuning.over_range import tune_schedule
from dpc.tuning.search import best_design
from dpc.tuning.settling import (
    as_settling_times,
    settling_messages,
    with_settling_time_named,
    with_settling_times,
)
from dpc.tuning.small_laws import Tuned, tune_for_small_law
from dpc.tuning.source import identification_to_tune, make_task, model_to_tune
from dpc.tuning.surge import as_largest_loads, design_for_largest_load
from dpc.tuning.task import STAND_INS, Choices, Task, checked_options
from dpc.tuning.zones import design_for_band

#: This is the default limit on the sensitivity's peak.
USUAL_PEAK = 1.6


def tune(
    data: Data | Identification | Model,
    u_bounds: BoundsLike,
    *,
    max_sensitivity: float = USUAL_PEAK,
    settling_time: ArrayLike | None = None,
    schedule_by: str | None = "auto",
    progress: bool | None = None,
    sample_time: float | None = None,
    initial_input: ArrayLike | None = None,
    max_regions: int | None = None,
    reference_bounds: BoundsLike = None,
    integrating: Outputs | None = None,
    known: KnownEffects | None = None,
    largest_load: ArrayLike | None = None,
    **options: Any,
) -> PredictiveController | ScheduledController:
    """Return a fitted controller that rejects loads as well as robustness and noise allow.

    It identifies a model from the record, and chooses the window, the horizon, the blocks of moves,
    the order and the weights. For `y_bounds`, `du_bounds`, `prices` and spare inputs it chooses
    what keeps them, and tries that on large steps. Last it simulates ordinary service, with the
    record's noise and a load, and mends what that shows. With ``Q=0`` it only keeps the band.

    The result has `offset_free`, except where prices within a band do better without; and
    `current_output` unless the plant has a direct term. Its ``repr`` is the call that builds it
    again.

    Parameters
    ----------
    data : record, Identification or model
        As in `PredictiveController.fit`. Bad readings are left out, with a warning.
    u_bounds : bounds
        They must leave each input a finite range. A `Polyhedron` lets inputs share a budget.
    max_sensitivity : float
        The limit on the sensitivity's peak: 1.4 is cautious, and 2 is bold.
    settling_time : float or one per output, optional
        Asks for a gentler answer to set points; in the unit of the sample time. Several times are
        met by choosing `Q`, so a given `Q` may then hold only ones and zeros.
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
        ``explicit(reference_bounds=…).first_input()`` has at most this many regions.
    reference_bounds : bounds, optional
        Those for which the regions are counted; by default any set point.
    integrating, known : optional
        What you know of the plant behind a record, as in `identify`.
    largest_load : float or one per input, optional
        With ``Q=0``: the step in the load, in the input's unit, that may use the whole band. The
        inputs then move as gently as that allows.
    **options
        Any of `PredictiveController`'s, such as `y_bounds` or `input_travel`. They are kept.
        Without `input_noise`, `input_travel` is by default 0.4 % of each input's range.

    Returns
    -------
    ReducedDPCController, or a ScheduledController of them
        For a model, and with `largest_load`, it is an `MPCController`.

    Raises
    ------
    DataError
        If the review trusts no controller from this record. It says what the record lacks.
    LimitError
        If `max_regions` cannot be met. It names the least count that was found.

    Warns
    -----
    DataWarning
        If a limit is out of reach, as `max_sensitivity` may be on an unstable plant, or if a
        simulation passes one, leaves an offset or runs away. It also gives the warnings of
        `identify`.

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
    names_a_signal = schedule_by not in ("auto", None)
    said_of_plant = {"initial_input": initial_input, "integrating": integrating, "known": known}
    if is_model(data):
        _refuse_record_arguments(names_a_signal, said_of_plant)
    if settling_time is not None and "R_rate" in options:
        raise OptionError("settling_time is met by choosing R_rate; give only one of the two.")
    settling_times = None if settling_time is None else as_settling_times(settling_time)
    peak = as_positive(max_sensitivity, "max_sensitivity")
    dt = None if sample_time is None else as_positive(sample_time, "sample_time")
    keeps_band_only = not as_weight(options.get("Q", 1), "Q").matrix.any()
    given: Choices = {"offset_free": True, "u_bounds": u_bounds} | options
    if not keeps_band_only:
        given["max_sensitivity"] = peak
    elif names_a_signal or any(
        value is not None
        for value in (settling_time, given.get("input_noise"), given.get("input_travel"))
    ):
        raise OptionError(
            "Q is zero, so there is no set point for settling_time, input_noise, input_travel or "
            "schedule_by to tune for. Leave them unset, or weight an output."
        )
    loads = None if largest_load is None else as_largest_loads(largest_load, given, keeps_band_only)
    if loads is not None and peak != USUAL_PEAK:
        raise OptionError(
            "largest_load decides how the inputs move, so max_sensitivity has no effect beside it. "
            "Leave that unset."
        )
    _check_region_arguments(max_regions, reference_bounds, keeps_band_only)
    checked_options(data, STAND_INS | given)

    if is_model(data):
        source = model_to_tune(data, given, dt)
    else:
        with contextlib.closing(Progress("Identifying", "outputs", None, progress)) as bar:
            source = identification_to_tune(data, given, dt, said_of_plant, names_a_signal, bar)
    task = make_task(source, given)
    if settling_times is not None:
        task = with_settling_times(task, settling_times)
    nonlinear = task.finding("nonlinear")
    by = nonlinear.signal if nonlinear and schedule_by == "auto" else None
    by = schedule_by if names_a_signal else by
    may_drop_current_output = task.given["current_output"] and "current_output" not in options
    bar = Progress("Tuning", "designs", None, progress)

    def tune_task(task: Task) -> Tuned:
        if loads is not None:
            return _as_controller(design_for_largest_load(task, loads))
        if keeps_band_only:
            may_drop_offset_free = options.keys().isdisjoint({"offset_free", "estimator"})
            return _as_controller(design_for_band(task, peak, may_drop_offset_free))
        if by is not None:
            return tune_schedule(task, by, bar)
        search = partial(best_design, progress=bar, may_drop_current_output=may_drop_current_output)
        return _as_controller(design_for_limits(task, search))

    with contextlib.closing(bar):
        if max_regions is None:
            controller, findings = tune_task(task)
        else:
            controller, findings = tune_for_small_law(
                task, tune_task, max_regions, reference_bounds
            )

    if task.may_lower_travel:  # the default is an aim, and the review says what was reached
        findings = [finding for finding in findings if finding.kind != "input_travel"]
    elif settling_times is not None:
        findings = [with_settling_time_named(finding) for finding in findings]
    oversampled = task.finding("oversampled")
    warn(*findings, *([oversampled] if oversampled else []))
    if isinstance(controller, ScheduledController):
        if not names_a_signal and progress is not False:
            points = len(controller.points)
            print(f"The plant changes with {by}, so tune scheduled it at {points} points.")
    elif nonlinear:
        cause = "Q=0" if keeps_band_only else "schedule_by=None"
        warn(f"{cause} gives one linear controller. {nonlinear}")
    if may_drop_current_output and not controller.current_output:
        warn(
            "The record is too weak to trust a controller that answers y(k) at once, so this one "
            "has current_output=False. A longer record or a larger test signal would allow it."
        )
    if settling_times is not None:
        warn(*settling_messages(controller.problem.at_points(), settling_times))
    return controller


def _refuse_record_arguments(names_a_signal: bool, said_of_plant: dict[str, Any]) -> None:
    """Raise DataError if a user who gave a model also gave an argument that is about a record."""
    if names_a_signal:
        raise DataError("A model is the same at every level, so schedule_by needs a record.")
    for name, value in said_of_plant.items():
        if value is not None:
            raise DataError(f"{name} helps to fit a record, and this is a model; leave it unset.")


def _check_region_arguments(
    max_regions: int | None, reference_bounds: BoundsLike, keeps_band_only: bool
) -> None:
    """Raise unless `max_regions` and `reference_bounds` are valid, and suit the controller."""
    if max_regions is None:
        if reference_bounds is not None:
            raise OptionError("reference_bounds is for counting regions; give max_regions too.")
        return
    as_count(max_regions, "max_regions")
    as_limits(reference_bounds, "reference_bounds")
    if keeps_band_only:
        raise OptionError("A band needs many moves, so Q=0 has no small law. Drop max_regions.")


def _as_controller(designed: Design) -> Tuned:
    """Return the public controller that solves a design's problem, and the design's findings."""
    problem = designed.problem
    problem.prepare()
    kind = MPCController if problem.options.scheme == "mpc" else ReducedDPCController
    return kind(**problem.options.given).solving(problem), designed.findings

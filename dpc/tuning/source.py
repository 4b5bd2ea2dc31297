"""From what a user hands to `tune` to the plant that is tuned for, and to the task."""

from dataclasses import replace
from typing import Any

import control
import numpy as np

from dpc.common.arrays import Array
from dpc.common.names import as_chosen, places_among
from dpc.common.progress import Progress
from dpc.data.records import Data, as_records
from dpc.errors import LimitError, OptionError, warn
from dpc.identification.identification import Identification
from dpc.identification.knowledge import Given
from dpc.identification.preparation import (
    identify_without_bad_readings,
    left_out_messages,
    resampled,
    with_disturbances,
)
from dpc.identification.structure import MOST_PAIRS_OF_SIGNALS, Structure, select_structure
from dpc.prediction.systems import Model, discrete_system, sampled_system
from dpc.tuning.limits import implied_options
from dpc.tuning.moves import affordable_noise
from dpc.tuning.task import Choices, Task, checked_delay, rounded

#: By default, noise may move an input by this share of its range from one sample to the next.
USUAL_TRAVEL_SHARE = 0.004


def model_to_tune(model: Model, given: Choices, dt: float | None) -> control.StateSpace:
    """Return `model` as a checked discrete-time system, with the sample time `dt` if set."""
    if dt is None and isinstance(model, control.TransferFunction) and model.isdtime(strict=True):
        checked_delay(_relative_degrees(model, given), given, float(model.dt))
    system = discrete_system(model) if dt is None else sampled_system(model, dt)
    _require_few_signals(system.ninputs, system.noutputs, given)
    return system


def _relative_degrees(model: control.TransferFunction, given: Choices) -> Array:
    """Return the delay of each commanded channel of a discrete `model`, without realising it."""
    delays = np.full((model.noutputs, model.ninputs), np.inf)
    for j, i in np.ndindex(delays.shape):
        if np.any(model.num[j][i]):
            delays[j, i] = len(model.den[j][i]) - len(model.num[j][i])
    chosen = as_chosen(given.get("disturbances"), "disturbances")
    delays[:, list(places_among(chosen, model.input_labels, "disturbances", "input"))] = np.inf
    return delays


def identification_to_tune(
    data: Data | Identification,
    given: Choices,
    dt: float | None,
    said_of_plant: dict[str, Any],
    is_scheduled: bool,
    progress: Progress,
) -> Identification:
    """Identify `data` with the kind of model that `given` options need, at the sample time `dt`.

    `said_of_plant` holds the arguments initial_input, integrating and known. `is_scheduled` says
    that the user named a signal to schedule by. This warns of bad readings.
    """
    data = data if isinstance(data, Identification) else as_records(data)
    first = (data.records if isinstance(data, Identification) else data)[0]
    _require_few_signals(len(first.inputs), len(first.outputs), given)
    beside_records = Given.from_arguments(first, **said_of_plant)
    cleaned = identify_without_bad_readings(data)
    identification = with_disturbances(
        cleaned, as_chosen(given.get("disturbances"), "disturbances")
    )
    structure = _needed_structure(given, is_scheduled)
    if structure == "arx" and beside_records:
        raise OptionError(
            f"{beside_records.names[0]} needs a model of lags and dead times, which order, "
            "feedthrough, schedule_by and another estimator rule out. Leave those unset."
        )
    was_chosen = cleaned is data and not beside_records  # by whoever identified it
    if structure != "auto" or not was_chosen:
        identification = select_structure(identification, structure, progress, beside_records)
    if not (isinstance(data, Identification) and data.left_out):
        warn(*left_out_messages(identification, "tune"))
    return identification if dt is None else resampled(identification, dt)


def _needed_structure(given: Choices, is_scheduled: bool) -> Structure:
    """Return the kind of model that the `given` options or a schedule call for; else "auto"."""
    estimator = given.get("estimator", "auto")
    if estimator == "process":
        return "process"
    needs_arx = given.get("order") is not None or given.get("feedthrough") or is_scheduled
    return "arx" if needs_arx or estimator != "auto" else "auto"


def _require_few_signals(inputs: int, outputs: int, given: Choices) -> None:
    """Raise LimitError if there are too many pairs of commanded `inputs` and `outputs` to tune."""
    commanded = inputs - len(as_chosen(given.get("disturbances"), "disturbances"))
    if commanded * outputs > MOST_PAIRS_OF_SIGNALS:
        raise LimitError(
            f"tune would take hours for {commanded} inputs and {outputs} outputs; its limit is "
            f"{MOST_PAIRS_OF_SIGNALS} pairs of them. Tune groups of loops apart, or build a "
            "controller by hand."
        )


def make_task(source: Identification | control.StateSpace, given: Choices) -> Task:
    """Return the task of tuning for `source`, with `given` completed by the options it implies."""
    if isinstance(source, Identification):
        given = {"affine": True, "disturbances": source.disturbances} | given
        given |= source.model.refit_options  # so that the controller's repr builds it again
    task = Task.from_source(source, given)
    has_direct_term = task.plant.D.any() or given.get("feedthrough")
    given = {"current_output": not has_direct_term} | given
    if "max_sensitivity" in given:
        task = replace(task, may_lower_travel="input_travel" not in given)
        given = implied_options(task) | given
        if given.get("input_noise") is None and "input_travel" not in given:
            given["input_travel"] = rounded(USUAL_TRAVEL_SHARE * task.scaling.ranges)
            if "R_rate" in given:
                given["input_noise"] = affordable_noise(task)
    return replace(task, given=given)

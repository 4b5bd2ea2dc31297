"""From records, or from models by point, to a fitted controller at each operating point."""

import copy
import re
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from dpc.common.arrays import Array
from dpc.controllers.base import PredictiveController
from dpc.controllers.inside import fitted_with, learnt_from, options_of, problem_of
from dpc.controllers.mpc import MPCController
from dpc.controllers.reduced import ReducedDPCController
from dpc.data.arx import ArxModel, fit_arx
from dpc.data.diagnosis import Diagnosis
from dpc.data.local import LocalRecords, spread_pieces, weight_matrix
from dpc.data.matrices import DataMatrices
from dpc.data.rank import exact_structure
from dpc.data.trajectory import Trajectory
from dpc.design.from_record import late_signals, study, unreached_bounds
from dpc.errors import DataError, warn
from dpc.formulation.signals import make_layout
from dpc.identification.dead_time import noisy_dead_time
from dpc.identification.local_models import LocalModels, evenly
from dpc.identification.models import Learner
from dpc.layout import Layout, Signal
from dpc.scheduling.schedule import Schedule, as_points, located

#: By default there are so many points, less any at which the record has no samples.
POINTS = 7
#: A short record gets one for so many samples.
SAMPLES_PER_POINT = 150
#: A point needs so many samples that are nearer to it than to any other.
LEAST_SAMPLES = 10
#: Its inputs must move by this share of what they do over the whole record.
LEAST_MOVEMENT = 0.02
#: An output has hardly moved if its range is within so many deviations of its noise.
NOISE_ALONE = 8.0

T = TypeVar("T")
Points = int | tuple[float, ...] | None


@dataclass(frozen=True, eq=False)
class Placement:
    """Where the points lie, and what each takes of each one's samples."""

    channel: int  # counted over the record's inputs and then its outputs
    points: Array
    shares: Array
    logged: tuple[float, float]


def placement(
    records: list[Trajectory], diagnosis: Diagnosis, by: str, points: Points
) -> Placement:
    """Raises unless the record shows the plant at each point."""
    first = records[0]
    channel = [*first.input_names, *first.output_names].index(by)
    tables = [np.vstack([x.inputs, x.outputs]) for x in spread_pieces(records)]
    values = np.hstack([x[channel] for x in tables])
    _require_movement(values, diagnosis, by, channel - len(first.inputs))
    models = LocalModels.of(records, diagnosis)
    if isinstance(points, tuple):
        found: Array = np.array(points)
    else:
        count = points or int(np.clip(len(values) // SAMPLES_PER_POINT, 2, POINTS))
        found = models.placed(channel, count) if models else evenly(values, count)
    while (fault := _first_fault(tables, channel, found, len(first.inputs))) is not None:
        if points is not None or len(found) == 2:
            raise DataError(
                f"The record has {fault[1]} near {by} = {found[fault[0]]:.4g}; it covers "
                f"{values.min():.4g} to {values.max():.4g}. Record there with a test signal, or "
                "leave points unset."
            )
        found = np.delete(found, fault[0])
    neighbour_weights: Array = np.ones(len(found))
    if models is not None:
        neighbour_weights = models.neighbour_weights(channel, found, models.moments(channel, found))
    elif diagnosis.model is not None:
        raise DataError(f"The record is too short to schedule by {by}. Record for longer.")
    return Placement(
        channel, found, weight_matrix(neighbour_weights), (float(values.min()), float(values.max()))
    )


def _require_movement(values: Array, diagnosis: Diagnosis, by: str, output: int) -> None:
    noise = diagnosis.model.noise[output, output] if diagnosis.model and output >= 0 else 0.0
    low, high = evenly(values, 2)
    idle = any(x.signal == by and x.kind in ("still", "dead") for x in diagnosis.findings)
    if idle or high - low <= NOISE_ALONE * np.sqrt(noise):
        raise DataError(
            f"{by} hardly moved in this record ({low:.4g} to {high:.4g}), so there is nothing to "
            "schedule by. Record over its whole range, as with dpc.excitation(stairs=…), or use a "
            "plain controller."
        )


def _first_fault(
    tables: list[Array], channel: int, points: Array, m: int
) -> tuple[int, str] | None:
    """The place of a point at which the record teaches nothing, and what it lacks there."""
    nearest = np.abs(np.hstack([x[channel, 1:] for x in tables])[:, None] - points).argmin(axis=1)
    moves = np.hstack([np.diff(x[:m]) for x in tables]) ** 2
    for i in range(len(points)):
        if np.sum(nearest == i) < LEAST_SAMPLES:
            return i, "no samples, or too few,"
        if np.all(moves[:, nearest == i].mean(axis=1) <= LEAST_MOVEMENT**2 * moves.mean(axis=1)):
            return i, "no excitation of the inputs"
    return None


class RangeStudy:
    """Records that are checked and factorised once, for controllers at all points."""

    def __init__(
        self, controller: PredictiveController, records: list[Trajectory], by: str, points: Points
    ) -> None:
        options, first = options_of(controller), records[0]
        if options.past is None:
            raise DataError(
                "The states of models that are learned at different points do not match, so a "
                "schedule from a record needs a window. Set past."
            )
        names = first.input_names, first.output_names
        located(by, make_layout(options, *names, (), None, np.zeros(len(first.inputs))))
        # Each point has a level of its own to learn, unless one linear plant explains it all.
        self._adds_level = not options.offset_free and exact_structure(records, False) is None
        self._records, self._whole = records, study(records, options_of(self._own(controller)))
        self.diagnosis = self._whole.diagnosis
        self.placement = placement(records, self.diagnosis, by, points)
        self._local = None
        if self.diagnosis.model is not None:
            where = self.diagnosis, self.placement.channel, self.placement.points
            self._local = LocalRecords.of(records, *where, options.past, options.horizon)
        elif not self._whole.data.exact:
            raise DataError(f"The record is too short to schedule by {by}. Record for longer.")

    def diagnosis_at(self, point: int) -> Diagnosis:
        """With that point's models."""
        if self._local is None:
            return self.diagnosis
        return self._local.diagnosis(self.placement.shares[point], self.diagnosis)

    def fitted(self, controller: PredictiveController, point: int) -> PredictiveController:
        """It may differ from the first one only in options that the matrices do not depend on."""
        controller, whole = self._own(controller), self._whole
        assert isinstance(controller, ReducedDPCController | MPCController)
        if self._local is None:  # one linear plant explains the whole record
            learner = replace(whole, order=options_of(controller).order)
            return fitted_with(controller, learnt_from(controller, self._records, learner))
        shares = self.placement.shares[point]
        learnt = learnt_from(controller, self._records, self._learner(controller, shares))
        window = self._local.centred(shares, 1)
        layout = replace(learnt.layout, levels=tuple(window.offset[window.window(0, 1)].tolist()))
        data = learnt.data and whole.data  # β is the same at all points
        learnt = replace(learnt, layout=layout, data=data, source=None, is_local=True)
        if controller.offset_free:
            learnt = replace(learnt, of_levels=self._of_levels(controller.past or 0, shares))
        return fitted_with(controller, learnt)

    def _of_levels(self, past: int, shares: Array) -> ArxModel:
        """It leaves about half the window to estimate a load from."""
        model, direct = self.diagnosis.model, self.diagnosis.direct
        assert self._local is not None and model is not None and direct is not None
        delays = noisy_dead_time(model)[0]
        window = min(max(past // 2, int(delays[np.isfinite(delays)].max(initial=0)) + 2), past - 1)
        matrix = self._local.centred(shares, window)
        return fit_arx(matrix, window, np.tile(direct[:, None], matrix.m))

    def _own(self, controller: PredictiveController) -> PredictiveController:
        return controller.replace(affine=True) if self._adds_level else controller

    def _learner(self, controller: PredictiveController, shares: Array) -> Learner:
        local, options = self._local, options_of(controller)
        assert local is not None
        levels = local.matrix(shares, options.past, options.horizon)
        matrix = levels.increments() if options.offset_free else levels.centred()
        return replace(
            self._whole,
            data=DataMatrices(matrix, self._whole.data.past, self._whole.data.residue),
            diagnosis=local.diagnosis(shares, self.diagnosis),
            order=options.order,
            levels=None,  # increments have the local gain, whatever the level does
            near=lambda past: local.centred(shares, past),
        )


def from_records(
    controllers: Sequence[PredictiveController], records: list[Trajectory], by: str, points: Points
) -> tuple[Schedule, list[PredictiveController], tuple[float, float]]:
    """The schedule, its controllers and the logged range; given one controller, or one a point."""
    found = RangeStudy(controllers[0], records, by, points)
    values = found.placement.points
    each = controllers if len(controllers) > 1 else list(controllers) * len(values)
    fitted = at_points(by, values, lambda i: found.fitted(each[i], i))
    middle = problem_of(fitted[len(fitted) // 2])
    for finding in (
        *found.diagnosis.findings,
        *late_signals(middle.learnt, middle.options),
        *unreached_bounds(records, middle.layout, middle.options),
    ):
        warn(finding.message)
    return Schedule(by, tuple(values.tolist())), fitted, found.placement.logged


def from_models(
    controllers: Sequence[PredictiveController], models: Mapping[Any, Any], by: str, points: Points
) -> tuple[Schedule, list[PredictiveController], tuple[float, float]]:
    """The schedule, its controllers and its range, from a dict of models by point."""
    if not isinstance(controllers[0], MPCController):
        raise DataError("Only a schedule of MPCController takes a dict of models by point.")
    values = as_points(np.sort(list(models)), by)
    if points not in (None, len(values), values):
        raise DataError(f"points={points}, but the models are for {by} = {list(values)}.")
    each = controllers if len(controllers) > 1 else list(controllers) * len(values)
    fitted = at_points(by, values, lambda i: copy.copy(each[i]).fit(models[sorted(models)[i]]))
    schedule = Schedule(by, values, _on_state(by, fitted))
    return schedule, fitted, (values[0], values[-1])


def _on_state(by: str, fitted: Sequence[PredictiveController]) -> tuple[float, ...]:
    layout: Layout = fitted[0].layout
    signal, channel = located(by, layout)
    if layout.places(signal):
        return ()
    models = [problem_of(x).learnt.model for x in fitted]
    if signal is Signal.MEASURED and len({x.C.shape for x in models}) == 1:
        j = layout.measured[channel]
        if all(np.array_equal(x.C[j], models[0].C[j]) and not x.D[j].any() for x in models):
            return tuple(models[0].C[j].tolist())
    raise DataError(
        f"With the state as parameter, these models do not tell the controller {by}. Set past."
    )


def at_points(by: str, points: Iterable[float], work: Callable[[int], T]) -> list[T]:
    """What `work` gives for each point's place. Errors name the point; like warnings are joined."""
    results, seen = [], dict[str, tuple[warnings.WarningMessage, list[str]]]()
    for place, point in enumerate(points):
        try:
            with warnings.catch_warnings(record=True, action="always") as caught:
                results.append(work(place))
        except DataError as error:
            raise DataError(f"At {by} = {point:.4g}: {error}") from None
        for warning in caught or ():
            kind = re.sub(r"[\d.]+", "", str(warning.message))
            seen.setdefault(kind, (warning, []))[1].append(f"{point:.4g}")
    for warning, (first, *others) in seen.values():
        likewise = f" The like holds at {', '.join(others)}." * bool(others)
        warn(f"At {by} = {first}: {warning.message}{likewise}", warning.category)
    return results


def warn_if_sign_changes(schedule: Schedule, fitted: Sequence[PredictiveController]) -> None:
    """Between such points the inputs have no effect, and a blend of opposite moves does nothing."""
    effects = []
    for problem in map(problem_of, fitted):
        layout, T = problem.layout, problem.learnt.predictor.T
        pulses = T[:, layout.commanded].reshape(layout.steps, layout.outputs, -1)
        effects.append(pulses.cumsum(axis=0).mean(axis=0)[layout.weighted])
    for i, (own, other) in enumerate(pairwise(effects)):
        if np.linalg.det(own @ other.T if len(own) <= len(own.T) else own.T @ other) < 0:
            warn(
                f"The plant's gain changes sign between {schedule.by} = {schedule.points[i]:.4g} "
                f"and {schedule.points[i + 1]:.4g}, where the controller cannot steer it. Keep the "
                "plant on one side, and fit to that side alone."
            )
            return

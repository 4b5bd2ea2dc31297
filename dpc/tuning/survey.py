"""What `tune` needs to know of a record or a model before it tries any controller."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import control
import numpy as np

from dpc.analysis.scaling import Scaling
from dpc.common.arrays import Array
from dpc.controllers.base import PredictiveController
from dpc.controllers.mpc import MPCController
from dpc.controllers.reduced import ReducedDPCController
from dpc.data.excerpt import excerpt
from dpc.data.findings import SYMPTOMS, Finding
from dpc.data.local import spread_pieces
from dpc.data.records import Data, as_records
from dpc.data.trajectory import Trajectory
from dpc.errors import DataError, warn
from dpc.estimation.observer import observability_index, without_hidden_states
from dpc.formulation.options import Options
from dpc.formulation.signals import chosen_signals
from dpc.identification.best_plant import plants_of
from dpc.identification.dead_time import exact_dead_time
from dpc.identification.design_model import DRAWS, sensor_noise
from dpc.identification.report import report
from dpc.identification.uncertainty import draws_of
from dpc.prediction.linear_system import LinearSystem
from dpc.prediction.systems import Model, discrete_system, is_model
from dpc.scheduling.learning import RangeStudy

#: Window and horizon together have at least so many samples of the record for each coefficient.
SAMPLES_PER_COEFFICIENT = 2.5
#: The findings that `tune` deals with itself.
BEARABLE = *SYMPTOMS, "dead_time", "oversampled", "nonlinear"


class Point(NamedTuple):
    """One of a schedule's operating points."""

    by: str
    points: tuple[float, ...]
    place: int


@dataclass(frozen=True, eq=False)
class Survey:
    """The plant as far as it is known."""

    kind: type[PredictiveController]
    source: list[Trajectory] | control.StateSpace  # what a controller is fitted to
    plant: control.StateSpace  # the best model, with all inputs
    commanded: list[int]
    sizes: Scaling
    delay: int  # the samples until every input has shown, and every output has answered
    lag: int  # the least window that holds the plant
    is_noisy: bool
    oversampled: Finding | None = None
    nonlinear: Finding | None = None
    point: Point | None = None  # where this is for one operating point

    @classmethod
    def of(cls, data: Data | Model, options: Options) -> "Survey":
        """Raises if the record has a fault that leaving out samples does not mend."""
        return _of_model(data, options) if is_model(data) else _of_record(data, options)

    def at(self, point: Point, plant: control.StateSpace) -> "Survey":
        """For one operating point of a record."""
        return replace(self, point=point, plant=plant)

    def fitted(self, options: dict[str, Any], quickly: bool = False) -> PredictiveController:
        """A controller with these options; `quickly`, fitted to a part of a long record."""
        controller, source = self.kind(**options), self.source
        if not isinstance(source, list):
            return controller.fit(source)
        if self.point is None:
            return controller.fit(excerpt(source) if quickly else source)
        by, points, place = self.point
        study = RangeStudy(controller, spread_pieces(source) if quickly else source, by, points)
        return study.fitted(controller, place)

    def longest_horizon(self, past: int) -> int:
        """What the record can carry beside this window."""
        if not isinstance(self.source, list):
            return 2000
        m, p = self.plant.ninputs, self.plant.noutputs
        horizons, lengths = np.arange(2001), np.array([len(x) for x in self.source])
        columns = (lengths[:, None] - past - horizons).clip(0).sum(axis=0)
        coefficients = (m + p * self.is_noisy) * past + m * horizons + self.plant.nstates
        each = SAMPLES_PER_COEFFICIENT if self.is_noisy else 1.0
        return int(np.sum(columns >= each * coefficients)) - 1


def _of_model(model: Model, options: Options) -> Survey:
    plant = without_hidden_states(discrete_system(model))
    commanded, ranges = _inputs(plant, options)
    noise = options.measurement_noise
    noise = np.zeros((plant.noutputs,) * 2) if noise is None else noise.full(plant.noutputs)
    matrices = LinearSystem.of(plant)
    delays = exact_dead_time(matrices)
    sizes = Scaling.of(matrices, commanded, ranges, None, noise)
    lag, delay = observability_index(plant), _delay(delays[:, commanded])
    return Survey(MPCController, plant, plant, commanded, sizes, delay, lag, False)


def _of_record(data: Data, options: Options) -> Survey:
    found = report(as_records(data))
    by_kind = {x.kind: x for x in found.findings}
    if faults := [x for x in found.findings if x.kind not in BEARABLE]:
        raise DataError(" ".join(["tune cannot work from this record.", *map(str, faults)]))
    if not (records := found.usable):
        raise DataError("No usable sample is left in this record; see dpc.report.")
    if bad := [x for x in found.findings if len(x.samples)]:
        where = (x.message.partition(". Fit to")[0] for x in bad)
        warn(f"tune leaves bad readings out: {'; '.join(where)}.")
    diagnosis, (matrices, *_) = plants_of(records, options.direct_term, DRAWS)
    if diagnosis.wider is not None:  # as the design has it
        matrices = draws_of(diagnosis.wider, diagnosis.wider, DRAWS)[0]
    first = records[0]
    plant = matrices.as_control(first.dt or True)
    commanded, ranges = _inputs(first, options)
    spreads = np.hstack([np.vstack([x.inputs, x.outputs]) for x in records]).std(axis=1)
    noise = sensor_noise(diagnosis.model) if diagnosis.model else np.zeros((plant.noutputs,) * 2)
    sizes = Scaling.of(matrices, commanded, ranges, spreads, noise)
    delay = _delay(found.dead_time[:, commanded])
    lag = found.past if found.exact else delay + 1
    known = sizes, delay, lag, not found.exact, by_kind.get("oversampled"), by_kind.get("nonlinear")
    return Survey(ReducedDPCController, records, plant, commanded, *known)


def _names(signals: Any) -> tuple[list[str], list[str]]:
    if isinstance(signals, Trajectory):
        return list(signals.input_names), list(signals.output_names)
    return signals.input_labels, signals.output_labels


def _inputs(signals: Any, options: Options) -> tuple[list[int], Array]:
    """The places of the commanded inputs, and their ranges."""
    inputs, outputs = _names(signals)
    given = chosen_signals(options, inputs, outputs)[0]
    commanded = [j for j in range(len(inputs)) if j not in given]
    ranges = np.diff(options.u_bounds.box(len(commanded)), axis=0)[0]
    for j in np.flatnonzero(~np.isfinite(ranges) | (ranges <= 0))[:1]:
        raise DataError(
            f"tune needs finite u_bounds with room between them, and {inputs[commanded[j]]} has "
            "none: its range says how hard the controller may push, and how much noise it may pass."
        )
    return commanded, ranges


def _delay(delays: Array) -> int:
    firsts = np.append(delays.min(axis=0), delays.min(axis=1))
    return int(firsts[np.isfinite(firsts)].max(initial=1))

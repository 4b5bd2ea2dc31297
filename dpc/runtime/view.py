"""What one cycle's raw values say of the plant: which of them are lost, and what the rest mean."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from dpc.common.arrays import Array, Flags
from dpc.runtime.config import Plant, Setting
from dpc.runtime.sensors import SensorWatch
from dpc.runtime.tags import Tag

Values = Mapping[Tag, float]

#: The PLC has stopped if its heartbeat is the same for more than this many cycles in a row.
SAME_HEARTBEATS = 2
#: A read-back is nonsense if it lies this many of its input's ranges beyond the limits.
NONSENSE_RANGES = 10.0


@dataclass(frozen=True, eq=False)
class View:
    """The plant in one cycle. A lost reading is NaN, and a lost setting is its last good value."""

    request: bool | None
    active: bool | None
    heartbeat: float
    read_backs: Array
    is_remote: Flags
    readings: Array  # of the measured outputs
    disturbances: Array
    set_points: Array
    u_limits: Array  # (2, inputs), within those of the design
    y_limits: Array
    blindness: str  # why nothing may be written in this cycle; empty if it may
    loss: str  # which reading or setting is lost; empty if none is


class Viewer:
    """Makes a `View` of each cycle's values, and remembers what it takes to judge the next."""

    def __init__(self, plant: Plant) -> None:
        self._plant = plant
        self._layout = layout = plant.controller.layout
        self._u_design = plant.controller.limits("u_bounds")
        self._y_design = plant.controller.limits("y_bounds")
        ranges = self._u_design[1] - self._u_design[0]
        self._plausible = self._u_design + NONSENSE_RANGES * np.array([-ranges, ranges])
        self._watches = [
            SensorWatch(sensor, layout.dt or 1, ranges, plant.bridge + plant.coast)
            for sensor in plant.sensors
        ]
        self._u_limits = self._u_design.copy()
        self._y_limits = self._y_design.copy()
        self._wanted = np.full(layout.outputs, np.nan)
        self._set_point_ranges = np.array([output.set_point_range for output in plant.outputs]).T
        self._plc_heartbeat = math.nan
        self._same_heartbeats = 0

    def view(self, values: Values, trouble: str) -> View:
        """Return the view of one cycle's `values`; `trouble` says why there are none, if so."""
        plant, layout = self._plant, self._layout
        trouble = trouble or self._stopped_plc(values)
        current = {} if trouble else values
        read_backs = np.array([current.get(x.read_back, np.nan) for x in plant.inputs])
        is_plausible = (self._plausible[0] <= read_backs) & (read_backs <= self._plausible[1])
        read_backs[~is_plausible] = np.nan
        request = _flag(current, plant.handover.request)
        blindness = [trouble, "the request is bad" if request is None else ""]
        blindness += [
            f"the read-back of {layout.input_names[i]} is bad"
            for i in np.flatnonzero(~is_plausible)
        ]

        sensed = np.array([current.get(sensor.read, np.nan) for sensor in plant.sensors])
        losses = [
            watch.fault(x, read_backs)
            for watch, x in zip(self._watches, sensed.tolist(), strict=True)
        ]
        sensed[[bool(fault) for fault in losses]] = np.nan
        losses += _take_limits(
            current, plant.inputs, layout.input_names, self._u_design, self._u_limits
        )
        losses += _take_limits(
            current, plant.outputs, layout.output_names, self._y_design, self._y_limits
        )
        losses += self._take_set_points(current)
        remote = [x.remote is None or _flag(current, x.remote) for x in plant.inputs]
        if None in remote and not any(remote):  # the PLC may be waiting for a value
            losses.append(f"the flag remote of {layout.input_names[remote.index(None)]} is bad")
        return View(
            request=request,
            active=_flag(values, plant.handover.active),
            heartbeat=values.get(plant.handover.heartbeat, math.nan),
            read_backs=read_backs,
            is_remote=np.array([bool(flag) for flag in remote]),
            readings=sensed[: len(layout.measured)],
            disturbances=sensed[len(layout.measured) :],
            set_points=self._wanted.clip(*self._set_point_ranges).clip(*self._y_limits),
            u_limits=self._u_limits.copy(),
            y_limits=self._y_limits.copy(),
            blindness=next(filter(None, blindness), ""),
            loss=next(filter(None, losses), ""),
        )

    def _stopped_plc(self, values: Values) -> str:
        """Say why the PLC's heartbeat makes all `values` stale, if it does."""
        tag = self._plant.handover.plc_heartbeat
        if tag is None:
            return ""
        heartbeat = values.get(tag, math.nan)
        if not math.isfinite(heartbeat):
            return "the PLC's heartbeat is bad"
        self._same_heartbeats = self._same_heartbeats + 1 if heartbeat == self._plc_heartbeat else 0
        self._plc_heartbeat = heartbeat
        return "the PLC's heartbeat has stopped" if self._same_heartbeats > SAME_HEARTBEATS else ""

    def _take_set_points(self, values: Values) -> list[str]:
        """Keep each good set point in `values`, and return a text for each that is lost."""
        losses = []
        for j in self._layout.weighted:
            wanted = _value(values, self._plant.outputs[j].set_point)
            if math.isfinite(wanted):
                self._wanted[j] = wanted
            else:
                losses.append(f"the set point of {self._layout.output_names[j]} is bad")
        return losses


def _take_limits(
    values: Values, signals: Sequence, names: Sequence[str], design: Array, in_force: Array
) -> list[str]:
    """Put each good pair of limits of the `signals` into `in_force`, clipped to the `design`.

    Return a text for each pair that is lost or crossed.
    """
    losses = []
    for k, signal in enumerate(signals):
        if signal.limits is not None:
            lower, upper = (_value(values, side) for side in signal.limits)
            if lower <= upper:
                in_force[:, k] = np.clip([lower, upper], *design[:, k])
            else:
                losses.append(
                    f"the limits of {names[k]} are {'crossed' if lower > upper else 'bad'}"
                )
    return losses


def _value(values: Values, setting: Setting | None) -> float:
    """Return the present value of a `setting`; NaN if it is a tag's, and is not finite."""
    if isinstance(setting, Tag):
        value = values.get(setting, math.nan)
        return value if math.isfinite(value) else math.nan
    return math.nan if setting is None else setting


def _flag(values: Values, tag: Tag) -> bool | None:
    """Return the present state of a flag; None if it cannot be read."""
    value = values.get(tag, math.nan)
    return bool(value) if math.isfinite(value) else None

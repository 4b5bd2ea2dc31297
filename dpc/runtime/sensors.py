"""When a reading counts as lost."""

import math

import numpy as np

from dpc.common.arrays import Array
from dpc.runtime.config import Sensor

#: An input has moved once it has changed by this share of its range.
MOVED_SHARE = 0.005


class SensorWatch:
    """Judges the readings of one `sensor`, which come every `dt` seconds.

    The runner sheds once a reading has been lost for more than `borne_cycles`.
    """

    def __init__(self, sensor: Sensor, dt: float, input_ranges: Array, borne_cycles: int) -> None:
        self._sensor = sensor
        self._dt = dt
        self._borne_cycles = borne_cycles
        self._least_moves = MOVED_SHARE * input_ranges
        self._last_good = math.nan
        self._cycles_since_good = 0
        self._jumped_to = math.nan
        self._unchanged_value = math.nan
        self._inputs_at_change = np.full(len(input_ranges), np.nan)
        self._cycles_despite_moves = 0

    def fault(self, value: float, read_backs: Array) -> str:
        """Take this cycle's `value`, and say why it is lost; the text is empty if it is good."""
        sensor = self._sensor
        self._cycles_since_good += 1
        if not math.isfinite(value):
            return f"{sensor.name} is bad"
        if not sensor.valid[0] <= value <= sensor.valid[1]:
            return f"{sensor.name} is outside its valid range"
        if self._seconds_frozen(value, read_backs) > sensor.frozen_after:
            return f"{sensor.name} is frozen"
        if self._has_jumped(value):
            self._jumped_to = value
            return f"{sensor.name} changed faster than max_rate"
        self._last_good = value
        self._cycles_since_good = 0
        self._jumped_to = math.nan
        return ""

    def _has_jumped(self, value: float) -> bool:
        """Say whether `value` is too far from the last good one, or goes on from one that was.

        So a sensor that jumps and stays is lost until the runner has shed. It then starts afresh.
        """
        if self._cycles_since_good > self._borne_cycles + 1:
            return False
        reach = self._sensor.max_rate * self._dt
        is_near_good = abs(value - self._last_good) <= reach
        stays = abs(value - self._jumped_to) <= reach and not is_near_good
        return stays or abs(value - self._last_good) > reach * self._cycles_since_good

    def _seconds_frozen(self, value: float, read_backs: Array) -> float:
        """Return for how long the reading has kept this `value` while an input has moved away.

        The time before that does not count, or a coarse sensor at rest would be frozen as soon as
        a new set point moved the input.
        """
        if value != self._unchanged_value or np.isnan(self._inputs_at_change).any():
            self._unchanged_value = value
            self._inputs_at_change = read_backs
            self._cycles_despite_moves = 0
        has_moved = (np.abs(read_backs - self._inputs_at_change) > self._least_moves).any()
        if np.isfinite(read_backs).all():
            self._cycles_despite_moves = self._cycles_despite_moves + 1 if has_moved else 0
        return self._cycles_despite_moves * self._dt

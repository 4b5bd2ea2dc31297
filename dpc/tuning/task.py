"""What `tune` is asked for, and what it knows of the plant before it tries any design."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import control
import numpy as np

from dpc.analysis.scaling import Scaling
from dpc.common.arrays import Array
from dpc.data.findings import SYMPTOMS
from dpc.data.size import MOST_HORIZON
from dpc.design.design import Design, design
from dpc.errors import DataError
from dpc.formulation.layouts import chosen_signals
from dpc.formulation.options import Options
from dpc.identification.dead_time import exact_dead_time
from dpc.identification.excerpt import excerpt
from dpc.identification.identification import Identification
from dpc.identification.local_records import spread_pieces
from dpc.prediction.linear_system import LinearSystem
from dpc.prediction.observer import observability_index, without_hidden_states
from dpc.prediction.systems import is_model
from dpc.scheduling.design import PointDesigns

#: Options as a user writes them.
Choices = dict[str, Any]

#: Window and horizon together have at least so many samples of the record for each coefficient.
SAMPLES_PER_COEFFICIENT = 2.5
#: The findings that `tune` deals with itself.
BEARABLE = *SYMPTOMS, "oversampled", "nonlinear"
#: The windows that are taken, and the one to start with.
WINDOWS, FIRST_WINDOW = (6, 12, 20, 30, 45, 70, 100, 150), 30
#: A window must hold the plant's lag, and is tuned for one of at most so many samples.
LONGEST_LAG = 200
#: Each input has so many moves, unless the law must be small.
MOVES = 5
#: What a design needs at the least, so that the other options can be checked before it is chosen.
STAND_INS = {"horizon": MOST_HORIZON, "past": 2, "R_rate": 1, "steady_target": True}


class Point(NamedTuple):
    """One of a schedule's operating points."""

    by: str
    points: tuple[float, ...]
    place: int


@dataclass(frozen=True, eq=False)
class Task:
    """The plant, and the options that are not for `tune` to choose."""

    source: Identification | control.StateSpace
    given: Choices
    settling: float | None  # that was asked for, in samples
    plant: LinearSystem  # the best model, with all inputs
    commanded: list[int]
    scaling: Scaling
    delay: int  # the samples until every input has shown, and every output has answered
    lag: int  # the least window that holds the plant
    point: Point | None = None
    least_horizon: int = 1  # that the limits need
    moves: int = MOVES  # of each input
    bounded: int | None = None  # the most samples at which each output is bounded

    @classmethod
    def from_source(
        cls, source: Identification | control.StateSpace, given: Choices, settling: float | None
    ) -> "Task":
        """Raises if the record has a fault that leaving out samples does not mend."""
        options, found = checked_options(source, STAND_INS | given), None
        if isinstance(source, Identification):
            if faults := [x for x in source.diagnosis.findings if x.kind not in BEARABLE]:
                raise DataError(" ".join(["tune cannot work from this record.", *map(str, faults)]))
            first, direct = source.trusted().records[0], options.direct_term
            found = source if direct is None else source.assuming(source.lag, direct)
            names = (first.input_names, first.output_names)
            delays = source.models.delays[0]
            lag = source.lag
            plant = found.models.design_model(WINDOWS[-1], given.get("order", "auto"))
            lag = observability_index(plant) if found.process else lag
        else:
            plant = without_hidden_states(LinearSystem.from_system(source))
            names = (source.input_labels, source.output_labels)
            delays, lag = exact_dead_time(plant), observability_index(plant)
        disturbances = chosen_signals(options, *names)[0]
        commanded = [j for j in range(len(names[0])) if j not in disturbances]
        scaling = Scaling.from_plant(plant, commanded, list(range(len(plant.C))), options, found)
        for j in np.flatnonzero(~np.isfinite(scaling.ranges) | (scaling.ranges <= 0))[:1]:
            raise DataError(
                f"tune needs finite u_bounds with room between them, and {names[0][commanded[j]]} "
                "has none: its range says how hard the controller may push, and how much noise it "
                "may pass."
            )
        firsts = np.append(delays[:, commanded].min(axis=0), delays[:, commanded].min(axis=1))
        delay = int(firsts[np.isfinite(firsts)].max(initial=1) + 0.5)
        lag = delay + 1 if lag is None else max(lag, 1)
        return cls(source, given, settling, plant, commanded, scaling, delay, lag)

    @cached_property
    def options(self) -> Options:
        """The `given` ones, checked, with stand-ins for those that are still to be chosen."""
        return checked_options(self.source, STAND_INS | self.given)

    def price_weight(self, cost: float) -> Choices:
        """With which the dearest input's size has this `cost` for a sample; none without prices."""
        sizes = self.scaling.inputs
        worth = np.abs(self.options.unit_prices(len(sizes)) * sizes).max()
        return {"price_weight": rounded(np.array([cost / worth]))} if worth else {}

    @property
    def uses_arx(self) -> bool:
        """Whether the plant is the ARX model of a noisy record, whose length limits a design."""
        return (
            isinstance(self.source, Identification)
            and self.source.structure == "arx"
            and self.source.lag is None
        )

    def giving(self, **choices: Any) -> "Task":
        """The task with these options given too."""
        return replace(self, given=self.given | choices)

    def design(self, choices: Choices, source: Identification | control.StateSpace) -> Design:
        """With these options, where none are given; from the task's `source`, or its excerpt."""
        options = checked_options(source, choices | self.given)
        if self.point is None:
            return design(source, options)
        by, points, place = self.point
        return PointDesigns(source, options, by, points).at(place, options)

    @cached_property
    def excerpt(self) -> Identification | control.StateSpace:
        """The source; but only a part of a long record, which has nearly the same models."""
        if not isinstance(found := self.source, Identification) or found.process:
            return found
        records = spread_pieces(found.records) if self.point else excerpt(found.records)
        return found if records is found.records else replace(found, records=records)

    @cached_property
    def windows(self) -> list[int]:
        """The one to start with, and then the shorter ones that hold the plant's lag."""
        if "past" in self.given:
            return [self.given["past"]]
        # After a long dead time, a window must be well above it to leave the design any freedom.
        if self.lag > LONGEST_LAG:
            factor, dt = -(-self.lag // (FIRST_WINDOW // 2)), float(self.source.dt or 1)
            raise DataError(
                f"The plant has a dead time or a late effect of about {self.lag} samples, and a "
                "controller would have to remember them all. Give tune "
                f"sample_time={factor * dt:g}."
            )
        windows = [x for x in WINDOWS if x >= 1.3 * self.lag + 2] or [round(1.4 * self.lag)]
        windows = [x for x in windows if x <= max(FIRST_WINDOW, 2 * self.lag)] or windows[:1]
        carried = [x for x in windows if self.longest_horizon(x) >= self.delay + 10]
        if self.uses_arx and not carried:
            raise DataError(
                f"The record is too short to tune from: it cannot carry a window of {windows[0]} "
                f"and a horizon of {self.delay + 10}. Record for longer: with noise, a thousand "
                "samples or more are usual."
            )
        return carried[::-1] or windows[:1]

    @property
    def longer_windows(self) -> list[int]:
        """Those that are tried if a limit is missed; for one loop of lags, where they are quick."""
        has_lags = isinstance(self.source, Identification) and self.source.process
        is_free = has_lags and "past" not in self.given and len(self.commanded) == 1
        return [x for x in WINDOWS if self.windows[0] < x <= 70] if is_free else []

    def longest_horizon(self, past: int) -> int:
        """What the record can carry beside this window."""
        if not isinstance(self.source, Identification) or self.source.process:
            return MOST_HORIZON
        (p, m), lengths = self.plant.D.shape, np.array([len(x) for x in self.source.records])
        horizons = np.arange(MOST_HORIZON + 1)
        columns = (lengths[:, None] - past - horizons).clip(0).sum(axis=0)
        coefficients = (m + p * self.uses_arx) * past + m * horizons + len(self.plant.A)
        each = SAMPLES_PER_COEFFICIENT if self.uses_arx else 1.0
        return int(np.sum(columns >= each * coefficients)) - 1


def checked_options(source: object, given: Choices) -> Options:
    """Those of MPC for a model, and else those of the reduced controller."""
    return Options.from_arguments("mpc" if is_model(source) else "reduced", given)


def rounded(values: Array) -> float | list[float]:
    """To three digits, so that the call that builds the controller is easy to read."""
    short = [float(f"{x:.3g}") for x in values]
    return short[0] if len(short) == 1 else short

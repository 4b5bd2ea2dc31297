"""What `tune` is asked for, and what it knows of the plant before it tries any design."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import control
import numpy as np

from dpc.analysis.scaling import Scaling
from dpc.common.arrays import Array
from dpc.data.findings import NOTES, SYMPTOMS, Finding
from dpc.data.size import MOST_HORIZON
from dpc.design.design import Design, design
from dpc.errors import DataError
from dpc.formulation.layouts import chosen_signals
from dpc.formulation.options import Options
from dpc.identification.dead_time import exact_delays, long_delay_error
from dpc.identification.identification import Identification
from dpc.identification.preparation import for_quick_designs, require_model, with_direct_term
from dpc.prediction.linear_system import LinearSystem
from dpc.prediction.multi_step import Order
from dpc.prediction.observer import observability_index, without_hidden_states
from dpc.prediction.systems import is_model
from dpc.scheduling.design import PointDesigner

#: These are options by name, as a user writes them.
Choices = dict[str, Any]

#: `tune` deals with these kinds of finding itself, and refuses a record that has any other.
BEARABLE_FINDINGS = *SYMPTOMS, *NOTES, "oversampled", "nonlinear", "weak_test"
#: `tune` chooses the window among these lengths.
WINDOWS = 6, 12, 20, 30, 45, 70, 100, 150
#: It starts with this one, unless a long dead time needs more.
FIRST_WINDOW = 30
#: Where a limit is missed, it tries these of its own accord.
LONGER_WINDOWS = 45, 70
#: Several inputs have more slow lags to tell apart, and each design takes longer.
LONGER_WINDOWS_OF_SEVERAL_INPUTS = 70, 150
#: A plant that needs a window of more than this many samples must be sampled more slowly.
LONGEST_NEEDED_WINDOW = 200
#: The horizon must reach this many samples beyond the dead time.
LEAST_SAMPLES_AFTER_DELAY = 10
#: Each input gets this many moves, unless the law must be small.
USUAL_MOVES = 5
#: These stand in for what is yet to be chosen, so that the other options can be checked first.
STAND_INS = {"horizon": MOST_HORIZON, "past": 2, "R_rate": 1, "steady_target": True}


class Point(NamedTuple):
    """One of a schedule's operating points: the signal, all its points, and this one's place."""

    by: str
    points: tuple[float, ...]
    place: int


@dataclass(frozen=True, eq=False)
class Task:
    """The plant to tune for, and the options that are not for `tune` to choose."""

    source: Identification | control.StateSpace
    given: Choices
    plant: LinearSystem  # the best model, with all inputs
    commanded: list[int]
    scaling: Scaling
    delay: int  # the samples until every input has shown, and every output has answered
    least_window: int  # the fewest samples that tell the plant's state
    settling: float | None = None  # the longest settling time that was asked for, in samples
    point: Point | None = None
    least_horizon: int = 1  # that the limits need
    moves: int = USUAL_MOVES  # of each input
    bounded_samples: int | None = None  # the most at which each output is bounded
    is_in_inputs: bool = False  # whether to design MPC, which is far quicker for very long horizons
    is_for_small_law: bool = False
    least_past: int = 1  # that an earlier search has shown to be needed
    may_lower_travel: bool = False  # whether `input_travel` is a default, and not the user's

    @classmethod
    def from_source(cls, source: Identification | control.StateSpace, given: Choices) -> "Task":
        """Work out the plant's delay and sizes; raise DataError if `source` is unfit for tuning."""
        options = checked_options(source, STAND_INS | given)
        identification = None
        if isinstance(source, Identification):
            _require_sound_record(source)
            identification = with_direct_term(source, options.direct_term)
            inputs, outputs = source.records[0].input_names, source.records[0].output_names
            delays = source.model.delays.estimated
        else:
            inputs, outputs = source.input_labels, source.output_labels
            delays = exact_delays(LinearSystem.from_system(source))
        disturbances = chosen_signals(options, inputs, outputs)[0]
        commanded = [j for j in range(len(inputs)) if j not in disturbances]
        delay = checked_delay(delays[:, commanded], given, _sample_time(source))
        if identification:
            plant = identification.model.design_system(WINDOWS[-1], given.get("order", "auto"))
            least_window = identification.model.least_window(plant, delay)
        else:
            plant = without_hidden_states(LinearSystem.from_system(source))
            least_window = max(observability_index(plant), 1)
        all_outputs = list(range(len(outputs)))
        scaling = Scaling.from_plant(plant, commanded, all_outputs, options, identification)
        for j, size in zip(commanded, scaling.ranges, strict=True):
            if not 0 < size < np.inf:
                raise DataError(
                    f"tune needs finite u_bounds with room between them, and {inputs[j]} has none: "
                    "its range says how hard the controller may push, and how much noise it may "
                    "pass."
                )
        return cls(source, given, plant, commanded, scaling, delay, least_window)

    @cached_property
    def options(self) -> Options:
        """The `given` options, checked, with stand-ins for those that are still to be chosen."""
        return checked_options(self.source, STAND_INS | self.given)

    @property
    def pairs(self) -> int:
        """The number of pairs of a commanded input and an output."""
        return len(self.commanded) * len(self.plant.C)

    @property
    def has_several_loops(self) -> bool:
        """Whether the plant has more than one commanded input, and more than one output."""
        return min(len(self.commanded), len(self.plant.C)) > 1

    @property
    def order_choices(self) -> tuple[Order, ...]:
        """The values of `order` to try in turn; there are none if it is given or settled."""
        if "order" in self.given or not isinstance(self.source, Identification):
            return ()
        choices = self.source.model.order_choices
        # A point has few samples, from which too few states would stand out.
        return choices[::-1] if self.point else choices

    def finding(self, kind: str) -> Finding | None:
        """Return the record's finding of this `kind`, such as "nonlinear", if it has one."""
        findings = self.source.findings if isinstance(self.source, Identification) else ()
        return next((finding for finding in findings if finding.kind == kind), None)

    def price_weight(self, cost: float) -> Choices:
        """Return the option with which the dearest input's usual size has this `cost` a sample.

        It is empty if the task has no prices.
        """
        sizes = self.scaling.inputs
        dearest = np.abs(self.options.unit_prices(len(sizes)) * sizes).max()
        return {"price_weight": rounded(np.array([cost / dearest]))} if dearest else {}

    def with_given(self, **choices: Any) -> "Task":
        """Return the same task with these options fixed as well."""
        return replace(self, given=self.given | choices)

    def design(self, choices: Choices, source: Identification | control.StateSpace) -> Design:
        """Design a controller from `source` with the given options, and else `choices`."""
        options = checked_options(source, choices | self.given)
        if self.is_in_inputs:
            options = Options.from_arguments("mpc", choices | self.given)
        if self.point is None:
            return design(source, options)
        by, points, place = self.point
        return PointDesigner(source, options, by, points).design_at(place, options)

    @cached_property
    def quick_source(self) -> Identification | control.StateSpace:
        """What trial designs are made from: the source, or an excerpt if its record is long."""
        if not isinstance(self.source, Identification):
            return self.source
        return for_quick_designs(self.source, covers_range=self.point is not None)

    @cached_property
    def windows(self) -> list[int]:
        """The window to start with, and then the shorter ones that still hold the plant."""
        if "past" in self.given:
            return [self.given["past"]]
        needed = self.least_window
        if needed > LONGEST_NEEDED_WINDOW:
            raise long_delay_error(needed, _sample_time(self.source))
        # After a long dead time, a window must be well above it to leave the design any freedom.
        roomy = [past for past in WINDOWS if past >= 1.3 * needed + 2] or [round(1.4 * needed)]
        windows = [past for past in roomy if past <= max(FIRST_WINDOW, 2 * needed)] or roomy[:1]
        horizon = self.delay + LEAST_SAMPLES_AFTER_DELAY
        supported = [past for past in windows if self.longest_horizon(past) >= horizon]
        if not supported and isinstance(self.source, Identification):
            self.source.model.refuse_short_horizon(windows[0], horizon)
        return supported[::-1] or windows[:1]

    @property
    def prefers_short_window(self) -> bool:
        """Whether a gentler loop is tried before a longer window.

        A long window enlarges a law, and is slow to see a load that drives an output to its bound.
        With several inputs, a short one seldom leaves a loop of any use.
        """
        is_limited = self.is_for_small_law or self.options.y_bounds.is_given
        return is_limited and len(self.commanded) == 1

    @property
    def longer_windows(self) -> list[int]:
        """The windows to try if a limit is missed. There are none for an ARX model."""
        is_arx = (
            isinstance(self.source, Identification) and self.given.get("estimator") != "process"
        )
        if is_arx or "past" in self.given:
            return []
        tried = LONGER_WINDOWS if len(self.commanded) == 1 else LONGER_WINDOWS_OF_SEVERAL_INPUTS
        return [past for past in tried if past > self.windows[0]]

    def longest_horizon(self, past: int) -> int:
        """Return the longest horizon that the record can support beside a window of `past`."""
        if not isinstance(self.source, Identification):
            return MOST_HORIZON
        return self.source.model.longest_horizon(past, self.plant)


def _require_sound_record(identification: Identification) -> None:
    """Raise DataError if the record has a fault that leaving out samples does not mend."""
    findings = identification.diagnosis.findings
    faults = [finding.message for finding in findings if finding.kind not in BEARABLE_FINDINGS]
    if faults:
        raise DataError(" ".join(["tune cannot work from this record.", *faults]))
    require_model(identification)


def checked_delay(delays: Array, given: Choices, dt: float) -> int:
    """Return the samples of `dt` until every input has shown, and every output has answered.

    Raise DataError if no window can hold these `delays`. This comes before any work on the plant's
    states, which would take minutes for thousands of them.
    """
    firsts = np.append(delays.min(axis=0), delays.min(axis=1))
    delay = int(firsts[np.isfinite(firsts)].max(initial=1) + 0.5)
    if delay > max(LONGEST_NEEDED_WINDOW, given.get("past", 0)):
        raise long_delay_error(delay, dt)
    return delay


def _sample_time(source: Identification | control.StateSpace) -> float:
    """Return the sample time of `source`, or one if it has none."""
    return float(source.dt or 1)


def checked_options(source: object, given: Choices) -> Options:
    """Check `given` options as MPC's if `source` is a model, else as the reduced controller's."""
    return Options.from_arguments("mpc" if is_model(source) else "reduced", given)


def rounded(values: Array) -> float | list[float]:
    """Round `values` to three digits, so that the controller's repr is easy to read."""
    short = [float(f"{value:.3g}") for value in values]
    return short[0] if len(short) == 1 else short

"""The parts of the parameter of a controller or law, and their order.

`Layout.declared` is the one list of those parts. Every entry of the parameter is one sample of one
`Signal`, so other modules ask where a signal lies, and never which parts there are.

To add a part:

1. Add a `Part` to `Layout.declared`, and a field that says whether it is present. A new kind of
   signal also needs a `Signal`, and its level in `levels_at`.
2. In `formulation/cost.py`, read it with `previewed(signal, …)`.
3. Give the public calls that take it an argument of its name: `solve`, the law's call and `locate`,
   `next_input` and `step`. They only hand it on.

Checking, packing, the names of the entries, the law's file, the scales of integers and the
arguments in C follow from the declaration.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from enum import Enum, StrEnum, auto
from functools import cached_property, partial
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from dpc.common.arrays import (
    Array,
    Indices,
    as_channels,
    as_vector,
    bounds_over_horizon,
    over_horizon,
)
from dpc.errors import DataError
from dpc.signals import Signals

#: Sample times that differ by less than this share are the same.
SAMPLE_TIME_TOLERANCE = 0.01
#: Bounds a x ≤ b, each as (*a, b).
Rows = tuple[tuple[float, ...], ...]
#: The arguments of a call, by the names of their parts; None where one is left out.
Arguments = dict[str, Any]

_FORECAST = "a present value or a forecast"
_PRICES = "one price per input or one for each sample"


class Signal(StrEnum):
    """What an entry of the parameter can be a sample of."""

    INPUT = auto()  # the commanded ones
    MEASURED = auto()  # the outputs that have a sensor
    STATE = auto()
    REFERENCE = auto()
    DISTURBANCE = auto()
    PRICES = auto()
    # Bounds at run time, under their options' names. The lower sides are the first channels.
    U_BOUNDS = auto()
    DU_BOUNDS = auto()
    Y_BOUNDS = auto()


BOUNDS = Signal.U_BOUNDS, Signal.DU_BOUNDS, Signal.Y_BOUNDS
BoundsName = Literal["u_bounds", "du_bounds", "y_bounds"]
FIXED_BOUNDS = (
    "A law's regions are computed for fixed bounds and prices, so it takes no {} at run time. Run "
    "the controller itself, or export it with to_c(adjustable=…)."
)


class Source(Enum):
    """Where a running loop gets a part from."""

    MEMORY = auto()  # its own, from earlier samples
    SENSOR = auto()  # the caller; it may be lost
    SETTING = auto()  # the caller


class Entry(NamedTuple):
    """One number in the parameter."""

    signal: Signal
    channel: int
    sample: int  # counted from k
    name: str


@dataclass(frozen=True, eq=False)
class Part:
    """A stretch of the parameter that one argument fills. It has no entries where it is absent."""

    name: str  # of that argument
    entries: tuple[Entry, ...]
    fill: Callable[..., Array]  # checks the argument; gives (channels,) or (…, samples, channels)
    source: Source
    variable: str  # its name in a loop's memory, or as an argument in C
    signal: Signal | None  # None for the window, which holds several
    missing: str = ""  # the error where it is left out
    unwanted: str = ""  # the error where it is absent, and yet given
    optional: bool = False  # whether `solve` may be called with it or without


@dataclass(frozen=True)
class Layout(Signals):
    """The signals of a controller or law, and the order of its parameter.

    The parameter is the window ξ or the state; then the last input, where rate terms need
    it beside the state; then the set point and the present disturbance, where a law has them
    as parameters; then y(k), with `current_output`. `parts` says where each lies.

    Attributes
    ----------
    input_names, output_names : tuple of str
        The commanded inputs, and all outputs.
    state_names : tuple of str
        Empty unless the parameter is the state.
    past : int or None
        The length of the window; None where the parameter is the state.
    steps : int
        The number of samples for which inputs are planned.
    dt : float or None
        The sample time, if known.
    rest_input : tuple of float
        The admissible input nearest to zero, or to the operating point where one was
        learned. A loop holds it until its window is full, unless given another.
    needs_last_input : bool
    takes_reference : bool
    fixed_reference : tuple of float or None
        The set point that a law was computed for, if it is not zero.
    disturbance_names : tuple of str
    disturbance_places : tuple of int
        Where the disturbances stand among the inputs of the record or model, and so of ξ.
    unmeasured : tuple of int
        The outputs that are not in ξ.
    takes_disturbance : bool
    fixed_parameters : tuple of (int, float)
        The place and the only value of each entry whose bounds were equal.
    forecast_samples, preview_samples : int
        For how many samples the parameter holds the disturbance, and the set point; more than one
        only in a solver.
    input_bounds, rate_bounds : tuple of rows, or None
        What a loop keeps to while it holds an input; each row (*a, b) means a x ≤ b.
    levels : tuple of float or None
        The record's mean of each of its inputs, and then of each output. None for a model.
    current_output : bool
    unweighted : tuple of int
        The outputs that `Q` does not weight. Their set points have no effect, and may be NaN.
    adjustable : tuple of (str, int)
        The bounds that a solver's parameter holds, and for how many samples.
    price_samples : int
        For how many samples it holds the prices.

    Examples
    --------
    >>> import control, dpc
    >>> plant = control.tf(0.1, [1, -0.9], 1)
    >>> controller = dpc.MPCController(10, 1, R_rate=1, u_bounds=(-2, 2)).fit(plant)
    >>> controller.layout.parameter_names
    ('u[0](k-1)', 'y[0](k-1)', 'y[0] set point')
    """

    input_names: tuple[str, ...]
    output_names: tuple[str, ...]
    state_names: tuple[str, ...]
    past: int | None
    steps: int
    dt: float | None
    rest_input: tuple[float, ...]
    needs_last_input: bool
    takes_reference: bool
    fixed_reference: tuple[float, ...] | None = None
    disturbance_names: tuple[str, ...] = ()
    disturbance_places: tuple[int, ...] = ()
    unmeasured: tuple[int, ...] = ()
    takes_disturbance: bool = False
    fixed_parameters: tuple[tuple[int, float], ...] = ()
    forecast_samples: int = 1
    input_bounds: Rows | None = field(default=None, compare=False, repr=False)
    rate_bounds: Rows | None = field(default=None, compare=False, repr=False)
    levels: tuple[float, ...] | None = field(default=None, compare=False, repr=False)
    preview_samples: int = 1
    current_output: bool = False
    unweighted: tuple[int, ...] = ()
    adjustable: tuple[tuple[str, int], ...] = ()
    price_samples: int = 0

    def __getstate__(self) -> dict[str, Any]:
        return {declared.name: getattr(self, declared.name) for declared in fields(self)}

    @cached_property
    def declared(self) -> tuple[Part, ...]:
        """Every part that a parameter can have, in order."""
        m = self.inputs
        q = self.disturbances
        steps = self.steps
        inputs = _series(Signal.INPUT, self.input_names, [-1])
        pattern = "{} set point" if self.preview_samples == 1 else "{} set point(k{})"
        set_points = _series(
            Signal.REFERENCE, self.output_names, range(self.preview_samples), pattern
        )
        forecast = _series(Signal.DISTURBANCE, self.disturbance_names, range(self.forecast_samples))
        return (
            Part(
                "xi",
                self._window() or _series(Signal.STATE, self.state_names, [0], "{}"),
                partial(as_vector, size=self.xi_size, name="xi", meaning=self.xi_meaning),
                source=Source.MEMORY if self.past else Source.SENSOR,
                variable="window" if self.past else "x",
                signal=None if self.past else Signal.STATE,
                missing=f"The parameter is {self.xi_meaning}; give xi, or in a loop pass state=x.",
            ),
            Part(
                "last_input",
                inputs * self.needs_last_input,
                partial(as_channels, size=m, name="last_input"),
                source=Source.MEMORY,
                variable="last_input",
                signal=Signal.INPUT,
                missing="R_rate and du_bounds need the input that was last applied. Pass "
                "last_input beside the state, or set past so that the window holds it.",
                unwanted="This law takes no last_input: it is in the window, or has no effect.",
            ),
            Part(
                "reference",
                set_points * self.takes_reference,
                self.as_set_points,
                source=Source.SETTING,
                variable="reference",
                signal=Signal.REFERENCE,
                missing="This law has the set point as a parameter; pass reference=….",
                unwanted="This law was computed for a fixed set point and takes no reference; "
                "compute it with explicit(reference_bounds=…) to change the set point at run time.",
                optional=True,
            ),
            Part(
                "disturbance",
                forecast * self.takes_disturbance,
                partial(over_horizon, channels=q, steps=steps, name="disturbance", kinds=_FORECAST),
                source=Source.SENSOR,
                variable="disturbance",
                signal=Signal.DISTURBANCE,
                missing="With the state as parameter there is no window to take the disturbance "
                f"from; pass disturbance=… with the values of {', '.join(self.disturbance_names)}.",
                unwanted="This law holds the window's last disturbance and takes no other; compute "
                "it with explicit(disturbance_bounds=…) to give the present one."
                if q
                else "There are no measured disturbances; name them with disturbances=[…].",
                optional=bool(q and self.past),
            ),
            Part(
                "output",
                _series(Signal.MEASURED, self.measured_names, [0]) * self.current_output,
                partial(as_vector, size=len(self.measured), name="output", meaning="y(k)"),
                source=Source.SENSOR,
                variable="y",
                signal=Signal.MEASURED,
                missing="With current_output, u(k) answers the measured y(k); pass output=y.",
                unwanted="output is the measured y(k), which only a controller with "
                "current_output=True takes. Leave it out, or build the controller so.",
            ),
            Part(
                "prices",
                _series(
                    Signal.PRICES, self.input_names, range(self.price_samples), "price of {}(k{})"
                ),
                partial(over_horizon, channels=m, steps=steps, name="prices", kinds=_PRICES),
                source=Source.SETTING,
                variable="prices",
                signal=Signal.PRICES,
                unwanted=FIXED_BOUNDS.format("prices"),
                optional=True,
            ),
            self._bounds(Signal.U_BOUNDS, self.input_names),
            self._bounds(Signal.DU_BOUNDS, [f"change of {name}" for name in self.input_names]),
            self._bounds(Signal.Y_BOUNDS, self.output_names),
        )

    def taking(self, reference: int = 0, disturbance: int = 0, **others: int) -> "Layout":
        """Return the layout whose parameter holds each optional part for the samples given."""
        return replace(
            self,
            takes_reference=reference > 0,
            preview_samples=max(reference, 1),
            takes_disturbance=disturbance > 0,
            forecast_samples=max(disturbance, 1),
            adjustable=tuple((name.value, others[name]) for name in BOUNDS if others.get(name)),
            price_samples=others.get("prices", 0),
        )

    @property
    def parts(self) -> dict[str, slice]:
        """Where each part lies, by its name. The first four are always listed, if only as empty."""
        parts: dict[str, slice] = {}
        first = 0
        for part in self.declared:
            if part.entries or len(parts) < 4:
                parts[part.name] = slice(first, first + len(part.entries))
                first += len(part.entries)
        return parts

    @cached_property
    def entries(self) -> tuple[Entry, ...]:
        """The signal, channel, sample and name of each entry of the whole parameter."""
        return tuple(entry for part in self.declared for entry in part.entries)

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """One name per entry of a law's whole parameter."""
        return tuple(entry.name for entry in self.entries)

    def places(self, signal: Signal) -> list[list[int]]:
        """Return where the samples of each channel of `signal` lie in the parameter, oldest first.

        The list is empty if the parameter does not hold the signal.
        """
        by_channel: dict[int, list[int]] = {}
        for place, entry in enumerate(self.entries):
            if entry.signal is signal:
                by_channel.setdefault(entry.channel, []).append(place)
        return [by_channel[channel] for channel in sorted(by_channel)]

    def samples(self, signal: Signal) -> int:
        """Return the number of samples for which the parameter holds `signal`."""
        return len({entry.sample for entry in self.entries if entry.signal is signal})

    def places_at(self, signal: Signal, sample: int = 0) -> list[int]:
        """Return where each channel of `signal` lies at `sample`, or else its newest before."""
        known = [
            [place for place in of_channel if self.entries[place].sample <= sample]
            for of_channel in self.places(signal)
        ]
        return [places[-1] for places in known if places]

    def places_ahead(self, signal: Signal) -> Indices:
        """Return where each channel of `signal` lies for each planned sample, (steps, channels).

        Beyond its newest sample, that one stands in.
        """
        channels = self.places(signal)
        ahead = np.zeros((self.steps, len(channels)), dtype=np.intp)
        for channel, places in enumerate(channels):
            for place in places:
                ahead[max(self.entries[place].sample, 0) :, channel] = place
        return ahead

    def filled(self, values: Mapping[Signal, Array]) -> Array:
        """Return the parameter in which each signal keeps one value; channels are on axis 0."""
        return np.array([values[entry.signal][entry.channel] for entry in self.entries])

    @property
    def memory(self) -> list[int]:
        """The places of the entries from before sample k, which a loop must remember."""
        return [place for place, entry in enumerate(self.entries) if entry.sample < 0]

    @property
    def observed(self) -> list[int]:
        """The places of what a prediction starts from: ξ or the state, and any y(k)."""
        return sorted({*range(self.xi_size), *self.places_at(Signal.MEASURED)})

    @cached_property
    def ignored(self) -> list[int]:
        """The places of the set points that have no effect."""
        set_points = self.places(Signal.REFERENCE)
        return sorted(place for j in self.unweighted if set_points for place in set_points[j])

    def next_memory(self, memory: Array, u: Array, disturbance: Array, y: Array) -> Array:
        """Return the remembered entries `memory` one sample later, along the first axis.

        `u`, `disturbance` and `y` are the values at the present sample.
        """
        if self.past:
            return self.shifted(memory, self.all_inputs(u, disturbance), y)
        return u[: len(memory)]

    def checked(self, given: Arguments) -> dict[str, Array]:
        """Return the values of the parts that a call of `solve` gives, in the parameter's order."""
        values = {}
        for part in self.declared:
            if (value := given.get(part.name)) is None:
                if part.name in given and part.entries and not part.optional:
                    raise DataError(part.missing)
            elif part.entries or part.optional:
                values[part.name] = part.fill(value)
            elif part.source is not Source.MEMORY:
                raise DataError(part.unwanted)
            else:
                self._check_spare_input(part.fill(value), values["xi"])
        return values

    def settings_in(self, given: Arguments) -> Arguments:
        """Return those of the arguments `given` that a caller sets, and no sensor gives."""
        names = (part.name for part in self.declared if part.source is Source.SETTING)
        return {name: given[name] for name in names if given.get(name) is not None}

    def arguments(self, theta: Array) -> Arguments:
        """Return the call of `solve` that stands for a law's whole parameter."""
        given = {name: theta[at] for name, at in self.parts.items() if at.stop > at.start}
        return {"reference": self.fixed_reference} | given

    @property
    def observed_in_record(self) -> list[int]:
        """Where the entries `observed` stand in a recorded window that y(k) follows."""
        window = (self.past or 0) * (len(self.recorded_inputs) + self.outputs)
        return [*self.measured_entries, *(window + j for j in self.measured)][: len(self.observed)]

    def usual_levels(self) -> dict[Signal, Array]:
        """Return each signal's usual level: the record's mean, unless the set point is fixed.

        The outputs are at their set points.
        """
        m = len(self.recorded_inputs)
        u, y = np.split(np.array(self.levels or np.zeros(m + self.outputs)), [m])
        if self.levels is None or not (self.takes_reference or self.fixed_reference):
            u[self.commanded] = self.rest_input
        y = y if self.takes_reference else np.zeros(len(y)) + (self.fixed_reference or 0.0)
        return self.levels_at(u[self.commanded], y, u[list(self.disturbance_places)])

    def usual_levels_of_record(self) -> Array:
        """Return the record's means of the commanded inputs and then of the outputs.

        For a model, they are the rest input and zeros.
        """
        if self.levels is None:
            return np.append(self.rest_input, np.zeros(self.outputs))
        return np.append(np.array(self.levels)[self.commanded], self.levels[-self.outputs :])

    def levels_at(self, u: Array, y: Array, disturbance: Array) -> dict[Signal, Array]:
        """Return the level of each signal at an operating point; a bound has its signal's."""
        return {
            Signal.INPUT: u,
            Signal.MEASURED: y[self.measured],
            Signal.STATE: np.zeros(len(self.state_names)),
            Signal.REFERENCE: y,
            Signal.DISTURBANCE: disturbance,
            Signal.PRICES: np.zeros(len(u)),
            Signal.U_BOUNDS: np.tile(u, 2),
            Signal.DU_BOUNDS: np.zeros(2 * len(u)),
            Signal.Y_BOUNDS: np.tile(y, 2),
        }

    @property
    def ports(self) -> tuple[Signal, Signal, Signal]:
        """The inputs of a block: what it measures, the set points and the disturbances."""
        return Signal.MEASURED if self.past else Signal.STATE, Signal.REFERENCE, Signal.DISTURBANCE

    def check_disturbance(self, disturbance: ArrayLike | None) -> None:
        """Raise if `disturbance` is given where there is none, or missing without a window."""
        given = {"disturbance": None if disturbance is None else 0.0}
        self.taking(disturbance=1).checked(given)

    def last_input_in(self, xi: Array) -> Array:
        """Return the entries of windows, along the last axis, that hold the commanded u(k − 1)."""
        return xi[..., self.places_at(Signal.INPUT)]

    def last_disturbance_in(self, xi: Array) -> Array:
        """Return the entries of windows `xi`, along the last axis, for the last disturbance."""
        return xi[..., self.places_at(Signal.DISTURBANCE, -1)]

    def _check_spare_input(self, last_input: Array, xi: Array) -> None:
        """Raise if `last_input` is given beside a window `xi` that ends with another input."""
        if self.past and not np.allclose(last_input, self.last_input_in(xi), 1e-9, 0):
            raise DataError(
                f"last_input is {last_input}, but the window ends with {self.last_input_in(xi)}. "
                "The window must hold the inputs that were really applied; leave last_input out."
            )

    def _bounds(self, signal: Signal, names: Sequence[str]) -> Part:
        """Return the part for the run-time bounds `signal`, on the channels with these `names`."""
        samples = range(dict(self.adjustable).get(signal, 0))
        lower = _series(signal, names, samples, "lower bound of {}(k{})")
        upper = _series(signal, names, samples, "upper bound of {}(k{})")
        return Part(
            signal.value,
            (*lower, *(entry._replace(channel=entry.channel + len(names)) for entry in upper)),
            partial(bounds_over_horizon, channels=len(names), steps=self.steps, name=signal.value),
            source=Source.SETTING,
            variable="bounds",
            signal=signal,
            unwanted=FIXED_BOUNDS.format(signal),
            optional=True,
        )

    def _window(self) -> tuple[Entry, ...]:
        """Return the entries of the window ξ; none where the parameter is the state."""
        samples = range(-(self.past or 0), 0)
        inputs = _series(Signal.INPUT, self.input_names, samples)
        inputs += _series(Signal.DISTURBANCE, self.disturbance_names, samples)
        recorded = {Signal.INPUT: self.commanded, Signal.DISTURBANCE: self.disturbance_places}
        in_order = sorted(
            inputs, key=lambda entry: (entry.sample, recorded[entry.signal][entry.channel])
        )
        return (*in_order, *_series(Signal.MEASURED, self.measured_names, samples))


def _series(
    signal: Signal, names: Sequence[str], samples: Iterable[int], pattern: str = "{}(k{})"
) -> tuple[Entry, ...]:
    """Return the entries of `signal` at these `samples`, with one sample's channels together."""
    return tuple(
        Entry(signal, channel, k, pattern.format(name, f"{k:+}" if k else ""))
        for k in samples
        for channel, name in enumerate(names)
    )


class Policy(Protocol):
    """A fitted controller, or the law of one."""

    @property
    def layout(self) -> Layout | None:
        """The signals and the parameter; None for the law of a bare QP, which has no loop."""

    @property
    def takes_any_window(self) -> bool:
        """Whether it answers a window that the plant cannot have produced."""

    def plan(self, given: Arguments) -> Array:
        """Return the stacked planned inputs; raise `InfeasibleError` where there are none."""

    def present_bounds(self, given: Arguments) -> dict[Signal, Array]:
        """Return the bounds among `given` at sample k, each (2, channels); raise if one is bad."""


def as_rows(A: Array, b: Array) -> Rows:
    """Return the bounds A x ≤ b as a layout keeps them, without the infinite ones."""
    return tuple(map(tuple, np.column_stack([A, b])[np.isfinite(b)].tolist()))

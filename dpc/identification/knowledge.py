"""What the user knows of a plant: which outputs integrate, and figures of single effects."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from dpc.common.arrays import Array, Flags, as_channels
from dpc.common.names import as_chosen, places_among
from dpc.data.trajectory import Trajectory
from dpc.errors import OptionError
from dpc.identification.lags import MOST_POLES, LagPath, path_with_lags

#: This is the argument `known`, as a user writes it.
KnownEffects: TypeAlias = Mapping[tuple[str | int, str | int], Mapping[str, Any] | float]
#: This is the argument `integrating`, as a user writes it.
Outputs: TypeAlias = Sequence[str | int] | str


class Known(NamedTuple):
    """What is known of one effect; None stands for what is not. A gain of zero is no effect."""

    sign: float | None = None
    gain: float | None = None
    dead_time: float | None = None
    lags: tuple[float, ...] | None = None


@dataclass(frozen=True)
class OutputKnowledge:
    """What is known of one output, and of the effects on it by their inputs' places."""

    integrates: bool | None = None
    effects: dict[int, Known] = field(default_factory=dict)
    dt: float = 1.0  # the time, in the unit of the effects, that a path counts as one

    def __bool__(self) -> bool:
        """Say whether anything is known."""
        return self.integrates is not None or bool(self.effects)

    def of_input(self, source: int) -> Known:
        """Return what is known of the effect of the input `source`."""
        return self.effects.get(source, Known())

    def may_act(self, source: int) -> bool:
        """Say whether the input `source` may have an effect."""
        return self.of_input(source).gain != 0

    def must_act(self, source: int) -> bool:
        """Say whether the input `source` is known to have an effect."""
        return source in self.effects and self.may_act(source)

    def gain_of(self, path: LagPath) -> float | None:
        """Return the known gain of `path`, or its slope per sample; None if it is not known."""
        gain = self.of_input(path.input).gain
        return gain * self.dt if gain and path.form.integrates else gain

    def gains_by_numerator(self, paths: Sequence[LagPath]) -> dict[int, float]:
        """Return the known gains, by their places among the numerators of all `paths`."""
        gains = {}
        place = 0
        for path in paths if self.effects else ():
            if gain := self.gain_of(path):
                gains[place] = gain
            place += 1 + path.form.has_zero
        return gains

    def conformed(self, path: LagPath) -> LagPath:
        """Return `path` with its known dead time and lags."""
        known = self.of_input(path.input)
        if known.dead_time is not None:
            path = path.delayed_to(known.dead_time / self.dt)
        if known.lags is None:
            return path
        lags = [lag / self.dt for lag in known.lags]
        integrates = path.form.integrates and len(lags) < MOST_POLES
        if not (lags or integrates):
            lags = [1e-3]  # an effect that is over within the sample
        shaped = path_with_lags(path.input, path.dead_time, lags, integrates, path.form.has_zero)
        return replace(shaped, numerator=path.numerator[: 1 + shaped.form.has_zero])

    def narrowed(self, path: LagPath, limits: Array) -> Array:
        """Return the `limits` of a conformed `path`'s shape, closed around what is known."""
        known = self.of_input(path.input)
        is_known = [known.dead_time is not None, *[known.lags is not None] * path.form.lags]
        return np.where(is_known, path.shape, limits)

    def allows(self, paths: Sequence[LagPath]) -> bool:
        """Say whether the complete `paths` have the known signs."""
        return all((self.of_input(path.input).sign or 0) * path.gain >= 0 for path in paths)


@dataclass(frozen=True, eq=False)
class Given:
    """All that the user says of the plant beside its records; see `identify`."""

    initial_input: Array | None = None
    outputs: tuple[OutputKnowledge, ...] = ()  # one for each output, or none at all

    @classmethod
    def from_arguments(
        cls,
        record: Trajectory,
        initial_input: ArrayLike | None,
        integrating: Outputs | None,
        known: KnownEffects | None,
    ) -> "Given":
        """Check the arguments of `identify` against the signals of a `record`."""
        if initial_input is not None:
            initial_input = as_channels(initial_input, len(record.inputs), "initial_input")
        return cls(initial_input, _checked_knowledge(integrating, known, record))

    def __bool__(self) -> bool:
        """Say whether anything was given."""
        return bool(self.names)

    @property
    def names(self) -> list[str]:
        """The names of the arguments that were given."""
        was_given = {
            "integrating": any(output.integrates is not None for output in self.outputs),
            "known": self.has_effects,
            "initial_input": self.initial_input is not None,
        }
        return [name for name in was_given if was_given[name]]

    @property
    def has_effects(self) -> bool:
        """Whether anything is known of any effect."""
        return any(output.effects for output in self.outputs)

    def of_output(self, output: int) -> OutputKnowledge:
        """Return what is known of one `output`."""
        return self.outputs[output] if self.outputs else OutputKnowledge()

    def idle_inputs(self, count: int) -> Flags:
        """Say for each of this `count` of inputs whether it is known to act on no output."""
        outputs = self.outputs or [OutputKnowledge()]
        return np.array([not any(output.may_act(k) for output in outputs) for k in range(count)])

    def updated(self, later: "Given") -> "Given":
        """Return what was given before together with what is given `later`, which goes first."""
        outputs = []
        for j, new in enumerate(later.outputs):
            old = self.of_output(j)
            integrates = old.integrates if new.integrates is None else new.integrates
            outputs.append(OutputKnowledge(integrates, old.effects | new.effects))
        initial_input = self.initial_input if later.initial_input is None else later.initial_input
        return Given(initial_input, tuple(outputs))


def _checked_knowledge(
    integrating: Outputs | None, known: KnownEffects | None, record: Trajectory
) -> tuple[OutputKnowledge, ...]:
    """Check the arguments `integrating` and `known`; return what they say of each output."""
    inputs, outputs = record.input_names, record.output_names
    levels = places_among(as_chosen(integrating, "integrating"), outputs, "integrating", "output")
    if not isinstance(known, Mapping | None):
        raise TypeError(
            f'known must be a dictionary such as {{("{inputs[0]}", "{outputs[0]}"): 0}}, not a '
            f"{type(known).__name__}."
        )
    effects: list[dict[int, Known]] = [{} for _ in outputs]
    for pair, figures in (known or {}).items():
        if not (isinstance(pair, tuple) and len(pair) == 2):
            raise OptionError(
                f"Each key of known is (input, output), and not {pair!r}. The inputs are {inputs}, "
                f"and the outputs are {outputs}."
            )
        (i,) = places_among(as_chosen([pair[0]], "known"), inputs, "known", "input")
        (j,) = places_among(as_chosen([pair[1]], "known"), outputs, "known", "output")
        if i in effects[j]:
            raise OptionError(f"known names the effect of {inputs[i]} on {outputs[j]} twice.")
        effect = _checked_effect(figures, f"known[{pair!r}]", MOST_POLES - (j in levels))
        if effect != Known():
            effects[j][i] = effect
    return tuple(
        OutputKnowledge(None if integrating is None else j in levels, of_output)
        for j, of_output in enumerate(effects)
    )


def _checked_effect(figures: object, name: str, most_lags: int) -> Known:
    """Check the `figures` that a user gave of one effect, which messages call by its `name`."""
    if isinstance(figures, Real) and not isinstance(figures, bool) and figures == 0:
        return Known(gain=0.0)
    if not isinstance(figures, Mapping):
        raise OptionError(
            f'{name} must be 0 for no effect, or a dictionary such as {{"gain": 1.5}}; not '
            f"{figures!r}."
        )
    if unknown := [key for key in figures if key not in Known._fields]:
        raise OptionError(f"{name} has the key {unknown[0]!r}; the keys are {list(Known._fields)}.")
    sign, gain, dead_time = (
        _number(figures.get(key), f"{name}[{key!r}]") for key in Known._fields[:3]
    )
    if sign not in (None, 1, -1):
        raise OptionError(f"{name}['sign'] must be 1 or -1, not {sign:g}.")
    if sign and gain is not None and sign * gain <= 0:
        raise OptionError(f"{name} has the sign {sign:+g} and the gain {gain:g}; give only one.")
    if dead_time is not None and dead_time < 0:
        raise OptionError(f"{name}['dead_time'] cannot be negative, and is {dead_time:g}.")
    lags = None
    if figures.get("lags") is not None:
        listed = np.ravel(np.array(figures["lags"], dtype=object))
        lags = tuple(
            sorted((_number(lag, f"{name}['lags']") or 0.0 for lag in listed), reverse=True)
        )
        if len(lags) > most_lags or min(lags, default=1) <= 0:
            raise OptionError(
                f"{name}['lags'] must be at most {most_lags} positive times, not {list(lags)}."
            )
    if gain == 0 and (dead_time is not None or lags is not None):
        raise OptionError(f"{name} has a gain of 0, so it can have no dead time and no lags.")
    return Known(sign, gain, dead_time, lags)


def _number(value: object, name: str) -> float | None:
    """Return `value` as a finite number, or None for None; else raise, calling it `name`."""
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, Real) or not np.isfinite(float(value)):
        raise OptionError(f"{name} must be a finite number, not {value!r}.")
    return float(value)

"""The process structure: lags and a dead time from each input to each output."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from dpc.common.arrays import Array, Complex, Flags, ones_where_zero
from dpc.data.trajectory import Trajectory
from dpc.identification.arx_draws import REVIEW_DRAWS
from dpc.identification.gains import Gains, standard_error
from dpc.identification.lags import Form, LagPath, joined_paths
from dpc.identification.process_fit import OutputFit
from dpc.prediction.linear_system import LinearSystem
from dpc.prediction.multi_step import Order
from dpc.prediction.observer import observability_index, state_from_window, without_hidden_states
from dpc.prediction.state_model import StateModel

#: A fit takes at most so many samples, from at most so many records.
MOST_FITTED, MOST_RECORDS = 4000, 6
#: A long record is thinned, as long as its outputs then take so many samples to change.
SAMPLES_TO_CHANGE = 20
#: A gain's sign is known if this share of the draws agrees with it.
SIGN_KNOWN = 0.97
#: The paths to each output.
Paths = list[tuple[LagPath, ...]]


@dataclass(frozen=True, eq=False)
class ProcessModels:
    """A `ModelSet`. It is continuous in time, and so serves any sample time."""

    best: Paths
    drawn: list[Paths]
    whitening: Array  # (outputs, 2, 3): D and C
    variances: Array  # of each output's innovations
    rest: Array  # inputs and then outputs at which the plant can stand still
    step: float  # the sample time, in the samples that were fitted

    def as_plain(self) -> dict[str, Any]:
        """Arrays and built-in types alone."""
        best, *drawn = (
            [[(x.input, tuple(x.form), x.shape, x.numerator) for x in own] for own in paths]
            for paths in (self.best, *self.drawn)
        )
        return {x.name: getattr(self, x.name) for x in fields(self)} | {
            "best": best,
            "drawn": drawn,
        }

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "ProcessModels":
        """The inverse of `as_plain`."""
        best, *drawn = (
            [tuple(LagPath(j, Form(*form), *rest) for j, form, *rest in own) for own in paths]
            for paths in (plain["best"], *plain["drawn"])
        )
        return replace(cls(**plain), best=best, drawn=drawn)

    @property
    def inputs(self) -> int:
        """Their number."""
        return len(self.rest) - len(self.best)

    @cached_property
    def model(self) -> StateModel:
        plant = self._merged
        K = state_from_window(plant, max(observability_index(plant), 1), False)
        u, y = self.rest[: self.inputs], self.rest[self.inputs :]
        past = K.shape[1] // len(self.rest)
        x = K @ np.append(np.tile(u, past), np.tile(y, past))
        return StateModel(*plant, K, x - plant.A @ x - plant.B @ u, y - plant.C @ x)

    @cached_property
    def delays(self) -> tuple[Array, Array]:
        delays = np.full((len(self.best), self.inputs), np.inf)
        for j, own in enumerate(self.best):
            for path in own:
                delays[j, path.input] = min(delays[j, path.input], 1 + path.dead_time / self.step)
        return delays, np.floor(delays + 0.25)

    @property
    def noise_model(self) -> "ProcessModels":
        return self

    @property
    def noise(self) -> Array:
        """See `NoiseModel`."""
        return np.diag(self.variances)

    def shaping(self, angles: Array) -> Complex:
        """See `NoiseModel`. Another sample time scales the drift, and not the sensors' noise."""
        white, power = self._white, self._power(np.minimum(angles / self.step, np.pi))
        power = np.minimum(power, white) + (power - white).clip(0) / self.step
        return np.sqrt(power)[:, :, None] * np.eye(len(white))

    @property
    def sensor_noise(self) -> Array:
        return np.diag(self._white * self.variances)

    def plants(self, count: int) -> list[LinearSystem]:
        while len(self._plants) <= min(count, len(self.drawn)):
            self._plants.append(
                joined_paths(self.drawn[len(self._plants) - 1], self.inputs, self.step)
            )
        return self._plants[: 1 + count]

    def design_model(self, past: int, order: Order) -> LinearSystem:
        """A window's estimate must settle each slow mode; several alike would cost robustness."""
        return self._merged

    def describe(self, output: int, input_: int, dt: float, unit: str) -> str:
        """What follows the gain and the dead time of a pair in a table."""
        paths = sorted(
            (x for x in self.best[output] if x.input == input_), key=lambda x: x.dead_time
        )
        text = ""
        for k, path in enumerate(paths):
            if k:
                gain, late = cast(Array, path.numerator)[0], path.dead_time * dt / self.step
                text += f"; of that, {gain:.3g} comes after {late:.3g} {unit}"
            text += f", {words}" if (words := path.describe(dt / self.step, unit)) else ""
        return text

    def known_signs(self, samples: int) -> Flags:
        """For each output and input, whether the record settles the sign of a step so long."""
        step, ends = np.ones(samples), [samples // 4, -1]
        values = self._by_pair(lambda x: cast(Array, x.numerator) @ x.responses(step)[:, ends], 2)
        return np.mean(values[1:] * values[0] > 0, axis=0).max(axis=-1) >= SIGN_KNOWN

    def gains(self, dt: float) -> Gains:
        """The errors are from those draws that integrate where the best paths do."""
        both = self._by_pair(
            lambda x: np.eye(2)[int(x.form.integrates)] * cast(Array, x.numerator)[0], 2
        )
        integrates = both[..., 1] != 0
        values = np.where(integrates, both[..., 1] * self.step / dt, both[..., 0])
        alike = np.where(integrates == integrates[0], values, values[0])
        return Gains(values[0], standard_error(alike), integrates[0])

    def _by_pair(self, figures: Callable[[LagPath], Array], count: int) -> Array:
        """Sums over the paths, (the best and the draws, outputs, inputs, so many figures)."""
        total = np.zeros((1 + len(self.drawn), len(self.best), self.inputs, count))
        for own, paths in zip(total, (self.best, *self.drawn), strict=True):
            for j, path in ((j, x) for j, each in enumerate(paths) for x in each):
                own[j, path.input] += figures(path)
        return total

    @cached_property
    def _plants(self) -> list[LinearSystem]:
        return [joined_paths(self.best, self.inputs, self.step)]

    @cached_property
    def _merged(self) -> LinearSystem:
        return without_hidden_states(joined_paths(self.best, self.inputs, self.step, merges=True))

    @cached_property
    def _white(self) -> Array:
        """The sensors' share of the innovations' variance, as the high frequencies show it."""
        return self._power(np.linspace(np.pi / 4, np.pi, 100)).mean(axis=0).clip(max=1)

    def _power(self, angles: Array) -> Array:
        D, C = np.abs(self.whitening @ np.exp(-1j * np.outer(range(3), angles))).transpose(1, 2, 0)
        return (C / D.clip(1e-12)) ** 2


class ProcessFit:
    """The fit of each output. `models` is apart, since the draws take time."""

    def __init__(
        self, records: list[Trajectory], initial_input: Array | None, quick: list[int]
    ) -> None:
        """The inputs that are `quick` act within the sample. Their models are a sample late."""
        records = [_advanced(x, quick) for x in records] if quick else records
        self.factor, self._records = _for_fitting(records, initial_input is not None)
        is_at_rest = initial_input is not None
        first = [
            x.inputs[:, :1] if initial_input is None else initial_input[:, None]
            for x in self._records
        ]
        self._first, inputs = (
            first[0][:, 0],
            [x.inputs - u for x, u in zip(self._records, first, strict=True)],
        )
        outputs = zip(*(x.outputs for x in self._records), strict=True)
        self.outputs = [OutputFit(inputs, list(y), is_at_rest) for y in outputs]

    def explains_all(self, deviations: float) -> bool:
        """Whether every innovation lies within so many standard deviations."""
        return all(x.worst_innovation < deviations for x in self.outputs)

    def models(self) -> ProcessModels:
        """The best paths, and seeded draws around them."""
        rng, best = np.random.default_rng(0), [x.with_numerators(x.best) for x in self.outputs]
        drawn = list(
            map(list, zip(*(x.draws(REVIEW_DRAWS, rng) for x in self.outputs), strict=True))
        )
        whitening = np.array([x.best.whitening for x in self.outputs])
        variances = np.array([x.variance for x in self.outputs])
        return ProcessModels(best, drawn, whitening, variances, self._rest(best), 1 / self.factor)

    def _rest(self, best: Paths) -> Array:
        """The first record's mean inputs, moved so that integrators balance; and their outputs."""
        record = self._records[0]
        gains, slopes = np.zeros((2, len(best), len(self._first)))
        for j, path in ((j, x) for j, own in enumerate(best) for x in own):
            (slopes if path.form.integrates else gains)[j, path.input] += cast(
                Array, path.numerator
            )[0]
        left = np.array(
            [x.unexplained()[len(record) // 2 :] for x in self.outputs]
        )  # after its start
        drifts, integrates = np.polyfit(np.arange(left.shape[1]), left.T, 1)[0], slopes.any(axis=1)
        u, scale = (
            record.inputs.mean(axis=1) - self._first,
            ones_where_zero(record.inputs.std(axis=1)),
        )
        u -= scale * (np.linalg.pinv(slopes * scale) @ (slopes @ u + drifts * integrates))
        y = record.outputs[:, 0] + left.mean(axis=1) + gains @ u
        return np.append(self._first + u, np.where(integrates, record.outputs.mean(axis=1), y))


def _advanced(record: Trajectory, places: list[int]) -> Trajectory:
    u = record.inputs.copy()
    u[places, :-1] = u[places, 1:]
    return record.with_values(u, record.outputs)[:-1]


def _for_fitting(records: list[Trajectory], from_start: bool) -> tuple[int, list[Trajectory]]:
    """The longest records, thinned by a factor or cut to where the inputs move most."""
    records = sorted(records, key=len, reverse=True)[:MOST_RECORDS]
    records = [x for x in records if 10 * len(x) >= len(records[0])]
    factor, y = -(-sum(map(len, records)) // MOST_FITTED), records[0].outputs
    while factor > 1 and np.any(
        (y[:, (k := min(SAMPLES_TO_CHANGE * factor, y.shape[1] // 2)) :] - y[:, :-k]).std(axis=1)
        > y.std(axis=1)
    ):
        factor //= 2
    records, kept = [x.resample(factor) for x in records] if factor > 1 else records, []
    for record in records:
        size = MOST_FITTED * len(record) // sum(map(len, records))
        if size < len(record):
            moves = np.abs(np.diff(record.inputs, prepend=record.inputs[:, :1])).cumsum(axis=1)
            shares = np.sqrt((moves[:, size:] - moves[:, :-size]) / ones_where_zero(moves[:, -1:]))
            first = int(
                np.median(np.flatnonzero(shares.sum(axis=0) >= 0.98 * shares.sum(axis=0).max()))
            )
            record = record[:size] if from_start else record[first : first + size]
        kept.append(record)
    return factor, kept

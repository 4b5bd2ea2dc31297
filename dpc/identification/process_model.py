"""The process model: lags and a dead time from each input to each output.

It is continuous in time, and so serves any sample time.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from dpc.common.arrays import Array, Flags
from dpc.data.findings import Finding, warnings_among
from dpc.data.size import MOST_PAST
from dpc.data.trajectory import Trajectory
from dpc.errors import DataError
from dpc.identification.arx_draws import DESIGN_DRAWS
from dpc.identification.dead_time import Delays, long_delay_error
from dpc.identification.gains import Gains, standard_error
from dpc.identification.knowledge import Given
from dpc.identification.lags import LagPath, Paths
from dpc.identification.output_model import LoadStep
from dpc.identification.path_draws import further_draw
from dpc.identification.path_systems import merged_system_from_paths, system_from_paths
from dpc.identification.plant_model import DesignMargin, PlantModel
from dpc.identification.process_noise import ProcessNoise
from dpc.identification.responses import Responses, responses_of_paths
from dpc.identification.valves import Valve
from dpc.prediction.linear_system import LinearSystem
from dpc.prediction.multi_step import Order
from dpc.prediction.observer import observability_index, state_from_window
from dpc.prediction.state_model import StateModel

#: The sign of an effect is known if this share of the draws agrees with it.
KNOWN_SIGN_SHARE = 0.97


@dataclass(frozen=True, eq=False)
class ProcessModel(PlantModel):
    """Fitted paths, draws around them, and their noise. See `PlantModel` for the methods."""

    best: Paths
    drawn: list[Paths]
    noise: ProcessNoise
    fitted_rest: Array  # inputs and then outputs at which the plant can stand still
    sample_time: float | None
    loads: tuple[tuple[LoadStep, ...], ...] = ()  # of each output, in the records' own samples
    valves: tuple[tuple[Valve, ...], ...] = ()  # that each output shows
    fit_findings: tuple[Finding, ...] = ()
    given: Given = field(default_factory=Given)
    rests_at_first: tuple[bool, ...] = ()  # whether each output was fitted as starting at rest
    #: In a pickle of version 4, all draws have the best form, and their scatter is taken as it is.
    has_draws_of_one_form: bool = False

    structure: ClassVar[str] = "process"
    refit_options: ClassVar[dict[str, str]] = {"estimator": "process"}
    title: ClassVar[str] = "lags and dead times"
    replays_whole_records: ClassVar[bool] = True
    #: Lags leave out what a record is too weak to show, so their errors count for more.
    design_margin: ClassVar[DesignMargin] = DesignMargin(DESIGN_DRAWS, 1.7, 1.27)

    @property
    def dt(self) -> float | None:
        """The model's sample time, which need not be that of the records."""
        return self.sample_time

    @property
    def step(self) -> float:
        """The model's sample time, in the samples that the paths were fitted to."""
        return self.noise.step

    def resampled(self, dt: float) -> "ProcessModel":
        """Return the same model at the sample time `dt`."""
        noise = replace(self.noise, step=self.step * (dt / (self.dt or 1)))
        return replace(self, noise=noise, sample_time=dt)

    def at_record_rate(self) -> "ProcessModel":
        """Return the same model at the sample time of its records."""
        record_dt = self.examined.records[0].dt
        return self if record_dt == self.dt else self.resampled(record_dt or 1)

    def plants(self, draws: int) -> list[LinearSystem]:
        """Return the plant of the best paths, and then those of a number of `draws`."""
        return [self._plant(number) for number in range(1 + draws)]

    @property
    def system(self) -> LinearSystem:
        """The plant of the best paths, in deviations from its point of rest."""
        return self._plant(0)

    @cached_property
    def state_model(self) -> StateModel:
        """The plant with merged lags, its point of rest, and the map from a window to its state."""
        plant = self._merged_system
        past = max(observability_index(plant), 1)
        K = state_from_window(plant, past, False)
        u, y = np.split(self.fitted_rest, [self.examined.input_count])
        x = K @ np.append(np.tile(u, past), np.tile(y, past))
        return StateModel(*plant, K, x - plant.A @ x - plant.B @ u, y - plant.C @ x)

    def design_system(self, past: int, order: Order) -> LinearSystem:
        """Return the plant with similar lags merged, whatever `past` and `order` are.

        An estimate from a window must settle each slow mode, and several alike cost robustness.
        """
        return self._merged_system

    def step_responses(self, draws: int, samples: int) -> Iterator[Array]:
        """Yield step responses, (samples, p, m), from the paths: dead times then cost no states."""
        for number in range(1 + draws):
            steps = self._sum_by_pair(
                self._paths(number),
                lambda path: path.in_samples_of(self.step).step_response(samples),
                samples,
            )
            yield steps.transpose(2, 0, 1)

    @cached_property
    def delays(self) -> Delays:
        """The shortest dead time from each input to each output, in samples, plus one."""
        delays = np.full((len(self.best), self.examined.input_count), np.inf)
        for j, to_output in enumerate(self.best):
            for path in to_output:
                delays[j, path.input] = min(delays[j, path.input], 1 + path.dead_time / self.step)
        return Delays(estimated=delays, certain=np.floor(delays + 0.25))

    @cached_property
    def gains(self) -> Gains:
        """Gains or slopes, with errors from the draws. An input that never moved has no bound."""
        integrates = np.array([any(path.form.integrates for path in to) for to in self.best])
        longest = max(map(len, self.examined.records)) * self.at_record_rate().step

        def gain_and_slope(path: LagPath) -> Array:
            # A draw may be of the other kind, and then counts by what it does within the record.
            if path.form.integrates:
                return np.array([path.gain * longest, path.gain])
            return np.array([path.gain, path.gain / max(path.lags, default=path.response_time)])

        every = (self.best, *self.drawn)
        both = np.array([self._sum_by_pair(paths, gain_and_slope, 2) for paths in every])
        slopes = both[..., 1] * self.step / (self.dt or 1.0)
        values = np.where(integrates[:, None], slopes, both[..., 0])
        misses = np.quantile(np.abs(values[1:] - values[0]), [0.68, 0.95], axis=0)
        errors = np.maximum(misses[0], misses[1] / 2)  # the draws have heavy tails
        if self.has_draws_of_one_form:
            errors = standard_error(values)
        if self.examined.deviations is not None:
            is_constant = self.examined.deviations[: self.examined.input_count] == 0
            for j, i in np.argwhere(is_constant & (values[0] == 0)):
                errors[j, i] = np.inf if self.given.of_output(j).may_act(i) else 0
        return Gains(values[0], errors, integrates[:, None] & (values[0] != 0))

    def describe_dynamics(self, output: int, input_: int, unit: str) -> str:
        """Return the lags from one input to one `output` in words, and any late effect."""
        paths = [path for path in self.best[output] if path.input == input_]
        fitted_dt = (self.dt or 1) / self.step
        text = ""
        for k, path in enumerate(sorted(paths, key=lambda path: path.dead_time)):
            if k and path.swing:
                text += "; beside that"
            elif k:
                later = path.dead_time * fitted_dt
                text += f"; of that, {path.gain:.3g} comes after {later:.3g} {unit}"
            if words := path.describe(fitted_dt, unit):
                text += f", {words}"
        valves = self.valves[output] if self.valves else ()
        return text + "".join(
            f"; it {valve.describe()}" for valve in valves if valve.input == input_
        )

    def main_path(self, output: int, input_: int) -> LagPath | None:
        """Return the first path from one input to one `output`, in the unit of `dt`."""
        paths = [path for path in self.best[output] if path.input == input_]
        first = min(paths, key=lambda path: path.dead_time, default=None)
        return first and first.in_samples_of(self.step / (self.dt or 1))

    def without_input(self, input_: int) -> "ProcessModel":
        """Return the model with no best path from one input. The draws say how large one may be."""
        best = [tuple(path for path in paths if path.input != input_) for paths in self.best]
        return replace(self, best=best)

    def responses(self, record: Trajectory, place: int) -> list[Responses]:
        """Return what the paths make of each output of a `record`, at this `place` in the list."""
        origin = (
            record.inputs[:, 0] if self.given.initial_input is None else self.given.initial_input
        )
        step = self.at_record_rate().step
        responses = []
        for j, to_output in enumerate(self.best):
            paths = [path.in_samples_of(step) for path in to_output]
            valves = self.valves[j] if self.valves else ()
            to_inputs, to_earlier = responses_of_paths(
                paths, valves, record.inputs - origin[:, None]
            )
            if self.rests_at_first and self.rests_at_first[j]:
                to_earlier = to_earlier[:0]
            loads = (
                [load.path for load in self.loads[j] if load.record == place] if self.loads else []
            )
            responses.append(Responses(to_inputs, to_earlier, loads))
        return responses

    def known_signs(self, samples: int) -> Flags:
        """Say for each output and input whether the draws agree on the sign after `samples`."""

        def last_value(path: LagPath) -> Array:
            return path.step_response(samples)[-1:]

        best = self._sum_by_pair(self.best, last_value, 1)
        drawn = np.array([self._sum_by_pair(paths, last_value, 1) for paths in self.drawn])
        return np.mean(drawn * best > 0, axis=0)[..., 0] >= KNOWN_SIGN_SHARE

    @property
    def noise_model(self) -> ProcessNoise:
        """The sensors' noise and the drifting loads that were fitted with the paths."""
        return self.noise

    @property
    def sensor_noise(self) -> Array:
        """The covariance of the sensors' white noise, (p, p)."""
        return self.noise.sensor_noise

    @property
    def rest(self) -> Array:
        """The inputs and then the outputs at which the plant stands still, as they were fitted."""
        return self.fitted_rest.copy()

    @cached_property
    def findings(self) -> tuple[Finding, ...]:
        """What the fit showed of the records, and last whether they are oversampled."""
        return (*self.fit_findings, *self._oversampling())

    @property
    def doubts(self) -> list[Finding]:
        """The findings that whoever designs with this model must be warned of."""
        return [*super().doubts, *warnings_among(self.fit_findings)]

    def require_plant(self) -> None:
        """Raise DataError if the records leave the effect of every input open."""
        still = self.examined.diagnosis.findings_of("still")
        weak = self.examined.diagnosis.findings_of("weak_disturbance")
        if still and len(still) + len(weak) == self.examined.input_count:
            raise DataError(f"This record shows no plant. {still[0]}")
        if not any(self.best):
            raise DataError(
                "No input acts on any output in this model. Check known and disturbances."
            )

    def least_window(self, design_system: LinearSystem, delay: int) -> int:
        """Return the observability index of the `design_system`, and at least one sample."""
        return max(observability_index(design_system), 1)

    def _oversampling(self) -> list[Finding]:
        """Return a finding if the model is oversampled, at the fitted rate or else at its own.

        A very slow plant's step is followed to its end only at the rate that was fitted.
        """
        if self.step < 1:
            at_fitted_rate = self.resampled((self.dt or 1) / self.step)
            return PlantModel._oversampling(at_fitted_rate) or super()._oversampling()
        return super()._oversampling()

    def _paths(self, number: int) -> Paths:
        """Return the best paths for the `number` zero, and else the draw with that number."""
        if number == 0:
            return self.best
        if number <= len(self.drawn):
            return self.drawn[number - 1]
        return further_draw(self.drawn, seed=number)

    def _plant(self, number: int) -> LinearSystem:
        """Return the sampled plant of the best paths for the `number` zero, else of that draw."""
        m = self.examined.input_count
        return self.remembered(
            ("plant", number), lambda: system_from_paths(self._paths(number), m, self.step)
        )

    @cached_property
    def _merged_system(self) -> LinearSystem:
        """The plant of the best paths with similar lags merged; raises if no window can hold it."""
        dead_times = [path.dead_time for to_output in self.best for path in to_output]
        longest = int(max(dead_times, default=0.0) / self.step)
        if longest > MOST_PAST:
            raise long_delay_error(longest, self.dt)
        return merged_system_from_paths(self.best, self.examined.input_count, self.step)

    def _sum_by_pair(self, paths: Paths, figures: Callable[[LagPath], Array], count: int) -> Array:
        """Sum `count` `figures` over the `paths` of each pair of signals, as (p, m, count)."""
        total = np.zeros((len(paths), self.examined.input_count, count))
        for j, to_output in enumerate(paths):
            for path in to_output:
                total[j, path.input] += figures(path)
        return total

"""What a record shows of its plant, worked out once for the report, the designs and the review."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import control
import numpy as np

from dpc.common.arrays import Array, as_count
from dpc.common.display import Lines, as_html, as_text
from dpc.common.names import plain_names
from dpc.common.pickling import require_known_version, versioned
from dpc.data.findings import NOTES, Finding
from dpc.data.trajectory import Trajectory, signals_of
from dpc.errors import OptionError
from dpc.identification.arx_draws import REVIEW_DRAWS
from dpc.identification.diagnosis import Diagnosis
from dpc.identification.effect import Effect
from dpc.identification.excerpt import even_excerpt
from dpc.identification.old_pid import fit_old_pid
from dpc.identification.plant_model import PlantModel
from dpc.identification.plots import (
    plot_predictions,
    plot_replays,
    plot_step_responses,
    prediction_fits,
)
from dpc.identification.replay import Replay, can_replay, replay
from dpc.identification.storage import model_as_plain, model_from_plain
from dpc.prediction.linear_system import LinearSystem

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from dpc import PID

#: `draws` gives at most this many plants.
MOST_DRAWS = 20_000
#: A dead time below this share of a sample is printed as zero.
NEGLIGIBLE_DEAD_TIME = 0.005


@dataclass(frozen=True, eq=False, repr=False)
class Identification:
    """What `identify` gives: a model of the plant, and how sure it is. ``print`` it for a table.

    ``fit``, ``review``, `tune`, `report` and `simulate` take one in place of a record or a plant.

    Examples
    --------
    >>> import control, dpc
    >>> u = dpc.excitation((-1, 1), past=5, horizon=10, samples=200)
    >>> plant = dpc.identify(control.forced_response(control.tf(0.2, [1, -0.9], 1), inputs=u))
    >>> dpc.MPCController(10, 1, R_rate=1).fit(plant).identification is plant
    True
    """

    model: PlantModel
    disturbances: tuple[str, ...] = ()
    left_out: tuple[Finding, ...] = ()  # the bad samples that were cut out
    uncut: list[Trajectory] | None = None  # the records with those samples, if there are any
    is_excerpt: bool = False  # whether `records` are only the pieces that a pickle kept

    def __getstate__(self) -> dict[str, Any]:
        """Return the state to pickle, which names no class but public ones."""
        extent = "point" if self.model.is_local else "pieces" if self.is_excerpt else "whole"
        fields = {
            "disturbances": self.disturbances,
            "left_out": self.left_out,
            "uncut": self.uncut,
            "extent": extent,
        }
        return versioned(fields=fields | model_as_plain(self.model))

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Rebuild the identification from a pickled `state`; raise if a later release wrote it."""
        require_known_version(state)
        fields = state["fields"]
        Identification.__init__(
            self,
            model=model_from_plain(fields),
            disturbances=fields["disturbances"],
            left_out=fields["left_out"],
            uncut=fields["uncut"],
            is_excerpt=fields["extent"] != "whole",
        )

    def __repr__(self) -> str:
        first = self.records[0]
        return f"<Identification: inputs {first.input_names}, outputs {first.output_names}>"

    def __str__(self) -> str:
        return as_text(self._lines(), 11)

    def _repr_html_(self) -> str:
        """Return the printed model as an HTML table, which a notebook shows."""
        return as_html("Identification", self._lines())

    @property
    def records(self) -> list[Trajectory]:
        """The records that the model was fitted to."""
        return self.model.examined.records

    @property
    def diagnosis(self) -> Diagnosis:
        """The records' faults, and the signs of feedback in them."""
        return self.model.examined.diagnosis

    @property
    def dt(self) -> float | None:
        """The model's sample time; None if the records have none."""
        return self.model.dt

    @property
    def structure(self) -> str:
        """The kind of model, "process" or "arx"; see `identify`."""
        return self.model.structure

    @property
    def system(self) -> control.StateSpace:
        """The best model, with the signals' names and sample time, in deviations from `rest`."""
        return self._as_control(self.model.system)

    def draws(self, n: int) -> list[control.StateSpace]:
        """Return `n` different plants drawn from the model's uncertainty, the same at every call.

        Exact data leave no uncertainty, so each of them is then `system`.
        """
        best, *drawn = self.model.plants(max(as_count(n, "n", most=MOST_DRAWS), REVIEW_DRAWS))
        drawn = drawn or [best]
        places = np.linspace(0, len(drawn) - 1, n).round(6).astype(int)
        return [self._as_control(drawn[place]) for place in places]

    @property
    def rest(self) -> tuple[Array, Array]:
        """The inputs and the outputs, nearest to the record's means, at which the model rests."""
        inputs, outputs = np.split(self.model.rest, [self.model.examined.input_count])
        return inputs, outputs

    @property
    def gains(self) -> Array:
        """The steady gains, (outputs, inputs); where the plant integrates, the slope a second.

        That is infinite where it integrates twice.
        """
        return self.model.gains.values.copy()

    @property
    def gain_errors(self) -> Array:
        """The standard errors of `gains`."""
        return self.model.gains.errors.copy()

    @property
    def dead_times(self) -> Array:
        """The seconds until each input acts, (outputs, inputs); infinite where it is never seen."""
        return (self.model.delays.estimated - 1).clip(0) * (self.dt or 1)

    @property
    def effects(self) -> dict[tuple[str, str], Effect]:
        """The model as numbers: an `Effect` for each (input name, output name)."""
        first = self.records[0]
        return {
            (name, output): self._effect(j, i)
            for j, output in enumerate(first.output_names)
            for i, name in enumerate(first.input_names)
        }

    @property
    def fits(self) -> Array:
        """How well a simulation from the inputs alone follows each output, in per cent.

        That is 100 (1 − ‖y − ŷ‖ / ‖y − mean y‖). An integrator's drift is taken out first. An
        unstable plant cannot be simulated, and is predicted a short way ahead instead.
        """
        if replays := self._replays:
            return np.array([output.fit_of(output.simulated) for output in replays])
        return prediction_fits(self.model, even_excerpt(self.records))

    @property
    def noise(self) -> Array:
        """The standard deviation of each sensor's noise; zero for exact data."""
        return np.sqrt(np.diag(self.model.sensor_noise))

    @cached_property
    def old_pid(self) -> "PID | None":
        """The PID that the record was taken under; None without set points, or if none fits.

        It is for one loop, and has the record's sample time and no bounds.
        """
        from dpc import PID  # late, because a PID is reviewed around an identification

        first = self.records[0]
        commanded = [name for name in first.input_names if name not in self.disturbances]
        if len(commanded) != 1:
            return None
        fitted = fit_old_pid(self.records, first.input_names.index(commanded[0]))
        if fitted is None:
            return None
        dt = first.dt or 1.0
        samples = fitted.integral_samples, fitted.derivative_samples, fitted.filter_samples
        settings = [float(f"{x:.4g}") for x in (fitted.gain, *(dt * np.array(samples)))]
        return PID(*settings, dt=dt, input_name=commanded[0], output_name=first.output_names[0])

    @cached_property
    def _replays(self) -> list[Replay]:
        """Each output beside its simulation; the list is empty if the plant would run away."""
        if not can_replay(self.model, self.records):
            return []
        return replay(self.model, self.uncut or self.records, self.left_out if self.uncut else ())

    def _effect(self, output: int, input_: int) -> Effect:
        """Return the effect of one input on one `output`."""
        gain, error, integrates = (figures[output, input_] for figures in self.model.gains)
        dead_time = float(self.dead_times[output, input_])
        if dead_time == np.inf:
            gain, error = 0.0, np.hypot(gain, error)
            integrates = self.model.gains.integrates[output].any()
        effect = Effect(float(gain), float(error), bool(integrates), dead_time)
        path = self.model.main_path(output, input_)
        if path is None:
            return effect
        return replace(effect, lags=tuple(path.lags), lead=path.lead, resonance=path.swing)

    @property
    def findings(self) -> tuple[Finding, ...]:
        """The record's faults, and the samples that were left out; see `Finding`."""
        return (*self.diagnosis.findings, *self.left_out, *self.model.findings)

    def plot(
        self, kind: Literal["step", "fit"] = "step", ax: "Iterable[Axes] | None" = None
    ) -> "list[Axes]":
        """Plot the step responses, outputs by inputs, within the band of the plants that fit.

        With "fit", it plots each recorded output beside a simulation from the inputs; see `fits`.
        """
        if kind not in ("step", "fit"):
            raise OptionError(f'kind must be "step" or "fit", not {kind!r}.')
        pieces = even_excerpt(self.records)
        if kind == "step":
            return plot_step_responses(self.model, pieces, ax)
        if self._replays:
            return plot_replays(self._replays, self.records[0], ax)
        return plot_predictions(self.model, pieces, ax)

    def _as_control(self, plant: LinearSystem) -> control.StateSpace:
        """Return `plant` as a python-control system with the record's names and sample time."""
        inputs = plain_names(self.records[0].input_names)
        outputs = plain_names(self.records[0].output_names)
        return plant.as_control(self.dt or True, inputs=inputs, outputs=outputs)

    def _lines(self) -> Lines:
        """Yield the rows of the printed model, each as a label and a text."""
        first = self.records[0]
        yield "Model", f"{self.model.title}, from {sum(map(len, self.records))} samples"
        rest = zip([*first.input_names, *first.output_names], self.model.rest, strict=True)
        yield "At rest", ", ".join(f"{name} = {value:.4g}" for name, value in rest)
        for j, output in enumerate(first.output_names):
            for i, name in enumerate(first.input_names):
                role = " (a disturbance)" if name in self.disturbances else ""
                yield "Effect", f"{name}{role} on {output}: {self._describe_effect(j, i)}"
        logged = zip(first.output_names, signals_of(self.records)[len(first.inputs) :], strict=True)
        ranges = [f"{name} from {y.min():.4g} to {y.max():.4g}" for name, y in logged if len(y)]
        yield "Seen", f"{', '.join(ranges) or 'at one level'}; the gains may differ elsewhere"
        for finding in self.findings:
            yield "Note" if finding.kind in NOTES else "Finding", finding.message

    def _describe_effect(self, output: int, input_: int) -> str:
        """Return the gain, the dead time and any lags from one input to one `output`, in words."""
        dead_time = self.dead_times[output, input_]
        if dead_time == np.inf:
            error = self._effect(output, input_).gain_error
            return f"none seen (0 ± {error:.2g})" if 0 < error < np.inf else "none seen"
        if dead_time <= NEGLIGIBLE_DEAD_TIME * (self.dt or 1):
            dead_time = 0.0
        gain, error, integrates = (figures[output, input_] for figures in self.model.gains)
        size = f"{gain:.3g} ± {error:.2g}" if error else f"{gain:.3g}"
        if np.isinf(gain):
            effect = "integrates twice"
        elif integrates:
            effect = f"slope {size} per {'s' if self.dt else 'sample'}"
        else:
            effect = f"gain {size}"
        unit = "s" if self.dt else "samples"
        dynamics = self.model.describe_dynamics(output, input_, unit)
        return f"{effect}, dead time {dead_time:.3g} {unit}{dynamics}"

"""What a record shows of its plant, found once for the report, the designs and the review."""

from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import control
import numpy as np

from dpc.common.arrays import Array, as_count
from dpc.common.display import Lines, as_html, as_text
from dpc.common.names import Chosen, places_among, plain_names
from dpc.common.pickling import require_known_version, versioned
from dpc.data.findings import Finding, cut_flagged_samples, merge_findings
from dpc.data.rank import exact_observability_index
from dpc.data.records import Data, as_records
from dpc.data.size import require_size
from dpc.data.trajectory import Trajectory, signals_of
from dpc.errors import DataError, OptionError
from dpc.identification.arx_draws import REVIEW_DRAWS
from dpc.identification.arx_model import ArxModels
from dpc.identification.diagnosis import Diagnosis, diagnose
from dpc.identification.gains import Gains
from dpc.identification.local_records import LocalRecords, Placement, spread_pieces
from dpc.identification.nonlinearity import Nonlinearity
from dpc.identification.oversampling import oversampling
from dpc.identification.placement import Points, placement
from dpc.identification.plant_model import ModelSet, SubspaceModel
from dpc.identification.plots import plot_fit, plot_step_responses
from dpc.identification.process_model import ProcessModels
from dpc.identification.sufficiency import checked_matrices
from dpc.layout import SAME_RATE
from dpc.prediction.linear_system import LinearSystem

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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

    records: list[Trajectory]
    diagnosis: Diagnosis
    lag: int | None  # a window that holds the plant of exact records; None for noisy ones
    means: Array  # of each input, and then of each output
    deviations: Array | None  # their standard deviations; early pickles have none
    feedthrough: bool | None = None  # what was assumed of a direct term
    disturbances: tuple[str, ...] = ()
    left_out: tuple[Finding, ...] = ()  # the bad samples that were cut out
    uncut: list[Trajectory] | None = None  # the records with those samples
    local: LocalRecords | None = None  # at an operating point
    #: What `records` are: all of them, the pieces that a pickle kept, or those of one point.
    extent: Literal["whole", "pieces", "point"] = "whole"
    process: ProcessModels | None = None  # if that is the structure
    dt: float | None = None  # the models' sample time; the process structure may have its own

    @classmethod
    def of(
        cls, records: list[Trajectory], lag: int | None, feedthrough: bool | None = None
    ) -> "Identification":
        """Of records as they are, which are exact if they have a `lag`."""
        diagnosis, signals = diagnose(records, lag is not None, feedthrough), signals_of(records)
        deviations = np.array([row.std() for row in signals])  # by rows, to save memory
        return cls(
            records, diagnosis, lag, signals.mean(axis=1), deviations, feedthrough, dt=records[0].dt
        )

    @classmethod
    def cleaned(cls, data: "Data | Identification") -> "Identification":
        """Of what is left once bad samples are cut out, if that is enough for a model."""
        found = data if isinstance(data, Identification) else cls._fresh(as_records(data))
        first, cut = found, list[Finding]()
        while any(len(x.samples) for x in found.diagnosis.findings):
            cut = merge_findings(first.records, cut, found.diagnosis.findings)
            if not (usable := cut_flagged_samples(first.records, cut)):
                break
            found = cls._fresh(usable)
        if not cut:
            return first
        whole = tuple(x for x in found.diagnosis.findings if not len(x.samples))
        records = found.records if found.has_model else first.records
        found = replace(found, records=records, diagnosis=replace(found.diagnosis, findings=whole))
        return replace(found, left_out=tuple(cut), uncut=first.records)

    @classmethod
    def _fresh(cls, records: list[Trajectory]) -> "Identification":
        require_size(0, 0, len(records[0].inputs) + len(records[0].outputs))
        return cls.of(records, exact_observability_index(records, affine=True))

    def __getstate__(self) -> dict[str, Any]:
        own = {x.name: getattr(self, x.name) for x in fields(self)}
        return versioned(
            fields=own
            | {
                "diagnosis": asdict(self.diagnosis),
                "local": None,
                "process": self.process and self.process.as_plain(),
            }
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        require_known_version(state)
        own = state["fields"] | {"diagnosis": Diagnosis.from_plain(state["fields"]["diagnosis"])}
        own["process"] = own["process"] and ProcessModels.from_plain(own["process"])
        Identification.__init__(self, **own)

    def __repr__(self) -> str:
        first = self.records[0]
        return f"<Identification: inputs {first.input_names}, outputs {first.output_names}>"

    def __str__(self) -> str:
        return as_text(self._lines(), 11)

    def _repr_html_(self) -> str:
        return as_html("Identification", self._lines())

    @property
    def structure(self) -> str:
        """The kind of model, "process" or "arx"; see `identify`."""
        return "process" if self.process else "arx"

    @property
    def system(self) -> control.StateSpace:
        """The best model, with the signals' names and sample time, in deviations from `rest`."""
        return self._as_control(self.nominal)

    def draws(self, n: int) -> list[control.StateSpace]:
        """So many other plants that fit the record, always the same; for exact data, `system`."""
        plants = self.models.plants(max(as_count(n, "n", most=100 * REVIEW_DRAWS), REVIEW_DRAWS))
        places = np.linspace(min(1, len(plants) - 1), len(plants) - 1, n).astype(int)
        return [self._as_control(plants[k]) for k in places]

    @property
    def rest(self) -> tuple[Array, Array]:
        """The inputs and the outputs, nearest to the record's means, at which the model rests."""
        means, m = self.local.means if self.local else self.means, len(self.records[0].inputs)
        rest = (
            self.process.rest.copy()
            if self.process
            else self.models.model.rest_near(means, self.deviations)[1]
        )
        return rest[:m], rest[m:]

    @property
    def gains(self) -> Array:
        """The steady gains, (outputs, inputs); where the plant integrates, the slope a second.

        That is infinite where it integrates twice.
        """
        return self._gains.values.copy()

    @property
    def gain_errors(self) -> Array:
        """The standard errors of `gains`."""
        return self._gains.errors.copy()

    @property
    def dead_times(self) -> Array:
        """The seconds until each input acts, (outputs, inputs); infinite where it is never seen."""
        return (self.models.delays[0] - 1).clip(0) * (self.dt or 1)

    @cached_property
    def findings(self) -> tuple[Finding, ...]:
        """The record's faults, and the samples that were left out; see `Finding`."""
        # A step of a very slow plant is followed to its end only at the rate that lags were fitted.
        fitted = (
            self.resampled((self.dt or 1) / min(self.process.step, 1)) if self.process else self
        )
        for own in dict.fromkeys([fitted, self]):
            if too_fast := oversampling(own.models, own.records, own.diagnosis.feedback, own.dt):
                break
        nonlinear = [found.finding] if (found := self.nonlinearity()) else []
        return (*self.diagnosis.findings, *self.left_out, *too_fast, *nonlinear)

    def plot(
        self, kind: Literal["step", "fit"] = "step", ax: "Iterable[Axes] | None" = None
    ) -> "list[Axes]":
        """Plot the step responses, outputs by inputs, within the band of the plants that fit.

        With "fit", it plots each recorded output beside the model's prediction from well before.
        """
        if kind not in ("step", "fit"):
            raise OptionError(f'kind must be "step" or "fit", not {kind!r}.')
        pieces, plants = spread_pieces(self.records), self.models.plants(REVIEW_DRAWS)
        if kind == "step":
            return plot_step_responses(plants, pieces, self.dt, ax)
        own = self.resampled(pieces[0].dt or 1)
        return plot_fit(own.models.model, own.nominal, pieces, ax)

    # What follows is for the library's own use.

    @cached_property
    def models(self) -> ModelSet:
        """The plants that fit. This is where a structure is chosen."""
        if self.process:
            return self.process
        if self.diagnosis.model is not None:
            return ArxModels(self.records, self.diagnosis, self.local)
        return SubspaceModel(self.records, self.lag or 1, self.feedthrough)

    @property
    def nominal(self) -> LinearSystem:
        """The best plant."""
        return self.models.plants(REVIEW_DRAWS)[0]

    @property
    def has_model(self) -> bool:
        """Whether the records are exact, or long enough to tell their noise."""
        return self.lag is not None or self.is_noisy

    @property
    def is_noisy(self) -> bool:
        """Whether the models have noise, and draws of their uncertainty."""
        return bool(self.process or self.diagnosis.model)

    @cached_property
    def arx(self) -> "Identification":
        """The same without the process structure."""
        return replace(self, process=None, dt=self.records[0].dt) if self.process else self

    def trusted(self) -> "Identification":
        """Itself, if it shows the plant at all; else this raises."""
        for finding in (x for x in self.diagnosis.findings if x.kind == "no_test_signal"):
            raise DataError(f"This record shows no plant. {finding}")
        still = [x for x in self.diagnosis.findings if x.kind == "still"]
        if self.process and len(still) == self.process.inputs:
            raise DataError(f"This record shows no plant. {still[0]}")
        if self.uncut and not self.process and not cut_flagged_samples(self.uncut, self.left_out):
            raise DataError("No usable sample is left in this record; see dpc.report.")
        if not self.has_model:
            count = sum(map(len, self.records))
            raise DataError(
                f"The record is too short for a model: it has {count} noisy samples. "
                "Record for longer."
            )
        if not self.is_noisy:
            checked_matrices(self.records, self.lag or 1, 1, True, False, None)
        return self

    def disturbed_by(self, chosen: Chosen) -> "Identification":
        """With these inputs as its disturbances; with its own, if none are chosen."""
        names = self.records[0].input_names
        own = tuple(names[j] for j in places_among(chosen, names, "disturbances", "input"))
        return self if own in ((), self.disturbances) else replace(self, disturbances=own)

    def assuming(self, lag: int | None, feedthrough: bool | None) -> "Identification":
        """Itself, or the same records read as exact or as noisy, or with another direct term."""
        if self.process:
            return self
        if (lag is None, feedthrough) == (self.lag is None, self.feedthrough):
            return self
        return self._once(Identification.of, self.records, lag=lag, feedthrough=feedthrough)

    def nonlinearity(self, unmeasured: tuple[int, ...] = ()) -> Nonlinearity | None:
        """How the plant changes with a signal other than these outputs; None if it is linear."""
        if self.process:  # which is not chosen where the record can carry local models
            return None
        return self._once(
            Nonlinearity.from_records, self.records, self.diagnosis, without=unmeasured
        )

    def placement(self, by: str, points: Points) -> Placement:
        """Of a schedule's operating points; raises unless the record shows the plant at each."""
        return self._once(placement, self.records, self.diagnosis, by=by, points=points)

    def resampled(self, dt: float) -> "Identification":
        """At another sample time. Any suits the process structure, and a multiple the others."""
        factor = dt / (self.dt or 1)
        if abs(factor - 1) < SAME_RATE:
            return self
        if self.process:
            return replace(
                self, process=replace(self.process, step=self.process.step * factor), dt=dt
            )
        if abs(factor - round(factor)) > SAME_RATE * factor:
            raise DataError(
                f"sample_time={dt:g} must be a whole multiple of the record's, "
                f"{self.dt or 1:g}, since lags and dead times do not describe this plant."
            )
        records = [x.resample(round(factor)) for x in self.records if len(x) > 2 * factor]
        return replace(
            self._fresh(records or [self.records[0].resample(round(factor))]),
            disturbances=self.disturbances,
        )

    def at(self, local: LocalRecords) -> "Identification":
        """At one operating point."""
        return replace(self, diagnosis=local.diagnosis(self.diagnosis), local=local, extent="point")

    def for_pickling(self) -> "Identification":
        """With no more of the records than it takes to tell whether the plant is linear."""
        if self.extent == "point":
            return replace(self, records=[self.records[0][:0]], left_out=(), uncut=None)
        return replace(self, records=spread_pieces(self.records), uncut=None, extent="pieces")

    def _once(self, find: Callable[..., Any], *own: Any, **others: Any) -> Any:
        """What `find` gives, which is kept for each choice of the `others`."""
        known, key = vars(self).setdefault("_known", {}), (find, *others.values())
        if key not in known:
            known[key] = find(*own, **others)
        return known[key]

    @cached_property
    def _gains(self) -> Gains:
        if self.process:
            return self.process.gains(self.dt or 1.0)
        return Gains.from_plants(self.models.plants(REVIEW_DRAWS), self.dt or 1.0)

    def _as_control(self, plant: LinearSystem) -> control.StateSpace:
        first = self.records[0]
        inputs, outputs = plain_names(first.input_names), plain_names(first.output_names)
        return plant.as_control(self.dt or True, inputs=inputs, outputs=outputs)

    def _lines(self) -> Lines:
        first, (gains, errors, integrates) = self.records[0], self._gains
        unit = "s" if self.dt else "samples"
        kind = "lags and dead times" if self.process else "ARX" if self.is_noisy else "exact"
        yield "Model", f"{kind}, from {sum(map(len, self.records))} samples"
        named = zip([*first.input_names, *first.output_names], np.hstack(self.rest), strict=True)
        yield "At rest", ", ".join(f"{name} = {value:.4g}" for name, value in named)
        for (j, i), dead_time in np.ndenumerate(self.dead_times):
            dead_time *= dead_time > 0.005 * (self.dt or 1)
            name, size = first.input_names[i], f"{gains[j, i]:.3g}"
            size += f" ± {errors[j, i]:.2g}" if errors[j, i] else ""
            effect = f"slope {size} per {unit[:6]}" if integrates[j, i] else f"gain {size}"
            effect = "integrates twice" if np.isinf(gains[j, i]) else effect
            effect = (
                f"{effect}, dead time {dead_time:.3g} {unit}" if dead_time < np.inf else "none seen"
            )
            effect += self.process.describe(j, i, self.dt or 1, unit) if self.process else ""
            role = " (a disturbance)" if name in self.disturbances else ""
            yield "Effect", f"{name}{role} on {first.output_names[j]}: {effect}"
        logged = signals_of(self.records)[len(first.inputs) :]
        spans = (
            f"{name} from {y.min():.4g} to {y.max():.4g}"
            for name, y in zip(first.output_names, logged, strict=True)
            if len(y)
        )
        yield "Seen", f"{', '.join(spans) or 'at one level'}; the gains may differ elsewhere"
        yield from (("Finding", x.message) for x in self.findings)

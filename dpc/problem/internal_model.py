"""What `fit` learns: with the options, all that a controller is made from, and is pickled as."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import control

from dpc.common.arrays import Array
from dpc.common.names import plain_names
from dpc.data.arx import ArxModel
from dpc.data.diagnosis import Diagnosis
from dpc.data.findings import Finding
from dpc.data.hankel import Hankel
from dpc.data.local import spread_pieces
from dpc.data.matrices import DataMatrices
from dpc.data.trajectory import Trajectory
from dpc.estimation.innovation import InnovationGains
from dpc.layout import Layout
from dpc.prediction.linear_system import LinearSystem
from dpc.prediction.predictor import Predictor
from dpc.prediction.state_model import StateModel

NOTHING_FOUND = Diagnosis(())


@dataclass(frozen=True, eq=False)
class InternalModel:
    """The signals and the predictor, and what else each controller needs."""

    layout: Layout
    predictor: Predictor  # of levels, also with offset_free
    model: StateModel  # the plant, as the predictor has it
    diagnosis: Diagnosis = NOTHING_FOUND
    steps_once: bool = False  # whether the one-step estimator was used
    data: DataMatrices | None = None  # for the controllers that work on the record itself
    state_names: tuple[str, ...] = ()  # of a model that was given
    # With unmeasured outputs in a record: (whole window, 1), which all of the above take, from ξ.
    completion: Array | None = None
    innovation: InnovationGains | None = None  # with current_output; of levels
    source: list[Trajectory] | control.StateSpace | None = None  # for `replace`; never pickled
    spreads: Array | None = None  # the deviation of each of a record's inputs, and then outputs
    free_state: Array | None = None  # with max_sensitivity; see `window_estimate`
    excess: dict[str, float] | None = None  # by what share that design passes each of its limits
    is_local: bool = False  # whether it is one point's of a schedule
    of_levels: ArxModel | None = None  # there, with offset_free: a model with a constant
    pieces: list[Trajectory] | None = None  # after pickling, what `noisy_pieces` gave

    @property
    def noisy_pieces(self) -> list[Trajectory] | None:
        """Enough of a noisy record to tell whether the plant is linear."""
        if isinstance(self.source, list) and self.diagnosis.model is not None:
            return spread_pieces(self.source)
        return self.pieces

    def system(self) -> control.StateSpace:
        """A copy of the model, with the signals' names."""
        layout = self.layout
        names = {
            "inputs": plain_names(layout.recorded_inputs),
            "outputs": plain_names(layout.output_names),
            "states": list(self.state_names) or len(self.model.A),
        }
        return LinearSystem.of(self.model).as_control(layout.dt or True, **names)

    def as_plain(self) -> dict[str, Any]:
        """Arrays and built-in types alone, which outlive any change to the classes."""
        plain = asdict(replace(self, data=None, source=None, pieces=None))
        pieces = _plain_records(self.noisy_pieces or [])
        return plain | {"data": self.data and _plain_data(self.data), "pieces": pieces}

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "InternalModel":
        """The inverse of `as_plain`."""
        found = plain["diagnosis"]
        model, wider, rival = (
            found.get(x) and ArxModel(**found[x]) for x in ("model", "wider", "rival")
        )
        return cls(
            Layout(**plain["layout"]),
            Predictor(**plain["predictor"]),
            StateModel(**plain["model"]),
            Diagnosis(
                tuple(Finding(**finding) for finding in found["findings"]),
                found["feedback"],
                found["direct"],
                model,
                wider,
                rival,
                found.get("may_have_feedback", found["feedback"]),
            ),
            plain["steps_once"],
            plain["data"] and _data(plain["data"]),
            plain["state_names"],
            plain["completion"],
            plain.get("innovation") and InnovationGains(**plain["innovation"]),
            spreads=plain.get("spreads"),
            free_state=plain.get("free_state"),
            excess=plain.get("excess"),
            is_local=plain.get("is_local", False),
            of_levels=plain.get("of_levels") and ArxModel(**plain["of_levels"]),
            pieces=_records(plain.get("pieces", [])) or None,
        )


def _plain_records(records: list[Trajectory]) -> list[Any]:
    return [(x.inputs, x.outputs, x.dt, x.input_names, x.output_names) for x in records]


def _records(plain: list[Any]) -> list[Trajectory]:
    return [Trajectory.of_rows(*parts) for parts in plain]


def _plain_data(data: DataMatrices) -> dict[str, Any]:
    records = _plain_records(data.matrix.records)
    return vars(data) | {"matrix": vars(data.matrix) | {"records": records}}


def _data(plain: dict[str, Any]) -> DataMatrices:
    matrix = Hankel(**plain["matrix"] | {"records": _records(plain["matrix"]["records"])})
    return DataMatrices(matrix, plain["past"], plain["residue"])

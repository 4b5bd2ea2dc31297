"""What a controller knows of its plant. With the options, it is all that a pickle holds."""

from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import control
import numpy as np

from dpc.analysis.plants import Plant, linear_plant
from dpc.common.arrays import Array
from dpc.common.names import plain_names
from dpc.data.hankel import Hankel
from dpc.data.matrices import DataMatrices
from dpc.formulation.options import Options
from dpc.identification.arx import ArxFit
from dpc.identification.diagnosis import Diagnosis
from dpc.identification.identification import Identification
from dpc.identification.plant_model import PlantModel
from dpc.identification.preparation import for_pickling
from dpc.identification.storage import arx_fit_as_plain, arx_fit_from_plain
from dpc.layout import Layout
from dpc.prediction.estimator import StateEstimator
from dpc.prediction.predictor import Predictor
from dpc.prediction.state_model import StateModel


@dataclass(frozen=True, eq=False)
class InternalModel:
    """The signals, the predictor and its estimator, and where they came from."""

    layout: Layout
    predictor: Predictor  # of levels, also with offset_free
    estimator: StateEstimator
    plant: StateModel  # as the predictor has it
    identification: Identification | None = None  # None for a model that was given
    state_names: tuple[str, ...] = ()  # of such a model
    data: DataMatrices | None = None  # for the controllers that work on the record itself
    runs_one_step_model: bool = False  # whether the predictor is an identified model run forward
    level_fit: ArxFit | None = None  # at an operating point with offset_free: it has a constant

    @property
    def diagnosis(self) -> Diagnosis:
        """The diagnosis of the controller's record; an empty one for a given model."""
        return self.identification.diagnosis if self.identification else Diagnosis(())

    @property
    def noisy_model(self) -> PlantModel | None:
        """The identified model, if it has noise and draws; None if only `plant` is known."""
        model = self.identification.model if self.identification else None
        return model if model and model.is_noisy else None

    @property
    def has_lags(self) -> bool:
        """Whether the controller predicts with lags and dead times that were fitted to a record."""
        return self.identification is not None and self.identification.structure == "process"

    @cached_property
    def free_response(self) -> Array:
        """The stacked outputs if all inputs were zero and y(k) were not known, over (ξ, 1)."""
        response = self.predictor.O @ self.estimator.state
        response[:, -1] += self.predictor.constant
        return response

    def predicted(self, observed: Array, inputs: Array) -> Array:
        """Return the stacked outputs for each row of `observed` windows and of stacked `inputs`."""
        xi, y = np.hsplit(observed, [self.layout.xi_size])
        free = self.free_response[:, :-1] @ xi.T + self.free_response[:, -1:]
        free += self.estimator.correction @ (y.T - free[self.layout.current_outputs])
        return free.T + inputs @ self.predictor.T.T

    def system(self) -> control.StateSpace:
        """Return a copy of the model as a python-control system, with the signals' names."""
        layout = self.layout
        return self.plant.system.as_control(
            layout.dt or True,
            inputs=plain_names(layout.recorded_inputs),
            outputs=plain_names(layout.output_names),
            states=list(self.state_names) or len(self.plant.A),
        )

    def at_rest(self, options: Options) -> Plant:
        """Return the best plant, at the record's operating point if the controller learnt one."""
        layout, model = self.layout, self.noisy_model
        plant = self.plant.system
        x: Array = np.zeros(len(plant.A))
        rest: Array = np.zeros(sum(plant.D.shape))
        if model and not model.is_local and (self.has_lags or options.offset_free):
            rest = model.rest
        elif layout.levels is not None and options.offset_free:
            rest = np.array(layout.levels)
        elif layout.levels is not None and self.identification and options.affine:
            deviations = self.identification.model.examined.deviations
            x, rest = self.plant.rest_near(np.array(layout.levels), deviations)
        if model and layout.past:
            plant = model.system
            x = np.zeros(len(plant.A))
        u, y = np.split(rest, [plant.B.shape[1]])
        return linear_plant(plant, x, u, y)

    def as_plain(self) -> dict[str, Any]:
        """Return arrays, built-in types and public classes, under the keys that pickles keep."""
        return {
            "layout": asdict(self.layout),
            "predictor": asdict(self.predictor),
            "estimator": asdict(self.estimator),
            "plant": asdict(self.plant),
            "identification": self.identification and for_pickling(self.identification),
            "state_names": self.state_names,
            "data": self.data and vars(self.data) | {"matrix": vars(self.data.matrix)},
            "uses_arx": self.runs_one_step_model,
            "of_levels": arx_fit_as_plain(self.level_fit),
        }

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "InternalModel":
        """Rebuild the internal model from what `as_plain` gave."""
        data = plain["data"]
        return cls(
            layout=Layout(**plain["layout"]),
            predictor=Predictor(**plain["predictor"]),
            estimator=StateEstimator(**plain["estimator"]),
            plant=StateModel(**plain["plant"]),
            identification=plain["identification"],
            state_names=plain["state_names"],
            data=data and DataMatrices(Hankel(**data["matrix"]), data["past"], data["residue"]),
            runs_one_step_model=plain["uses_arx"],
            level_fit=arx_fit_from_plain(plain["of_levels"]),
        )

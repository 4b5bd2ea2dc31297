"""What a controller knows of its plant. With the options, it is all that a pickle holds."""

from dataclasses import asdict, dataclass, replace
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
from dpc.identification.arx import ArxModel
from dpc.identification.diagnosis import Diagnosis
from dpc.identification.identification import Identification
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
    uses_arx: bool = False  # whether the predictor is the ARX model run forward
    of_levels: ArxModel | None = None  # at an operating point with offset_free: has a constant

    @property
    def diagnosis(self) -> Diagnosis:
        """Of the record; an empty one for a model."""
        return self.identification.diagnosis if self.identification else Diagnosis(())

    @cached_property
    def free_response(self) -> Array:
        """The stacked outputs if all inputs were zero and y(k) were not known, over (ξ, 1)."""
        response = self.predictor.O @ self.estimator.state
        response[:, -1] += self.predictor.constant
        return response

    def predicted(self, observed: Array, inputs: Array) -> Array:
        """The stacked outputs from what `Layout.observed` lists, and all inputs, row by row."""
        xi, y = np.hsplit(observed, [self.layout.xi_size])
        free = self.free_response[:, :-1] @ xi.T + self.free_response[:, -1:]
        free += self.estimator.correction @ (y.T - free[self.layout.current_outputs])
        return free.T + inputs @ self.predictor.T.T

    def system(self) -> control.StateSpace:
        """A copy of the model, with the signals' names."""
        layout, states = self.layout, list(self.state_names) or len(self.plant.A)
        inputs, outputs = plain_names(layout.recorded_inputs), plain_names(layout.output_names)
        return self.plant.system.as_control(
            layout.dt or True, inputs=inputs, outputs=outputs, states=states
        )

    def at_rest(self, options: Options) -> Plant:
        """The best plant, at the record's operating point if the controller has learnt one."""
        layout, found, plant = self.layout, self.identification, self.plant.system
        x: Array = 0 * self.plant.drift
        rest: Array = np.zeros(sum(plant.D.shape))
        if (
            found
            and found.is_noisy
            and found.extent != "point"
            and (found.process or options.offset_free)
        ):
            rest = np.hstack(found.rest)
        elif layout.levels is not None and options.offset_free:
            rest = np.array(layout.levels)
        elif layout.levels is not None and found and options.affine:
            x, rest = self.plant.rest_near(np.array(layout.levels), found.deviations)
        if found and found.is_noisy and layout.past:
            plant, x = found.nominal, np.zeros(len(found.nominal.A))
        return linear_plant(plant, x, *np.split(rest, [plant.B.shape[1]]))

    def as_plain(self) -> dict[str, Any]:
        """Arrays, built-in types and public classes, which outlive any change to the others."""
        plain = asdict(replace(self, data=None, identification=None))
        data = self.data and vars(self.data) | {"matrix": vars(self.data.matrix)}
        found = self.identification and self.identification.for_pickling()
        return plain | {"data": data, "identification": found}

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "InternalModel":
        """The inverse of `as_plain`."""
        kinds = {"layout": Layout, "predictor": Predictor, "estimator": StateEstimator}
        kinds |= {"plant": StateModel, "of_levels": ArxModel}
        parts = {name: plain[name] and kind(**plain[name]) for name, kind in kinds.items()}
        if data := plain["data"]:
            parts["data"] = DataMatrices(Hankel(**data["matrix"]), data["past"], data["residue"])
        return cls(**plain | parts)

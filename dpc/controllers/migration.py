"""Opening pickles of the first form, which held a controller's internals and no version.

`provide_old_names` makes the class names in those pickles resolve. The internals become
`_Relic` objects, from which `upgraded` takes the options and what was learnt.
"""

import sys
from types import ModuleType
from typing import Any

import numpy as np

from dpc.common.pickling import versioned
from dpc.data.diagnosis import diagnose
from dpc.data.matrices import DataMatrices
from dpc.identification.models import Learner
from dpc.layout import Layout
from dpc.parametric import online
from dpc.prediction.state_model import StateModel
from dpc.problem.internal_model import InternalModel
from dpc.problem.solution import Solution


class _Relic:
    """Takes whatever was pickled, and does nothing."""

    def __init__(self, *arguments: Any) -> None:
        pass


def upgraded(state: dict[str, Any]) -> dict[str, Any]:
    """The state of a controller as it is pickled now."""
    attributes = dict(state)
    options, problem = attributes.pop("_given"), attributes.pop("_fitted")
    for name in ("_options", "_weights"):
        attributes.pop(name, None)
    learnt = problem and _learnt(vars(problem), options).as_plain()
    return versioned(options=options, learnt=learnt, attributes=attributes)


def _learnt(old: dict[str, Any], options: dict[str, Any]) -> InternalModel:
    layout, predictor = old["layout"], old["predictor"]
    if "_matrices" in old:
        A, B, C, D, _ = old["_matrices"]
        model = StateModel(A, B, C, D, predictor.K[: len(A)], np.zeros(len(A)), np.zeros(len(C)))
        return InternalModel(layout, predictor, model, state_names=tuple(old["_names"]["states"]))
    data = vars(old.get("reduction") or old["_combinations"])["_evidence"]
    records = data.matrix.records
    if options["offset_free"]:  # only the increments were kept
        records = [
            x.with_values(x.inputs.cumsum(axis=1), x.outputs.cumsum(axis=1)) for x in records
        ]
    diagnosis = diagnose(records, data.exact, options["feedthrough"])
    learner = Learner(data, diagnosis, "multi_step", options["order"], options["feedthrough"])
    return InternalModel(layout, predictor, learner.model, diagnosis, data=data)


def _provide(module: str, **classes: type) -> None:
    vars(sys.modules.setdefault(module, ModuleType(module))).update(classes)


def provide_old_names() -> None:
    """Call once the controllers are imported. Names that still exist are left as they are."""
    _provide("dpc.loop.layout", Layout=Layout)
    _provide("dpc.data.evidence", Evidence=DataMatrices)
    _provide("dpc.controllers.options", Options=_Relic)
    _provide("dpc.controllers.weights", Weight=_Relic)
    _provide("dpc.controllers.combination", Combinations=_Relic, Regularisers=_Relic)
    _provide("dpc.controllers.readout", Readout=_Relic)
    _provide("dpc.controllers.problem", _Online=_Relic)
    _provide("dpc.controllers.solution", Solution=Solution)
    _provide("dpc.controllers.mpc", _ModelProblem=_Relic)
    _provide(online.__name__, OnlineSolver=_Relic)

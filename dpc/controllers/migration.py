"""Opening the pickles of earlier releases.

Those of the first form held a controller's internals and no version. `dpc.old_names` makes
their class names resolve, to `Relic` objects, from which `from_first_form` takes what a pickle of
version 3 holds. Up to that version, the way from the window to the state lay in several fields.
"""

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from dpc.data.hankel import Hankel
from dpc.data.matrices import DataMatrices
from dpc.data.trajectory import Trajectory
from dpc.formulation.options import Options
from dpc.identification.arx import ArxModel
from dpc.identification.diagnosis import Diagnosis, diagnose
from dpc.identification.identification import Identification
from dpc.identification.local_records import spread_pieces
from dpc.identification.subspace import subspace_model
from dpc.layout import Layout
from dpc.prediction.estimator import InnovationGains, StateEstimator
from dpc.prediction.linear_system import LinearSystem
from dpc.prediction.multi_step import multi_step_predictor
from dpc.prediction.predictor import Predictor
from dpc.prediction.state_model import StateModel
from dpc.prediction.velocity_form import VelocityForm
from dpc.problem.internal_model import InternalModel


class Relic:
    """Takes whatever was pickled, and does nothing."""

    def __init__(self, *arguments: Any) -> None:
        pass


def from_version_3(old: dict[str, Any], options: Options) -> InternalModel:
    """From what a controller with these options had learnt, in a pickle of version 2 or 3."""
    layout, plant = Layout(**old["layout"]), StateModel(**old["model"])
    O, K, T, constant = (old["predictor"][name] for name in ("O", "K", "T", "constant"))
    gains = InnovationGains(**old["innovation"]) if old.get("innovation") else None
    is_given = old["state_names"] or not (len(plant.A) or old["data"] or layout.levels)
    model = plant if layout.past else replace(plant, K=K)
    if options.offset_free:
        form = VelocityForm.from_layout(layout)
        model = StateModel.from_system(
            form.system(plant.system), K if is_given else form.state(plant.K)
        )
    if (free_state := old.get("free_state")) is None:
        estimator = StateEstimator.from_model(layout, model, K, gains, old["completion"])
    else:
        estimator = StateEstimator.linear(K, free_state, gains.outputs if gains else O[:, :0])
    data = old["data"]
    if data:
        matrix = Hankel(**data["matrix"] | {"records": _records(data["matrix"]["records"])})
        data = DataMatrices(matrix, data["past"], data["residue"])
    return InternalModel(
        *(layout, Predictor(O, T, constant), estimator, plant),
        None if is_given else _identification(old, layout, None if options.offset_free else data),
        *(old["state_names"], data, old["steps_once"]),
        old.get("of_levels") and ArxModel(**old["of_levels"]),
    )


def _identification(
    old: dict[str, Any], layout: Layout, data: DataMatrices | None
) -> Identification:
    found, names = dict(old["diagnosis"]), (list(layout.recorded_inputs), list(layout.output_names))
    for name, earlier in (("higher_order", "wider"), ("other_direct_term", "rival")):
        found.setdefault(name, found.pop(earlier, None))
    diagnosis = Diagnosis.from_plain({"may_have_feedback": found["feedback"]} | found)
    records = [
        Trajectory.of_rows(
            np.zeros((len(names[0]), 0)), np.zeros((len(names[1]), 0)), layout.dt, *names
        )
    ]
    if diagnosis.model is None and data:
        records = spread_pieces(data.matrix.records)
    means = np.array(layout.levels or np.zeros(sum(map(len, names))))
    lag = None if diagnosis.model else layout.past or len(old["model"]["A"])
    return Identification(
        *(_records(old.get("pieces", [])) or records, diagnosis, lag, means, old.get("spreads")),
        dt=layout.dt,
        extent="point" if old.get("is_local") else "pieces",
    )


def _records(plain: list[Any]) -> list[Trajectory]:
    return [x if isinstance(x, Trajectory) else Trajectory.of_rows(*x) for x in plain]


def from_first_form(state: dict[str, Any]) -> dict[str, Any]:
    """The state of a controller as version 3 has it."""
    attributes = {name: x for name, x in state.items() if name not in ("_options", "_weights")}
    options, problem = attributes.pop("_given"), attributes.pop("_fitted")
    learnt = problem and _learnt(vars(problem), options)
    return {"version": 3, "options": options, "learnt": learnt, "attributes": attributes}


def _learnt(old: dict[str, Any], options: dict[str, Any]) -> dict[str, Any]:
    predictor, diagnosis, data, states = vars(old["predictor"]), Diagnosis(()), None, ()
    if "_matrices" in old:
        system, states = LinearSystem(*old["_matrices"][:4]), tuple(old["_names"]["states"])
        model = StateModel.from_system(system, predictor["K"][: len(system.A)])
    else:
        data = vars(old.get("reduction") or old["_combinations"])["_evidence"]
        records, order = data.matrix.records, options["order"]
        if options["offset_free"]:  # only the increments were kept
            records = [x.with_values(x.inputs.cumsum(1), x.outputs.cumsum(1)) for x in records]
        diagnosis = diagnose(records, data.exact, options["feedthrough"])
        if order == "auto":
            order = len(multi_step_predictor(data, order, options["feedthrough"])[1])
        model = subspace_model(data, order, options["feedthrough"])
    return {
        "layout": asdict(old["layout"]),
        "predictor": predictor,
        "model": asdict(model),
        "diagnosis": asdict(diagnosis),
        "data": data and vars(data) | {"matrix": vars(data.matrix)},
    } | {"state_names": states, "steps_once": False, "completion": None}

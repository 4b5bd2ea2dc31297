"""Opening the controllers that earlier releases pickled.

Pickles of the first form held a controller's internals and no version. `dpc.old_names` makes their
class names resolve, to `Relic` objects, from which `from_first_form` takes what a pickle of version
3 holds. Up to that version, the way from the window to the state lay in several fields.
"""

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from dpc.data.hankel import Hankel
from dpc.data.matrices import DataMatrices
from dpc.data.trajectory import Trajectory
from dpc.formulation.options import Options
from dpc.identification.diagnosis import Diagnosis, diagnose
from dpc.identification.excerpt import even_excerpt
from dpc.identification.identification import Identification
from dpc.identification.storage import arx_fit_from_plain, diagnosis_as_plain, model_from_plain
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
    """Stands in for a class that no longer exists: it holds whatever was pickled."""

    def __init__(self, *arguments: Any) -> None:
        pass


def from_version_3(learnt: dict[str, Any], options: Options) -> InternalModel:
    """Rebuild what a controller with `options` had `learnt`, from a pickle of version 2 or 3."""
    layout = Layout(**learnt["layout"])
    plant = StateModel(**learnt["model"])
    stored = learnt["predictor"]
    predictor = Predictor(stored["O"], stored["T"], stored["constant"])
    data = learnt["data"]
    if data:
        matrix = Hankel(**data["matrix"] | {"records": _as_trajectories(data["matrix"]["records"])})
        data = DataMatrices(matrix, data["past"], data["residue"])
    is_given_model = bool(learnt["state_names"] or not (len(plant.A) or data or layout.levels))
    identification = None
    if not is_given_model:
        identification = _old_identification(learnt, layout, None if options.offset_free else data)
    return InternalModel(
        layout,
        predictor,
        _old_estimator(learnt, options, layout, plant, is_given_model),
        plant,
        identification,
        state_names=learnt["state_names"],
        data=data,
        runs_one_step_model=learnt["steps_once"],
        level_fit=arx_fit_from_plain(learnt.get("of_levels")),
    )


def _old_estimator(
    learnt: dict[str, Any],
    options: Options,
    layout: Layout,
    plant: StateModel,
    is_given_model: bool,
) -> StateEstimator:
    """Join the fields in which a pickle of version 2 or 3 kept the way from window to state."""
    K = learnt["predictor"]["K"]
    gains = InnovationGains(**learnt["innovation"]) if learnt.get("innovation") else None
    if learnt.get("free_state") is not None:
        correction = gains.outputs if gains else learnt["predictor"]["O"][:, :0]
        return StateEstimator.linear(K, learnt["free_state"], correction)
    model = plant if layout.past else replace(plant, K=K)
    if options.offset_free:
        form = VelocityForm.from_layout(layout)
        to_state = K if is_given_model else form.state(plant.K)
        model = StateModel.from_system(form.system(plant.system), to_state)
    return StateEstimator.from_model(layout, model, K, gains, learnt["completion"])


def _old_identification(
    learnt: dict[str, Any], layout: Layout, data: DataMatrices | None
) -> Identification:
    """Rebuild an identification from the diagnosis and samples in a pickle of version 2 or 3."""
    diagnosis = dict(learnt["diagnosis"])
    diagnosis.setdefault("higher_order", diagnosis.get("wider"))
    diagnosis.setdefault("other_direct_term", diagnosis.get("rival"))
    diagnosis.setdefault("may_have_feedback", diagnosis["feedback"])
    is_noisy = diagnosis["model"] is not None
    inputs, outputs = list(layout.recorded_inputs), list(layout.output_names)
    records = _as_trajectories(learnt.get("pieces", []))
    if not records and data and not is_noisy:
        records = even_excerpt(data.matrix.records)
    if not records:  # an empty record still names the signals
        no_inputs, no_outputs = np.zeros((len(inputs), 0)), np.zeros((len(outputs), 0))
        records = [Trajectory.of_rows(no_inputs, no_outputs, layout.dt, inputs, outputs)]
    as_in_version_4 = {
        "records": records,
        "diagnosis": diagnosis,
        "lag": None if is_noisy else layout.past or len(learnt["model"]["A"]),
        "means": np.array(layout.levels or np.zeros(len(inputs) + len(outputs))),
        "deviations": learnt.get("spreads"),
        "feedthrough": None,
        "process": None,
        "extent": "point" if learnt.get("is_local") else "pieces",
    }
    return Identification(model_from_plain(as_in_version_4), is_excerpt=True)


def _as_trajectories(stored: list[Any]) -> list[Trajectory]:
    """Return the `stored` records as trajectories; some versions kept them as tuples."""
    return [item if isinstance(item, Trajectory) else Trajectory.of_rows(*item) for item in stored]


def from_first_form(state: dict[str, Any]) -> dict[str, Any]:
    """Convert the `state` of a controller in the first form to that of pickle version 3."""
    attributes = {
        name: value for name, value in state.items() if name not in ("_options", "_weights")
    }
    options = attributes.pop("_given")
    problem = attributes.pop("_fitted")
    learnt = problem and _learnt_in_first_form(vars(problem), options)
    return {"version": 3, "options": options, "learnt": learnt, "attributes": attributes}


def _learnt_in_first_form(problem: dict[str, Any], options: dict[str, Any]) -> dict[str, Any]:
    """Extract from the fields of a first-form `problem` what version 3 keeps of a fit."""
    predictor = vars(problem["predictor"])
    diagnosis = Diagnosis(())
    data = None
    state_names: tuple[str, ...] = ()
    if "_matrices" in problem:
        system = LinearSystem(*problem["_matrices"][:4])
        state_names = tuple(problem["_names"]["states"])
        model = StateModel.from_system(system, predictor["K"][: len(system.A)])
    else:
        data = vars(problem.get("reduction") or problem["_combinations"])["_evidence"]
        records = data.matrix.records
        if options["offset_free"]:  # only the increments were kept
            records = [r.with_values(r.inputs.cumsum(1), r.outputs.cumsum(1)) for r in records]
        diagnosis = diagnose(records, data.exact, options["feedthrough"])
        order = options["order"]
        if order == "auto":
            order = len(multi_step_predictor(data, order, options["feedthrough"])[1])
        model = subspace_model(data, order, options["feedthrough"])
    return {
        "layout": asdict(problem["layout"]),
        "predictor": predictor,
        "model": asdict(model),
        "diagnosis": diagnosis_as_plain(diagnosis),
        "data": data and vars(data) | {"matrix": vars(data.matrix)},
        "state_names": state_names,
        "steps_once": False,
        "completion": None,
    }

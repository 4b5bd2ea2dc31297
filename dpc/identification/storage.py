"""Models as arrays and built-in types, which is how pickles hold them.

The keys are those of pickle version 4. They stay as they are when a field is renamed. Those that
are read with ``get`` came later, and the first pickles of that version lack them.
"""

from dataclasses import asdict
from typing import Any

from dpc.data.findings import Finding
from dpc.identification.arx import ArxFit
from dpc.identification.arx_model import model_without_lags
from dpc.identification.diagnosis import Diagnosis
from dpc.identification.examined import ExaminedRecords
from dpc.identification.knowledge import Given, Known, OutputKnowledge
from dpc.identification.lags import Form, LagPath, Paths
from dpc.identification.local_model import LocalModel
from dpc.identification.output_model import LoadStep
from dpc.identification.plant_model import PlantModel
from dpc.identification.process_model import ProcessModel
from dpc.identification.process_noise import ProcessNoise
from dpc.identification.valves import Valve

Plain = dict[str, Any]


def model_as_plain(model: PlantModel) -> Plain:
    """Return `model` and its examined records as a dictionary that `model_from_plain` reads."""
    examined = model.examined
    return {
        "records": examined.records,
        "diagnosis": diagnosis_as_plain(examined.diagnosis),
        "lag": examined.observability_index if examined.is_exact else None,
        "means": examined.means,
        "deviations": examined.deviations,
        "feedthrough": examined.feedthrough,
        "local": None,
        "process": _process_as_plain(model) if isinstance(model, ProcessModel) else None,
        "dt": model.dt,
    }


def model_from_plain(plain: Plain) -> PlantModel:
    """Rebuild a model from what `model_as_plain` gave, and from the identification's "extent"."""
    examined = ExaminedRecords(
        records=plain["records"],
        diagnosis=diagnosis_from_plain(plain["diagnosis"]),
        is_exact=plain["lag"] is not None,
        observability_index=plain["lag"] or 0,
        means=plain["means"],
        deviations=plain["deviations"],
        feedthrough=plain["feedthrough"],
    )
    if process := plain["process"]:
        return ProcessModel(
            examined,
            best=_paths_from_plain(process["best"]),
            drawn=[_paths_from_plain(paths) for paths in process["drawn"]],
            noise=ProcessNoise(process["whitening"], process["variances"], process["step"]),
            fitted_rest=process["rest"],
            sample_time=plain["dt"],
            loads=tuple(
                tuple(LoadStep(record, _path_from_plain(*path)) for record, path in loads)
                for loads in process.get("loads", ())
            ),
            valves=tuple(
                tuple(Valve(*valve) for valve in valves) for valves in process.get("valves", ())
            ),
            fit_findings=tuple(Finding(**finding) for finding in process.get("findings", ())),
            given=_given_from_plain(process.get("initial_input"), process.get("knowledge", ())),
            rests_at_first=process.get("rests_at_first", ()),
            has_draws_of_one_form=process.get("one_form", True),
        )
    return LocalModel(examined) if plain["extent"] == "point" else model_without_lags(examined)


def diagnosis_as_plain(diagnosis: Diagnosis) -> Plain:
    """Return `diagnosis` as a dictionary that `diagnosis_from_plain` reads."""
    return {
        "findings": tuple(map(asdict, diagnosis.findings)),
        "feedback": diagnosis.feedback,
        "direct": diagnosis.direct,
        "model": arx_fit_as_plain(diagnosis.arx_fit),
        "higher_order": arx_fit_as_plain(diagnosis.longer_fit),
        "other_direct_term": arx_fit_as_plain(diagnosis.rival_fit),
        "may_have_feedback": diagnosis.may_have_feedback,
    }


def diagnosis_from_plain(plain: Plain) -> Diagnosis:
    """Rebuild a diagnosis from what `diagnosis_as_plain` gave."""
    return Diagnosis(
        findings=tuple(Finding(**finding) for finding in plain["findings"]),
        feedback=plain["feedback"],
        direct=plain["direct"],
        arx_fit=arx_fit_from_plain(plain["model"]),
        longer_fit=arx_fit_from_plain(plain["higher_order"]),
        rival_fit=arx_fit_from_plain(plain["other_direct_term"]),
        may_have_feedback=plain["may_have_feedback"],
    )


def arx_fit_as_plain(fit: ArxFit | None) -> Plain | None:
    """Return an ARX `fit` as a dictionary that `arx_fit_from_plain` reads; None stays None."""
    if fit is None:
        return None
    plain = asdict(fit)
    plain["spread"] = plain.pop("covariance_root")
    return plain


def arx_fit_from_plain(plain: Plain | None) -> ArxFit | None:
    """Rebuild an ARX fit from what `arx_fit_as_plain` gave; None stays None."""
    if plain is None:
        return None
    return ArxFit(plain["past"], plain["gain"], plain["constant"], plain["noise"], plain["spread"])


def _process_as_plain(model: ProcessModel) -> Plain:
    """Return the paths, the noise and the point of rest of a process `model` as a dictionary."""
    return asdict(model.noise) | {
        "best": _paths_as_plain(model.best),
        "drawn": [_paths_as_plain(paths) for paths in model.drawn],
        "rest": model.fitted_rest,
        "loads": [[(load.record, _path_as_plain(load.path)) for load in of] for of in model.loads],
        "valves": [[tuple(valve) for valve in valves] for valves in model.valves],
        "findings": tuple(map(asdict, model.fit_findings)),
        "initial_input": model.given.initial_input,
        "knowledge": [
            (output.integrates, {source: tuple(known) for source, known in output.effects.items()})
            for output in model.given.outputs
        ],
        "rests_at_first": model.rests_at_first,
        "one_form": model.has_draws_of_one_form,
    }


def _given_from_plain(initial_input: Any, knowledge: Any) -> Given:
    """Rebuild what the user gave from the entries that `_process_as_plain` made of it."""
    outputs = (
        OutputKnowledge(integrates, {source: Known(*known) for source, known in effects.items()})
        for integrates, effects in knowledge
    )
    return Given(initial_input, tuple(outputs))


def _paths_as_plain(paths: Paths) -> list[list[tuple]]:
    """Return the `paths` to each output as lists of tuples."""
    return [[_path_as_plain(path) for path in to_output] for to_output in paths]


def _paths_from_plain(plain: list[list[tuple]]) -> Paths:
    """Rebuild the paths to each output from what `_paths_as_plain` gave."""
    return [tuple(_path_from_plain(*path) for path in to_output) for to_output in plain]


def _path_as_plain(path: LagPath) -> tuple:
    """Return `path` as a tuple of its input, form, shape and numerator."""
    return path.input, tuple(path.form), path.shape, path.numerator


def _path_from_plain(source: int, form: tuple, shape: Any, numerator: Any) -> LagPath:
    """Rebuild a path from the entries that `_path_as_plain` gave."""
    return LagPath(source, Form(*form), shape, numerator)

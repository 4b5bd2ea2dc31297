"""Which kind of model a record gets: lags and dead times, unless they clearly misfit."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from dpc.common.arrays import Array, as_channels, ones_where_zero
from dpc.common.progress import Progress
from dpc.data.findings import (
    Finding,
    cut_flagged_samples,
    unflagged_spans,
    with_spikes_interpolated,
)
from dpc.data.trajectory import Trajectory
from dpc.errors import DataError, LimitError, OptionError
from dpc.identification.arx_draws import DESIGN_DRAWS
from dpc.identification.examined import ExaminedRecords
from dpc.identification.fitted_records import Piece
from dpc.identification.identification import Identification
from dpc.identification.knowledge import KnownEffects, Outputs, checked_knowledge
from dpc.identification.movement import MOST_TEST_LEVELS
from dpc.identification.plant_model import PlantModel
from dpc.identification.preparation import without_lags
from dpc.identification.process_findings import fit_findings
from dpc.identification.process_fit import ProcessFit
from dpc.identification.process_model import ProcessModel
from dpc.identification.sufficiency import checked_matrices

Structure = Literal["auto", "process", "arx"]

#: Lags and dead times need a record of at least this many samples.
LEAST_PROCESS_SAMPLES = 12
#: They are fitted for at most this many pairs of an input and an output.
MOST_PAIRS_OF_SIGNALS = 36
#: A move of an input is large if it is over this share of the input's deviation.
LARGE_MOVE_SHARE = 0.25
#: A record is rich if an input makes this many large moves, or one in every four samples.
RICH_MOVE_COUNT = 40
#: A rich exact record keeps its exact model if it excites the plant for a horizon this long.
SHORT_HORIZON = 10
#: One of a few steps does so only where lags misfit it, and if it serves a horizon this long.
LONG_HORIZON = 60
#: A plant runs away if a mode grows by this factor in each sample; a drifting load is slower.
RUNAWAY_GROWTH = 1.03
#: A disturbance acts within the sample if its direct term is over this share of the largest.
INSTANT_EFFECT_SHARE = 0.1


def select_structure(
    identification: Identification,
    structure: Structure = "auto",
    initial_input: ArrayLike | None = None,
    progress: Progress | None = None,
    integrating: Outputs | None = None,
    known: KnownEffects | None = None,
) -> Identification:
    """Return `identification` with the kind of model that `structure` asks for, or the better one.

    `initial_input` is where the plant rested before each record. Only lags can make use of that,
    and of `integrating` and `known`; see `identify`.
    """
    examined = identification.model.examined
    knowledge = checked_knowledge(integrating, known, examined.records[0])
    arguments = {"initial_input": initial_input, "integrating": integrating, "known": known or None}
    given = [name for name, value in arguments.items() if value is not None]
    if structure == "arx":
        if given:
            raise OptionError(f'{given[0]} is for the process structure, and not for "arx".')
        return without_lags(identification)
    if isinstance(identification.model, ProcessModel) and not given:
        return identification
    structure = "process" if given else structure
    records = (
        with_spikes_interpolated(identification.uncut, identification.left_out)
        if identification.uncut
        else identification.records
    )
    earlier_input = None
    if initial_input is None:
        _require_a_move(records)
    else:
        earlier_input = as_channels(initial_input, examined.input_count, "initial_input")
    obstacle = _obstacle_to_lags(records)
    if structure == "auto" and (obstacle or _needs_no_lags(identification)):
        return identification
    if obstacle:
        raise obstacle

    progress = progress or Progress("", "", None, False)
    instant = _instant_disturbances(identification)

    def fit_without(findings: Sequence[Finding]) -> ProcessFit:
        spans = unflagged_spans(records, findings)
        pieces = [Piece(records[k][start:end], k, start) for k, start, end in spans]
        return ProcessFit(pieces, earlier_input, instant, knowledge, progress)

    fit = fit_without([])
    left_out = identification.left_out
    if stuck := [finding for finding in left_out if finding.kind != "spike"]:
        # A coarse sensor at rest looks frozen or clipped. It was neither, if lags explain it.
        if fit.explains_every_sample and _only_rounding_holds(stuck, records, fit):
            left_out = tuple(finding for finding in left_out if finding.kind == "spike")
        elif earlier_input is None and _is_long_enough(identification.records):
            fit = fit_without(stuck)
    if structure == "auto" and not instant and _arx_is_better(identification, fit):
        return identification
    if len(left_out) < len(identification.left_out):
        restored = cut_flagged_samples(identification.uncut or [], left_out)
        examined = ExaminedRecords.from_records(restored, None)
    model = _process_model(examined, fit, earlier_input)
    findings = tuple(fit_findings(model, fit.outputs, len(records)))
    model = replace(model, fit_findings=findings, uses_knowledge=any(knowledge))
    return replace(identification, model=model, left_out=left_out)


def _only_rounding_holds(stuck: list[Finding], records: list[Trajectory], fit: ProcessFit) -> bool:
    """Say whether each sensor that looks `stuck` has less noise than its resolution."""
    outputs = (fit.outputs[records[0].output_names.index(str(finding.signal))] for finding in stuck)
    return all(
        output.variance <= max(output.likelihood.resolution, 2 * output.likelihood.noise_floor) ** 2
        for output in outputs
    )


def _is_long_enough(records: list[Trajectory]) -> bool:
    """Say whether any of the `records` has enough samples to fit lags and a dead time to."""
    return max(map(len, records)) >= LEAST_PROCESS_SAMPLES


def _require_a_move(records: list[Trajectory]) -> None:
    """Raise DataError, saying what to record, if `records` are long enough but no input moves."""
    if _is_long_enough(records) and not any(np.ptp(r.inputs, axis=1).any() for r in records):
        raise DataError(
            "No input moves in this record. If the log begins just after a step, give the input "
            "before that as initial_input. Else record a step: rest, change the input by about a "
            "tenth of its range, and log until the output has settled."
        )


def _obstacle_to_lags(records: list[Trajectory]) -> DataError | LimitError | None:
    """Return the error that says why lags cannot be fitted to `records`; None if they can."""
    if not _is_long_enough(records):
        return DataError(
            f"The record is too short: a model needs {LEAST_PROCESS_SAMPLES} samples in a row, and "
            "more with noise. Record for longer."
        )
    m, p = len(records[0].inputs), len(records[0].outputs)
    if m * p > MOST_PAIRS_OF_SIGNALS:
        return LimitError(
            f"{m} inputs times {p} outputs are over the process structure's limit of "
            f'{MOST_PAIRS_OF_SIGNALS}. Use fewer signals, or structure="arx".'
        )
    return None


def _needs_no_lags(identification: Identification) -> bool:
    """Say whether a rich record has an exact model, or shows a plant that needs local models."""
    if not _is_rich(identification.records):
        return False
    if _is_exact_plant(identification, SHORT_HORIZON):
        return True
    return identification.model.nonlinearity() is not None


def _process_model(
    examined: ExaminedRecords, fit: ProcessFit, earlier_input: Array | None
) -> ProcessModel:
    """Return the model of this `fit`, which now decides which of the signals teach nothing."""
    model = fit.model(examined)
    m = examined.input_count
    names = [*examined.records[0].input_names, *examined.records[0].output_names]
    signs = model.known_signs(fit.samples)
    has_effect = np.append(signs.any(axis=0), signs.any(axis=1))
    seen = {name for name, is_seen in zip(names, has_effect, strict=True) if is_seen}
    refuted = {"still", "dead"}
    deviations = examined.deviations
    if earlier_input is not None:
        refuted.add("start_up")
        if deviations is not None:  # the step lies before the record, and counts for its size
            half_step = abs(examined.means[:m] - earlier_input) / 2
            deviations = np.maximum(deviations, np.pad(half_step, (0, examined.output_count)))
    findings = [
        finding
        for finding in examined.diagnosis.findings
        if not len(finding.samples) and not (finding.kind in refuted and finding.signal in seen)
    ]
    accounted_for = seen | {finding.signal for finding in findings}
    findings += [
        _open_sign(name, k < m) for k, name in enumerate(names) if name not in accounted_for
    ]
    return replace(model, examined=replace(examined.with_findings(findings), deviations=deviations))


def _open_sign(name: str, is_input: bool) -> Finding:
    """Return the finding for the signal `name`, whose effects the record does not show."""
    effect = f"the effect of {name}" if is_input else f"the answer of {name} to the inputs"
    message = (
        f"The record leaves even the sign of {effect} open. Record a step that moves the outputs "
        "well beyond their noise, or changes of the set point under the old controller; or leave "
        "that signal out."
    )
    return Finding("still" if is_input else "dead", name, message)


def _instant_disturbances(identification: Identification) -> list[int]:
    """Return the measured disturbances that act within the sample, if no commanded input does."""
    examined = identification.model.examined
    fit, deviations = examined.diagnosis.arx_fit, examined.deviations
    if fit is None or deviations is None or not identification.disturbances:
        return []
    input_sizes, output_sizes = np.split(deviations, [examined.input_count])
    direct_term = fit.taps[0][0]
    effects = np.abs(direct_term / ones_where_zero(output_sizes[:, None])).max(axis=0) * input_sizes
    instant = np.flatnonzero(effects > INSTANT_EFFECT_SHARE * effects.max()).tolist()
    names = identification.records[0].input_names
    return instant if all(names[j] in identification.disturbances for j in instant) else []


def _is_exact_plant(identification: Identification, horizon: int) -> bool:
    """Say whether the records are exact, and excite the plant enough to predict over `horizon`."""
    examined = identification.model.examined
    if not examined.is_exact or identification.left_out:
        return False
    if _looks_controlled(examined.records) and identification.model.system.D.any():
        return False  # what is exact may be the old controller
    try:
        checked_matrices(examined.records, examined.observability_index + 2, horizon)
    except DataError:
        return False
    return True


def _is_rich(records: list[Trajectory]) -> bool:
    """Say whether the inputs of `records` move often enough for an ARX model, or for local ones."""
    inputs = np.hstack([record.inputs for record in records])
    is_large = np.abs(np.diff(inputs)) > LARGE_MOVE_SHARE * inputs.std(axis=1, keepdims=True)
    return bool(is_large.sum(axis=1).max() >= min(RICH_MOVE_COUNT, inputs.shape[1] / 4))


def _looks_controlled(records: list[Trajectory]) -> bool:
    """Say whether an input has too many levels for a person's steps, and is not white either."""
    return any(
        len(np.unique(u)) > MOST_TEST_LEVELS
        and np.median(np.abs(np.diff(u))) < LARGE_MOVE_SHARE * u.std()
        for u in max(records, key=len).inputs
    )


def _runs_away(model: PlantModel) -> bool:
    """Say whether the best plant of `model` and all of its draws are clearly unstable."""
    return all(plant.radius > RUNAWAY_GROWTH for plant in model.plants(DESIGN_DRAWS))


def _arx_is_better(identification: Identification, fit: ProcessFit) -> bool:
    """Say whether to keep the ARX or exact model: for what lags cannot describe."""
    examined = identification.model.examined
    arx, direct = examined.diagnosis.arx_fit, examined.diagnosis.direct
    misfits = np.array([output.misfit.is_proven for output in fit.outputs])
    if arx is None or direct is None:
        return bool(misfits.any()) and _is_exact_plant(identification, LONG_HORIZON)
    if not all(output.paths for output in fit.outputs) and _runs_away(identification.model):
        return True  # lags are all stable, so they see nothing of such a plant
    variances = [output.variance for output in fit.outputs]
    lead = fit.samples * np.log(variances / np.diag(arx.noise).clip(1e-300))
    is_ahead = lead > arx.gain.shape[1] * (np.log(fit.samples) - 1)  # by Schwarz's criterion
    # Lags have no direct term. Under a controller, one that shows is more likely that controller.
    if np.any(direct & is_ahead) and not _looks_controlled(examined.records):
        return True
    return bool(np.any(misfits & (is_ahead | _is_rich(examined.records))))

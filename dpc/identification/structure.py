"""Which kind of model a record gets: lags and dead times, unless they clearly misfit."""

from dataclasses import replace
from typing import Literal

import numpy as np

from dpc.common.arrays import ones_where_zero
from dpc.common.progress import Progress
from dpc.data.findings import Finding, cut_flagged_samples, interpolate_flagged_samples
from dpc.data.trajectory import Trajectory
from dpc.errors import DataError, LimitError, OptionError
from dpc.identification.around_bad_readings import LEAST_PROCESS_SAMPLES, fit_around_bad_readings
from dpc.identification.arx_draws import DESIGN_DRAWS
from dpc.identification.examined import ExaminedRecords
from dpc.identification.excerpt import fit_excerpt
from dpc.identification.identification import Identification
from dpc.identification.knowledge import Given
from dpc.identification.movement import MOST_TEST_LEVELS
from dpc.identification.outside_moves import UNTESTED_KINDS, untested_inputs
from dpc.identification.plant_model import PlantModel
from dpc.identification.preparation import excuse_disturbances, without_lags
from dpc.identification.process_findings import fit_findings
from dpc.identification.process_fit import ProcessFit
from dpc.identification.process_model import ProcessModel
from dpc.identification.sufficiency import checked_matrices

Structure = Literal["auto", "process", "arx"]

#: Lags and dead times are fitted for at most this many pairs of an input and an output.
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
#: The window of an ARX model sees little but noise of a plant that takes this many samples.
SLOWEST_ARX_RESPONSE = 100
#: An ARX model is compact if its best window is no longer than this.
COMPACT_WINDOW = 8
#: It predicts as well as lags do if its errors have less than this many times their variance.
ALIKE_VARIANCE_RATIO = 1.02
#: A disturbance acts within the sample if its direct term is over this share of the largest.
INSTANT_EFFECT_SHARE = 0.1


def select_structure(
    identification: Identification,
    structure: Structure = "auto",
    progress: Progress | None = None,
    given: Given | None = None,
) -> Identification:
    """Return `identification` with the kind of model that `structure` asks for, or the better one.

    Only lags can make use of what the user has `given` beside the records.
    """
    if structure == "arx":
        if given:
            raise OptionError(f'{given.names[0]} is for the process structure, and not for "arx".')
        return excuse_disturbances(without_lags(identification))
    model = identification.model
    if isinstance(model, ProcessModel):
        if not given:
            return identification
        given = model.given.updated(given)
    given = given or Given()
    identification = excuse_disturbances(_with_outside_moves(identification, given))
    if any(finding.kind in UNTESTED_KINDS for finding in identification.diagnosis.findings):
        return identification  # no fit would be believed
    progress = progress or Progress("", "", None, False)
    must_have_lags = structure == "process" or bool(given)
    return excuse_disturbances(_with_lags(identification, must_have_lags, given, progress))


def _with_outside_moves(identification: Identification, given: Given) -> Identification:
    """Take back the findings that nothing moved the loop, where more is known by now.

    A cut may have hidden the step from them, and `initial_input` tells of one before the record.
    """
    examined = identification.model.examined
    doubts = [x for x in examined.diagnosis.findings if x.kind in (*UNTESTED_KINDS, "weak_test")]
    if not doubts:
        return identification
    others = [finding for finding in examined.diagnosis.findings if finding not in doubts]
    if identification.uncut:
        spikes = [x for x in identification.left_out if x.kind == "spike" and x.samples[0]]
        records = interpolate_flagged_samples(identification.uncut, spikes)
        if fit := fit_excerpt(records):
            doubts = untested_inputs(records, fit, examined.feedthrough)
    if given.initial_input is not None:
        doubts = [finding for finding in doubts if finding.kind != "start_up"]
    model = replace(identification.model, examined=examined.with_findings(others + doubts))
    return replace(identification, model=model)


def _with_lags(
    identification: Identification, must_have_lags: bool, given: Given, progress: Progress
) -> Identification:
    """Fit lags and dead times; keep the present model if that is better, unless it must go."""
    records = identification.uncut or identification.records
    if given.initial_input is None:
        _require_a_move(records)
    obstacle = _obstacle_to_lags(records)
    if not must_have_lags and (obstacle or _needs_no_lags(identification)):
        return identification
    if obstacle:
        raise obstacle

    _require_dead_times_within(records, given)
    instant = _instant_disturbances(identification)
    has_feedback = identification.diagnosis.feedback or _looks_controlled(records)
    fit, left_out = fit_around_bad_readings(
        records,
        identification.left_out if identification.uncut else (),
        begins_at_a_step=given.initial_input is not None,
        fit_pieces=lambda pieces: ProcessFit(pieces, given, instant, has_feedback, progress),
    )
    if not (must_have_lags or instant) and _arx_is_better(identification, fit):
        return identification
    examined = identification.model.examined
    if not identification.uncut:
        left_out = identification.left_out
    elif len(left_out) < len(identification.left_out):
        restored = ExaminedRecords.from_records(cut_flagged_samples(records, left_out), None)
        examined = restored.with_findings(list(examined.diagnosis.findings))
    model = _process_model(examined, fit, given)
    model = replace(model, fit_findings=tuple(fit_findings(model, fit.outputs, len(records))))
    return replace(identification, model=model, left_out=left_out)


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


def _require_dead_times_within(records: list[Trajectory], given: Given) -> None:
    """Raise DataError if a known dead time outlasts the `records`, as after a slip of the unit."""
    duration = max(map(len, records)) * (records[0].dt or 1)
    for output in given.outputs:
        for known in output.effects.values():
            if (known.dead_time or 0) >= duration:
                raise DataError(
                    f"known has a dead time of {known.dead_time:g}, and the record lasts only "
                    f"{duration:g}. Give it in the unit of the record's sample time."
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


def _process_model(examined: ExaminedRecords, fit: ProcessFit, given: Given) -> ProcessModel:
    """Return the model of this `fit`, which now decides which of the signals teach nothing."""
    model = fit.model(examined)
    m = examined.input_count
    names = [*examined.records[0].input_names, *examined.records[0].output_names]
    signs = model.known_signs(fit.samples)
    is_settled = np.append(signs.any(axis=0) | given.idle_inputs(m), signs.any(axis=1))
    settled = {name for name, is_known in zip(names, is_settled, strict=True) if is_known}
    refuted = {"still", "dead"}
    if given.has_effects:
        refuted |= {"collinear", "weak_disturbance"}
    deviations = examined.deviations
    if deviations is not None and given.initial_input is not None:
        # The step lies before the record, and counts for its size.
        half_step = abs(examined.means[:m] - given.initial_input) / 2
        deviations = np.maximum(deviations, np.pad(half_step, (0, examined.output_count)))
    findings = [
        finding
        for finding in examined.diagnosis.findings
        if not len(finding.samples) and not (finding.kind in refuted and finding.signal in settled)
    ]
    accounted_for = settled | {x.signal for x in findings if x.kind != "weak_test"}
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
    is_blind = not all(output.paths for output in fit.outputs)
    if (is_blind or examined.diagnosis.feedback) and _runs_away(identification.model):
        return True  # lags are all stable, so they see nothing of such a plant
    # Steps at many levels of a nonlinear plant pass for a linear one with a load at each level.
    has_many_loads = any(len(output.load_paths) > 1 for output in fit.outputs)
    if has_many_loads and identification.model.nonlinearity() is not None:
        return True
    if fit.quickest_response > SLOWEST_ARX_RESPONSE:
        return False
    variances = [output.variance for output in fit.outputs]
    # Lags give each output its own states. If the outputs share a few, ARX allows a quicker loop.
    is_compact = len(variances) > 1 and arx.past <= COMPACT_WINDOW and _is_rich(examined.records)
    if is_compact and np.mean(np.diag(arx.noise) / variances) < ALIKE_VARIANCE_RATIO:
        return True
    lead = fit.samples * np.log(variances / np.diag(arx.noise).clip(1e-300))
    is_ahead = lead > arx.gain.shape[1] * (np.log(fit.samples) - 1)  # by Schwarz's criterion
    # Lags have no direct term. Under a controller, one that shows is more likely that controller.
    if np.any(direct & is_ahead) and not _looks_controlled(examined.records):
        return True
    return bool(np.any(misfits & (is_ahead | _is_rich(examined.records))))

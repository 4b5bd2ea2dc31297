"""Making an identification from records, and deriving one from another."""

from dataclasses import replace

from dpc.common.names import Chosen, places_among
from dpc.data.findings import Finding, cut_flagged_samples, merge_findings, symptom
from dpc.data.rank import exact_observability_index
from dpc.data.records import Data, as_records
from dpc.data.size import require_size
from dpc.data.trajectory import Trajectory
from dpc.errors import DataError
from dpc.identification.arx_model import model_without_lags
from dpc.identification.exact_model import ShortRecordModel
from dpc.identification.examined import ExaminedRecords
from dpc.identification.excerpt import busy_excerpt, even_excerpt
from dpc.identification.identification import Identification
from dpc.identification.outside_moves import UNTESTED_KINDS
from dpc.identification.process_model import ProcessModel
from dpc.layout import SAMPLE_TIME_TOLERANCE


def identify_as_given(
    records: list[Trajectory], observability_index: int | None, feedthrough: bool | None = None
) -> Identification:
    """Fit an exact or an ARX model to `records`, bad readings and all.

    The records are taken as exact if they have an `observability_index`.
    """
    examined = ExaminedRecords.from_records(records, observability_index, feedthrough)
    return Identification(model_without_lags(examined))


def identify_without_bad_readings(data: Data | Identification) -> Identification:
    """Cut the bad readings out of `data`, and fit an exact or an ARX model to what is left.

    An identification that has no bad readings is returned as it is.
    """
    original = data if isinstance(data, Identification) else _identify_afresh(as_records(data))
    latest = original
    left_out: list[Finding] = []
    while any(len(finding.samples) for finding in latest.diagnosis.findings):
        left_out = merge_findings(original.records, left_out, latest.diagnosis.findings)
        usable = cut_flagged_samples(original.records, left_out)
        if not usable:
            break
        latest = _identify_afresh(usable)
    if not left_out:
        return original
    lasting = [finding for finding in latest.diagnosis.findings if not len(finding.samples)]
    examined = latest.model.examined.with_findings(lasting)
    if isinstance(latest.model, ShortRecordModel):  # too little is left to describe the records by
        examined = replace(examined, records=original.records)
    model = replace(latest.model, examined=examined)
    return replace(latest, model=model, left_out=tuple(left_out), uncut=original.records)


def _identify_afresh(records: list[Trajectory]) -> Identification:
    """Find out whether `records` are exact, and fit an exact or an ARX model to them."""
    require_size(0, 0, len(records[0].inputs) + len(records[0].outputs))
    identification = identify_as_given(records, exact_observability_index(records, affine=True))
    if identification.model.examined.is_exact and identification.diagnosis.feedback:
        return identify_as_given(records, None)  # what is exact is the old controller's rule
    return identification


def left_out_messages(identification: Identification, caller: str) -> list[str]:
    """Return a message that the function `caller` left bad readings out, if it did."""
    if not identification.left_out:
        return []
    record_count = len(identification.uncut or ())
    symptoms = (symptom(finding, record_count) for finding in identification.left_out)
    return [f"{caller} leaves bad readings out: {'; '.join(symptoms)}."]


def require_model(identification: Identification) -> Identification:
    """Return `identification` if its records show a plant; else raise DataError with the reason."""
    untested = [x for x in identification.diagnosis.findings if x.kind in UNTESTED_KINDS]
    if untested:
        raise DataError(f"This record shows no plant. {untested[0]}")
    # Lags are fitted across the bad readings, and the other models only between them.
    if identification.uncut and not isinstance(identification.model, ProcessModel):
        usable = cut_flagged_samples(identification.uncut, identification.left_out)
        if not usable:
            raise DataError("No usable sample is left in this record; see dpc.report.")
    identification.model.require_plant()
    return identification


def with_disturbances(identification: Identification, chosen: Chosen) -> Identification:
    """Mark the `chosen` inputs as measured disturbances; if none are chosen, nothing changes."""
    inputs = identification.records[0].input_names
    names = tuple(inputs[j] for j in places_among(chosen, inputs, "disturbances", "input"))
    if names in ((), identification.disturbances):
        return identification
    return excuse_disturbances(replace(identification, disturbances=names))


def excuse_disturbances(identification: Identification) -> Identification:
    """Ask no test of the measured disturbances, and leave out those whose effect is too weak.

    Nobody can step the weather, and feedback deals with what is not fed forward.
    """
    model = identification.model
    findings = []
    for finding in model.examined.diagnosis.findings:
        if finding.signal not in identification.disturbances:
            findings.append(finding)
        elif finding.kind == "still":
            name = str(finding.signal)
            message = (
                f"The record shows too little of the effect of {name}, so it is left out: a "
                "controller takes it, but leaves it to feedback."
            )
            findings.append(Finding("weak_disturbance", name, message))
            model = model.without_input(identification.records[0].input_names.index(name))
        elif finding.kind not in (*UNTESTED_KINDS, "weak_test"):
            findings.append(finding)
    if findings == list(model.examined.diagnosis.findings):
        return identification
    return replace(
        identification, model=replace(model, examined=model.examined.with_findings(findings))
    )


def without_lags(identification: Identification) -> Identification:
    """Return `identification` with an exact or an ARX model in place of any process model."""
    model = identification.model
    if not isinstance(model, ProcessModel):
        return identification
    if knowledge := [name for name in model.given.names if name != "initial_input"]:
        raise DataError(
            f"This identification keeps to {knowledge[0]}, which only its lags and dead times can. "
            "Use ReducedDPCController or MPCController with estimator, order and feedthrough "
            f"unset, and no schedule; or identify the record again without {knowledge[0]}."
        )
    other = model.remembered("without lags", lambda: model_without_lags(model.examined))
    return replace(identification, model=other)


def rediagnosed(
    identification: Identification, observability_index: int | None, feedthrough: bool | None
) -> Identification:
    """Read the same records as exact or as noisy, and with or without a direct term.

    They are taken as exact if they have an `observability_index`. A process model assumes neither,
    and stays as it is.
    """
    model = identification.model
    assumptions = observability_index is not None, feedthrough
    is_unchanged = assumptions == (model.examined.is_exact, model.examined.feedthrough)
    if is_unchanged or isinstance(model, ProcessModel):
        return identification
    return model.remembered(
        ("rediagnosed", observability_index, feedthrough),
        lambda: identify_as_given(identification.records, observability_index, feedthrough),
    )


def with_direct_term(identification: Identification, feedthrough: bool | None) -> Identification:
    """Return `identification` with the direct term settled by `feedthrough`, unless it is None."""
    if feedthrough is None:
        return identification
    examined = identification.model.examined
    observability_index = examined.observability_index if examined.is_exact else None
    return rediagnosed(identification, observability_index, feedthrough)


def resampled(identification: Identification, dt: float) -> Identification:
    """Return `identification` at the sample time `dt`.

    A process model takes any. The others are fitted again, and need a multiple of the records'.
    """
    present_dt = identification.dt or 1
    factor = dt / present_dt
    if abs(factor - 1) < SAMPLE_TIME_TOLERANCE:
        return identification
    if isinstance(identification.model, ProcessModel):
        return replace(identification, model=identification.model.resampled(dt))
    if abs(factor - round(factor)) > SAMPLE_TIME_TOLERANCE * factor:
        raise DataError(
            f"sample_time={dt:g} must be a whole multiple of the record's, {present_dt:g}, since "
            "lags and dead times do not describe this plant."
        )
    records = identification.records
    long_enough = [record for record in records if len(record) > 2 * factor] or records[:1]
    slower = _identify_afresh([record.resample(round(factor)) for record in long_enough])
    return replace(slower, disturbances=identification.disturbances)


def for_quick_designs(identification: Identification, covers_range: bool) -> Identification:
    """Return `identification` with an excerpt of long records, which gives nearly the same design.

    If the excerpt `covers_range`, it shows every level of the signals, as a schedule needs.
    """
    if isinstance(identification.model, ProcessModel):  # its designs do not read the records
        return identification
    records = (even_excerpt if covers_range else busy_excerpt)(identification.records)
    if records is identification.records:
        return identification
    return _with_records(identification, records)


def for_pickling(identification: Identification) -> Identification:
    """Return `identification` with only as much of its records as tells if the plant is linear."""
    if identification.model.is_local:
        shortened = _with_records(identification, [identification.records[0][:0]])
        return replace(shortened, left_out=(), uncut=None, is_excerpt=True)
    records = even_excerpt(identification.records)
    shortened = _with_records(identification, records)
    is_whole = records is identification.records and not (
        identification.uncut and identification.left_out
    )
    if isinstance(shortened.model, ProcessModel) and not is_whole:  # their samples no longer count
        shortened = replace(shortened, model=replace(shortened.model, loads=(), rests_at_first=()))
    return replace(shortened, uncut=None, is_excerpt=True)


def is_empty(identification: Identification) -> bool:
    """Say whether `identification` has neither a fit nor samples, as in some early pickles."""
    return not (identification.model.is_noisy or any(identification.records))


def _with_records(identification: Identification, records: list[Trajectory]) -> Identification:
    """Return `identification` with other `records`, and with all that was learnt from the old."""
    examined = replace(identification.model.examined, records=records)
    return replace(identification, model=replace(identification.model, examined=examined))

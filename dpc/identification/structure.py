"""Which structure a record gets: lags and dead times, unless they clearly cannot describe it."""

from dataclasses import replace
from typing import Literal, cast

import numpy as np
from numpy.typing import ArrayLike

from dpc.common.arrays import Array, as_channels, ones_where_zero
from dpc.data.chance import PROVEN
from dpc.data.findings import Finding, cut_flagged_samples
from dpc.data.trajectory import Trajectory, signals_of
from dpc.errors import DataError, LimitError, OptionError
from dpc.identification.arx import ArxModel
from dpc.identification.identification import Identification
from dpc.identification.movement import LEVELS
from dpc.identification.process_model import ProcessFit
from dpc.identification.sufficiency import checked_matrices

Structure = Literal["auto", "process", "arx"]

#: The process structure takes at least so many samples, and at most so many pairs of signals.
LEAST_PROCESS_SAMPLES, MOST_PAIRS_OF_SIGNALS = 12, 36
#: A rich record has so many moves of an input, or one in four samples; each is at least this share
#: of its deviation.
MANY_MOVES, LARGE_MOVE = 40, 0.25
#: Lags explain a whole record if no innovation is beyond so many standard deviations.
OUTLYING = 6.0
#: A set point has moved if an output varies so many times as much as its innovations.
SET_POINT_MOVED = 10.0


def structured(
    found: Identification, structure: Structure = "auto", initial_input: ArrayLike | None = None
) -> Identification:
    """`found` with the process structure, if that is asked for or is the better one."""
    (m, p), before = (len(found.records[0].inputs), len(found.records[0].outputs)), None
    if initial_input is not None:
        before = as_channels(initial_input, m, "initial_input")
        if structure == "arx":
            raise OptionError('initial_input is for the process structure, and not for "arx".')
        structure = "process"
    if structure == "arx":
        return found.arx
    if found.process is not None and before is None:
        return found
    records, quick = _bridged(found), _quick_disturbances(found)
    if (
        before is None
        and max(map(len, records)) >= LEAST_PROCESS_SAMPLES
        and not any(np.ptp(x.inputs, axis=1).any() for x in records)
    ):
        raise DataError(
            "No input moves in this record. If the log begins just after a step, give the input "
            "before that as initial_input. Else record a step: rest, change the input by about a "
            "tenth of its range, and log until the output has settled."
        )
    is_short = max(map(len, records)) < LEAST_PROCESS_SAMPLES
    is_large = m * p > MOST_PAIRS_OF_SIGNALS
    if structure == "auto" and (
        is_short or is_large or (_is_rich(found) and (_is_exact(found, 10) or found.nonlinearity()))
    ):
        return found
    if is_short:
        raise DataError(
            f"The record is too short: a model needs {LEAST_PROCESS_SAMPLES} samples in a row, and "
            "more with noise. Record for longer."
        )
    if is_large:
        raise LimitError(
            f"{m} inputs times {p} outputs are over the process structure's limit of "
            f'{MOST_PAIRS_OF_SIGNALS}. Use fewer signals, or structure="arx".'
        )
    # A coarse sensor at rest looks frozen or clipped. It was neither, if lags explain it.
    fit, left_out = ProcessFit(records, before, quick), found.left_out
    if any(x.kind != "spike" for x in left_out):
        if fit.explains_all(OUTLYING):
            left_out = tuple(x for x in left_out if x.kind == "spike")
        elif before is None and max(map(len, found.records)) >= LEAST_PROCESS_SAMPLES:
            fit = ProcessFit(found.records, None, quick)
    if structure == "auto" and not quick and _arx_is_better(found, fit):
        return found
    if len(left_out) < len(found.left_out):
        whole = Identification.of(cut_flagged_samples(found.uncut or [], left_out), None)
        found = replace(
            whole, left_out=left_out, uncut=found.uncut, disturbances=found.disturbances
        )
    return _with_process(found, fit, before)


def _with_process(found: Identification, fit: ProcessFit, before: Array | None) -> Identification:
    """The findings on signals that teach nothing are then those of this structure."""
    models, first, deviations = fit.models(), found.records[0], found.deviations
    signs = models.known_signs(fit.outputs[0].samples)
    names = [*first.input_names, *first.output_names]
    m = models.inputs
    seen = {name for name, own in zip(names, [*signs.T, *signs], strict=True) if own.any()}
    refuted = {"still", "dead"}
    if deviations is not None:
        has_moved = np.any(deviations[m:] > SET_POINT_MOVED * np.sqrt(models.variances))
        refuted |= {"no_test_signal"} if has_moved and fit.explains_all(OUTLYING) else set()
        if before is not None:  # the step lies before the record
            deviations = np.maximum(
                deviations, np.pad(abs(found.means[:m] - before) / 2, (0, len(signs)))
            )
    findings = [x for x in found.diagnosis.findings if not len(x.samples)]
    findings = [x for x in findings if not (x.kind in refuted and x.signal in seen)]
    named = seen | {x.signal for x in findings}
    findings += [_unseen(name, k < m) for k, name in enumerate(names) if name not in named]
    diagnosis = replace(found.diagnosis, findings=tuple(findings))
    return replace(found, process=models, diagnosis=diagnosis, deviations=deviations)


def _unseen(name: str, is_input: bool) -> Finding:
    what = f"the effect of {name}" if is_input else f"the answer of {name} to the inputs"
    message = (
        f"The record leaves even the sign of {what} open. Record a step that moves the outputs "
        "well beyond their noise, or changes of the set point under the old controller; or leave "
        "that signal out."
    )
    return Finding("still" if is_input else "dead", name, message)


def _bridged(found: Identification) -> list[Trajectory]:
    """The records before any cut, since a step's past matters; with lines in place of spikes."""
    records = found.uncut or found.records
    tables, first = [signals_of([x]) for x in records], records[0]
    names = [*first.input_names, *first.output_names]
    for finding in (x for x in found.left_out if x.kind == "spike" and found.uncut):
        row = tables[finding.experiment][names.index(finding.signal)]
        good = np.delete(np.arange(len(row)), finding.samples)
        row[finding.samples] = np.interp(finding.samples, good, row[good])
    return [first.with_values(x[: len(first.inputs)], x[len(first.inputs) :]) for x in tables]


def _quick_disturbances(found: Identification) -> list[int]:
    """Those that act within the sample, if no commanded input does."""
    arx, names = found.diagnosis.model, found.records[0].input_names
    if arx is None or found.deviations is None or not found.disturbances:
        return []
    sizes = np.abs(arx.taps[0][0] / ones_where_zero(found.deviations[len(names) :, None])).max(
        axis=0
    )
    sizes *= found.deviations[: len(names)]
    quick = np.flatnonzero(sizes > 0.1 * sizes.max()).tolist()
    return quick if all(names[j] in found.disturbances for j in quick) else []


def _is_exact(found: Identification, horizon: int) -> bool:
    """Whether the records are exact, and excite the plant enough for such a horizon."""
    if found.lag is None or found.left_out or (_is_under_control(found) and found.nominal.D.any()):
        return False  # what is exact may be the old controller
    try:
        checked_matrices(found.records, found.lag + 2, horizon, True, False, None)
    except DataError:
        return False
    return True


def _is_rich(found: Identification) -> bool:
    """Whether the inputs move often enough to carry an ARX model, or local ones."""
    inputs = np.hstack([x.inputs for x in found.records])
    moves = np.abs(np.diff(inputs)) > LARGE_MOVE * inputs.std(axis=1, keepdims=True)
    return bool(moves.sum(axis=1).max() >= min(MANY_MOVES, inputs.shape[1] / 4))


def _is_under_control(found: Identification) -> bool:
    """Whether an input has too many levels for a person's steps, and is not white either."""
    return any(
        len(np.unique(u)) > LEVELS and np.median(np.abs(np.diff(u))) < LARGE_MOVE * u.std()
        for u in max(found.records, key=len).inputs
    )


def _arx_is_better(found: Identification, fit: ProcessFit) -> bool:
    """For a direct term, or for inputs that explain what the lags leave."""
    arx, direct = found.diagnosis.model, found.diagnosis.direct
    misfits = np.array([x.chance_of_fit() < PROVEN for x in fit.outputs])
    if arx is None or direct is None:
        return (
            found.lag is not None
            and bool(misfits.any())
            and (_is_under_control(found) or _is_exact(found, 60))
        )
    dead_times = [[x.dead_time * fit.factor for x in own.best.paths] for own in fit.outputs]
    if any(min(own, default=0) > arx.past for own in dead_times):  # beyond the ARX model's reach
        return False
    samples, coefficients = fit.outputs[0].samples, arx.gain.shape[1]
    gain = samples * np.log([x.variance for x in fit.outputs] / np.diag(arx.noise).clip(1e-300))
    is_ahead = gain > coefficients * (np.log(samples) - 1)  # by the same criterion
    if np.any(direct & is_ahead) and not _is_under_control(found):
        return True
    if _is_under_control(found) and any(
        _opposes(found, fit, j) for j in np.flatnonzero(direct).tolist()
    ):
        return False
    return bool(np.any(misfits & (is_ahead | _is_rich(found))))


def _opposes(found: Identification, fit: ProcessFit, output: int) -> bool:
    """Whether the largest direct term has the sign of feedback, and so is the old controller."""
    taps, own = cast(ArxModel, found.diagnosis.model).taps[0][0, output], fit.outputs[output]
    largest = np.argmax(np.abs(taps) * cast(Array, found.deviations)[: len(taps)])
    paths = [x for x in own.with_numerators(own.best) if x.input == largest]
    return any(taps[largest] * cast(Array, x.numerator)[0] < 0 for x in paths)

"""Fitting lags to records with bad readings, some of which may not be bad after all.

A step's past matters, so short faults are bridged, and only long ones cut a record in two.
"""

from collections.abc import Callable

from dpc.data.findings import Finding, interpolate_flagged_samples, unflagged_spans
from dpc.data.trajectory import Trajectory
from dpc.identification.fitted_records import Piece
from dpc.identification.process_fit import ProcessFit

#: Lags and dead times need a record of at least this many samples.
LEAST_PROCESS_SAMPLES = 12
#: A sensor's fault is bridged like a spike if it lasts less than this share of its record.
BRIEF_SHARE = 0.005


def fit_around_bad_readings(
    records: list[Trajectory],
    left_out: tuple[Finding, ...],
    begins_at_a_step: bool,
    fit_pieces: Callable[[list[Piece]], ProcessFit],
) -> tuple[ProcessFit, tuple[Finding, ...]]:
    """Return the fit to whole `records`, and those of the readings `left_out` that were bad.

    A coarse sensor at rest looks frozen or clipped. In a record that `begins_at_a_step`, the first
    readings look like a false start. They were neither, if lags explain them.
    """

    def fit_without(bridged: list[Finding], cut: list[Finding]) -> ProcessFit | None:
        mended = interpolate_flagged_samples(records, bridged)
        spans = unflagged_spans(mended, cut)
        pieces = [Piece(mended[k][start:end], k, start) for k, start, end in spans]
        pieces = [piece for piece in pieces if piece.start == 0 or not begins_at_a_step]
        longest = max((len(piece.record) for piece in pieces), default=0)
        return fit_pieces(pieces) if longest >= LEAST_PROCESS_SAMPLES else None

    def is_brief(finding: Finding) -> bool:
        limit = BRIEF_SHARE * len(records[finding.experiment])
        return finding.kind == "spike" or len(finding.samples) < limit

    brief = [finding for finding in left_out if is_brief(finding)]
    lasting = [finding for finding in left_out if not is_brief(finding)]
    certain = [finding for finding in brief if finding.samples[0] or not begins_at_a_step]
    fit = fit_without(certain, [])
    assert fit is not None
    if len(certain) == len(left_out):
        return fit, left_out
    names = records[0].output_names
    stuck = [fit.outputs[names.index(str(finding.signal))] for finding in lasting]
    if fit.explains_every_sample and all(output.is_coarse for output in stuck):
        return fit, tuple(certain)
    return fit_without(brief, lasting) or fit, left_out

"""Examining records: their faults, whether they were taken under feedback, and their model.

Models are fitted to an excerpt of bounded length. Only comparisons and linear filters run over
every sample, so the time stays a small part of a fit's.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dpc.common.arrays import Flags
from dpc.data.chance import HINTED, PROVEN
from dpc.data.findings import Finding, cut_flagged_samples
from dpc.data.hankel import Hankel
from dpc.data.trajectory import Trajectory
from dpc.identification import arx, movement
from dpc.identification.arx import ArxModel
from dpc.identification.excerpt import PIECE, PIECES, ExcerptFit, best_model, fit_excerpt
from dpc.identification.feedback import chance_of_no_feedback
from dpc.identification.sensors import sensor_findings
from dpc.identification.wraps import unwrapped

#: The plants that fit a record have a window this many times Akaike's.
HIGHER_ORDER = 1.75
#: A local model's window is shortened while few samples leave it a spare pole beyond this.
RINGING = 0.95


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """What `diagnose` found."""

    findings: tuple[Finding, ...]
    feedback: bool = False
    direct: Flags | None = None  # for each output, whether u(k) acts on y(k)
    model: ArxModel | None = None  # at the Akaike window; None if exact or too short
    # At nearly twice that window, whose covariance also covers what the first leaves out.
    higher_order: ArxModel | None = None
    # The same with the other answer on a direct term, where the record allows both.
    other_direct_term: ArxModel | None = None
    may_have_feedback: bool = False  # false only where the record shows no hint of it

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "Diagnosis":
        """The inverse of ``asdict``."""
        models: dict[str, Any] = {
            name: plain.get(name) and ArxModel(**plain[name])
            for name in ("model", "higher_order", "other_direct_term")
        }
        models["findings"] = tuple(Finding(**x) for x in plain["findings"])
        return cls(**plain | models)


def diagnose(records: list[Trajectory], exact: bool, feedthrough: bool | None = None) -> Diagnosis:
    """Examine `records`; `exact` says that a linear plant explains them but for rounding."""
    findings = movement.constant_signals(records)
    constant = {finding.signal for finding in findings}
    if exact:
        # Without noise, a sensor has no other faults. The plant may yet be a controller's inverse.
        doubtful = any(
            map(movement.is_unplanned, max(records, key=len).inputs[:, : PIECES * PIECE])
        )
        fit = fit_excerpt(records, arx.SHORT_WINDOW) if doubtful else None
        untested = [] if fit is None else movement.untested_inputs(fit.matrix, fit.model.past, True)
        return Diagnosis((*findings, *untested), feedback=bool(untested))

    wraps, records = unwrapped(records)
    findings += wraps
    bad_samples, fit = sensor_findings(records, constant)
    findings += bad_samples
    if any(len(finding.samples) for finding in bad_samples):
        records = cut_flagged_samples(records, bad_samples)
        fit = fit_excerpt(records) or fit
    if fit is None:
        return Diagnosis(tuple(findings))
    if arx.misses_older_inputs(fit.model, fit.matrix.records):
        fit = fit_excerpt(records, arx.LONGEST_WINDOW) or fit

    matrix, past = fit.matrix, fit.model.past
    untested = movement.untested_inputs(matrix, past, False)
    findings += untested or movement.idle_signals(matrix, past)
    return _reading(tuple(findings), fit, feedthrough, bool(untested))


def _reading(
    findings: tuple[Finding, ...], fit: ExcerptFit, feedthrough: bool | None, untested: bool
) -> Diagnosis:
    """The reading that is right under feedback, unless the record clearly calls for another."""
    matrix, correlation = fit.matrix, fit.correlation
    direct = (
        correlation.direct & (not untested)
        if feedthrough is None
        else np.full(matrix.p, feedthrough)
    )
    model = fit.model if np.array_equal(direct, correlation.direct) else best_model(matrix, direct)
    chance, unexplained = chance_of_no_feedback(matrix), correlation.outputs & ~direct
    seen, other = chance < PROVEN or untested, None
    # A direct term is in doubt if a controller might explain why u(k) goes with y(k). Its absence
    # is in doubt if that was put down to a controller of which there is no other sign.
    doubtful = (
        (seen or not correlation.is_clear)
        if direct.any()
        else (correlation.outputs.any() and not seen)
    )
    if feedthrough is None and doubtful:
        other = _of_higher_order(matrix, best_model(matrix, unexplained).past, unexplained)
    return Diagnosis(
        findings,
        feedback=seen or bool(unexplained.any() and correlation.pushes_back),
        direct=direct,
        model=model,
        higher_order=_of_higher_order(matrix, model.past, direct),
        other_direct_term=other,
        may_have_feedback=seen or chance < HINTED or bool(unexplained.any()) or other is not None,
    )


def at_point(diagnosis: Diagnosis, matrix: Hankel) -> Diagnosis:
    """With the models of a local `matrix`. They are read as if taken under feedback."""
    assert diagnosis.direct is not None and diagnosis.model is not None
    direct, model = (
        np.tile(diagnosis.direct[:, None], matrix.m),
        best_model(matrix, diagnosis.direct),
    )
    higher = _of_higher_order(matrix, model.past, diagnosis.direct)
    while higher.past > 1 and higher.flipping_radius > max(
        RINGING, diagnosis.model.flipping_radius
    ):
        higher = arx.fit_arx(matrix, higher.past - 1, direct)
    model = model if model.past < higher.past else higher
    return replace(
        diagnosis, model=model, higher_order=higher, other_direct_term=None, may_have_feedback=True
    )


def _of_higher_order(matrix: Hankel, past: int, direct: Flags) -> ArxModel:
    window = min(math.ceil(HIGHER_ORDER * past), matrix.depth - 1)
    return arx.fit_arx(matrix, window, np.tile(direct[:, None], matrix.m))


def suggested_past(lag: int | None, diagnosis: Diagnosis) -> int:
    """The `lag` of exact data; else the window that predicts best, by Akaike's criterion."""
    return max(lag or 0, 1) if diagnosis.model is None else diagnosis.model.past

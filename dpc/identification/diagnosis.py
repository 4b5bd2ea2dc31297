"""Examining records: their faults, whether they were taken under feedback, and their ARX fits.

Models are fitted to an excerpt of bounded length. Only comparisons and linear filters run over
every sample, so a long record takes little more time than a short one.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from dpc.common.arrays import Flags
from dpc.data.chance import POSSIBLE_P_VALUE, PROVEN_P_VALUE
from dpc.data.findings import Finding, cut_flagged_samples
from dpc.data.hankel import Hankel
from dpc.data.rank import MOST_SEARCH_DEPTH
from dpc.data.trajectory import Trajectory
from dpc.identification import arx, movement
from dpc.identification.arx import ArxFit, for_each_input
from dpc.identification.excerpt import (
    EXCERPT_SAMPLES,
    ExcerptFit,
    busy_excerpt,
    fit_best_window,
    fit_excerpt,
)
from dpc.identification.feedback import open_loop_p_value
from dpc.identification.outside_moves import no_test_signal, untested_inputs
from dpc.identification.sensors import sensor_findings
from dpc.identification.wraps import unwrap_outputs

#: Draws come from a fit whose window is this many times Akaike's, so that its covariance also
#: covers what the shorter window leaves out.
LONGER_WINDOW_RATIO = 1.75
#: Few samples leave a local fit spare poles that ring. Its window is shortened while one of them is
#: larger than this.
LARGEST_RINGING_POLE = 0.95


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """The faults of some records, the signs of feedback in them, and the fits that show these.

    Exact records, and those that are too short, have no fits.
    """

    findings: tuple[Finding, ...]
    feedback: bool = False  # whether the inputs surely answered the outputs
    direct: Flags | None = None  # for each output, whether u(k) acts on y(k)
    arx_fit: ArxFit | None = None  # with Akaike's window
    longer_fit: ArxFit | None = None  # with a longer window, for the draws
    rival_fit: ArxFit | None = None  # with the other answer on a direct term, if both are possible
    may_have_feedback: bool = False  # false only where the record shows no hint of it

    @property
    def best_window(self) -> int:
        """The window that predicts best by Akaike's criterion; zero if the noise is not known."""
        return self.arx_fit.past if self.arx_fit else 0

    @property
    def doubts_direct_term(self) -> bool:
        """Whether the record leaves open if u(k) acts on y(k), or a controller answered y(k)."""
        return self.rival_fit is not None

    @property
    def biases_multi_step(self) -> bool:
        """Whether noise under feedback biases a least-squares fit of several steps ahead."""
        return self.arx_fit is not None and self.feedback

    def findings_of(self, kind: str) -> list[Finding]:
        """Return the findings of one `kind`, such as "still"."""
        return [finding for finding in self.findings if finding.kind == kind]


def diagnose(
    records: list[Trajectory], is_exact: bool, feedthrough: bool | None = None
) -> Diagnosis:
    """Look for faults and feedback in `records`, and fit ARX models to them if they are noisy.

    `is_exact` says that a linear plant explains them but for rounding. `feedthrough` says whether
    u(k) acts on y(k); by default the records decide.
    """
    findings = movement.constant_signals(records)
    if is_exact:
        # Without noise, a sensor has no other faults. The plant may yet be a controller's inverse.
        untested = _untested_in_exact(records)
        return Diagnosis((*findings, *untested), feedback=bool(untested))

    constant = {finding.signal for finding in findings}
    wraps, records = unwrap_outputs(records)
    bad_samples, fit = sensor_findings(records, constant)
    findings += wraps + bad_samples
    if any(len(finding.samples) for finding in bad_samples):
        records = cut_flagged_samples(records, bad_samples)
        fit = fit_excerpt(records) or fit
    if fit is None:
        return Diagnosis(tuple(findings))
    if arx.misses_older_inputs(fit.arx, fit.matrix.records):
        fit = fit_excerpt(records, arx.LONGEST_WINDOW) or fit

    untested = untested_inputs(records, fit, feedthrough)
    findings += untested or movement.idle_signals(fit.matrix, fit.arx.past)
    return _judge_feedback(tuple(findings), fit, feedthrough, bool(untested))


def _untested_in_exact(records: list[Trajectory]) -> list[Finding]:
    """Return a finding for each input of exact `records` that follows from the outputs."""
    inputs = max(records, key=len).inputs[:, :EXCERPT_SAMPLES]
    if not any(map(movement.has_many_levels, inputs)):
        return []
    for window in (arx.SHORT_WINDOW, MOST_SEARCH_DEPTH):  # a PID's memory, then a predictive one's
        matrix = arx.deepest_matrix(busy_excerpt(records), window)
        if matrix is not None and (names := movement.inputs_by_exact_rule(matrix)):
            return [no_test_signal(name, records) for name in names]
    return []


def _judge_feedback(
    findings: tuple[Finding, ...], fit: ExcerptFit, feedthrough: bool | None, is_untested: bool
) -> Diagnosis:
    """Decide on feedback and on the direct term, and return the diagnosis with the fits for both.

    `is_untested` says that an input follows from the outputs, which is feedback for sure.
    """
    matrix, correlation = fit.matrix, fit.correlation
    if feedthrough is None:
        direct = correlation.direct & (not is_untested)
    else:
        direct = np.full(matrix.p, feedthrough)
    is_unchanged = np.array_equal(direct, correlation.direct)
    best_fit = fit.arx if is_unchanged else fit_best_window(matrix, direct)
    p_value = open_loop_p_value(matrix)
    shows_feedback = p_value < PROVEN_P_VALUE or is_untested
    unexplained = correlation.outputs & ~direct

    if direct.any():  # a controller might explain why u(k) goes with y(k)
        is_doubtful = shows_feedback or not correlation.is_clear
    else:  # that was put down to a controller of which there may be no other sign
        is_doubtful = bool(correlation.outputs.any()) and not shows_feedback
    rival_fit = None
    if feedthrough is None and is_doubtful:
        rival_fit = _longer_fit(matrix, fit_best_window(matrix, unexplained).past, unexplained)

    has_hint = p_value < POSSIBLE_P_VALUE or bool(unexplained.any()) or rival_fit is not None
    return Diagnosis(
        findings,
        feedback=shows_feedback or bool(unexplained.any() and correlation.pushes_back),
        direct=direct,
        arx_fit=best_fit,
        longer_fit=_longer_fit(matrix, best_fit.past, direct),
        rival_fit=rival_fit,
        may_have_feedback=shows_feedback or has_hint,
    )


def local_diagnosis(whole: Diagnosis, matrix: Hankel) -> Diagnosis:
    """Return the `whole` record's diagnosis, with its fits redone on one point's `matrix`.

    The fits are read as if the samples were taken under feedback.
    """
    assert whole.direct is not None and whole.arx_fit is not None
    best_fit = fit_best_window(matrix, whole.direct)
    longer_fit = _longer_fit(matrix, best_fit.past, whole.direct)
    allowed_ringing = max(LARGEST_RINGING_POLE, whole.arx_fit.ringing_radius)
    direct = for_each_input(whole.direct, matrix.m)
    while longer_fit.past > 1 and longer_fit.ringing_radius > allowed_ringing:
        longer_fit = arx.fit_arx(matrix, longer_fit.past - 1, direct)
    if best_fit.past >= longer_fit.past:
        best_fit = longer_fit
    return replace(
        whole, arx_fit=best_fit, longer_fit=longer_fit, rival_fit=None, may_have_feedback=True
    )


def _longer_fit(matrix: Hankel, past: int, direct: Flags) -> ArxFit:
    """Fit an ARX model whose window is nearly twice `past`, or as long as the `matrix` allows."""
    window = min(math.ceil(LONGER_WINDOW_RATIO * past), matrix.depth - 1)
    return arx.fit_arx(matrix, window, for_each_input(direct, matrix.m))

"""A short report on what a record can teach."""

import contextlib
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from dpc.common.arrays import Array, Flags, as_count
from dpc.common.display import Lines, as_html, as_text
from dpc.data import rank as ranks
from dpc.data.findings import Finding, cut_flagged_samples
from dpc.data.hankel import hankel
from dpc.data.matrices import DataMatrices, deepest_matrices
from dpc.data.records import Data, as_records
from dpc.data.size import require_size
from dpc.data.trajectory import Trajectory
from dpc.errors import DataError
from dpc.identification.arx import USUAL_WINDOW, fit_arx, for_each_input
from dpc.identification.dead_time import Delays, short_horizon_findings
from dpc.identification.excerpt import fit_excerpt
from dpc.identification.feedback import inputs_follow_outputs
from dpc.identification.identification import Identification
from dpc.identification.nonlinearity import Nonlinearity
from dpc.identification.plots import plot_report
from dpc.identification.preparation import identify_without_bad_readings
from dpc.identification.structure import select_structure
from dpc.identification.subspace import reduce_arx
from dpc.identification.sufficiency import is_exciting, needs_constant_term
from dpc.prediction import multi_step

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NOTE_ON_INFINITY = (
    "; inf means that the record shows no effect of that input on that output, because it has none "
    "or moved too little"
)


@dataclass(frozen=True, eq=False)
class RecordReport:
    """What `report` says of a record; ``print`` it for a summary.

    Attributes
    ----------
    samples, records : int
    horizon : int
        The horizon that was examined; shorter than the one asked for if the record is.
    exact : bool
        Whether a linear plant explains the record but for rounding.
    unexplained : float
        The share of the outputs' variation that one-step prediction leaves open.
    order, past : int
        The suggested options.
    affine : bool
        Whether the record lies around an operating point, and so calls for ``affine=True``.
    excitation_order, excitation_needed : int
        The order of persistent excitation that the input reaches (examined up to the one
        needed), and past + horizon + order.
    input_strength : float
        The input's weakest direction over its strongest; near 1 for white noise.
    singular_values : ndarray
        Of the free responses, relative to the largest. The first `order` belong to the plant.
    findings : tuple of Finding
        Bad readings, signals that teach nothing, a horizon within the dead time, a sample rate
        that is far too high, and dynamics that change with a signal's level.
    usable : list of Trajectory
        What is left when the flagged samples are cut out. The other figures describe it.
    feedback : bool
        Whether the inputs answered the outputs.
    dead_time : (p, m) ndarray
        The first sample at which each input shows in each output: 0 with a direct term, 1 for
        a plant without any delay, and infinite where no effect is seen.
    schedule_by : str or None
        The signal with whose level the plant changes; None where it is linear.

    Examples
    --------
    >>> import numpy as np, control, dpc
    >>> u = dpc.excitation((-1, 1), past=5, horizon=10, samples=400, hold=3)[0]
    >>> y = control.forced_response(control.tf(0.1, [1, -0.9], 1), inputs=u).outputs
    >>> y += np.random.default_rng(0).normal(0, 0.01, 400)
    >>> y[150] = -127
    >>> [len(piece) for piece in dpc.report((u, y)).usable]
    [150, 249]
    """

    samples: int
    records: int
    horizon: int
    exact: bool
    unexplained: float
    order: int
    past: int
    affine: bool
    excitation_order: int
    excitation_needed: int
    input_strength: float
    singular_values: Array
    findings: tuple[Finding, ...] = ()
    usable: list[Trajectory] = field(default_factory=list, repr=False)
    feedback: bool = False
    dead_time: Array = field(default_factory=lambda: np.zeros((0, 0)))
    _records: list[Trajectory] = field(default_factory=list, repr=False)
    schedule_by: str | None = None
    _nonlinearity: Nonlinearity | None = field(default=None, repr=False)

    def __str__(self) -> str:
        return as_text(self._lines(), 17)

    def _repr_html_(self) -> str:
        """Return the printed report as an HTML table, which a notebook shows."""
        return as_html("Report on a record", self._lines())

    def _lines(self) -> Lines:
        """Yield the rows of the printed report, each as a label and a text."""
        yield "Samples", f"{self.samples} in {self.records} record{'s' if self.records > 1 else ''}"
        noisy = f"noisy, with {100 * self.unexplained:.2g} % of the outputs' variation unexplained"
        yield "Data", "exact" if self.exact else noisy
        verdict = "enough" if self.excitation_order >= self.excitation_needed else "TOO POOR"
        excitation = (
            f"{verdict}: order {self.excitation_order} reached, {self.excitation_needed} needed "
            f"for horizon {self.horizon}; weakest direction {self.input_strength:.2g} of the "
            "strongest"
        )
        yield "Excitation", excitation
        largest = self.singular_values[: self.order + 3]
        yield "Singular values", ", ".join(f"{value:.2g}" for value in largest)
        yield "Feedback", "the inputs answered the outputs" if self.feedback else "none seen"
        delays = "; ".join(" ".join(f"{delay:.0f}" for delay in row) for row in self.dead_time)
        note = _NOTE_ON_INFINITY if np.isinf(self.dead_time).any() else ""
        yield "Dead time", f"{delays} samples (outputs × inputs){note}"
        affine = ", affine=True" if self.affine else ""
        yield "Suggested", f"order={self.order}, past={self.past}{affine}"
        for finding in self.findings:
            yield "Finding", finding.message

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Plot the signals with the findings marked, and the singular values with the order.

        It returns the singular values' axes. Given `ax`, it draws those alone. A nonlinear
        plant's gain and speed over its range are drawn too.
        """
        return plot_report(
            self._records, self.findings, self.singular_values, self.order, self._nonlinearity, ax
        )


def report(data: Data | Identification, horizon: int = 10, past: int | None = None) -> RecordReport:
    """Examine a record: its faults, excitation and noise, and the options that it suggests.

    Parameters
    ----------
    data : Trajectory, (u, y), TimeResponseData, a list of these, or an Identification
    horizon : int
        The horizon that the controller will have.
    past : int, optional
        The window to examine, in place of the suggested one.

    Examples
    --------
    >>> import control, dpc
    >>> plant = control.tf(0.1, [1, -0.9], 1)
    >>> u = dpc.excitation((-1, 1), past=5, horizon=10, samples=200)
    >>> record = control.forced_response(plant, inputs=u)
    >>> summary = dpc.report(record)
    >>> summary.exact, summary.order
    (True, 1)
    """
    horizon = as_count(horizon, "horizon")
    past = None if past is None else as_count(past, "past")
    data = data if isinstance(data, Identification) else as_records(data)
    first = (data.records if isinstance(data, Identification) else data)[0]
    require_size(horizon, past or 0, len(first.inputs) + len(first.outputs))
    # The figures describe what is left, so that one bad reading does not decide them.
    identification = identify_without_bad_readings(data)
    model, records, diagnosis = (
        identification.model,
        identification.records,
        identification.diagnosis,
    )
    uncut = identification.uncut or records
    past = past or model.examined.suggested_past
    matrices = deepest_matrices(records, past, horizon, affine=True)
    without_constant = deepest_matrices(records, past, matrices.horizon, affine=False)

    singular_values, order, unexplained = _predictor_figures(matrices)
    if diagnosis.feedback and diagnosis.direct is not None and not matrices.exact:
        order = _order_under_feedback(matrices, diagnosis.direct)
    needed = past + matrices.horizon + max(order, 0)
    delays = _delays(identification)
    late = short_horizon_findings(delays.certain, horizon, first.input_names, first.output_names)
    nonlinearity = model.nonlinearity()
    return RecordReport(
        samples=sum(map(len, uncut)),
        records=len(uncut),
        horizon=matrices.horizon,
        exact=matrices.exact and not diagnosis.feedback,
        unexplained=unexplained,
        order=max(order, 1),
        past=past,
        affine=needs_constant_term(without_constant)
        or (matrices.exact and not without_constant.exact),
        excitation_order=_excitation_order(records, matrices, needed),
        excitation_needed=needed,
        input_strength=_input_strength(matrices),
        singular_values=singular_values / (singular_values[0] or 1.0),
        findings=(*diagnosis.findings, *identification.left_out, *late, *model.findings),
        usable=cut_flagged_samples(uncut, identification.left_out),
        feedback=diagnosis.feedback or (matrices.exact and _shows_feedback(records)),
        dead_time=np.round(delays.estimated),
        _records=uncut,
        schedule_by=nonlinearity.signal if nonlinearity else None,
        _nonlinearity=nonlinearity,
    )


def _predictor_figures(data: DataMatrices) -> tuple[Array, int, float]:
    """Fit a predictor; return its singular values, its order, and the share left unexplained."""
    matrix = data.matrix
    m, p = matrix.m, matrix.p
    W_p, U_f, Y_f = data.blocks
    L, T = multi_step.causal_fit(data, W_p, np.ones((p, m), dtype=bool), data.horizon)
    order = data.order if data.exact else multi_step.suggested_order(data, L, T)
    unexplained = np.linalg.norm((Y_f - L @ W_p - T @ U_f)[:p]) / (np.linalg.norm(Y_f[:p]) or 1.0)
    # The coefficients have fitted some of the noise too.
    unexplained *= np.sqrt(matrix.columns / max(matrix.columns - len(W_p) - m, 1))
    return multi_step.free_response(data, L)[1], order, float(unexplained)


def _excitation_order(records: list[Trajectory], data: DataMatrices, needed: int) -> int:
    """Return the order of persistent excitation that `records` reach, up to the one `needed`."""
    depth = min(needed, sum(map(len, records)) // data.matrix.m)
    reached = ranks.excitation_order(hankel(records, depth, affine=False))
    return reached if is_exciting(data) else min(reached, needed - 1)


def _input_strength(data: DataMatrices) -> float:
    """Return the strength of the inputs' weakest direction in `data`, over their strongest."""
    matrix = data.matrix
    strengths = np.linalg.svd(matrix.factor[matrix.inputs(0, matrix.depth)], compute_uv=False)
    return float(strengths[-1] / (strengths[0] or 1.0))


def _delays(identification: Identification) -> Delays:
    """Return the model's delays; or those of fitted lags, if they may lie beyond an ARX window."""
    window = identification.diagnosis.best_window
    is_unseen = np.isinf(identification.model.delays.estimated)
    has_idle_signal = is_unseen.all(axis=0).any() or is_unseen.all(axis=1).any()
    if window > USUAL_WINDOW or (window and has_idle_signal):
        with contextlib.suppress(DataError):  # as where no input moves
            identification = select_structure(identification)
    return identification.model.delays


def _shows_feedback(records: list[Trajectory]) -> bool:
    """Say whether the inputs of exact `records` follow their outputs; no design depends on that."""
    fit = fit_excerpt(records)
    return fit is not None and inputs_follow_outputs(fit.matrix)


def _order_under_feedback(data: DataMatrices, direct: Flags) -> int:
    """Return how many states of an ARX fit to `data` stand out from its innovations."""
    matrix = data.matrix.with_more_columns(data.past + 1)
    direct = for_each_input(direct, matrix.m)
    fit = fit_arx(matrix, data.past, direct, data.past)
    return len(reduce_arx(matrix, fit, None, direct).A)

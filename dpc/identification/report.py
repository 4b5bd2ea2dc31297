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
from dpc.identification.arx import USUAL_WINDOW, fit_arx
from dpc.identification.dead_time import short_horizon
from dpc.identification.diagnosis import suggested_past
from dpc.identification.excerpt import fit_excerpt
from dpc.identification.feedback import follows_outputs
from dpc.identification.identification import Identification
from dpc.identification.nonlinearity import Nonlinearity
from dpc.identification.plots import plot_report
from dpc.identification.structure import structured
from dpc.identification.subspace import reduced_arx
from dpc.identification.sufficiency import excites, ignores_operating_point
from dpc.prediction import multi_step

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NEVER = (
    "; inf means that the record shows no effect of that input on that output, because it has none "
    "or moved too little"
)


@dataclass(frozen=True, eq=False)
class RecordReport:
    """What `report` found; ``print`` it for a summary.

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
        return as_html("Report on a record", self._lines())

    def _lines(self) -> Lines:
        enough = self.excitation_order >= self.excitation_needed
        noise = f"noisy, with {100 * self.unexplained:.2g} % of the outputs' variation unexplained"
        delays = "; ".join(" ".join(f"{x:.0f}" for x in row) for row in self.dead_time)
        lines = {
            "Samples": f"{self.samples} in {self.records} record{'s' if self.records > 1 else ''}",
            "Data": "exact" if self.exact else noise,
            "Excitation": (
                f"{'enough' if enough else 'TOO POOR'}: order {self.excitation_order} reached, "
                f"{self.excitation_needed} needed for horizon {self.horizon}; weakest direction "
                f"{self.input_strength:.2g} of the strongest"
            ),
            "Singular values": ", ".join(
                f"{x:.2g}" for x in self.singular_values[: self.order + 3]
            ),
            "Feedback": "the inputs answered the outputs" if self.feedback else "none seen",
            "Dead time": f"{delays} samples (outputs × inputs)"
            + (_NEVER if np.isinf(self.dead_time).any() else ""),
            "Suggested": f"order={self.order}, past={self.past}"
            + (", affine=True" if self.affine else ""),
        }
        return [*lines.items(), *(("Finding", x.message) for x in self.findings)]

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Plot the signals with the findings marked, and the singular values with the order.

        It returns the singular values' axes. Given `ax`, it draws those alone. A nonlinear
        plant's gain and speed over its range are drawn too.
        """
        shown = self.singular_values, self.order, self._nonlinearity
        return plot_report(self._records, self.findings, *shown, ax)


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
    >>> found = dpc.report(record)
    >>> found.exact, found.order
    (True, 1)
    """
    horizon, past = as_count(horizon, "horizon"), None if past is None else as_count(past, "past")
    data = data if isinstance(data, Identification) else as_records(data)
    first = (data.records if isinstance(data, Identification) else data)[0]
    require_size(horizon, past or 0, len(first.inputs) + len(first.outputs))
    # The figures describe what is left, so that one bad reading does not decide them.
    found = Identification.cleaned(data)
    records, diagnosis, given = found.records, found.diagnosis, found.uncut or found.records
    past = past or suggested_past(found.lag, diagnosis)
    matrices = deepest_matrices(records, past, horizon, affine=True)
    linear = deepest_matrices(records, past, matrices.horizon, affine=False)
    affine = ignores_operating_point(linear) or (matrices.exact and not linear.exact)

    matrix, (W_p, U_f, Y_f) = matrices.matrix, matrices.blocks
    m, p, steps = matrix.m, matrix.p, matrices.horizon
    L, T = multi_step.causal_fit(matrices, W_p, np.ones((p, m), dtype=bool), steps)
    values = multi_step.free_response(matrices, L)[1]
    order = matrices.order if matrices.exact else multi_step.suggested_order(matrices, L, T)
    if diagnosis.feedback and diagnosis.direct is not None and not matrices.exact:
        order = _order_under_feedback(matrices, diagnosis.direct)
    missed = np.linalg.norm((Y_f - L @ W_p - T @ U_f)[:p]) / (np.linalg.norm(Y_f[:p]) or 1.0)
    missed *= np.sqrt(matrix.columns / max(matrix.columns - len(W_p) - m, 1))  # the fitted noise

    needed = past + steps + max(order, 0)
    inputs = hankel(records, min(needed, sum(map(len, records)) // m), affine=False)
    strengths = np.linalg.svd(matrix.factor[matrix.inputs(0, matrix.depth)], compute_uv=False)
    reached = ranks.excitation_order(inputs)
    delays, sure_delays = _delays(found)
    late = short_horizon(sure_delays, horizon, first.input_names, first.output_names)
    early = len(diagnosis.findings) + len(found.left_out)
    changing = found.nonlinearity()
    return RecordReport(
        samples=sum(map(len, given)),
        records=len(given),
        horizon=steps,
        exact=matrices.exact,
        unexplained=float(missed),
        order=max(order, 1),
        past=past,
        affine=affine,
        excitation_order=reached if excites(matrices) else min(reached, needed - 1),
        excitation_needed=needed,
        input_strength=float(strengths[-1] / (strengths[0] or 1.0)),
        singular_values=values / (values[0] or 1.0),
        findings=(*found.findings[:early], *late, *found.findings[early:]),
        usable=cut_flagged_samples(given, found.left_out),
        feedback=diagnosis.feedback or (matrices.exact and _shows_feedback(records)),
        dead_time=delays,
        _records=given,
        schedule_by=changing.signal if changing else None,
        _nonlinearity=changing,
    )


def _delays(found: Identification) -> tuple[Array, Array]:
    """Lags and a dead time tell those that are beyond the ARX model's usual window."""
    arx, delays = found.diagnosis.model, found.models.delays[0]
    if arx and (
        arx.past > USUAL_WINDOW
        or np.isinf(delays).all(axis=0).any()
        or np.isinf(delays).all(axis=1).any()
    ):
        with contextlib.suppress(DataError):  # as where no input moves
            found = structured(found)
    return np.round(found.models.delays[0]), found.models.delays[1]


def _shows_feedback(records: list[Trajectory]) -> bool:
    """For exact records, where it changes no result and `diagnose` does not ask."""
    fit = fit_excerpt(records)
    return fit is not None and follows_outputs(fit.matrix)


def _order_under_feedback(data: DataMatrices, direct: Flags) -> int:
    """The number of the ARX model's states that stand out from its innovations."""
    matrix = data.matrix.with_more_columns(data.past + 1)
    direct = np.tile(direct[:, None], matrix.m)
    return len(reduced_arx(matrix, fit_arx(matrix, data.past, direct, data.past), None, direct).A)

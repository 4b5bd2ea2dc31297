"""A short report on what a record can teach."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from dpc.arrays import Array, as_count
from dpc.axes import one_axes
from dpc.data import rank as ranks
from dpc.data.evidence import Evidence, excites, ignores_operating_point
from dpc.data.hankel import count_columns, hankel
from dpc.data.records import Data, as_records
from dpc.data.trajectory import Trajectory
from dpc.data.window_length import suggested_past
from dpc.errors import DataError
from dpc.prediction import estimation

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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

    def __str__(self) -> str:
        enough = self.excitation_order >= self.excitation_needed
        noise = f"noisy, with {100 * self.unexplained:.2g} % of the outputs' variation unexplained"
        lines = {
            "Samples": f"{self.samples} in {self.records} record{'s' * (self.records > 1)}",
            "Data": "exact" if self.exact else noise,
            "Excitation": (
                f"{'enough' if enough else 'TOO POOR'}: order {self.excitation_order} reached, "
                f"{self.excitation_needed} needed for horizon {self.horizon}; weakest direction "
                f"{self.input_strength:.2g} of the strongest"
            ),
            "Singular values": ", ".join(
                f"{x:.2g}" for x in self.singular_values[: self.order + 3]
            ),
            "Suggested": f"order={self.order}, past={self.past}" + ", affine=True" * self.affine,
        }
        return "\n".join(f"{name + ':':17}{text}" for name, text in lines.items())

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Plot the singular values, with the suggested order marked."""
        axes, values = one_axes(ax), np.maximum(self.singular_values, 1e-17)
        axes.semilogy(np.arange(len(values)) + 1, values, "o")
        axes.axvline(self.order + 0.5, color="0.4", linestyle="--", label=f"order {self.order}")
        axes.set(xlabel="index", ylabel="singular value, relative to the largest")
        axes.xaxis.get_major_locator().set_params(integer=True)
        axes.legend()
        return axes


def report(data: Data, horizon: int = 10, past: int | None = None) -> RecordReport:
    """Examine a record: its excitation, its noise, and the order and `past` that it suggests.

    Parameters
    ----------
    data : Trajectory, (u, y), TimeResponseData, or a list of these
    horizon : int
        The horizon that the controller will have.
    past : int, optional
        The window to examine, in place of the suggested one.
    """
    records, horizon = as_records(data), as_count(horizon, "horizon")
    past = suggested_past(records, affine=True) if past is None else as_count(past, "past")
    evidence = _deepest_evidence(records, past, horizon, affine=True)
    linear = _deepest_evidence(records, past, evidence.horizon, affine=False)
    affine = ignores_operating_point(linear) or (evidence.exact and not linear.exact)

    matrix, (W_p, U_f, Y_f) = evidence.matrix, evidence.blocks
    m, p, steps = matrix.m, matrix.p, evidence.horizon
    L, T = estimation.causal_fit(evidence, W_p, np.ones((p, m), dtype=bool), steps)
    values = estimation.free_response(evidence, L)[1]
    order = evidence.order if evidence.exact else estimation.suggested_order(evidence, L, T)
    missed = np.linalg.norm((Y_f - L @ W_p - T @ U_f)[:p]) / (np.linalg.norm(Y_f[:p]) or 1.0)

    needed = past + steps + max(order, 0)
    inputs = hankel(records, needed, affine=False)
    strengths = np.linalg.svd(matrix.factor[matrix.inputs(0, matrix.depth)], compute_uv=False)
    reached = ranks.excitation_order(inputs, 1e-10)
    return RecordReport(
        samples=sum(map(len, records)),
        records=len(records),
        horizon=steps,
        exact=evidence.exact,
        unexplained=float(missed),
        order=max(order, 1),
        past=past,
        affine=affine,
        excitation_order=reached if excites(evidence) else min(reached, needed - 1),
        excitation_needed=needed,
        input_strength=float(strengths[-1] / (strengths[0] or 1.0)),
        singular_values=values / (values[0] or 1.0),
    )


def _deepest_evidence(records: list[Trajectory], past: int, horizon: int, affine: bool) -> Evidence:
    """The unchecked evidence for `horizon`, or for the longest one that the record allows."""
    for depth in range(past + horizon, past, -1):
        if count_columns(records, depth) > 0:
            matrix = ranks.sharpest_hankel(records, depth, affine)
            residue = ranks.unexplained(matrix, past)
            if residue is not None:
                return Evidence(matrix, past, residue)
    raise DataError(
        f"The record is too short to report on: {sum(map(len, records))} samples fit any plant "
        f"with past={past}. Record for longer."
    )

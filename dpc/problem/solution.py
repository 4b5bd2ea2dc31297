"""The result of one online solve."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from dpc.common.arrays import Array


class Legend(NamedTuple):
    """The key to what a solution has besides its plan: its rows' names and its values' places."""

    names: Mapping[int, str] | Sequence[str] = ()  # of the rows
    target: slice = slice(0)  # places in its values
    conflicts: slice = slice(0)


@dataclass(frozen=True, eq=False)
class Solution:
    """The optimal plan at one parameter.

    Attributes
    ----------
    u : (m,) ndarray
        The input to apply now.
    inputs : (m, horizon) ndarray
    outputs : (p, horizon) ndarray
        As predicted.
    cost : float
        Σ ‖y − r‖²_Q + ‖u − u_t‖²_R + ‖Δu‖²_R_rate over the horizon and any terminal cost, without
        regularisers, prices or the penalty of soft bounds. With `steady_target`, r is the target.
    objective : float
        What was minimised: `cost` with those three. A steady target's own cost is left out.
    violation : float
        The most by which `outputs` pass a soft bound; zero with hard bounds.
    multipliers : ndarray
        One per row of the paper's G: the inputs' bounds for each sample, then the outputs',
        then the rates', the terminal set's and the steady target's. Within a sample, upper limits
        come before lower ones, and infinite limits have no row.
    active_set : tuple of int
        The rows that hold with equality.
    z : ndarray
        The controller's own decision vector: u_f, a or β.

    Examples
    --------
    >>> import control, dpc
    >>> plant = control.tf(0.1, [1, -0.9], 1)
    >>> controller = dpc.MPCController(10, 1, R_rate=1, u_bounds=(-2, 2)).fit(plant)
    >>> solution = controller.solve([0, 0], reference=5)
    >>> solution.u.round(2), solution.outputs.shape
    (array([2.]), (1, 10))
    """

    u: Array
    inputs: Array
    outputs: Array
    cost: float
    violation: float
    multipliers: Array
    active_set: tuple[int, ...]
    z: Array
    objective: float = np.nan
    values: Array = field(default_factory=lambda: np.zeros(0), repr=False)
    legend: Legend = field(default=Legend(), repr=False)

    @property
    def target(self) -> Array:
        """The steady outputs aimed at, (p,). Without `steady_target`, the set point."""
        return self.values[self.legend.target].copy()

    @property
    def active(self) -> tuple[str, ...]:
        """The bounds that the plan or its target reaches, such as "skin ≤ 230"."""
        return tuple(filter(None, dict.fromkeys(self.legend.names[i] for i in self.active_set)))

    @property
    def status(self) -> Literal["optimal", "conflict"]:
        """The word "conflict" if no steady state meets all bounds, and else "optimal"."""
        return "conflict" if (self.values[self.legend.conflicts] > 0).any() else "optimal"

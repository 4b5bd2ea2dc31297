"""The result of one online solve."""

from dataclasses import dataclass

from dpc.common.arrays import Array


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
        regularisers or the penalty of soft bounds.
    violation : float
        The most by which `outputs` pass a soft bound; zero with hard bounds.
    multipliers : ndarray
        One per row of the paper's G: the inputs' bounds for each sample, then the outputs',
        then the rates' and the terminal set's. Within a sample, upper limits come before lower
        ones, and infinite limits have no row.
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

"""Reduced data-driven predictive control: the paper's strictly convex QP in β."""

from dataclasses import KW_ONLY, dataclass, field
from typing import ClassVar, cast

from numpy.typing import ArrayLike

from dpc.controllers.base import PredictiveController
from dpc.formulation.options import Scheme
from dpc.prediction.reduction import Reduction
from dpc.problem.reduced import ReducedProblem


@dataclass(eq=False, repr=False)
class ReducedDPCController(PredictiveController):
    """Predictive control from a record alone, with a QP of the same size as MPC's.

    It takes the options of `PredictiveController`, needs no model and no plant order, and
    returns β as `Solution.z`. A window off the plant's subspace is projected onto it.

    Parameters
    ----------
    Phi : scalar or (m horizon, m horizon) array_like, optional
        The paper's Φ, which must be non-singular. It changes β and `qp`, and no input. The
        default makes U_f V_p K_f the identity.

    Examples
    --------
    >>> import control, dpc
    >>> plant = control.tf(0.1, [1, -0.9], 1)
    >>> u = dpc.excitation((-1, 1), past=5, horizon=10, samples=200)
    >>> record = control.forced_response(plant, inputs=u)
    >>> controller = dpc.ReducedDPCController(10, 1, R_rate=1).fit(record)
    >>> controller.solve([0, 0], reference=1).u.round(2)
    array([0.83])
    """

    past: int = field()
    _: KW_ONLY
    Phi: ArrayLike | None = None
    _scheme: ClassVar[Scheme] = "reduced"

    @property
    def reduction(self) -> Reduction:
        """The paper's two eliminations for this record, from the QP in a to the QP in β.

        It has the sizes ``l``, ``nu`` and ``mu``, and ``W_p_pinv``.
        """
        return cast(ReducedProblem, self.problem).reduction

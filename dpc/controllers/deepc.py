"""Data-enabled predictive control: the paper's QP in a, with optional regularisers."""

from dataclasses import KW_ONLY, dataclass, field
from typing import ClassVar

from dpc.controllers.base import PredictiveController
from dpc.formulation.options import Scheme


@dataclass(eq=False, repr=False)
class DeePCController(PredictiveController):
    """Predictive control that combines the columns of the record's Hankel matrix.

    It takes the options of `PredictiveController`, and returns the combination a as
    `Solution.z`. A step costs the same for any length of record; a itself is worked out when
    it is first read. `predict` and `score` use the multi-step predictor. With `order` or
    `feedthrough` set, that predictor also replaces the part of Y_f that Π keeps.

    On exact data with `lambda_y` unset, a window that the plant cannot have produced is
    infeasible. With `soft_outputs` or `offset_free`, which expect disturbances, and in the
    explicit law, it is projected instead.

    Parameters
    ----------
    lambda_g : float
        The weight of ‖a‖².
    lambda_proj : float
        The weight of ‖(I − Π) a‖², where Π projects onto the row space of (W_p; U_f). Noisy
        data need this or `lambda_g`.
    lambda_1 : float
        The weight of ‖a‖₁, which also suffices for noisy data. A step then takes time in
        proportion to the record, and there is no law, no C, no `qp` and no review.
    lambda_y : float, optional
        The weight of ‖Y_p a − y_p‖². By default Y_p a = y_p holds exactly.

    Examples
    --------
    >>> import control, dpc
    >>> plant = control.tf(0.1, [1, -0.9], 1)
    >>> u = dpc.excitation((-1, 1), past=5, horizon=10, samples=200)
    >>> record = control.forced_response(plant, inputs=u)
    >>> controller = dpc.DeePCController(10, 1, R_rate=1).fit(record)
    >>> controller.solve([0, 0], reference=1).u.round(2)
    array([0.83])
    """

    past: int = field()
    _: KW_ONLY
    lambda_g: float = 0
    lambda_proj: float = 0
    lambda_y: float | None = None
    lambda_1: float = 0
    _scheme: ClassVar[Scheme] = "deepc"

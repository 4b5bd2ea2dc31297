"""Model predictive control: the paper's condensed QP in u_f."""

from typing import ClassVar

import control

from dpc.controllers.base import PredictiveController
from dpc.formulation.options import Scheme
from dpc.prediction.observer import observability_index


class MPCController(PredictiveController):
    """Predictive control with a state-space model, given or identified from a record.

    It takes the options of `PredictiveController`. With ``past=None``, the default, the
    parameter is the state of `system`; with `past` set it is the window ξ, as for the other
    controllers. `Solution.z` is the stacked inputs u_f.

    Examples
    --------
    >>> import control, dpc
    >>> plant = control.tf(0.1, [1, -0.9], 1)
    >>> controller = dpc.MPCController(10, 1, R_rate=1).fit(plant)
    >>> controller.solve([0, 0], reference=1).u.round(2)
    array([0.83])
    """

    _scheme: ClassVar[Scheme] = "mpc"

    @property
    def system(self) -> control.StateSpace:
        """A copy of the controller's state-space model.

        One identified with `affine` describes deviations.
        """
        return self.problem.internal.system()

    @property
    def observability_index(self) -> int:
        """The least `past` with which the measured outputs determine the model's state."""
        plant = self.problem.internal.plant.system
        return observability_index(plant.to_outputs(self.layout.measured))

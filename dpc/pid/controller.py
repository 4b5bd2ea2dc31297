"""The public `PID`."""

import os
from collections.abc import Iterable
from dataclasses import dataclass, fields
from typing import Any

import control
from numpy.typing import ArrayLike

from dpc.analysis.review import Review
from dpc.common.names import plain_names
from dpc.common.pickling import require_known_version, versioned
from dpc.data.records import Data
from dpc.formulation.printing import as_source
from dpc.identification.identification import Identification
from dpc.logs.request import TimeUnit
from dpc.pid.block import pid_block
from dpc.pid.review import review_pid
from dpc.pid.settings import Form, settings_in_form
from dpc.pid.terms import PIDTerms, layout_around, linear_system
from dpc.prediction.systems import Model
from dpc.storage.document import write_document


@dataclass(frozen=True, repr=False)
class PID(PIDTerms):
    """A sampled PID, to compare a predictive controller with, or to type into a PLC.

    It computes u = K (1 + 1 / (Ti s) + Td s) / (Tf s + 1) · (r − y), with s = (1 − 1/z) / dt. The
    derivative does not act on the set point, and nothing winds up. `simulate` takes it as it takes
    a predictive controller. The arguments are its attributes.

    Parameters
    ----------
    gain : float
        K, in the input's unit per unit of the output. It has the sign of the plant's gain.
    integral_time, derivative_time, filter_time : float
        Ti, Td and Tf, in the unit of `dt`. An infinite Ti gives no integral action.
    dt : float
        The sample time, which is in seconds for a log.
    u_bounds : (lower, upper), optional
    input_name, output_name : str

    Examples
    --------
    >>> import control, dpc
    >>> pid = dpc.PID(2, integral_time=10, dt=1, u_bounds=(-5, 5))
    >>> pid.review(control.tf(0.1, [1, -0.9], 1)).stable
    True
    >>> pid.settings("parallel")["integral_gain"]
    0.2
    """

    def __repr__(self) -> str:
        changed = (
            field.name for field in fields(self) if getattr(self, field.name) != field.default
        )
        return f"PID({', '.join(f'{name}={as_source(getattr(self, name))}' for name in changed)})"

    def __getstate__(self) -> dict[str, Any]:
        """Return the state to pickle or to save, which is the arguments."""
        return versioned(options={field.name: getattr(self, field.name) for field in fields(self)})

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Rebuild the PID from a stored `state`; raise if a later release wrote it."""
        require_known_version(state)
        PID.__init__(self, **state["options"])

    def settings(
        self, form: Form = "ideal", time_unit: TimeUnit = "s", span: ArrayLike | None = None
    ) -> dict[str, float]:
        """Return the settings to type into a PLC.

        A positive gain is what PLCs call reverse action: the input falls as the reading rises.

        Parameters
        ----------
        form : {"ideal", "series", "parallel"}
            The ideal form is this class's, and the series form is K (1 + 1 / (Ti s)) (1 + Td s).
            Both have the keys "gain", "integral_time", "derivative_time" and "filter_time". The
            parallel form Kp + Ki / s + Kd s has "integral_gain" and "derivative_gain" in place of
            the second and the third.
        time_unit : {"ms", "s", "min", "h"}
            Of the result. The PID's own times are taken to be seconds.
        span : float or (lowest, highest), optional
            The sensor's. It adds "gain_percent", in % of the input's range per % of the span, and
            "proportional_band" in %. Without `u_bounds`, the input is taken to be in per cent.

        Raises
        ------
        ValueError
            For the series form, if the integral time is below four times the derivative time.
        """
        return settings_in_form(self, form, time_unit, span)

    def review(self, plant: Model | Data | Identification) -> Review:
        """Say how fast, how robust and how noisy the loop around `plant` is.

        `plant` is a model, which may be continuous-time; a record; or an `Identification`. The
        measures are those of `PredictiveController.review`.
        """
        return review_pid(self, plant)

    def linear_part(self) -> control.StateSpace:
        """Return the PID while no bound is active, from the reading and the set point to u.

        It includes the sign, so the loop closes with positive feedback.
        """
        inputs = plain_names(sum(layout_around(self, None).port_names(reference=True), ()))
        outputs = plain_names([self.input_name])
        return linear_system(self).as_control(self.dt, inputs=inputs, outputs=outputs)

    def to_iosystem(
        self,
        reference: bool = False,
        *,
        initial_input: ArrayLike | None = None,
        inputs: Iterable[str] | None = None,
        outputs: Iterable[str] | None = None,
        name: str | None = None,
    ) -> control.NonlinearIOSystem:
        """Return the PID with its bounds as a python-control system, to start from state zero.

        It starts as if it had long held its first reading with `initial_input`. The other arguments
        are those of `PredictiveController.to_iosystem`.
        """
        return pid_block(self, reference, initial_input, inputs, outputs, name)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the PID to a JSON file, which `load` opens. If that fails, an old file is kept."""
        write_document(path, self, layout_around(self, None))

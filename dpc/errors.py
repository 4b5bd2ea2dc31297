"""The errors and the warning that the library raises."""

import sys
import warnings
from types import FrameType


class DPCError(Exception):
    """Base of every error that the library raises about data, a problem or a law.

    Examples
    --------
    >>> import dpc
    >>> issubclass(dpc.InfeasibleError, dpc.DPCError)
    True
    """


class DataError(DPCError, ValueError):
    """A record, model, parameter or file cannot be used as it is.

    Examples
    --------
    >>> import dpc
    >>> dpc.Trajectory([1, 2, 3], [1, 2])
    Traceback (most recent call last):
        ...
    dpc.errors.DataError: u has 3 samples and y has...
    """


class OptionError(ValueError):
    """An option is wrong whatever the data. To users it is a plain ``ValueError``.

    The class lets the library tell its own refusals from the failures of a dependency.
    """


class InfeasibleError(DPCError):
    """No input meets the bounds, or a point lies outside every region of a law.

    Examples
    --------
    >>> import control, dpc
    >>> plant = control.tf(0.1, [1, -0.9], 1)
    >>> controller = dpc.MPCController(3, 1, R=1, y_bounds=(0, 1)).fit(plant)
    >>> controller.solve([0, 9])
    Traceback (most recent call last):
        ...
    dpc.errors.InfeasibleError: The problem is infeasible at this xi...
    """


class NotFittedError(DPCError):
    """A controller was used before ``fit``.

    Examples
    --------
    >>> import dpc
    >>> dpc.MPCController(5, R=1).solve([0])
    Traceback (most recent call last):
        ...
    dpc.errors.NotFittedError: This MPCController is not fitted; call fit(data)...
    """


class LimitError(DPCError):
    """A computation reached its limit on size or time, and returned nothing.

    Examples
    --------
    >>> import dpc
    >>> qp = dpc.ParametricQP(H=1, F=-1, G=[1], E=[0], d=[2])  # z follows θ, up to 2
    >>> qp.explicit(max_regions=1)
    Traceback (most recent call last):
        ...
    dpc.errors.LimitError: The search passed max_regions=1...
    """


class DataWarning(UserWarning):
    """The data, or the way it is used, is doubtful; the result may not be what was meant.

    Examples
    --------
    >>> import dpc
    >>> issubclass(dpc.DataWarning, UserWarning)
    True
    """


def warn(*findings: object, category: type[Warning] = DataWarning) -> None:
    """Issue a warning per entry of `findings`, pointing at the first line outside the library."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("dpc."):
        frame = frame.f_back
        level = level + 1
    for finding in findings:
        warnings.warn(str(finding), category, stacklevel=level)

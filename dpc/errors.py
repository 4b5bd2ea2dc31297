"""The errors and the warning that the library raises."""

import sys
import warnings
from types import FrameType


class DPCError(Exception):
    """Base of every error that the library raises about data, a problem or a law."""


class DataError(DPCError, ValueError):
    """A record, model, parameter or file cannot be used as it is."""


class InfeasibleError(DPCError):
    """No input meets the bounds, or a point lies outside every region of a law."""


class NotFittedError(DPCError):
    """A controller was used before ``fit``."""


class LimitError(DPCError):
    """A computation reached its limit on size or time, and returned nothing."""


class DataWarning(UserWarning):
    """The data, or the way it is used, is doubtful; the result may not be what was meant."""


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Issue a warning that points at the first line outside the library."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("dpc."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)

"""`load`, which opens whatever a `save` of the library wrote."""

import os
from pathlib import Path
from typing import Any

from dpc.controllers.deepc import DeePCController
from dpc.controllers.mpc import MPCController
from dpc.controllers.reduced import ReducedDPCController
from dpc.identification.identification import Identification
from dpc.law.files import MAGIC, SCHEDULED_MAGIC
from dpc.law.law import PiecewiseAffineLaw
from dpc.pid.controller import PID
from dpc.scheduling.controller import ScheduledController
from dpc.scheduling.law import ScheduledLaw
from dpc.storage.document import read_document

#: A JSON file can hold objects of these classes, and of no others.
STORED_CLASSES = (
    *(MPCController, DeePCController, ReducedDPCController, ScheduledController),
    *(PID, Identification),
)


def load(path: str | os.PathLike[str]) -> Any:
    """Return the controller, schedule, PID or explicit law that ``save`` wrote to `path`.

    Loading runs no code from the file, and tunes nothing.

    Raises
    ------
    DataError
        If the file is damaged, edited, too large, or from a later release.

    Examples
    --------
    >>> import control, dpc
    >>> plant = control.tf(0.1, [1, -0.9], 1)
    >>> dpc.MPCController(10, 1, R_rate=1, u_bounds=(-2, 2)).fit(plant).save("tank.json")
    >>> dpc.load("tank.json")
    MPCController(horizon=10, past=1, R_rate=1, u_bounds=(-2, 2))
    """
    with Path(path).open("rb") as file:
        start = file.read(len(SCHEDULED_MAGIC))
    if start == SCHEDULED_MAGIC:
        return ScheduledLaw.load(path)
    if start.startswith(MAGIC):
        return PiecewiseAffineLaw.load(path)
    return read_document(Path(path), {kind.__name__: kind for kind in STORED_CLASSES})

"""`identify`: from a record to a model that can be looked at, and handed on."""

import contextlib
from collections.abc import Sequence
from typing import get_args

from numpy.typing import ArrayLike

from dpc.common.names import as_chosen
from dpc.common.progress import Progress
from dpc.data.records import Data
from dpc.errors import OptionError, warn
from dpc.identification.identification import Identification
from dpc.identification.knowledge import Given, KnownEffects, Outputs
from dpc.identification.preparation import (
    identify_without_bad_readings,
    left_out_messages,
    require_model,
    with_disturbances,
)
from dpc.identification.structure import Structure, select_structure


def identify(
    data: Data | Identification,
    *,
    disturbances: Sequence[int | str] = (),
    structure: Structure = "auto",
    initial_input: ArrayLike | None = None,
    progress: bool | None = None,
    integrating: Outputs | None = None,
    known: KnownEffects | None = None,
) -> Identification:
    """Return a model of the plant behind a record, which also says how sure it is.

    Parameters
    ----------
    data : Trajectory, (u, y), TimeResponseData, or a list of these
        In open loop or under feedback. Bad readings are left out, with a warning.
    disturbances : names or indices
        The inputs that are measured and not commanded. `tune` takes them from here.
    structure : {"auto", "process", "arx"}
        "process" is lags and a dead time for each pair of input and output; one step is enough for
        it. In an ARX model each output follows from the last few samples. That suits any linear
        plant, but needs a long and rich record. "auto" takes it only where lags clearly misfit.
    initial_input : float or one per input, optional
        The plant rested at this input before the first sample of each record.
    progress : bool, optional
        Whether to show a bar; by default where a person is watching.
    integrating : names or indices, optional
        The outputs that integrate, such as a level; the others then do not. By default the record
        decides, for each output as a whole.
    known : dict, optional
        What you know, by (input, output). 0 means no effect. A dictionary may give "sign" (1 or
        -1), "gain" (of an integrator, the slope), "dead_time" and "lags", in the unit of the
        record's `dt`. The rest is fitted. Like `integrating`, it calls for the process structure.

    Raises
    ------
    DataError
        If the record is too short, or shows only the controller that it was taken under.

    Warns
    -----
    DataWarning
        For each signal that teaches nothing, a misfit, a sticking valve, a loop that was hardly
        moved, and knowledge that the record contradicts.

    Examples
    --------
    >>> import control, dpc
    >>> u = dpc.excitation((-1, 1), past=5, horizon=10, samples=200)
    >>> plant = dpc.identify(control.forced_response(control.tf(0.2, [1, -0.9, 0], 1), inputs=u))
    >>> plant.gains.round(2), plant.dead_times
    (array([[2.]]), array([[1.]]))
    """
    if structure not in get_args(Structure):
        raise OptionError(f'structure must be "auto", "process" or "arx", not {structure!r}.')
    chosen = as_chosen(disturbances, "disturbances")
    with contextlib.closing(Progress("Identifying", "outputs", None, progress)) as bar:
        bar.show(0, 1, "examining the record")
        identification = with_disturbances(identify_without_bad_readings(data), chosen)
        given = Given.from_arguments(identification.records[0], initial_input, integrating, known)
        identification = select_structure(identification, structure, bar, given)
    require_model(identification)
    warn(*left_out_messages(identification, "identify"), *identification.model.doubts)
    return identification

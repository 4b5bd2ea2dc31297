"""Whether a running loop can go on with another controller, or with one that was fitted again."""

from dpc.common.names import numbered
from dpc.errors import DataError
from dpc.layout import SAMPLE_TIME_TOLERANCE, Layout


def require_same_signals(old: Layout, new: Layout) -> None:
    """Raise unless the signals and the sample time are the same."""
    for kind, stem, names, new_names in (
        ("inputs", "u", old.recorded_inputs, new.recorded_inputs),
        ("outputs", "y", old.output_names, new.output_names),
        ("states", "x", old.state_names, new.state_names),
    ):
        unnamed = len(names) == len(new_names) and numbered(stem, len(names)) in (names, new_names)
        if names != new_names and not unnamed:
            raise DataError(
                f"The new controller has other signals: its {kind} are {list(new_names)}, where "
                f"the loop's are {list(names)}. Start a new loop for it."
            )
    if (old.disturbance_places, old.unmeasured) != (new.disturbance_places, new.unmeasured):
        raise DataError(
            "The new controller has other signals: its disturbances or its unmeasured outputs are "
            "not the loop's. Start a new loop for it."
        )
    if old.dt and new.dt and abs(new.dt - old.dt) > SAMPLE_TIME_TOLERANCE * old.dt:
        raise DataError(
            f"The new controller has the sample time {new.dt:g}, where the loop has {old.dt:g}. "
            "Fit it to a record at the loop's rate."
        )

"""Limits of size, far above real use. Past them a request would take hours, or all memory."""

from dpc.errors import LimitError

#: The most samples in the horizon.
MOST_HORIZON = 2000
#: The most samples in the window.
MOST_PAST = 1000
#: The most inputs and outputs together.
MOST_SIGNALS = 200
#: The most rows of a Hankel matrix: its samples times the signals. Memory grows with its square.
MOST_ROWS = 6000
#: The most values in a test signal.
MOST_SAMPLES = 50_000_000


def require_size(horizon: int, past: int, signals: int, order: int = 0) -> None:
    """Raise a `LimitError` if `horizon`, `past` or the number of `signals` is absurdly large.

    It also raises if, with the plant's `order`, they make too large a Hankel matrix together.
    """
    sample_slower = (
        "Sample more slowly, as with record.resample, so that fewer samples span the same time."
    )
    _require_at_most("horizon", horizon, MOST_HORIZON, sample_slower)
    _require_at_most("past", past, MOST_PAST, sample_slower)
    _require_at_most(
        "The number of signals", signals, MOST_SIGNALS, "Check that time runs along the long axis."
    )
    _require_at_most(
        f"(past + horizon{' + order' if order else ''}) × the number of signals",
        (past + horizon + order) * signals,
        MOST_ROWS,
        f"Use fewer signals. {sample_slower}",
    )


def _require_at_most(name: str, size: int, limit: int, remedy: str) -> None:
    """Raise a `LimitError` that gives `name` and the `remedy`, if `size` is over `limit`."""
    if size > limit:
        raise LimitError(f"{name} is {size}, and the limit is {limit}. {remedy}")

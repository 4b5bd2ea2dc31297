"""Limits of size, far above real use. Past them a request would take hours, or all memory."""

from dpc.errors import LimitError

MOST_HORIZON, MOST_PAST, MOST_SIGNALS = 2000, 1000, 200
#: Of the samples that are handled together, times the signals. Memory grows with its square.
MOST_ROWS = 6000
#: Of the values in a test signal.
MOST_SAMPLES = 50_000_000


def require_size(horizon: int, past: int, signals: int, order: int = 0) -> None:
    """Raise if any of them, or all together, are past a limit."""
    slower = (
        "Sample more slowly, as with record.resample, so that fewer samples span the same time."
    )
    together = f"(past + horizon{' + order' if order else ''}) × the number of signals"
    for name, size, most, remedy in (
        ("horizon", horizon, MOST_HORIZON, slower),
        ("past", past, MOST_PAST, slower),
        (
            "The number of signals",
            signals,
            MOST_SIGNALS,
            "Check that time runs along the long axis.",
        ),
        (together, (past + horizon + order) * signals, MOST_ROWS, f"Use fewer signals. {slower}"),
    ):
        if size > most:
            raise LimitError(f"{name} is {size}, and the limit is {most}. {remedy}")

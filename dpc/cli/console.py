"""What the commands share: their exit statuses, and how they speak."""

import sys
from enum import IntEnum


class Exit(IntEnum):
    """The exit status of a command."""

    SUCCESS = 0
    REFUSED = 1
    WRONG_USAGE = 2
    NEEDS_ATTENTION = 3
    INTERRUPTED = 130


class UsageError(Exception):
    """The flags do not say what to do."""


def complain(message: str) -> None:
    """Print `message` on standard error, under the command's name."""
    print(f"dpc: {message}", file=sys.stderr)

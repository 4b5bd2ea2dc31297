"""What the commands share: their exit statuses, and how they speak."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from enum import IntEnum

import dpc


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


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Keep the block's warnings from being printed. After it, the list has the library's own."""
    messages: list[str] = []
    with warnings.catch_warnings(record=True, action="always") as caught:
        yield messages
    messages += [str(x.message) for x in caught if issubclass(x.category, dpc.DataWarning)]

"""The version that every pickle carries. A pickle without one is of the first form."""

from typing import Any

from dpc.errors import DataError

VERSION = 5


def versioned(**contents: Any) -> dict[str, Any]:
    """Return the state to pickle: the `contents`, and the present version."""
    return {"version": VERSION, **contents}


def require_known_version(state: dict[str, Any]) -> None:
    """Raise if `state` was pickled by a later release."""
    if state["version"] > VERSION:
        raise DataError(
            f"The pickle has version {state['version']}, which is newer than this library's "
            f"{VERSION}. Upgrade explicit-dpc."
        )

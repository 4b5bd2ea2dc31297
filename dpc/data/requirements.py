"""How long a record and a window must be, by the fundamental lemma."""


def samples_needed(inputs: int, order: int) -> int:
    """The fewest samples with which `inputs` channels can be persistently exciting of `order`."""
    return (inputs + 1) * order - 1


def short_window_message(past: int, lag: int, increments: bool) -> str:
    """Why a window of `past` samples, or of so many increments, is too short."""
    if increments:
        return (
            f"past={past + 1} is too short for offset_free: the plant's lag is {lag}, and "
            f"increments take one sample more. Set past to at least {lag + 1}."
        )
    return (
        f"past={past} is below the plant's lag (observability index) of {lag}, so the window does "
        f"not determine the state. Set past to at least {lag}."
    )

"""How long a record and a window must be, by Willems's fundamental lemma."""


def samples_needed(inputs: int, order: int) -> int:
    """Return the fewest samples with which `inputs` channels are exciting of that `order`."""
    return (inputs + 1) * order - 1


def short_window_message(past: int, observability_index: int, increments: bool) -> str:
    """Explain why a window of `past` samples, or of `past` increments, is too short."""
    index = f"observability index of {observability_index} (the paper's lag of the plant)"
    if increments:
        return (
            f"past={past + 1} is too short for offset_free: it must be above the plant's {index}, "
            f"since increments take one sample more. Set past to at least "
            f"{observability_index + 1}."
        )
    return (
        f"past={past} is below the plant's {index}, so the window does not determine the state. "
        f"Set past to at least {observability_index}."
    )

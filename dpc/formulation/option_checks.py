"""Single options as users write them, checked."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np

from dpc.common.arrays import Array, as_count, as_floats, as_positive, require_finite
from dpc.formulation.weights import Weight, as_weight

Signals = tuple[int | str, ...]


def as_soft_weights(value: Any) -> Array:
    """One positive weight, or one per output; inf stands for a hard bound."""
    if np.ndim(value) == 0 and not isinstance(value, np.ndarray) and value != np.inf:
        return np.array([as_positive(value, "soft_outputs")])
    weights = np.atleast_1d(as_floats(value, "soft_outputs"))
    if weights.ndim > 1 or weights.size == 0 or not np.all(weights > 0):
        raise ValueError(
            f"soft_outputs must be one positive weight, or one per output with inf for a hard "
            f"bound, not {value!r}."
        )
    return weights


def as_signals(value: Any, name: str) -> Signals:
    """Names or indices; one may stand alone."""
    chosen = () if value is None else (value,) if np.ndim(value) == 0 else tuple(value)
    if not all(isinstance(x, str | Integral) and not isinstance(x, bool) for x in chosen):
        raise TypeError(f"{name} must be a list of signals' names or indices, not {value!r}.")
    return tuple(str(x) if isinstance(x, str) else int(x) for x in chosen)


def as_samples(value: Any, horizon: int) -> Sequence[int]:
    """The samples of `y_bounds_at`, in order; all by default."""
    if value is None:
        return range(horizon)
    given = (value,) if np.ndim(value) == 0 else tuple(value)
    samples = {as_count(x, "Each sample in y_bounds_at", least=-(2**62)) for x in given}
    if not samples or min(samples) < 0 or max(samples) >= horizon:
        raise ValueError(
            f"y_bounds_at is {sorted(samples)}; it must hold one or more samples of the horizon, "
            f"from 0 to {horizon - 1}."
        )
    return tuple(sorted(samples))


def as_target(value: Any, name: str) -> Array:
    """One value, or one per input."""
    vector = np.atleast_1d(np.squeeze(require_finite(as_floats(value, name), name)))
    if vector.ndim > 1:
        raise ValueError(f"{name} has shape {vector.shape}; it must hold one value per input.")
    return vector


def word_or(given: dict[str, Any], name: str, word: str, other: Any) -> Any:
    """None, `word`, or else what the function `other` makes of the option."""
    value = given[name]
    if value is None or (isinstance(value, str) and value == word):
        return value
    if isinstance(value, str) or other is None:
        numbers = "" if other is None else ", or numbers"
        raise ValueError(f'{name} must be None or "{word}"{numbers}, not {value!r}.')
    return other(value, name)


def as_covariance(given: dict[str, Any], name: str) -> Weight | None:
    """The option `name` as a covariance, if it is given."""
    # One of low rank, written down to a few digits, is slightly indefinite.
    return None if given[name] is None else as_weight(given[name], name, "a covariance", 1e-6)

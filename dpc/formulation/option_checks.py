"""Single options as users write them, checked. Each check takes the value and its name."""

from collections.abc import Callable, Iterable
from itertools import islice
from typing import Any

import numpy as np

from dpc.common.arrays import (
    Array,
    as_count,
    as_floats,
    as_positive,
    ones_where_zero,
    require_finite,
)
from dpc.data.size import MOST_HORIZON
from dpc.errors import LimitError, OptionError
from dpc.formulation.weights import Weight, as_weight
from dpc.geometry.bounds import as_limits
from dpc.geometry.polyhedron import Polyhedron

Check = Callable[[Any, str], Any]


def one_of(*words: str | None, other: Check | None = None) -> Check:
    """Return a check that passes `words`, and leaves whatever is no word to `other`."""

    def check(value: Any, name: str) -> Any:
        """Return `value` if it is one of the words, or else as the other check converts it."""
        if (value is None or isinstance(value, str)) and value in words:
            return value
        if isinstance(value, str) or other is None:
            quoted = ["None" if word is None else f'"{word}"' for word in words]
            choices = f"one of {', '.join(quoted)}" if len(words) > 2 else " or ".join(quoted)
            raise OptionError(
                f"{name} must be {choices}{', or numbers' if other else ''}, not {value!r}."
            )
        return other(value, name)

    return check


def optional(check: Check) -> Check:
    """Return a check that also passes None."""
    return lambda value, name: None if value is None else check(value, name)


def as_soft_weights(value: Any, name: str) -> Array:
    """Check that `value` is one positive weight, or one per output with inf for a hard bound."""
    if np.ndim(value) == 0 and not isinstance(value, np.ndarray) and value != np.inf:
        return np.array([as_positive(value, name)])
    weights = np.atleast_1d(as_floats(value, name))
    if weights.ndim > 1 or weights.size == 0 or not np.all(weights > 0):
        raise OptionError(
            f"{name} must be one positive weight, or one per output with inf for a hard bound, "
            f"not {value!r}."
        )
    return weights


def as_samples(value: Any, name: str) -> tuple[tuple[int, ...], ...]:
    """Check that `value` lists samples of the horizon, for all outputs or for each; sort them."""
    given = _listed(value, name) if np.iterable(value) else (value,)
    if any(np.iterable(entry) and not isinstance(entry, str) for entry in given):
        return tuple(_samples(entry, name) for entry in given)
    return (_samples(given, name),)


def _samples(value: Any, name: str) -> tuple[int, ...]:
    """Return the distinct whole numbers in `value`, in order."""
    given = _listed(value, name) if np.iterable(value) else (value,)
    return tuple(
        sorted({as_count(sample, f"Each sample in {name}", least=-(2**62)) for sample in given})
    )


def as_ranks(value: Any, name: str) -> Array:
    """Check that `value` holds the outputs' priorities, which are whole numbers from 1."""
    ranks = np.atleast_1d(require_finite(as_floats(value, name), name))
    if ranks.ndim > 1 or not ranks.size or np.any((ranks < 1) | (ranks % 1 != 0)):
        raise OptionError(
            f"{name} must hold a whole number for each output, with 1 for the highest rank; not "
            f"{value!r}."
        )
    return ranks


def as_share(value: Any, name: str) -> float:
    """Check that `value` is a number from zero to below one."""
    if (share := as_positive(value, name, or_zero=True)) >= 1:
        raise OptionError(f"{name} is a share, and must be below 1; not {value!r}.")
    return share


def as_blocks(value: Any, name: str) -> int | tuple[int, ...]:
    """Check that `value` is a number of moves, or a list with the length of each."""
    if not np.iterable(value):
        return as_count(value, name)
    if not (value := _listed(value, name)):
        raise OptionError(f"{name} is empty; give the length of each block, such as [1, 1, 2, 4].")
    return tuple(as_count(length, f"Each block in {name}") for length in value)


def _listed(values: Iterable[Any], name: str) -> tuple[Any, ...]:
    """Return `values` as a tuple; raise if they outnumber the samples of the longest horizon."""
    listed = tuple(islice(values, MOST_HORIZON + 1))
    if len(listed) > MOST_HORIZON:
        raise LimitError(f"{name} has more entries than the longest horizon, {MOST_HORIZON}.")
    return listed


def as_target(value: Any, name: str) -> Array:
    """Check that `value` is one number or one per input, with NaN where there is no target."""
    vector = np.atleast_1d(np.squeeze(as_floats(value, name)))
    require_finite(vector[~np.isnan(vector)], name)
    if vector.ndim > 1:
        raise OptionError(f"{name} has shape {vector.shape}; it must hold one value per input.")
    return vector


def as_terminal_set(value: Any, name: str) -> Any:
    """Check that `value` is None, "lqr", "steady", or a polyhedron that is not empty."""
    if isinstance(value, Polyhedron):
        as_limits(value, name)
    elif not (value is None or (isinstance(value, str) and value in ("lqr", "steady"))):
        raise OptionError(
            f'{name} must be None or "lqr" or "steady", or a Polyhedron; not {value!r}.'
        )
    return value


def as_prices(value: Any, name: str) -> Array:
    """Check that `value` is one finite price, or one per input."""
    return require_finite(as_target(value, name), name)


def as_covariance(value: Any, name: str) -> Weight:
    """Check that `value` is a covariance: a scalar, a diagonal or a matrix."""
    # One of low rank, written down to a few digits, is slightly indefinite.
    return as_weight(value, name, "a covariance", 1e-6)


def as_peak(value: Any, name: str) -> float:
    """Check that `value` is a limit on the sensitivity's peak, which must be above 1."""
    if (peak := as_positive(value, name)) <= 1:
        raise OptionError(
            f"{name} must be above 1, not {value!r}: feedback that lessens slow disturbances "
            "enlarges some faster ones. 1.4 is cautious, and 2 is bold."
        )
    return peak


def as_deviations(value: Any, name: str) -> Array:
    """Check that `value` is one positive size of a movement, or one per input."""
    deviations = as_target(value, name)
    if not np.all(deviations > 0):
        raise OptionError(f"{name} must be positive, not {value!r}.")
    return deviations


def as_invertible(value: Any, name: str) -> Array:
    """Check that `value` is a scalar or a square matrix, and is not singular."""
    matrix = require_finite(as_floats(value, name), name)
    square = np.atleast_2d(matrix)
    if matrix.ndim not in (0, 2) or square.shape[0] != square.shape[1]:
        raise OptionError(f"{name} has shape {matrix.shape}; it must be a scalar or square matrix.")
    square = square / ones_where_zero(np.abs(square).max(axis=1, keepdims=True))
    if np.linalg.matrix_rank(square / ones_where_zero(np.abs(square).max(axis=0))) < len(square):
        raise OptionError(f"{name} is singular; it must be invertible, such as a multiple of I.")
    return matrix

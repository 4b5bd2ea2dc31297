"""The names of signals."""

from collections.abc import Iterable, Sequence
from numbers import Integral
from typing import Any

import numpy as np

from dpc.errors import DataError

#: Some signals, by their names or indices.
Chosen = tuple[int | str, ...]


def numbered(stem: str, count: int) -> tuple[str, ...]:
    """Return `count` default names, as in python-control: ``stem[0]``, ``stem[1]`` and so on."""
    return tuple(f"{stem}[{i}]" for i in range(count))


def as_names(names: Iterable[str] | None, default: tuple[str, ...], what: str) -> tuple[str, ...]:
    """Check that `names` are as many distinct strings as `default`, which None stands for."""
    if names is None:
        return default
    given = (names,) if isinstance(names, str) else tuple(names)
    if not all(isinstance(name, str) for name in given):
        raise TypeError(f"{what} must be strings, not {given!r}.")
    if len(set(given)) != len(given) or len(given) != len(default):
        raise DataError(f"{what} is {list(given)}; give {len(default)} distinct names.")
    return given


def plain_names(names: Iterable[str]) -> list[str]:
    """Return `names` as python-control accepts them: it reserves the dot and merges equal names."""
    given = list(names)
    plain: list[str] = []
    for name in given:
        changed = name.replace(".", "_")
        while changed in plain or (changed != name and changed in given):
            changed += "_"
        plain.append(changed)
    return plain


def as_chosen(value: Any, name: str) -> Chosen:
    """Check that `value` holds names or indices of signals, or just one, and return a tuple."""
    chosen = () if value is None else (value,) if np.ndim(value) == 0 else tuple(value)
    if not all(
        isinstance(signal, str | Integral) and not isinstance(signal, bool) for signal in chosen
    ):
        raise TypeError(f"{name} must be a list of signals' names or indices, not {value!r}.")
    return tuple(str(signal) if isinstance(signal, str) else int(signal) for signal in chosen)


def places_among(chosen: Chosen, names: Sequence[str], option: str, kind: str) -> tuple[int, ...]:
    """Return where the `chosen` signals of this `kind` stand among `names`, in the order given."""
    places: list[int] = []
    for signal in chosen:
        if signal not in (names if isinstance(signal, str) else range(len(names))):
            raise DataError(
                f"{option} holds {signal!r}, but there is no such {kind}. Choose among "
                f"{list(names)}, by name or by index from 0."
            )
        place = names.index(signal) if isinstance(signal, str) else signal
        if place in places:
            raise DataError(f"{option} holds {names[place]} twice; name each signal once.")
        places.append(place)
    return tuple(places)

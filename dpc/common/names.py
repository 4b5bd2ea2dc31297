"""The names of signals."""

from collections.abc import Iterable

from dpc.errors import DataError


def numbered(stem: str, count: int) -> tuple[str, ...]:
    """python-control's default signal names: ``stem[0]``, ``stem[1]`` and so on."""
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
    """`names` as python-control accepts them: it reserves the dot, and merges equal names."""
    given = list(names)
    plain: list[str] = []
    for name in given:
        changed = name.replace(".", "_")
        while changed in plain or (changed != name and changed in given):
            changed += "_"
        plain.append(changed)
    return plain

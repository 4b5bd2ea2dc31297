"""The values in a controller's state as JSON, and back. Reading one runs no code from the file.

What JSON lacks is an object with one key that begins with a dollar sign, such as
``{"$tuple": [0, 100]}``.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
from scipy import optimize, sparse

from dpc.data.findings import Finding
from dpc.data.trajectory import Trajectory
from dpc.errors import DataError
from dpc.geometry.polyhedron import Polyhedron

#: These classes are stored by the state that they give to pickle.
STATEFUL_KINDS = (
    *("MPCController", "DeePCController", "ReducedDPCController", "ScheduledController"),
    *("PID", "Identification"),
)
#: An array's tag tells the type of its entries, by NumPy's letter for their kind.
ARRAY_TAGS = {"f": "$floats", "i": "$integers", "u": "$integers", "b": "$flags", "U": "$texts"}
#: This is the type that each of those tags is read as.
ARRAY_TYPES: dict[str, type] = {"$floats": float, "$integers": int, "$flags": bool, "$texts": str}


def encode(value: Any) -> Any:
    """Return `value` in the types that JSON has; raise DataError if it cannot be stored."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float):
        return value if math.isfinite(value) else {"$number": str(value)}
    if value is None or isinstance(value, int | str):
        return value
    if isinstance(value, list | range):
        return [encode(item) for item in value]
    if isinstance(value, tuple):
        return {"$tuple": [encode(item) for item in value]}
    if isinstance(value, dict):
        return _encode_dictionary(value)
    if kind := kind_of(value):
        return {"$object": {"kind": kind, **encode_state(value)}}
    if rebuilt_from := _constructor_arguments(value):
        tag, arguments = rebuilt_from
        return {tag: encode(arguments)}
    return _encode_array(value.toarray() if sparse.issparse(value) else value)


def kind_of(value: Any) -> str | None:
    """Return the name of the library's class that `value` is stored as, if it has a state."""
    ours = (base.__name__ for base in type(value).__mro__ if base.__module__.startswith("dpc."))
    return next((name for name in ours if name in STATEFUL_KINDS), None)


def encode_state(value: Any) -> dict[str, Any]:
    """Return the state of `value`, without any attributes that a user has added to it."""
    state = dict(value.__getstate__())
    state.pop("attributes", None)
    return encode({"state_version": state.pop("version"), **state})


def _encode_dictionary(dictionary: dict[Any, Any]) -> dict[str, Any]:
    """Return `dictionary` as a JSON object, or as pairs if a key could not be read back."""
    if all(isinstance(key, str) and not key.startswith("$") for key in dictionary):
        return {key: encode(value) for key, value in dictionary.items()}
    return {"$pairs": [[encode(key), encode(value)] for key, value in dictionary.items()]}


def _constructor_arguments(value: Any) -> tuple[str, dict[str, Any]] | None:
    """Return the tag of `value` and the arguments that rebuild it, if it is of a known class."""
    if isinstance(value, Trajectory):
        names = "input_names", "output_names", "dt", "inputs", "outputs", "set_points"
        return "$record", {name: getattr(value, name) for name in names}
    if isinstance(value, Finding):
        return "$finding", asdict(value)
    if isinstance(value, Polyhedron):
        return "$polyhedron", {"A": value.A, "b": value.b}
    if isinstance(value, optimize.Bounds):
        return "$bounds", {"lb": value.lb, "ub": value.ub}
    if isinstance(value, optimize.LinearConstraint):
        return "$constraint", {"A": value.A, "lb": value.lb, "ub": value.ub}
    return None


def _encode_array(value: Any) -> Any:
    """Return the array `value` as nested lists under its tag; an empty one as its shape."""
    array = np.asarray(value)
    if array.dtype.kind == "O" and array.ndim:
        return encode(array.tolist())
    if array.dtype.kind not in ARRAY_TAGS:
        raise DataError(f"{value!r} cannot be saved. Give that option as numbers, lists or arrays.")
    tag = ARRAY_TAGS[array.dtype.kind]
    if array.size == 0:
        return {tag: {"shape": list(array.shape)}}
    if tag == "$floats" and not np.isfinite(array).all():
        array = np.where(np.isfinite(array), array.astype(object), array.astype(str))
    return {tag: array.tolist()}


def decode(stored: Any, classes: Mapping[str, type]) -> Any:
    """Rebuild what `encode` gave. `classes` has the class of each of the `STATEFUL_KINDS`."""
    if isinstance(stored, list):
        return [decode(item, classes) for item in stored]
    if not isinstance(stored, dict):
        return stored
    tag = next(iter(stored), "")
    if not tag.startswith("$"):
        return {key: decode(value, classes) for key, value in stored.items()}
    if tag in ARRAY_TYPES:
        return _decode_array(stored[tag], ARRAY_TYPES[tag])
    if tag == "$object":
        return decode_object(stored[tag], classes)
    return _BUILDERS[tag](decode(stored[tag], classes))


def decode_object(stored: dict[str, Any], classes: Mapping[str, type]) -> Any:
    """Rebuild a controller, a PID or an identification from its kind and its `stored` state."""
    state = decode(stored, classes)
    kind: Any = classes[state.pop("kind")]
    rebuilt = kind.__new__(kind)
    rebuilt.__setstate__(state | {"version": state["state_version"], "attributes": {}})
    return rebuilt


def _decode_array(stored: Any, entry_type: type) -> Any:
    """Rebuild an array from nested lists, or an empty one from its shape."""
    if isinstance(stored, dict):
        return np.zeros(0, entry_type).reshape(stored["shape"])
    return np.array(stored, entry_type)


def _record(fields: dict[str, Any]) -> Trajectory:
    """Rebuild a record from its stored `fields`."""
    signals = fields["inputs"], fields["outputs"], fields["dt"]
    names = fields["input_names"], fields["output_names"]
    return Trajectory.of_rows(*signals, *names, set_points=fields["set_points"])


_BUILDERS: dict[str, Callable[[Any], Any]] = {
    "$number": float,
    "$tuple": tuple,
    "$pairs": dict,
    "$record": _record,
    "$finding": lambda fields: Finding(**fields),
    "$polyhedron": lambda fields: Polyhedron(**fields),
    "$bounds": lambda fields: optimize.Bounds(**fields),
    "$constraint": lambda fields: optimize.LinearConstraint(**fields),
}

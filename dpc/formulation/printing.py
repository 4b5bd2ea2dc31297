"""Options as Python source."""

from typing import Any

import numpy as np
from scipy import optimize

from dpc.geometry.polyhedron import Polyhedron


def as_source(value: Any) -> str:
    """Return Python source for the option `value`, valid where the names of `dpc` are known."""
    if isinstance(value, Polyhedron):
        return f"Polyhedron({as_source(value.A)}, {as_source(value.b)})"
    if isinstance(value, optimize.Bounds):
        return as_source((value.lb, value.ub))
    if isinstance(value, optimize.LinearConstraint):
        A = value.A.toarray() if hasattr(value.A, "toarray") else value.A
        return as_source(Polyhedron(np.vstack([A, -A]), np.append(value.ub, -value.lb)))
    if isinstance(value, np.ndarray | np.generic):
        return as_source(value.tolist())
    if isinstance(value, list | tuple):
        items = ", ".join(map(as_source, value))
        items += "," if isinstance(value, tuple) and len(value) == 1 else ""
        return f"({items})" if isinstance(value, tuple) else f"[{items}]"
    if isinstance(value, float) and not np.isfinite(value):
        return f'float("{value}")'
    return f'"{value}"' if isinstance(value, str) and value.isidentifier() else repr(value)

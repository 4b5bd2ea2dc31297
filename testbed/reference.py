"""Other people's cases and logs, read in place from the folder in DPC_REFERENCE_DIR."""

import functools
import importlib
import json
import os
import sys
from pathlib import Path

import dpc

FOLDER = Path(os.environ["DPC_REFERENCE_DIR"]) if os.environ.get("DPC_REFERENCE_DIR") else None
MISSING = "DPC_REFERENCE_DIR is not set, so the reference cases and logs are not available"


@functools.cache
def cases(name):
    """The contents of cases/`name`.json; nothing where there is no reference folder."""
    return json.loads((FOLDER / "cases" / f"{name}.json").read_text()) if FOLDER else {}


def module(name):
    """cases/`name`.py, which holds plants and the way to judge a loop on them."""
    if str(FOLDER / "cases") not in sys.path:
        sys.path.append(str(FOLDER / "cases"))
    return importlib.import_module(name)


def pop_problem(name):
    """One QP of the POP toolbox's test set, and its domain."""
    case = cases("pop")[name]
    return dpc.ParametricQP(*(case[key] for key in "HFGEdc")), dpc.Polyhedron(**case["domain"])

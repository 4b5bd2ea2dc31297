"""Other people's cases and logs, read in place from the folder in DPC_REFERENCE_DIR.

None of it is in this repository. Tests that need it are skipped where the variable is unset.

cases/plants.json
    The textbook plants of `testbed.plants`, with counts from two other solvers.
cases/published.json, cases/rigs.json
    Six problems from the literature, each with its source and answers; five noisy plants.
cases/processes.json
    Eight processes of the kinds in Åström and Hägglund's test batch, with the best PI and PID.
cases/units.py, cases/building.py
    Plants with several signals and jobs at their limits; a room with a tariff.
cases/fleet.py, cases/service.py
    Random single loops with ordinary logs; random jobs with limits.
cases/pop.json
    Fifty QPs of the POP toolbox, from github.com/darnstrom/cdc24-mpqp (Arnström and Axehill).
logs/
    Twenty small logs in the layouts of common tools, with their right values.
data/dryer.dat, data/exchanger.dat, data/winding.dat
    DaISy (De Moor, ed., KU Leuven), contributed by W. Favoreel; winding data from Th. Bastogne.
data/tclab_prbs.csv
    Kuntz and Rawlings, github.com/rawlings-group/mlid_2024.
data/tclab_steps.csv
    APMonitor, github.com/APMonitor/arduino.
data/refinery/
    Xue, Shang, Huang and Huang, github.com/TerenceXue-tech/StictionGPT.
data/building.csv
    Zagoni, github.com/czagoni/darkgreybox.
data/quadtank.mat
    Modelon, github.com/modelon-community/PyFMI.
"""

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

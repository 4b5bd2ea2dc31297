"""Names that earlier releases had, so that their programs run and their pickles open.

The library itself uses none of them, and the reference lists none. This module stands above all
packages, and only `dpc/__init__.py` imports it.
"""

import sys
from types import ModuleType

from dpc.analysis.review import Review
from dpc.controllers.migration import Relic
from dpc.data.matrices import DataMatrices
from dpc.identification.arx import ArxModel
from dpc.identification.diagnosis import Diagnosis
from dpc.identification.local_records import LocalRecords, Placement
from dpc.layout import Layout
from dpc.problem.solution import Solution

#: For each public class, its renamed members: the old name, and today's.
RENAMED_MEMBERS: dict[type, dict[str, str]] = {
    Review: {"of": "from_loops", "over": "from_points"},
}

#: The classes that old pickles name, by the module that held them then.
PICKLED_CLASSES: dict[str, dict[str, type]] = {
    "dpc.controllers.combination": {"Combinations": Relic, "Regularisers": Relic},
    "dpc.controllers.deepc": {"_CombinationProblem": Relic},
    "dpc.controllers.mpc": {"_ModelProblem": Relic},
    "dpc.controllers.options": {"Options": Relic},
    "dpc.controllers.problem": {"_Online": Relic},
    "dpc.controllers.readout": {"Readout": Relic},
    "dpc.controllers.reduced": {"_ReducedProblem": Relic},
    "dpc.controllers.solution": {"Solution": Solution},
    "dpc.controllers.weights": {"Weight": Relic},
    "dpc.data.arx": {"ArxModel": ArxModel},
    "dpc.data.diagnosis": {"Diagnosis": Diagnosis},
    "dpc.data.evidence": {"Evidence": DataMatrices},
    "dpc.data.local": {"LocalRecords": LocalRecords, "Placement": Placement},
    "dpc.loop.layout": {"Layout": Layout},
    "dpc.parametric.online": {"OnlineSolver": Relic},
}


def provide_old_names() -> None:
    """Make every old name resolve. Call this once all of the library's modules are imported."""
    for public_class, members in RENAMED_MEMBERS.items():
        for old_name, name in members.items():
            setattr(public_class, old_name, vars(public_class)[name])
    for module_name, classes in PICKLED_CLASSES.items():
        module = sys.modules.setdefault(module_name, ModuleType(module_name))
        vars(module).update(classes)

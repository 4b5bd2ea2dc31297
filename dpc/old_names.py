"""Names that earlier releases had, so that their programs run and their pickles open.

The library itself uses none of them, and the reference lists none. This module stands above all
packages, and only `dpc/__init__.py` imports it.
"""

import sys
from collections.abc import Callable
from operator import attrgetter
from types import ModuleType
from typing import Any

from dpc.analysis.review import Review
from dpc.controllers.migration import Relic
from dpc.data.matrices import DataMatrices
from dpc.formulation.options import Options
from dpc.identification import preparation
from dpc.identification.arx import ArxFit
from dpc.identification.cross_validation import CrossValidation
from dpc.identification.diagnosis import Diagnosis
from dpc.identification.exact_model import ShortRecordModel
from dpc.identification.identification import Identification
from dpc.identification.local_records import LocalRecords, Placement
from dpc.identification.nonlinearity import Nonlinearity
from dpc.identification.operating_points import OperatingPoints, at_point
from dpc.identification.process_model import ProcessModel
from dpc.identification.process_noise import ProcessNoise
from dpc.layout import Layout
from dpc.prediction.linear_system import LinearSystem
from dpc.problem.solution import Solution


class _OldIdentification:
    """The members that `Identification` had while it held several models at once."""

    model: Any
    is_excerpt: bool

    @staticmethod
    def of(records: Any, lag: int | None, feedthrough: bool | None = None) -> Identification:
        """See `identify_as_given`."""
        return preparation.identify_as_given(records, lag, feedthrough)

    cleaned = staticmethod(preparation.identify_without_bad_readings)
    trusted = preparation.require_model
    disturbed_by = preparation.with_disturbances
    resampled = preparation.resampled
    for_pickling = preparation.for_pickling
    arx = property(preparation.without_lags)
    models = property(lambda self: self.model)
    nominal = property(lambda self: self.model.system)
    is_noisy = property(lambda self: self.model.is_noisy)
    has_model = property(lambda self: not isinstance(self.model, ShortRecordModel))
    process = property(lambda self: self.model if isinstance(self.model, ProcessModel) else None)
    local = property(lambda self: getattr(self.model, "local_records", None))
    means = property(lambda self: self.model.examined.means)
    deviations = property(lambda self: self.model.examined.deviations)
    feedthrough = property(lambda self: self.model.examined.feedthrough)

    @property
    def lag(self) -> int | None:
        """The observability index of exact records, and None for noisy ones."""
        examined = self.model.examined
        return examined.observability_index if examined.is_exact else None

    @property
    def extent(self) -> str:
        """What the records are: "whole", the "pieces" that a pickle kept, or those of a "point"."""
        return "point" if self.model.is_local else "pieces" if self.is_excerpt else "whole"

    def assuming(self: Any, lag: int | None, feedthrough: bool | None) -> Identification:
        """See `rediagnosed`."""
        return preparation.rediagnosed(self, lag, feedthrough)

    def at(self: Any, local: LocalRecords) -> Identification:
        """See `at_point`."""
        return at_point(self, local)

    def nonlinearity(self, unmeasured: tuple[int, ...] = ()) -> Nonlinearity | None:
        """See `PlantModel.nonlinearity`."""
        return self.model.nonlinearity(unmeasured)

    def placement(self: Any, by: str, points: Any) -> Placement:
        """See `OperatingPoints.placement`."""
        return OperatingPoints(self, by, points).placement


#: For each class that a program can reach, these are its members by their old names.
OLD_MEMBERS: dict[type, dict[str, Any]] = {
    Review: {"of": vars(Review)["from_loops"], "over": vars(Review)["from_points"]},
    Options: {"of": vars(Options)["from_arguments"]},
    LinearSystem: {"of": vars(LinearSystem)["from_system"]},
    Diagnosis: {
        "model": property(attrgetter("arx_fit")),
        "higher_order": property(attrgetter("longer_fit")),
        "other_direct_term": property(attrgetter("rival_fit")),
    },
    Identification: {
        name: member for name, member in vars(_OldIdentification).items() if name[0] != "_"
    },
}

#: Pickled reviews and reports hold these classes with their fields, some by an old name.
RENAMED_FIELDS: dict[type, dict[str, str]] = {
    ArxFit: {"spread": "covariance_root"},
    Diagnosis: {"model": "arx_fit", "higher_order": "longer_fit", "other_direct_term": "rival_fit"},
    Nonlinearity: {"models": "validation"},
}

#: These are the classes that old pickles name, by the module that held them then.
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
    "dpc.data.arx": {"ArxModel": ArxFit},
    "dpc.data.diagnosis": {"Diagnosis": Diagnosis},
    "dpc.data.evidence": {"Evidence": DataMatrices},
    "dpc.data.local": {"LocalRecords": LocalRecords, "Placement": Placement},
    "dpc.identification.local_models": {"LocalModels": CrossValidation},
    "dpc.identification.process_models": {"ProcessModels": ProcessNoise},
    "dpc.loop.layout": {"Layout": Layout},
    "dpc.parametric.online": {"OnlineSolver": Relic},
}


def _renaming_fields(new_names: dict[str, str]) -> Callable[[Any, dict[str, Any]], None]:
    """Return a ``__setstate__`` that gives pickled fields their `new_names`."""

    def set_state(instance: Any, state: dict[str, Any]) -> None:
        vars(instance).update({new_names.get(name, name): value for name, value in state.items()})

    return set_state


def provide_old_names() -> None:
    """Make every old name resolve. Call this once all of the library's modules are imported."""
    for public_class, members in OLD_MEMBERS.items():
        for old_name, member in members.items():
            setattr(public_class, old_name, member)
    for pickled_class, new_names in RENAMED_FIELDS.items():
        pickled_class.__setstate__ = _renaming_fields(new_names)  # type: ignore[attr-defined]
    for module_name, classes in PICKLED_CLASSES.items():
        module = sys.modules.setdefault(module_name, ModuleType(module_name))
        vars(module).update(classes)

"""The identification at each operating point of a schedule."""

from dataclasses import dataclass, replace
from functools import cached_property

from dpc.identification.arx_model import ArxModel
from dpc.identification.exact_model import ShortRecordModel
from dpc.identification.identification import Identification
from dpc.identification.local_model import LocalModelWithRecords
from dpc.identification.local_records import LocalRecords, Placement
from dpc.identification.placement import Points, place_points, too_short_to_schedule


def at_point(whole: Identification, local_records: LocalRecords) -> Identification:
    """Return the `whole` identification with a model fitted to one point's `local_records`."""
    model = LocalModelWithRecords.from_records(whole.model.examined, local_records)
    return replace(whole, model=model)


@dataclass(frozen=True, eq=False)
class OperatingPoints:
    """The points of the signal `by` in a record, for designs up to `past` and `horizon`."""

    whole: Identification
    by: str
    points: Points = None
    past: int = 1
    horizon: int = 1

    @property
    def placement(self) -> Placement:
        """Where the points lie. This raises DataError unless the records show the plant at each."""
        model = self.whole.model
        placement = model.remembered(
            ("placement", self.by, self.points),
            lambda: place_points(self.whole.records, self.whole.diagnosis, self.by, self.points),
        )
        if isinstance(model, ShortRecordModel):
            raise too_short_to_schedule(self.by)
        return placement

    def identification_at(self, place: int) -> Identification:
        """Return the identification at the point with this `place`, counted from zero.

        Only an ARX model is fitted anew at each point. Other kinds of model hold at every level.
        """
        if not isinstance(self.whole.model, ArxModel):
            return self.whole
        return at_point(self.whole, self._local_records[place])

    @cached_property
    def _local_records(self) -> list[LocalRecords]:
        """The records, weighted for each point."""
        records, diagnosis = self.whole.records, self.whole.diagnosis
        return self.placement.local_records(records, diagnosis, self.past, self.horizon)

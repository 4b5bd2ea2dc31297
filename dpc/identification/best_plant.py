"""The plant that a record shows, whatever controller is fitted to it."""

from dpc.data.diagnosis import Diagnosis, diagnose
from dpc.data.rank import exact_structure
from dpc.data.sufficiency import checked_matrices
from dpc.data.trajectory import Trajectory
from dpc.errors import DataError
from dpc.identification.models import Learner
from dpc.identification.uncertainty import plants_that_fit
from dpc.prediction.linear_system import LinearSystem


def plants_of(
    records: list[Trajectory], feedthrough: bool | None, draws: int
) -> tuple[Diagnosis, list[LinearSystem]]:
    """The diagnosis; and the best plant, with so many others if the records are noisy."""
    structure = exact_structure(records, affine=True)
    diagnosis = diagnose(records, structure is not None, feedthrough)
    if structure is not None:
        data = checked_matrices(records, max(structure.lag, 1), 1, True, False, None)
        model = Learner(data, diagnosis, "auto", None, feedthrough).model
        return diagnosis, [model.system]
    if diagnosis.model is None:
        raise DataError(
            f"The record is too short for a model: it has {sum(map(len, records))} noisy samples. "
            "Record for longer."
        )
    return diagnosis, plants_that_fit(diagnosis, draws)

"""Judging whether records can carry a predictor, and saying why not."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from dpc.data import rank as ranks
from dpc.data.chance import PROVEN
from dpc.data.findings import Finding
from dpc.data.hankel import Hankel, count_columns
from dpc.data.matrices import DataMatrices
from dpc.data.requirements import samples_needed, short_window_message
from dpc.data.size import require_size
from dpc.data.trajectory import Trajectory
from dpc.errors import DataError
from dpc.identification.diagnosis import diagnose

#: On noisy data, fewer columns than this per coefficient mostly fit the noise.
COLUMNS_PER_COEFFICIENT = 1.5
#: On noisy data, inputs this weak in some direction, beside the strongest, tell little.
WEAK_INPUT = 1e-4
#: An input is named if it has this share in that direction.
INVOLVED = 0.2
#: A constant term is called for, however short the record, if it saves this share of the error.
CLEAR_GAIN = 0.5


def checked_matrices(
    records: list[Trajectory],
    past: int,
    horizon: int,
    affine: bool,
    increments: bool,
    order: int | None,
) -> tuple[DataMatrices, list[Finding]]:
    """Check `records`, or their `increments`, for a controller with these options.

    An `order` below that of exact data asks for an approximation, so the lag is then no limit.
    """
    given = records
    if increments:
        records = [record.increments() for record in records]
    demand = _Demand(records, past - increments, horizon, affine and not increments, increments)
    m, p = len(records[0].inputs), len(records[0].outputs)
    if ranks.lacks_columns(records, demand.depth, demand.past, demand.affine):
        # Exact data need fewer. Shallow matrices tell at once whether these are exact.
        shallow = ranks.exact_structure(records, demand.affine)
        is_deep = shallow is None and demand.depth > ranks.LEAST_PIECE
        if is_deep or count_columns(records, demand.depth) < m * demand.depth:
            raise demand.too_short(shallow)
    require_size(horizon, past, m + p)
    matrix = ranks.sharpest_hankel(records, demand.depth, demand.affine)
    residue = ranks.unexplained(matrix, demand.past)
    if residue is None:
        raise demand.too_short(demand.structure())
    data = DataMatrices(matrix, demand.past, residue)
    structure = ranks.ExactStructure(data.order, 0) if data.exact else demand.structure()
    exciting = excites(data)
    if not exciting:
        structure = demand.structure()
    elif (
        structure
        and structure.observability_index > demand.past
        and (order is None or order >= structure.order)
    ):
        raise demand.below_lag(structure)
    alone = len(records) == 1
    if ((data.exact and alone) or not exciting) and demand.lacks_samples(structure):
        raise demand.too_short(structure)
    if not exciting:
        raise demand.not_exciting(structure, given)
    findings = [] if data.exact else list(_weaknesses(data))
    if not affine and not increments and ignores_operating_point(data):
        message = (
            "The record lies around an operating point that a linear plant does not explain. "
            "Set affine=True to learn it, or offset_free=True."
        )
        findings.append(Finding("operating_point", None, message))
    return data, findings


def ignores_operating_point(data: DataMatrices) -> bool:
    """Whether a constant term would clearly improve on a linear predictor."""
    matrix = data.matrix
    past, inputs, outputs = data.rows
    known = np.concatenate([past, inputs])
    if data.exact:
        # The plant then seems to have a state that is constant, and that no input moves.
        basis = ranks.row_space(matrix, past, data.level)[2]
        apart = matrix.ones - matrix.ones @ basis.T @ basis
        return bool(np.linalg.norm(apart) < ranks.WELL_APART * np.linalg.norm(matrix.ones))
    centred = matrix.centred()
    spread = np.linalg.norm(centred.factor, axis=1) / np.linalg.norm(matrix.ones)
    if np.all(np.abs(centred.offset) / centred.scale < spread):
        return False
    errors = []
    for fitted in (matrix, centred):
        basis, last = ranks.row_space(fitted, known)[2], fitted.factor[outputs[-matrix.p :]]
        errors.append(np.sum((last - last @ basis.T @ basis) ** 2, axis=1))
    # Errors over a horizon overlap, so only one column in `horizon` counts as independent.
    chance = special.chdtri(1, PROVEN) * data.horizon / max(matrix.columns - len(known), 1)
    return bool(np.any(errors[0] > (1 + min(chance, CLEAR_GAIN)) * errors[1] + data.floor**2))


def excites(data: DataMatrices) -> bool:
    """Whether any future inputs can follow any recorded past."""
    matrix, level = data.matrix, max(data.level, ranks.DEPENDENT)
    past, inputs, _ = data.rows
    together = ranks.rank(matrix, np.concatenate([past, inputs]), level)
    free = together == ranks.rank(matrix, past, level) + len(inputs)
    return (
        free
        and ranks.rank(matrix, matrix.inputs(0, matrix.depth), level) == matrix.m * matrix.depth
    )


def _weaknesses(data: DataMatrices) -> Iterator[Finding]:
    matrix = data.matrix
    coefficients = len(data.rows[0]) + len(data.rows[1])
    if matrix.columns < COLUMNS_PER_COEFFICIENT * coefficients:
        yield Finding(
            "short",
            None,
            f"The record is noisy and gives only {matrix.columns} equations for {coefficients} "
            "coefficients, so the predictor mostly fits the noise. Record several times longer, "
            "or lower past and horizon.",
        )
    inputs = matrix.centred().factor[matrix.inputs(0, matrix.depth)]
    left, values, _ = np.linalg.svd(inputs / np.linalg.norm(inputs, axis=1)[:, None])
    shares = np.sum(left[:, -1].reshape(-1, matrix.m) ** 2, axis=0)
    names = [
        x
        for x, share in zip(matrix.records[0].input_names, shares, strict=True)
        if share > INVOLVED
    ]
    if (weakest := values[-1] / values[0]) < WEAK_INPUT:
        yield Finding(
            "weak",
            None,
            f"The input barely excites the plant: its weakest direction has {weakest:.0e} "
            "of the strength of its strongest. Record with a richer input, such as dpc.excitation."
            + (_recorded_remedy(names) if matrix.m > 1 else ""),
        )


@dataclass(frozen=True, eq=False)
class _Demand:
    """What a controller needs of its records. Messages count in the user's samples."""

    records: list[Trajectory]
    past: int
    horizon: int
    affine: bool
    increments: bool

    @property
    def depth(self) -> int:
        return self.past + self.horizon

    def structure(self) -> ranks.ExactStructure | None:
        return ranks.exact_structure(self.records, self.affine, self.depth)

    def _order(self, structure: ranks.ExactStructure | None) -> int:
        """The plant's order, or else the highest that the window can observe."""
        return structure.order if structure else self.past * len(self.records[0].outputs)

    def _samples(self, structure: ranks.ExactStructure | None) -> int:
        m = len(self.records[0].inputs)
        needed = samples_needed(m, self.depth + self._order(structure))
        return needed + self.affine + self.increments

    def lacks_samples(self, structure: ranks.ExactStructure | None) -> bool:
        return sum(map(len, self.records)) + self.increments < self._samples(structure)

    def too_short(self, structure: ranks.ExactStructure | None) -> DataError:
        lengths = [len(record) + self.increments for record in self.records]
        order = f"{'' if structure else 'up to '}{self._order(structure)}"
        found = f"The record is too short: it has {lengths[0]} samples"
        if len(lengths) > 1:
            found = (
                f"The {len(lengths)} records are too short: they have {sum(lengths)} samples, each "
                f"loses {self.depth - 1 + self.increments} to its ends"
            )
        return DataError(
            f"{found}, and at least {max(self._samples(structure), max(lengths) + 1)} in one "
            f"record are needed for past={self.past + self.increments}, horizon={self.horizon} "
            f"and a plant of order {order}. Record for longer (several times that, if the data "
            "are noisy), or lower past or horizon."
        )

    def below_lag(self, structure: ranks.ExactStructure) -> DataError:
        message = short_window_message(self.past, structure.observability_index, self.increments)
        around = None if self.affine else ranks.exact_structure(self.records, True, self.depth)
        if around and around.observability_index <= self.past:
            message += " The record lies around an operating point, so affine=True also serves."
        return DataError(message)

    def not_exciting(
        self, structure: ranks.ExactStructure | None, given: list[Trajectory]
    ) -> DataError:
        needed = self.depth + (max(structure.order, 1) if structure else self._order(None))
        depth = needed
        m = len(self.records[0].inputs)
        while depth > 1 and count_columns(self.records, depth) < m * depth + self.affine:
            depth -= 1
        matrix = ranks.sharpest_hankel(self.records, depth, self.affine)
        reached = ranks.excitation_order(matrix)
        cause = f"it is persistently exciting of order {reached}, and order {needed} is needed"
        idle = ("still", "collinear", "no_test_signal")
        if reached == needed:
            cause = f"it reaches the order {needed} that is needed, but follows from the outputs"
        return DataError(
            f"The input does not excite the plant: {cause} (past + horizon + the plant's order). "
            "Record with a richer input, such as dpc.excitation, independent in each channel; "
            "in closed loop, add it to the controller's output."
            + _poorest_inputs(matrix)
            + "".join(f" {x}" for x in diagnose(given, exact=False).findings if x.kind in idle)
        )


def _poorest_inputs(matrix: Hankel) -> str:
    """A sentence on the inputs that are too simple even on their own, if there are several."""
    rows = matrix.inputs(0, matrix.depth).reshape(-1, matrix.m).T
    named = zip(matrix.records[0].input_names, rows, strict=True)
    poor = [name for name, own in named if ranks.rank(matrix, own, ranks.DEPENDENT) < len(own)]
    return _recorded_remedy(poor) if poor and matrix.m > 1 else ""


def _recorded_remedy(names: list[str]) -> str:
    return (
        f" The lack is in {' and '.join(names)}. If that is a disturbance, choose a stretch in "
        "which it varies more, or leave it out and set offset_free=True."
    )

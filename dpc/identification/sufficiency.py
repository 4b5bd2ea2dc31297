"""Judging whether records are long and rich enough for a predictor, and saying why not."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from dpc.data import rank as ranks
from dpc.data.chance import PROVEN_P_VALUE
from dpc.data.findings import Finding
from dpc.data.hankel import Hankel, count_columns
from dpc.data.matrices import DataMatrices
from dpc.data.rank import ExactStructure
from dpc.data.requirements import samples_needed, short_window_message
from dpc.data.size import require_size
from dpc.data.trajectory import Trajectory
from dpc.errors import DataError
from dpc.identification.diagnosis import diagnose

#: On noisy data, fewer equations than this for each coefficient mostly fit the noise.
EQUATIONS_PER_COEFFICIENT = 1.5
#: On noisy data, inputs tell little if their weakest direction is this share of their strongest.
WEAK_INPUT_SHARE = 1e-4
#: An input is named if it has this share in that weakest direction.
NAMED_INPUT_SHARE = 0.2
#: A constant term is called for, however short the record, if it saves this share of the error.
CLEAR_SAVING_SHARE = 0.5


def checked_matrices(
    records: list[Trajectory],
    past: int,
    horizon: int,
    affine: bool = True,
    increments: bool = False,
    order: int | None = None,
) -> tuple[DataMatrices, list[Finding]]:
    """Return the Hankel matrices of `records`, or of their `increments`, and their weaknesses.

    Raise DataError if they are too short or too poorly excited for a controller with these options.
    An `order` below that of exact data asks for an approximation, and then any window serves.
    """
    used = [record.increments() for record in records] if increments else records
    demand = _Demand(used, past - increments, horizon, affine and not increments, increments)
    m = len(records[0].inputs)
    if ranks.lacks_columns(used, demand.depth, demand.past, demand.affine):
        # Exact data need fewer. Shallow matrices tell at once whether these are exact.
        shallow = ranks.exact_structure(used, demand.affine)
        is_deep = shallow is None and demand.depth > ranks.LEAST_PIECE_SAMPLES
        if is_deep or count_columns(used, demand.depth) < m * demand.depth:
            raise demand.too_short_error(shallow)
    require_size(horizon, past, m + len(records[0].outputs))
    matrix = ranks.sharpest_hankel(used, demand.depth, demand.affine)
    residue = ranks.unexplained_share(matrix, demand.past)
    if residue is None:
        raise demand.too_short_error(demand.exact_structure())
    data = DataMatrices(matrix, demand.past, residue)

    if not is_exciting(data):
        structure = demand.exact_structure()
        if demand.lacks_samples(structure):
            raise demand.too_short_error(structure)
        raise demand.not_exciting_error(structure, records)
    structure = ExactStructure(data.order, 0) if data.exact else demand.exact_structure()
    if structure and structure.observability_index > demand.past:
        is_approximation = order is not None and order < structure.order
        if not is_approximation:
            raise demand.short_window_error(structure)
    if data.exact and len(records) == 1 and demand.lacks_samples(structure):
        raise demand.too_short_error(structure)

    findings = [] if data.exact else list(_weaknesses(data))
    if not affine and not increments and needs_constant_term(data):
        message = (
            "The record lies around an operating point that a linear plant does not explain. "
            "Set affine=True to learn it, or offset_free=True."
        )
        findings.append(Finding("operating_point", None, message))
    return data, findings


def needs_constant_term(data: DataMatrices) -> bool:
    """Say whether `data` lie around an operating point, so that a constant term clearly helps."""
    matrix = data.matrix
    past, inputs, outputs = data.rows
    if data.exact:
        # The plant then seems to have a state that is constant, and that no input moves.
        basis = ranks.row_space(matrix, past, data.level)[2]
        outside = matrix.ones - matrix.ones @ basis.T @ basis
        return bool(np.linalg.norm(outside) < ranks.INDEPENDENT_SHARE * np.linalg.norm(matrix.ones))
    centred = matrix.centred()
    deviations = np.linalg.norm(centred.factor, axis=1) / np.linalg.norm(matrix.ones)
    if np.all(np.abs(centred.offset) / centred.scale < deviations):
        return False
    regressors = np.concatenate([past, inputs])
    errors = []
    for fitted in (matrix, centred):
        basis = ranks.row_space(fitted, regressors)[2]
        last_outputs = fitted.factor[outputs[-matrix.p :]]
        errors.append(np.sum((last_outputs - last_outputs @ basis.T @ basis) ** 2, axis=1))
    without_constant, with_constant = errors
    # Errors over a horizon overlap, so only one column in `horizon` counts as independent.
    spare_columns = max(matrix.columns - len(regressors), 1)
    needed = min(
        special.chdtri(1, PROVEN_P_VALUE) * data.horizon / spare_columns, CLEAR_SAVING_SHARE
    )
    return bool(np.any(without_constant > (1 + needed) * with_constant + data.floor**2))


def is_exciting(data: DataMatrices) -> bool:
    """Say whether the inputs are rich enough that any future inputs can follow any past."""
    matrix = data.matrix
    level = max(data.level, ranks.DEPENDENT_SHARE)
    past, inputs, _ = data.rows
    joint_rank = ranks.rank(matrix, np.concatenate([past, inputs]), level)
    if joint_rank != ranks.rank(matrix, past, level) + len(inputs):
        return False
    return ranks.rank(matrix, matrix.inputs(0, matrix.depth), level) == matrix.m * matrix.depth


def _weaknesses(data: DataMatrices) -> Iterator[Finding]:
    """Yield a finding if noisy `data` are barely long enough, and one if barely exciting."""
    matrix = data.matrix
    coefficients = len(data.rows[0]) + len(data.rows[1])
    if matrix.columns < EQUATIONS_PER_COEFFICIENT * coefficients:
        yield Finding(
            "short",
            None,
            f"The record is noisy and gives only {matrix.columns} equations for {coefficients} "
            "coefficients, so the predictor mostly fits the noise. Record several times longer, "
            "or lower past and horizon.",
        )
    inputs = matrix.centred().factor[matrix.inputs(0, matrix.depth)]
    left, values, _ = np.linalg.svd(inputs / np.linalg.norm(inputs, axis=1)[:, None])
    weakest = values[-1] / values[0]
    if weakest < WEAK_INPUT_SHARE:
        shares = np.sum(left[:, -1].reshape(-1, matrix.m) ** 2, axis=0)
        named = zip(matrix.records[0].input_names, shares, strict=True)
        weak_inputs = [name for name, share in named if share > NAMED_INPUT_SHARE]
        yield Finding(
            "weak",
            None,
            f"The input barely excites the plant: its weakest direction has {weakest:.0e} "
            "of the strength of its strongest. Record with a richer input, such as dpc.excitation."
            + (_advice_on_inputs(weak_inputs) if matrix.m > 1 else ""),
        )


@dataclass(frozen=True, eq=False)
class _Demand:
    """What a controller needs of its records, and the errors that say what they lack.

    With `increments`, the records and `past` are one sample shorter than the user's, and the
    messages count in the user's samples. A `structure` is that of exact records, or None.
    """

    records: list[Trajectory]
    past: int
    horizon: int
    affine: bool
    increments: bool

    @property
    def depth(self) -> int:
        """The samples in one column of the Hankel matrix: the window and then the horizon."""
        return self.past + self.horizon

    def exact_structure(self) -> ExactStructure | None:
        """Return the plant's order and observability index; None if the records are noisy."""
        return ranks.exact_structure(self.records, self.affine, self.depth)

    def _order(self, structure: ExactStructure | None) -> int:
        """Return the plant's order if it is known, and else the highest that the window shows."""
        return structure.order if structure else self.past * len(self.records[0].outputs)

    def _least_samples(self, structure: ExactStructure | None) -> int:
        """Return the fewest samples with which one record can excite the plant enough."""
        needed = samples_needed(len(self.records[0].inputs), self.depth + self._order(structure))
        return needed + self.affine + self.increments

    def lacks_samples(self, structure: ExactStructure | None) -> bool:
        """Say whether the records are too short to excite the plant, whatever their inputs."""
        return sum(map(len, self.records)) + self.increments < self._least_samples(structure)

    def too_short_error(self, structure: ExactStructure | None) -> DataError:
        """Return the error that says how long the records are, and how long they must be."""
        lengths = [len(record) + self.increments for record in self.records]
        fault = f"The record is too short: it has {lengths[0]} samples"
        if len(lengths) > 1:
            fault = (
                f"The {len(lengths)} records are too short: they have {sum(lengths)} samples, each "
                f"loses {self.depth - 1 + self.increments} to its ends"
            )
        needed = max(self._least_samples(structure), max(lengths) + 1)
        order = f"{'' if structure else 'up to '}{self._order(structure)}"
        return DataError(
            f"{fault}, and at least {needed} in one record are needed for "
            f"past={self.past + self.increments}, horizon={self.horizon} and a plant of order "
            f"{order}. Record for longer (several times that, if the data are noisy), or lower "
            "past or horizon."
        )

    def short_window_error(self, structure: ExactStructure) -> DataError:
        """Return the error for a window that is shorter than the plant's observability index."""
        message = short_window_message(self.past, structure.observability_index, self.increments)
        if not self.affine:
            with_constant = ranks.exact_structure(self.records, True, self.depth)
            if with_constant and with_constant.observability_index <= self.past:
                message += " The record lies around an operating point, so affine=True also serves."
        return DataError(message)

    def not_exciting_error(
        self, structure: ExactStructure | None, as_given: list[Trajectory]
    ) -> DataError:
        """Return the error for inputs that are too simple, naming the signals that are at fault."""
        needed = self.depth + (max(structure.order, 1) if structure else self._order(None))
        m = len(self.records[0].inputs)
        depth = needed
        while depth > 1 and count_columns(self.records, depth) < m * depth + self.affine:
            depth -= 1
        matrix = ranks.sharpest_hankel(self.records, depth, self.affine)
        reached = ranks.excitation_order(matrix)
        cause = f"it is persistently exciting of order {reached}, and order {needed} is needed"
        if reached == needed:
            cause = f"it reaches the order {needed} that is needed, but follows from the outputs"
        findings = diagnose(as_given, is_exact=False).findings
        idle = ("still", "collinear", "no_test_signal")
        return DataError(
            f"The input does not excite the plant: {cause} (past + horizon + the plant's order). "
            "Record with a richer input, such as dpc.excitation, independent in each channel; "
            "in closed loop, add it to the controller's output."
            + _advice_on_poor_inputs(matrix)
            + "".join(f" {finding}" for finding in findings if finding.kind in idle)
        )


def _advice_on_poor_inputs(matrix: Hankel) -> str:
    """Return advice on those of several inputs that are too simple even alone; it may be empty."""
    by_input = matrix.inputs(0, matrix.depth).reshape(-1, matrix.m).T
    named = zip(matrix.records[0].input_names, by_input, strict=True)
    poor = [
        name for name, rows in named if ranks.rank(matrix, rows, ranks.DEPENDENT_SHARE) < len(rows)
    ]
    return _advice_on_inputs(poor) if poor and matrix.m > 1 else ""


def _advice_on_inputs(names: list[str]) -> str:
    """Return two sentences that name the inputs that vary too little, and say what to do."""
    return (
        f" The lack is in {' and '.join(names)}. If that is a disturbance, choose a stretch in "
        "which it varies more, or leave it out and set offset_free=True."
    )

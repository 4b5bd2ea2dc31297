"""The whole window from the part that is measured in operation.

Predictors are learned with all outputs in the window, as recorded. Putting the best estimate of
the unmeasured ones in their place then gives the best prediction from the measured ones.
"""

import numpy as np

from dpc.common.arrays import Array
from dpc.data import rank as ranks
from dpc.data.findings import Finding
from dpc.data.matrices import DataMatrices
from dpc.data.requirements import short_window_message
from dpc.data.trajectory import Trajectory
from dpc.errors import DataError
from dpc.layout import Layout

#: On noisy data, an output is in doubt if so much of it is left open, and more than with a sensor.
UNDETERMINED = 0.5


def completion(data: DataMatrices, layout: Layout) -> tuple[Array, list[Finding]]:
    """The matrix that gives (whole window, 1) from (ξ, 1); and the outputs that it leaves open."""
    matrix, (window, inputs, outputs) = data.matrix, data.rows
    seen = window[layout.measured_entries]
    left_open = []
    for known in (np.append(seen, inputs), np.append(window, inputs)):
        basis = ranks.row_space(matrix, known, data.level)[2]
        rest = matrix.factor[outputs] - matrix.factor[outputs] @ basis.T @ basis
        left_open.append(np.linalg.norm(rest, axis=1).reshape(-1, matrix.p))
    if data.exact and left_open[0].max() > 10 * ranks.EXACT * ranks.size(matrix):
        raise _undetermined(data, layout)
    size = np.linalg.norm(matrix.factor[outputs[: matrix.p]], axis=1)
    findings = [
        Finding(
            "undetermined", name, f"{undetermined_message([name])} A longer past may also help."
        )
        for j, name in enumerate(layout.output_names)
        if j in layout.unmeasured
        and left_open[0][0, j] > max(UNDETERMINED * size[j], 2 * left_open[1][0, j])
    ]

    gain = ranks.regress(matrix.factor[window], matrix.factor[seen], data.floor)
    gain = matrix.scale[window, None] * gain / matrix.scale[seen]
    whole = np.column_stack([gain, matrix.offset[window] - gain @ matrix.offset[seen]])
    whole[layout.measured_entries] = np.eye(len(seen), len(seen) + 1)
    return np.vstack([whole, np.eye(1, len(seen) + 1, len(seen))]), findings


def undetermined_message(names: list[str]) -> str:
    """Why the outputs `names` cannot do without a sensor."""
    return (
        f"The measured outputs do not determine {', '.join(names)}: the plant has a state that "
        "only an unmeasured output shows. Measure it, or leave it out of the record or model."
    )


def _undetermined(data: DataMatrices, layout: Layout) -> DataError:
    records = [
        Trajectory.of_rows(x.inputs, x.outputs[layout.measured], None, None, None)
        for x in data.matrix.records
    ]
    structure = ranks.exact_structure(records, data.matrix.affine, data.matrix.depth)
    if (
        structure is not None
        and structure.order >= data.order
        and structure.observability_index > data.past
    ):
        reason = short_window_message(data.past, structure.observability_index, False)
        return DataError(f"Without the unmeasured outputs, {reason}")
    return DataError(undetermined_message([layout.output_names[j] for j in layout.unmeasured]))

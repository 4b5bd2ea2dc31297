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

#: On noisy data, an unmeasured output is in doubt if this share of it is unexplained, and more than
#: would be with a sensor.
UNDETERMINED_SHARE = 0.5


def completion(data: DataMatrices, layout: Layout) -> tuple[Array, list[Finding]]:
    """Return the map from (ξ, 1) to (whole window, 1), and the outputs that it leaves open."""
    matrix = data.matrix
    window, inputs, outputs = data.rows
    seen = window[layout.measured_entries]
    residuals = []
    for known in (np.append(seen, inputs), np.append(window, inputs)):
        basis = ranks.row_space(matrix, known, data.level)[2]
        rest = matrix.factor[outputs] - matrix.factor[outputs] @ basis.T @ basis
        residuals.append(np.linalg.norm(rest, axis=1).reshape(-1, matrix.p))
    if data.exact and residuals[0].max() > 10 * ranks.EXACT_RESIDUAL * ranks.longest_row(matrix):
        raise _undetermined(data, layout)
    size = np.linalg.norm(matrix.factor[outputs[: matrix.p]], axis=1)
    findings = [
        Finding(
            "undetermined", name, f"{undetermined_message([name])} A longer past may also help."
        )
        for j, name in enumerate(layout.output_names)
        if j in layout.unmeasured
        and residuals[0][0, j] > max(UNDETERMINED_SHARE * size[j], 2 * residuals[1][0, j])
    ]

    gain = ranks.regress(matrix.factor[window], matrix.factor[seen], data.floor)
    gain = matrix.scale[window, None] * gain / matrix.scale[seen]
    whole = np.column_stack([gain, matrix.offset[window] - gain @ matrix.offset[seen]])
    whole[layout.measured_entries] = np.eye(len(seen), len(seen) + 1)
    return np.vstack([whole, np.eye(1, len(seen) + 1, len(seen))]), findings


def undetermined_message(names: list[str]) -> str:
    """Return the message that says why the outputs `names` cannot do without a sensor."""
    return (
        f"The measured outputs do not determine {', '.join(names)}: the plant has a state that "
        "only an unmeasured output shows. Measure it, or leave it out of the record or model."
    )


def _undetermined(data: DataMatrices, layout: Layout) -> DataError:
    """Return the error for exact `data` whose measured outputs do not determine the others."""
    records = [
        Trajectory.of_rows(record.inputs, record.outputs[layout.measured], None, None, None)
        for record in data.matrix.records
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

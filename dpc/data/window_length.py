"""How long a window a record calls for."""

import numpy as np

from dpc.data import rank as ranks
from dpc.data.hankel import count_columns, hankel
from dpc.data.trajectory import Trajectory

#: On noisy data, no window is suggested that is longer than this.
LONGEST = 20


def suggested_past(records: list[Trajectory], affine: bool) -> int:
    """The lag of exact data; else the window whose one-step predictor has the best BIC."""
    structure = ranks.exact_structure(records, affine)
    if structure is not None:
        return max(structure.lag, 1)
    m, p = len(records[0].inputs), len(records[0].outputs)
    longest = LONGEST
    while longest > 1 and count_columns(records, longest + 1) < 5 * (m + p) * longest:
        longest -= 1
    if longest == 1:
        return 1
    matrix = hankel(records, longest + 1, affine)
    outputs, count = matrix.factor[matrix.outputs(longest, longest + 1)], matrix.columns
    criteria = []
    for past in range(1, longest + 1):
        known = np.append(
            matrix.window(longest - past, longest), matrix.inputs(longest, longest + 1)
        )
        basis = ranks.row_space(matrix, known)[2]
        errors = np.sum((outputs - outputs @ basis.T @ basis) ** 2, axis=1)
        errors += (ranks.EXACT * ranks.size(matrix)) ** 2
        criteria.append(count * np.log(errors).sum() + p * len(known) * np.log(count))
    return int(np.argmin(criteria)) + 1

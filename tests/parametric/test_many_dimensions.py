"""Laws from noisy data, whose regions have many dimensions, few facets and degenerate vertices."""

import numpy as np
import pytest

import dpc
from testbed.plants import random_plant, record_of

EXTRAS = [{}, {"du_bounds": (-0.5, 0.5)}, {"control_horizon": 1}, {"soft_outputs": 100}]


@pytest.mark.thorough
@pytest.mark.parametrize("seed", range(120))
def test_regions_neither_overlap_nor_leave_holes(seed):
    generator = np.random.default_rng(seed)
    m, p, n = generator.integers(1, [3, 3, 5])
    system, observability_index = random_plant(generator, m, p, n, 0.9, seed % 3 == 0)
    bounds = {"u_bounds": (-0.6, 0.8), "y_bounds": (-2, 3)}
    controller = dpc.ReducedDPCController(
        2, observability_index + 1, R=0.3, R_rate=0.5, **bounds, **EXTRAS[seed % 4]
    )
    law = controller.fit(record_of(system, 200, seed, 0.02)).explicit(reference_bounds=(-1, 1))
    table = law._table
    slacks = table.rows[:, :-1] @ table.centres[:300].T + table.rows[:, -1:]
    holding = np.minimum.reduceat(slacks, table.starts[:-1]) > 0
    assert np.array_equal(holding, np.eye(*holding.shape))
    assert law.verify(controller, samples=200)

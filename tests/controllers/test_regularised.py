"""Regularised DeePC against the uncompressed problem in CVXPY."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dpc
from testbed.oracles import deepc_optimum
from testbed.plants import COUPLED, record_of
from tests.support.partitions import largest_ball

OPTIONS = {
    "horizon": 2,
    "past": 3,
    "Q": [1, 3],
    "R": [0.1, 0.4],
    "u_bounds": ([-0.3, -0.8], [0.6, 0.2]),
    "y_bounds": ([-1.5, -2], [2, 1.2]),
}
REGULARISERS = [
    {"lambda_g": 0.5},
    {"lambda_proj": 100},
    {"lambda_g": 0.1, "lambda_y": 50},
    {"lambda_proj": 10, "lambda_y": 1e3},
    {"lambda_g": 0.1, "lambda_proj": 30, "lambda_y": 200},
]
EXTRAS = {"R_rate": 0.3, "du_bounds": (-1, 1), "horizon": 3, "control_horizon": 1}


@pytest.mark.thorough
@pytest.mark.parametrize("extras", [{}, EXTRAS])
@pytest.mark.parametrize("noise", [0, 0.03])
@pytest.mark.parametrize("weights", REGULARISERS)
def test_the_optimum_and_the_law_are_those_of_the_uncompressed_problem(weights, noise, extras):
    record, options = record_of(COUPLED, 70, noise=noise), OPTIONS | weights | extras
    controller = dpc.DeePCController(**options).fit(record)
    law, other = controller.explicit(reference=[1, -1]), record_of(COUPLED, 30, 1, noise)
    for xi in (other[:end].window(3) for end in (10, 20, 30)):
        inputs, outputs, cost, a = deepc_optimum(record, xi, options, [1, -1])
        solution = controller.solve(xi, [1, -1])
        assert_allclose(solution.inputs, inputs, atol=1e-5)
        assert_allclose(solution.outputs, outputs, atol=1e-5)
        assert solution.cost == pytest.approx(cost, rel=1e-5)
        assert_allclose(law(xi), inputs.T.ravel(), atol=1e-5)
        if "lambda_g" in weights:  # a is unique
            assert_allclose(solution.z, a, atol=1e-5)


def test_a_long_horizon_gives_the_same_optimum():
    record, options = record_of(COUPLED, 150, noise=0.03), OPTIONS | REGULARISERS[-1]
    options, xi = options | {"horizon": 12}, record_of(COUPLED, 9, 1, 0.03).window(3)
    actual = dpc.DeePCController(**options).fit(record).solve(xi, [3, -3]).inputs
    assert_allclose(actual, deepc_optimum(record, xi, options, [3, -3])[0], atol=1e-5)


def test_nearly_dependent_rows_make_no_regions_at_infinity():
    options = OPTIONS | REGULARISERS[-1]
    law = dpc.DeePCController(**options).fit(record_of(COUPLED, 70)).explicit(reference=[1, -1])
    for region in law.regions[::20]:
        centre, radius = largest_ball(region.A, region.b)
        assert radius > 0 and np.abs(centre).max() < 1e9


def test_noisy_data_need_a_regulariser():
    with pytest.raises(dpc.DataError, match="noisy.*lambda_proj.*lambda_g"):
        dpc.DeePCController(**OPTIONS).fit(record_of(COUPLED, 200, noise=0.01))


def test_the_qp_does_not_grow_with_the_record():
    controller = dpc.DeePCController(**OPTIONS, lambda_g=1)
    shapes = {controller.fit(record_of(COUPLED, n, noise=0.01)).qp.G.shape for n in (100, 3000)}
    assert len(shapes) == 1


def test_a_window_off_the_plants_subspace_is_infeasible_unless_lambda_y_is_set():
    record = record_of(COUPLED, 70)
    xi = 0.3 * record.window(3) + 0.01 * np.eye(12)[-1]
    with pytest.raises(dpc.InfeasibleError, match="no trajectory.*lambda_y"):
        dpc.DeePCController(**OPTIONS).fit(record).solve(xi)
    options = OPTIONS | {"lambda_y": 100}
    actual = dpc.DeePCController(**options).fit(record).solve(xi).inputs
    assert_allclose(actual, deepc_optimum(record, xi, options)[0], atol=1e-5)

"""Set points, rates, soft bounds, the control horizon and offset-free control."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dpc
from testbed.oracles import model_optimum
from testbed.plants import COUPLED, DOUBLE_INTEGRATOR, KINDS, record_of, run_loop, window_of

RECORD = record_of(COUPLED, 120)
XI, STATE, LAST = window_of(COUPLED, 3, np.random.default_rng(1))
every_kind = pytest.mark.parametrize("kind", KINDS)


@every_kind
def test_a_control_horizon_of_full_length_changes_nothing(kind):
    plain, full = (DOUBLE_INTEGRATOR.from_data(kind, control_horizon=x) for x in (None, 5))
    assert_array_equal(plain.qp.H, full.qp.H)
    assert_array_equal(plain.solve([0, 0, 3, 4]).inputs, full.solve([0, 0, 3, 4]).inputs)
    assert len(full.explicit()) == 33


@every_kind
def test_bounds_that_exclude_zero_hold_after_the_control_horizon(kind):
    options = {"horizon": 8, "R": 0.1, "u_bounds": ([0.2, -1], [1, -0.4]), "control_horizon": 2}
    controller = kind(past=3, **options).fit(RECORD)
    expected = model_optimum(COUPLED, STATE, options)[0]
    assert_allclose(controller.solve(XI).inputs, expected, atol=1e-7)
    assert_allclose(controller.explicit()(XI), expected.T.ravel(), atol=1e-7)


def test_rate_terms_with_a_state_use_the_last_input():
    options = {"horizon": 3, "R_rate": 1, "du_bounds": (-0.1, 0.1), "u_bounds": (-1, 1)}
    controller = dpc.MPCController(**options).fit(COUPLED)
    expected = model_optimum(COUPLED, STATE, options, [1, 0], LAST)[0]
    assert_allclose(controller.solve(STATE, [1, 0], LAST).inputs, expected, atol=1e-7)
    law = controller.explicit(reference=[1, 0])
    assert_allclose(law(STATE, last_input=LAST), expected.T.ravel(), atol=1e-7)
    with pytest.raises(dpc.DataError, match="last_input"):
        controller.solve(STATE)
    with pytest.raises(dpc.InfeasibleError, match="du_bounds"):
        controller.solve(STATE, last_input=[2, 0])


@every_kind
def test_soft_bounds_are_never_infeasible_and_say_how_far_they_are_passed(kind):
    options = {"R": 0.1, "u_bounds": (-0.5, 0.5), "y_bounds": (-1, 1), "soft_outputs": 100}
    controller = kind(3, 3, **options).fit(RECORD)
    law = controller.explicit()
    for size in np.geomspace(0.01, 1e4, 20):
        xi = size * np.random.default_rng(0).normal(size=12)  # no window of the plant
        solution = controller.solve(xi)
        assert np.abs(solution.inputs).max() <= 0.5
        assert solution.violation == pytest.approx(max(np.abs(solution.outputs).max() - 1, 0))
        assert_allclose(law(xi), solution.inputs.T.ravel(), atol=1e-7)


@every_kind
@pytest.mark.parametrize("explicit", [False, True])
def test_offset_free_control_reaches_the_set_point_on_a_different_disturbed_plant(kind, explicit):
    options = {"R_rate": 1, "u_bounds": (-2, 2), "offset_free": True, "control_horizon": 2}
    policy = kind(10, 3, **options).fit(RECORD)
    policy = policy.explicit(reference_bounds=(-2, 2)) if explicit else policy
    loop, set_point = dpc.RecedingHorizon(policy), [1, -0.5]
    y = run_loop(1.2 * COUPLED, loop, 200, [1, 0, 0], set_point, [0.2, -0.1], [0.3, 0.1])[1]
    assert_allclose(y[:, -1], set_point, atol=1e-6)


def test_a_weight_on_the_input_earns_a_warning_with_offset_free():
    with pytest.warns(dpc.DataWarning, match="R brings an offset back.*R_rate"):
        dpc.ReducedDPCController(5, 3, R=1, offset_free=True)


def test_a_law_keeps_to_the_set_points_that_it_was_made_for():
    controller = DOUBLE_INTEGRATOR.from_data()
    fixed, free = controller.explicit(reference=2), controller.explicit(reference_bounds=(-3, 3))
    xi = np.array([0, 0, 1, 1.5])
    expected = controller.solve(xi, 2).inputs[0]
    assert_allclose([fixed(xi), free(xi, 2), free([*xi, 2])], [expected] * 3, atol=1e-9)
    with pytest.raises(dpc.InfeasibleError, match="reference_bounds"):
        free(xi, 3.1)
    with pytest.raises(dpc.DataError, match="reference"):
        free(xi)
    with pytest.raises(dpc.DataError, match="set point"):
        fixed(xi, 1)
    with pytest.raises(ValueError, match="not both"):
        controller.explicit(reference=1, reference_bounds=(0, 1))

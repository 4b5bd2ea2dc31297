"""The hardware loop: start-up, manual control, bad measurements and fallbacks."""

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dpc
from testbed.plants import COUPLED, DOUBLE_INTEGRATOR

WINDOW = [0, 0, 5, 6]


@pytest.fixture(params=["controller", "law"])
def policy(request):
    controller = DOUBLE_INTEGRATOR.from_data()
    return controller if request.param == "controller" else controller.explicit()


def test_start_up_holds_the_input_until_the_window_is_full(policy):
    loop = dpc.RecedingHorizon(policy, initial_input=0.3)
    for y in (1, 2):
        assert (loop.next_input(), loop.status, loop.ready) == (0.3, "startup", False)
        loop.update(0.3, y)
    assert_array_equal(loop.window, [0.3, 0.3, 1, 2])
    assert_allclose(loop.next_input(), DOUBLE_INTEGRATOR.mpc(past=2).solve(loop.window).u)
    assert (loop.status, loop.fallbacks) == ("optimal", 0)


def test_the_default_start_is_within_bounds_that_exclude_zero():
    loop = dpc.RecedingHorizon(DOUBLE_INTEGRATOR.from_data(u_bounds=(0.2, 1)))
    assert loop.next_input() == pytest.approx(0.2)


def test_taking_over_from_manual_control_is_bumpless():
    loop = dpc.RecedingHorizon(DOUBLE_INTEGRATOR.from_data(du_bounds=(-0.1, 0.1), y_bounds=None))
    loop.update(0.8, 1.0)
    assert loop.next_input() == 0.8
    loop.update(0.7, 1.4)  # the operator overrules it
    assert loop.next_input() == pytest.approx(0.6)


def test_by_default_trouble_raises_and_changes_nothing(policy):
    loop = dpc.RecedingHorizon(policy, window=WINDOW)
    first = loop.next_input()
    for u, y in ((0, np.nan), (np.inf, 0), (0, [1, 2])):
        with pytest.raises(dpc.DataError):
            loop.update(u, y)
    assert_array_equal(loop.window, WINDOW)
    assert loop.next_input() == first
    loop.update(first, 40)
    with pytest.raises(dpc.InfeasibleError):
        loop.next_input()
    assert_array_equal(loop.window, [0, *first, 6, 40])


@pytest.mark.parametrize("fallback", ["hold", "plan"])
@pytest.mark.parametrize("reading", [np.nan, 400])
def test_a_fallback_lasts_until_the_bad_sample_has_left_the_window(policy, fallback, reading):
    loop = dpc.RecedingHorizon(policy, window=[0, 0, 1, 1], fallback=fallback)
    plan = DOUBLE_INTEGRATOR.mpc(past=2).solve([0, 0, 1, 1]).inputs[0]
    loop.update(loop.next_input(), reading)
    for k in (1, 2):
        u = loop.next_input()
        assert_allclose(u, plan[k if fallback == "plan" else 0], atol=1e-9)
        assert loop.status == fallback
        loop.update(u, 0.0)
    loop.next_input()
    assert (loop.status, loop.fallbacks) == ("optimal", 2)


def test_reset_starts_up_again_from_the_last_input(policy):
    loop = dpc.RecedingHorizon(policy, window=WINDOW)
    loop.update(0.4, 7)
    loop.reset()
    assert (loop.next_input(), loop.status, loop.window) == (0.4, "startup", None)


def test_a_loop_on_the_state_takes_it_at_each_step():
    controller = DOUBLE_INTEGRATOR.mpc()
    loop = dpc.RecedingHorizon(controller)
    assert_allclose(loop.next_input(state=[0.1, 0]), controller.solve([0.1, 0]).u)
    with pytest.raises(dpc.DataError, match="pass state"):
        loop.next_input()


def test_what_cannot_run_in_a_loop_is_refused(policy):
    with pytest.raises(dpc.DataError, match="bare ParametricQP"):
        dpc.RecedingHorizon(DOUBLE_INTEGRATOR.mpc().qp.explicit())
    with pytest.raises(ValueError, match="fallback must be"):
        dpc.RecedingHorizon(policy, fallback="zero")


@pytest.mark.parametrize("fallback", ["hold", "plan"])
@pytest.mark.parametrize("explicit", [False, True])
def test_a_held_input_returns_to_its_bounds_within_the_rate_bounds(explicit, fallback):
    options = {"R_rate": 1, "u_bounds": (0, 60), "du_bounds": (-5, 5)}
    controller = dpc.MPCController(5, 1, **options).fit(control.ss(0.9, 0.1, 1, 0, 1))
    policy = controller.explicit(reference_bounds=(0, 99)) if explicit else controller
    loop, applied = dpc.RecedingHorizon(policy, fallback=fallback), []
    loop.update(80, 50)  # an operator left the input above its bound
    for _ in range(4):
        applied.append(loop.next_input(reference=50)[0])
        loop.update(applied[-1], 50)
    assert_allclose(applied, [75, 70, 65, 60])


def test_an_initial_input_beyond_the_bounds_is_brought_within_them():
    bounds = dpc.Polyhedron([[1, 0], [0, 1], [-1, 0], [0, -1], [1, 1]], [1, 1, 1, 1, 1])
    controller = dpc.MPCController(3, 2, R=1, u_bounds=bounds).fit(COUPLED)
    for given, expected in (([9, -0.5], [1, -0.5]), ([9, 9], [0.5, 0.5]), ([0.2, 0.8], [0.2, 0.8])):
        assert_allclose(dpc.RecedingHorizon(controller, initial_input=given).next_input(), expected)


FIRST_ORDER = control.tf(0.1, [1, -0.9], 1)


def test_a_fit_reaches_a_running_loop_only_at_its_own_rate():
    controller = dpc.MPCController(5, 1, R_rate=1).fit(FIRST_ORDER)
    loop = dpc.RecedingHorizon(controller, np.zeros(2))
    controller.fit(-FIRST_ORDER)
    assert loop.next_input(reference=1) < 0
    controller.fit(control.tf(0.19, [1, -0.81], 2))
    with pytest.raises(dpc.DataError, match="sample time 2"):
        loop.step(0.0, reference=1)
    assert not loop.window.any()


@pytest.mark.parametrize("reference", [np.ones(6), np.nan, "high"])
def test_a_bad_set_point_is_refused_during_start_up(reference):
    controller = dpc.MPCController(5, 3, R_rate=1).fit(FIRST_ORDER)
    for policy in (controller, controller.explicit(reference_bounds=(0, 9))):
        with pytest.raises(dpc.DataError, match="reference"):
            dpc.RecedingHorizon(policy).step(0.0, reference)


def test_a_law_refuses_during_start_up_what_it_would_refuse_later():
    controller = dpc.MPCController(5, 3, R_rate=1).fit(FIRST_ORDER)
    with pytest.raises(dpc.DataError, match="fixed set point"):
        dpc.RecedingHorizon(controller.explicit()).step(0.0, 1)
    with pytest.raises(dpc.DataError, match="no preview"):
        dpc.RecedingHorizon(controller.explicit(reference_bounds=(0, 9))).step(0.0, np.ones(5))

"""With one input in manual or one reading lost, the other loop stays in control."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dpc
from testbed.compiling import compiled_loop
from testbed.plants import lags
from tests.support.marks import needs

PLANT = lags([[1.0, 0.6], [0.5, -0.8]], [[4], [6]])
WANTED, NAN = np.array([0.3, 0.2]), np.nan
STATUSES = {"optimal": 0, "hold": 1, "startup": 3, "bridged": 6, "coasting": 8}


@cache
def controller_with(**options):
    usual = {"R_rate": 0.3, "u_bounds": (-1, 1), "offset_free": True, "priorities": [1, 2]}
    return dpc.MPCController(10, 3, **usual | options).fit(PLANT)


def closed(step, samples=260):
    """`step(k, y)` gives u. A load sets in at sample 80."""
    x, rows = np.zeros(PLANT.nstates), []
    for k in range(samples):
        rows.append((u := step(k, y := PLANT.C @ x), y))
        x = PLANT.A @ x + PLANT.B @ (u + 0.15 * (k >= 80))
    return np.transpose(rows, (1, 0, 2))


def read(k, y):
    return y * [1, NAN if 60 <= k < 180 else 1]


@pytest.mark.parametrize("options", [{}, {"du_bounds": (-0.05, 0.05)}, {"current_output": True}])
@pytest.mark.parametrize("value", [0.4, 1.2])
def test_the_first_loop_plans_around_a_manual_input_even_beyond_its_bounds(options, value):
    loop = dpc.RecedingHorizon(controller_with(**options))
    u, y = closed(
        lambda k, y: loop.step(y, WANTED, manual=[NAN, value if 60 <= k < 180 else NAN]), 330
    )
    assert np.all(u[60:180, 1] == value) and np.all(u[184:] <= 1)
    assert np.abs(np.diff(u[179:], axis=0)).max() <= options.get("du_bounds", [9])[-1] + 1e-9
    assert_allclose([y[179, 0], *y[-1]], [0.3, *WANTED], atol=1e-3)


def test_the_return_from_manual_is_bumpless():
    loop = dpc.RecedingHorizon(controller_with())
    operators_value = np.linalg.solve(PLANT.dcgain(), WANTED)[1] - 0.15
    u = closed(
        lambda k, y: loop.step(y, WANTED, manual=[NAN, operators_value if 60 <= k < 180 else NAN])
    )[0]
    assert np.abs(np.diff(u[170:], axis=0)).max() < 1e-4


def test_a_manual_input_is_kept_during_start_up_and_on_a_lost_reading():
    loop = dpc.RecedingHorizon(controller_with(), fallback="hold")
    for y in [0, 0], [0, 0], [0, 0], [0, 0], [NAN, 0], [0, 0]:
        assert loop.step(y, WANTED, manual=[NAN, 0.7])[1] == 0.7


@pytest.mark.parametrize("manual", [[0.1], [0.1, np.inf], "on"])
def test_a_bad_manual_value_is_refused_by_name(manual):
    with pytest.raises((ValueError, TypeError), match="manual"):
        dpc.RecedingHorizon(controller_with()).step([0, 0], WANTED, manual=manual)


@pytest.mark.parametrize("current_output", [False, True])
def test_the_first_loop_stays_in_control_while_the_second_coasts(current_output):
    controller, statuses = controller_with(current_output=current_output), []
    loop = dpc.RecedingHorizon(controller, fallback="hold", bridge=2, coast=500)

    def step(k, y):
        u = loop.step(read(k, y), WANTED)
        statuses.append(loop.status)
        return u

    y = closed(step)[1]
    assert_allclose([y[179, 0], *y[-1]], [0.3, *WANTED], atol=1e-3)
    assert [statuses[k] for k in (61, 100, 200)] == ["bridged", "coasting", "optimal"]


def test_coasting_ends_after_its_count_and_is_not_for_a_law():
    loop = dpc.RecedingHorizon(controller_with(), np.zeros(12), coast=2)
    for _ in range(2):
        loop.step([0, NAN], WANTED)
    with pytest.raises(dpc.DataError, match="coast=2"):
        loop.step([0, NAN], WANTED)
    law = controller_with(priorities=None, control_horizon=1).explicit()
    with pytest.raises(dpc.DataError, match="law"):
        dpc.RecedingHorizon(law, coast=2)


@needs("gcc")
@pytest.mark.parametrize("current_output", [False, True])
def test_the_block_and_c_coast_as_the_loop_does(current_output, tmp_path):
    controller, riding = controller_with(current_output=current_output), {"bridge": 2, "coast": 100}
    loop = dpc.RecedingHorizon(controller, fallback="hold", **riding)
    block = controller.to_iosystem(True, fallback="hold", **riding)
    in_c, state = (
        compiled_loop(tmp_path, controller, "double", [0, 0], **riding),
        np.zeros(block.nstates),
    )

    def step(k, y):
        u, (from_c, status) = loop.step(y := read(k, y), WANTED), in_c(y, WANTED)
        assert_allclose([block.output(k, state, [*y, *WANTED]), from_c], [u, u], atol=1e-7)
        state[:] = block.dynamics(k, state, [*y, *WANTED])
        seen.append((status, STATUSES[loop.status]))
        return u

    seen = []
    closed(step)
    assert seen[100] == (8, 8) and seen[-1] == (0, 0) and seen[170][0] != 0


@needs("gcc")
@pytest.mark.parametrize("options", [{}, {"du_bounds": (-0.05, 0.05)}])
def test_equal_sides_in_c_are_a_manual_input(options, tmp_path):
    controller = controller_with(**options)
    in_c = compiled_loop(tmp_path, controller, "float", [0, 0], adjustable=["u_bounds", *options])
    loop = dpc.RecedingHorizon(controller)

    def bounds(k):
        held = 60 <= k < 180
        rates = [-0.05, -9 if held else -0.05, 0.05, 9 if held else 0.05] * bool(options)
        return [-1, 0.4 if held else -1, 1, 0.4 if held else 1, *rates]

    from_c = closed(lambda k, y: in_c(y, WANTED, bounds(k))[0])
    right = closed(lambda k, y: loop.step(y, WANTED, manual=[NAN, 0.4 if 60 <= k < 180 else NAN]))
    assert_allclose(from_c, right, atol=2e-3)

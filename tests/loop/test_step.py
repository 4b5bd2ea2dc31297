"""One call per sample: bridging lost readings, bounds at run time, and a new controller."""

import copy
import pickle

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dpc
from testbed.plants import COUPLED, record_of

OPTIONS = {"horizon": 5, "past": 3, "R_rate": 0.5, "u_bounds": (-2, 2), "du_bounds": (-0.4, 0.4)}
SET_POINT = [1, -0.5]
either_timing = pytest.mark.parametrize("current", [False, True])


def controller_with(**changes):
    return dpc.MPCController(**OPTIONS | changes).fit(COUPLED)


def readings(count):
    return 0.3 * np.random.default_rng(0).normal(size=(count, 2))


def run(loop, outputs, **given):
    inputs, statuses = [], []
    for y in outputs:
        inputs.append(loop.step(y, SET_POINT, **given)), statuses.append(loop.status)
    return np.array(inputs), statuses


def window(u, y, past):
    return np.append(u[-past:], y[-past:])


@either_timing
def test_step_is_next_input_and_update(current):
    controller = controller_with(current_output=current)
    two_calls, y = dpc.RecedingHorizon(controller), readings(8)
    u, statuses = run(dpc.RecedingHorizon(controller), y)
    assert statuses == ["startup"] * 3 + ["optimal"] * 5
    for k in range(8):
        assert_array_equal(two_calls.next_input(SET_POINT, output=y[k] if current else None), u[k])
        two_calls.update(u[k], None if current else y[k])
    expected = controller.solve(
        window(u[:7], y[:7], 3), SET_POINT, output=y[7] if current else None
    )
    assert_allclose(u[7], expected.u)


def test_step_takes_the_state_where_that_is_the_parameter():
    controller = controller_with(past=None)
    loop, x = dpc.RecedingHorizon(controller), [1, 0, -1]
    first = loop.step(x, SET_POINT)
    assert_allclose(loop.step(x, SET_POINT), controller.solve(x, SET_POINT, first).u)
    with pytest.raises(dpc.DataError, match="bridge.*state as parameter"):
        dpc.RecedingHorizon(controller, bridge=1)


def test_step_records_a_disturbance_that_a_law_does_not_take():
    law = controller_with(horizon=2, past=2, disturbances=[0], Q=[0, 1]).explicit()
    loop = dpc.RecedingHorizon(law)
    for d in (0.1, 0.2):
        loop.step([0, 0], disturbance=d)
    assert_allclose(loop.window[:4], [0.1, 0, 0.2, 0])
    expected = law(loop.window)[:1]
    assert_allclose(loop.step([0, 0], disturbance=0.3), expected)


@either_timing
@pytest.mark.parametrize("samples", [1, 5])
@pytest.mark.parametrize(
    ("bad", "message"),
    [
        ({"y": [0, np.nan]}, "holds NaN.*Nothing was recorded"),
        ({"y": [0, 0, 0]}, "y has shape"),
        ({"y": None}, "y is None"),
        ({"disturbance": 1}, "no measured disturbances"),
        ({"u_bounds": (1, 0)}, "u_bounds is empty"),
        ({"y_bounds": (0, 1)}, "built with that side free"),
    ],
)
def test_a_bad_step_changes_nothing(current, samples, bad, message):
    loop, y = dpc.RecedingHorizon(controller_with(current_output=current)), readings(9)
    run(loop, y[:samples])
    untouched = copy.copy(loop)
    with pytest.raises(dpc.DataError, match=message):
        loop.step(**{"y": [0, 0]} | bad)
    assert loop.status == untouched.status
    assert_array_equal(run(loop, y)[0], run(untouched, y)[0])


def test_the_output_is_asked_for_exactly_where_it_is_used():
    for current, given, message in [
        (True, {}, "pass output=y"),
        (True, {"output": [0, np.inf]}, "output holds infinity"),
        (False, {"output": [0, 0]}, "only a controller with current_output"),
    ]:
        with pytest.raises(dpc.DataError, match=message):
            dpc.RecedingHorizon(controller_with(current_output=current)).next_input(**given)


@either_timing
def test_lost_readings_are_replaced_by_the_last_good_ones(current):
    controller, lost = controller_with(current_output=current), readings(14)
    lost[5], lost[6, 1], lost[9, 0] = np.nan, np.inf, np.nan
    mended = lost.copy()
    mended[5], mended[6, 1], mended[9, 0] = lost[4], lost[4, 1], lost[8, 0]
    u, statuses = run(dpc.RecedingHorizon(controller, bridge=2), lost)
    assert_array_equal(u, run(dpc.RecedingHorizon(controller), mended)[0])
    bridged = [k for k, status in enumerate(statuses) if status == "bridged"]
    assert bridged == ([5, 6, 9] if current else [5, 6, 7, 9, 10])

    block = controller.to_iosystem(True, bridge=2)
    state = np.zeros(block.nstates)
    for y, expected in zip(lost, u, strict=True):
        assert_array_equal(block.output(0, state, [*y, *SET_POINT]), expected)
        state = block.dynamics(0, state, [*y, *SET_POINT])


@either_timing
def test_one_more_lost_reading_costs_a_window_or_raises(current):
    controller, y = controller_with(current_output=current), readings(14)
    y[5:8] = np.nan
    statuses = run(dpc.RecedingHorizon(controller, fallback="hold", bridge=2), y)[1]
    assert statuses[7:12] == ["hold" if current else "bridged", *["hold"] * 3, "optimal"]
    for outputs in (y, y[5:]):  # the second has no good reading to start from
        with pytest.raises(dpc.DataError, match="holds NaN.*bridge=2"):
            run(dpc.RecedingHorizon(controller, bridge=2), outputs)


def test_a_lost_disturbance_is_bridged_in_a_forecast_too():
    controller = controller_with(disturbances=[1], Q=[1, 0])
    riding, knowing = (dpc.RecedingHorizon(controller, bridge=x) for x in (1, 0))
    for loop in (riding, knowing):
        run(loop, readings(4), disturbance=0.3)
    u = riding.step([0, 0], SET_POINT, [np.nan, 1, 1, 1, 1])
    assert_array_equal(u, knowing.step([0, 0], SET_POINT, [0.3, 1, 1, 1, 1]))
    assert_array_equal(riding.window, knowing.window)
    assert riding.status == "bridged"


@pytest.mark.parametrize("fallback", ["hold", "plan"])
def test_a_held_input_obeys_the_present_bounds(fallback):
    loop = dpc.RecedingHorizon(controller_with(past=6), initial_input=1.5, fallback=fallback)
    assert_allclose(loop.step([0, 0], u_bounds=(-1, [1.3, 5])), [1.3, 1.5])
    assert_allclose(loop.step([0, 0], u_bounds=(0, 0.5)), [0.9, 1.1])  # as fast as du_bounds allow
    assert_allclose(loop.step([0, 0], u_bounds=(0, 0.5), du_bounds=(-np.inf, 0)), [0.5, 0.5])
    run(loop, np.zeros((4, 2)))
    last = loop.step([0, 0], SET_POINT)
    assert_allclose(loop.step([0, 0], u_bounds=(-2, -1.5)), last - 0.4)
    assert loop.status == fallback


def test_a_laws_loop_refuses_bounds_from_the_start():
    loop = dpc.RecedingHorizon(controller_with(horizon=2).explicit())
    for _ in range(5):
        with pytest.raises(dpc.DataError, match="computed for fixed bounds"):
            loop.step([0, 0], du_bounds=(-1, 1))
        loop.step([0, 0])


@pytest.mark.parametrize("samples", [12, 1503])
@pytest.mark.parametrize(
    "changes",
    [{"R_rate": 5}, {"past": 2, "horizon": 2}, {"past": 9, "horizon": 8, "current_output": True}],
)
def test_a_new_controller_takes_over_with_the_history(changes, samples):
    old, new, y = controller_with(), controller_with(**changes), readings(samples + 1)
    loop = dpc.RecedingHorizon(old, fallback="plan")
    u = run(loop, y[:-1])[0]
    loop.controller = new
    xi, output = window(u, y[:-1], new.past), y[-1] if new.current_output else None
    assert loop.controller is new
    assert_array_equal(loop.window, xi)
    assert_allclose(loop.step(y[-1], SET_POINT), new.solve(xi, SET_POINT, output=output).u)


def test_a_new_controller_holds_the_input_while_the_history_is_too_short():
    loop, y = dpc.RecedingHorizon(controller_with(), np.full(12, 0.2)), readings(4)
    u = loop.next_input(SET_POINT)
    loop.controller = controller_with(past=6, horizon=2).explicit(reference_bounds=(-2, 2))
    loop.update(u, y[0])
    later, statuses = run(pickle.loads(pickle.dumps(loop)), y[1:])
    assert statuses == ["startup", "startup", "optimal"]
    assert_array_equal(later[:2], [u, u])


def test_a_controller_with_other_signals_is_refused_and_the_loop_goes_on():
    record = record_of(COUPLED, 99)

    def named(outputs):
        data = dpc.Trajectory(record.inputs, record.outputs, 0.5, None, outputs)
        return dpc.MPCController(**OPTIONS).fit(data)

    old = named(["level", "heat"])
    loop = dpc.RecedingHorizon(old, np.zeros(12))
    slower = control.ss(COUPLED.A, COUPLED.B, COUPLED.C, 0, 1)
    for new, message in [
        (named(["heat", "level"]), "its outputs are"),
        (dpc.MPCController(**OPTIONS).fit(COUPLED[:, 0]), "its inputs are"),
        (controller_with(past=None), "its states are"),
        (controller_with(disturbances=[1]), "its disturbances"),
        (dpc.MPCController(**OPTIONS).fit(slower), "sample time 1"),
        (dpc.MPCController(**OPTIONS), "not fitted"),
    ]:
        with pytest.raises(dpc.DPCError, match=message):
            loop.controller = new
        assert loop.controller is old and loop.ready
    loop.controller = controller_with()  # signals without names match any

"""A log under feedback gives a model only if something from outside moved the loop."""

from dataclasses import replace

import numpy as np
import pytest

import dpc
from dpc.identification.lags import path_with_lags
from dpc.identification.old_controller import OldController
from testbed import reference
from tests.support.marks import needs_reference
from tests.support.steps import effect_of, kinds, logged, oven, step, under_pi

STILL = np.zeros(600)
CHANGES = np.repeat([0.0, 5, 0], 200)
LOADS = np.repeat([0, 8, -5, 3], 150)


@pytest.mark.parametrize("keep", [False, True])
@pytest.mark.parametrize("loads", [0.0, LOADS])
def test_a_loop_that_sat_still_is_refused_and_is_asked_for_set_points_only_if_it_has_none(
    loads, keep
):
    log = under_pi(STILL, loads, keep=keep)
    with pytest.raises(dpc.DataError, match="no test signal") as refusal:
        dpc.identify(log)
    assert ("set_points" in str(refusal.value)) != keep
    assert kinds(dpc.report(log)) == ["no_test_signal"]


@pytest.mark.parametrize("keep", [False, True])
@pytest.mark.parametrize("gain", [2.0, -0.5])
def test_changes_of_the_set_point_are_enough(gain, keep):
    effect = effect_of(dpc.identify(under_pi(CHANGES * abs(gain), gain=gain, keep=keep)))
    assert abs(effect.gain - gain) < 3 * effect.gain_error < 0.05 * abs(gain)


def test_the_set_points_prove_a_move_that_loads_would_hide():
    loads = np.cumsum(np.random.default_rng(1).normal(0, 0.6, 3000))
    set_points = np.repeat([0.0, 4, 0], [500, 100, 2400])
    with pytest.raises(dpc.DataError, match="give its column as set_points"):
        dpc.identify(under_pi(set_points, loads, keep=False))
    effect = effect_of(dpc.identify(under_pi(set_points, loads)))
    assert effect.gain > 0


def test_a_coolers_start_up_asks_for_initial_input_and_then_has_the_right_sign():
    log = under_pi(np.full(300, -10.0), gain=-1.0, keep=False)
    with pytest.raises(dpc.DataError, match="initial_input"):
        dpc.tune(log, (0, 100))
    assert effect_of(dpc.identify(log, initial_input=40)).gain == pytest.approx(-1, rel=0.03)


def test_a_log_under_a_predictive_controller_is_feedback_and_is_not_exact():
    controller = dpc.tune(logged(step(20, 130), oven(step(20, 130)), 0.05), (0, 100), past=20)
    loop, rng, u, y = (
        dpc.RecedingHorizon(controller, initial_input=40),
        np.random.default_rng(0),
        [],
        [],
    )
    for _ in range(1000):
        y.append(50 + oven(np.subtract([*u, 0], 40))[-1] + rng.normal(0, 0.05))
        u.append(loop.step(y[-1], 50)[0])
    log = dpc.Trajectory(u, y, 1)
    report = dpc.report(log)
    assert report.feedback and not report.exact
    with pytest.raises(dpc.DataError, match="no test signal"):
        dpc.identify(log)


@pytest.mark.parametrize("keep", [False, True])
@pytest.mark.parametrize(("gain", "is_stable"), [(1, True), (2, True), (-1, False), (12, False)])
def test_the_old_controller_rules_out_the_plants_that_it_would_upset(gain, is_stable, keep):
    old = OldController.from_record(under_pi(CHANGES, keep=keep))
    path = replace(path_with_lags(0, 4, [20, 5]), numerator=np.array([gain]))
    assert old.stabilises([path]) == is_stable


def refinery(name, has_set_points):
    path = reference.FOLDER / "data" / "refinery" / f"{name}.txt"
    return dpc.read_log(path, 1, 2, time=0, set_points=3 if has_set_points else None)


@needs_reference
@pytest.mark.parametrize("has_set_points", [False, True])
@pytest.mark.parametrize("name", ["still_level_1", "still_level_2", "cycling_level"])
def test_a_refinerys_still_loops_are_refused_or_warned_of(name, has_set_points):
    with pytest.raises((dpc.DataError, dpc.DataWarning), match="follows from the outputs"):
        dpc.tune(refinery(name, has_set_points), (0, 100))


@needs_reference
@pytest.mark.thorough
@pytest.mark.parametrize("has_set_points", [False, True])
@pytest.mark.parametrize("loop", ["flow", "level"])
def test_two_days_of_a_refinerys_loop_agree(loop, has_set_points):
    logs = (refinery(f"{loop}_day_{day}", has_set_points) for day in (1, 2))
    one, two = (effect_of(dpc.identify(log)) for log in logs)
    assert one.integrates == two.integrates == (loop == "level")
    assert abs(one.gain - two.gain) < 2 * np.hypot(one.gain_error, two.gain_error) < one.gain / 2


@needs_reference
@pytest.mark.parametrize("has_set_points", [False, True])
def test_a_refinerys_sticking_valve_is_named(has_set_points):
    with pytest.warns(dpc.DataWarning, match=r"FIC20102\.MV has a backlash of [12]"):
        dpc.identify(refinery("sticky_flow", has_set_points))

"""The PID that a log was taken under is read off its set points."""

import control
import numpy as np
import pytest

import dpc
from dpc.identification.old_pid import fit_old_pid
from testbed import pids, reference
from tests.pid.test_pid import DT, OVEN
from tests.support.marks import needs_reference

SET_POINTS = np.repeat([60.0, 70, 60, 52], 150)


def logged(pid, set_points=SET_POINTS, **options):
    run = dpc.simulate(pid, OVEN, reference=set_points, noise=0.05, **options)
    y = run.outputs[0] + np.random.default_rng(0).normal(0, 0.05, (len(set_points), 1))[:, 0]
    names = ["heater"], ["temperature"]
    return dpc.Trajectory(
        run.inputs[0, 100:].round(1), y[100:].round(2), DT, *names, set_points[100:]
    )


def assert_is(fitted, pid):
    for name, value in pid.settings().items():
        assert fitted.settings()[name] == pytest.approx(value, rel=0.1), name


@pytest.mark.parametrize(
    "pid",
    [dpc.PID(1.5, 90, dt=DT), dpc.PID(2, 70, 18, 8, dt=DT), dpc.PID(3, dt=DT)],
    ids=repr,
)
def test_the_old_settings_are_found(pid):
    old = dpc.identify(logged(pid)).old_pid
    assert_is(old, pid)
    assert (old.dt, old.input_name, old.output_name) == (DT, "heater", "temperature")


def test_spells_at_a_limit_and_in_manual_do_not_bias_the_settings():
    pid = dpc.PID(2, 70, dt=DT, u_bounds=(25, 52))
    manual = np.full(len(SET_POINTS), np.nan)
    manual[380:430] = np.repeat([44, 36], 25)
    assert_is(dpc.identify(logged(pid, manual=manual)).old_pid, pid)


def test_a_log_whose_input_answers_the_row_before_gives_the_same_pid():
    pid = dpc.PID(1.5, 90, dt=DT)
    log = logged(pid)
    late = dpc.Trajectory(log.inputs[:, :-1], log.outputs[:, 1:], set_points=log.set_points[:, 1:])
    fitted = fit_old_pid([late], 0)
    assert (fitted.gain, fitted.integral_samples) == pytest.approx((1.5, 18), rel=0.05)


def test_a_log_that_is_far_slower_than_the_pid_still_gives_its_integral_action():
    pid, set_points = dpc.PID(0.15, 15, dt=0.5), np.repeat([0.0, 5, -5, 2.5], 2000)
    run = dpc.simulate(pid, control.tf(1.5, [2, 1]), reference=set_points, noise=0.1)
    y = run.outputs[0] + np.random.default_rng(0).normal(0, 0.1, len(set_points))
    fitted = fit_old_pid([dpc.Trajectory(run.inputs, y, 0.5, set_points=set_points)[::20]], 0)
    assert fitted.gain / (10 * fitted.integral_samples) == pytest.approx(0.01, rel=0.2)


def test_there_is_none_without_set_points_or_in_open_loop():
    log = logged(dpc.PID(1.5, 90, dt=DT))
    assert dpc.identify(dpc.Trajectory(log.inputs, log.outputs, DT)).old_pid is None
    manual = np.repeat(np.random.default_rng(1).uniform(30, 50, 60), 10)
    assert dpc.identify(logged(dpc.PID(1.5, 90, dt=DT), manual=manual)).old_pid is None


@needs_reference
@pytest.mark.parametrize("seed", range(3, 60, 12))
def test_a_random_loops_pi_is_found(seed):
    log, gain, integral_time = pids.logged_with_set_points(seed)
    fitted = fit_old_pid([log], 0)
    assert (fitted.gain, fitted.integral_samples) == pytest.approx((gain, integral_time), rel=0.1)


@needs_reference
def test_a_refinerys_flow_loop_has_the_same_pid_on_two_days():
    columns = [f"2111FIC10201.{name}" for name in ("MV", "PV", "SV")]
    folder = reference.FOLDER / "data" / "refinery"
    logs = (
        dpc.read_log(folder / f"flow_day_{day}.txt", *columns[:2], dt=10, set_points=columns[2])
        for day in (1, 2)
    )
    first, second = (fit_old_pid(log, 0) for log in logs)
    assert first.gain / first.integral_samples == pytest.approx(
        second.gain / second.integral_samples, rel=0.15
    )

"""`tune_pid` comes near the best PID for the true plant, within the limits that `tune` keeps."""

import control
import numpy as np
import pytest

import dpc
from testbed import pids
from tests.pid.test_pid import OVEN, oven_record
from tests.support import fleet
from tests.support.marks import needs_reference


def test_a_pid_from_a_record_keeps_its_limits_on_the_true_plant():
    pid = dpc.tune_pid(oven_record(), (0, 100), max_sensitivity=1.4, input_travel=0.1)
    assert 1.3 < pid.review(OVEN).sensitivity < 1.45
    run = dpc.simulate(pid, OVEN, reference=30, noise=0.05, steps=4000)
    assert 0.07 < np.abs(np.diff(run.inputs[0, 500:])).mean() < 0.12
    assert (pid.dt, pid.input_name, pid.output_name) == (5, "heater", "temperature")


def test_a_derivative_lowers_the_error_and_can_be_ruled_out():
    plant = dpc.identify(oven_record())
    pid, pi = (dpc.tune_pid(plant, (0, 100), derivative=x) for x in (True, False))
    assert pi.derivative_time == pi.filter_time == 0
    assert pid.review(OVEN).load_error < 0.7 * pi.review(OVEN).load_error


def test_the_result_does_not_depend_on_units_or_the_sign():
    record = oven_record()
    other = dpc.Trajectory(record.inputs / 100, 1e5 - 1e3 * record.outputs, 5)
    pid, scaled = dpc.tune_pid(record, (0, 100)), dpc.tune_pid(other, (0, 1))
    assert scaled.gain == pytest.approx(-1e-5 * pid.gain, rel=0.05)
    assert scaled.integral_time == pytest.approx(pid.integral_time, rel=0.05)


def test_a_pid_for_another_sample_time_and_for_a_continuous_model():
    assert dpc.tune_pid(oven_record(), (0, 100), sample_time=1).dt == 1
    level = control.tf(0.02, [10, 1, 0])
    assert dpc.tune_pid(level, (-1, 1), sample_time=2).review(level).sensitivity < 1.62


def test_an_unstable_plant_is_stabilised_and_a_peak_beyond_reach_is_named():
    plant = control.tf(0.1, [1, -1.1, 0, 0], 1)
    with pytest.warns(dpc.DataWarning, match="max_sensitivity=1.2 is out of reach"):
        pid = dpc.tune_pid(plant, (-50, 50), max_sensitivity=1.2)
    assert pid.review(plant).stable


def test_a_plant_that_no_pi_stabilises_gets_a_derivative_or_a_refusal():
    mass = control.c2d(control.tf(1, [1, 0, 0]), 0.1)
    assert dpc.tune_pid(mass, (-10, 10)).review(mass).sensitivity < 1.65
    with pytest.raises(dpc.DataError, match="No PI that was tried"):
        dpc.tune_pid(mass, (-10, 10), derivative=False)


def test_several_loops_are_refused():
    with pytest.raises(dpc.DataError, match="one input and one output"):
        dpc.tune_pid(control.ss(0.5, [[1, 1]], 1, 0, 1), (0, 1))


@needs_reference
@pytest.mark.parametrize("seed", [2, 14, 38, 44])  # 38 needs a heavy filter
def test_a_random_loops_pid_is_nearly_the_best_for_its_true_plant(seed):
    pid = dpc.tune_pid(fleet.identified(seed), (0, 100))
    peak, error_ratio = pids.against_the_best(pid, fleet.loop(seed))
    assert peak < 1.8 and error_ratio < 1.15

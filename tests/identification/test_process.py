"""Lags and dead times from the logs that people have, judged on the true plant."""

import pickle
import re
from functools import cache

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dpc
from testbed import reference
from testbed.compiling import EVALUATE, answers
from testbed.everyday import everyday_log
from testbed.processes import Process
from tests.support.marks import needs, needs_reference, sample

OVEN = control.tf(1.5, [3000, 130, 1])


def sampled(system, dt, dead_time=0):
    return control.c2d(system, dt) * control.tf(1, [1] + [0] * round(dead_time / dt), dt)


def log_of(plant, u, noise=0.05, rest=0):
    y = np.atleast_2d(control.forced_response(plant, inputs=np.subtract(u, rest)).outputs)
    return dpc.Trajectory(u, 20 + y + np.random.default_rng(0).normal(0, noise, y.shape), plant.dt)


STEP = log_of(sampled(OVEN, 5, 15), np.repeat([30.0, 50], [20, 130]), rest=30)


@cache
def from_step():
    return dpc.identify(STEP)


def assert_sound(controller, plant):
    review = controller.review(plant)
    assert review.sensitivity < 1.25 * controller.review().sensitivity < 2.2 and not review.slow


def test_one_step_gives_the_plant_and_a_controller_that_its_repr_rebuilds():
    identification = from_step()
    assert (
        identification.structure == "process"
        and abs(identification.gains - 1.5) < 4 * identification.gain_errors < 0.03
    )
    assert_allclose(identification.dead_times, 15, atol=2)
    assert_allclose(identification.rest[1], 20 + 1.5 * (identification.rest[0] - 30), atol=0.05)
    controller = dpc.tune(STEP, (0, 100))
    assert_sound(controller, sampled(OVEN, 5, 15))
    xi, rebuilt = STEP.window(controller.past), eval(repr(controller), vars(dpc).copy()).fit(STEP)
    for other in (rebuilt, pickle.loads(pickle.dumps(controller))):
        assert_allclose(
            other.solve(xi, 51, output=50).inputs, controller.solve(xi, 51, output=50).inputs
        )


@pytest.mark.parametrize("kind", [dpc.MPCController, dpc.ReducedDPCController])
@pytest.mark.parametrize(
    "options",
    [
        {"offset_free": True, "current_output": True},
        {"affine": True, "current_output": True, "terminal_cost": "lqr"},
        {"R": 0.1, "input_target": "steady"},
    ],
)
def test_a_controller_by_hand_and_its_law_hold_the_true_plant_at_a_set_point(kind, options):
    controller = kind(30, 20, R_rate=5, u_bounds=(0, 100), control_horizon=2, **options).fit(
        from_step()
    )
    runs = []
    for policy in (controller, controller.explicit(reference_bounds=(0, 100))):
        plant, x = control.ss(sampled(OVEN, 5, 15)), np.zeros(5)

        def oven(u, _, plant=plant, x=x):
            x[:] = plant.A @ x + plant.B @ (u - 30)
            return 20 + plant.C @ x

        runs.append(dpc.simulate(policy, oven, reference=35, steps=250, initial_input=30))
    assert abs(runs[0].outputs[0, -1] - 35) < 0.1
    assert_allclose(runs[1].inputs, runs[0].inputs, atol=1e-5)


@needs("gcc")
def test_the_solver_in_c_follows(tmp_path):
    controller = dpc.tune(from_step(), (0, 100), past=30)
    rows = np.array([np.r_[STEP[:k].window(30), 40, STEP.outputs[0, k]] for k in (30, 45, 99)])
    results = answers(tmp_path, controller, "double", EVALUATE, rows, reference=True)
    assert_allclose(
        results[:, 1],
        [controller.solve(x[:-2], 40, output=x[-1]).u[0] for x in rows],
        atol=1e-6,
    )


@pytest.mark.parametrize("dt", [3, 15])
def test_the_controller_may_have_another_sample_time(dt):
    controller = dpc.tune(from_step(), (0, 100), sample_time=dt)
    assert controller.layout.dt == dt
    assert_sound(controller, sampled(OVEN, dt, 15))


def test_a_continuous_model_takes_a_sample_time():
    assert_sound(dpc.tune(OVEN, (0, 100), sample_time=10, past=12), sampled(OVEN, 10))


def test_a_step_with_no_row_before_it_needs_initial_input():
    with pytest.raises(dpc.DataError, match="initial_input"):
        dpc.tune(STEP[20:], (0, 100))
    assert_sound(dpc.tune(STEP[20:], (0, 100), initial_input=30), sampled(OVEN, 5, 15))


def test_a_step_without_noise_and_one_that_is_sampled_far_too_fast():
    exact = log_of(sampled(OVEN, 5, 15), STEP.inputs[0], 0, 30)
    assert_sound(dpc.tune(exact, (0, 100)), sampled(OVEN, 5, 15))
    identification = dpc.identify(log_of(sampled(OVEN, 0.02), np.repeat([0.0, 20], [4000, 30_000])))
    assert_allclose(identification.gains, 1.5, rtol=0.01)
    advised = float(re.search(r"sample_time=([\d.]+)", identification.findings[-1].message)[1])
    assert_sound(dpc.tune(identification, (0, 100), sample_time=advised), sampled(OVEN, advised))


def test_a_long_dead_time_and_a_late_effect_are_found():
    lag, u = (
        control.tf(1, [8, 1]),
        dpc.excitation((-1, 1), past=9, horizon=9, samples=1500, hold=5)[0],
    )
    assert dpc.report(log_of(sampled(lag, 1, 100), u)).dead_time.tolist() == [[101]]
    identification = dpc.identify(log_of(sampled(lag, 1) + 0.5 * sampled(lag, 1, 80), u))
    assert_allclose(identification.gains, 1.5, rtol=0.02)
    assert "comes after 80" in str(identification) or "comes after 79.9" in str(identification)


def test_a_disturbance_that_acts_at_once_does_not_cost_the_current_output():
    plant = control.ss(0.9, [[0.1, 0.02]], 1, [[0, 0.5]], 1)
    u = dpc.excitation((-1, 1), past=9, horizon=9, samples=500, hold=5, inputs=2)
    controller = dpc.tune(log_of(plant, u, 0.01), (-5, 5), disturbances=[1], past=12)
    assert controller.current_output
    assert_sound(controller, plant)


@pytest.mark.parametrize(
    ("record", "options", "error", "message"),
    [
        (log_of(0 * sampled(OVEN, 5), STEP.inputs[0]), {}, dpc.DataError, "Record"),
        (STEP, {"estimator": "process", "order": 2}, ValueError, "order"),
        (STEP, {"sample_time": -1}, ValueError, "sample_time"),
        (OVEN, {"sample_time": 5, "initial_input": 3}, dpc.DataError, "initial_input"),
        (tuple(np.random.default_rng(0).normal(size=(2, 7, 99))), {}, dpc.LimitError, "7 inputs"),
    ],
)
def test_what_cannot_be_tuned_is_refused(record, options, error, message):
    with pytest.raises(error, match=message):
        dpc.tune(record, (0, 100), **options)


@pytest.mark.parametrize("seed", sample(range(63), 1, 3, 4, 5, 6, 7))
def test_the_claimed_peak_is_near_the_truth_on_everyday_logs(seed):
    _, plant, log = everyday_log(seed)
    assert_sound(dpc.tune(log, (0, 100)), plant)


@needs_reference
@pytest.mark.parametrize("place", sample(range(8), 1, 5))
@pytest.mark.parametrize("kind", ["one_step", "bumps", "under_pi"])
def test_a_weak_log_beats_the_best_pid_or_comes_near(kind, place):
    case = list(reference.cases("processes").values())[place]
    process = Process(case)
    controller = dpc.tune(getattr(process, kind)(2), (0, 100), input_noise=10 * case["noise"])
    peak, load, _ = process.judge_controller(controller)
    assert peak <= 2 and load <= 1.2 * case["best_pid"]

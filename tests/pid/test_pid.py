"""A PID is the formula of its docstring, and is judged as a predictive controller is."""

import pickle

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dpc

DT = 5
OVEN = control.c2d(control.tf(1.5, [3000, 130, 1]), DT) * control.tf(1, [1, 0, 0], DT)
PIDS = [
    dpc.PID(1.5, dt=DT),
    dpc.PID(1.5, 90, dt=DT),
    dpc.PID(2, 70, 18, 4, dt=DT),
    dpc.PID(2, derivative_time=10, filter_time=6, dt=DT),
]


def formula(pid):
    """From the set point, and from minus the reading."""
    s = control.tf([1, -1], [DT, 0], DT)
    from_r = 1 + 1 / (pid.integral_time * s) if np.isfinite(pid.integral_time) else 1 + 0 * s
    filtered = pid.gain / (pid.filter_time * s + 1)
    return filtered * from_r, filtered * (from_r + pid.derivative_time * s)


def oven_record(seed=0):
    u = np.repeat([30.0, 50, 30], [30, 120, 120])
    y = 105 + control.forced_response(OVEN, inputs=u - 30).outputs
    y += np.random.default_rng(seed).normal(0, 0.05, len(u))
    return dpc.Trajectory(u, y, DT, ["heater"], ["temperature"])


@pytest.mark.parametrize("pid", PIDS, ids=repr)
def test_the_linear_part_is_the_formula(pid):
    from_r, from_y = formula(pid)
    for z in np.exp(1j * np.array([0.01, 0.4, 2.5])):
        assert_allclose(pid.linear_part()(z)[0], [-from_y(z), from_r(z)], rtol=1e-9)


@pytest.mark.parametrize("pid", PIDS, ids=repr)
def test_a_simulation_and_the_block_follow_the_formula(pid):
    from_r, from_y = formula(pid)
    loop = control.feedback(control.ss(OVEN), control.ss(from_y)) * control.ss(from_r)
    expected = control.forced_response(loop, inputs=np.ones(80)).outputs
    assert_allclose(dpc.simulate(pid, OVEN, reference=1, steps=80).outputs[0], expected, atol=1e-8)
    blocks = [control.ss(OVEN), pid.to_iosystem(reference=True)]
    system = control.interconnect(blocks, inplist="r[0]", outlist="y[0]")
    response = control.input_output_response(system, DT * np.arange(80), 1)
    assert_allclose(response.outputs, expected, atol=1e-8)


@pytest.mark.parametrize("pid", PIDS[1:3], ids=repr)
def test_the_review_has_the_peak_and_the_load_error_of_the_loop(pid):
    feedback = formula(pid)[1]
    z = np.exp(1j * np.geomspace(1e-3, np.pi, 4000))
    review = pid.review(OVEN)
    assert review.sensitivity == pytest.approx(np.abs(1 / (1 + OVEN(z) * feedback(z))).max(), 1e-3)
    run = dpc.simulate(pid, OVEN, reference=0, load=1, steps=1500)
    assert review.load_error.item() == pytest.approx(DT * np.abs(run.outputs).sum(), 1e-3)
    assert not review.slow and review.remedies == ()


def test_the_reviews_travel_is_that_of_a_noisy_simulation():
    plant = dpc.identify(oven_record())
    run = dpc.simulate(PIDS[2], plant, reference=plant.rest[1], noise=plant.noise, steps=5000)
    review = PIDS[2].review(plant)
    assert np.abs(np.diff(run.inputs)).mean() == pytest.approx(review.travel.item(), rel=0.05)
    assert plant.noise.item() == pytest.approx(0.05, rel=0.15)
    assert "heater travels" in str(review) and review.plot()


def test_a_pid_of_the_wrong_sign_is_called_unstable():
    review = dpc.PID(-1.5, 90, dt=DT).review(control.tf(1.5, [3000, 130, 1]))
    assert not review.stable and "tune_pid" in str(review)


def test_nothing_winds_up_while_the_set_point_is_beyond_reach():
    pid = dpc.PID(2, 70, 18, 4, dt=DT, u_bounds=(0, 10))
    short, long = (
        dpc.simulate(pid, OVEN, reference=np.repeat([50, 5], [samples, 200])).inputs[0]
        for samples in (400, 4000)
    )
    assert long.max() == 10 and long[4003] < 1
    assert_allclose(long[-200:], short[-200:], atol=1e-3)


def test_leaving_manual_makes_no_bump():
    manual = np.repeat([4, np.nan], [300, 50])
    u = dpc.simulate(PIDS[1], OVEN, reference=7, manual=manual).inputs[0]
    assert np.all(u[:300] == 4) and abs(u[300] - 4) < 0.1


def test_a_pid_meets_the_model_of_a_controller_with_a_measured_disturbance():
    plant = control.ss(0.9, [[0.05, 0.1]], 1, 0, 1, inputs=["feed", "valve"], outputs="level")
    controller = dpc.MPCController(10, 2, R_rate=1, disturbances="feed").fit(plant)
    run = dpc.simulate(dpc.PID(2, 10, dt=1), controller, reference=0, disturbance=[0, 1], steps=200)
    assert run.inputs[0, -1] == pytest.approx(-0.5, abs=1e-4)


def test_each_form_of_the_settings_is_the_same_controller():
    pid = dpc.PID(-2, 600, 60, 6, dt=DT, u_bounds=(4, 20))
    s = 0.3j  # a minute
    ideal, series, parallel = (pid.settings(x, "min") for x in ("ideal", "series", "parallel"))
    expected = -2 * (1 + 1 / (10 * s) + s)
    assert ideal == {"gain": -2, "integral_time": 10, "derivative_time": 1, "filter_time": 0.1}
    K, Ti, Td, _ = series.values()
    assert K * (1 + 1 / (Ti * s)) * (1 + Td * s) == pytest.approx(expected)
    Kp, Ki, Kd, _ = parallel.values()
    assert Kp + Ki / s + Kd * s == pytest.approx(expected)
    # 1 % of the span is 2 units, which move the input by 4 mA, or 25 % of its range.
    with_span = pid.settings(span=(50, 250))
    assert (with_span["gain_percent"], with_span["proportional_band"]) == (-25, 4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dpc.PID(0, dt=1), "gain must be"),
        (lambda: dpc.PID(1, -3, dt=1), "integral_time must be"),
        (lambda: dpc.PID(1, 3, np.nan, dt=1), "derivative_time must be"),
        (lambda: dpc.PID(1, dt=1, u_bounds=(5, 1)), "u_bounds is empty"),
        (lambda: dpc.PID(1, 3, 1, dt=1).settings("series"), "no series form"),
        (lambda: PIDS[1].settings("isa"), "form must be"),
        (lambda: PIDS[1].settings(span=-1), "span must be"),
        (lambda: dpc.PID(1, dt=1).review(OVEN), "sample time"),
        (lambda: PIDS[1].review(control.ss(0.5, [[1, 1]], 1, 0, DT)), "one input and one output"),
        (lambda: dpc.simulate(PIDS[1], reference=1), "pass plant"),
        (lambda: dpc.simulate(PIDS[1], OVEN, reference=1, y_bounds=(0, 1)), "takes no y_bounds"),
        (lambda: dpc.simulate(PIDS[1], OVEN, reference=1, preview=True), "only present values"),
        (lambda: dpc.simulate(PIDS[1], OVEN, reference=np.nan), "NaN"),
    ],
)
def test_bad_input_is_refused_with_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_pid_is_rebuilt_by_its_repr_and_by_a_pickle():
    pid = dpc.PID(2, 70, 18, 4, dt=DT, u_bounds=(0, np.inf), input_name="heater")
    assert eval(repr(pid), vars(dpc)) == pid == pickle.loads(pickle.dumps(pid))

"""A tuned loop holds in service: with noise, at its limits, and with a calm valve."""

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dpc
from dpc.tuning import acceptance
from testbed import reference
from testbed.compiling import compiled_loop
from tests.support.marks import needs, needs_reference, sample
from tests.support.service import (
    JACKET,
    MIXER,
    OVEN,
    TANK,
    bump_test,
    identified,
    path,
    plant_of,
    served,
    started,
    tuned,
)
from tests.support.steps import logged


def at_rest(controller, plant, reference, samples=1500, **given):
    loop = started(controller)
    u, y = served(lambda k, y: loop.step(y, reference, **given), plant, samples)
    return u[:, samples // 3 :], y[:, samples // 3 :]


@pytest.mark.parametrize("travel", [None, 0.1])
def test_the_valve_travels_as_the_review_says_and_no_further_than_allowed(travel):
    controller = tuned(OVEN, input_travel=travel) if travel else tuned(OVEN)
    u, _ = at_rest(controller, OVEN, 50)
    review = controller.review()
    assert np.abs(np.diff(u)).mean() == pytest.approx(review.travel[0], rel=0.15)
    assert review.travel[0] < 1.02 * (travel or 0.4)
    assert f"{float(f'{3600 * review.travel[0]:.2g}'):.0f} an hour" in str(review)


def test_a_given_input_noise_is_not_undone_by_the_default_travel():
    assert tuned(OVEN, input_noise=2).review().travel[0] > 0.8


def test_travel_needs_the_design_for_loads():
    with pytest.raises(ValueError, match="input_travel limits the design"):
        dpc.MPCController(10, 4, R_rate=1, input_travel=0.1)
    with pytest.raises(ValueError, match="input_travel"):
        dpc.tune(TANK, (0, 100), Q=0, y_bounds=(-5, 5), input_travel=0.1)


def test_the_plan_s_predictions_stay_within_ten_times_the_sensor_s_noise():
    controller = tuned(OVEN, settling_time=200)
    loop, ends = started(controller), []

    def step(k, y):
        ends.append(controller.solve(loop.window, 50, output=y).outputs[0])
        return loop.step(y, 50)

    served(step, OVEN, 300)
    assert np.std(ends, axis=0).max() < 10 * 0.05


def test_the_predictions_are_those_of_the_planned_inputs_on_the_true_plant():
    controller = dpc.tune(OVEN, (-50, 50))
    u = np.random.default_rng(0).normal(size=controller.past)
    y = control.forced_response(OVEN, inputs=np.append(u, 0)).outputs
    plan = controller.solve(np.append(u, y[:-1]), 3, output=y[-1])
    later = control.forced_response(OVEN, inputs=np.append(u, plan.inputs)).outputs[len(u) :]
    assert_allclose(plan.outputs[0], later, atol=1e-6)


def test_a_set_point_near_a_limit_is_reached_with_noise():
    plant = plant_of([[control.c2d(control.tf([-15, 1], [160, 28, 1]), 1)]])
    _, y = at_rest(tuned(plant, y_bounds=(45, 70)), plant, 69.3)
    assert abs(y.mean() - 69.3) < 0.1


@pytest.mark.parametrize("prices", [(3, 1), (3000, 1000), (0.03, 0.01)])
def test_prices_of_any_size_rank_below_the_set_point_and_shut_one_input(prices):
    u, y = at_rest(tuned(JACKET, prices=(3, 1)), JACKET, 56, 900, prices=prices)
    assert abs(y.mean() - 56) < 0.15 and u[1].mean() < 1


def test_the_review_judges_the_loop_that_is_left_with_an_input_held():
    controller = tuned(JACKET, prices=(3, 1))
    loop = started(controller)

    def step(k, y):  # a sine on the reading shows the sensitivity at one frequency
        return loop.step(y + 0.1 * np.sin(angle * k), 50, manual=[np.nan, 40])

    sizes = []
    for angle in np.linspace(0.1, 0.7, 13):
        _, y = served(step, JACKET, 400, noise=0)
        k = np.arange(200, 400)
        read = y[0, 200:] - 50 + 0.1 * np.sin(angle * k)
        waves = np.c_[np.sin(angle * k), np.cos(angle * k)]
        sizes.append(np.linalg.norm(np.linalg.lstsq(waves, read, rcond=None)[0]) / 0.1)
        loop = started(controller)
    printed = str(controller.review(JACKET)).split("With u[1] shut or wide open")[1]
    assert max(sizes) == pytest.approx(float(printed.split()[5].rstrip(".")), rel=0.06)
    assert max(sizes) < 1.75


@pytest.mark.parametrize("manual", [[np.nan, 40], [40, np.nan]])
def test_the_other_loop_stays_calm_with_an_input_in_manual(manual):
    controller = tuned(MIXER, priorities=(1, 2))
    u, y = at_rest(controller, MIXER, [53, 50], 900, manual=manual)
    assert abs(y[0].mean() - 53) < 0.1 and np.abs(np.diff(u)).mean(axis=1).max() < 1.5
    assert str(controller.review()).count("in manual, the sensitivity peaks") == 2


@pytest.mark.parametrize("lag", [0.3, 1, 2])
def test_the_peak_is_met_on_a_lag_of_about_one_sample(lag):
    plant = plant_of([[path(1, (lag,))]])
    assert dpc.tune(plant, (0, 100)).review().sensitivity < 1.7


@pytest.mark.parametrize(("by_input", "by_output"), [(1e6, 1e-9), (-0.37, 31)])
def test_units_and_a_reversed_valve_give_the_same_loop(by_input, by_output):
    log = bump_test(OVEN)
    other = dpc.Trajectory(by_input * log.inputs + 1000, by_output * log.outputs, 1)
    controller = dpc.tune(other, sorted((1000, 1000 + 100 * by_input)))
    points = np.exp(1j * np.geomspace(0.01, 3, 20))
    expected = tuned(OVEN).linear_part()[0, 0](points) * by_input / by_output
    assert_allclose(controller.linear_part()[0, 0](points), expected, rtol=0.05)


def test_slow_lags_on_several_inputs_get_a_longer_window():
    plant = plant_of([[path(1.2, (14, 7, 3), 1), path(-0.5, (35,), 5)]])
    controller = tuned(plant, prices=(3, 1))
    assert controller.past > 30 and controller.review(plant).sensitivity < 1.75


def test_each_output_settles_in_its_own_time():
    settling = dpc.tune(MIXER, (-50, 50), settling_time=[25, 120]).review().settling_time
    assert_allclose(settling, [25, 120], rtol=0.3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"settling_time": [10, 20, 30]}, "settling_time"),
        ({"settling_time": [np.nan, np.nan]}, "must be a positive time"),
        ({"settling_time": [10, -1]}, "must be a positive time"),
        ({"settling_time": [10, 20], "Q": [1, 5]}, "met by choosing Q"),
        ({"settling_time": [10, 20], "Q": [1, 0]}, "Write NaN"),
        ({"largest_load": 5}, "Give Q=0 too"),
        ({"largest_load": 5, "Q": 0, "y_bounds": (None, 5)}, "needs a band"),
        ({"largest_load": 5, "Q": 0, "y_bounds": (-5, 5), "horizon": 50}, "only one of the two"),
        ({"largest_load": 5, "Q": 0, "y_bounds": (-5, 5), "max_sensitivity": 2}, "no effect"),
        ({"largest_load": -5, "Q": 0, "y_bounds": (-5, 5)}, "must be positive"),
    ],
)
def test_wishes_that_cannot_be_met_together_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        dpc.tune(MIXER, (-50, 50), **options)


def test_a_settling_time_out_of_reach_names_the_limits_that_were_kept():
    with pytest.warns(dpc.DataWarning, match="settling_time=3 .* input_travel, which were kept"):
        dpc.tune(identified(OVEN), (0, 100), settling_time=3, input_travel=0.05)


@pytest.mark.parametrize("load", [12, 30])
def test_a_surge_tank_uses_its_whole_band_for_the_largest_load(load):
    controller = dpc.tune(identified(TANK), (0, 100), Q=0, y_bounds=(20, 80), largest_load=load)
    loop = started(controller)
    _, y = served(lambda k, y: loop.step(y) + load, TANK, 3 * controller.horizon)
    assert 73 < y.max() < 80 and abs(y[0, -1] - 50) < 5


@pytest.mark.parametrize(
    ("options", "bounds"),
    [({"largest_load": 45}, "u_bounds"), ({"largest_load": 20, "du_bounds": (-0.1, 0.1)}, "du_b")],
)
def test_a_load_that_the_valve_cannot_hold_is_warned_of(options, bounds):
    with pytest.warns(dpc.DataWarning, match=f"cannot be held within y_bounds.*\\. {bounds}"):
        dpc.tune(identified(TANK), (0, 100), Q=0, y_bounds=(30, 70), **options)


def test_an_unstable_plant_with_a_slow_valve_is_not_returned_in_silence():
    plant = control.c2d(control.tf(1, [25, -1]), 1)
    with pytest.warns(dpc.DataWarning, match="runs away"):
        dpc.tune(plant, (-5, 5), du_bounds=(-0.01, 0.01), horizon=40)


def test_the_acceptance_run_calms_a_loop_whose_shut_valve_rectifies_noise(monkeypatch):
    plant = plant_of([[path(0.9, (15, 6, 2), 3), path(-0.85, (17,), 1)]])
    identification = dpc.identify(bump_test(plant, noise=0.08, size=0.4))

    def offset():
        loop = started(dpc.tune(identification, (0, 100), prices=[3, 1]))
        return abs(served(lambda k, y: loop.step(y, 56), plant, 1500, 0.08)[1][0, 500:].mean() - 56)

    mended = offset()
    monkeypatch.setattr(acceptance, "CALMER_SHARES", ())
    monkeypatch.setattr(acceptance, "NOTABLE_OFFSET", np.inf)
    assert mended < min(0.75 * offset(), 0.15)


def test_a_small_quick_valve_beside_a_slow_one_is_not_called_oversampled():
    plant = plant_of([[path(0.25, (1.6,), 1), path(1.7, (70, 40, 14), 9)]])
    assert not dpc.identify(bump_test(plant, hold=400)).findings


def test_a_level_with_a_drifting_load_is_an_integrator():
    rng = np.random.default_rng(3)
    plant = plant_of([[path(-0.008, (14,), 2, True), path(-0.022, (16,), 4, True)]])
    u = 8 * np.kron(np.eye(2), [0, 1, 0, -1, 0]).repeat(40, axis=1)
    for _ in range(4):
        drift = np.cumsum(rng.normal(0, 0.02, u.shape), axis=1)
        y = control.forced_response(plant, inputs=u + drift, squeeze=False).outputs
        effects = dpc.identify(logged(u, y, 0.06)).effects.values()
        assert all(effect.integrates for effect in effects)


@needs_reference
@pytest.mark.parametrize("seed", sample(range(12), 1, 2, 5, 6, 10))
def test_a_random_job_serves_well(seed):
    service = reference.module("service")
    result = service.Job(seed).tried()
    assert service.is_good(result), result


@needs_reference
@needs("gcc")
@pytest.mark.parametrize("seed", sample([1, 2, 4, 5, 6, 7, 8, 10, 11, 12, 33], 0, 3))
def test_c_in_float_follows_python_on_a_job_with_noise_and_lost_readings(seed, tmp_path):
    job = reference.module("service").Job(seed)
    controller = dpc.tune(job.log, (0, 100), **job.options)
    # Priorities beside output limits need more digits than float has, and to_c says so.
    dtype = "double" if "priorities" in job.options else "float"
    in_c = compiled_loop(tmp_path, controller, dtype, job.u0, bridge=2, coast=30)
    loop = dpc.RecedingHorizon(controller, initial_input=job.u0, bridge=2, coast=30)

    def with_lost_readings(step):
        def given(k, y):
            is_lost = k % 97 == 96 or 500 <= k < 520
            return step(np.where(is_lost, np.nan, y), np.where(k >= 300, [56, 50], 50)[: len(y)])

        job.rng = np.random.default_rng(0)
        return job.run(given, 900)

    u, y, _ = with_lost_readings(loop.step)
    u_in_c, y_in_c, _ = with_lost_readings(lambda y, wanted: in_c(y, wanted)[0])
    # Readings are rounded, so the two runs soon have different noise of that size.
    assert np.abs(y_in_c - y).max() < 0.1 and np.abs(u_in_c - u).mean() < 0.1

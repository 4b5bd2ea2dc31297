"""`tune` keeps the limits that it is given, on the true plant."""

from dataclasses import replace
from functools import cache

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dpc
from testbed import reference
from testbed.avr import ram_on_avr, sizes_on_avr
from testbed.compiling import compiled_loop
from testbed.nonlinear import PLANTS
from testbed.plants import lags, simulate
from tests.support.marks import needs, needs_reference, sample

FURNACE = lags([[1], [2]], [[20], [6]], [[3], [1]])
MOST = {"passed": 0.02, "stays": 0.002, "missed": 0.05, "noise": 0.02}


def log_of(plant, noise, samples=800):
    """About zero, with moves of 5."""
    rng = np.random.default_rng(0)
    u = rng.choice([-5.0, 5.0], (plant.ninputs, samples // 10)).repeat(10, axis=1)
    y = simulate(plant, u)[0]
    return dpc.Trajectory(u, y + rng.normal(0, noise, y.shape), 1)


@cache
def furnace():
    return dpc.tune(log_of(FURNACE, 0.05), (-40, 60), Q=[1, 0], y_bounds=(None, [np.inf, 30]))


@pytest.mark.parametrize(("wanted", "reached"), [(10, 10), (40, 14.9)])
def test_a_quick_output_keeps_its_limit_whether_or_not_the_set_point_is_in_reach(wanted, reached):
    run = dpc.simulate(furnace(), FURNACE, reference=[wanted, np.nan], noise=0.05, steps=400)
    assert run.violation < 0.3 and run.inputs[0, 250:].std() < 1.5
    assert run.outputs[0, 250:].mean() == pytest.approx(reached, abs=0.4)


def test_the_review_at_the_limits_is_what_the_true_plant_does():
    found = furnace().review().at_limits
    run = dpc.simulate(furnace(), FURNACE, reference=found.reference)
    assert_allclose(found.swing, np.ptp(run.outputs, axis=1), rtol=0.03)
    assert found.passed[1] == pytest.approx(run.violation, abs=0.3)
    assert "y[1] ≤ 30" in found.gives_way[0] and found.gives_way[0] in str(furnace().review())


def test_a_slow_valve_brakes_in_time_and_the_review_knows_a_controller_that_does_not():
    tank = lags(0.02, np.inf, 2)
    controller = dpc.tune(log_of(tank, 0.05), (-50, 50), du_bounds=(-0.5, 0.5))
    short = controller.replace(horizon=8, control_horizon=None, terminal_cost=None)
    for own, least, most in (controller, 0, 0.1), (short, 0.3, np.inf):
        found = own.review().at_limits
        step = found.reference[0, 0] - own.identification.rest[1][0]
        run = dpc.simulate(own, tank, reference=step, steps=1500)
        assert least <= run.outputs.max() / step - 1 < most
        assert least <= found.overshoot[0] < most


@pytest.mark.thorough
def test_a_heater_and_a_cooler_with_prices_are_not_open_together_and_bear_wrong_gains():
    plant = lags([[0.8, -0.5]], [[30, 15]], [[3, 2]])
    controller = dpc.tune(log_of(plant, 0.03), (0, 100), prices=[1, 1])
    for wanted, u in (20, [25, 0]), (-20, [0, 40]):
        run = dpc.simulate(controller, plant, reference=wanted, steps=500)
        assert_allclose(run.inputs[:, -1], u, atol=0.5)
    errors = [np.diag([a, b]) for a in (0.8, 1.2) for b in (0.8, 1.2)]
    peak = max(controller.review(plant * x).sensitivity for x in errors)
    assert (
        controller.review(plant).worst_sensitivity == pytest.approx(peak, rel=0.03) and peak < 3.5
    )


def test_a_small_quick_valve_returns_to_its_target_and_the_large_one_takes_over():
    plant = lags([[0.2, 1.5]], [[3, 25]], [[0, 4]])
    controller = dpc.tune(log_of(plant, 0.02), (-50, 50), input_target=[10, np.nan])
    run = dpc.simulate(controller, plant, reference=17, steps=400)
    assert_allclose(run.inputs[:, -1], [10, 10], atol=0.05)
    with pytest.raises(ValueError, match="input_target"):
        dpc.tune(lags(1, 5), (-5, 5), input_target=1)


@pytest.mark.parametrize(("gain", "delay", "load"), [(0.02, 1, 35), (0.1, 4, 12)])
def test_a_surge_tank_uses_its_band_and_returns_to_the_middle(gain, delay, load):
    tank = lags(gain, np.inf, delay)
    controller = dpc.tune(log_of(tank, 0.1), (-50, 50), Q=0, y_bounds=(-30, 30))
    run = dpc.simulate(controller, tank, reference=np.nan, load=load, noise=0.1, steps=1500)
    assert 20 < run.outputs.max() < 30.3 and abs(run.outputs[0, -1]) < 2
    # The proportional controller that just keeps the band moves so fast.
    assert np.abs(np.diff(run.inputs)).max() < 1.5 * gain * load**2 / 30


@pytest.mark.slow
def test_a_priced_band_keeps_offset_free_where_a_lasting_load_would_break_it():
    plant = lags(1, 30, 2)
    controller = dpc.tune(log_of(plant, 0.05), (-40, 40), Q=0, y_bounds=(-5, 5), prices=1)
    run = dpc.simulate(controller, plant, reference=np.nan, load=[0] * 100 + [-15], steps=400)
    assert controller.offset_free and -5 < run.outputs[0, -50:].min() < -4.5


@pytest.mark.thorough
def test_a_schedule_stops_at_a_bound():
    plant = PLANTS["cone"]
    log = plant.log(0)
    low, limit, high = np.percentile(log.outputs, [30, 60, 90])
    controller = dpc.tune(log, plant.u_bounds, y_bounds=(None, limit), progress=False)
    run = dpc.simulate(controller, reference=np.repeat([low, high], 300))
    assert isinstance(controller, dpc.ScheduledController) and controller.has_target
    assert run.violation < 0.01 * limit and run.outputs[0, -1] > 0.95 * limit


@needs("simavr")
def test_a_loop_with_an_output_limit_fits_an_atmega328p(tmp_path):
    controller = dpc.tune(log_of(lags(1.5, 24, 4), 0.05), (-40, 60), y_bounds=(None, 30))
    controller.to_c(tmp_path, "law", "float", reference=True)
    assert sizes_on_avr(tmp_path)[0] < 20_000 and 500 < ram_on_avr(tmp_path) < 1800


@needs("gcc")
@needs_reference
@pytest.mark.filterwarnings("ignore:max_sensitivity=1.6 holds")
@pytest.mark.parametrize(
    "name", sample(["oven", "furnace", "column", "fractionator", "boilers"], 0, 4)
)
def test_the_jobs_hold_in_python_in_float_and_with_wrong_gains(name, tmp_path):
    job = reference.module("units").JOBS[name]
    controller = dpc.tune(job.unit.record(0, "bumps"), **job.options)
    in_c = compiled_loop(tmp_path, controller, "float", job.unit.u0)
    for found in job.judge_controller(controller), job.judge(lambda y, r: in_c(y, r)[0]):
        assert all(found[x] <= MOST[x] for x in MOST), found
    for error in 0.85, 1.15:
        found = replace(job, error=error).judge_controller(controller)
        assert all(found[x] <= MOST[x] for x in ("stays", "missed")), found


@pytest.mark.slow
@needs_reference
def test_the_columns_first_loop_holds_with_a_lost_sensor_or_a_manual_input():
    job, rng = reference.module("units").JOBS["column"], np.random.default_rng(0)
    controller = dpc.tune(job.unit.record(0), **job.options)
    for sensor, manual in (np.nan, np.nan), (1, 0.1):
        loop = dpc.RecedingHorizon(controller, np.zeros(4 * controller.past), coast=1000)
        advance, outputs = job.unit.running(), [np.zeros(2)]
        for _ in range(600):
            y = (outputs[-1] + rng.normal(0, 0.02, 2)) * [1, sensor]
            outputs.append(advance(loop.step(y, [1, 0.5], manual=[np.nan, manual]) + 0.03))
        assert np.mean(outputs[-200:], axis=0)[0] == pytest.approx(1, abs=0.02)


@pytest.mark.thorough
@needs_reference
def test_a_building_costs_little_more_than_with_all_of_the_future_known():
    building = reference.module("building").Building()
    cost, outside = building.judge_controller(dpc.tune(building.record(0), **building.options()))
    assert cost <= 1.15 * building.least_cost() and outside <= 2


def test_a_level_that_arrives_late_is_not_taken_for_a_shaking_valve():
    """A boiler's drum: the limit on its pressure slows the fall of its level."""
    moves = 8.0 * np.kron(np.eye(2), [0, 1, 0, -1, 0]).repeat(50, axis=1)
    drum = control.ss(np.diag([1, 0.9]), [[0.02, -0.012], [-0.003, 0.012]], np.eye(2), 0, 2)
    delayed = np.pad(moves, [(0, 0), (2, 0)])[:, :-2]
    noise = np.random.default_rng(1).normal(0, [0.05, 0.01], (500, 2)).T
    y = control.forced_response(drum, U=delayed).outputs + np.array([[50], [10]]) + noise
    log = dpc.Trajectory(50 + moves, y, 2, ["feed", "fuel"], ["level", "pressure"])
    y_bounds = -np.inf, [np.inf, 12]
    controller = dpc.tune(log, (0, 100), integrating=["level"], y_bounds=y_bounds)
    assert controller.review().at_limits.shaking.max() < 2

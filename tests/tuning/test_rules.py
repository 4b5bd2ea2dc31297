"""Each special rule of `tune`, on a plant where the controller is worse without it."""

import control
import numpy as np
import pytest

import dpc
from dpc.design import load_design
from testbed import reference
from testbed.nonlinear import PLANTS as NONLINEAR
from testbed.plants import lags, simulate
from testbed.rigs import rig_named
from tests.support import fleet
from tests.support.marks import needs_reference

pytestmark = pytest.mark.thorough


@needs_reference
@pytest.mark.parametrize(
    ("seed", "peak", "load_error"),
    [
        pytest.param(45, 2, 23, id="the effort is searched and refined by a parabola"),
        pytest.param(86, 2, 12, id="a short horizon with a terminal cost is tried"),
        pytest.param(225, 1.9, np.inf, id="half the horizon with a terminal cost is tried"),
        pytest.param(79, 1.8, 55, id="the first effort allows for an inverse response"),
    ],
)
def test_the_loop_is_good_on_the_true_plant(seed, peak, load_error):
    true_peak, true_error = fleet.on_the_true_plant(seed)
    assert true_peak < peak and true_error < load_error
    assert fleet.tuned(seed)[1] == []


@needs_reference
@pytest.mark.parametrize(
    ("seed", "allowed"),
    [
        pytest.param(97, 0.08, id="overshoot counts in the score"),
        pytest.param(38, 0.07, id="a weight on the input damps the loop"),
    ],
)
def test_a_set_point_is_reached_with_little_overshoot(seed, allowed):
    assert fleet.tuned(seed)[0].review().overshoot[0] < allowed


@needs_reference
def test_a_new_set_point_kicks_the_input_at_most_twice_as_hard_as_a_reading_does():
    feedback = fleet.tuned(31)[0].linear_part()
    kicks = [np.abs(simulate(feedback, np.outer(step, np.ones(2)))[0]).max() for step in np.eye(2)]
    assert kicks[1] < 2.2 * kicks[0]


def test_a_quick_plant_gets_a_short_window():
    assert dpc.tune(lags(1, 3, 1), (-50, 50)).past < 30


@needs_reference
def test_a_longer_window_is_tried_where_a_limit_is_missed():
    job = reference.module("units").JOBS["furnace"]
    assert dpc.tune(job.unit.record(0, "bumps"), **job.options).past > 30  # and with no warning


@needs_reference
@pytest.mark.filterwarnings("ignore:(max_sensitivity|input_noise)")
def test_the_next_best_design_is_reviewed_if_the_best_is_not_trusted():
    rig = rig_named("cart_closed")
    u, y = rig.record(0)
    controller = dpc.tune((u, y), np.array([-5, 5]) * np.abs(u).max())
    assert controller.review(control.ss(rig.system(), dt=True)).stable


@pytest.fixture
def designs(monkeypatch):
    """The problems of all designs for loads that are made."""
    made, solve = [], load_design.best_rejection
    monkeypatch.setattr(load_design, "best_rejection", lambda *x: made.append(x) or solve(*x))
    return made


@needs_reference
def test_two_loops_that_keep_their_limits_take_one_design_and_beat_two_pids(designs):
    units = reference.module("units")
    controller = dpc.tune(units.COLUMN.record(0, "bumps"), (-0.5, 0.5), input_travel=None)
    peak, load_error, _ = units.COLUMN.judge_controller(controller)
    assert len(designs) == 1 and peak < 1.7 and load_error < 0.75 * units.BEST_PIDS["column"]


def test_a_set_point_is_answered_quickly_although_loads_do_not_need_that():
    assert dpc.tune(lags(1, 20, 2), (-50, 50)).review().settling_time[0] < 15


@pytest.mark.filterwarnings("ignore:(max_sensitivity|input_noise)")
def test_no_bolder_design_is_tried_once_the_first_passes_a_limit(designs):
    dpc.tune(lags(1, 10, 3), (-50, 50), input_noise=0.003, past=12)
    gains = [np.abs(problem.controller.y).sum() for problem in designs]
    assert len(gains) > 1 and max(gains) == gains[0]


def test_other_efforts_are_tried_where_the_first_gives_no_stable_loop():
    plant = control.tf(0.05, [1, -1.05], 1)
    controller = dpc.tune(plant, (-50, 50), horizon=4, terminal_cost=None, max_sensitivity=2.5)
    assert controller.review().stable


def test_a_heavy_r_rate_keeps_the_input_calm():
    calm = dpc.tune(lags(1, 10, 2), (-50, 50), Q=1, R_rate=100, past=20)
    assert calm.review().input_noise < 0.2  # the default would allow 1


def test_the_points_of_a_schedule_keep_some_caution():
    cone = NONLINEAR["cone"]
    controller = dpc.tune(cone.log(0), cone.u_bounds, progress=False)
    assert controller.review().overshoot[0] < 0.05


def test_a_very_slow_valve_gets_a_horizon_in_which_it_can_brake():
    tank = lags(0.02, np.inf, 2)
    controller = dpc.tune(tank, (-50, 50), du_bounds=(-0.1, 0.1))
    assert controller.horizon > 100 and controller.review().at_limits.overshoot[0] < 0.2


def test_a_band_gets_a_longer_horizon_for_a_lower_peak():
    tank, band = lags(0.1, np.inf, 4), {"Q": 0, "y_bounds": (-30, 30)}
    usual = dpc.tune(tank, (-50, 50), **band)
    limit = 1 + 0.8 * (usual.review().sensitivity - 1)
    assert dpc.tune(tank, (-50, 50), max_sensitivity=limit, **band).review().sensitivity <= limit

"""`check` tells a healthy loop from a changed plant and from an oscillation, or says it cannot."""

from functools import cache

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dpc
from testbed.in_service import service_log
from testbed.nonlinear import PLANTS
from testbed.plants import lags
from tests.support import fleet, steps
from tests.support.marks import needs_reference

SET_POINTS = np.repeat([50.0, 58, 50, 44], 150)


@cache
def tuned():
    u = steps.bumps(100)
    return dpc.tune(steps.logged(u, steps.oven(u), 0.05, 1, ["heater"], ["temperature"]), (0, 100))


def served(set_points=SET_POINTS, load=0, sticks=0.0, **oven):
    """A log of the tuned controller on an oven that may differ from its model."""
    rng, loop, stems, rows = np.random.default_rng(1), dpc.RecedingHorizon(tuned()), [0.0], []
    loop.start(40, 50)
    loads = np.broadcast_to(load, len(set_points))
    for k, wanted in enumerate(set_points):
        y = 50 + steps.oven(np.append(stems[1:] + loads[:k], 0), **oven)[-1] + rng.normal(0, 0.05)
        u = loop.step(y, wanted).item()
        stems.append(u - 40 if abs(u - 40 - stems[-1]) > sticks else stems[-1])
        rows.append((u, y))
    return dpc.Trajectory(*np.transpose(rows), 1, ["heater"], ["temperature"], set_points)


def kinds(check):
    return [finding.kind for finding in check.findings]


def test_an_unchanged_plant_is_healthy_despite_a_load():
    check = tuned().check(served(load=np.repeat([0, 3], [320, 280])))
    assert (check.verdict, check.findings) == ("healthy", ())
    assert check.gain_ratios == pytest.approx(1, abs=0.05) and check.gain_ratios.shape == (1, 1)
    assert "heater on temperature" in str(check) and "<table" in check._repr_html_()
    assert len(check.plot()) == 2


@pytest.mark.parametrize("gain", [0.5, 1.6])
def test_another_gain_is_measured(gain):
    check = tuned().check(served(gain=gain))
    assert check.verdict == "changed" and "tune again" in str(check)
    assert abs(check.gain_ratios.item() - gain) < max(3 * check.gain_ratio_errors.item(), 0.02)


def test_a_slower_plant_is_changed_though_its_gain_is_not():
    check = tuned().check(served(lags=(40, 10), delay=8))
    assert check.verdict == "changed" and "about 2 times as long" in str(check)
    assert check.gain_ratios.item() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(("before", "now", "verdict"), [(1, 0.5, "changed"), (0.5, 1, "healthy")])
def test_one_step_since_a_change_of_the_plant_outweighs_the_older_ones(before, now, verdict):
    check = tuned().check([served(gain=before)] * 2 + [served(SET_POINTS[:300], gain=now)])
    assert check.verdict == verdict and check.gain_ratios == pytest.approx(now, abs=0.05)


@pytest.mark.parametrize("hindrance", ["a ramp", "gaps", "a spike"])
def test_an_oscillation_shows_through(hindrance):
    log = served(50 + 0.01 * np.arange(600) * (hindrance == "a ramp"), gain=4)
    y = log.outputs + 9999 * (np.arange(600) == 580) * (hindrance == "a spike")
    log = dpc.Trajectory(log.inputs, y, 1, set_points=log.set_points)
    pieces = [log[k : k + 35] for k in range(0, 600, 36)] if hindrance == "gaps" else log
    assert tuned().check(pieces).verdict == "oscillating"


def test_a_set_point_that_swings_is_no_oscillation():
    assert tuned().check(served(50 + 0.5 * np.sin(np.arange(900) / 12))).verdict != "oscillating"


def test_a_sensor_that_has_frozen_since_the_last_step_is_not_healthy():
    log = served(SET_POINTS[:400])
    u = np.append(log.inputs, log.inputs[0, -1] + 0.03 * np.arange(300))
    y, wanted = (np.pad(x[0], (0, 300), "edge") for x in (log.outputs, log.set_points))
    check = tuned().check(dpc.Trajectory(u, y, 1, set_points=wanted))
    assert check.verdict == "cannot tell" and kinds(check) == ["frozen"]


def test_inputs_that_moved_alike_and_a_slight_error_in_time_are_no_change():
    gains, times = np.array([[0.6, -0.4], [0.5, 0.6]]), np.array([[10, 10], [5, 5]])
    controller = dpc.MPCController(12, 6, R_rate=2, offset_free=True).fit(lags(gains, times))
    wanted = np.repeat([[0, 5], [0, 0]], 120, axis=1)
    run = dpc.simulate(controller, lags(gains, 1.1 * times), reference=wanted, noise=0.01)
    y = run.outputs + np.random.default_rng(0).normal(0, 0.01, (240, 2)).T
    assert (
        controller.check(dpc.Trajectory(run.inputs, y, 1, set_points=wanted)).verdict != "changed"
    )


def test_a_log_at_another_sample_time_and_under_another_controller_serves():
    log = steps.under_pi(np.repeat([0.0, 6, 0, -6], 200), gain=0.5).resample(2)
    assert tuned().check(log).gain_ratios.item() == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize("gain", [0.5, 1, 1.6])
def test_loads_alone_cannot_tell(gain):
    load = np.repeat([0, 4, -3, 2], 150)
    log = served(np.full(600, 50.0), load, gain=gain)
    check = tuned().check(log)
    assert check.verdict == "cannot tell" and np.isnan(check.gain_ratios).all()
    assert "No set point changes" in str(check)
    assert "Give set_points" in str(tuned().check((log.inputs, log.outputs)))


@pytest.mark.parametrize("change", [{"gain": 4}, {"delay": 16}])
def test_tight_tuning_is_an_oscillation_and_no_sticking_valve(change):
    check = tuned().check(served(np.repeat([50.0, 52], [50, 750]), **change))
    assert check.verdict == "oscillating" and kinds(check)[0] == "oscillating"
    assert "too tight" in str(check) and check.plot()[0].patches


def test_a_sticking_valve_is_named_with_its_size():
    check = tuned().check(served(np.repeat([50.0, 54], [50, 1200]), sticks=3))
    assert check.verdict == "oscillating" and kinds(check) == ["sticky_valve"]
    assert check.findings[0].signal == "heater"
    assert float(str(check).split("a change of ")[1][:3].strip(". ")) == pytest.approx(3, abs=0.3)


def test_of_several_loops_the_changed_input_is_found():
    gains, times = np.array([[1, 0.5], [-0.4, 2]]), [[20, 30], [15, 10]]
    controller = dpc.MPCController(30, 10, R_rate=3, offset_free=True).fit(lags(gains, times))
    wanted = np.repeat([[0, 5, 5, 0], [0, 0, 5, 5]], 120, axis=1)
    run = dpc.simulate(controller, lags(gains * [1, 0.6], times), reference=wanted, noise=0.02)
    y = run.outputs + np.random.default_rng(0).normal(0, 0.02, (480, 2)).T
    check = controller.check(dpc.Trajectory(run.inputs, y, 1, set_points=wanted))
    assert check.verdict == "changed" and all("u[1] on" in str(x) for x in check.findings)
    assert_allclose(check.gain_ratios, [[1, 0.6], [1, 0.6]], atol=0.05)


@pytest.mark.parametrize("pole", [1, 1.05])
@pytest.mark.parametrize(("gain", "verdict"), [(1, "healthy"), (1.5, "changed")])
def test_a_level_and_an_unstable_plant_are_checked(pole, gain, verdict):
    model = control.tf(0.1, [1, -pole], 1)
    controller = dpc.MPCController(15, 6, R_rate=1, offset_free=True).fit(model)
    run = dpc.simulate(controller, gain * model, reference=SET_POINTS - 50, noise=0.01)
    y = run.outputs[0] + np.random.default_rng(0).normal(0, 0.01, 600)
    check = controller.check(dpc.Trajectory(run.inputs, y, 1, set_points=SET_POINTS - 50))
    assert check.verdict == verdict and check.gain_ratios.item() == pytest.approx(gain, abs=0.05)


def test_a_schedule_is_judged_by_its_model_at_each_level():
    cone = PLANTS["cone"]
    controller = cone.scheduled(cone.log(0), past=6, horizon=20)
    wanted = np.repeat(controller.points[[2, 1, 2, -2, -3]], 150)
    run = dpc.simulate(controller, reference=wanted)
    assert (
        controller.check(dpc.Trajectory(run.inputs, run.outputs, set_points=wanted)).verdict
        == "healthy"
    )


def test_a_short_or_dead_log_cannot_tell_and_other_signals_are_refused():
    assert tuned().check(served()[145:155]).verdict == "cannot tell"
    dead = dpc.Trajectory(np.zeros(600), np.ones(600), 1, set_points=SET_POINTS)
    assert tuned().check(dead).verdict == "cannot tell"
    with pytest.raises(dpc.DataError, match="2 inputs"):
        tuned().check((np.zeros((2, 50)), np.zeros(50)))


@needs_reference
@pytest.mark.thorough
@pytest.mark.parametrize("seed", [2, 13, 20, 44])
def test_a_sample_of_the_fleet_is_judged_rightly(seed):
    loop, (controller, _) = fleet.loop(seed), fleet.tuned(seed)
    checks = [controller.check(service_log(loop, controller, gain=x)) for x in (1, 1.6, 0.5)]
    assert [check.verdict for check in checks] == ["healthy", "changed", "changed"]
    assert [x.gain_ratios.item() for x in checks] == pytest.approx([1, 1.6, 0.5], rel=0.25)

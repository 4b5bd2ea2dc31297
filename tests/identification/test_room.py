"""The model has room for what happens in plants, and says what it still misses."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import dpc
from testbed import other_plants, reference
from tests.support.marks import needs_reference
from tests.support.steps import (
    bumps,
    effect_of,
    kinds,
    logged,
    oven,
    polynomial,
    sampled,
    step,
    under_pi,
)

U = bumps(120)


def test_a_step_in_the_load_is_a_note_and_a_mark_and_no_part_of_the_plant():
    load = np.repeat([0, -4.0], [410, 190])
    plant = dpc.identify(logged(U, oven(U + load), 0.05))
    assert kinds(plant) == ["load_step"] and "by -4" in str(plant) and "sample 414" in str(plant)
    assert effect_of(plant).gain == pytest.approx(1, rel=0.01)
    for each in (plant, pickle.loads(pickle.dumps(plant))):
        (axes,) = each.plot("fit")
        _, simulated, with_loads = (line.get_ydata()[:-1] for line in axes.lines)
        assert_allclose([simulated, with_loads], [50 + oven(U), 50 + oven(U + load)], atol=0.1)
        assert axes.collections[0].get_segments()[0][0, 0] == pytest.approx(414, abs=1)
        plt.close(axes.figure)


def test_one_load_under_feedback_is_no_recycle():
    log = under_pi(np.repeat([0.0, 5], [50, 350]), np.repeat([0, -4], [200, 200]))
    plant = dpc.identify(log)
    assert kinds(plant) == ["load_step"] and effect_of(plant).gain == pytest.approx(1, rel=0.02)


@pytest.mark.parametrize("structure", ["process", "arx"])
def test_fits_is_that_of_a_simulation_from_the_inputs(structure):
    u = dpc.excitation((-5, 5), past=9, horizon=9, samples=1500, hold=12)[0]
    log = logged(u, oven(u, lags=(8,)), 0.3)
    y = log.outputs[0]
    truth = 100 * (1 - np.linalg.norm(y - 50 - oven(u, lags=(8,))) / np.linalg.norm(y - y.mean()))
    assert_allclose(dpc.identify(log, structure=structure).fits, truth, atol=0.5)


def test_a_resonance_behind_a_lag_is_found():
    taps = sampled([1], np.polymul([30, 1], [4, 0.12, 1]), 1)
    effect = effect_of(dpc.identify(logged(step(30, 170), lfilter(*taps, step(30, 170)), 0.05)))
    assert_allclose([*effect.lags, *effect.resonance], [30, 4 * np.pi, 0.03], rtol=0.2)


def test_a_slow_tail_is_found():
    taps = sampled([40, 1], polynomial((60, 6)), 2)
    effect = effect_of(dpc.identify(logged(bumps(200), lfilter(*taps, bumps(200)), 0.05)))
    assert_allclose([effect.gain, *effect.lags, effect.lead], [1, 60, 6, 40], rtol=0.05)


def test_a_coarse_quiet_sensor_gives_the_gain_and_a_clipped_one_a_warning():
    u = step(30, 370)
    y = 50 + oven(u, lags=(60, 15))
    assert effect_of(dpc.identify((40 + u, y.round()))).gain == pytest.approx(1, abs=0.06)
    clipped = logged(u, y - 50, 0.1).outputs.clip(max=58)
    with pytest.warns(dpc.DataWarning, match="clipped|frozen"):
        effect = effect_of(dpc.identify((40 + u, clipped)))
    assert abs(effect.gain - 1) < 3 * effect.gain_error


def test_a_fast_log_gives_the_model_and_the_noise_of_its_resampled_copy():
    u = bumps(4000)
    log = logged(u, oven(u, lags=(900, 200), delay=100), 0.3, dt=0.01)
    fast, slow = dpc.identify(log), dpc.identify(log.resample(50))
    for effect in map(effect_of, (fast, slow)):
        assert_allclose([effect.gain, effect.dead_time + sum(effect.lags)], [1, 12], rtol=0.03)
    assert_allclose(fast.model.sensor_noise, 0.3**2, rtol=0.1)


@pytest.mark.thorough
def test_the_error_of_a_gain_allows_for_drift():
    u, misses = step(30, 120), []
    for seed in range(16):
        drift = np.cumsum(np.random.default_rng(100 + seed).normal(0, 0.04, len(u)))
        effect = effect_of(dpc.identify(logged(u, oven(u) + drift, 0.1, seed=seed)))
        misses.append(abs(effect.gain - 1) / effect.gain_error)
    assert np.mean(np.less(misses, 3)) >= 0.85 and 0.3 < np.median(misses) < 1.3


def test_backlash_is_named_with_its_size_and_the_plant_behind_it_is_right():
    log = under_pi(np.repeat([0.0, 4, 1, -3, 2], 200), play=1.5)
    with pytest.warns(dpc.DataWarning, match=r"u\[0\] has a backlash of 1\.5"):
        plant = dpc.identify(log)
    assert kinds(plant) == ["sticky_valve"] and effect_of(plant).gain == pytest.approx(1, rel=0.03)
    with pytest.warns(dpc.DataWarning, match="backlash"):
        dpc.tune(plant, (0, 100), past=12)


def test_a_valve_that_sticks_and_slips_is_named():
    u = np.append(0, np.random.default_rng(0).normal(0, 1.5, 59).cumsum()).repeat(15)
    stem = np.zeros(len(u))
    for k in range(1, len(u)):
        stem[k] = u[k] if abs(u[k] - stem[k - 1]) > 2 else stem[k - 1]
    with pytest.warns(
        dpc.DataWarning, match=r"sticks until it is asked for a change of (2|1\.[89])"
    ):
        dpc.identify(logged(u, oven(stem, lags=(3,), delay=1), 0.05), structure="process")


def test_a_misfit_is_warned_of_and_widens_the_draws():
    u = dpc.excitation((-5, 5), past=9, horizon=9, samples=1200, hold=3)[0]
    echoes = oven(u, lags=(2,), delay=0) + sum(
        0.3 * oven(u, lags=(1,), delay=k) for k in (7, 14, 21)
    )
    with pytest.warns(dpc.DataWarning, match=r"do not quite describe y\[0\]"):
        misfit = dpc.identify(logged(u, echoes, 0.05), structure="process")
    right = dpc.identify(logged(u, oven(u, lags=(2,), delay=0), 0.05), structure="process")
    assert "misfit" in kinds(misfit) and misfit.gain_errors > 20 * right.gain_errors


@pytest.mark.parametrize("size", [0.0, 0.3])
def test_a_weak_disturbance_is_left_out_with_a_note(size):
    wind = lfilter([1], [1, -0.95], np.random.default_rng(0).normal(0, size, len(U)))
    log = logged([U, wind], oven(U) + oven(wind, 1e-4), 0.05, 1, ["heat", "wind"], ["room"])
    controller = dpc.tune(log, (0, 100), disturbances=["wind"], past=20)
    plant = controller.identification
    assert kinds(plant) == ["weak_disturbance"] and plant.effects["wind", "room"].gain == 0
    alone = dpc.tune(dpc.Trajectory(log.inputs[0], log.outputs, 1), (0, 100), past=20)
    assert controller.review().load_error < 1.1 * alone.review().load_error


def measured(name, *columns, **options):
    return dpc.read_log(reference.FOLDER / "data" / name, *columns, **options)


@needs_reference
@pytest.mark.thorough
def test_a_heater_labs_steps_are_simulated_well():
    assert dpc.identify(measured("tclab_steps.csv", [1, 2], [3, 4], time=0)).fits.min() > 85


@needs_reference
@pytest.mark.thorough
def test_four_real_tanks_have_cross_effects_that_are_the_larger():
    log = measured("quadtank.mat", ["u1_d", "u2_d"], ["y1_d", "y2_d"], time="t")
    with pytest.warns(dpc.DataWarning, match="bad readings"):
        (a, b), (c, d) = dpc.identify(log).gains
    assert b > a > 0 and c > d > 0


@needs_reference
@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::dpc.DataWarning")
def test_a_real_building_tunes():
    log = measured("building.csv", ["Ph", "Ta"], "Ti", time=0)
    assert dpc.tune(log, (0, 160), disturbances=["Ta"]).review().confidence > 0.9


@needs_reference
@pytest.mark.thorough
@pytest.mark.parametrize(
    "seeds", [pytest.param(range(k, 60, 14), id=f"from {k}") for k in (0, 1, 3, 4)]
)
@pytest.mark.parametrize("plants", ["usual", "other"])
def test_a_sample_of_the_fleet_does_no_harm(plants, seeds):
    fleet = reference.module("fleet")
    loop = fleet.Loop if plants == "usual" else other_plants.loop
    for result in (loop(seed).tried() for seed in seeds):
        if result["test"] in ("still", "start_up"):
            assert result["outcome"] == "refused", result
        else:
            assert result["outcome"] != "refused" and result["peak"] < fleet.HARMFUL_PEAK, result
            # Beyond the process structure, what is left of the fit may well earn a warning.
            assert result["outcome"] == "silent" or plants == "other", result


def test_bumps_at_several_levels_of_a_nonlinear_plant_are_not_taken_for_loads():
    u = np.repeat(np.add.outer([20.0, 40, 60, 80], [0, 5, -5, 0]).ravel(), 35)
    y = 27.5 + oven(u**2 / 53.33 - 7.5, lags=(6,), delay=0)
    log = dpc.Trajectory(u, y + np.random.default_rng(0).normal(0, 0.05, len(u)), 1)
    assert "nonlinear" in kinds(dpc.identify(log))

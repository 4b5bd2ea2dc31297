"""Each special rule of identification, on a log where the model goes wrong without it."""

from functools import cache

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import dpc
from testbed import reference
from testbed.everyday import everyday_log
from testbed.nonlinear import PLANTS as NONLINEAR
from testbed.plants import lags, simulate
from testbed.rigs import rig_named
from tests.support import fleet
from tests.support.logs import held, lagged
from tests.support.marks import needs_reference

pytestmark = pytest.mark.thorough


def step_of(plant, samples):
    return simulate(control.ss(plant), np.ones((1, samples)))[0][0]


def step_error(identification, true_step):
    """The largest error of the model's step response, over the true one's size."""
    step = step_of(identification.system, len(true_step))
    return np.abs(step - true_step).max() / np.abs(true_step).max()


def noisy(y, noise, seed=0):
    return y + np.random.default_rng(seed).normal(0, noise, np.shape(y))


@needs_reference
@pytest.mark.parametrize(
    ("seed", "allowed"),
    [
        pytest.param(20, 0.03, id="forms are chosen again for the new noise"),
        pytest.param(206, 0.05, id="a second path may be a zero"),
        pytest.param(77, 0.2, id="dead times are scanned again after the first fit"),
        pytest.param(15, 0.015, id="a test may have begun at rest"),
        pytest.param(44, 0.02, id="an earlier input is scaled to a usual one"),
        pytest.param(11, 0.025, id="a load may drift through a lag"),
        pytest.param(37, 0.06, id="arx is kept where lags misfit and it is ahead"),
        pytest.param(9, 0.2, id="a coarse sensor at rest is not frozen"),
    ],
)
def test_the_step_response_is_near_the_true_one(seed, allowed):
    path = fleet.loop(seed).path
    assert step_error(fleet.identified(seed), path.response(np.ones(path.settling))) < allowed


@needs_reference
@pytest.mark.parametrize(
    ("seed", "peak", "load_error"),
    [
        pytest.param(191, 2, 15, id="the search also starts from white noise"),
        pytest.param(37, 1.8, np.inf, id="a sensor tells no more than its resolution"),
        pytest.param(41, 2, 6, id="a late path must be large"),
        pytest.param(101, 2, 9, id="a direct term under a controller is that controller"),
        pytest.param(185, 2.3, 2, id="a set point that moved is a test signal"),
        pytest.param(203, 2, 15.5, id="a form is sought afresh from one lag"),
    ],
)
def test_the_model_gives_a_good_loop(seed, peak, load_error):
    true_peak, true_error = fleet.on_the_true_plant(seed)
    assert true_peak < peak and true_error < load_error


@needs_reference
def test_a_path_that_explains_nothing_is_dropped_so_a_still_loop_is_refused():
    with pytest.raises(dpc.DataError, match="shows no plant"):
        fleet.identified(10)


@needs_reference
def test_a_late_path_that_explains_little_is_not_taken_for_a_recycle():
    assert "comes after" not in str(fleet.identified(81))


@needs_reference
def test_local_fits_that_lead_in_a_few_blocks_only_show_no_nonlinearity():
    assert dpc.report(fleet.loop(6).log).schedule_by is None


def test_simple_forms_are_extended_even_where_they_fit_badly():
    assert "slope" in str(dpc.identify(everyday_log(201)[2]))


def test_two_paths_from_one_input_are_drawn_together_so_their_errors_cancel():
    u = held(np.random.default_rng(0), 900, 20)
    y = lagged(u, 0.9) + 0.5 * lagged(u, 0.85, 25)
    identification = dpc.identify((u, noisy(y, 0.03)), structure="process")
    assert "comes after" in str(identification)
    assert identification.gain_errors < 0.004


@needs_reference
def test_in_a_test_of_one_input_after_the_other_each_gets_its_own_effect_and_tight_draws():
    column = reference.module("units").COLUMN
    identification = dpc.identify(column.record(0, "bumps"))
    assert_allclose(identification.gains, column.gains, rtol=0.05)
    steps = [
        simulate(x, np.ones((2, 1)) * [[1], [0]] * np.ones(40))[0]
        for x in identification.draws(200)
    ]
    assert np.abs(steps - np.median(steps, axis=0)).max() < 0.6


@cache
def weakly_coupled(seed):
    rng = np.random.default_rng(seed)
    time = rng.uniform(2, 25)
    gains = np.eye(2) + rng.uniform(0.02, 0.3) * rng.normal(size=(2, 2))
    lags_, delays = time * rng.uniform(0.4, 1.6, (2, 2)), rng.integers(0, 7, (2, 2))
    noise = [rng.choice([2e-3, 6e-3, 0.02])] * 2
    unit = reference.module("units").Unit(gains, lags_, delays, [0, 0], [0, 0], noise, [0.1] * 2)
    return dpc.identify(unit.record(0, "bumps"))


@needs_reference
def test_a_weak_coupling_is_within_its_error_and_integrates_neither_in_the_model_nor_in_a_draw():
    identification = weakly_coupled(6)
    assert "slope" not in str(identification)
    errors = identification.gains - [[0.7035, -0.016], [0.1177, 1.157]]
    assert np.all(np.abs(errors) < 3 * identification.gain_errors)
    assert max(np.abs(plant.poles()).max() for plant in identification.draws(200)) < 1 - 1e-7


def test_a_late_coupling_and_similar_lags_cost_no_long_window():
    plant = lags([[1, 0.3], [0.2, 1]], [[10, 11], [12, 10]], [[1, 45], [2, 1]])
    u = held(np.random.default_rng(0), 1200, 10, 2).T
    identification = dpc.identify((u, noisy(simulate(plant, u)[0], 0.01)), structure="process")
    controller = dpc.MPCController(60, 8, R_rate=1, offset_free=True).fit(identification)
    assert_allclose(control.dcgain(controller.system), control.dcgain(plant), rtol=0.03)


def test_a_long_record_of_a_quick_plant_is_cut_to_its_moves_and_not_thinned():
    u = np.zeros(40_000)
    u[36_000:39_000] = held(np.random.default_rng(0), 3000, 7)
    identification = dpc.identify((u, noisy(lagged(u, 0.6, 3), 0.01)), structure="process")
    assert_allclose(identification.dead_times, 2, atol=0.1)
    assert_allclose(identification.gains, 1, atol=0.01)


def test_a_scrap_of_a_record_beside_a_long_one_does_no_harm():
    u = np.repeat([0.0, 1, 0], 4000)
    y = noisy(lagged(u, 0.998), 0.01)
    records = [dpc.Trajectory(u, y), dpc.Trajectory(u[:2], y[:2])]
    assert_allclose(dpc.identify(records).gains, 1, atol=0.02)


def test_lags_are_fitted_around_a_frozen_stretch():
    u = np.repeat([0.0, 1, 0, -1, 0, 1, 0], 80)
    y = noisy(lagged(u, 0.9, 3), 0.01)
    y[230:330] = y[230]
    with pytest.warns(dpc.DataWarning, match="frozen"):
        identification = dpc.identify((u, y), structure="process")
    assert_allclose(identification.gains, 1, atol=0.01)
    assert identification.gain_errors < 0.01


#: Three resonances are more than lags can hold.
RESONANCES = (
    [0, 0.02, 0.01, 0.03],
    np.polymul(np.polymul([1, -1.7, 0.9], [1, -0.6, 0.9]), [1, 0.7, 0.9]),
)


def test_a_rich_exact_record_keeps_its_exact_model_even_where_lags_would_fit():
    u = held(np.random.default_rng(0), 300, 2)
    assert "exact" in str(dpc.identify((u, lagged(u))))


def test_exact_steps_that_lags_cannot_follow_keep_their_exact_model():
    u = np.repeat([0.0, 1, -1, 2, 0, 1], [20, 90, 110, 70, 130, 80])
    identification = dpc.identify((u, lfilter(*RESONANCES, u)))
    assert step_error(identification, lfilter(*RESONANCES, np.ones(100))) < 1e-6


def test_an_exact_loop_is_not_taken_for_its_own_controller():
    _, plant, log = everyday_log(215)
    assert step_error(dpc.identify(log), step_of(plant, 150)) < 0.05


def test_a_rich_noisy_record_that_lags_misfit_keeps_arx_even_if_that_is_not_ahead():
    u = held(np.random.default_rng(0), 900, 1)
    y = lagged(u, 0.5) + 0.15 * sum(lagged(u, 0.1, delay) for delay in (5, 11, 18))
    assert dpc.identify((u, noisy(y, 0.35))).structure == "arx"


def test_a_direct_term_in_open_loop_keeps_arx():
    u = np.repeat([0.0, 1, 0, -1, 0, 1, 0], 60)
    identification = dpc.identify((u, noisy(0.5 * u + lagged(u), 0.01)))
    assert_allclose(identification.system.D, 0.5, atol=0.02)


@needs_reference
def test_an_unstable_plant_under_feedback_keeps_arx_since_lags_cannot_run_away():
    rig = rig_named("pendulum_closed")
    identification = dpc.identify(rig.record(0))
    assert identification.structure == "arx" and np.abs(identification.system.poles()).max() > 1.1


def test_no_draw_of_a_short_arx_fit_grows_while_it_flips_sign():
    u = held(np.random.default_rng(0), 130, 3)
    identification = dpc.identify((u, noisy(lagged(u, 0.9, 5), 0.1)), structure="arx")
    poles = np.hstack([plant.poles() for plant in identification.draws(200)])
    assert np.abs(poles[poles.real < 0]).max() <= 1


@pytest.mark.parametrize("name", ["valve", "mixer", "ship"])
def test_a_rich_record_of_a_nonlinear_plant_is_never_given_lags(name):
    plant = NONLINEAR[name]
    findings = dpc.identify(plant.log(0)).findings
    assert [x.signal for x in findings if x.kind == "nonlinear"] == [plant.scheduled_by]


def oversampling(u, y):
    findings = dpc.identify((u, y)).findings
    return [finding.message for finding in findings if finding.kind == "oversampled"]


@pytest.mark.parametrize(("noise", "is_oversampled"), [(0.002, False), (0.1, True)])
def test_a_slow_plant_is_oversampled_only_if_noise_hides_its_first_move(noise, is_oversampled):
    u = np.repeat([0.0, 1, 0], [300, 1200, 1200])
    assert bool(oversampling(u, noisy(lagged(u, 1 - 1 / 200), noise))) == is_oversampled


def test_an_integrator_whose_move_takes_long_to_show_is_oversampled():
    u = np.repeat([0.0, 1, -1, 0], 800)
    assert oversampling(u, noisy(np.cumsum(u) / 800, 0.05))

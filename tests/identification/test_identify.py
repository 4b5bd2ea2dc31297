"""`identify`, against the plants that made the records."""

import copy
import itertools
import pickle
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dpc
from dpc.common import progress
from dpc.identification import examined
from testbed.plants import COUPLED, DOUBLE_INTEGRATOR, KINDS, record_of
from tests.support.logs import pi_loop

OVEN = control.c2d(control.tf(1.5, [30, 1]), 5) * control.tf(1, [1, 0, 0, 0], 5)
TANK = control.c2d(control.tf(0.02, [8, 1, 0]), 5)


def log_of(plant, seed=0, noise=0.05, samples=800):
    u = dpc.excitation((30, 50), past=9, horizon=9, samples=samples, hold=4, seed=seed)[0]
    y = 120 + control.forced_response(plant, inputs=u - 40).outputs
    y += np.random.default_rng(seed).normal(0, noise, samples)
    return dpc.Trajectory(u, y, 5, ["heater"], ["temperature"])


@pytest.mark.parametrize("structure", ["arx", "process"])
def test_the_gain_the_dead_time_and_the_rest_are_the_plants(structure):
    identification = dpc.identify(log_of(OVEN), structure=structure)
    assert identification.structure == structure and not identification.findings
    assert_allclose(identification.dead_times, 15, atol=0.05)
    assert_allclose(identification.gains, 1.5, rtol=0.01)
    u, y = identification.rest
    assert_allclose(y, 120 + 1.5 * (u - 40), atol=0.03)
    system = identification.system
    assert (system.input_labels, system.output_labels, system.dt) == (
        ["heater"],
        ["temperature"],
        5,
    )
    assert_allclose(system(np.exp(0.2j)), OVEN(np.exp(0.2j)), rtol=0.01)
    assert (
        "heater on temperature: gain 1.5 ±" in str(identification)
        and "dead time 15 s" in identification._repr_html_()
    )


@pytest.mark.parametrize("structure", ["arx", "process"])
def test_the_standard_errors_are_those_of_many_records(structure):
    identifications = [
        dpc.identify(log_of(OVEN, seed, 0.3), structure=structure) for seed in range(12)
    ]
    errors = [(x.gains[0, 0] - 1.5) / x.gain_errors[0, 0] for x in identifications]
    assert 0.5 < np.sqrt(np.mean(np.square(errors))) < 2
    drawn = [x.dcgain() for x in identifications[0].draws(50)]
    assert len(drawn) == 50 and np.std(drawn) == pytest.approx(
        identifications[0].gain_errors[0, 0], rel=0.4
    )


@pytest.mark.parametrize("noise", [0, 0.02])
def test_an_integrator_has_a_slope(noise):
    identification = dpc.identify(log_of(TANK, noise=noise))
    assert_allclose(identification.gains, 0.02, rtol=0.02)
    assert_allclose(identification.rest[0], 40, atol=0.2)
    assert "slope 0.02" in str(identification)


def test_exact_records_give_exact_gains():
    identification = dpc.identify(record_of(COUPLED, 100))
    assert_allclose(identification.gains, COUPLED.dcgain(), atol=1e-8)
    assert not identification.gain_errors.any() and len(identification.draws(3)) == 3
    assert dpc.identify(record_of(DOUBLE_INTEGRATOR.system, 60)).gains.tolist() == [[np.inf]]


@pytest.mark.parametrize("kind", KINDS)
def test_it_stands_for_its_record_everywhere(kind):
    identification, log = dpc.identify(log_of(OVEN), structure="arx"), log_of(OVEN)
    more = {"lambda_proj": 100} if kind is dpc.DeePCController else {}
    own, other = (
        kind(12, 8, R_rate=5, offset_free=True, **more).fit(x) for x in (identification, log)
    )
    assert (
        own.identification is identification
        and own.replace(past=9).identification is identification
    )
    assert_allclose(other.identification.gains, identification.gains)
    assert_allclose(own.solve(log.window(8), 125).inputs, other.solve(log.window(8), 125).inputs)
    assert str(own.review(identification)) == str(other.review(log))
    assert str(dpc.report(identification)) == str(dpc.report(log))
    run = dpc.simulate(own, identification, reference=125, steps=150)
    assert_allclose([run.outputs[0, -1], run.inputs[0, -1]], [125, 40 + 5 / 1.5], atol=0.05)


@pytest.mark.parametrize("structure", ["process", "arx"])
def test_any_number_of_draws_are_all_different_and_scatter_as_the_standard_error_says(structure):
    identification = dpc.identify(log_of(OVEN), structure=structure)
    for copied in (identification, pickle.loads(pickle.dumps(identification))):
        gains = [control.dcgain(plant) for plant in copied.draws(700)]
        assert len(set(gains)) == 700
        assert np.std(gains[200:]) == pytest.approx(identification.gain_errors.item(), rel=0.25)
    assert gains == [control.dcgain(plant) for plant in identification.draws(700)]


def test_threads_that_share_an_identification_get_the_same_draws():
    alone = dpc.identify(log_of(OVEN))
    shared = pickle.loads(pickle.dumps(alone))
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(shared.draws, [200] * 4))
    expected = [plant.B.tobytes() for plant in alone.draws(200)]
    assert all([plant.B.tobytes() for plant in drawn] == expected for drawn in results)


@pytest.mark.parametrize("call", [dpc.identify, lambda log: dpc.tune(log, (0, 100))])
def test_a_slow_fit_shows_a_bar_to_a_person_who_is_watching(call, monkeypatch, capsys):
    monkeypatch.setattr(progress, "_is_watched", lambda: True)
    seconds = itertools.count(step=0.1)  # each look at the clock finds it later
    monkeypatch.setattr(progress.Progress, "elapsed", property(lambda _: next(seconds)))
    call(log_of(OVEN))
    assert "Identifying" in capsys.readouterr().err


def test_a_given_model_has_none_and_pickles_keep_it():
    assert dpc.MPCController(5, R=1).fit(COUPLED).identification is None
    identification = dpc.identify(log_of(OVEN))
    controller = pickle.loads(
        pickle.dumps(dpc.MPCController(9, 6, R=1, affine=True).fit(identification))
    )
    for other in (
        pickle.loads(pickle.dumps(identification)),
        copy.deepcopy(identification),
        controller.identification,
    ):
        assert str(other) == str(identification)


def test_tune_identifies_once_and_not_at_all_if_that_was_done(monkeypatch):
    calls, diagnose = [], examined.diagnose
    monkeypatch.setattr(examined, "diagnose", lambda *x: calls.append(x) or diagnose(*x))
    controller = dpc.tune(log_of(OVEN), (0, 100))
    again = dpc.tune(controller.identification, (0, 100))
    assert len(calls) == 1 and repr(again) == repr(controller)
    assert all(float(f"{x:.3g}") == x for x in (controller.Q, controller.R_rate))


def test_tuning_in_a_thread_leaves_the_applications_warnings_alone():
    with (
        warnings.catch_warnings(record=True, action="always") as caught,
        ThreadPoolExecutor() as pool,
    ):
        tuning, count = pool.submit(dpc.tune, log_of(OVEN), (0, 100)), 0
        while not tuning.done():
            warnings.warn("of the application", stacklevel=1)
            count += 1
            time.sleep(0.005)
    assert tuning.result() and len(caught) == count


def test_its_disturbances_go_to_tune_and_are_never_commanded():
    identification = dpc.identify(record_of(COUPLED, 200), disturbances=[1])
    assert dpc.tune(identification, (-5, 5), past=6, Q=[1, 0]).layout.disturbance_names == ("u[1]",)
    with pytest.raises(dpc.DataError, match="same disturbances"):
        dpc.MPCController(5, 3, R=1).fit(identification)


def test_bad_readings_are_left_out_and_listed():
    log = log_of(OVEN)
    y = log.outputs.copy()
    y[0, 300] = -127
    with pytest.warns(dpc.DataWarning, match="identify leaves bad readings out.*sample 300"):
        identification = dpc.identify((log.inputs, y))
    assert [x.samples.tolist() for x in identification.findings] == [[300]]
    assert_allclose(identification.gains, 1.5, rtol=0.01)
    assert [len(x) for x in dpc.report(identification).usable] == [300, 499]


@pytest.mark.parametrize(
    ("data", "options", "error", "message"),
    [
        (pi_loop(0, 0.0), {}, dpc.DataError, "test signal"),
        (log_of(OVEN)[:9], {}, dpc.DataError, "too short"),
        (OVEN, {}, dpc.DataError, "Trajectory"),
        (log_of(OVEN), {"structure": "neural"}, ValueError, "structure"),
        (log_of(OVEN), {"disturbances": "wind"}, dpc.DataError, "no such input"),
    ],
)
def test_what_shows_no_plant_is_refused(data, options, error, message):
    with pytest.raises(error, match=message):
        dpc.identify(data, **options)


def test_the_plots_show_the_step_responses_and_the_fit():
    identification = dpc.identify(record_of(COUPLED, 400, noise=0.02))
    axes = identification.plot()
    assert_allclose([x.lines[-1].get_ydata()[-1] for x in axes], COUPLED.dcgain().ravel(), atol=0.1)
    assert all(x.collections for x in axes)
    for axis in identification.plot("fit"):
        measured, predicted = (x.get_ydata() for x in axis.lines)
        assert np.nanstd(measured - predicted) < 0.05
    with pytest.raises(ValueError, match="kind"):
        identification.plot("bode")

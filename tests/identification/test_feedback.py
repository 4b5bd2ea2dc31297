"""Controllers from records taken under feedback, and from models with noisy sensors."""

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dpc
from testbed.plants import COUPLED, record_of, simulate
from testbed.rigs import RIGS, random_rig, rig_named
from tests.support.logs import pi_loop
from tests.support.marks import needs_reference

ESTIMATING = pytest.mark.parametrize("kind", [dpc.ReducedDPCController, dpc.MPCController])


def default_ratio(kind, rig, seed, **options):
    record = rig.record(seed)
    report = dpc.report(record, rig.case["horizon"])
    return rig.ratio(kind(past=report.past, **rig.options(), **options).fit(record))


@needs_reference
@pytest.mark.thorough
@pytest.mark.parametrize("name", RIGS)
def test_the_defaults_are_near_the_best_on_every_rig(name):
    rig, ratios = rig_named(name), []
    for seed in range(20):
        record = rig.record(seed)
        past = dpc.report(record, rig.case["horizon"]).past
        plain = dpc.ReducedDPCController(past=past, **rig.options()).fit(record)
        ratios.append([rig.ratio(plain), rig.ratio(plain.replace(current_output=True))])
    assert np.median(ratios, axis=0).max() <= 1.06 and np.max(ratios) <= 1.2


@needs_reference
@ESTIMATING
@pytest.mark.parametrize("name", RIGS)
def test_an_automatic_order_is_near_the_best_on_every_rig(kind, name):
    assert max(default_ratio(kind, rig_named(name), seed, order="auto") for seed in range(2)) <= 1.2


@ESTIMATING
@pytest.mark.parametrize("closed", [False, True])
@pytest.mark.parametrize("seed", range(6))
def test_the_defaults_are_near_the_best_on_random_plants(kind, closed, seed):
    assert default_ratio(kind, random_rig(seed, closed), seed) <= 1.1


@ESTIMATING
@pytest.mark.parametrize(
    "options", [{}, {"order": 1}, {"affine": True}, {"offset_free": True}, {"feedthrough": False}]
)
def test_a_pi_loop_that_answers_at_once_gives_the_plant_and_not_the_controller(kind, options):
    shift = 50 * bool(options.keys() & {"affine", "offset_free"})
    records = [tuple(x + shift for x in pi_loop(seed, 0.1, samples=6000)) for seed in range(3)]
    controller = kind(10, 12, R_rate=1, **options).fit(records)
    step = controller.predict(np.zeros(24), np.ones(10)) - controller.predict(
        np.zeros(24), np.zeros(10)
    )
    assert step[0, 0] == 0
    assert_allclose(step[0], 1 - 0.9 ** np.arange(10), atol=0.04)


@pytest.mark.parametrize("seed", range(12))
def test_an_unstable_plant_under_a_controller_that_answers_at_once_gives_a_good_controller(seed):
    rig, rng = random_rig(seed, closed=True), np.random.default_rng(seed)
    gain, update = rig.gain(3 * rig.R, 500), np.linalg.lstsq(rig.A, rig.L, rcond=None)[0]
    x, estimate, u, y = np.zeros(rig.n), np.zeros(rig.n), [], []
    for _ in range(1500):
        y.append(rig.C @ x + rng.normal(0, 0.1, rig.p))
        estimate = estimate + update @ (y[-1] - rig.C @ estimate)
        u.append(rng.normal(0, 0.2, rig.m) - gain @ estimate)
        x = rig.A @ x + rig.B @ u[-1] + rng.normal(0, 0.1, rig.n)
        estimate = rig.A @ estimate + rig.B @ u[-1]
    record = np.array(u), np.array(y)
    controller = dpc.ReducedDPCController(past=dpc.report(record).past, **rig.options())
    assert rig.ratio(controller.fit(record)) < 1.2


@ESTIMATING
def test_a_direct_term_is_found_under_feedback_that_takes_a_sample(kind):
    rng, x, u, y = np.random.default_rng(0), 0.0, [], [0.0]
    for _ in range(3000):
        u.append(rng.normal(0, 0.3) - 0.4 * y[-1])
        y.append(x + 0.5 * u[-1] + rng.normal(0, 0.05))
        x = 0.8 * x + u[-1] + rng.normal(0, 0.1)
    step = kind(3, 6, R=1).fit((u, y[1:])).predict(np.zeros(12), np.ones(3))
    assert_allclose(step[0], [0.5, 1.5, 2.3], atol=0.04)


def test_the_multi_step_estimator_is_plain_least_squares_and_biased_under_feedback():
    u, y = pi_loop(0, 0.1, samples=4000)
    controller = dpc.ReducedDPCController(6, 2, R=1, estimator="multi_step", feedthrough=False)
    found = controller.fit((u, y)).predict(np.zeros(4), np.ones(6))[0, -1]
    U, Y = (np.lib.stride_tricks.sliding_window_view(x, 8) for x in (u, y))
    fitted = np.linalg.lstsq(np.hstack([Y[:, :2], U[:, :7]]), Y[:, 7], rcond=None)[0]
    assert found == pytest.approx(fitted[4:].sum()) and abs(found - (1 - 0.9**5)) > 0.1


@ESTIMATING
@pytest.mark.parametrize("estimator", ["one_step", "multi_step"])
def test_exact_data_give_the_models_result_with_any_estimator(kind, estimator):
    xi, options = record_of(COUPLED, 9, 1).window(3), {"horizon": 5, "past": 3, "R": 0.1}
    found = kind(**options, estimator=estimator).fit(record_of(COUPLED, 200)).solve(xi).inputs
    assert_allclose(found, dpc.MPCController(**options).fit(COUPLED).solve(xi).inputs, atol=1e-8)


def test_deepc_warns_of_feedback_and_has_no_one_step_estimator():
    with pytest.warns(dpc.DataWarning, match="under feedback.*ReducedDPCController"):
        dpc.DeePCController(5, 3, R=1, lambda_proj=100).fit(pi_loop(0))
    with pytest.raises(ValueError, match="has no estimator"):
        dpc.DeePCController(5, 3, R=1, estimator="one_step")


@needs_reference
@pytest.mark.parametrize("name", RIGS)
@pytest.mark.parametrize("past", [20, 60])
@pytest.mark.parametrize("current", [False, True])
def test_a_model_with_its_covariances_is_near_the_best(name, past, current):
    rig = rig_named(name)
    noises = {"process_noise": rig.W, "measurement_noise": rig.V, "current_output": current}
    assert (
        rig.ratio(dpc.MPCController(past=past, **rig.options(), **noises).fit(rig.system())) <= 1.02
    )


@pytest.mark.parametrize("offset_free", [False, True])
@pytest.mark.parametrize("D", [0, 0.4])
@pytest.mark.parametrize("noises", [([0.1, 0.3, 0], [0.2, 1]), (None, [0.2, 1]), (0.5, None)])
def test_the_prediction_is_that_of_a_kalman_filter_with_a_wide_prior(noises, D, offset_free):
    A, B, C, D = COUPLED.A, COUPLED.B, COUPLED.C, np.full((2, 2), D)
    controller = dpc.MPCController(
        4,
        7,
        R_rate=1,
        offset_free=offset_free,
        process_noise=noises[0],
        measurement_noise=noises[1],
    ).fit(control.ss(A, B, C, D, 1))
    W, V = (np.diag(np.zeros(n) + (x or 0)) for x, n in zip(noises, (3, 2), strict=True))
    if offset_free:  # constant disturbances on the states and on the outputs
        A = np.block([[A, np.eye(3, 5)], [np.zeros((5, 3)), np.eye(5)]])
        B, C, W = np.pad(B, ((0, 5), (0, 0))), np.hstack([C, np.eye(2, 5, 3)]), np.pad(W, (0, 5))
    u, y = np.random.default_rng(0).normal(size=(2, 11, 2))
    x, P = np.zeros(len(A)), 1e7 * np.eye(len(A))
    for k in range(7):
        gain = A @ P @ C.T @ np.linalg.inv(C @ P @ C.T + V)
        x = A @ x + B @ u[k] + gain @ (y[k] - C @ x - D @ u[k])
        P = (A - gain @ C) @ P @ (A - gain @ C).T + W + gain @ V @ gain.T
    expected = simulate(control.ss(A, B, C, D, 1), u[7:].T, x)[0]
    assert_allclose(controller.predict(np.append(u[:7], y[:7]), u[7:].T), expected, atol=1e-4)


@pytest.mark.parametrize(
    ("options", "data", "message"),
    [
        ({"process_noise": [[1, 2], [2, 1]]}, None, "process_noise is indefinite"),
        ({"process_noise": [1, 2]}, COUPLED, "process_noise is written for 2 channels.* 3"),
        ({"measurement_noise": np.eye(3)}, COUPLED, "measurement_noise is written for 3"),
        ({"measurement_noise": 1}, record_of(COUPLED, 99), "measurement_noise is for a model"),
        ({"measurement_noise": 1, "past": None}, None, "Set past"),
        ({"measurement_noise": 0}, None, "all zero"),
        ({"estimator": "best"}, None, "estimator must be one of"),
        ({"estimator": "one_step"}, COUPLED, "leave it unset with a model"),
    ],
)
def test_noise_and_estimator_options_that_cannot_apply_are_refused(options, data, message):
    with pytest.raises(ValueError, match=message):
        dpc.MPCController(**{"horizon": 4, "past": 3, "R": 1} | options).fit(data)

"""Measured disturbances and unmeasured outputs."""

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dpc
from testbed.compiling import answers
from testbed.plants import KINDS, record_of, simulate, window_of
from tests.support.marks import needs

NAMES = {"inputs": ["feed", "steam"], "outputs": ["top", "inner"]}
PLANT = control.ss([[0.8, 0.2], [0, 0.7]], [[0.3, 0], [0.1, 0.5]], np.eye(2), 0, 1, **NAMES)
OPTIONS = {
    "horizon": 4,
    "past": 2,
    "Q": [1, 0],
    "R": 0.1,
    "u_bounds": (-1, 1),
    "disturbances": ["feed"],
}
XI = window_of(PLANT, 2, np.random.default_rng(0))[0]


def named(u, y):
    return dpc.Trajectory(u, y, 1, *NAMES.values())


def record(samples=150, seed=0, noise=0.0):
    plain = record_of(PLANT, samples, seed, noise)
    return named(plain.inputs, plain.outputs)


def test_the_layout_names_every_part_of_the_parameter():
    layout = dpc.MPCController(**OPTIONS, unmeasured="inner").fit(PLANT).layout
    assert (layout.input_names, layout.disturbance_names) == (("steam",), ("feed",))
    assert layout.parameter_names == (
        *("feed(k-2)", "steam(k-2)", "feed(k-1)", "steam(k-1)", "top(k-2)", "top(k-1)"),
        *("top set point", "inner set point", "feed(k)"),
    )
    assert layout.parts["reference"] == slice(6, 8)


@pytest.mark.parametrize("kind", KINDS)
def test_score_review_and_the_linear_part_take_both_kinds_of_signal(kind):
    controller = kind(**OPTIONS, unmeasured=["inner"]).fit(record())
    assert_allclose(controller.score(record(60, 1)), 100, atol=1e-6)
    part, signals = controller.linear_part(), 0.1 * np.random.default_rng(0).normal(size=(4, 9))
    block = controller.to_iosystem(True, window=np.zeros(6))
    assert part.input_labels == block.input_labels == ["top", "r[0]", "r[1]", "feed"]
    expected = control.input_output_response(block, np.arange(9), signals).outputs
    assert_allclose(control.forced_response(part, U=signals).outputs, expected, atol=1e-8)
    by_hand = control.feedback(part[:, 0] * PLANT[0, 1], 1, sign=1).poles()
    for review in (controller.review(), controller.review(PLANT)):
        assert_allclose(np.poly(review.poles), np.poly(by_hand), atol=1e-7)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("order", [None, 2])
def test_an_unmeasured_output_is_predicted_from_a_noisy_log_around_an_operating_point(kind, order):
    def shifted(log):
        return named(log.inputs + 20, log.outputs - 70)

    extra = {"lambda_proj": 1e4} if kind is dpc.DeePCController else {}
    options = OPTIONS | {"past": 6, "u_bounds": (19, 21), "input_target": "steady", "order": order}
    controller = kind(**options, **extra, unmeasured=[1], affine=True).fit(
        shifted(record(2000, noise=0.02))
    )
    assert (
        np.all(controller.score(shifted(record(200, 1))) > 97)
        and controller.review().confidence == 1
    )
    rest = np.repeat([20.0, -70], [12, 6])
    assert controller.solve(rest, [-70, 0]).u == pytest.approx(20, abs=0.02)


def test_a_model_with_noise_takes_a_covariance_for_all_outputs_or_for_the_measured_ones():
    actual = [
        dpc.MPCController(
            **OPTIONS | {"past": 4}, unmeasured=[1], process_noise=1, measurement_noise=x
        )
        .fit(PLANT)
        .solve(np.linspace(0, 0.2, 12))
        .u
        for x in ([0.3, 9], 0.3, 3)
    ]
    assert actual[0] == pytest.approx(actual[1]) != actual[2]


def test_a_law_without_disturbance_bounds_holds_the_windows_last_value():
    controller = dpc.MPCController(**OPTIONS).fit(PLANT)
    law, open_to_it = controller.explicit(), controller.explicit(disturbance_bounds=(-5, 5))
    expected = controller.solve(XI, disturbance=XI[2]).inputs[0]
    assert_allclose([law(XI), open_to_it(XI), controller.solve(XI).inputs[0]], [expected] * 3)
    assert law.verify(controller, 100) and open_to_it.locate(XI, disturbance=6) == -1
    with pytest.raises(dpc.DataError, match="disturbance_bounds"):
        law(XI, disturbance=0.1)
    with pytest.raises(dpc.DataError, match="no forecast"):
        dpc.RecedingHorizon(open_to_it, XI).next_input(disturbance=np.zeros((1, 4)))


@needs("gcc")
@pytest.mark.parametrize("dtype", ["double", "float"])
def test_a_fixed_channel_adds_no_dimension_and_takes_no_other_value(tmp_path, dtype):
    controller = dpc.MPCController(**OPTIONS | {"past": None}).fit(PLANT)
    law = controller.explicit(disturbance_bounds=(0.3, 0.3))
    assert law.dimension == 2 and law.layout.parameter_names == ("x[0]", "x[1]", "feed(k)")
    assert_allclose(
        law([1, 0], disturbance=0.3), controller.solve([1, 0], disturbance=0.3).inputs[0]
    )
    with pytest.raises(dpc.InfeasibleError, match="disturbance_bounds"):
        law(np.array([1, 0, 0.31]))
    body = """
        real x[3], u[4];
        while (fread(x, sizeof x, 1, stdin)) {
            x[0] = (real)law_evaluate(x, u);
            fwrite(x, sizeof *x, 1, stdout);
        }
    """
    assert answers(tmp_path, law, dtype, body, [[1, 0, 0.3], [1, 0, 0.31]]).tolist() == [[0], [1]]


def test_a_loop_rides_through_a_lost_disturbance_only_with_a_fallback():
    controller = dpc.MPCController(**OPTIONS).fit(PLANT)
    strict, riding = (dpc.RecedingHorizon(controller, XI, fallback=x) for x in (None, "hold"))
    with pytest.raises(dpc.DataError, match="needs the value of feed"):
        strict.update(0, [0, 0])
    with pytest.raises(dpc.DataError, match="disturbance holds NaN.*Nothing was recorded"):
        strict.update(0, [0, 0], np.nan)
    assert_allclose(strict.window, XI)
    u = riding.next_input(disturbance=np.nan)
    riding.update(u, [0, 0])
    assert riding.status == "hold" and not riding.ready


@pytest.mark.parametrize("noise", [0, 0.01])
@pytest.mark.parametrize("feed", [np.full(300, 2.0), np.sin(np.arange(300) / 9)])
def test_a_disturbance_that_does_not_excite_is_named(feed, noise):
    rng = np.random.default_rng(0)
    u = np.vstack([feed, rng.normal(size=300)])
    with pytest.raises(dpc.DataError, match="lack is in feed"):
        dpc.ReducedDPCController(**OPTIONS).fit(
            named(u, simulate(PLANT, u)[0] + rng.normal(0, noise, (2, 300)))
        )


@pytest.mark.parametrize("from_record", [False, True])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"disturbances": ["fed"]}, r"'fed', but there is no such input.*\['feed', 'steam'\]"),
        ({"disturbances": [2]}, "no such input"),
        ({"disturbances": ["feed", 0]}, "feed twice"),
        ({"disturbances": [0, 1]}, "no commanded input"),
        ({"unmeasured": ["feed"]}, "no such output"),
        ({"unmeasured": [0, 1]}, "no measured output"),
        ({"unmeasured": ["top"]}, "do not determine top"),
        ({"unmeasured": ["inner"], "past": 1}, "past to at least 2"),
        ({"R": [1, 1]}, "R is written for 2 channels, but there are 1"),
    ],
)
def test_a_choice_of_signals_that_cannot_work_is_refused(options, message, from_record):
    with pytest.raises(dpc.DataError, match=message):
        dpc.MPCController(**OPTIONS | options).fit(record() if from_record else PLANT)


@pytest.mark.parametrize(
    ("options", "disturbance", "message"),
    [
        ({}, np.zeros((1, 5)), r"shape \(1, 5\).* a forecast, \(1, 4\)"),
        ({}, [0, 0, np.nan, 0], "disturbance holds NaN"),
        ({"disturbances": []}, 1, "no measured disturbances"),
        ({"past": None}, None, "pass disturbance=… with the values of feed"),
    ],
)
def test_a_disturbance_that_does_not_fit_is_refused(options, disturbance, message):
    controller = dpc.MPCController(**OPTIONS | options).fit(PLANT)
    with pytest.raises(dpc.DataError, match=message):
        controller.solve(XI[: controller.layout.xi_size], disturbance=disturbance)

"""The linear part and the review, against loops built by hand."""

import pickle

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dpc
from testbed.plants import COUPLED, DOUBLE_INTEGRATOR, KINDS, record_of, run_loop
from testbed.rigs import RIGS, rig_named
from tests.support.logs import NORMAL, pi_loop
from tests.support.marks import needs_reference

LAG = control.ss(0.9, 0.1, 1, 0, 1)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "options", [{"R": 0.1}, {"R_rate": 1, "offset_free": True, "control_horizon": 2}]
)
def test_the_linear_part_is_the_loop_while_no_bound_is_active(kind, options):
    controller = kind(6, 3, u_bounds=(-90, 90), **options).fit(record_of(COUPLED, 200))
    loop = dpc.RecedingHorizon(controller, window=np.zeros(12))
    u, y = run_loop(COUPLED, loop, 20, [0, 0, 0], [1, -2])
    part = controller.linear_part()
    assert part.input_labels == controller.to_iosystem(reference=True).input_labels
    signals = np.vstack([y, np.tile([[1], [-2]], 20)])
    assert_allclose(control.forced_response(part, U=signals).outputs, u, atol=1e-7)


@pytest.mark.parametrize("options", [{"R": 0.1}, {"R_rate": 1}])
def test_with_the_state_given_the_poles_are_those_of_its_feedback(options):
    controller = dpc.MPCController(8, **options).fit(COUPLED)
    rated = "R_rate" in options
    gain = np.array([controller.solve(e[:3], last_input=e[3:]).u for e in np.eye(5)]).T
    closed = np.vstack([np.hstack([COUPLED.A, np.zeros((3, 2))]) + COUPLED.B @ gain, gain])
    expected = np.linalg.eigvals(closed if rated else closed[:3, :3])
    assert_allclose(
        np.sort_complex(controller.review().poles), np.sort_complex(expected), atol=1e-9
    )


@pytest.mark.parametrize(
    ("plant", "options"),
    [
        (LAG, {"past": 2, "R_rate": 0.5, "offset_free": True}),
        (DOUBLE_INTEGRATOR.system, {"past": 2, "R": 5}),
        (control.ss(1.2, 1, 1, 0.3, 0.5), {"past": 1, "R": 1}),
        (COUPLED, {"past": 3, "R_rate": 1, "offset_free": True}),
    ],
)
def test_the_margins_are_where_the_loop_built_by_hand_turns_unstable(plant, options):
    controller = dpc.MPCController(10, **options).fit(plant)
    review, m = controller.review(plant), plant.ninputs
    opened = controller.linear_part()[:, : plant.noutputs] * plant
    assert review.stable and review.confidence == 1
    by_hand = control.feedback(opened, np.eye(m), sign=1).poles()
    assert_allclose(np.poly(review.poles), np.poly(by_hand), atol=1e-8)
    for j in range(m):
        for factor in (review.gain_margin[j], np.exp(1j * np.radians(review.phase_margin[j]))):
            if np.isfinite(factor):
                change = np.diag(np.where(np.arange(m) == j, factor, 1))
                poles = np.linalg.eigvals(opened.A + opened.B @ change @ opened.C)
                assert np.abs(poles).max() == pytest.approx(1, abs=1e-5)
    if m == 1:
        response = control.frd(-opened, np.linspace(1e-3, 3.14, 2000) / plant.dt, smooth=True)
        gain, phase = control.stability_margins(response)[:2]
        assert review.phase_margin[0] == pytest.approx(phase, rel=1e-3)
        assert review.gain_margin[0] == pytest.approx(gain, rel=1e-3)


def test_the_offset_is_where_the_loop_settles_and_a_remedy_is_named():
    controller = dpc.MPCController(6, 3, R=0.5).fit(COUPLED)
    y = run_loop(COUPLED, dpc.RecedingHorizon(controller), 200, [0, 0, 0], [1, -2])[1]
    review = controller.review()
    assert_allclose(review.offset @ [1, -2], [1, -2] - y[:, -1], atol=1e-8)
    assert "offset_free=True" in str(review) and "no bound is active" in str(review)


def test_a_spare_input_is_no_instability():
    plant = control.ss(0.9, [[0.1, 0.2]], 1, 0, 1)
    review = dpc.MPCController(6, 2, R_rate=1, offset_free=True).fit(plant).review()
    assert review.stable and abs(review.offset[0, 0]) < 1e-7


def test_a_plant_of_the_other_sign_is_unstable():
    review = dpc.MPCController(6, 2, R_rate=1, offset_free=True).fit(LAG).review(-LAG)
    assert (review.stable, review.confidence) == (False, 0) and np.isnan(review.offset).all()
    assert "UNSTABLE" in str(review) and review.remedies


@needs_reference
@pytest.mark.thorough
@pytest.mark.parametrize("name", RIGS)
def test_confidence_tells_good_controllers_from_unstable_ones(name):
    rig = rig_named(name)
    for estimator in ("one_step", "multi_step"):
        for past in (2, 4, 10):
            controller = dpc.ReducedDPCController(past=past, estimator=estimator, **rig.options())
            ratio, review = rig.ratio(controller.fit(rig.record(past))), controller.review()
            assert controller.review(rig.system()).stable == np.isfinite(ratio)
            assert review.confidence <= 0.9 or np.isfinite(ratio)
            assert review.confidence >= 0.9 or ratio >= 1.2


@needs_reference
def test_the_remedies_name_the_window_and_the_estimator():
    rig = rig_named("pendulum_closed")
    controller = dpc.ReducedDPCController(past=2, estimator="multi_step", **rig.options())
    text = str(controller.fit(rig.record(0)).review())
    assert "Raise past from 2 to" in text and 'estimator="one_step"' in text


@pytest.mark.parametrize("name", ["drift", "load steps", "PI with a test signal", "quantised"])
@pytest.mark.parametrize("options", [{"past": 8, "offset_free": True}, {"past": None}])
def test_a_gentle_controller_of_a_plain_plant_is_sure(name, options):
    review = dpc.MPCController(15, R_rate=5, **options).fit(NORMAL[name](0)).review()
    assert review.stable and review.confidence >= 0.9


def test_a_review_repeats_also_after_pickling():
    controller = dpc.ReducedDPCController(10, 2, R=1e-4).fit(pi_loop(0, samples=200))
    assert str(controller.review()) == str(pickle.loads(pickle.dumps(controller)).review())


@pytest.mark.parametrize(
    ("plant", "message"),
    [
        (COUPLED, "2 inputs and 2 outputs, where .* 1 and 1"),
        (control.ss(0.9, 0.1, 1, 0, 2), "sample time 2, where the controller has 1"),
        (control.tf(1, [1, 1]), "continuous-time"),
        (control.tf(1, [1, 0, 0], 1), "2 states, where the controller measures 1"),
    ],
)
def test_a_plant_that_does_not_fit_is_refused(plant, message):
    with pytest.raises(dpc.DataError, match=message):
        dpc.MPCController(5, R=1).fit(LAG).review(plant)


def test_the_plot_shows_set_points_and_a_load_with_the_inputs_and_the_sensitivity():
    review = dpc.ReducedDPCController(6, 3, R=0.5).fit(record_of(COUPLED, 300, noise=0.1)).review()
    *outputs, side = review.plot()
    assert [x.get_ylabel() for x in side.figure.axes[:4]] == ["y[0]", "y[1]", "u[0]", "u[1]"]
    lines = [{x.get_label(): x.get_ydata() for x in axes.lines} for axes in outputs]
    for stage in 1, 2:  # each set point in turn
        end = stage * len(lines[0]["best model"]) // 3 - 1
        steps, ends = ([x[name][end] for x in lines] for name in ("set point", "best model"))
        assert np.count_nonzero(steps) == stage
        assert_allclose(ends, steps - review.offset @ steps, atol=0.03)
    assert side.lines[-1].get_ydata().max() == review.sensitivity


def test_a_review_is_plain_data():
    review = dpc.MPCController(6, 3, R=0.5).fit(COUPLED).review()
    assert review.remedies and not any(map(callable, vars(review).values()))
    assert str(pickle.loads(pickle.dumps(review))) == str(review)

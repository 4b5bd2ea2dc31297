"""What operators ask of a running loop: a start at once, set points given up, short forecasts."""

import pickle

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dpc
from testbed.compiling import answers, compiled_loop, replies
from tests.support.marks import needs
from tests.support.service import MIXER, OVEN, TANK, served, started, tuned

ROOM = control.ss([[0.9]], [[0.1, 0.05]], [[1]], 0, 1)
OPTIONS = {"R_rate": 1, "u_bounds": (0, 100), "offset_free": True}


def room(**options):
    return dpc.MPCController(6, 3, disturbances=[1], **OPTIONS | options).fit(ROOM)


def test_after_start_control_begins_at_once_as_after_a_window_at_rest():
    controller = room()
    waited, at_once = dpc.RecedingHorizon(controller), dpc.RecedingHorizon(controller)
    for _ in range(3):
        waited.update(40, 50, 20)
    at_once.start(40, 50, 20)
    assert at_once.step(50, 55, 20) == waited.step(50, 55, 20) > 41
    assert at_once.status == "optimal"


def test_a_longer_window_takes_over_at_once_after_start():
    loop = dpc.RecedingHorizon(room())
    loop.start(40, 50, 20)
    loop.controller = room().replace(past=12)
    assert loop.ready and loop.step(50, 50, 20) == pytest.approx(40)


def test_start_gives_a_loop_on_the_state_its_last_input():
    loop = dpc.RecedingHorizon(dpc.MPCController(6, R_rate=1e9).fit(ROOM[:, 0]))
    loop.start(7, None)
    assert loop.step(0, 0) == pytest.approx(7)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [((np.nan, 50, 20), "u"), ((40, np.inf, 20), "y"), ((40, [1, 2], 20), "y"), ((40, 50), "dist")],
)
def test_a_bad_start_changes_nothing(arguments, message):
    loop = dpc.RecedingHorizon(room())
    loop.start(30, 45, 20)
    window = loop.window
    with pytest.raises(dpc.DataError, match=message):
        loop.start(*arguments)
    assert np.array_equal(loop.window, window)


@needs("gcc")
@pytest.mark.parametrize("form", ["solver", "regions"])
def test_start_in_c_gives_python_s_first_input_and_refuses_a_lost_reading(tmp_path, form):
    controller = room()
    if form == "solver":
        controller.to_c(tmp_path, "law", reference=True, bridge=2)
    else:
        law = controller.explicit(reference_bounds=(0, 99), disturbance_bounds=(0, 99))
        law.to_c(tmp_path, "law")
    body = """
        real x[4], out[3];
        law_state state;
        while (fread(x, sizeof x, 1, stdin)) {
            out[0] = law_start(&state, x, x + 1, x + 2);
            out[1] = law_step(&state, x + 1, x + 3, x + 2, out + 2);
            fwrite(out, sizeof out, 1, stdout);
        }
    """
    good, lost = replies(tmp_path, "double", body, [[40, 50, 20, 55], [40, np.nan, 20, 55]])
    loop = dpc.RecedingHorizon(controller)
    loop.start(40, 50, 20)
    assert_allclose(good, [0, 0, *loop.step(50, 55, 20)])
    assert_allclose(lost, [2, 5, 40])


def test_a_set_point_of_nan_is_given_up_and_its_bounds_still_hold():
    # The second valve is held, so one valve is left for the two outputs.
    controller = tuned(MIXER, priorities=(1, 2), y_bounds=(40, 60))

    def ends(reference):
        loop = started(controller)
        return served(lambda k, y: loop.step(y, reference, manual=[np.nan, 40]), MIXER, 400)[1]

    assert_allclose(ends([50, 48])[:, -1], [50, 50], atol=0.2)
    assert_allclose(ends([np.nan, 48])[:, -1], [50 + 2 / 0.3, 48], atol=0.4)
    assert ends([np.nan, 44])[0, -100:].mean() == pytest.approx(59.8, abs=0.2)


def test_with_every_set_point_given_up_the_valve_is_calm_and_control_resumes():
    controller = tuned(OVEN, y_bounds=(40, 60))
    reference = np.repeat([55, np.nan, 47], 200)
    for preview in (False, True):
        run = dpc.simulate(controller, reference=reference, noise=0.05, preview=preview)
        assert np.isfinite(run.cost) and np.abs(np.diff(run.inputs[0, 300:390])).mean() < 0.2
        assert run.outputs[0, -1] == pytest.approx(47, abs=0.15)


def test_nan_is_refused_where_a_set_point_cannot_be_given_up():
    plain, window = room(), np.zeros(9)
    with pytest.raises(dpc.DataError, match="steady_target=True"):
        plain.solve(window, np.nan)
    targeted = plain.replace(steady_target=True)
    assert np.isfinite(targeted.solve(window, np.nan).u).all()
    with pytest.raises(dpc.DataError, match="reference"):
        targeted.solve(window, [1, np.nan, 1])
    with pytest.raises(dpc.DataError, match="reference"):
        targeted.explicit(reference_bounds=(0, 9))(window, np.nan)


def test_a_short_forecast_or_preview_holds_its_last_value():
    controller, window = room(), np.zeros(9)
    short = controller.solve(window, [1, 5], disturbance=[0, -1, -3], u_bounds=(0, [9, 2]))
    whole = controller.solve(
        window, [1] + [5] * 5, disturbance=[0, -1] + [-3] * 4, u_bounds=(0, [9] + [2] * 5)
    )
    assert np.array_equal(short.inputs, whole.inputs)
    with pytest.raises(dpc.DataError, match="shape"):
        controller.solve(window, np.ones(7))


def test_a_forgotten_set_point_is_warned_of_once_and_a_given_zero_is_not():
    loop = started(tuned(OVEN))
    with pytest.warns(dpc.DataWarning, match="No reference was given") as caught:
        loop.step(50), loop.step(50)
    assert len(caught) == 1
    assert started(tuned(OVEN)).step(50, 0) == 0


def test_coasting_after_a_bridge_holds_a_level():
    loop = started(tuned(TANK), bridge=5, coast=600)
    _, y = served(lambda k, y: loop.step(y if k < 25 else np.nan, 65), TANK, 400)
    assert y.max() < 70


@needs("gcc")
@pytest.mark.parametrize("preview", [False, True])
def test_c_rescales_prices_as_python_does(tmp_path, preview):
    jacket = control.ss(np.diag([0.9, 0.8]), np.diag([0.08, -0.1]), [[1, 1]], 0, 1)
    controller = dpc.MPCController(8, 8, **OPTIONS, steady_target=True, prices=[3, 1]).fit(jacket)
    window = np.repeat([40.0, 50], [16, 8])
    rising = np.linspace(1, 1.01, 8 if preview else 1)
    cases = [np.outer(prices, rising) for prices in ([3, 1], [3e4, 1e4], [-0.1, 0.02], [0, 0])]
    rows = [[*window, *52 * np.ones(len(rising)), *prices.ravel("F")] for prices in cases]
    body = """
        real x[LAW_PARAMETERS], u[2];
        while (fread(x, sizeof x, 1, stdin)) {
            if (law_evaluate(x, u) != LAW_OK) return 1;
            fwrite(u, sizeof u, 1, stdout);
        }
    """
    options = {"reference": True, "adjustable": ["prices"], "preview": preview}
    in_c = answers(tmp_path, controller, "double", body, rows, **options)
    assert_allclose(in_c, [controller.solve(window, 52, prices=x).u for x in cases], rtol=1e-5)


@needs("gcc")
def test_c_predicts_from_the_first_lost_reading_as_python_does(tmp_path):
    controller = tuned(TANK)
    in_c = compiled_loop(tmp_path, controller, "double", 40, bridge=5, coast=50)
    loop = dpc.RecedingHorizon(controller, initial_input=40, bridge=5, coast=50)

    def step(k, y):
        y = np.where(60 <= k < 90, np.nan, y)
        u = loop.step(y, 65)
        assert in_c(y, 65)[0] == pytest.approx(u, abs=1e-5)
        return u

    served(step, TANK, 120)


def test_a_pickle_keeps_the_move_that_the_design_for_loads_adds():
    controller = tuned(OVEN)
    window = np.repeat([40.0, 50], controller.past)
    again = pickle.loads(pickle.dumps(controller))
    assert again.solve(window, 50, output=51).u == controller.solve(window, 50, output=51).u
    assert again.input_travel == 0.4

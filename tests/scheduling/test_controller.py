"""Scheduled controllers on nonlinear plants, against ideal nonlinear MPC and plain controllers."""

import pickle
from functools import cache

import control
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import dpc
from testbed import reference
from testbed.nonlinear import PLANTS
from testbed.plants import record_of
from tests.support.combinations import Case, features
from tests.support.marks import needs_reference

CONE = PLANTS["cone"]
TEMPLATE = dpc.ReducedDPCController(past=10, **CONE.options())


@cache
def cone_log(seed=0):
    return CONE.log(seed)


@cache
def cone():
    return dpc.ScheduledController(TEMPLATE, "y[0]").fit(cone_log())


@pytest.mark.parametrize("name", PLANTS)
def test_the_cost_is_near_that_of_nonlinear_mpc_that_knows_the_plant(name):
    plant = PLANTS[name]
    assert plant.ratio(plant.scheduled(plant.log(3))) <= 1.15


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (dpc.MPCController, {"order": 2}),
        (dpc.MPCController, {"estimator": "multi_step"}),
        (dpc.ReducedDPCController, {"order": "auto", "terminal_cost": "lqr"}),
        (dpc.ReducedDPCController, {"estimator": "multi_step", "control_horizon": [1, 2, 4]}),
        (dpc.ReducedDPCController, {"offset_free": False}),
        (dpc.ReducedDPCController, {"max_sensitivity": 2, "past": 20}),
    ],
)
def test_every_way_of_learning_works_at_the_points(kind, options):
    assert CONE.ratio(CONE.scheduled(cone_log(), kind, **{"past": 10} | options)) <= 1.2


@settings(max_examples=settings().max_examples // 2)
@given(st.integers(0, 2**31), features)
def test_on_exact_linear_data_it_gives_the_plain_controllers_inputs(seed, chosen):
    case = Case(seed, chosen - {"terminal_set", "replace"}, 2, 3)
    if {"offset_free", "unmeasured"} <= chosen:
        return
    plain = (dpc.MPCController, dpc.ReducedDPCController)[seed % 2](past=case.past, **case.options)
    record = record_of(case.system, 150 + 3 * (case.m + case.q + 1) * (2 * case.past + 3))
    record = record.inputs - case.levels[0][:, None], record.outputs + case.levels[1][:, None]
    by = f"u[{seed % (case.m + case.q)}]" if seed % 3 else f"y[{case.m - 1}]"
    scheduled = dpc.ScheduledController(plain, by).fit(record)
    xi, x, _, offsets = case.situation(0.05)
    arguments = {"reference": np.full(case.m, 0.02), "output": case.output(x, offsets)}
    try:
        expected = plain.fit(record).solve(xi, **arguments)
    except dpc.InfeasibleError:
        return
    assert_allclose(scheduled.solve(xi, **arguments).inputs, expected.inputs, atol=1e-8)
    predicted = scheduled.predict(xi, expected.inputs, output=arguments["output"])
    assert_allclose(predicted, expected.outputs, atol=1e-6)


def test_the_input_is_the_blend_of_two_points_and_keeps_its_bounds():
    controller = cone().replace(du_bounds=(-7, 7))
    points, xi = controller.points, cone_log()[:900].window(10)
    for y in np.linspace(points[0] - 0.1, points[-1] + 0.1, 41):
        own = [x.solve(xi, y + 0.004, output=y).u[0] for x in controller.controllers]
        u = controller.solve(xi, y + 0.004, output=y).u[0]
        assert u == pytest.approx(np.interp(y, points, own)) and abs(u - xi[9]) <= 7 + 1e-9


def test_a_points_identification_keeps_its_local_gain_and_says_what_it_can_serve():
    identifications = [controller.identification for controller in cone().controllers]
    low, high = (dpc.identify(identifications[k]) for k in (0, -1))
    assert high.gains > 2 * low.gains and low.findings[-1].kind == "nonlinear"
    assert identifications[0] is low and not cone().controllers[0].review().points
    with pytest.raises(dpc.DataError, match="one point of a schedule"):
        dpc.MPCController(100, 4, R_rate=1, affine=True).fit(low)


def test_a_point_with_few_samples_is_not_wild():
    log = cone_log()
    top = np.sort(log.outputs[0])[-12]
    points = [0.15, 0.3, 0.5, 0.8, 2 * top - 1.2, 1.2]
    controller = dpc.ScheduledController(TEMPLATE, "y[0]", points).fit(log)
    gains = [x.linear_part().D[0, 1] for x in controller.controllers]
    assert 0.7 < gains[-1] / gains[-2] < 1.4 and CONE.ratio(controller) < 1.15


def test_separate_records_at_two_levels_get_no_point_in_the_gap():
    log = cone_log()
    stairs = [log[k + 40 : k + 200] for k in range(0, 4000, 200)]
    apart = [x for x in stairs if x.outputs.max() < 0.35 or x.outputs.min() > 0.7]
    controller = dpc.ScheduledController(TEMPLATE, "y[0]").fit(apart)
    assert not np.any(abs(controller.points - 0.525) < 0.1) and CONE.ratio(controller) < 1.2


def test_predictions_follow_the_signal():
    other = cone_log(1)
    linear = TEMPLATE.replace().fit(cone_log()).score(other)[0, -1]
    assert 100 - cone().score(other)[0, -1] < 0.5 * (100 - linear)
    u, y = other[500:520].inputs, other[500:520].outputs
    assert_allclose(cone().predict(other[:500].window(10), u, output=y[:, 0]), y, atol=0.03)


@needs_reference
@pytest.mark.parametrize("options", [{"affine": True}, {"offset_free": True}])
def test_on_the_heat_exchanger_it_predicts_8_points_better(options):
    _, flow, temperature = np.loadtxt(reference.FOLDER / "data" / "exchanger.dat").T
    log = dpc.Trajectory(flow, temperature)
    report = dpc.report(log[:2400])
    linear = dpc.ReducedDPCController(10, report.past + 1, R_rate=1, **options).fit(log[:2400])
    scheduled = dpc.ScheduledController(linear, report.schedule_by).fit(log[:2400])
    assert scheduled.score(log[2400:])[0, -1] >= linear.score(log[2400:])[0, -1] + 8


def tank():
    x = np.array(CONE.start, float)

    def advance(u, _):
        x[:] = CONE.step(x, u, [])
        return x[1]

    return advance


def test_its_own_model_behaves_as_the_tank_does_over_the_range():
    scenario = {"reference": np.repeat([0.2, 0.2, 0.35, 0.5, 0.65, 0.8, 0.6, 0.45, 0.3], 40)}
    own = dpc.simulate(cone(), **scenario)
    true = dpc.simulate(cone(), tank(), initial_input=40, **scenario)
    assert_allclose(own.outputs[:, 60:], true.outputs[:, 60:], atol=0.04)
    assert_allclose(own.inputs[0, 79::40], true.inputs[0, 79::40], atol=3)


def linearised(level):
    area = 0.8 * (0.1 + 0.6 * level) ** 2
    A = [[-1 / 6, 0], [1e-4 / area, -40e-4 / np.sqrt(level) / area]]
    return control.ss(A, [[1 / 6], [0]], [0, 1], 0).sample(CONE.dt)


def test_the_review_is_the_worst_over_the_points_and_near_the_true_ones():
    controller = cone().replace(R_rate=1)
    review, true = controller.review(), controller.review({x: linearised(x) for x in cone().points})
    assert [x.point for x in review.points] == controller.points.tolist() and review.stable
    assert review.sensitivity == max(x.sensitivity for x in review.points)
    assert review.settling_time[0] == max(x.settling_time[0] for x in review.points)
    for other in (true, controller.review(cone_log(1))):
        peaks = [[x.sensitivity for x in own.points[1:]] for own in (review, other)]
        assert_allclose(*peaks, rtol=0.15)
    assert "proves nothing of the way between" in str(review) and review.plot()


@pytest.mark.parametrize("past", [None, 3])
@pytest.mark.parametrize("by", ["y[0]", "u[0]"])
def test_models_by_point_give_their_own_controllers_there(past, by):
    models = {x: linearised(x) for x in (0.8, 0.2)}
    plain = dpc.MPCController(10, past, Q=1e4, R_rate=0.1)
    controller = dpc.ScheduledController(plain, by).fit(models)
    for level, model in models.items():
        xi = [3, level] if past is None else np.full(6, level)
        arguments = {"reference": 0.5, "last_input": level}
        expected = plain.fit(model).solve(xi, **arguments).inputs
        assert_allclose(controller.solve(xi, **arguments).inputs, expected)
    assert dpc.simulate(controller, reference=0.9).outputs[0, -1] == pytest.approx(0.9, abs=0.01)


def test_replace_repr_and_pickles_give_the_same_controller():
    xi, log = cone_log()[:700].window(10), cone_log()
    expected = dpc.ScheduledController(TEMPLATE.replace(R_rate=1), "y[0]").fit(log)
    opened = pickle.loads(pickle.dumps(cone()))
    for other in (
        opened.replace(R_rate=1),
        cone().replace(R_rate=1, past=12).replace(past=10),
        eval(repr(expected), vars(dpc).copy()).fit(log),
    ):
        inputs = [x.solve(xi, 0.4, output=xi[-1]).inputs for x in (other, expected)]
        assert_allclose(*inputs, atol=1e-9)
    assert cone().R_rate == 0.02 and len(cone().replace(points=3).points) == 3
    with pytest.raises(dpc.DataError, match="needs the record"):
        opened.replace(past=12)
    with pytest.raises(dpc.DataError, match="one point of a schedule"):
        cone().controllers[0].replace(past=12)


@pytest.mark.thorough
def test_tune_schedules_each_point_says_so_and_leaves_no_limit_cycle(capsys):
    controller = dpc.tune(cone_log(), **CONE.options())
    assert "scheduled it at 7 points" in capsys.readouterr().out and controller.by == "y[0]"
    loop = dpc.RecedingHorizon(controller, initial_input=40)
    cost, u, _ = CONE.run(lambda y, r, *_: loop.step(y, r))
    assert cost < 1.1 * CONE.ideal_cost and u.reshape(10, -1)[:, -20:].std(axis=1).max() < 2


@pytest.mark.slow
def test_tune_gives_each_point_its_own_weight_and_repr_rebuilds_that():
    plant = PLANTS["valve"]
    controller = dpc.tune(log := plant.log(0), (0, 100))
    assert controller.R_rate[-1] > 10 * controller.R_rate[0] and plant.ratio(controller) < 1.5
    rebuilt = eval(repr(controller), vars(dpc).copy()).fit(log)
    assert plant.ratio(rebuilt) == pytest.approx(plant.ratio(controller))


def with_input(values):
    log = cone_log()
    return dpc.Trajectory([log.inputs[0], values], log.outputs)


def resting_at_the_top():
    u = np.append(cone_log().inputs[0], np.full(300, 100.0))
    plant = tank()
    y = np.array([0.25, *(plant([x], None) for x in u[:-1])])
    return u, y + np.random.default_rng(0).normal(0, 0.001, len(y))


@pytest.mark.filterwarnings("ignore:.*u\\[1\\]")
@pytest.mark.parametrize(
    ("changes", "by", "points", "data", "message"),
    [
        ({}, "speed", None, cone_log, r"'speed' is no signal.*y\[0\]"),
        ({}, "y[0]", [0.5, 0.2], cone_log, r"of y\[0\] must rise"),
        ({}, "y[0]", [0.2], cone_log, "two or more"),
        ({}, "y[0]", [0.2, np.nan], cone_log, "finite"),
        ({}, "y[0]", [0.2, 0.6, 5], cone_log, r"no samples.* y\[0\] = 5"),
        ({}, "y[0]", [0.2, 0.6, 1.2, 1.55], resting_at_the_top, r"no excitation.* y\[0\] = 1.55"),
        ({"terminal_set": "lqr"}, "y[0]", None, cone_log, "terminal set"),
        ({}, "y[0]", None, lambda: linearised(0.5), "dict of models"),
        ({}, "y[0]", None, lambda: {0.2: linearised(0.2)}, "MPCController"),
        (
            {"disturbances": [1]},
            "u[1]",
            None,
            lambda: with_input(np.random.default_rng(0).normal(7, 1e-3, 4000)),
            r"u\[1\] hardly moved",
        ),
    ],
)
def test_bad_input_is_named_and_changes_nothing(changes, by, points, data, message):
    with pytest.raises(ValueError, match=message):
        dpc.ScheduledController(TEMPLATE.replace(**changes), by, points).fit(data())


def test_deepc_an_unmeasured_signal_and_unlike_controllers_are_refused():
    with pytest.raises(ValueError, match="DeePCController cannot"):
        dpc.ScheduledController(dpc.DeePCController(5, 3, R=1), "y[0]")
    with pytest.raises(ValueError, match="differ in horizon"):
        dpc.ScheduledController([TEMPLATE, TEMPLATE.replace(horizon=5)], "y[0]")
    blind = dpc.ReducedDPCController(5, 4, R=1, unmeasured=[0])
    with pytest.raises(dpc.DataError, match=r"y\[0\]' has no sensor"):
        dpc.ScheduledController(blind, "y[0]").fit(PLANTS["mixer"].record(0, 400))


@pytest.mark.parametrize("level", [np.nan, np.inf, [np.nan]])
def test_a_level_that_is_not_finite_is_named(level):
    with pytest.raises(dpc.DataError, match=r"y\[0\]"):
        cone().solve(cone_log().window(10), 0.5, output=level)


def test_a_gain_that_changes_sign_earns_a_warning():
    rng = np.random.default_rng(0)
    u, d = rng.uniform(-1, 1, 2000), np.repeat(rng.permutation(np.linspace(-0.5, 1, 20)), 100)
    y = control.forced_response(control.tf(0.3, [1, -0.7], 1), U=u * d).outputs
    record = [u, d + rng.normal(0, 0.02, 2000)], y + rng.normal(0, 0.01, 2000)
    plain = dpc.ReducedDPCController(5, 4, R_rate=1, offset_free=True, disturbances=[1])
    with pytest.warns(dpc.DataWarning, match=r"changes sign between u\[1\] = -?0\.\d+ and"):
        dpc.ScheduledController(plain, "u[1]").fit(record)

"""`simulate`, against loops written by hand."""

import copy
import pickle

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dpc
from testbed.plants import COUPLED, lags, record_of, run_loop

CONTINUOUS = control.ss(-0.2, 0.2, 1, 0)
LAG = CONTINUOUS.sample(0.5)
OPTIONS = {"R_rate": 0.3, "offset_free": True, "u_bounds": (-2, 2), "current_output": True}
SET_POINTS, LOADS = np.repeat([1.5, -0.5], 20), np.repeat([0, 0.4], [30, 10])


def as_function():
    x = [0.0]

    def advance(u, disturbance):
        x[0] = LAG.A[0, 0] * x[0] + LAG.B[0, 0] * u[0]
        return x[0]

    return advance


def nonlinear(system):
    return control.nlsys(
        lambda t, x, u, _: system.A @ x + system.B @ u, None, inputs=1, states=1, dt=system.dt
    )


@pytest.mark.parametrize(
    "plant",
    [None, LAG, CONTINUOUS, control.tf(CONTINUOUS), nonlinear(LAG), nonlinear(CONTINUOUS), "f"],
)
def test_every_kind_of_plant_gives_the_loop_written_by_hand(plant):
    controller = dpc.MPCController(8, 2, **OPTIONS).fit(LAG)
    loop, advance, y, rows = dpc.RecedingHorizon(controller, np.zeros(4)), as_function(), 0.0, []
    for r, load in zip(SET_POINTS, LOADS, strict=True):
        rows.append((*loop.step(y, r), y))
        y = advance([rows[-1][0] + load], None)
    u, y = np.transpose(rows)
    plant = as_function() if isinstance(plant, str) else plant
    run = dpc.simulate(controller, plant, reference=SET_POINTS, load=LOADS)
    assert_allclose([run.inputs[0], run.outputs[0]], [u, y], atol=1e-6)
    assert_allclose(run.time, 0.5 * np.arange(40))
    cost = np.sum((y - SET_POINTS) ** 2 + 0.3 * np.diff(u, prepend=0) ** 2)
    assert run.cost == pytest.approx(cost) and set(run.statuses) == {"optimal"}


def test_a_state_may_be_the_parameter():
    controller = dpc.MPCController(6, R=0.1, u_bounds=(-1, 1)).fit(COUPLED)
    x, expected = np.array([1.0, -2, 1]), []
    run = dpc.simulate(controller, COUPLED, reference=[1, 0], steps=15, initial_state=x)
    for _ in range(15):
        expected.append(controller.solve(x, [1, 0]).u)
        x = COUPLED.A @ x + COUPLED.B @ expected[-1]
    assert_allclose(run.inputs.T, expected, atol=1e-9)


def test_by_default_the_plant_is_the_records_model_at_its_operating_point():
    u, y = (record := record_of(COUPLED, 800, noise=0.003)).inputs, record.outputs
    controller = dpc.ReducedDPCController(8, 8, R_rate=3, offset_free=True).fit((u + 40, y + 300))
    run = dpc.simulate(controller, reference=np.add(y.mean(axis=1), [301, 299]), steps=30)
    loop = dpc.RecedingHorizon(controller, np.zeros(32))
    expected = run_loop(COUPLED, loop, 30, [0, 0, 0], [1, -1])[1]
    assert_allclose(run.outputs - run.outputs[:, :1], expected, atol=0.03)
    assert_allclose(run.outputs[:, 0], 300 + y.mean(axis=1), atol=0.01)
    assert_allclose(run.outputs[:, 0], controller.identification.rest[1])


def test_noise_is_seeded_and_a_passed_bound_is_measured():
    controller = dpc.MPCController(8, 2, y_bounds=(-1, 1), soft_outputs=5, **OPTIONS).fit(LAG)
    first, again, other = (
        dpc.simulate(controller, reference=1.5, noise=0.01, seed=x) for x in (1, 1, 2)
    )
    assert np.array_equal(first.inputs, again.inputs) and np.any(first.inputs != other.inputs)
    assert first.violation == pytest.approx(first.outputs.max() - 1) and first.violation > 0


def test_several_runs_are_drawn_over_each_other_with_a_legend():
    gentle = dpc.MPCController(8, 2, **OPTIONS).fit(LAG)
    controllers = {"gentle": gentle, "bold": gentle.replace(R_rate=0.01)}
    runs = {name: dpc.simulate(x, reference=SET_POINTS) for name, x in controllers.items()}
    top = dpc.plot_closed_loop(runs)[0]
    assert {"gentle", "bold"} <= {x.get_text() for x in top.get_legend().get_texts()}
    assert_allclose([x.get_ydata() for x in top.lines[:2]], [x.outputs[0] for x in runs.values()])


@pytest.mark.parametrize(
    ("plant", "arguments", "message"),
    [
        (COUPLED, {}, "2 inputs and 2 outputs"),
        (CONTINUOUS.sample(2), {}, "sample time 2"),
        (lambda u, _: np.nan if u[0] > 1 else 0, {}, "NaN or infinity at sample 1"),
        (lambda u, _: [1, 2], {}, "result of plant"),
        (control.ss(0.9, 0.1, 1, 1, 0.5), {}, "direct term"),
        ("oven", {}, "python-control system or a function"),
        (None, {"load": np.ones((2, 5))}, "load has shape"),
        (None, {"noise": -1}, "negative"),
        (None, {"disturbance": 1}, "no measured disturbances"),
    ],
)
def test_what_does_not_fit_is_named(plant, arguments, message):
    with pytest.raises(dpc.DataError, match=message):
        dpc.simulate(dpc.MPCController(8, 2, **OPTIONS).fit(LAG), plant, reference=2, **arguments)


FIRST_ORDER = control.tf(0.1, [1, -0.9], 1)


@pytest.mark.parametrize("prompt", [False, True])
def test_at_rest_under_a_load_a_steady_target_costs_nothing(prompt):
    options = {"R": 1, "R_rate": 1, "input_target": "steady", "current_output": prompt}
    controller = dpc.MPCController(10, 3, offset_free=True, **options).fit(FIRST_ORDER)
    short, long = (dpc.simulate(controller, reference=1, load=2, steps=n).cost for n in (200, 400))
    assert short > 1 and long == pytest.approx(short, rel=1e-6)


@pytest.mark.parametrize(("fixed", "other"), [(0, 8e-9), (1e6, 1e6 + 1)])
def test_a_fixed_law_refuses_another_set_point_in_any_unit(fixed, other):
    law = dpc.MPCController(3, 1, R_rate=1).fit(FIRST_ORDER).explicit(reference=fixed)
    assert dpc.simulate(law, FIRST_ORDER, reference=fixed).outputs[0, -1] == pytest.approx(
        fixed, 0.01
    )
    with pytest.raises(dpc.DataError, match="computed for the set point"):
        dpc.simulate(law, FIRST_ORDER, reference=other)


def test_results_can_be_copied_and_pickled():
    controller = dpc.MPCController(5, 2, R=1).fit(FIRST_ORDER)
    u = dpc.excitation((-1, 1), past=5, horizon=10, samples=200)
    models = {1: FIRST_ORDER, 2: 2 * FIRST_ORDER}
    for result in (
        controller.review(),
        dpc.ScheduledController(controller, "y[0]").fit(models).review(),
        controller.solve([0, 0, 1, 1]),
        dpc.simulate(controller, reference=1),
        dpc.report(control.forced_response(FIRST_ORDER, inputs=u)),
    ):
        assert str(copy.deepcopy(result)) == str(pickle.loads(pickle.dumps(result))) == str(result)


def priced_band():
    options = {"Q": 0, "R_rate": 0.01, "u_bounds": (0, 2), "y_bounds": (0, 1.5), "prices": 1}
    return dpc.MPCController(12, 1, soft_outputs=1e4, **options).fit(lags(1, 6))


@pytest.mark.parametrize("preview", [False, True])
def test_bounds_prices_and_manual_by_sample_are_those_of_a_loop_written_out(preview):
    controller, plant = priced_band(), lags(1, 6)
    lowest, prices = np.repeat([0, 1.0, 0.2, 0.2], 20), np.repeat([1.0, 3, 3, 3], 20)
    manual = np.repeat([np.nan, np.nan, 0.5], 20)
    settings = {"y_bounds": (lowest[:60], 1.5), "prices": prices[:60], "manual": manual}
    run = dpc.simulate(controller, plant, reference=np.nan, preview=preview, **settings)
    loop, moves = dpc.RecedingHorizon(controller, np.zeros(2)), np.diff(run.inputs[0], prepend=0)
    for k, y in enumerate(run.outputs.T):
        at = slice(k, k + 12) if preview else k
        u = loop.step(y, y_bounds=(lowest[at], 1.5), prices=prices[at], manual=manual[k])
        assert_allclose(u, run.inputs[:, k], atol=1e-6)
    assert run.cost == pytest.approx(0.01 * moves @ moves + prices[:60] @ run.inputs[0])
    assert run.violation == pytest.approx(0 if preview else 1, abs=0.01)
    assert any(np.array_equal(x.get_ydata(), lowest[:60]) for x in run.plot()[0].lines)


def test_a_preview_starts_before_the_step_and_is_not_for_a_law():
    plant, steps = lags(1, 6), np.repeat([0, 1], 20)
    controller = dpc.MPCController(5, 1, R_rate=0.1, u_bounds=(-2, 2)).fit(plant)
    late, early = (dpc.simulate(controller, reference=steps, preview=x) for x in (False, True))
    assert abs(late.inputs[0, 19]) < 1e-9 < early.inputs[0, 19] and early.cost < late.cost / 2
    law = controller.explicit(reference_bounds=(-1, 1))
    for given in {"preview": True}, {"u_bounds": (-1, 1)}:
        with pytest.raises(dpc.DataError, match="law"):
            dpc.simulate(law, plant, reference=steps, **given)

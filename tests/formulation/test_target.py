"""Bounds outrank set points, and set points outrank prices; on every path."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize

import dpc
from testbed.compiling import compiled_loop
from testbed.plants import KINDS, lags, record_of, simulate, window_of
from tests.support.marks import needs

GAINS = np.array([[1.0, 0.6], [0.5, -0.8]])
PLANT = lags(GAINS, [[3], [5]])
OPTIONS = {"horizon": 8, "past": 2, "R_rate": 0.1, "u_bounds": (-1, 1), "offset_free": True}
LIMITED = {"y_bounds": (-2, [0.8, 2]), "soft_outputs": 100}


def controller_for(plant=PLANT, **options):
    return dpc.MPCController(**OPTIONS | options).fit(plant)


def settled(controller, plant, reference, **others):
    run = dpc.simulate(controller, plant, reference=reference, steps=250, **others)
    assert np.ptp(run.inputs[:, -20:], axis=1).max() < 1e-3
    return run.inputs[:, -1], run.outputs[:, -1]


def best_by_rank(gains, free, wanted, ranks, limit):
    """One linear program for each set point, and then for the prices."""
    m = gains.shape[1]
    rows, sides = np.vstack([gains, -gains]), np.append(limit - free, limit + free)
    for j in np.argsort(ranks):
        near, gap = np.array([gains[j], -gains[j]]), np.array([1, -1]) * (wanted[j] - free[j])
        A = np.block([[rows, np.zeros((len(rows), 1))], [near, -np.ones((2, 1))]])
        actual = optimize.linprog(
            np.eye(m + 1)[m], A, [*sides, *gap], bounds=[(-1, 1)] * m + [(0, None)]
        )
        rows, sides = np.vstack([rows, near]), np.append(sides, gap + actual.fun + 1e-9)
    return free + gains @ actual.x[:m]


@settings(max_examples=settings().max_examples // 2)
@given(st.integers(0, 2**31))
def test_a_loaded_loop_settles_where_linear_programs_say(seed):
    rng = np.random.default_rng(seed)
    gains = np.array([[1, 0.6], [0.6, -1]]) * rng.uniform(0.6, 1.4, (2, 2))
    plant, ranks = lags(gains, rng.uniform(2, 6, (2, 1))), rng.permutation(2) + 1
    wanted, load, limit = rng.uniform(-2, 2, 2), rng.uniform(-0.3, 0.3, 2), rng.uniform(0.7, 2, 2)
    bounds = {"y_bounds": (-limit, limit), "soft_outputs": 100}
    y = settled(controller_for(plant, priorities=ranks, **bounds), plant, wanted, load=load)[1]
    assert_allclose(y, best_by_rank(gains, gains @ load, wanted, ranks, limit), atol=0.01)


def test_equal_ranks_share_by_their_weights():
    root, wanted = np.sqrt([[1], [4]]), np.array([3, 1.0])
    best = optimize.lsq_linear(root * GAINS, root[:, 0] * wanted, (-1, 1)).x
    assert_allclose(
        settled(controller_for(steady_target=True, Q=[1, 4]), PLANT, wanted)[0], best, atol=1e-3
    )


def test_priorities_leave_the_loop_alone_until_a_bound_is_reached():
    runs = [
        dpc.simulate(controller_for(**x), PLANT, reference=[0.1, -0.1], load=0.05, steps=40)
        for x in ({}, {"priorities": [2, 1]})
    ]
    assert np.abs(runs[0].inputs).max() < 0.9
    assert_allclose(runs[1].inputs, runs[0].inputs, atol=1e-8)


def test_the_solution_names_its_target_and_what_is_pressed():
    plant = PLANT.copy()
    plant.set_outputs(["skin", "core"])
    controller = controller_for(plant, priorities=[1, 2], **LIMITED)
    free, pressed = (controller.solve(np.zeros(8), [x, 0]) for x in (0.01, 1.0))
    assert free.active == () and "skin ≤ 0.8" in pressed.active
    assert_allclose([free.target, pressed.target], [[0.01, 0], [0.8, 0]], atol=1e-6)
    lowered = controller.solve(np.zeros(8), [1, 0], y_bounds=(-2, [0.5, 2]))
    assert "skin ≤ 0.5" in lowered.active and lowered.target[0] == pytest.approx(0.5)


def test_a_spare_input_returns_to_its_target_as_far_as_the_other_can_take_over():
    plant = lags([[0.5, 2]], [[2, 10]])
    controller = controller_for(plant, past=3, steady_target=True, input_target=[0.2, 0])
    u, y = settled(controller, plant, 0.1)
    assert_allclose([*u, *y], [0.2, 0, 0.1], atol=1e-3)


@pytest.mark.parametrize(("prices", "expected"), [([3, 1], [-0.5, 1]), ([1, 3], [1, -0.5])])
def test_the_cheaper_input_does_all_that_it_can(prices, expected):
    plant = lags([[1, 1]], [[3, 6]])
    built = controller_for(plant, past=3, steady_target=True, prices=prices, price_weight=1e-3)
    assert_allclose(settled(built, plant, 0.5)[0], expected, atol=0.02)
    assert_allclose(settled(built, plant, 0.5, prices=prices[::-1])[0], expected[::-1], atol=0.02)


def test_an_integrating_output_stops_at_its_bound_under_a_load():
    plant = lags(0.1, np.inf, 1)
    controller = controller_for(
        plant, past=3, steady_target=True, y_bounds=(-1, 1), soft_outputs=100
    )
    assert_allclose(np.ravel(settled(controller, plant, 3, load=0.4)), [-0.4, 1], atol=2e-3)


def test_bounds_that_contradict_each_other_give_the_least_excess_and_a_status():
    plant = lags(1, 4)
    controller = controller_for(plant, steady_target=True, y_bounds=(-0.5, 0.5), soft_outputs=100)
    run = dpc.simulate(controller, plant, reference=0, load=[0] * 20 + [2] * 60 + [0] * 60)
    assert [run.statuses[k] for k in (10, 70, -1)] == ["optimal", "conflict", "optimal"]
    assert_allclose(
        [run.inputs[0, 70], run.outputs[0, 70], run.outputs[0, -1]], [-1, 1, 0], atol=1e-3
    )


@pytest.mark.parametrize("kind", KINDS)
def test_prices_by_the_hour_agree_with_cvxpy(kind):
    plant, steps, rng = lags(1, 4), 8, np.random.default_rng(0)
    options = {"Q": 0, "R_rate": 0.05, "u_bounds": (0, 2), "y_bounds": (0, 1.5), "past": 1}
    controller = kind(steps, soft_outputs=500, prices=1, price_weight=0.3, **options)
    controller.fit(record_of(plant, 80))
    prices, lowest = rng.uniform(0.2, 3, steps), np.repeat([0.0, 0.9], 4)
    xi, x, last = window_of(plant, 1, rng, 0.3)
    u, slack = cp.Variable(steps), cp.Variable(steps)
    pulses = np.hstack([simulate(plant, np.eye(steps)[[k]])[0].T for k in range(steps)])
    y = simulate(plant, np.zeros((1, steps)), x)[0][0] + pulses @ u
    cost = 0.05 * cp.sum_squares(cp.diff(cp.hstack([last, u]))) + 500 * cp.sum_squares(slack)
    bounds = [u >= 0, u <= 2, y >= lowest - slack, y <= 1.5 + slack]
    cp.Problem(cp.Minimize(cost + 0.3 * prices @ u), bounds).solve(solver="CLARABEL")
    actual = controller.solve(xi, prices=prices, y_bounds=(lowest, 1.5))
    assert_allclose(actual.inputs[0], u.value, atol=1e-5)


CASES = {
    "ranks": LIMITED | {"priorities": [2, 1], "y_bounds_at": [[1, 2], [2]]},
    "prices": LIMITED
    | {"steady_target": True, "Q": [1, 0], "prices": [1, 2], "price_weight": 0.01},
    "terminal": {"steady_target": True, "terminal_cost": "lqr", "du_bounds": (-0.3, 0.3)},
    "zone": LIMITED | {"Q": 0, "prices": [-1, -2], "price_weight": 0.01, "y_bounds_at": [2]},
}
WANTED = np.repeat([[0.3, 1.5, -0.5], [0, 1.2, 0.2]], 25, axis=1)


def small(name, kind=dpc.ReducedDPCController):
    options = OPTIONS | {"horizon": 3, "control_horizon": 1} | CASES[name]
    return kind(**options).fit(record_of(PLANT, 100))


@pytest.mark.parametrize("name", CASES)
def test_three_controllers_a_pickle_a_law_its_file_and_the_block_agree(name, tmp_path):
    controller = small(name)
    law = controller.explicit(reference_bounds=None if name == "zone" else (-2, 2))
    assert law.verify(controller, 200)
    law.save(tmp_path / "a.law")
    others = [*(small(name, kind) for kind in KINDS[:2]), pickle.loads(pickle.dumps(controller))]
    run = dpc.simulate(controller, PLANT, reference=WANTED, load=0.1)
    for other in [*others, law, dpc.PiecewiseAffineLaw.load(tmp_path / "a.law")]:
        actual = dpc.simulate(other, PLANT, reference=WANTED, load=0.1)
        assert_allclose(actual.inputs, run.inputs, atol=1e-5)
    block, loop = controller.to_iosystem(True), dpc.RecedingHorizon(controller)
    state = np.zeros(block.nstates)
    for k, (y, r) in enumerate(zip(run.outputs.T, WANTED.T, strict=True)):
        assert_allclose(block.output(k, state, [*y, *r]), loop.step(y, r), atol=1e-8)
        state = block.dynamics(k, state, [*y, *r])


@needs("gcc")
@pytest.mark.parametrize("name", CASES)
def test_c_follows_with_prices_of_its_own(name, tmp_path):
    # Without a filter on its estimate, this one meets conflicts that float cannot rank.
    dtype = "double" if name == "ranks" else "float"
    controller, x = small(name), np.zeros(PLANT.nstates)
    given = {"prices": [2, -1]} if "prices" in CASES[name] else {}
    step = compiled_loop(tmp_path, controller, dtype, [0, 0], adjustable=given)
    loop = dpc.RecedingHorizon(controller, initial_input=0)
    for r in WANTED.T:
        u, status = step(PLANT.C @ x, r, *given.values())
        assert status in (0, 3)
        assert_allclose(u, loop.next_input(r, **given), atol=2e-3 if dtype == "float" else 1e-7)
        loop.update(u, PLANT.C @ x)
        x = PLANT.A @ x + PLANT.B @ (u + 0.1)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *(("priorities", x) for x in ([1, 2, 3], [1, np.nan], [0, 1], [1.5, 1], "first")),
        *(("prices", x) for x in ([1, 2, 3], [1, np.inf], [1, np.nan], "cheap")),
        *(("price_weight", x) for x in (-1, np.nan)),
        ("y_bounds_at", [[1], [2], [3]]),
        ("gain_error", 1),
    ],
)
def test_bad_options_are_refused_by_name(name, value):
    with pytest.raises((ValueError, TypeError), match=name):
        controller_for(**LIMITED | {name: value})


def test_what_cannot_work_is_refused_with_the_reason():
    with pytest.raises(dpc.DataError, match="built with prices"):
        controller_for().solve(np.zeros(8), prices=[1, 2])
    for prices in [1, np.nan], [1, 2, 3]:
        with pytest.raises(dpc.DataError, match="prices"):
            small("prices").solve(np.zeros(8), 0, prices=prices)
    loop = dpc.RecedingHorizon(small("zone").explicit())
    for name in "prices", "manual":
        with pytest.raises(dpc.DataError, match=f"takes no {name} at run time"):
            loop.step([0, 0], **{name: [0.1, 0.2]})
    with pytest.raises(ValueError, match="price_weight"):
        controller_for(price_weight=2)

"""Terminal cost and terminal set: what they equal, what they guarantee, and what they refuse."""

import control
import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg
from scipy.optimize import linprog

import dpc
from testbed.plants import (
    COUPLED,
    DOUBLE_INTEGRATOR,
    KINDS,
    PLANTS,
    random_plant,
    record_of,
    run_loop,
    window_of,
)
from tests.support.logs import pi_loop
from tests.support.problems import optimum

BOTH = {"terminal_cost": "lqr", "terminal_set": "lqr"}
INTEGRATOR = DOUBLE_INTEGRATOR.system
EVERY_STATE = control.ss(INTEGRATOR.A, INTEGRATOR.B, np.eye(2), 0, 1)
DIRECT = control.ss(COUPLED.A, COUPLED.B, COUPLED.C, [[0.5, 0], [0.2, -0.3]], 1)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("R_rate", [0, 0.7])
@pytest.mark.parametrize("name", [*PLANTS, "direct"])
def test_without_bounds_two_samples_and_the_tail_are_dlqr(name, R_rate, kind):
    plant, options = (
        (PLANTS[name].system, PLANTS[name].options)
        if name in PLANTS
        else (DIRECT, {"Q": 1, "R": 0.3})
    )
    n, m = plant.B.shape
    weights = {"Q": options["Q"], "R": options["R"], "R_rate": R_rate}
    controller = kind(2, n, **weights, terminal_cost="lqr").fit(record_of(plant, 30 * n))
    x, last, u = np.vsplit(np.eye(n + 2 * m), [n, n + m])
    signals = zip(weights.values(), (plant.C @ x + plant.D @ u, u, u - last), strict=True)
    cost = sum(rows.T @ (weight * np.eye(len(rows))) @ rows for weight, rows in signals)
    A, B = linalg.block_diag(plant.A, np.zeros((m, m))), np.vstack([plant.B, np.eye(m)])
    K = control.dlqr(A, B, cost[:-m, :-m], cost[-m:, -m:], cost[:-m, -m:])[0]
    for seed in range(3):
        xi, state, previous = window_of(plant, n, np.random.default_rng(seed))
        assert_allclose(controller.solve(xi).u, -K @ np.append(state, previous), rtol=0, atol=1e-6)


@given(st.integers(0, 2**31), st.sampled_from([None, *KINDS]), st.booleans(), st.booleans())
def test_a_feasible_start_stays_feasible_and_the_cost_never_rises(seed, kind, rated, tracks):
    rng = np.random.default_rng(seed)
    m, n = int(rng.integers(1, 3)), int(rng.integers(2, 5))
    plant, observability_index = random_plant(
        rng, m, m, n, rng.choice([0.8, 1.0, 1.2]), rng.random() < 0.3
    )
    options = {"R": 0.5, "u_bounds": (-1, 1), "y_bounds": (-3, 3), "input_target": "steady"}
    options |= {"R_rate": 0.5, "du_bounds": (-0.6, 0.6)} if rated else {}
    controller = (kind or dpc.MPCController)(4, observability_index, **options, **BOTH)
    controller.fit([record_of(plant, 30, k) for k in range(8)] if kind else plant)
    r, started = 0.1 * tracks * rng.normal(size=m), False
    for size in np.geomspace(2, 0.02, 12):  # the largest feasible start is the telling one
        xi, x, _ = window_of(plant, observability_index, rng, size)
        try:
            costs, started = [controller.solve(xi, r).cost], True
            break
        except dpc.InfeasibleError:
            continue
    assume(started)
    for _ in range(25):
        u = controller.solve(xi, r).u
        xi, x = (
            controller.layout.shifted(xi, u, plant.C @ x + plant.D @ u),
            plant.A @ x + plant.B @ u,
        )
        costs.append(controller.solve(xi, r).cost)
    assert np.all(np.diff(costs) <= 1e-8 * costs[0]) and costs[-1] < costs[0]


def test_the_terminal_set_is_the_largest_and_has_no_redundant_row():
    options = {"horizon": 1, "R": 1, "u_bounds": (-1, 1), "y_bounds": ([-10, -5], [10, 5])}
    qp = dpc.MPCController(**options, **BOTH).fit(EVERY_STATE).qp
    # Its rows come last, and act on x(1) = A x + B u.
    A, b = -qp.E[6:] @ np.linalg.inv(EVERY_STATE.A), qp.d[6:]
    for k in range(len(b)):
        peak = linprog(-A[k], np.delete(A, k, 0), np.delete(b, k), bounds=(None, None))
        assert not peak.success or -peak.fun > b[k] + 1e-6
    K = control.dlqr(EVERY_STATE, np.eye(2), 1)[0]
    x = points = np.random.default_rng(0).uniform(-4, 4, (2, 2000))
    admissible = np.ones(2000, dtype=bool)
    for _ in range(60):
        admissible &= (np.abs(K @ x)[0] <= 1) & np.all(np.abs(x).T <= [10, 5], axis=1)
        x = (EVERY_STATE.A - EVERY_STATE.B @ K) @ x
    assert np.array_equal(np.all(A @ points <= b[:, None], axis=0), admissible)


def test_a_terminal_matrix_measures_from_the_steady_state():
    plant = control.ss(COUPLED.A, np.hstack([COUPLED.B, np.ones((3, 1))]), COUPLED.C, 0, 1)
    options = {"horizon": 3, "R": 0.1, "terminal_cost": np.eye(3) + 0.3, "disturbances": [2]}
    x, r, d = np.array([1.0, 0, -1]), np.array([[1.0], [-2]]), np.array([[0.4]])
    expected = optimum(plant, options, x, np.zeros(2), r.repeat(3, 1), d.repeat(3, 1))[0]
    assert_allclose(
        dpc.MPCController(**options).fit(plant).solve(x, r, None, d).inputs, expected, atol=1e-7
    )


@pytest.mark.parametrize("kind", KINDS)
def test_the_tail_works_around_an_operating_point(kind):
    record, options = record_of(COUPLED, 200), {"R": 0.3, "input_target": "steady", **BOTH}
    (xi, *_), levels = (
        window_of(COUPLED, 2, np.random.default_rng(0), 0.3),
        np.array([[40, 50], [300, -20]]),
    )
    plain = kind(3, 2, u_bounds=(-1, 1), **options).fit(record).solve(xi, [0.1, 0.2])
    shifted = kind(3, 2, u_bounds=(levels[0] - 1, levels[0] + 1), affine=True, **options)
    shifted.fit((record.inputs.T + levels[0], record.outputs.T + levels[1]))
    actual = shifted.solve(xi + levels.repeat(2, axis=0).ravel(), levels[1] + [0.1, 0.2])
    assert_allclose(actual.inputs.T - levels[0], plain.inputs.T, atol=1e-7)
    assert actual.cost == pytest.approx(plain.cost, rel=1e-6)


@pytest.mark.parametrize("units", [[1e-5, 1, 1e5], [1e6, 1e6, 1e-3]])
def test_the_tail_does_not_depend_on_the_states_units(units):
    scaled = control.similarity_transform(COUPLED, np.diag(units))
    options, x = {"R_rate": 1, "u_bounds": (-0.5, 0.5), **BOTH}, np.array([0.5, -0.5, 0.5])
    actual, expected = (
        dpc.MPCController(4, **options).fit(plant).solve(state, [0.2, 0.1], 0).inputs
        for plant, state in ((scaled, units * x), (COUPLED, x))
    )
    assert_allclose(actual, expected, atol=1e-7)


def test_a_spare_input_has_a_tail():
    plant, options = (
        control.ss(0.9, [[0.1, 0.2]], 1, 0, 1),
        {"past": 2, "R_rate": [1, 3], "offset_free": True},
    )
    short = dpc.MPCController(2, **options, u_bounds=(-9, 9), **BOTH).fit(plant)
    long, xi = dpc.MPCController(150, **options).fit(plant), [0.1, 0, 0.2, 0.3, 1, 1.1]
    assert_allclose(short.solve(xi, 0.5).u, long.solve(xi, 0.5).u, atol=1e-8)


@pytest.mark.parametrize(
    "options", [{"R": 0.1, "input_target": "steady"}, {"R_rate": 1, "offset_free": True}]
)
@pytest.mark.parametrize("estimator", ["one_step", "multi_step"])
def test_on_noisy_data_the_tail_lets_a_short_horizon_reach_the_set_point(estimator, options):
    controller = dpc.ReducedDPCController(
        2, 4, estimator=estimator, u_bounds=(-2, 2), **options, **BOTH
    )
    controller.fit(pi_loop(0, 1.0))
    loop = dpc.RecedingHorizon(controller)
    y = run_loop(control.ss(0.9, 0.1, 1, 0, 1), loop, 80, [0], 0.2)[1]
    assert y[0, -1] == pytest.approx(0.2, abs=0.01) and controller.review().stable


def test_a_set_point_without_a_steady_state_is_refused():
    controller = dpc.MPCController(3, R=1, u_bounds=(-1, 1), terminal_cost="lqr").fit(EVERY_STATE)
    assert controller.solve([2, 0], [2, 0]).cost == pytest.approx(0, abs=1e-20)
    with pytest.raises(dpc.DataError, match="no steady state for the set point"):
        controller.solve([0, 0], [2, 0.1])
    with pytest.raises(dpc.DataError, match="no steady state.*equal limits"):
        controller.explicit(reference_bounds=(-1, 1))
    law = controller.explicit(reference_bounds=([-1, 0], [1, 0]))
    assert law.verify(controller, 200)


@pytest.mark.parametrize(
    ("options", "data", "message"),
    [
        (
            BOTH,
            control.ss(np.diag([1.2, 0.5]), [[0], [1]], [[1, 1]], 0, 1),
            "tail .* does not exist",
        ),
        (BOTH | {"Q": [0, 1]}, EVERY_STATE, "tail .* does not exist"),
        (BOTH | {"u_bounds": (0.5, 1)}, INTEGRATOR, "terminal set is empty"),
        (
            BOTH | {"u_bounds": (-1, 1), "R": 1e3},
            control.ss(1, 0.01, 1, 0, 1) * control.ss(0.999, 0.001, 1, 0, 1),
            "not found within 500 steps",
        ),
        ({"terminal_cost": np.eye(2)}, record_of(INTEGRATOR, 60), "a record has no states"),
        ({"terminal_cost": np.eye(3)}, INTEGRATOR, "terminal_cost is written for 3"),
        ({"terminal_cost": 1, "past": 3, "offset_free": True}, None, 'Use terminal_cost="lqr"'),
        ({"terminal_cost": [[1, 2], [2, 1]]}, None, "terminal_cost is indefinite"),
        ({"terminal_cost": "dare"}, None, 'terminal_cost must be None or "lqr"'),
        ({"terminal_set": True}, None, 'terminal_set must be None or "lqr"'),
        ({"input_target": 1, "R": 0, "R_rate": 1}, None, "R is zero"),
        ({"input_target": [1, 2]}, INTEGRATOR, "input_target has shape"),
        ({"y_bounds": (0, 1), "y_bounds_at": [1, 3]}, None, "from 0 to 2"),
        ({"y_bounds_at": [1]}, None, "give those too"),
        ({"soft_outputs": [1, 2, 3], "y_bounds": (-9, 9)}, EVERY_STATE, "soft_outputs has shape"),
        ({"soft_outputs": [1, -2]}, None, "soft_outputs must be"),
    ],
)
def test_a_problem_that_cannot_be_stated_is_refused_with_its_cause(options, data, message):
    with pytest.raises(ValueError, match=message):
        dpc.MPCController(**{"horizon": 3, "R": 1} | options).fit(data)

"""DeePC as Coulson and Berberich state it, and a terminal set of one's own, against CVXPY."""

import pickle

import control
import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dpc
from testbed.compiling import compiled_loop
from testbed.plants import DOUBLE_INTEGRATOR, KINDS, record_of, simulate, window_of
from tests.support.marks import needs

PLANT = control.ss([[0.9, 0.3], [-0.2, 0.8]], [[0.1], [0.5]], [[1, 0]], 0, 1)
PAST, STEPS = 2, 7
OPTIONS = {"R": 0.1, "u_bounds": (-1, 1), "y_bounds": (-2, 0.7)}
#: The four tanks of Berberich, Köhler, Müller and Allgöwer, IEEE TAC 2021.
TANKS = control.ss(
    [[0.921, 0, 0.041, 0], [0, 0.918, 0, 0.033], [0, 0, 0.924, 0], [0, 0, 0, 0.937]],
    [[0.017, 0.001], [0.001, 0.023], [0, 0.061], [0.072, 0]],
    np.eye(2, 4),
    0,
    1,
)


def by_cvxpy(record, xi, r, options):
    """The inputs, a and the objective, from Hankel matrices that are written out here."""
    U, Y = (
        np.lib.stride_tricks.sliding_window_view(x[0], PAST + STEPS).T
        for x in (record.inputs, record.outputs)
    )
    a, known = cp.Variable(U.shape[1]), np.vstack([U, Y[:PAST]])
    u, y, slack = U[PAST:] @ a, Y[PAST:] @ a, Y[:PAST] @ a - xi[PAST:]
    cost = cp.sum_squares(y - r) + 0.1 * cp.sum_squares(u)
    terms = {
        "lambda_1": cp.norm1(a),
        "lambda_g": cp.sum_squares(a),
        "lambda_proj": cp.sum_squares(a - np.linalg.pinv(known) @ known @ a),
        "lambda_y": cp.sum_squares(slack),
    }
    cost += sum(options[name] * x for name, x in terms.items() if name in options)
    rows = [U[:PAST] @ a == xi[:PAST], cp.abs(u) <= 1, y <= 0.7, y >= -2]
    rows += [slack == 0] * ("lambda_y" not in options) + [cp.sum(a) == 1] * ("affine" in options)
    if "terminal_set" in options:
        rows += [u[-PAST:] == r / PLANT.dcgain(), y[-PAST:] == r]
    best = cp.Problem(cp.Minimize(cost), rows).solve(solver="CLARABEL")
    return u.value, a.value, best


@pytest.mark.parametrize(
    ("noise", "options"),
    [
        (0, {"lambda_1": 0.3}),
        (0.02, {"lambda_1": 0.3}),
        (0.02, {"lambda_1": 0.1, "lambda_y": 50, "lambda_g": 0.5}),
        (0.02, {"lambda_1": 0.1, "lambda_proj": 20}),
        (0.02, {"lambda_1": 0.1, "affine": True}),
        (0.02, {"lambda_g": 0.5, "lambda_y": 50}),
        (0, {"terminal_set": "steady"}),
        (0, {"terminal_set": "steady", "lambda_g": 0.5, "lambda_y": 50}),
        (0, {"terminal_set": "steady", "lambda_1": 0.1}),
    ],
)
def test_deepc_and_its_objective_agree_with_cvxpy(noise, options):
    record = record_of(PLANT, 70, noise=noise)
    controller = dpc.DeePCController(STEPS, PAST, **OPTIONS | options).fit(record)
    xi = window_of(PLANT, PAST, np.random.default_rng(1), 0.2)[0]
    for r in 0.2, 0.68:
        actual, (u, a, best) = controller.solve(xi, r), by_cvxpy(record, xi, r, options)
        assert_allclose(actual.inputs[0], u, atol=2e-4)
        assert actual.objective == pytest.approx(best, rel=1e-5)
        assert_allclose(controller.matrices.U_f @ actual.z, actual.inputs[0], atol=1e-6)
        if "lambda_1" in options:
            assert np.abs(actual.z).sum() == pytest.approx(np.abs(a).sum(), rel=2e-3)


def test_the_objective_holds_slacks_and_prices():
    options = OPTIONS | {"soft_outputs": 3, "y_bounds_at": [6], "prices": 0.5, "price_weight": 0.1}
    actual = dpc.MPCController(STEPS, **options).fit(PLANT).solve([0, 0], 2)
    expected = actual.cost + 3 * actual.violation**2 + 0.05 * actual.inputs.sum()
    assert actual.violation > 0.1 and actual.objective == pytest.approx(expected, rel=1e-6)


def test_lambda_1_runs_in_a_loop_and_refuses_what_needs_a_small_qp(tmp_path):
    plain = dpc.DeePCController(STEPS, PAST, R_rate=1, u_bounds=(-1, 1), lambda_g=1, lambda_y=1e3)
    controller = plain.fit(record_of(PLANT, 70, noise=0.01)).replace(lambda_g=0, lambda_1=0.02)
    run = dpc.simulate(pickle.loads(pickle.dumps(controller)), PLANT, reference=0.5, steps=30)
    assert run.outputs[0, -1] == pytest.approx(0.5, abs=0.03)
    pressed = (
        plain.replace(lambda_1=0.02)
        .fit(record_of(PLANT, 70))
        .solve(np.zeros(4), 9, u_bounds=(-np.inf, 0.3))
    )
    assert pressed.u == pytest.approx(0.3) and pressed.active == ("u[0] ≤ 0.3",)
    for call in (
        *(controller.explicit, controller.review, controller.linear_part),
        *(lambda: controller.qp, lambda: controller.to_c(tmp_path, "law")),
    ):
        with pytest.raises(dpc.DataError, match="lambda_1"):
            call()
    with pytest.raises(dpc.InfeasibleError):
        controller.replace(du_bounds=(-0.1, 0.1)).solve([3, 3, 0, 0])


@pytest.mark.parametrize("kind", [dpc.DeePCController, dpc.ReducedDPCController])
def test_the_four_tanks_converge_only_with_the_terminal_equality(kind):
    record, rng = record_of(TANKS, 400), np.random.default_rng(1)
    record = record.inputs, record.outputs + rng.uniform(-0.002, 0.002, (2, 400))
    regularisers = (
        {"lambda_g": 0.1, "lambda_y": 1000} if kind is dpc.DeePCController else {"order": 4}
    )
    free = kind(30, 4, Q=3, R=1e-4, input_target="steady", **regularisers).fit(record)
    pinned, wanted = free.replace(terminal_set="steady"), TANKS.dcgain() @ [1, 1]
    for controller, is_stable in (free, False), (pinned, True):
        run = dpc.simulate(controller, TANKS, reference=wanted, steps=600)
        assert (np.abs(run.inputs[:, -1] - 1).max() < 0.3) == is_stable
        assert controller.review(TANKS).stable == is_stable
    assert_allclose(run.outputs[:, -1], wanted, atol=0.02)


@needs("gcc")
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"offset_free": True, "R": 0, "R_rate": 1, "past": 3, "horizon": 9},
        {"steady_target": True},
    ],
    ids=["plain", "offset_free", "target"],
)
def test_the_terminal_equality_is_the_same_on_every_path(options, tmp_path):
    options = (
        {"horizon": STEPS, "past": PAST}
        | OPTIONS
        | options
        | {"terminal_set": "steady", "y_bounds": None}
    )
    controllers = [kind(**options).fit(record_of(PLANT, 70)) for kind in KINDS]
    law = controllers[2].explicit(reference_bounds=(-1, 1))
    assert law.verify(controllers[2], 200)
    runs = [dpc.simulate(x, PLANT, reference=0.9, steps=30) for x in (*controllers, law)]
    for run in runs[1:]:
        assert_allclose(run.inputs, runs[0].inputs, atol=1e-6)
    step, x = compiled_loop(tmp_path, controllers[2], "double", 0), np.zeros(2)
    for k in range(30):
        u = step(PLANT.C @ x, 0.9)[0]
        x = PLANT.A @ x + PLANT.B @ u
        assert k < options["past"] or u == pytest.approx(runs[0].inputs[0, k - options["past"]])


@pytest.mark.parametrize("past", [None, 2])
def test_the_final_state_lies_in_a_polyhedron_or_at_rest(past):
    plant, box = DOUBLE_INTEGRATOR.system, dpc.Polyhedron([[1, 1], [-1, 0]], [0.5, -0.4])
    xi, x, _ = window_of(plant, 2, np.random.default_rng(0))
    for terminal in box, "steady":
        controller = dpc.MPCController(6, past, R=30, terminal_set=terminal).fit(plant)
        u = cp.Variable(6)
        states = [x]
        for k in range(6):
            states.append(plant.A @ states[-1] + plant.B[:, 0] * u[k])
        rest = [states[-1] == 0] if past is None else [states[-3] == 0, u[-2:] == 0]
        cost = sum(cp.square(z[0]) for z in states[1:-1]) + 30 * cp.sum_squares(u)
        rows = rest if terminal == "steady" else [box.A @ states[-1] <= box.b]
        cp.Problem(cp.Minimize(cost), rows).solve(solver="CLARABEL")
        actual = pickle.loads(pickle.dumps(controller)).solve(xi if past else x)
        assert_allclose(actual.inputs[0], u.value, atol=1e-5)
        assert controller.explicit().verify(controller, 100)
    assert np.abs(simulate(plant, actual.inputs, x)[1]).max() < 1e-8


@pytest.mark.parametrize(
    ("options", "source", "words"),
    [
        ({"terminal_set": "steady", "past": 7}, PLANT, "Lengthen the horizon"),
        ({"terminal_set": dpc.Polyhedron([[1]], [1])}, PLANT, "terminal_set is written for 1"),
        ({"terminal_set": dpc.Polyhedron([[1, 0]], [1])}, record_of(PLANT, 70), "no states"),
        ({"terminal_set": dpc.Polyhedron([[1, 0], [-1, 0]], [-1, 0])}, PLANT, "empty"),
        ({"terminal_set": (0, 1)}, PLANT, "or a Polyhedron"),
    ],
)
def test_a_terminal_set_that_cannot_be_is_refused(options, source, words):
    with pytest.raises(ValueError, match=words):
        dpc.MPCController(STEPS, R=1, **{"past": 2} | options).fit(source)

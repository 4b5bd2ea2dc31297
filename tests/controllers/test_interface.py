"""The forms in which controllers take data and bounds, and what they give back."""

import dataclasses
import pickle

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import Bounds, LinearConstraint

import dpc
from testbed.oracles import hankel_blocks, model_optimum
from testbed.plants import (
    COUPLED,
    DOUBLE_INTEGRATOR,
    KINDS,
    SCALAR,
    record_of,
    simulate,
    window_of,
)

OPTIONS = {"horizon": 4, "past": 2, "R": 0.1, "u_bounds": (-0.3, 0.3), "y_bounds": (-4, 4)}
XI, STATE, _ = window_of(COUPLED, 2, np.random.default_rng(1))
INPUTS, OUTPUTS, COST = model_optimum(COUPLED, STATE, OPTIONS)
RECORD = record_of(COUPLED, 80)
every_kind = pytest.mark.parametrize("kind", KINDS)


@every_kind
@pytest.mark.parametrize(
    "data",
    [
        (RECORD.inputs, RECORD.outputs),
        (RECORD.inputs.T.tolist(), RECORD.outputs),
        control.forced_response(COUPLED, inputs=RECORD.inputs),
        [record_of(COUPLED, 12, seed) for seed in range(6)],
        [RECORD[:40], (RECORD.inputs[:, 50:], RECORD.outputs[:, 50:]), RECORD[:3]],
    ],
    ids=["pair", "lists, time first", "response", "short experiments", "mixed"],
)
def test_every_form_of_data_gives_the_optimum(kind, data):
    assert_allclose(kind(**OPTIONS).fit(data).solve(XI.tolist()).inputs, INPUTS, atol=1e-7)


@pytest.mark.parametrize(
    "bounds",
    [
        ([-0.3, -0.3], 0.3),
        Bounds(-0.3, 0.3),
        LinearConstraint(2 * np.eye(2), -0.6, 0.6),
        dpc.Polyhedron(np.vstack([np.eye(2), -np.eye(2)]), [0.3] * 4),
    ],
)
def test_every_form_of_bounds_gives_the_optimum(bounds):
    controller = dpc.MPCController(**OPTIONS | {"u_bounds": bounds}).fit(COUPLED)
    assert_allclose(controller.solve(XI).inputs, INPUTS, atol=1e-7)


@pytest.mark.filterwarnings("ignore:Badly conditioned filter")
def test_a_transfer_function_gives_the_optimum():
    controller = dpc.MPCController(**OPTIONS).fit(control.tf(COUPLED))
    assert controller.system.nstates == 3 and controller.observability_index == 2
    assert_allclose(controller.solve(XI).inputs, INPUTS, atol=1e-7)


def test_mpc_identifies_the_plant_from_a_record():
    system = dpc.MPCController(4, R=1).fit(RECORD).system
    assert (system.nstates, system.dt) == (3, 0.5)
    assert_allclose(simulate(system, RECORD.inputs)[0], RECORD.outputs, atol=1e-9)


@every_kind
def test_predict_matches_a_simulation(kind):
    inputs = np.random.default_rng(0).normal(size=(2, 4))
    predicted = kind(**OPTIONS).fit(RECORD).predict(XI, inputs)
    assert_allclose(predicted, simulate(COUPLED, inputs, STATE)[0], atol=1e-9)


def test_deepc_returns_the_combination_of_recorded_columns():
    a = dpc.DeePCController(**OPTIONS).fit(RECORD).solve(XI).z
    U_p, Y_p, U_f, Y_f = hankel_blocks(RECORD, 2, 4)
    assert_allclose(np.vstack([U_p, Y_p]) @ a, XI, atol=1e-9)
    assert_allclose(U_f @ a, INPUTS.T.ravel(), atol=1e-7)
    assert_allclose(Y_f @ a, OUTPUTS.T.ravel(), atol=1e-7)


@every_kind
def test_a_controller_and_its_solution_can_be_pickled(kind):
    controller = pickle.loads(pickle.dumps(kind(**OPTIONS).fit(RECORD)))
    solution = controller.solve(XI)
    assert solution.cost == pytest.approx(COST, rel=1e-7)
    assert_array_equal(pickle.loads(pickle.dumps(solution)).z, solution.z)
    assert_allclose(
        pickle.loads(pickle.dumps(controller.explicit()))(XI), INPUTS.T.ravel(), atol=1e-7
    )


@every_kind
def test_nothing_is_shared_with_the_caller(kind):
    u, y, R, xi = RECORD.inputs.copy(), RECORD.outputs.copy(), np.array([0.1, 0.1]), XI.copy()
    controller = kind(**OPTIONS | {"R": R}).fit((u, y))
    u[:], y[:], R[:] = 0, 0, 7
    solution = controller.solve(xi)
    solution.inputs[:] = solution.multipliers[:] = 9
    assert_array_equal(xi, XI)
    assert_allclose(controller.solve(xi).inputs, INPUTS, atol=1e-7)
    with pytest.raises(dataclasses.FrozenInstanceError):
        solution.cost = 0
    with pytest.raises(AttributeError, match="fixed at construction"):
        controller.horizon = 9


@every_kind
@pytest.mark.parametrize(
    "scales",
    [[1e-6] * 4, [1e6] * 4, [1e-6, 1e6, 1e6, 1e-6], [1e6, 1e6, 1e-6, 1], [1, 1e-6, 1e6, 1e6]],
)
def test_results_do_not_depend_on_the_channels_units(kind, scales):
    u, y = np.split(np.array(scales), 2)
    options = {
        "Q": y**-2,
        "R": 0.1 * u**-2,
        "u_bounds": (-0.3 * u, 0.3 * u),
        "y_bounds": (-4 * y, 4 * y),
    }
    controller = kind(**OPTIONS | options).fit((RECORD.inputs.T * u, RECORD.outputs.T * y))
    xi, law = XI * np.concatenate([u, u, y, y]), controller.explicit()
    assert_allclose(controller.solve(xi).inputs.T / u, INPUTS.T, atol=1e-7)
    assert_allclose(law(xi).reshape(4, 2) / u, INPUTS.T, atol=1e-7)
    assert len(law) == len(dpc.MPCController(**OPTIONS).fit(COUPLED).explicit())
    assert law.verify(controller)


@every_kind
def test_200_open_loop_samples_of_the_unstable_plant_suffice(kind):
    controller, generator = SCALAR.from_data(kind, samples=200), np.random.default_rng(0)
    law = controller.explicit()
    assert len(law) == 5
    for _ in range(5):
        xi, x, _ = window_of(SCALAR.system, 1, generator, 0.7)
        expected = model_optimum(SCALAR.system, x, SCALAR.options)[0]
        assert_allclose(controller.solve(xi).inputs, expected, atol=1e-7)
        assert_allclose(law(xi), expected[0], atol=1e-7)


def test_a_domain_limits_the_law():
    controller = DOUBLE_INTEGRATOR.from_data()
    law = controller.explicit(domain=([-1, -1, -2, -2], [1, 1, 2, 2]))
    assert law.verify(controller)
    assert law.locate([0, 0, 2, 2]) >= 0 and law.locate([0, 0, 2.1, 2]) == -1

"""Controllers and laws in python-control loops, against loops written by hand."""

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dpc
from testbed.plants import (
    COUPLED,
    DOUBLE_INTEGRATOR,
    KINDS,
    SCALAR,
    record_of,
    run_loop,
    simulate,
)

STEPS = 15


def response(plant, block, x, reference=None):
    """The inputs and outputs of the closed loop."""
    wanted = [name for name in block.input_labels if name.startswith("r[")]
    signals = plant.input_labels + plant.output_labels
    loop = control.interconnect([plant, block], inplist=wanted, outlist=signals)
    inputs = 0 if reference is None else np.tile(np.reshape(reference, (-1, 1)), STEPS)
    start = np.append(x, np.zeros(block.nstates))
    result = control.input_output_response(loop, plant.dt * np.arange(STEPS), inputs, start)
    return np.split(result.outputs, [plant.ninputs])


def by_hand(plant, controller, x, first):
    """The same, after the inputs `first` have filled the window."""
    u, past = first, first.shape[1]
    while u.shape[1] < STEPS + past:
        window = dpc.Trajectory(u[0], simulate(plant, u, x)[0][0]).window(past)
        u = np.column_stack([u, controller.solve(window).u])
    return u, simulate(plant, u, x)[0]


@pytest.mark.parametrize("explicit", [False, True])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("case", "x"), [(SCALAR, [1.5]), (DOUBLE_INTEGRATOR, [8, 1])])
def test_a_block_matches_a_hand_written_loop_from_a_moving_plant(case, x, kind, explicit):
    controller, past = case.from_data(kind), case.past
    policy = controller.explicit() if explicit else controller
    u, y = by_hand(case.system, controller, x, np.full((1, past), 0.25))
    actual = response(case.system, policy.to_iosystem(initial_input=0.25), x)
    assert_allclose(actual, [u[:, :STEPS], y[:, :STEPS]], atol=1e-8)

    block = policy.to_iosystem(window=np.append(u[0, :past], y[0, :past]))
    actual = response(case.system, block, simulate(case.system, u[:, :past], x)[1])
    assert_allclose(actual, [u[:, past:], y[:, past:]], atol=1e-8)


@pytest.mark.parametrize("explicit", [False, True])
def test_a_tracking_block_matches_receding_horizon_and_survives_placeholders(explicit):
    options = {"R_rate": 1, "u_bounds": (0.1, 1), "du_bounds": (-0.2, 0.2), "control_horizon": 1}
    policy = dpc.ReducedDPCController(6, 2, **options).fit(record_of(COUPLED, 100))
    policy = policy.explicit(reference_bounds=(0.5, 3)) if explicit else policy  # zero is outside
    actual = response(COUPLED, policy.to_iosystem(reference=True), [1, 0, 1], [2, 1])
    expected = run_loop(COUPLED, dpc.RecedingHorizon(policy), STEPS, [1, 0, 1], [2, 1])
    assert_allclose(actual, expected, atol=1e-10)


@pytest.mark.parametrize("explicit", [False, True])
def test_state_feedback_takes_the_states_even_where_zero_is_infeasible(explicit):
    A, B = DOUBLE_INTEGRATOR.system.A, DOUBLE_INTEGRATOR.system.B
    controller = DOUBLE_INTEGRATOR.mpc(y_bounds=(2, 25), R_rate=0.1)
    block = (controller.explicit() if explicit else controller).to_iosystem()
    plant = control.ss(A, B, np.eye(2), 0, 1, outputs=["x[0]", "x[1]"])
    u, x = response(plant, block, [8, 1])
    lasts = np.append(0, u[0, :-1])
    expected = [controller.solve(x[:, k], last_input=lasts[k]).u[0] for k in range(STEPS)]
    assert_allclose(u[0], expected, atol=1e-8)


def test_an_infeasible_step_stops_the_simulation_unless_a_fallback_is_chosen():
    plant, controller = DOUBLE_INTEGRATOR.system, DOUBLE_INTEGRATOR.from_data()
    for reference in (None, 0.0):
        with pytest.raises(dpc.InfeasibleError):
            response(plant, controller.to_iosystem(reference is not None), [10, 6], reference)
    u, _ = response(plant, controller.to_iosystem(fallback="hold", initial_input=0.1), [10, 6])
    assert_allclose(u, 0.1)


def test_names_and_the_sample_time_travel_with_the_record():
    record = record_of(COUPLED, 100)
    named = dpc.Trajectory(record.inputs, record.outputs, 0.5, ["a", "b"], ["c", "d"])
    controller = dpc.ReducedDPCController(3, 2, R=1).fit(named)
    block = controller.explicit().to_iosystem(name="law")
    assert (block.input_labels, block.output_labels) == (["c", "d"], ["a", "b"])
    assert (block.name, block.dt) == ("law", 0.5)
    block = controller.to_iosystem(True, outputs=["left", "right"])
    assert block.input_labels + block.output_labels == ["c", "d", "r[0]", "r[1]", "left", "right"]


def test_names_that_differ_only_in_a_dot_stay_apart():
    record = record_of(COUPLED, 99)
    record = dpc.Trajectory(record.inputs, record.outputs, 1, None, ["tank.level", "tank_level"])
    controller = dpc.MPCController(5, 3, R=1).fit(record)
    assert controller.to_iosystem().input_labels == ["tank_level_", "tank_level"]
    assert controller.system.output_labels == ["tank_level_", "tank_level"]

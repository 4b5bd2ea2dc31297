"""An input that answers y(k)."""

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dpc
from testbed.plants import COUPLED, DOUBLE_INTEGRATOR, KINDS, record_of, simulate, window_of

OPTIONS = {"R_rate": 0.1, "u_bounds": (-1, 1)}


def noisy(kind=dpc.ReducedDPCController, **changes):
    extra = {"lambda_proj": 1e3} if kind is dpc.DeePCController else {}
    controller = kind(6, 5, **OPTIONS | extra | changes, current_output=True)
    return controller.fit(record_of(COUPLED, 1500, noise=0.05))


@pytest.mark.parametrize("kind", KINDS)
def test_on_exact_data_it_changes_no_input_and_no_region(kind):
    case, generator = DOUBLE_INTEGRATOR, np.random.default_rng(0)
    late, prompt = (case.from_data(kind, current_output=x) for x in (False, True))
    law = prompt.explicit()
    assert (len(law), law.dimension) == (33, 2)
    for size in np.geomspace(0.05, 1, 10):
        xi, x, _ = window_of(case.system, 2, generator, size)
        assert_allclose(prompt.solve(xi, output=x[0]).inputs, late.solve(xi).inputs, atol=1e-8)
        assert_allclose(law(xi, output=x[0]), late.solve(xi).inputs[0], atol=1e-8)


def test_with_covariances_the_prediction_is_a_kalman_filters():
    (A, B, C), W, V = (COUPLED.A, COUPLED.B, COUPLED.C), np.diag([0.1, 0.3, 0]), np.diag([0.2, 1])
    options = {"process_noise": W, "measurement_noise": V, "current_output": True}
    controller = dpc.MPCController(4, 7, **OPTIONS, **options).fit(COUPLED)
    u, y = np.random.default_rng(0).normal(size=(2, 11, 2))
    x, P = np.zeros(3), 1e7 * np.eye(3)
    for k in range(8):
        gain = P @ C.T @ np.linalg.inv(C @ P @ C.T + V)
        filtered, kept = x + gain @ (y[k] - C @ x), np.eye(3) - gain @ C
        x, P = A @ filtered + B @ u[k], A @ (kept @ P @ kept.T + gain @ V @ gain.T) @ A.T + W
    actual = controller.predict(np.append(u[:7], y[:7]), u[7:].T, output=y[7])
    assert_allclose(actual[:, 1:], simulate(COUPLED, u[7:].T, filtered)[0][:, 1:], atol=1e-4)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("changes", [{}, {"offset_free": True}, {"terminal_cost": "lqr"}])
def test_the_linear_part_the_block_and_the_loop_close_the_same_loop(kind, changes):
    controller = noisy(kind, **changes)
    linear, r = controller.linear_part(), np.array([0.02, -0.01])
    assert np.abs(linear.D[:, :2]).max() > 0.1
    loop, x, expected = dpc.RecedingHorizon(controller, np.zeros(20)), np.zeros(3), []
    for _ in range(25):
        expected.append(COUPLED.C @ x)
        x = COUPLED.A @ x + COUPLED.B @ loop.step(expected[-1], r)
    for block in (linear, controller.to_iosystem(True, window=np.zeros(20))):
        closed = control.interconnect([COUPLED, block], inplist=["r"], outlist=["y"])
        response = control.input_output_response(closed, 0.5 * np.arange(25), list(r))
        assert_allclose(response.outputs.T, expected, atol=1e-8)
    poles = control.interconnect([COUPLED, linear], inplist=["r"], outlist=["y"]).poles()
    assert np.abs(controller.review(COUPLED).poles[0]) == pytest.approx(np.abs(poles).max())


@pytest.mark.parametrize("kind", KINDS)
def test_a_law_from_a_noisy_record_takes_the_output(kind):
    controller = noisy(kind, control_horizon=1)
    law = controller.explicit(reference_bounds=(-1, 1))
    assert law.layout.parameter_names[-2:] == ("y[0](k)", "y[1](k)")
    assert law.verify(controller, 200)


@pytest.mark.parametrize(
    ("output", "message"),
    [(None, "pass output=y"), ([0, np.nan], "output .*(NaN|finite)"), ([0] * 3, "output has")],
)
def test_a_bad_output_is_named(output, message):
    controller, xi = noisy(control_horizon=1), np.zeros(20)
    with pytest.raises(dpc.DataError, match=message):
        controller.solve(xi, output=output)
    with pytest.raises(dpc.DataError, match=message):
        controller.predict(xi, np.zeros((2, 6)), output=output)
    with pytest.raises(dpc.DataError, match="output|finite"):
        controller.explicit()(xi, output=output)


def test_an_unwanted_output_is_refused():
    controller = DOUBLE_INTEGRATOR.from_data()
    for call in (controller.solve, controller.explicit(), controller.explicit().locate):
        with pytest.raises(dpc.DataError, match="only a controller with current_output"):
            call(np.zeros(4), output=0)


def test_it_is_refused_with_a_direct_term_or_a_measured_state():
    direct = control.ss(0.5, 1, 1, 0.5, 1)
    with pytest.raises(ValueError, match="past=None"):
        dpc.MPCController(3, **OPTIONS, current_output=True)
    with pytest.raises(ValueError, match="direct term"):
        dpc.MPCController(3, 2, **OPTIONS, current_output=True, feedthrough=True)
    for data in (direct, record_of(direct, 100), record_of(direct, 1000, noise=0.02)):
        with pytest.raises(dpc.DataError, match="direct term"):
            dpc.MPCController(3, 2, **OPTIONS, current_output=True).fit(data)

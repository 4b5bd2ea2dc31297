"""python-control's settings change nothing, and its tools work on the block."""

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dpc

SPRING = control.ss(control.tf(1, [1, 0.8, 1]))
SAMPLED = control.c2d(SPRING, 0.3)
U = dpc.excitation((-1, 1), past=5, horizon=10, samples=100)


def figures():
    record = control.forced_response(SAMPLED, inputs=U)
    found = []
    for controller in (
        dpc.MPCController(8, 3, R_rate=0.1, offset_free=True).fit(SAMPLED),
        dpc.ReducedDPCController(8, 3, R=0.1).fit(record),
    ):
        review, run = controller.review(), dpc.simulate(controller, SPRING, reference=1, steps=20)
        found += [review.gain_margin, review.phase_margin, run.outputs]
        found += [controller.linear_part().nstates, controller.to_iosystem().dt]
    return np.hstack([np.ravel(x) for x in found])


@pytest.mark.parametrize(
    ("setting", "value"),
    [
        *(("control.squeeze_frequency_response", x) for x in (True, False)),
        *(("control.squeeze_time_response", x) for x in (True, False)),
        *(("control.default_dt", x) for x in (True, None, 0.7)),
        ("statesp.remove_useless_states", True),
        ("forced_response.return_x", True),
    ],
)
def test_a_setting_changes_no_result(setting, value, monkeypatch):
    expected = figures()
    monkeypatch.setitem(control.config.defaults, setting, value)
    assert_allclose(figures(), expected, atol=1e-9)


def test_a_plant_without_a_timebase_is_refused():
    controller = dpc.MPCController(8, 3, R=0.1).fit(SAMPLED)
    linear = control.ss(SAMPLED.A, SAMPLED.B, SAMPLED.C, 0, None)
    nonlinear = control.nlsys(lambda t, x, u, _: u - x, inputs=1, outputs=1, states=1, dt=None)
    for plant in (linear, nonlinear, control.tf(0.1, [1, -0.9], None)):
        with pytest.raises(dpc.DataError, match="dt=None"):
            dpc.simulate(controller, plant, reference=1)


@pytest.mark.parametrize("options", [{}, {"current_output": True}, {"past": None}])
def test_the_linearised_block_is_the_linear_part(options):
    controller = dpc.MPCController(**{"horizon": 5, "past": 2, "R_rate": 0.1} | options).fit(
        SAMPLED
    )
    block = controller.to_iosystem(True, window=controller.past and np.zeros(4))
    linear = control.linearize(block, np.zeros(block.nstates), np.zeros(block.ninputs))
    assert_allclose(linear(1j), controller.linear_part()(1j), atol=1e-4)


def test_a_block_that_is_starting_up_cannot_be_linearised():
    block = dpc.MPCController(5, 2, R=0.1).fit(SAMPLED).to_iosystem()
    with pytest.raises(dpc.DataError, match="window=.*linear_part"):
        control.linearize(block, np.zeros(block.nstates), [0])

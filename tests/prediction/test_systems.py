"""Models in every form keep their behaviour."""

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

import dpc
from testbed.plants import DOUBLE_INTEGRATOR

PLANT = DOUBLE_INTEGRATOR.system


@pytest.mark.parametrize(
    "gains", [[[1, 1e-6], [1e6, 1e-6]], [[1e-9, 1e9], [0, 1]], [[1, 2], [3, 4]]]
)
def test_a_transfer_function_keeps_its_channels_whatever_their_units(gains):
    lags = [[10, 3], [7, 20]]
    entries = [
        [control.tf(gains[i][j] / lags[i][j], [1, 1 / lags[i][j] - 1], 1) for j in (0, 1)]
        for i in (0, 1)
    ]
    system = dpc.MPCController(10, R=1).fit(control.combine_tf(entries)).system
    assert system.nstates == np.count_nonzero(gains)
    assert_allclose(system.dcgain(), gains, rtol=1e-9)


def test_an_unstable_transfer_function_keeps_its_dead_time():
    model = control.tf(1, np.polymul([1, -2], [1] + [0] * 40), 1)
    controller = dpc.MPCController(45, R=1).fit(model)
    assert controller.system.nstates == 41
    assert_allclose(controller.predict(np.zeros(41), np.eye(45)[0])[0, 40:], [0, 1, 2, 4, 8])


def test_a_common_factor_and_a_shared_pole_are_no_extra_states():
    model = control.tf([[[1, -0.5], [2]]], [[np.polymul([1, -0.5], [1, -0.9]), [1, -0.9]]], 1)
    assert dpc.MPCController(5, 1, R=1).fit(model).system.nstates == 1


@pytest.mark.parametrize(
    "model",
    [
        signal.dlti(PLANT.A, PLANT.B, PLANT.C, PLANT.D, dt=1),
        signal.dlti([0.5, 0.5], [1, -2, 1]),
        signal.dlti([-1], [1, 1], 0.5),
    ],
)
def test_a_model_from_scipy_is_taken(model):
    ours, theirs = (
        dpc.MPCController(5, 2, R=1).fit(x).solve([0, 1, 2, 2.5]).u for x in (PLANT, model)
    )
    assert_allclose(ours, theirs)


def test_a_continuous_model_from_scipy_is_refused():
    with pytest.raises(dpc.DataError, match="continuous-time"):
        dpc.MPCController(5, R=1).fit(signal.lti(1, [1, 1]))


def test_affine_with_a_model_is_warned_of():
    with pytest.warns(dpc.DataWarning, match="affine=True .* no effect"):
        dpc.MPCController(5, R=1, affine=True).fit(PLANT)

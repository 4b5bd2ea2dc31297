"""Models in every form keep their behaviour."""

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

import dpc
from dpc.prediction.systems import discrete_system, sampled_system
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


TIME_UNITS = [1e-6, 1e-3, 1, 1e3, 1e6]
LAGS = np.array([36, 7.2, 1.8])
LEAD = 10


def lead_and_lags(unit, integrators=0):
    """(LEAD s + 1) / (s^integrators Π (lag s + 1)), with time in multiples of `unit`."""
    s = control.tf("s") * unit
    return (LEAD * s + 1) / (s**integrators * np.prod([lag * s + 1 for lag in LAGS]))


def step_by_partial_fractions(time, integrators=0):
    residues = [(LEAD - lag) / lag / np.prod(1 - LAGS[lag != LAGS] / lag) for lag in LAGS]
    decays = np.exp(-time[:, None] / LAGS)
    return time + (1 - decays) @ (residues * LAGS) if integrators else 1 + decays @ residues


def step_of(system, samples, channel=0):
    x, outputs = np.zeros(system.nstates), []
    for _ in range(samples):
        outputs.append(system.C @ x + system.D[:, channel])
        x = system.A @ x + system.B[:, channel]
    return np.transpose(outputs)


@pytest.mark.parametrize("integrators", [0, 1])
@pytest.mark.parametrize("unit", TIME_UNITS)
def test_a_continuous_model_is_the_same_plant_in_any_unit_of_time(unit, integrators):
    poles = np.append(-1 / LAGS, [0] * integrators) / unit
    gain = LEAD / LAGS.prod() / unit ** (2 + integrators)
    expected = step_by_partial_fractions(0.9 * np.arange(200), integrators)
    for model in (lead_and_lags(unit, integrators), signal.lti([-1 / LEAD / unit], poles, gain)):
        assert_allclose(step_of(sampled_system(model, 0.9 * unit), 200)[0], expected, atol=1e-9)


@pytest.mark.parametrize("integrators", [0, 1])
@pytest.mark.parametrize("unit", TIME_UNITS)
def test_channels_that_share_their_poles_keep_them_once_in_any_unit_of_time(unit, integrators):
    path = lead_and_lags(unit, integrators)
    quick = control.tf(5, [2 * unit, 1])
    model = control.combine_tf([[path, -3 * path], [control.tf(0, 1, 0), quick]])
    system = sampled_system(model, 0.9 * unit)
    time = 0.9 * np.arange(200)
    slow = step_by_partial_fractions(time, integrators)
    assert system.nstates == 4 + integrators
    assert_allclose(step_of(system, 200, 0), [slow, 0 * time], atol=1e-8)
    assert_allclose(step_of(system, 200, 1), [-3 * slow, 5 - 5 * np.exp(-time / 2)], atol=1e-8)


@pytest.mark.parametrize("integrators", [0, 1])
@pytest.mark.parametrize("unit", TIME_UNITS)
def test_tune_and_simulate_take_a_transfer_function_in_any_unit_of_time(unit, integrators):
    plant = lead_and_lags(unit, integrators)
    controller = dpc.tune(plant, (-10, 10), sample_time=0.9 * unit)
    expected = step_by_partial_fractions(0.9 * np.arange(100), integrators)
    assert_allclose(step_of(controller.system, 100)[0], expected, atol=1e-8)
    run = dpc.simulate(controller, plant, reference=1, steps=600)
    assert_allclose([run.outputs[0, -1], run.inputs[0, -1]], [1, 1 - integrators], atol=1e-3)


@pytest.mark.parametrize("slowest", [1e2, 1e3, 1e4, 3e4, 1e5])
def test_a_discrete_transfer_function_keeps_poles_and_zeros_near_one(slowest):
    poles = 1 - np.array([1, 5, 20]) / slowest
    zeros = 1 - np.array([2, 8]) / slowest
    gain = np.prod(1 - poles) / np.prod(1 - zeros)
    for model in (control.zpk(zeros, poles, gain, 1), signal.dlti(zeros, poles, gain, dt=1)):
        system = discrete_system(model)
        assert system.nstates == 3
        # The denominator's own coefficients are rounded by this share of its value at 1.
        assert system.dcgain() == pytest.approx(1, rel=1e-9 + 2e-15 / np.prod(1 - poles))

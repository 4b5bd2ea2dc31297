"""The estimate that is designed for loads, against loops built by hand."""

import pickle

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dpc
from testbed.compiling import EVALUATE, answers
from testbed.plants import COUPLED, record_of
from tests.support.marks import needs

LAGS = control.ss(control.c2d(control.tf(1, [40, 14, 1]), 1) * control.tf(1, [1, 0], 1))
OPTIONS = {"horizon": 20, "past": 14, "R_rate": 0.3, "offset_free": True, "u_bounds": (-10, 10)}
OPTIONS |= {"control_horizon": [1, 3]}
Z = np.exp(1j * np.linspace(1e-3, np.pi, 800))


def peak_and_load_error(controller, plant):
    feedback = controller.linear_part()[:, 0]
    load = control.feedback(plant, feedback, sign=1)
    error = np.abs(control.step_response(load, np.arange(500)).outputs).sum()
    return np.abs(1 / (1 - plant(Z) * feedback(Z))).max(), error


@pytest.mark.parametrize("current_output", [False, True])
def test_a_higher_peak_buys_a_smaller_error_and_set_points_are_answered_alike(current_output):
    plain = dpc.MPCController(current_output=current_output, **OPTIONS).fit(LAGS)
    expected, errors = dpc.simulate(plain, reference=3).inputs, []
    for limit in (1.5, 2.0):
        controller = plain.replace(max_sensitivity=limit, input_noise=1)
        peak, error = peak_and_load_error(controller, LAGS)
        errors.append(error)
        assert 0.9 * limit < peak < 1.02 * limit
        assert_allclose(dpc.simulate(controller, reference=3).inputs, expected, atol=1e-6)
    assert errors[1] < 0.85 * errors[0]


def test_the_input_is_as_noisy_as_was_allowed():
    options = OPTIONS | {"max_sensitivity": 2, "measurement_noise": 0.02**2, "input_noise": 0.1}
    run = dpc.simulate(dpc.MPCController(**options).fit(LAGS), reference=0, noise=0.02, steps=6000)
    assert run.inputs.std() == pytest.approx(0.1, rel=0.1)


@needs("gcc")
def test_the_law_the_pickle_and_c_follow(tmp_path):
    record = record_of(COUPLED, 600, noise=0.02)
    options = OPTIONS | {"horizon": 8, "past": 8, "control_horizon": 1, "u_bounds": (-2, 2)}
    options |= {"max_sensitivity": 1.8, "input_noise": 0.1, "current_output": True, "R_rate": 3}
    controller = dpc.ReducedDPCController(**options).fit(record)
    law = controller.explicit(reference_bounds=(-5, 5))
    runs = [
        dpc.simulate(x, COUPLED, reference=[4, -3], load=0.3, steps=25)
        for x in (controller, law, pickle.loads(pickle.dumps(controller)))
    ]
    assert np.abs(runs[0].inputs).max() == pytest.approx(2)
    for run in runs[1:]:
        assert_allclose(run.inputs, runs[0].inputs, atol=1e-6)
    loop = dpc.Trajectory(runs[0].inputs, runs[0].outputs)
    rows = [np.r_[loop[:k].window(8), 4, -3, loop.outputs[:, k]] for k in range(8, 25)]
    found = answers(tmp_path, controller, "double", EVALUATE, np.array(rows), reference=True)
    assert_allclose(found[:, 1:], loop.inputs.T[8:], atol=1e-6)


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        (dpc.DeePCController, {}, "DeePC"),
        (dpc.MPCController, {"offset_free": False}, "offset_free"),
        (dpc.MPCController, {"max_sensitivity": 0.9}, "above 1"),
        (dpc.MPCController, {"max_sensitivity": None, "input_noise": 1}, "max_sensitivity"),
        (dpc.MPCController, {"u_bounds": None}, "input_noise"),
    ],
)
def test_what_cannot_be_designed_is_refused(kind, options, message):
    with pytest.raises(ValueError, match=message):
        kind(**OPTIONS | {"max_sensitivity": 1.6} | options).fit(LAGS)

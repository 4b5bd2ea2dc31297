"""Predictors from noisy logs."""

from contextlib import nullcontext

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dpc
from testbed import reference
from testbed.plants import COUPLED, DOUBLE_INTEGRATOR, KINDS, record_of, run_loop, simulate
from tests.support.marks import needs_reference

ESTIMATORS = pytest.mark.parametrize("kind", [dpc.ReducedDPCController, dpc.MPCController])


@ESTIMATORS
def test_one_per_cent_of_noise_costs_less_than_three_per_cent(kind):
    options = {"horizon": 10, "past": 4, "R": 0.1, "u_bounds": (-0.5, 0.5)}

    def cost(controller):
        u, y = run_loop(COUPLED, dpc.RecedingHorizon(controller), 50, [3, -4, 5])
        return np.sum(y[:, 4:] ** 2) + 0.1 * np.sum(u**2)

    costs = [cost(kind(**options).fit(record_of(COUPLED, 400, seed, 0.01))) for seed in range(20)]
    assert np.median(costs) == pytest.approx(cost(dpc.MPCController(**options).fit(COUPLED)), 0.03)


@ESTIMATORS
@pytest.mark.parametrize("seed", range(10))
def test_a_noisy_closed_loop_log_with_an_order_gives_a_small_law(kind, seed):
    plant, generator = DOUBLE_INTEGRATOR.system, np.random.default_rng(seed)
    gain, dither = np.array([[0.2, 0.6]]), generator.uniform(-1, 1, (1, 400))
    closed = control.ss(
        plant.A - plant.B @ gain, plant.B, np.vstack([-gain, plant.C]), [[1], [0]], 1
    )
    u, y = simulate(closed, dither)[0]
    y += 1e-3 * y.std() * generator.normal(size=400)
    controller = kind(past=5, order=2, **DOUBLE_INTEGRATOR.options).fit((u, y))
    law = controller.explicit()
    assert law.dimension == 2 and len(law) <= 45 and law.verify(controller, 200)


@ESTIMATORS
def test_the_predictor_is_causal(kind):
    controller = kind(6, 4, R=1).fit(record_of(COUPLED, 400, noise=0.1))
    free, late = (controller.predict(np.ones(16), x * np.eye(2, 6, 3)) for x in (0, 1))
    assert_array_equal(late[:, :4], free[:, :4])
    assert np.abs(late - free)[:, 4].max() > 0.2


@ESTIMATORS
@pytest.mark.parametrize(("D", "asked", "found"), [(0.5, None, 0.5), (0.5, False, 0), (0, None, 0)])
def test_feedthrough_is_decided_from_the_data_unless_given(kind, D, asked, found):
    record = record_of(control.ss(0.8, 1, 1, D, 1), 2000, noise=0.02)
    controller = kind(3, 3, R=1, feedthrough=asked).fit(record)
    assert controller.predict(np.zeros(6), [1, 0, 0])[0, 0] == pytest.approx(found, rel=0.05)


@pytest.mark.parametrize("kind", KINDS)
def test_an_operating_point_is_learned_and_warned_of_where_ignored(kind):
    def shifted(record):
        return np.add(record.inputs.T, [40, 50]), np.add(record.outputs.T, [300, -20])

    record = shifted(record_of(COUPLED, 200))
    controller = kind(5, 3, R_rate=1, affine=True).fit(record)
    assert_allclose(controller.score(shifted(record_of(COUPLED, 50, 1))), 100, atol=1e-5)
    rest = np.repeat([[40, 50], [300, -20]], 3, axis=0).ravel()
    assert_allclose(controller.solve(rest, [300, -20]).u, [40, 50], atol=1e-6)
    with pytest.warns(dpc.DataWarning, match="operating point.*affine=True"):
        kind(5, 3, R_rate=1).fit(record)


@ESTIMATORS
@pytest.mark.parametrize("noise", [0, 0.01])
def test_the_automatic_order_is_the_plants(kind, noise):
    controller = kind(6, 5, R=1, u_bounds=(-1, 1), order="auto", control_horizon=2)
    assert controller.fit(record_of(COUPLED, 1000, noise=noise)).explicit().dimension == 3


def test_score_is_the_fit_of_predict_at_each_step():
    controller = dpc.ReducedDPCController(4, 3, R=1).fit(record_of(COUPLED, 300, noise=0.1))
    other, ends = record_of(COUPLED, 60, 1, 0.1), range(3, 57)
    true = np.array([other.outputs[:, k : k + 4] for k in ends])
    found = [controller.predict(other[:k].window(3), other.inputs[:, k : k + 4]) for k in ends]
    missed = np.linalg.norm(true - found, axis=0) / np.linalg.norm(true - true.mean(0), axis=0)
    assert_allclose(controller.score(other), 100 * (1 - missed))


def test_a_thin_noisy_record_earns_a_warning():
    with pytest.warns(dpc.DataWarning, match="mostly fits the noise"):
        dpc.ReducedDPCController(5, 4, R=1).fit(record_of(COUPLED, 42, noise=0.05))


@needs_reference
@ESTIMATORS
@pytest.mark.parametrize(
    ("log", "inputs", "outputs", "every", "past", "horizon", "baseline"),
    [
        ("dryer.dat", 0, 1, 1, 10, 20, [84.7]),
        ("winding.dat", range(5), [5, 6], 1, 10, 20, [83.1, 65.8]),
        ("tclab_prbs.csv", ["Q1", "Q2"], ["T1", "T2"], 10, 4, 10, [79.9, 76.8]),
    ],
)
def test_measured_logs_score_as_well_as_the_baseline(
    kind, log, inputs, outputs, every, past, horizon, baseline
):
    (record,) = dpc.read_csv(reference.FOLDER / "data" / log, inputs, outputs)
    record = record[::every]
    cut = int(0.6 * len(record))
    spikes = pytest.warns(dpc.DataWarning, match="spike") if "winding" in log else nullcontext()
    with spikes:
        fit = kind(horizon, past, R=1, affine=True).fit(record[:cut]).score(record[cut:])
    assert np.all(fit[:, -1] >= np.array(baseline) - 1.5)

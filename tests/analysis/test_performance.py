"""The review's figures against python-control's and a simulation's; and its remedies."""

import re

import control
import numpy as np
import pytest

import dpc
from testbed.plants import simulate
from testbed.rigs import rig_named
from tests.support.marks import needs_reference

DT = 2.0
PLANT = control.ss(control.c2d(control.tf(3, [160, 28, 1]), DT) * control.tf(1, [1, 0], DT))
OPTIONS = {"horizon": 20, "past": 8, "R_rate": 30, "offset_free": True}


def log(seed, plant=PLANT, hold=5, samples=3000):
    rng = np.random.default_rng(seed)
    u = np.repeat(rng.choice([-1.0, 1.0], (1, samples // hold)), hold, axis=1)
    return dpc.Trajectory(u, simulate(plant, u)[0] + rng.normal(0, 0.02, u.shape), plant.dt)


@pytest.mark.parametrize("current_output", [False, True])
def test_the_figures_are_those_of_python_control_and_of_a_simulation(current_output):
    controller = dpc.ReducedDPCController(current_output=current_output, **OPTIONS).fit(log(0))
    review, omega = controller.review(PLANT), np.linspace(1e-3, 3.14, 3000) / DT
    opened = -controller.linear_part()[:, 0] * PLANT
    peak = np.abs(1 / (1 + opened(np.exp(1j * omega * DT)))).max()
    assert review.sensitivity == pytest.approx(peak, rel=2e-3)
    _, phase, _, _, crossover, _ = control.stability_margins(
        control.frd(opened, omega, smooth=True)
    )
    assert review.delay_margin[0] == pytest.approx(np.radians(phase) / crossover, rel=0.01)

    step = dpc.simulate(controller, PLANT, reference=1, steps=400)
    info = control.step_info(step.outputs[0], step.time)
    assert review.settling_time[0] == pytest.approx(info["SettlingTime"])
    assert 100 * review.overshoot[0] == pytest.approx(info["Overshoot"], abs=0.01)
    load = dpc.simulate(controller, PLANT, reference=0, load=1, steps=400)
    assert review.load_error[0, 0] == pytest.approx(DT * np.abs(load.outputs).sum(), rel=1e-3)

    noisy, other_log = dpc.simulate(controller, PLANT, reference=0, noise=0.02, steps=8000), log(1)
    assert controller.review(other_log).input_noise[0] == pytest.approx(
        noisy.inputs.std(), rel=0.12
    )
    readings = noisy.outputs + np.random.default_rng(5).normal(0, 0.02, 8000)
    assert 0.002 < np.mean(readings > controller.review().bound_margin[0]) < 0.015
    assert f"settles in {info['SettlingTime']:.4g} s" in str(review)


def test_another_record_may_be_the_plant():
    controller = dpc.ReducedDPCController(**OPTIONS).fit(log(0))
    expected = controller.review(1.3 * PLANT).sensitivity
    assert controller.review(log(1, 1.3 * PLANT)).sensitivity == pytest.approx(expected, rel=0.05)
    assert not controller.review(log(1, -PLANT)).stable


def test_a_loop_that_barely_moves_is_called_slow_and_the_remedy_gives_its_figure():
    controller = dpc.ReducedDPCController(**OPTIONS | {"R_rate": 1e6}).fit(log(0))
    review = controller.review()
    assert review.slow and "TOO SLOW" in str(review)
    factor, time = re.search(r"Divide R_rate by (\S+):.* in (\S+) s", str(review)).groups()
    mended = controller.replace(R_rate=1e6 / float(factor)).review()
    assert not mended.slow and mended.settling_time[0] == float(time)


@needs_reference
def test_a_pendulum_is_given_no_remedy_that_thins_its_margins():
    rig = rig_named("pendulum_closed")
    review = dpc.ReducedDPCController(past=10, **rig.options()).fit(rig.record(0)).review()
    assert review.stable and review.remedies
    for peak in re.findall(r"then peaks at ([\d.]+\d)", str(review)):
        assert float(peak) < review.sensitivity


def test_a_log_that_is_sampled_far_too_fast_is_named_with_a_factor_that_mends_it():
    record = log(0, control.ss(control.c2d(control.tf(1, [60, 1]), 0.1)), 500, 20_000)
    (finding,) = dpc.report(record).findings
    factor = int(re.search(r"resample\((\d+)\)", finding.message)[1])
    assert finding.kind == "oversampled" and 20 <= factor <= 80
    assert not dpc.report(record.resample(factor)).findings and not dpc.report(log(0)).findings


def test_an_infinite_dead_time_is_explained():
    u = np.random.default_rng(0).normal(size=(2, 300))
    y = simulate(control.ss(0.5 * np.eye(2), np.eye(2), np.eye(2), 0, 1), u)[0]
    assert "inf means that the record shows no effect" in str(dpc.report((u, y)))

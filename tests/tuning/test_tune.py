"""One call from a log to a controller, judged on the true plant."""

import pickle
import re
from functools import cache

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

import dpc
from testbed import reference
from testbed.avr import ram_on_avr, run_on_avr, sizes_on_avr
from testbed.plants import record_of, simulate
from testbed.processes import Process
from testbed.rigs import RIGS, rig_named
from testbed.separate_loops import NAMES, Judge, two_by_two
from tests.support.marks import needs, needs_reference, sample

OVEN = Process(
    {"numerator": [1], "denominator": [600, 70, 1], "delay_samples": 2, "dt": 4}
    | {"noise": 0.05, "signal_hold": 6}
)
LIMITS = {"u_bounds": (0, 100), "input_noise": 0.5}


@cache
def tuned_oven():
    return dpc.tune(OVEN.log(0), **LIMITS)


def assert_meets_the_targets(process, controller, best):
    peak, load, noise = process.judge_controller(controller)
    assert load <= best and peak <= 1.7 and noise <= 11.5
    assert max(x.judge_controller(controller)[0] for x in process.variants()) <= 3.5
    assert controller.review(process.system()).overshoot[0] <= 0.1


def test_it_beats_the_best_pid_also_when_the_input_saturates():
    pid, controller = OVEN.best_pid(), tuned_oven()
    assert type(controller) is dpc.ReducedDPCController
    assert controller.offset_free and controller.current_output
    assert_meets_the_targets(OVEN, controller, OVEN.judge(*pid.polynomials())[1])
    assert np.all(OVEN.saturating_errors(controller) <= OVEN.saturating_errors(pid))


@needs_reference
@pytest.mark.parametrize("place", sample(range(8), 0, 3, 6))
def test_it_meets_the_targets_on_each_process(place):
    case = list(reference.cases("processes").values())[place]
    process = Process(case)
    controller = dpc.tune(process.log(7), (0, 100), input_noise=10 * case["noise"])
    assert_meets_the_targets(process, controller, case["best_pid"])


@needs_reference
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:(max_sensitivity|input_noise)")
@pytest.mark.parametrize("name", RIGS)
def test_the_loop_is_stable_on_each_rig(name):
    rig = rig_named(name)
    u, y = rig.record(0)
    controller = dpc.tune((u, y), np.array([-5, 5]) * np.abs(u).max())
    feedback = control.ss(controller.linear_part()[:, : rig.p], dt=rig.case["dt"])
    assert np.abs(control.feedback(rig.system(), feedback, sign=1).poles()).max() < 1


@needs_reference
@pytest.mark.parametrize("name", sample(NAMES, 0))
def test_two_by_two_it_beats_separate_pi_loops(name):
    system, record, bounds = two_by_two(name)
    judge = Judge(system, record)
    peak, load, noise = judge(dpc.tune(record, bounds).linear_part()[:, :2])
    assert peak <= 1.75 and load < judge.best_pi(noise=noise)


@pytest.mark.thorough
def test_the_result_does_not_depend_on_units():
    u, y = OVEN.record(0)
    other = dpc.tune(dpc.Trajectory(u / 100, 1e3 * y + 273e3, 4 / 60), (0, 1), input_noise=0.005)
    own = tuned_oven()
    assert (other.past, other.horizon, other.order) == (own.past, own.horizon, own.order)
    runs = [
        dpc.simulate(x, reference=r, load=load, steps=60).inputs
        for x, r, load in ((own, 22, 5), (other, 295e3, 0.05))
    ]
    assert_allclose(100 * runs[1], runs[0], atol=0.2)


def test_its_repr_and_its_pickle_give_the_same_controller():
    controller = tuned_oven()
    xi = OVEN.log(1).window(controller.past)
    expected = controller.solve(xi, 22, output=20).inputs
    rebuilt = eval(repr(controller), vars(dpc).copy()).fit(OVEN.log(0))
    for other in (rebuilt, pickle.loads(pickle.dumps(controller))):
        assert_allclose(other.solve(xi, 22, output=20).inputs, expected, atol=1e-9)


def test_given_options_are_kept_and_a_settling_time_is_met():
    given = {"past": 20, "du_bounds": (-9, 9), "current_output": False}
    controller = dpc.tune(OVEN.log(0), settling_time=400, **LIMITS, **given)
    assert {name: getattr(controller, name) for name in given} == given
    assert 300 < controller.review(OVEN.system()).settling_time[0] < 460


@pytest.mark.thorough
def test_noise_at_an_active_bound_leaves_the_input_calm():
    controller = dpc.tune(OVEN.log(0), y_bounds=(-np.inf, 25), past=20, **LIMITS)
    run = dpc.simulate(controller, reference=27, noise=0.05, steps=900, seed=3)
    assert run.inputs[0, 300:].std() <= 2 * 0.5 and abs(run.outputs[0, 300:].mean() - 25) < 0.4


@needs("simavr")
def test_a_tuned_loop_fits_an_atmega328p_and_runs_there(tmp_path):
    controller, log = tuned_oven(), OVEN.log(1)
    controller.to_c(tmp_path, "law", "float", reference=True)
    assert sizes_on_avr(tmp_path)[0] <= 16_000 and 500 < ram_on_avr(tmp_path) <= 1500
    past = controller.past
    calls = [(log[: 100 + r].window(past), r, log.outputs[0, 100 + r]) for r in (19, 22, 90, -50)]
    statuses, found = run_on_avr(tmp_path, np.float32([np.hstack(x) for x in calls]))[1:]
    assert not statuses.any()
    assert_allclose(found, [controller.solve(xi, r, output=y).u for xi, r, y in calls], atol=0.02)


def test_a_model_gives_an_mpc_controller_and_a_direct_term_is_respected():
    plant = control.ss(0.9, 0.1, 1, 0.2, 1)
    for source, kind in (
        (plant, dpc.MPCController),
        (record_of(plant, 400), dpc.ReducedDPCController),
    ):
        controller = dpc.tune(source, (-5, 5), past=8)
        review = controller.review(plant)
        assert type(controller) is kind and not controller.current_output
        assert review.sensitivity <= 1.65 and abs(review.offset[0, 0]) < 1e-6


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("B", "C", "options"),
    [
        ([[0.1, 0.05], [0, 0.1]], [[1, 1]], {"disturbances": [1]}),
        ([[0.1, 0.05], [0, 0.1]], [[1, 1]], {}),
        ([[0.1], [0.1]], [[1, 0], [1, 1]], {"Q": [1, 0]}),
    ],
)
def test_it_takes_disturbances_and_plants_that_are_not_square(B, C, options):
    plant, rng = control.ss(np.diag([0.9, 0.8]), B, C, 0, 1), np.random.default_rng(0)
    u = np.repeat(rng.uniform(-1, 1, (plant.ninputs, 250)), 4, axis=1)
    y = simulate(plant, u)[0] + rng.normal(0, 0.01, (plant.noutputs, 1000))
    review = dpc.tune((u, y), (-5, 5), past=10, **options).review(plant)
    assert review.sensitivity <= 1.7 and abs(review.offset[0, 0]) < 1e-6


def test_bad_readings_are_left_out_with_a_warning():
    u, y = OVEN.record(0)
    y[[500, 1700]] = -127
    with pytest.warns(dpc.DataWarning, match="leaves bad readings out"):
        controller = dpc.tune((u, y), past=20, R_rate=0.02, **LIMITS)
    assert OVEN.judge_controller(controller)[0] <= 1.7


def test_a_peak_out_of_reach_earns_a_warning_with_the_least_that_was_reached():
    plant = control.tf(1, [1, -1.3, 0, 0], 1)
    with pytest.warns(dpc.DataWarning) as caught:
        controller = dpc.tune(plant, (-50, 50), past=10)
    peak = controller.review().sensitivity
    assert 1.3**3 <= peak < 5
    assert any(f"the least peak found is {peak:.2f}"[:-1] in str(x.message) for x in caught)


def under_a_pi_alone():
    rng, x, total, rows = np.random.default_rng(0), 0.0, 0.0, []
    for _ in range(1000):
        total += (y := x + rng.normal(0, 0.02))
        rows.append((-y - 0.2 * total, y))
        x = 0.9 * x + 0.1 * rows[-1][0] + rng.normal(0, 0.05)
    return tuple(np.transpose(rows))


@pytest.mark.parametrize(
    ("record", "message"),
    [
        (under_a_pi_alone(), "test signal"),
        (OVEN.log(0)[::9][:11], "[Rr]ecord for longer|too short"),
    ],
)
def test_a_record_that_cannot_be_trusted_is_refused_with_what_it_lacks(record, message):
    with pytest.raises(dpc.DataError, match=message):
        dpc.tune(record, (-100, 100))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"u_bounds": (0, np.inf)}, dpc.DataError, "finite u_bounds"),
        ({"u_bounds": None}, dpc.DataError, "finite u_bounds"),
        ({"max_sensitivity": 1}, ValueError, "max_sensitivity"),
        ({"settling_time": 90, "R_rate": 1}, ValueError, "only one of the two"),
        ({"speed": 3}, TypeError, "speed"),
    ],
)
def test_bad_options_are_refused(options, error, message):
    with pytest.raises(error, match=message):
        dpc.tune(OVEN.log(0), **LIMITS | options)


@pytest.mark.parametrize("from_record", [False, True])
def test_inputs_may_share_a_budget(from_record):
    plant = control.ss(np.diag([0.8, 0.85]), np.diag([1.0, 0.3]), np.eye(2), 0, 1)
    source = record_of(plant, 200) if from_record else plant
    budget = dpc.Polyhedron([[-1, 0], [0, -1], [1, 1]], [0, 0, 2.5])
    controller = dpc.tune(source, budget, past=6, y_bounds=(-np.inf, [11, np.inf]))
    run = dpc.simulate(controller, plant, reference=[5, 2], steps=80)
    assert_allclose(run.inputs[:, -1], [1, 1], atol=1e-3)
    greedy = dpc.simulate(controller, plant, reference=[10, 4], steps=80).inputs
    assert greedy.min() > -1e-9 and greedy.sum(axis=0).max() == pytest.approx(2.5)
    assert "At limits" in str(controller.review())


def test_a_polyhedron_that_leaves_an_input_free_is_refused_by_that_input():
    plant = control.ss(np.diag([0.8, 0.85]), np.eye(2), np.eye(2), 0, 1)
    with pytest.raises(dpc.DataError, match=r"finite u_bounds .* u\[1\] has none"):
        dpc.tune(plant, dpc.Polyhedron([[-1, 0], [1, 0], [1, 1]], [0, 1, 2.5]))


def advised_sample_time(source, **options):
    with pytest.raises(dpc.DataError, match="dead time .* sample_time=") as refusal:
        dpc.tune(source, (0, 100), **options)
    return float(re.search(r"sample_time=([\d.]*\d)", str(refusal.value))[1])


def test_a_dead_time_of_thousands_of_samples_gets_a_sample_time_that_works():
    u = np.repeat([40.0, 50], [4000, 36_000])
    pole = np.exp(-1 / 6000)
    y = signal.lfilter([0, 1 - pole], [1, -pole], np.append(np.zeros(2500), u[:-2500] - 40))
    log = dpc.Trajectory(u, y + np.random.default_rng(0).normal(20, 0.05, len(y)), 0.01)
    identification = dpc.identify(log)
    assert "dead time 25" in str(identification)
    with pytest.raises(dpc.DataError, match="sample_time="):
        dpc.MPCController(30, 30, R_rate=1).fit(identification)
    dt = advised_sample_time(identification)
    delay = control.tf(1, [1] + [0] * round(25 / dt), dt)
    plant = control.c2d(control.tf(1, [60, 1]), dt) * delay
    assert dpc.tune(identification, (0, 100), sample_time=dt).review(plant).sensitivity < 1.9


def test_a_model_with_a_very_long_dead_time_gets_a_sample_time_that_works():
    plant = control.tf(0.002, [1, -0.998] + [0] * 600, 1)
    dt = advised_sample_time(plant)
    assert advised_sample_time(control.ss(plant)) == dt
    assert advised_sample_time(control.tf(0.002, [1, -0.998] + [0] * 30_000, 1)) > 50 * dt - 50
    assert dpc.tune(plant, (0, 100), sample_time=dt).review().sensitivity < 1.7


FIRST_ORDER = control.tf(0.1, [1, -0.9], 1)


@pytest.mark.parametrize(
    "given", [{"control_horizon": 30}, {"y_bounds": (-1, 1), "y_bounds_at": range(10, 30)}]
)
def test_its_horizon_holds_what_is_given(given):
    assert dpc.tune(FIRST_ORDER, (-5, 5), past=6, **given).horizon >= 30


def test_stable_states_that_no_output_shows_do_no_harm():
    hidden = control.ss([[0.9, 0], [0.3, 0.5]], [[0.1], [1]], [[1, 0]], 0, 1)
    assert dpc.tune(hidden, (-5, 5), past=6).review(FIRST_ORDER).sensitivity < 1.7
    hidden.A[1, 1] = 1.1
    with pytest.raises(dpc.DataError, match="unobservable"):
        dpc.tune(hidden, (-5, 5), past=6)


@pytest.mark.filterwarnings("ignore:With offset_free")
@pytest.mark.parametrize(("given", "message"), [({"Q": 0}, "Q is zero"), ({"R": 1e6}, "trusted")])
def test_weights_that_follow_no_set_point_are_refused(given, message):
    with pytest.raises(dpc.DataError, match=message):
        dpc.tune(FIRST_ORDER, (-5, 5), past=6, **given)

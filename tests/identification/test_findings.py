"""Faults of a record are named with their signal and samples, and normal logs draw none."""

import warnings

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dpc
from testbed import reference
from testbed.plants import KINDS
from tests.support.logs import NORMAL, held, lagged, named, pi_loop, rounded, two_loops
from tests.support.marks import needs_reference

SEEDS = range(3)


def summary(data, horizon=10):
    return [(x.kind, x.signal) for x in dpc.report(data, horizon).findings]


def only_finding(data):
    (finding,) = dpc.report(data).findings
    return finding


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("name", NORMAL)
def test_a_normal_log_draws_no_finding_but_on_what_the_plant_is_like(name, seed):
    report = dpc.report(NORMAL[name](seed))
    traits = {"slow and quantised": ["oversampled"], "nonlinear": ["nonlinear"]}
    assert [x.kind for x in report.findings] == traits.get(name.partition(",")[0], [])
    # With next to no noise, feedback leaves no trace that a filtered test signal would not.
    assert report.feedback == name.startswith("PI") or name == "PI with little noise"


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("value", [-127.0, 9999.0, 1e30])
@pytest.mark.parametrize("places", [[140], [0, 140, 410, 599], range(300, 340), range(5, 600, 10)])
def test_a_sentinel_is_found(places, value, seed):
    u, y = two_loops(seed)
    y[places, 1] = value
    finding = only_finding(named(u, y))
    assert (finding.kind, finding.signal) == ("spike", "flow")
    assert_array_equal(finding.samples, places)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(
    "places", [[200], [100, 101], [50, 250, 251, 252, 500], range(30, 600, 45)]
)
def test_a_spike_within_the_signals_range_is_found(places, seed):
    u, y = two_loops(seed)
    y[places, 0] += 0.4 * np.random.default_rng(seed).choice([-1, 1], len(places))
    finding = only_finding(named(u, y))
    assert (finding.kind, finding.signal) == ("spike", "level")
    assert_array_equal(finding.samples, places)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_lost_row_is_found_in_inputs_and_outputs(seed):
    u, y = two_loops(seed)
    u[222], y[222] = -9999, -9999
    findings = dpc.report(named(u, y)).findings
    assert {x.signal for x in findings} == {"pump", "valve", "level", "flow"}
    assert all(x.samples.tolist() == [222] for x in findings)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("step", [1e-9, 0.05])
@pytest.mark.parametrize(("first", "end"), [(200, 330), (400, 600), (0, 80), (300, 330)])
def test_a_frozen_sensor_is_found(first, end, step, seed):
    u, y = two_loops(seed)
    y = rounded(y, step)
    y[first:end, 1] = y[first, 1]
    finding = only_finding(named(u, y))
    assert (finding.kind, finding.signal) == ("frozen", "flow")
    assert set(range(first, end)) <= set(finding.samples) <= set(range(first - 5, end + 5))


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("step", [1e-9, 0.02])
@pytest.mark.parametrize("share", [0.3, 0.08])
def test_a_clipped_sensor_is_found(share, step, seed):
    u, y = two_loops(seed)
    y = rounded(y, step)
    limit = np.quantile(y[:, 1], 1 - share, method="lower")
    y[:, 1] = np.minimum(y[:, 1], limit)
    finding = only_finding(named(u, y))
    assert (finding.kind, finding.signal) == ("clipped", "flow")
    assert_array_equal(finding.samples, np.flatnonzero(y[:, 1] == limit))


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(
    ("period", "step"), [(2, 1e-9), (8, 1e-9), (2.5, 1e-9), (4, 0.1), (20, 0.01)]
)
def test_a_slow_sensor_is_found(period, step, seed):
    u, y = two_loops(seed)
    y[:, 1] = rounded(y[np.ceil(np.arange(600) // period * period).astype(int), 1], step)
    finding = only_finding(named(u, y))
    assert (finding.kind, finding.signal) == ("slow", "flow")
    assert f"resample({int(np.ceil(period))})" in finding.message


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("noise", [0, 0.02])
def test_a_dead_sensor_is_found(noise, seed):
    u, y = two_loops(seed)
    y[:, 1] = 21.5 + np.random.default_rng(seed + 9).normal(0, noise, 600)
    assert summary(named(u, y)) == [("dead", "flow")]


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(("copied", "kind"), [(0.0, "still"), (0.5, "collinear")])
@pytest.mark.parametrize("noise", [0, 0.002])
def test_an_input_that_never_moved_on_its_own_is_named(noise, copied, kind, seed):
    rng, (u, _) = np.random.default_rng(seed + 9), two_loops(seed)
    u[:, 1] = 0.4 + copied * u[:, 0]
    y = lagged((u - u.mean(0)) @ [[1.3, 0.4], [-0.5, 1.1]]) + rng.normal(0, 0.02, u.shape)
    u[:, 1] += rng.normal(0, noise, 600)
    assert summary(named(u, y)) == [(kind, "valve")]
    with (
        pytest.warns(dpc.DataWarning, match="valve")
        if noise
        else pytest.raises(dpc.DataError, match="valve")
    ):
        dpc.ReducedDPCController(10, 4, R=0.1, affine=True).fit(named(u, y))


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("late", [0, 1])
@pytest.mark.parametrize("steps", [(1e-3, 1e-12), (1e-3, 1e-3), (1e-15, 1e-15)])
def test_a_loop_with_no_test_signal_is_found(steps, late, seed):
    u, y = (rounded(x, step) for x, step in zip(pi_loop(seed, 0), steps, strict=True))
    record = (u[:-1], y[1:]) if late else (u, y)
    report = dpc.report(record)
    assert ("no_test_signal", "u[0]") in summary(record) and report.feedback


def test_a_loop_with_no_test_signal_is_not_reviewed():
    u, y = pi_loop(0, 0)
    with pytest.warns(dpc.DataWarning, match="no test signal"):
        controller = dpc.ReducedDPCController(10, 3, R=0.1).fit((rounded(u, 1e-3), y))
    with pytest.raises(dpc.DataError, match="no plant to review"):
        controller.review()


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("noise", [0, 0.02])
@pytest.mark.parametrize("delay", [1, 4, 12, 27])
def test_the_dead_time_is_measured_and_a_horizon_within_it_is_found(delay, noise, seed):
    rng = np.random.default_rng(seed)
    u = np.sign(rng.normal(size=1500))
    record = u, lagged(u, 0.8, delay) + rng.normal(0, noise, 1500)
    report = dpc.report(record, horizon=10)
    assert report.dead_time.tolist() == [[delay]] and report.past >= delay
    assert [x.kind for x in report.findings] == ["dead_time"] * (delay >= 10)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        dpc.ReducedDPCController(10, report.past, R=1).fit(record)
    assert [str(x.message) for x in caught] == [x.message for x in report.findings]


def test_a_horizon_within_a_models_dead_time_is_found():
    with pytest.warns(dpc.DataWarning, match="horizon=6 ends within the dead time.* sample 8"):
        dpc.MPCController(6, 8, R=0.1).fit(control.tf(0.2, [1, -0.8, 0, 0, 0, 0, 0, 0, 0], 1))


def test_usable_is_the_record_without_the_flagged_samples():
    (u, y), other = two_loops(0), named(*two_loops(1))
    y[100, 0], y[300:380, 1] = 85, y[300, 1]
    report = dpc.report([other, named(u, y)])
    assert [x.experiment for x in report.findings] == [1, 1] and "of record 1" in str(report)
    kept = np.setdiff1d(range(600), [100, *range(300, 380)])
    assert [len(x) for x in report.usable] == [600, 100, 199, 220]
    assert_array_equal(np.hstack([x.outputs for x in report.usable[1:]]), y[kept].T)
    assert dpc.report(report.usable).findings == ()
    controller = dpc.ReducedDPCController(10, report.past, R=1).fit(report.usable)
    assert_allclose(controller.score(named(*two_loops(2, noise=0))), 100, atol=5)


@pytest.mark.parametrize("kind", KINDS)
def test_fit_warns_of_each_finding_and_a_failed_fit_changes_nothing(kind):
    u, y = two_loops(0)
    extra = {"lambda_proj": 1e3} if kind is dpc.DeePCController else {}
    controller = kind(5, 3, R=1, **extra).fit(named(u, y))
    before = controller.solve(np.ones(12)).u
    y[140, 1] = -127
    with pytest.raises(dpc.DataWarning, match="flow has a spike.* sample 140.*usable"):
        controller.fit(named(u, y))  # the tests turn warnings into errors
    assert_array_equal(controller.solve(np.ones(12)).u, before)


def test_a_fault_far_into_a_long_record_is_found():
    u, y = two_loops(0, 60_000)
    y[41_234, 0] += 0.5
    y[52_700:52_760, 1] = y[52_700, 1]
    spike, frozen = dpc.report(named(u, y)).findings
    assert spike.samples.tolist() == [41_234] and frozen.samples[0] == 52_700


def test_a_simulation_with_ramped_inputs_is_warned_of():
    u, time, plant = (
        np.random.default_rng(0).uniform(-1, 1, 200),
        np.arange(200) * 0.5,
        control.tf(1, [1, 1]),
    )
    with pytest.warns(dpc.DataWarning, match="continuous-time.*c2d"):
        dpc.report(control.forced_response(plant, time, u))
    assert dpc.report(control.forced_response(control.c2d(plant, 0.5), time, u)).exact


@needs_reference
@pytest.mark.parametrize(
    ("log", "inputs", "outputs", "expected"),
    [
        ("tclab_prbs.csv", [1, 2], [3, 4], [("spike", "T1", [1789]), ("oversampled", None, [])]),
        ("tclab_steps.csv", [1, 2], [3, 4], []),
        ("dryer.dat", 0, 1, []),
        (
            "winding.dat",
            range(5),
            [5, 6],
            [("spike", "y[0]", [1286]), ("spike", "y[1]", [128, 1286, 1406])],
        ),
    ],
)
def test_the_measured_logs_have_their_known_faults(log, inputs, outputs, expected):
    findings = dpc.report(dpc.read_csv(reference.FOLDER / "data" / log, inputs, outputs)).findings
    assert [(x.kind, x.signal, x.samples.tolist()) for x in findings] == expected


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("turns", [0.3, 4])
@pytest.mark.parametrize(("period", "lowest"), [(360, -180), (2 * np.pi, 0), (4096, 0), (2000, 0)])
def test_an_angle_that_wraps_is_named_with_its_period(period, lowest, turns, seed):
    rng = np.random.default_rng(seed)
    u = np.sign(held(rng, 2000, 8))
    angle = np.cumsum(lagged(u))
    angle = period * (turns * (angle - angle.mean()) / np.ptp(angle) + rng.normal(0, 1e-4, 2000))
    finding = only_finding((u, angle % period + lowest))
    assert finding.kind == "wrapped" and f"period={period:.6g})" in finding.message


@pytest.mark.parametrize("delay", [1, 9])
@pytest.mark.parametrize("size", [1, 180])
def test_a_fast_plant_that_jumps_from_end_to_end_does_not_wrap(size, delay):
    rng = np.random.default_rng(0)
    u = np.sign(held(rng, 1500, 3))
    assert summary((u, size * (lagged(u, 0.01, delay) + rng.normal(0, 0.01, 1500))), 20) == []


@pytest.mark.thorough
@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize(
    "plant",
    [
        lambda u: np.tanh(8 * lagged(u, 0.3, 3)),
        lambda u: lagged(lagged(u + 1, 0.3, 2), 0.3, 2) ** 2,
        lambda u: (1 + u) * lagged(1 + u, 0.05, 3),
    ],
)
def test_a_clean_step_test_of_a_nonlinear_plant_has_no_spike(plant, seed):
    rng = np.random.default_rng(seed)
    u = held(rng, 2250, 150) / 2
    y = plant(u)[150:] + rng.normal(0, 0.005, 2100)
    assert {kind for kind, _ in summary((u[150:], y))} <= {"nonlinear"}
    y[1000] += 0.4
    faults = [x for x in dpc.report((u[150:], y)).findings if x.kind != "nonlinear"]
    assert [x.samples.tolist() for x in faults] == [[1000]]


@pytest.mark.parametrize("seed", range(8))
def test_what_is_usable_has_no_bad_samples_left(seed):
    """A coarse sensor with spikes of all sizes: cutting some shows others."""
    u = np.repeat([0, 0.3, 0, 0.3, 0], [290, 270, 120, 270, 50])
    y = 8 * lagged(lagged(u, 0.96), 0.9) + 0.04 * np.random.default_rng(seed).standard_t(2, 1000)
    report = dpc.report((u, rounded(y, 0.2)))
    assert not any(len(x.samples) for x in dpc.report(report.usable).findings)
    cut = np.unique([k for x in report.findings for k in x.samples]).astype(int)
    kept = np.hstack([x.outputs[0] for x in report.usable])
    assert_array_equal(kept, np.delete(rounded(y, 0.2), cut))


@pytest.mark.parametrize("before", [30, 100])
@pytest.mark.parametrize("level", [0, 20])
def test_a_rest_before_a_step_is_not_frozen(before, level):
    u = 255.0 * (np.arange(300) >= before)
    speed = 2.8 * lagged(u)
    y = level + rounded(speed + np.random.default_rng(0).normal(0, 10, 300) * (speed > 0), 19)
    assert not {x.kind for x in dpc.report((u, y)).findings} & {"frozen", "clipped", "spike"}


@pytest.mark.parametrize("zeros", [1, 2])
def test_a_sensors_zeros_after_a_restart_are_cut(zeros):
    rng = np.random.default_rng(0)
    u = held(rng, 900, 30)
    y = 15 + 10 * lagged(u, 0.97) + rng.normal(0, 0.05, 900)
    y[:zeros] = y[450 : 450 + zeros] = 0
    usable = dpc.report([(u[:400], y[:400]), (u[450:], y[450:])]).usable
    assert list(map(len, usable)) == [400 - zeros, 450 - zeros]


@pytest.mark.parametrize("delay", [60, 62, 100])
def test_a_dead_time_beyond_the_longest_window_still_gives_a_report(delay):
    rng = np.random.default_rng(0)
    u = held(rng, 4000, 5)
    assert dpc.report((u, lagged(u, delay=delay) + rng.normal(0, 0.01, 4000))).samples == 4000

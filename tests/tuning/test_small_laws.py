"""From `tune` to a small law, and on to integers."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dpc
from testbed import reference
from testbed.avr import run_on_avr, sizes_on_avr
from testbed.compiling import EVALUATE, replies
from testbed.plants import DOUBLE_INTEGRATOR, lags, simulate
from testbed.processes import Process
from tests.support.marks import needs, needs_reference, sample

OVEN, SET_POINTS = lags(1.5, 24, 4), (80, 160)
LIMITS = {30: {}, 100: {"du_bounds": (-5, 5)}, 300: {"y_bounds": (None, 150)}}


@cache
def oven_log():
    u = np.random.default_rng(0).choice([-10.0, 10.0], (1, 80)).repeat(10, axis=1)
    y = 120 + simulate(OVEN, u)[0] + np.random.default_rng(1).normal(0, 0.05, 800)
    return dpc.identify(dpc.Trajectory(40 + u, y, 1))


@cache
def tuned(most):
    own = {"max_regions": most, "reference_bounds": SET_POINTS} | LIMITS[most]
    controller = dpc.tune(oven_log(), (0, 100), **own)
    return controller, controller.explicit(reference_bounds=SET_POINTS).first_input()


def ranges_for(past, outputs):
    return np.transpose([(0, 100)] * past + [outputs] * (past + 2))


def run_of(controller, seed):
    rng = np.random.default_rng(seed)
    steps, loads = rng.uniform(*SET_POINTS, 12).repeat(100), rng.uniform(-15, 15, 15).repeat(80)
    return dpc.simulate(controller, reference=steps, load=loads, noise=0.05, seed=seed)


@needs("gcc")
@pytest.mark.parametrize("most", LIMITS)
def test_projected_integers_keep_their_bound_everywhere_and_c_has_the_same_bits(most, tmp_path):
    (controller, law), rng = tuned(most), np.random.default_rng(0)
    assert len(law) <= most and law.verify(controller, 200)
    ranges = ranges_for(controller.past, (40, 200))
    export, integers = law.to_c(tmp_path, "law", "int16", "lattice", ranges), law.lattice(ranges)
    assert len(integers.projection.rows) and export.error_bound[0] < 0.15

    # Near rest the input is within its bounds; at the corners that follow a row, sums are largest.
    rest = integers.encode(np.repeat([40, 120], [controller.past, controller.past + 2]))
    near = rest + rng.normal(size=(600, len(rest))) * 10 ** rng.uniform(0, 3.5, (600, 1))
    corners = np.vstack([np.sign(integers.projection.rows), rng.choice([-1, 1], (50, len(rest)))])
    x = np.vstack([near, 4e4 * corners, -4e4 * corners]).clip(-32768, 32767).astype(np.int16)
    x[600::2, -2] = rest[-2]
    (found, is_feasible), in_c = integers(x), replies(tmp_path, "int16", EVALUATE, x)
    assert np.array_equal(in_c[:, 0] == 0, is_feasible) and 0 < (~is_feasible).sum() < 100
    assert np.array_equal(in_c[is_feasible, 1:], found[is_feasible])
    theta = export.parameter_offset + export.parameter_scale * x
    right = law(theta, outside="nan")
    assert np.array_equal(np.isfinite(right[:, 0]), is_feasible)
    assert np.nanmax(np.abs(integers.decode(found) - right)) <= export.error_bound[0]
    assert_allclose(law.lattice()(theta), right, atol=2e-3)


@pytest.mark.parametrize("most", [100, pytest.param(300, marks=pytest.mark.slow)])
def test_in_closed_loop_the_integers_keep_the_limits_and_follow_the_law(most):
    controller, law = tuned(most)
    integers = law.lattice(ranges_for(past := controller.past, (40, 200)))
    u, y, x = [40.0] * past, [120.0] * (past + 1), np.zeros(OVEN.nstates)
    for _ in range(250):
        encoded = integers.encode([*u[-past:], *y[-past - 1 : -1], 158, y[-1]])
        u.append(integers.decode(integers(encoded)[0])[0])
        right = law(integers.scales.parameter_offset + integers.scales.parameter_scale * encoded)
        assert abs(u[-1] - right[0]) <= integers.scales.error_bound[0]
        x = OVEN.A @ x + OVEN.B[:, 0] * (u[-1] - 40)
        y.append(120 + OVEN.C[0] @ x)
    assert min(u) >= 0 and max(u) <= 100
    if most == 100:
        assert np.abs(np.diff(u)).max() < 5.1 and y[-1] == pytest.approx(158, abs=0.05)
    else:
        assert 149.5 < y[-1] <= max(y) < 150.3


@needs("simavr")
def test_a_law_with_input_bounds_is_quick_and_small_on_an_atmega328p(tmp_path):
    controller, law = tuned(30)
    ranges = ranges_for(controller.past, (40, 200))
    export = law.to_c(tmp_path, "law", "int16", "lattice", ranges)
    x = np.random.default_rng(0).integers(-16000, 16000, (6, ranges.shape[1]), np.int16)
    cycles, _, found = run_on_avr(tmp_path, np.vstack([x, x // 200]))
    assert np.array_equal(found, law.lattice(ranges)(np.vstack([x, x // 200]))[0])
    assert export.worst_case_operations <= 1000
    assert cycles.max() <= 25_000 and sizes_on_avr(tmp_path)[0] <= 4000


@needs_reference
@pytest.mark.parametrize("most", LIMITS)
@pytest.mark.parametrize("name", sample(sorted(reference.cases("processes")), 1))
def test_a_small_law_rejects_a_load_nearly_as_well(name, most):
    process = Process(reference.cases("processes")[name])
    options = {"input_noise": 10 * process.case["noise"]} | LIMITS[most]
    options |= {"y_bounds": (None, 35)} if most == 300 else {}
    free = dpc.tune(process.log(0), (0, 100), **options)
    small = dpc.tune(free.identification, (0, 100), max_regions=most, **options)
    law = small.explicit(reference_bounds=(-10, 50)).first_input()
    assert len(law) <= most and law.verify(small, 300)
    assert process.judge_controller(small)[1] <= 1.1 * process.judge_controller(free)[1]
    assert law.lattice(ranges_for(small.past, (-20, 60))).scales.error_bound[0] <= 0.5


def test_a_count_that_cannot_be_met_is_refused_with_the_least():
    with pytest.raises(dpc.LimitError, match="max_regions=2 cannot be met.*has 3 regions"):
        dpc.tune(oven_log(), (0, 100), max_regions=2)
    for options in {"reference_bounds": (0, 1)}, {"max_regions": 0}, {"max_regions": 9, "Q": 0}:
        with pytest.raises(ValueError, match="max_regions"):
            dpc.tune(oven_log(), (0, 100), **options)


@pytest.mark.parametrize("kind", ["simulation", "record"])
def test_a_law_around_one_run_is_smaller_holds_another_and_says_where_it_ends(kind):
    controller, whole = tuned(300)
    runs = [run_of(controller, seed) for seed in (0, 1)]
    around = runs[0] if kind == "simulation" else [(runs[0].inputs, runs[0].outputs)]
    law = controller.explicit(reference_bounds=SET_POINTS, around=around).first_input()
    assert len(law) < 0.8 * len(whole) and law.dimension == whole.dimension
    assert law.verify(controller, 200)
    scenario = {"reference": [100] * 80 + [158] * 80, "noise": 0.05, "fallback": None}
    found, right = (dpc.simulate(x, oven_log(), **scenario).inputs for x in (law, controller))
    assert_allclose(found, right, atol=1e-6)
    wild = np.repeat([40, 120, 120, 900], [controller.past, controller.past, 1, 1])
    with pytest.raises(dpc.InfeasibleError, match="around"):
        law(wild)
    assert not law.lattice(ranges_for(controller.past, (0, 900)))(
        np.int16(np.sign(wild - 500) * 3e4)
    )[1]


def test_around_takes_states_from_a_simulation_and_refuses_what_does_not_fit():
    controller = DOUBLE_INTEGRATOR.mpc()
    run = dpc.simulate(controller, DOUBLE_INTEGRATOR.system, reference=0, initial_state=[2, 0])
    law = controller.explicit(around=[run, run])
    assert len(law) < 33 and law.locate([2, 0]) >= 0 > law.locate([20, 0])
    for around, words in (
        ((run.inputs, run.outputs), "no states"),
        (run_of(tuned(30)[0], 0), "other"),
    ):
        with pytest.raises(dpc.DataError, match=words):
            controller.explicit(around=around)
    with pytest.raises(dpc.DataError, match="fill a window"):
        tuned(30)[0].explicit(around=([1, 2, 3], [1, 2, 3]))


def test_the_plot_lies_around_the_set_points_and_a_zoom_keeps_its_axes():
    law = tuned(300)[1]
    whole, near = law.plot_regions(), law.plot_regions(zoom=([110, -1], [130, 1]))
    assert whole.get_xlim() == (70, 170) and 1 < whole.get_ylim()[1] < 15
    assert (near.get_xlim(), near.get_ylabel()) == ((110, 130), whole.get_ylabel())
    assert np.abs(law.regions[law.locate([40] * law.layout.past + [120] * 32)].centre).max() < 1e3

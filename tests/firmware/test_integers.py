"""A law in int16 stays within its proven bound, on a PC and on an AVR."""

import itertools
import re

import control
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import dpc
from testbed.avr import run_on_avr, sizes_on_avr
from testbed.compiling import EVALUATE, REPLAY, STRICT, UNTOUCHED, replies, run
from testbed.plants import COUPLED, DOUBLE_INTEGRATOR, PLANTS, run_loop
from tests.support.combinations import Case, features
from tests.support.laws import PAPER_RANGES, law_named, points_of
from tests.support.marks import needs

pytestmark = needs("gcc")


def exported(folder, law, ranges):
    return law.to_c(folder, "law", "int16", "lattice", ranges)


def encoded(export, points):
    steps = np.rint((points - export.parameter_offset) / export.parameter_scale)
    return steps.clip(-32768, 32767).astype(np.int16)


def integers_for(export, law, count):
    """Anywhere, near the law's regions, and the corners."""
    size, generator = len(export.parameter_scale), np.random.default_rng(0)
    corners = np.array(
        list(itertools.islice(itertools.product([-32768, 32767], repeat=size), 2**14))
    )
    anywhere = generator.integers(-32768, 32768, (count, size)) >> generator.integers(
        0, 5, (count, 1)
    )
    return np.vstack([corners, anywhere, encoded(export, points_of(law, 3000))]).astype(np.int16)


def worst_share(folder, law, export, integers):
    """The largest error as a share of the bound. Every feasible point must get a result."""
    from_c = replies(folder, "int16", EVALUATE, integers)
    points = export.parameter_offset + export.parameter_scale * integers
    expected, status = law(points, outside="nan"), from_c[:, 0]
    values, feasible = (
        export.result_offset + export.result_scale * from_c[:, 1:],
        ~np.isnan(expected[:, 0]),
    )
    assert feasible.any() and not status[feasible].any()
    assert_array_equal(from_c[status != 0, 1:], UNTOUCHED)
    limits = law._table.limits
    assert np.all((values >= limits[0]) & (values <= limits[1]) | (status != 0)[:, None])
    doubtful = points[(status == 0) & ~feasible]  # a few steps beyond the edge
    assert np.all(law.locate(doubtful + 0.02 * (points[feasible].mean(axis=0) - doubtful)) >= 0)
    return (np.abs(values - expected)[feasible] / export.error_bound).max()


def test_two_parameters_keep_the_bound_on_a_dense_grid(tmp_path):
    law = DOUBLE_INTEGRATOR.mpc().explicit().first_input()
    export = exported(tmp_path, law, ([-30, -8], [26, 8]))
    steps = np.linspace(-32768, 32767, 1001).round()
    grid = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2).astype(np.int16)
    assert 0.3 < worst_share(tmp_path, law, export, grid) <= 1
    ends = export.parameter_offset + export.parameter_scale * [[-32767], [32767]]
    assert_allclose(ends, [[-30, -8], [26, 8]])


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("name", "size"),
    [("paper", 25), ("reference", 25), ("offset_free", 2), ("two_inputs", 3), ("state", 9)],
)
def test_larger_laws_keep_the_bound_at_a_million_points(tmp_path, name, size):
    law = law_named(name).first_input()
    export = exported(tmp_path, law, (-size, size))
    assert worst_share(tmp_path, law, export, integers_for(export, law, 10**6)) <= 1


@pytest.mark.parametrize("name", ["double_integrator_free", "triple_integrator", "two_masses"])
def test_with_input_bounds_only_the_bound_is_a_thousandth_of_the_range(tmp_path, name):
    controller = PLANTS[name].from_data(y_bounds=None)
    law = controller.explicit().first_input()
    export = exported(tmp_path, law, (-5, 5))
    assert np.all(export.error_bound < 1e-3 * np.diff(law._table.limits, axis=0))
    assert worst_share(tmp_path, law, export, integers_for(export, law, 10**5)) <= 1


@pytest.mark.thorough
@settings(max_examples=settings().max_examples // 4)
@given(st.integers(0, 2**31), features)
def test_random_controllers_keep_the_bound_or_are_too_steep(tmp_path_factory, seed, chosen):
    case, folder = Case(seed, chosen, 1, 2), tmp_path_factory.mktemp("c")
    for controller in case.controllers()[seed % 4 :][:1]:
        bounds = {"disturbance_bounds": (-0.3, 0.3)} if case.q else {}
        law = controller.explicit(reference_bounds=(-0.2, 0.2), **bounds).first_input()
        try:
            export = exported(folder, law, (-1, 1))
        except dpc.DataError as error:
            assert "too steep" in str(error) and np.abs([x.gain for x in law.regions]).max() > 100
        else:
            assert worst_share(folder, law, export, integers_for(export, law, 10**4)) <= 1


def test_a_law_without_limits_gets_a_range_that_holds_it(tmp_path):
    law = dpc.ParametricQP(
        np.eye(2), -np.array([[1, 2], [3, 0]]), [[1, 0]], [[0, 0]], [1]
    ).explicit()
    export = exported(tmp_path, law, ([0, -4], [1000, 4]))
    assert worst_share(tmp_path, law, export, integers_for(export, law, 10**4)) <= 1


def test_a_parameter_too_long_for_a_32_bit_sum_is_refused(tmp_path):
    law = dpc.ParametricQP([[1]], np.ones((1, 1501)), [[1]], np.zeros((1, 1501)), [1]).explicit()
    with pytest.raises(dpc.DataError, match="could overflow"):
        exported(tmp_path, law, (-1, 1))


def test_a_fixed_set_point_accepts_only_its_value(tmp_path):
    law = DOUBLE_INTEGRATOR.mpc().explicit(reference_bounds=(2, 2)).first_input()
    export = exported(tmp_path, law, ([-9, -9, 2], [9, 9, 2]))
    from_c = replies(
        tmp_path, "int16", EVALUATE, encoded(export, np.array([[1, 0, 2], [1, 0, 2.01]]))
    )
    assert from_c[:, 0].tolist() == [0, 1]
    assert abs(export.result_scale * from_c[0, 1] - law([1, 0, 2])) < 1e-3


def test_the_loop_runs_in_integers_with_the_headers_macros(tmp_path):
    law, set_point = law_named("offset_free").first_input(), [1, -0.5]
    export = exported(
        tmp_path, law, (np.repeat([-1, -4, -2], [6, 6, 2]), np.repeat([1, 5, 2], [6, 6, 2]))
    )
    run(tmp_path, "gcc", *STRICT, "-mgeneral-regs-only", "-c", "law.c")
    assert not re.search("float|double", export.source.read_text() + export.header.read_text())
    u, y = run_loop(COUPLED, dpc.RecedingHorizon(law), 30, [1, 0, -1], set_point)
    body = """
        double x[6];
        law_state state;
        law_init(&state, 0);
        while (fread(x, sizeof x, 1, stdin)) {
            int16_t r[] = {LAW_ENCODE(REFERENCE_0, x[0]), LAW_ENCODE(REFERENCE_1, x[1])}, out[2];
            int16_t u[] = {LAW_ENCODE(INPUT_0, x[2]), LAW_ENCODE(INPUT_1, x[3])};
            int16_t y[] = {LAW_ENCODE(MEASURED_0, x[4]), LAW_ENCODE(MEASURED_1, x[5])};
            x[0] = law_input(&state, r, out) + law_update(&state, u, y);
            x[1] = LAW_DECODE(INPUT_0, out[0]), x[2] = LAW_DECODE(RESULT_1, out[1]);
            fwrite(x, sizeof *x, 3, stdout);
        }
    """
    from_c = replies(
        tmp_path, "double", body, np.column_stack([np.tile(set_point, (30, 1)), u.T, y.T])
    )
    assert from_c[:, 0].tolist() == [3] * 3 + [0] * 27
    assert_allclose(from_c[:, 1:], u.T, rtol=0, atol=2e-3)
    extremes = np.random.default_rng(0).choice([-32768, 32767], (50, 6))
    assert set(replies(tmp_path, "int16", REPLAY, extremes)[:, 0]) <= {0, 1, 3}


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("paper", {"ranges": None}, "needs ranges"),
        ("paper", {"ranges": (1, -1)}, "lower end first"),
        ("paper", {"ranges": (-1, [1, 1, np.inf, 1])}, r"y\[0\]\(k-2\).*finite"),
        ("paper", {"ranges": ([-1] * 3, [1] * 3)}, "wrong shape or length"),
        ("paper", {"ranges": 5}, "wrong shape or length"),
        ("paper", {"ranges": ([-1, -1, -1e5, -1e5], [1, 1, 1e5, 1e5])}, "too steep for 16 bits"),
        ("paper", {"ranges": (-1e5, 1e5)}, "wider than u_bounds"),
        ("paper", {"ranges": ([-1, -1, 90, 90], [1, 1, 91, 91])}, "no value anywhere"),
        ("paper", {"form": "regions"}, 'needs form="lattice"'),
        ("paper", {"dtype": "float"}, 'ranges is for dtype="int16"'),
        ("linear", {}, "finite u_bounds"),
    ],
)
def test_bad_arguments_name_the_remedy_and_write_nothing(tmp_path, name, arguments, message):
    arguments = {"dtype": "int16", "form": "lattice", "ranges": (-1, 1)} | arguments
    with pytest.raises(ValueError, match=message):
        law_named(name).first_input().to_c(tmp_path / "out", "law", **arguments)
    assert not list(tmp_path.iterdir())


@needs("simavr")
def test_an_atmega_gives_the_same_bits_in_few_bytes_and_cycles(tmp_path):
    law = law_named("paper").first_input()
    export = exported(tmp_path, law, PAPER_RANGES)
    integers = integers_for(export, law, 1000)[:1500]
    cycles, status, results = run_on_avr(tmp_path, integers)
    assert_array_equal(
        np.column_stack([status, results]), replies(tmp_path, "int16", EVALUATE, integers)
    )
    flash, ram = sizes_on_avr(tmp_path)
    print(flash, "bytes,", cycles.max(), "cycles")
    assert flash <= 1500 and ram == 0 and 0 < cycles.max() <= 8000


@needs("simavr")
@pytest.mark.parametrize("form", ["regions", "lattice", "solver"])
def test_every_export_keeps_its_tables_in_an_atmegas_flash(tmp_path, form):
    controller = DOUBLE_INTEGRATOR.from_data(soft_outputs=10, du_bounds=(-0.8, 0.8), horizon=3)
    law = controller.explicit().first_input()
    policy, options = (controller, {}) if form == "solver" else (law, {"form": form})
    policy.to_c(tmp_path, "law", "float", **options)
    points = points_of(law, 200)
    points = points[(law.locate(points) >= 0) & (np.abs(points).max(axis=1) < 100)]
    _, status, results = run_on_avr(tmp_path, points.astype(np.float32))
    assert sizes_on_avr(tmp_path)[1] == 0 and not status.any()
    assert_allclose(results, law(points), rtol=0, atol=1e-3)


def test_an_offset_free_loop_stalls_no_farther_from_its_set_point_than_the_manual_says(tmp_path):
    options = {"R_rate": 3e2, "u_bounds": (0, 100), "offset_free": True}
    controller = dpc.MPCController(3, 2, **options).fit(control.ss(0.5, 0.5, 1, 0, 1))
    law = controller.explicit(reference_bounds=(-1, 101)).first_input()
    export = exported(tmp_path, law, (0, 100))
    loop = """
        real r, u = 0, y;
        double x = LAW_DECODE(INPUT_0, 0);
        law_state state;
        law_init(&state, &u);
        if (!fread(&r, sizeof r, 1, stdin)) return 1;
        for (long k = 0; k < 500000; k++) {
            y = LAW_ENCODE(MEASURED_0, x);
            law_input(&state, &r, &u);
            law_update(&state, &u, &y);
            x = 0.5 * x + 0.5 * LAW_DECODE(INPUT_0, u);
        }
        fwrite(&y, sizeof y, 1, stdout);
    """
    step = export.parameter_scale[-1]
    short = step * (30_000 - replies(tmp_path, "int16", loop, [[30_000]])[0, 0])
    stated = export.error_bound[0] / controller.linear_part().D[0, -1] + 2 * step
    assert 50 * step < short <= stated


def lag_law(past, reference_bounds=(30, 80)):
    options = {"R_rate": 1, "u_bounds": (0, 100), "offset_free": past is not None}
    controller = dpc.MPCController(3, past, **options).fit(control.ss(0.5, 0.5, 1, 0, 1))
    return controller.explicit(reference_bounds=reference_bounds).first_input()


@pytest.mark.parametrize("bounds", [(30, 80), (12.3, 45.6), (25, 75), (0, 100), (25, 25), (7, 7)])
def test_a_set_point_on_its_bounds_is_taken_and_one_beyond_them_is_not(tmp_path, bounds):
    law = lag_law(2, bounds)
    exported(tmp_path, law, (0, 100))
    twin = law.lattice((0, 100))
    set_points = np.array([*bounds, bounds[0] - 0.01, bounds[1] + 0.01])
    integers = twin.encode([[50, 50, 50, 50, r] for r in set_points])
    statuses = replies(tmp_path, "int16", EVALUATE, integers)[:, 0]
    # Beyond the range, a set point saturates at its end.
    assert statuses.tolist() == ([0, 0, 0, 0] if bounds == (0, 100) else [0, 0, 1, 1])
    assert_array_equal(twin(integers)[1], statuses == 0)


def test_python_encodes_as_the_header_does(tmp_path):
    law = lag_law(2)
    ranges = [0, 0, -32767, -32767, 0], [100, 100, 32767, 32767, 100]
    exported(tmp_path, law, ranges)
    body = """
        double y;
        while (fread(&y, sizeof y, 1, stdin)) {
            y = LAW_ENCODE(MEASURED_0, y);
            fwrite(&y, sizeof y, 1, stdout);
        }
    """
    readings = [-1e9, -32767.6, -32767.4, -2.5, -0.4, 0, 0.5, 2.5, 32766.5, 1e9]
    expected = [-32768, -32768, -32767, -3, 0, 0, 1, 3, 32767, 32767]
    assert replies(tmp_path, "double", body, np.transpose([readings]))[:, 0].tolist() == expected
    assert law.lattice(ranges).encode(np.outer(readings, np.ones(5)))[:, 2].tolist() == expected


@pytest.mark.parametrize("past", [2, None])
@pytest.mark.parametrize(
    ("readings", "reported"),
    [
        ([50] * 10 + [115] * 100 + [50] * 10, range(70, 111)),
        ([50] * 10 + [-5] * 100 + [50] * 10, range(70, 111)),
        ([115, 95] * 100, range(159, 200, 2)),
        ([-5] * 50 + [50] * 200 + [115] * 50, []),
        ([0] * 200, []),
    ],
)
def test_a_reading_that_stays_out_of_range_is_reported(tmp_path, past, readings, reported):
    exported(tmp_path, lag_law(past), (0, 100))
    body = f"""
        double value;
        law_state state;
        law_init(&state, 0);
        while (fread(&value, sizeof value, 1, stdin)) {{
            int16_t y = LAW_ENCODE({"MEASURED_0" if past else "STATE_0"}, value);
            int16_t r = LAW_ENCODE(REFERENCE_0, 70), u;
            value = law_step(&state, &y, &r, &u) == LAW_OUT_OF_RANGE;
            fwrite(&value, sizeof value, 1, stdout);
        }}
    """
    is_reported = replies(tmp_path, "double", body, np.transpose([readings]))[:, 0]
    assert np.flatnonzero(is_reported).tolist() == list(reported)

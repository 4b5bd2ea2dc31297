"""The exported C, compiled strictly, run under the sanitizers and compared with Python."""

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dpc
from testbed.compiling import (
    CORTEX_M4,
    EVALUATE,
    REPLAY,
    STRICT,
    TYPES,
    UNTOUCHED,
    answers,
    run,
)
from testbed.plants import COUPLED, DOUBLE_INTEGRATOR, PLANTS, record_of, run_loop
from testbed.shipped import shipped
from tests.support.laws import NAMES, law_named, points_of
from tests.support.marks import needs


@pytest.mark.thorough
@needs("gcc")
@pytest.mark.parametrize("dtype", TYPES)
@pytest.mark.parametrize("first", [False, True], ids=["whole", "first"])
@pytest.mark.parametrize("name", NAMES)
def test_c_matches_python_with_no_hole(tmp_path, name, first, dtype):
    law = law_named(name).first_input() if first else law_named(name)
    points = points_of(law, 30_000)
    expected = law(points, outside="nan")
    from_c = answers(tmp_path, law, dtype, EVALUATE, points)
    status, values, feasible = from_c[:, 0], from_c[:, 1:], ~np.isnan(expected[:, 0])
    assert feasible.sum() >= 10_000 and not status[feasible].any()
    span = np.ptp(expected[feasible])
    tolerance = 1e-9 if dtype == "double" else 1e-4 * span
    assert_allclose(values[feasible], expected[feasible], rtol=0, atol=tolerance)
    assert_array_equal(values[status != 0], UNTOUCHED)
    if dtype == "double":
        assert_array_equal(status, ~feasible)
    else:  # only what rounding may have moved across the boundary
        doubtful, middle = points[(status == 0) & ~feasible], points[feasible][0]
        assert np.all(law.locate(doubtful + 1e-2 * (middle - doubtful)) >= 0)


@needs("gcc")
def test_a_law_too_steep_for_float_says_how_far_it_is_off(tmp_path):
    """Rounding the parameter alone moves this law's input by over 1e-4 of its range."""
    whole = PLANTS["two_masses_two_forces"].from_data(horizon=3).explicit()
    with pytest.warns(dpc.DataWarning, match="rounding to float"):
        whole.to_c(tmp_path, "law", "float")
    law = whole.first_input()
    points = points_of(law, 30_000)
    points = points[law.locate(points) >= 0]
    expected, from_c = law(points), answers(tmp_path, law, "float", EVALUATE, points)
    assert np.nanmax(np.abs(law(points.astype(np.float32), outside="nan") - expected)) > 1e-4
    assert not from_c[:, 0].any()
    assert (
        np.abs(from_c[:, 1:] - expected).max() <= law.to_c(tmp_path, "law", "float").rounding_error
    )
    assert_allclose(answers(tmp_path, law, "double", EVALUATE, points)[:, 1:], expected, 0, 1e-9)


@needs("gcc")
@pytest.mark.parametrize("dtype", TYPES)
def test_bad_parameters_get_a_status_and_no_input(tmp_path, dtype):
    rows = np.diag([np.nan, np.inf, np.finfo(TYPES[dtype]).max, 1e3])
    from_c = answers(tmp_path, law_named("paper"), dtype, EVALUATE, rows)
    assert from_c[:, 0].tolist() == [2, 2, 2, 1]
    assert_array_equal(from_c[:, 1:], UNTOUCHED)


@needs("gcc")
@pytest.mark.parametrize(("dtype", "tolerance"), [("double", 1e-9), ("float", 2e-4)])
def test_the_c_loop_matches_receding_horizon(tmp_path, dtype, tolerance):
    law, set_point = law_named("offset_free").first_input(), [1, -0.5]
    u, y = run_loop(COUPLED, dpc.RecedingHorizon(law), 30, [1, 0, -1], set_point)
    rows = np.column_stack([np.tile(set_point, (30, 1)), u.T, y.T])
    rows[20, -1] = np.nan
    from_c = answers(tmp_path, law, dtype, REPLAY, rows)
    assert from_c[:, 0].tolist() == [3] * 3 + [0] * 18 + [5] * 3 + [0] * 6
    assert from_c[:, 1].tolist() == [2 * (k == 20) for k in range(30)]
    u[:, 21:24] = u[:, 20:23].copy()  # held while the window refills
    assert_allclose(from_c[:, 2:], u.T, rtol=0, atol=tolerance)


@needs("gcc")
@pytest.mark.parametrize("coupled", [False, True])
def test_the_c_loop_returns_to_the_bounds_as_receding_horizon_does(tmp_path, coupled):
    rows = [[1, 0], [0, 1], [-1, 0], [0, -1]] + [[1, 1]] * coupled
    bounds = {"u_bounds": dpc.Polyhedron(rows, [1] * len(rows))}
    bounds["du_bounds"] = dpc.Polyhedron(rows + [[-1, -1]] * coupled, [0.5] * (4 + 2 * coupled))
    controller = dpc.MPCController(2, 9, R=1, control_horizon=1, **bounds).fit(COUPLED)
    law = controller.explicit(reference_bounds=(-1, 1))
    loop, u, expected = dpc.RecedingHorizon(law), [np.array([3, 1.8])], []
    for _ in range(8):
        loop.update(u[-1], [0, 0])
        u.append(loop.next_input([0, 0]))
        expected.append(u[-1])
    from_c = answers(tmp_path, law, "double", REPLAY, np.pad(u, ((0, 0), (2, 2))))
    assert_allclose(from_c[1:, 2:], expected, atol=1e-12)
    assert np.abs(np.diff(u, axis=0)).max() < 0.5 + 1e-12 and bounds["u_bounds"].contains(u[-1])


@needs("g++")
@pytest.mark.parametrize("solver", [False, True])
def test_two_exports_link_into_one_c_plus_plus_program(tmp_path, solver):
    (DOUBLE_INTEGRATOR.from_data() if solver else law_named("paper")).to_c(tmp_path, "one")
    law_named("state").first_input().to_c(tmp_path / "deep", "two", "float")
    (tmp_path / "main.cpp").write_text(
        '#include <cstdio>\n#include "one.h"\n#include "deep/two.h"\n'
        "int main() { double xi[] = {0, 0, 0.1, 0.1}, a[5]; float x[] = {0.9f, 0}, b; two_state s;"
        "int status = one_evaluate(xi, a) + two_init(&s, nullptr) + two_input(&s, x, &b);"
        'std::printf("%.9f %.9f", a[0], b); return status; }'
    )
    run(tmp_path, "gcc", *STRICT, "-c", "one.c", "deep/two.c")
    run(tmp_path, "g++", "-Wall", "-Wextra", "-Werror", "-fsyntax-only", "-x", "c++", "one.c")
    run(tmp_path, "g++", "-Wall", "-Werror", "main.cpp", "one.o", "two.o", "-o", "main")
    expected = law_named("paper")([0, 0, 0.1, 0.1])[0], law_named("state")([0.9, 0, 0])[0]
    assert_allclose(np.array(run(tmp_path, "./main").split(), float), expected, atol=1e-5)


@needs("gcc")
def test_the_law_of_a_bare_qp_is_a_function_alone(tmp_path):
    law = dpc.ParametricQP(1, -1, [1], [0], [2]).explicit()
    assert_allclose(answers(tmp_path, law, "double", EVALUATE, [[1], [3]]), [[0, 1], [0, 2]])


@pytest.mark.thorough
@needs("gcc")
@pytest.mark.parametrize("level", ["-O0", "-O2", "-O3"])
@pytest.mark.parametrize("solver", [False, True])
def test_the_code_calls_no_library_and_has_no_variables(tmp_path, level, solver):
    policy = shipped("simulated heater") if solver else law_named("offset_free").first_input()
    policy.to_c(tmp_path, "law", "double")
    run(tmp_path, "gcc", *STRICT, level, "-fno-stack-protector", "-c", "law.c")
    kinds = {line.split()[-2] for line in run(tmp_path, "nm", "law.o").decode().splitlines()}
    assert kinds <= set("tTr")


@needs("arm-none-eabi-gcc")
@pytest.mark.parametrize("level", ["-Os", "-O2"])
def test_the_papers_law_takes_two_kilobytes_on_a_cortex_m4(tmp_path, level):
    export = law_named("paper").first_input().to_c(tmp_path, "law", "float")
    run(
        tmp_path,
        "arm-none-eabi-gcc",
        *STRICT,
        "-Wdouble-promotion",
        level,
        *CORTEX_M4,
        "-c",
        "law.c",
    )
    text, data, bss = map(int, run(tmp_path, "arm-none-eabi-size", "law.o").split()[6:9])
    print(f"{text} bytes of flash")
    assert export.table_bytes < text <= 2048 and data == bss == 0
    assert run(tmp_path, "arm-none-eabi-nm", "-u", "law.o") == b""


@needs("gcc")
def test_signal_names_cannot_leave_their_comment(tmp_path):
    record = record_of(DOUBLE_INTEGRATOR.system, 40)
    named = dpc.Trajectory(record.inputs, record.outputs, 1, "*/ #error /*", "°C ??/\n#error \\")
    law = DOUBLE_INTEGRATOR.from_data().fit(named).explicit()
    assert answers(tmp_path, law, "double", EVALUATE, [np.zeros(4)])[0, 0] == 0


@needs("gcc")
@pytest.mark.parametrize("name", ["rest", "real", "normal", "has", "_", "main"])
def test_a_name_cannot_collide_with_the_codes_own(tmp_path, name):
    law_named("paper").to_c(tmp_path, name)
    assert run(tmp_path, "gcc", *STRICT, "-fsyntax-only", f"{name}.c") == b""


@pytest.mark.parametrize("name", ["", "2nd", "a-b", "../a", "int", "pümpe", "a\n", None])
def test_a_name_that_is_no_identifier_writes_nothing(tmp_path, name):
    with pytest.raises(ValueError, match="C identifier"):
        law_named("paper").to_c(tmp_path / "out", name)
    assert not list(tmp_path.iterdir())


def test_the_warning_about_float_gives_the_exports_own_error(tmp_path):
    plain = dpc.MPCController(3, 2, R_rate=1, u_bounds=(0, 1), offset_free=True)
    law = plain.fit(control.tf(0.1, [1, -0.9], 1)).explicit(reference_bounds=(1e5, 1e5 + 1))
    with pytest.warns(dpc.DataWarning, match="rounding to float") as caught:
        export = law.first_input().to_c(tmp_path, "law", "float")
    assert f"by {export.rounding_error:.2g}." in str(caught[0].message)

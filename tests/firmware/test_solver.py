"""The exported solver gives what `solve` gives, or a status."""

import re

import control
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import dpc
from testbed.compiling import EVALUATE, REPLAY, TYPES, UNTOUCHED, answers
from testbed.plants import COUPLED, DOUBLE_INTEGRATOR, record_of, run_loop, window_of
from testbed.shipped import CHAINS, PUBLISHED, Shipped, shipped
from tests.support.combinations import Case, features
from tests.support.laws import law_named, offset_free_controller, points_of
from tests.support.marks import needs, needs_reference

pytestmark = needs("gcc")
TOLERANCES = {"double": 1e-7, "float": 2e-3}
CASES = [
    *("simulated heater", "heavy weights", *CHAINS),
    *(pytest.param(name, marks=needs_reference) for name in ("heater", *PUBLISHED)),
]


def first_inputs(case, points):
    solutions = [case.solution(theta) for theta in points]
    missing = np.full(case.controller.layout.inputs, np.nan)
    return np.array([missing if x is None else x.u for x in solutions])


def on_facets(case, points, count):
    """Points on both sides of where the active set changes, and within 1e-7 of it."""

    def active(theta):
        return (solution := case.solution(theta)) and solution.active_set

    actual = []
    for near, far in points[: 2 * count].reshape(count, 2, -1):
        active_there = active(near)
        for _ in range(24):
            middle = (near + far) / 2
            near, far = (middle, far) if active(middle) == active_there else (near, middle)
        actual += [near, far]
    return np.array(actual)


def assert_agrees(folder, case, dtype, points, expected=None):
    """Verdicts may differ only where a slightly moved point has the other one."""
    expected = first_inputs(case, points) if expected is None else expected
    actual, feasible = answers(folder, case, dtype, EVALUATE, points), ~np.isnan(expected[:, 0])
    status, values = actual[:, 0], actual[:, 1:]
    assert set(status) <= {0, 1}
    assert_array_equal(values[status != 0], UNTOUCHED)
    middle = points[feasible].mean(axis=0) if feasible.any() else 0
    for k in np.flatnonzero((status == 0) != feasible):
        step = (1e-5 if dtype == "double" else 1e-2) * (points[k] - middle)
        moved = points[k] + (step if feasible[k] else -step)
        assert (case.solution(moved) is None) == feasible[k]
    both = feasible & (status == 0)
    lower, upper = case.controller.u_bounds or (-np.inf, np.inf)
    span = np.subtract(upper, lower)
    if "u_bounds" in case.adjustable:
        given = [case.arguments(x)["u_bounds"] for x in points[both].astype(TYPES[dtype])]
        lower, upper = np.reshape(given, (-1, 2, values.shape[1])).swapaxes(0, 1)
    span = np.where(np.isfinite(span), span, np.ptp(expected[feasible]) if feasible.any() else 1)
    assert (np.abs(values - expected)[both] / span).max(initial=0) <= TOLERANCES[dtype]
    assert np.all((values[both] >= lower) & (values[both] <= upper))
    return both


@pytest.mark.thorough
@pytest.mark.parametrize("name", CASES)
def test_c_matches_solve_at_ten_thousand_parameters(tmp_path, name):
    case = shipped(name)
    points = case.points(9700)
    points = np.vstack([points, on_facets(case, points, 150)])
    expected = first_inputs(case, points)
    for dtype in TYPES:
        assert assert_agrees(tmp_path, case, dtype, points, expected).sum() > 3000


@pytest.mark.thorough
@settings(max_examples=settings().max_examples // 2)
@given(st.integers(0, 2**31), features, st.integers(2, 6))
def test_c_matches_solve_on_random_controllers(tmp_path_factory, seed, chosen, horizon):
    case = Case(seed, chosen, 2, horizon)

    def draw(generator):
        size = 10 ** generator.uniform(-1.5, 0)
        (xi, x, _, offsets), ahead = case.situation(size), horizon if preview else 1
        rest = size * generator.normal(size=case.m * ahead + case.q * (horizon if forecast else 1))
        output = [] if (y := case.output(x, offsets)) is None else y
        bounds = [
            np.tile(case.options[name], ahead if name == "y_bounds" else 1).ravel()
            for name in adjustable
        ]
        bounds = [sides * generator.uniform(0.4, 1.5, len(sides)) for sides in bounds]
        return np.concatenate([xi, rest, output, *bounds])

    forecast, preview, adjustable = bool(case.q and seed % 3), seed % 5 < 2, tuple(case.bounds(1))
    for controller in case.controllers()[seed % 4 :][:1]:
        exported = Shipped(controller, draw, True, forecast, adjustable, preview)
        assert_agrees(tmp_path_factory.mktemp("c"), exported, "double", exported.points(100))


@pytest.mark.thorough
@settings(max_examples=settings().max_examples // 4)
@given(st.integers(0, 2**31))
def test_repeated_and_dependent_rows_do_not_make_it_cycle(tmp_path_factory, seed):
    """Whole numbers everywhere, so that many rows meet in one vertex."""
    rng = np.random.default_rng(seed)
    rows = np.vstack([np.eye(2), -np.eye(2), rng.integers(-1, 2, (6, 2))])
    rows = rows[rows.any(axis=1)]
    diamond = dpc.Polyhedron(rows, np.abs(rows).sum(axis=1) - rng.integers(0, 2) * rows.all(axis=1))
    plant = dpc.MPCController(
        3, R=1, u_bounds=(-1, 1), y_bounds=dpc.Polyhedron(rows, 2 * diamond.b), du_bounds=diamond
    ).fit(_integrators(rng))
    case = Shipped(plant, lambda generator: generator.integers(-4, 5, 4) / [2, 2, 4, 4])
    for dtype in TYPES:
        assert assert_agrees(tmp_path_factory.mktemp("c"), case, dtype, case.points(200)).any()


def _integrators(rng):
    return control.ss(
        np.triu(rng.integers(0, 2, (2, 2)), 1) + np.eye(2), np.eye(2), np.eye(2), 0, 1
    )


@pytest.mark.thorough
@pytest.mark.parametrize(
    "options",
    [{"lambda_g": 0.1, "lambda_y": 1e3}, {"lambda_proj": 10.0}, {"lambda_g": 1, "u_bounds": None}],
)
def test_a_regularised_deepc_ships(tmp_path, options):
    record = record_of(COUPLED, 300, noise=0.02)
    controller = dpc.DeePCController(5, 3, **{"R": 0.1, "u_bounds": (-1, 1)} | options).fit(record)
    case = Shipped(controller, lambda generator: window_of(COUPLED, 3, generator, 2)[0])
    assert assert_agrees(tmp_path, case, "double", case.points(300)).all()


def test_a_set_point_without_a_steady_state_is_infeasible(tmp_path):
    twins = control.ss(0.5, 1, [[1], [2]], 0, 1)
    controller = dpc.MPCController(3, R=1, u_bounds=(-1, 1), input_target="steady").fit(twins)
    actual = answers(
        tmp_path, controller, "double", EVALUATE, [[0, 1, 2], [0, 1, 1]], reference=True
    )
    assert actual[:, 0].tolist() == [0, 1]
    assert_allclose(actual[0, 1:], controller.solve([0], [1, 2]).u)


@pytest.mark.parametrize("dtype", TYPES)
def test_bad_parameters_and_the_limit_get_a_status_and_no_input(tmp_path, dtype):
    rows = np.diag([np.nan, np.inf, np.finfo(TYPES[dtype]).max, 1e3, 0])[:, :4]
    rows[4] = [0, 0, 10, 10]
    controller = DOUBLE_INTEGRATOR.from_data()
    actual = answers(tmp_path, controller, dtype, EVALUATE, rows, max_iterations=1)
    assert actual[:, 0].tolist() == [2, 2, 2, 1, 4]
    assert_array_equal(actual[:, 1:], UNTOUCHED)
    assert "limited to 1 iterations" in (tmp_path / "law.h").read_text()


def test_float_never_passes_a_rate_bound(tmp_path):
    case = shipped("simulated heater")
    points = case.points(5000).astype(np.float32)
    actual = answers(tmp_path, case, "float", EVALUATE, points)
    change = actual[:, 1:].astype(float) - case.controller.layout.last_input_in(points)
    assert not actual[:, 0].any() and 10 - 1e-4 < np.abs(change).max() <= 10


def test_to_c_says_where_float_cannot_hold_the_readings(tmp_path):
    record = record_of(COUPLED, 200)
    far = record.inputs.T, record.outputs.T + 1e6
    bounds = {"u_bounds": (-1, 1), "y_bounds": (1e6 - 2, 1e6 + 2), "soft_outputs": 100}
    controller = dpc.ReducedDPCController(5, 2, R=0.1, affine=True, **bounds).fit(far)
    controller.to_c(tmp_path, "law", "double", reference=True)
    with pytest.warns(dpc.DataWarning, match="float cannot hold this problem"):
        controller.to_c(tmp_path, "law", "float", reference=True)


def test_one_main_runs_a_solver_and_its_law_alike(tmp_path):
    law, set_point = law_named("offset_free").first_input(), [1, -0.5]
    controller = offset_free_controller()
    u, y = run_loop(COUPLED, dpc.RecedingHorizon(controller), 30, [1, 0, -1], set_point)
    rows = np.column_stack([np.tile(set_point, (30, 1)), u.T, y.T])
    by_law = answers(tmp_path, law, "double", REPLAY, rows)
    header = (tmp_path / "law.h").read_text()
    assert_allclose(
        answers(tmp_path, controller, "double", REPLAY, rows, reference=True), by_law, 0, 1e-9
    )
    assert_allclose(by_law[:, 2:], u.T, atol=1e-9)
    code = [re.sub(r"(?s)/\*.*?\*/", "", x) for x in (header, (tmp_path / "law.h").read_text())]
    assert code[0] == code[1]


def test_the_solver_has_no_hole_on_the_facets_of_the_law(tmp_path):
    case = Shipped(DOUBLE_INTEGRATOR.from_data(), None)
    for dtype in TYPES:
        assert assert_agrees(tmp_path, case, dtype, points_of(law_named("paper"), 3000)).any()


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"dtype": "int16"}, ValueError, "dtype"),
        ({"forecast": True}, dpc.DataError, "needs measured disturbances"),
        ({"reference": [1.0]}, TypeError, "True or False"),
        ({"max_iterations": 0}, ValueError, "at least 1"),
        ({"max_iterations": 2**40}, ValueError, "at most"),
    ],
)
def test_bad_arguments_write_nothing(tmp_path, arguments, error, message):
    with pytest.raises(error, match=message):
        DOUBLE_INTEGRATOR.from_data().to_c(tmp_path / "out", "law", **arguments)
    assert not list(tmp_path.iterdir())


def test_a_law_that_is_too_large_names_the_solver():
    with pytest.raises(dpc.LimitError, match="to_c"):
        shipped("simulated heater").controller.explicit(max_regions=50)

"""Bounds and set points that each call of the exported solver gives."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dpc
from testbed.compiling import EVALUATE, TYPES, UNTOUCHED, answers, replies
from testbed.plants import COUPLED
from testbed.shipped import ALL_BOUNDS, adjustable_heater, heater
from tests.support.marks import needs

pytestmark = needs("gcc")
INF = np.inf
# Rows are the state, the set point and the bounds.
STEP = """
    real x[LAW_PARAMETERS - LAW_INPUTS], out[1 + LAW_INPUTS];
    const real first[] = {0.9, -0.9};
    law_state state;
    law_init(&state, first);
    while (fread(x, sizeof x, 1, stdin)) {
        out[0] = (real)law_step(&state, x, x + 3, x + 5, out + 1);
        fwrite(out, sizeof out, 1, stdout);
    }
"""


def small(**changes):
    bounds = {"u_bounds": (-1, 1), "du_bounds": (-0.5, 0.5), "y_bounds": (-3, [3, INF])}
    return dpc.MPCController(5, **{"R_rate": 0.1} | bounds | changes).fit(COUPLED)


@pytest.mark.thorough
@pytest.mark.parametrize(("dtype", "tolerance"), [("double", 1e-6), ("float", 0.05)])
@pytest.mark.parametrize("preview", [False, True])
def test_the_heater_gives_what_solve_gives_with_the_same_bounds(
    tmp_path, dtype, tolerance, preview
):
    case = adjustable_heater(preview)
    points = case.points(400).astype(TYPES[dtype]).astype(float)
    solutions, from_c = map(case.solution, points), answers(tmp_path, case, dtype, EVALUATE, points)
    for theta, solution, (status, *u) in zip(points, solutions, from_c, strict=True):
        assert status == (solution is None)
        if solution is not None:
            lower, upper = case.arguments(theta)["u_bounds"][..., 0]
            assert_allclose(u, solution.u, atol=tolerance)
            assert np.all((lower <= u) & (u <= upper))
    assert 200 < np.sum(from_c[:, 0] == 0) < 400


@pytest.mark.thorough
@pytest.mark.parametrize("built", [(0, 100), (40, 40), (-1e4, 1e4)])
def test_given_bounds_give_what_an_export_built_with_them_gives(tmp_path, built):
    fixed = heater(u_bounds=([10, 0], [70, 55]), y_bounds=(30, 45), du_bounds=(-100, 100))
    free = heater(u_bounds=built, du_bounds=(-100, 100))
    points, sides = fixed.points(200), [10, 0, 70, 55, 30, 30, 45, 45]
    free = replace(free, adjustable=("y_bounds", "u_bounds"))
    from_c = answers(tmp_path, free, "double", EVALUATE, [[*x, *sides] for x in points])
    assert_allclose(from_c, answers(tmp_path, fixed, "double", EVALUATE, points), atol=1e-6)
    assert not from_c[:, 0].any()


@pytest.mark.parametrize("dtype", TYPES)
def test_bad_bounds_have_a_status_and_leave_the_result(tmp_path, dtype):
    good = [-1, -1, 1, 1, -3, -3, 3, INF]
    changes = [{0: 1.5}, {4: 4}, {0: INF, 2: INF}, {2: np.nan}, {7: np.nan}, {7: 3}]
    changes += [{}, {0: -INF, 2: INF, 6: INF}, {7: np.finfo(TYPES[dtype]).max}, {0: 0.2, 2: 0.2}]
    rows = [[0] * 5 + [1, 1] + [x.get(j, y) for j, y in enumerate(good)] for x in changes]
    options = {"reference": True, "adjustable": ["u_bounds", "y_bounds"]}
    from_c = answers(tmp_path, small(), dtype, EVALUATE, rows, **options)
    assert_array_equal(from_c[:, 0], [1, 1, 1, 2, 2, 7, 0, 0, 0, 0])
    assert_array_equal(from_c[:6, 1:], UNTOUCHED)
    assert_allclose(from_c[6:, 1], [0.5, 0.5, 0.5, 0.2], atol=1e-6)


def test_a_held_input_obeys_the_present_bounds_or_else_the_built_ones(tmp_path):
    small().to_c(tmp_path, "law", reference=True, adjustable=("u_bounds", "du_bounds"))
    tight, crossed = [-0.1] * 2 + [0.1] * 2 + [-0.3] * 2 + [0.3] * 2, [1] * 2 + [0] * 6
    rows = [[0] * 5 + x for x in (tight, crossed, tight)] + [[np.nan] * 5 + tight]
    from_c = replies(tmp_path, "double", STEP, rows)
    assert_array_equal(from_c[:, 0], [1, 1, 1, 2])
    assert_allclose(from_c[:, 1:], np.outer([0.6, 0.6, 0.3, 0.1], [1, -1]))


@pytest.mark.parametrize(
    ("changes", "arguments", "message"),
    [
        ({}, {"adjustable": ["R"]}, "adjustable may name"),
        ({}, {"adjustable": True}, "adjustable may name"),
        ({}, {"preview": True}, "there are none"),
        ({}, {"bridge": 1}, "state as parameter"),
        ({}, {"bridge": -1}, "bridge"),
        ({"du_bounds": None}, {"adjustable": "du_bounds"}, "built without it"),
        ({"terminal_set": "lqr"}, {"adjustable": ALL_BOUNDS}, "terminal set"),
        ({"u_bounds": dpc.Polyhedron([[1, 1]], [1])}, {"adjustable": ALL_BOUNDS}, "polyhedron"),
    ],
)
def test_what_cannot_be_exported_is_refused_and_nothing_written(
    tmp_path, changes, arguments, message
):
    with pytest.raises(ValueError, match=message):
        small(**changes).to_c(tmp_path / "out", "law", **arguments)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"adjustable": ["u_bounds"]}, "fixed bounds"), ({"preview": True}, "no preview")],
)
def test_a_law_refuses_both_with_the_reason(tmp_path, arguments, message):
    with pytest.raises(dpc.DataError, match=message):
        small(control_horizon=1).explicit().to_c(tmp_path, "law", **arguments)

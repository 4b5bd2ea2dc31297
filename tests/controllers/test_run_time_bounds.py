"""Bounds that are given in a call, in place of the built ones."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dpc
from testbed.plants import COUPLED, KINDS, record_of, window_of

BUILT = {"u_bounds": (-1, 1), "du_bounds": (-0.5, 0.5), "y_bounds": (-3, [3, np.inf])}
XI = window_of(COUPLED, 3, np.random.default_rng(1), 0.3)[0]


def built(kind=dpc.ReducedDPCController, **changes):
    return kind(6, 3, **{"R": 0.01} | BUILT | changes).fit(record_of(COUPLED, 120))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "given",
    [
        {"u_bounds": (-0.3, [0.2, 0.6])},
        {"u_bounds": (-5, 5), "du_bounds": (-4, 4)},
        {"u_bounds": (None, np.inf), "du_bounds": (-np.inf, [None, 0.1])},
        {"u_bounds": ([-1, 0.1], [1, 0.1])},
        {"y_bounds": (-1, [0.8, np.inf])},
    ],
)
def test_bounds_in_a_call_give_what_a_controller_built_with_them_gives(kind, given):
    controller, expected = built(kind), built(kind, **given).solve(XI, [2, -2])
    before = controller.solve(XI, [2, -2]).inputs
    actual = controller.solve(XI, [2, -2], **given)
    assert np.abs(actual.inputs - before).max() > 0.05
    assert_allclose(actual.inputs, expected.inputs, atol=1e-8)
    assert_allclose([*actual.u, actual.cost], [*expected.u, expected.cost], atol=1e-8)
    assert_allclose(controller.solve(XI, [2, -2]).inputs, before, atol=0)


@pytest.mark.parametrize(("unit", "level"), [(1e-6, 0), (1e6, 0), (1, 1e4)])
@pytest.mark.parametrize("widest", [2, 1e20])
def test_neither_units_nor_a_huge_built_bound_cost_accuracy(unit, level, widest):
    record, wide = record_of(COUPLED, 120), unit * widest * np.array([-1, 1]) + level
    record = unit * record.inputs + level, unit * record.outputs + level
    options = {"R_rate": 0.1, "offset_free": True, "soft_outputs": 1e3}
    given = {"u_bounds": unit * np.array([-0.4, 0.7]) + level}
    given["y_bounds"] = unit * np.array([-0.5, 0.6]) + level
    expected = dpc.MPCController(6, 3, **options, **given).fit(record)
    controller = dpc.MPCController(6, 3, **options, u_bounds=wide, y_bounds=wide).fit(record)
    xi, reference = unit * XI + level, unit * np.array([2, -2]) + level
    actual = controller.solve(xi, reference, **given).inputs
    assert_allclose(actual - level, expected.solve(xi, reference).inputs - level, atol=1e-7 * unit)
    assert given["u_bounds"][0] <= actual.min() and actual.max() <= given["u_bounds"][1]


@pytest.mark.parametrize(
    ("changes", "given", "message"),
    [
        ({}, {"u_bounds": (0.5, [1, 0.2])}, "u_bounds is empty.*channel 1.*crossed"),
        ({}, {"du_bounds": (np.linspace([0, 0], 1, 6).T, 0.5)}, "du_bounds is empty: at sample 3"),
        ({}, {"u_bounds": (np.nan, 1)}, "u_bounds holds NaN"),
        ({}, {"u_bounds": (0, [1, 1, 1])}, "u_bounds has shape"),
        ({}, {"u_bounds": 1}, r"must be \(lower, upper\)"),
        ({}, {"u_bounds": dpc.Polyhedron([[1, 1]], [1])}, "no polyhedron"),
        ({}, {"y_bounds": (-3, 3)}, "an upper bound on channel 1.*built with that side free"),
        ({"du_bounds": None}, {"du_bounds": (-1, 1)}, "a lower bound on channel 0"),
        ({"u_bounds": dpc.Polyhedron([[1, 1]], [1])}, {"u_bounds": (0, 1)}, "as a polyhedron"),
        ({"terminal_set": "lqr"}, {"u_bounds": (-1, 1)}, "terminal set"),
    ],
)
def test_bad_bounds_are_refused_with_their_cause(changes, given, message):
    with pytest.raises(dpc.DataError, match=message):
        built(**changes).solve(XI, **given)


def test_a_law_refuses_them_with_the_reason():
    law = built(control_horizon=1).explicit()
    with pytest.raises(dpc.DataError, match="computed for fixed bounds.*takes no u_bounds"):
        law(XI, u_bounds=(0, 1))

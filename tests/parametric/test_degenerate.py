"""Small problems that break simple searches, against the KKT conditions of every active set."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import dpc
from testbed.oracles import brute_force
from tests.support.partitions import assert_proper_partition

I2, BOX = np.eye(2), np.vstack([np.eye(2), -np.eye(2)])


def nearest_point(G, d, E=None):
    """z is the point of {G z ≤ E θ + d} that is nearest to θ."""
    G = np.array(G, dtype=float)
    n = G.shape[1]
    return dpc.ParametricQP(np.eye(n), -np.eye(n), G, 0 * G if E is None else E, d)


PYRAMID = [[1, 0, 1], [-1, 0, 1], [0, 1, 1], [0, -1, 1]]
#: The third row's side moves with θ₃; where it cuts the corner, it replaces either other row.
CUT_CORNER = nearest_point([[1, 0, 0], [0, 1, 0], [1, 1, 0]], [0, 0, 0], np.diag([0, 0, 1]))
#: Each problem, and its number of regions where that is plain from the geometry.
CASES = {
    "more tight rows than variables": (nearest_point([[1, 0], [0, 1], [1, 1]], [1, 1, 2]), 4),
    "four faces through an apex": (nearest_point(PYRAMID, np.ones(4)), None),
    "duplicate rows": (nearest_point(np.vstack([BOX, BOX, 3 * BOX]), [1] * 8 + [3] * 4), 9),
    "parallel rows": (nearest_point(np.vstack([BOX, BOX]), [1] * 4 + [2] * 4), 9),
    "zero rows": (nearest_point(np.vstack([BOX, 0 * I2]), [1, 1, 1, 1, 0, 1]), 9),
    "weakly active row": (nearest_point(I2, [1, 0], [[0, 0], [0, 1]]), 2),
    "lower bound equal to upper": (nearest_point(BOX, [1, 0.5, 1, -0.5]), 3),
    "all variables fixed": (nearest_point(BOX, [1, 0.5, -1, -0.5]), 1),
    "equality implied by three rows": (nearest_point([[1, 0], [0, 1], [-1, -1]], [0, 0, 0]), 1),
    "facet with several neighbours": (CUT_CORNER, 7),
    "unbounded regions": (nearest_point(BOX, np.ones(4)), 9),
    "very thin regions": (nearest_point(BOX, [1e-7, 1, 0, 1]), 9),
    "rows scaled by 1e7": (nearest_point(BOX * [[1e7], [1], [1e-7], [1]], [1e7, 1, 1e-7, 1]), 9),
    "unconstrained optimum never feasible": (nearest_point([[-1, 0]], [-1], [[-1, 0]]), 1),
    "no constraints": (dpc.ParametricQP(I2, -I2, None, None, None), 1),
    "bounded feasible set": (nearest_point(BOX, np.ones(4), np.vstack([I2[::-1], 0 * I2])), None),
}


def assert_matches_brute_force(qp, law, points):
    for theta, value in zip(points, law(points, outside="nan"), strict=True):
        expected = brute_force(qp, theta)
        if expected is None:
            assert np.isnan(value).all()
            with pytest.raises(dpc.InfeasibleError):
                qp.solve(theta)
        else:
            assert_allclose(value, expected, atol=1e-8, rtol=1e-8)
            assert_allclose(qp.solve(theta).z, expected, atol=1e-8, rtol=1e-8)


def grid(parameters, values):
    """Round points, which fall on facets and vertices."""
    return np.array(list(itertools.product(values, repeat=parameters)), dtype=float)


@pytest.mark.parametrize("name", CASES)
def test_degenerate_problem_has_a_whole_and_proper_law(name):
    qp, regions = CASES[name]
    law, k = qp.explicit(), qp.F.shape[1]
    assert len(law) == (regions or len(law))
    scattered = 2 * np.random.default_rng(0).normal(size=(60, k))
    assert_matches_brute_force(qp, law, np.vstack([grid(k, [-3, -1, 0, 1, 2]), scattered]))
    assert law.verify(qp)
    assert_proper_partition(law)


def test_both_neighbours_behind_one_facet_are_found():
    law = CUT_CORNER.explicit()
    points = [[2, 1, 0.01], [1, 2, 0.01], [2, 1, -0.01], [1, 2, -0.01]]
    actual = [law.regions[i].active_set for i in law.locate(points)]
    assert actual == [(0, 1), (0, 1), (0, 2), (1, 2)]


@pytest.mark.parametrize("width", [1e-6, 1e-9, 1e-11, 1e-14])
def test_a_point_in_a_sliver_gets_its_value_and_the_search_passes_through(width):
    law = nearest_point(BOX, [1 + width, 1, -1, 1]).explicit()
    points = np.array([[1 + width / 2, 0.3], [5, 5], [-5, -5], [1, 2], [1 + width, -2]])
    assert_allclose(law(points), np.clip(points, [1, -1], [1 + width, 1]), atol=1e-9, rtol=0)


def test_an_infeasible_point_is_never_extrapolated():
    law = dpc.ParametricQP(1, 0, [1, -1], [0, -1], [1, 0]).explicit()  # θ ≤ z ≤ 1
    assert law([1.0]) == pytest.approx(1)
    assert law.locate([1 + 1e-7]) == -1
    assert np.isnan(law([1 + 1e-7], outside="nan")).all()
    with pytest.raises(dpc.InfeasibleError, match="outside every region"):
        law([1 + 1e-7])


def test_an_empty_feasible_set_is_an_error():
    with pytest.raises(dpc.InfeasibleError, match="empty"):
        nearest_point(BOX, [1, 1, -2, 1]).explicit()
    with pytest.raises(dpc.InfeasibleError, match="empty"):
        dpc.ParametricQP(1, 0, [1, -1], [0, -1], [1, 0]).explicit(domain=(2, 3))


def test_a_feasible_set_without_interior_is_an_error():
    with pytest.raises(dpc.InfeasibleError, match="no interior"):
        dpc.ParametricQP(1, 1, [0, 0], [1, -1], [0, 0]).explicit()
    with pytest.raises(dpc.InfeasibleError, match="no interior"):
        nearest_point(BOX, np.ones(4)).explicit(domain=([0, -1], [0, 1]))


@pytest.mark.thorough
@settings(max_examples=4 * settings.default.max_examples)
@given(st.integers(0, 2**31), st.integers(1, 3), st.integers(1, 2), st.integers(1, 6))
def test_small_integer_problems_agree_with_brute_force(seed, n, k, rows):
    generator, shapes = np.random.default_rng(seed), ((n, n), (n, k), (rows, n), (rows, k))
    root, F, G, E = (generator.integers(-1, 2, shape) for shape in shapes)
    d, c = generator.integers(-1, 3, rows), generator.integers(-1, 2, n)
    qp = dpc.ParametricQP(root.T @ root + np.eye(n), F, G, E, d, c)
    scattered = 2 * generator.normal(size=(20, k))
    try:
        law = qp.explicit()
    except dpc.InfeasibleError:
        assert all(brute_force(qp, theta) is None for theta in scattered)
        return
    assert_matches_brute_force(qp, law, np.vstack([grid(k, [-2, -1, 0, 1]), scattered]))
    assert_proper_partition(law)

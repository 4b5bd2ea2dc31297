"""`ParametricQP` and its online solve."""

import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import dpc

GOOD = {"H": np.eye(2), "F": [[1], [2]], "G": [[1, 0], [0, -1]], "E": [[0], [1]], "d": [1, 1]}


@given(st.integers(0, 2**31), st.integers(1, 6), st.integers(1, 12), st.integers(0, 2))
def test_solutions_meet_the_kkt_conditions(seed, n, rows, equalities):
    generator = np.random.default_rng(seed)
    root, F = generator.normal(size=(n, n)), generator.normal(size=(n, 3))
    G, E = generator.normal(size=(rows, n)), 0.1 * generator.normal(size=(rows, 3))
    d, pairs = generator.uniform(1, 2, rows), min(equalities, n, rows)
    d[:pairs], E[:pairs] = 0, 0
    G, E, d = (np.concatenate([x, -x[:pairs]]) for x in (G, E, d))
    qp = dpc.ParametricQP(root @ root.T + np.eye(n), 10 * F, G, E, d, generator.normal(size=n))
    theta = generator.uniform(-1, 1, 3)
    actual = qp.solve(theta)
    slack = E @ theta + d - G @ actual.z
    assert_allclose(qp.H @ actual.z + qp.F @ theta + qp.c, -G.T @ actual.multipliers, atol=1e-8)
    assert slack.min() > -1e-9 and actual.multipliers.min() >= 0
    assert_allclose(slack[list(actual.active_set)], 0, atol=1e-9)
    assert set(np.flatnonzero(actual.multipliers)) <= set(actual.active_set)


@pytest.mark.parametrize("seed", range(20))
def test_a_feasible_set_of_one_point_is_not_called_infeasible(seed):
    generator = np.random.default_rng(seed)
    G, point = generator.normal(size=(4, 4)), generator.normal(size=4)
    G = np.vstack([G, -G.sum(axis=0), G * (1 + 1e-12 * generator.normal(size=G.shape))])
    qp = dpc.ParametricQP(np.eye(4), np.eye(4), G, 0 * G, G @ point)
    assert_allclose(qp.solve(100 * generator.normal(size=4)).z, point, atol=1e-6)


def test_a_gap_beyond_the_tolerance_is_infeasible():
    qp = dpc.ParametricQP(1, 0, [1, -1], [0, -1], [1, 0])  # θ ≤ z ≤ 1
    assert qp.solve(1 + 1e-13).z == pytest.approx(1, abs=1e-9)
    with pytest.raises(dpc.InfeasibleError):
        qp.solve(1 + 1e-7)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"H": [[1, 0], [0, -1]]}, "not positive definite"),
        ({"H": [[1, 1], [1, 1]]}, "not positive definite"),
        ({"H": [[1, 1], [0, 1]]}, "not symmetric"),
        ({"F": [[1, 2]]}, "F has shape"),
        ({"E": [[0, 0], [1, 1]]}, "E has shape"),
        ({"d": [1, 1, 1]}, "G has shape"),
        ({"d": [1, np.nan]}, "d holds NaN"),
        ({"G": [[1, 0], [np.inf, 1]]}, "G holds inf"),
    ],
)
def test_a_malformed_problem_is_refused(changes, message):
    with pytest.raises(dpc.DataError, match=message):
        dpc.ParametricQP(**GOOD | changes)


@pytest.mark.parametrize(
    ("theta", "message"), [([np.nan], "NaN"), ([1, 2], "shape"), ([1e200], "too large")]
)
def test_a_bad_parameter_is_refused(theta, message):
    with pytest.raises(dpc.DataError, match=message):
        dpc.ParametricQP(**GOOD).solve(theta)


def test_a_problem_keeps_its_own_matrices_and_can_be_pickled():
    H = np.eye(2)
    qp = dpc.ParametricQP(**GOOD | {"H": H})
    H *= 5
    with pytest.raises(ValueError, match="read-only"):
        qp.H[0, 0] = 3
    assert_array_equal(qp.H, np.eye(2))
    assert_allclose(pickle.loads(pickle.dumps(qp)).solve(-2).z, [1, 4])


def test_the_solve_ends_where_rounding_makes_bare_quadprog_cycle():
    """In a process of its own, since nothing can interrupt quadprog."""
    script = (
        "import dpc, numpy as np\n"
        "G, d = np.hsplit(np.loadtxt('tests/fixtures/degenerate_facet.txt'), [8])\n"
        "qp = dpc.ParametricQP(np.eye(8), np.zeros((8, 28)), G, np.eye(28), np.zeros(28))\n"
        "points = d.T + 2e-14 * np.random.default_rng(0).normal(size=(5000, 28))\n"
        "print(np.ptp([qp.solve(theta).z for theta in points], axis=0).max())"
    )
    command, root = [sys.executable, "-c", script], Path(__file__).parents[2]
    assert float(subprocess.check_output(command, cwd=root, timeout=120)) < 1e-8

"""A nearly singular H gives the right answer or a DPCError, online and as a law."""

import itertools
from fractions import Fraction

import control
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import dpc
from testbed.plants import PLANTS

exact = np.vectorize(Fraction, otypes=[object])


def solved(matrix, side):
    """Gauss and Jordan's elimination in rational numbers; None if the matrix is singular."""
    rows = np.column_stack([matrix, side])
    for j in range(len(rows)):
        pivots = [i for i in range(j, len(rows)) if rows[i, j]]
        if not pivots:
            return None
        rows[[j, pivots[0]]] = rows[[pivots[0], j]]
        pivot = rows[j] / rows[j, j]
        rows -= np.outer(rows[:, j], pivot)
        rows[j] = pivot
    return rows[:, -1]


def exact_optimum(qp, theta, guess=()):
    """The point that meets the KKT conditions without any rounding; `guess` is tried first."""
    H, F, c, G, E, d, theta = map(exact, (qp.H, qp.F, qp.c, qp.G, qp.E, qp.d, theta))
    n, b = len(H), E @ theta + d
    sets = (itertools.combinations(range(len(G)), size) for size in range(n + 1))
    for held in map(list, itertools.chain([guess], *sets)):
        system = np.block([[H, G[held].T], [G[held], np.full((len(held),) * 2, Fraction(0))]])
        x = solved(system, np.concatenate([-F @ theta - c, b[held]]))
        if x is not None and all(x[n:] >= 0) and all(G @ x[:n] <= b):
            return x[:n].astype(float)
    return None


def random_matrices(seed, exponent):
    """A box and a few more rows, which z = 0 meets for every θ in the unit box."""
    rng = np.random.default_rng(seed)
    n, more = rng.integers(2, 4), rng.integers(0, 3)
    axes = np.linalg.qr(rng.normal(size=(n, n)))[0] if seed % 4 else np.eye(n)
    H = axes * 10.0 ** (-exponent * np.array([0, 1, rng.choice([0, 0.5, 1])])[:n]) @ axes.T
    F, c = rng.normal(size=(n, 2)), rng.normal(size=n) * rng.integers(2)
    if seed % 3 == 0:  # a least-squares problem: nothing pulls along the flat direction
        F, c = H @ F, H @ c
    G = np.vstack([np.eye(n), -np.eye(n), rng.normal(size=(more, n))])
    E = np.vstack([np.zeros((2 * n, 2)), rng.uniform(-0.45, 0.45, (more, 2))])
    return (H + H.T) / 2, F, G, E, np.ones(len(G)), c


def or_refusal(job, *arguments):
    try:
        return job(*arguments)
    except dpc.DPCError as error:
        assert not isinstance(error, dpc.InfeasibleError)
        return None


@pytest.mark.thorough
@given(st.integers(0, 10**6), st.integers(4, 16))
@example(448, 13)  # diagonal: a variable that costs next to nothing leaps from bound to bound
@example(20, 11)
@example(164, 12)
@example(1052, 16)
@example(2180, 13)
def test_every_answer_is_right_or_refused(seed, exponent):
    qp = or_refusal(dpc.ParametricQP, *random_matrices(seed, exponent))
    law = qp and or_refusal(qp.explicit, (-1, 1))
    assert law is not None or exponent > 6
    for theta in np.random.default_rng(seed).uniform(-1, 1, (8 if qp else 0, 2)):
        solution = or_refusal(qp.solve, theta)
        assert solution is not None or exponent > 8
        optimum = exact_optimum(qp, theta, solution.active_set if solution else ())
        if solution is not None:
            assert_allclose(solution.z, optimum, atol=2e-6)
            assert np.all(qp.G @ solution.z <= qp.E @ theta + qp.d + 1e-8)
        if law is not None:
            assert_allclose(law(theta), optimum, atol=1e-5)


@pytest.mark.thorough
@given(st.integers(0, 10**6), st.floats(0, 5), st.floats(3, 7))
@example(6280, 4.8, 4.8)
@example(2057, 4.95, 4.95)
@example(13536, 0.2, 5.2)
@example(8608, 1.6, 6.9)
def test_a_huge_linear_term_gives_a_right_law_or_none(seed, exponent, reach):
    H, F, G, E, d, c = random_matrices(seed, exponent)
    gain = 10 ** (reach - exponent)
    qp = dpc.ParametricQP(H, gain * F, G, E, d, gain * c)
    law = or_refusal(qp.explicit, (-1, 1))
    assert law is not None or reach > 4
    for theta in np.random.default_rng(seed).uniform(-1, 1, (200 if law else 0, 2)):
        assert_allclose(law(theta), qp.solve(theta).z, atol=1e-5)


@pytest.mark.parametrize("limit", [1e7, 1e9, 1e12])
def test_a_huge_domain_in_place_of_none_still_gives_the_law(limit):
    assert len(PLANTS["double_integrator_free"].mpc().explicit((-limit, limit))) == 147


@pytest.mark.parametrize("ridge", [1e-8, 1e-11, 1e-13])
def test_an_optimum_that_the_bounds_determine_is_mended_and_not_refused(ridge):
    G = np.vstack([np.eye(2), -np.eye(2), [2, -1]])
    E = np.vstack([np.zeros((4, 2)), [-1, 0]])
    H = np.outer([1, -2], [1, -2]) + ridge * np.eye(2)
    qp = dpc.ParametricQP(H, [[2, -2], [-1, 2]], G, E, np.ones(5), [0, 2])
    for theta in np.random.default_rng(0).uniform(-0.9, 0.9, (20, 2)):
        solution = qp.solve(theta)
        assert_allclose(solution.z, exact_optimum(qp, theta, solution.active_set), atol=1e-7)
        gradient = H @ solution.z + qp.F @ theta + qp.c + solution.multipliers @ G
        assert_allclose(gradient, 0, atol=1e-7)


@pytest.mark.parametrize("coupling", [1e-17, 1e-14, 1e-10])
@pytest.mark.parametrize("limit", [0.3, 0.0])
def test_a_coupling_of_rounding_size_does_not_loosen_a_bound(coupling, limit):
    """The second state is bounded, and reaches the cost through the coupling alone."""
    plant = control.ss([[0.9, coupling], [0, 0.8]], [[1], [1]], np.eye(2), 0, 1)
    bounds = {"u_bounds": (-1, 1), "du_bounds": (-1, 1), "y_bounds": (-np.inf, [np.inf, limit])}
    controller = dpc.MPCController(20, Q=[1, 0], R=0.1, **bounds).fit(plant)
    assert controller.solve([-5, -0.1], last_input=0).u == pytest.approx([limit + 0.08])

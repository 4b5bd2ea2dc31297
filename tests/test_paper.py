"""The figures, lemmas and theorems of Klädtke et al. (CDC 2022).

The paper's matrices are formed here in full, from its formulas, and the library is compared
with them.
"""

from types import SimpleNamespace

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import null_space

import dpc
from testbed.oracles import hankel_blocks
from testbed.plants import (
    COUPLED,
    DOUBLE_INTEGRATOR,
    SCALAR,
    random_plant,
    record_of,
    simulate,
    window_of,
)


@pytest.fixture(scope="module")
def first_example():
    record = control.forced_response(SCALAR.system, np.arange(7), [-0.6, 0, 0, 0, 0.5, 0.5, 1], 0.5)
    return dpc.ReducedDPCController(past=1, Phi=2 * np.eye(2), **SCALAR.options).fit(record)


def test_first_example_has_the_papers_matrices(first_example):
    expected = [[-2, 2], [0, 0], [0, 0], [0, 0], [-0.4, 2.4]]
    assert_allclose(first_example.reduction.W_p_pinv, expected, atol=1e-12)
    assert_allclose(first_example.qp.H, [[1.75, 2.5], [2.5, 3.75]], atol=1e-12)
    assert_allclose(first_example.qp.F, [[-1.34, 8.04], [-1.96, 11.76]], atol=1e-12)


def test_first_example_has_five_regions(first_example):
    laws = SCALAR.mpc().explicit(), first_example.explicit(), first_example.qp.explicit()
    assert [len(law) for law in laws] == [5, 5, 5]


def test_second_example_has_the_papers_sizes_at_the_least_data():
    sizes = DOUBLE_INTEGRATOR.from_data(samples=17).reduction
    assert (sizes.l, sizes.nu, sizes.mu) == (11, 7, 5)


@pytest.mark.parametrize(("samples", "past"), [(17, 2), (18, 2), (19, 3), (60, 6), (2000, 10)])
def test_second_example_has_33_regions_whatever_the_data(samples, past):
    assert len(DOUBLE_INTEGRATOR.from_data(samples=samples, past=past).explicit()) == 33


@pytest.fixture(scope="module", params=[(1, 1, 2, 0), (2, 1, 3, 1), (2, 2, 3, 0), (1, 3, 4, 1)])
def paper(request):
    (m, p, n, direct), generator, horizon = request.param, np.random.default_rng(1), 3
    system, lag = random_plant(generator, m, p, n, 0.95, direct)
    past, record = lag + 1, record_of(system, 60)
    U_p, Y_p, U_f, Y_f = hankel_blocks(record, past, horizon)
    W_p = np.vstack([U_p, Y_p])
    W_p_plus, V_p = np.linalg.pinv(W_p, rcond=1e-10), null_space(W_p, 1e-10)
    Phi = np.eye(m * horizon) + 0.2 * generator.normal(size=(m * horizon, m * horizon))
    K_f = V_p.T @ U_f.T @ Phi
    options = {"horizon": horizon, "R": 0.1, "u_bounds": (-0.4, 0.4), "y_bounds": (-30, 30)}
    return SimpleNamespace(
        **locals(),
        T=U_f @ V_p @ K_f,
        mpc=dpc.MPCController(**options).fit(system),
        reduced=dpc.ReducedDPCController(past=past, Phi=Phi, **options).fit(record),
        windows=[window_of(system, past, generator)[:2] for _ in range(30)],
    )


def test_lemma_1_the_past_has_rank_m_past_plus_n(paper):
    expected = paper.m * paper.past + paper.n
    assert paper.reduced.reduction.rank == np.linalg.matrix_rank(paper.W_p, 1e-8) == expected
    assert paper.reduced.reduction.nu == paper.V_p.shape[1]


def test_lemma_2_what_moves_no_input_moves_no_output(paper):
    V_f = null_space(paper.U_f @ paper.V_p, 1e-10)
    assert_allclose(paper.Y_f @ paper.V_p @ V_f, 0, atol=1e-9)
    xi, x = paper.windows[0]
    a = paper.W_p_plus @ xi + paper.V_p @ paper.generator.normal(size=paper.V_p.shape[1])
    u = (paper.U_f @ a).reshape(-1, paper.m).T
    assert_allclose(paper.reduced.predict(xi, u).T.ravel(), paper.Y_f @ a, atol=1e-8)
    assert_allclose(paper.reduced.predict(xi, u), simulate(paper.system, u, x)[0], atol=1e-8)


def test_theorem_3_beta_gives_the_optimal_inputs(paper):
    for xi, x in paper.windows:
        for beta in (paper.reduced.qp.solve(xi).z, paper.reduced.solve(xi).z):
            u_f = paper.U_f @ paper.W_p_plus @ xi + paper.T @ beta
            assert_allclose(u_f, paper.mpc.solve(x).z, atol=1e-8)


def test_lemma_4_beta_is_as_long_as_the_inputs(paper):
    rank = np.linalg.matrix_rank(paper.U_f @ paper.V_p)
    assert paper.reduced.reduction.mu == rank == paper.m * paper.horizon


def test_lemma_5_every_basis_is_that_of_some_phi(paper):
    basis = np.linalg.pinv(paper.U_f @ paper.V_p)  # the default's, for which U_f V_p K_f = I
    Phi = np.linalg.lstsq(paper.V_p.T @ paper.U_f.T, basis, rcond=None)[0]
    assert_allclose(paper.V_p.T @ paper.U_f.T @ Phi, basis, atol=1e-10)
    given, default = (
        dpc.ReducedDPCController(past=paper.past, Phi=choice, **paper.options).fit(paper.record).qp
        for choice in (Phi, None)
    )
    assert_allclose(given.H, default.H, atol=1e-8)
    assert_allclose(default.H, paper.mpc.qp.H, atol=1e-8)


def test_lemma_6_the_two_qps_are_related_by_the_data(paper):
    T, mpc, reduced = paper.T, paper.mpc.qp, paper.reduced.qp
    assert_allclose(reduced.H, T.T @ mpc.H @ T, rtol=1e-8, atol=1e-7)
    assert_allclose(reduced.G, mpc.G @ T, atol=1e-8)
    assert_allclose(reduced.d, mpc.d)
    for xi, x in paper.windows:
        free = paper.U_f @ paper.W_p_plus @ xi
        assert_allclose(reduced.F @ xi, T.T @ (mpc.F @ x + mpc.H @ free), rtol=1e-8, atol=1e-7)
        assert_allclose(reduced.E @ xi, mpc.E @ x - mpc.G @ free, atol=1e-8)


def test_lemma_7_beta_and_the_inputs_determine_each_other(paper):
    identity = np.eye(paper.m)
    bounds_on_inputs = np.kron(np.eye(paper.horizon), np.vstack([identity, -identity]))
    T = bounds_on_inputs.T @ paper.reduced.qp.G[: len(bounds_on_inputs)] / 2
    assert_allclose(T, paper.T, atol=1e-8)
    assert np.linalg.matrix_rank(T) == len(T)


def test_lemma_8_the_reduced_qp_is_strictly_convex(paper):
    values = np.linalg.eigvalsh(paper.reduced.qp.H)
    assert values[0] > 1e-8 * values[-1]


def test_theorem_9_the_multipliers_are_the_same(paper):
    found = [(paper.reduced.qp.solve(xi), paper.mpc.solve(x)) for xi, x in paper.windows]
    assert any(mpc.active_set for _, mpc in found)
    for reduced, mpc in found:
        assert_allclose(reduced.multipliers, mpc.multipliers, atol=1e-7)


def test_corollary_10_the_regions_are_the_same(paper):
    laws = paper.mpc.explicit(), paper.reduced.qp.explicit(), paper.reduced.explicit()
    mpc, beta, inputs = (sorted(region.active_set for region in law.regions) for law in laws)
    assert mpc == beta == inputs


def test_remark_a_window_off_the_subspace_is_projected(paper):
    xi = paper.generator.normal(size=len(paper.W_p))
    projected = paper.W_p @ paper.reduced.reduction.W_p_pinv @ xi
    assert np.linalg.norm(projected - xi) > 0.01
    assert_allclose(
        paper.reduced.solve(xi).inputs, paper.reduced.solve(projected).inputs, atol=1e-8
    )


@pytest.mark.parametrize("options", [{}, {"Phi": 0.5}, {"affine": True}])
def test_the_matrices_give_the_controllers_own_plan(options):
    record, rng = record_of(COUPLED, 60), np.random.default_rng(0)
    controller = dpc.ReducedDPCController(4, 3, R=1, **options).fit(record)
    xi, found = window_of(COUPLED, 3, rng)[0], controller.matrices
    solution, ones = controller.solve(xi, 1), np.ones((int("affine" in options), 54))
    a = np.linalg.pinv(np.vstack([found.W_p, ones]), 1e-10) @ np.append(xi, ones[:, 0])
    a += found.V_p @ found.K_f @ solution.z
    assert found.V_p.shape == (54, controller.reduction.nu)
    assert_allclose(found.W_p @ a, xi, atol=1e-8)
    assert_allclose(found.U_f @ a, solution.inputs.ravel("F"), atol=1e-8)
    assert_allclose(found.Y_f @ a, solution.outputs.ravel("F"), atol=1e-8)

    own = dpc.MPCController(4, 3, R=1).fit(COUPLED).matrices
    assert_allclose(own.O @ own.Gamma @ xi + own.T @ found.U_f @ a, found.Y_f @ a, atol=1e-8)
    for matrices, name, words in (own, "W_p", "with a model"), (found, "O", "MPCController's"):
        with pytest.raises(AttributeError, match=words):
            getattr(matrices, name)

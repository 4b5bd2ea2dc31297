"""The lattice form is the same function as the regions, and far smaller."""

import warnings

import control
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import dpc
from dpc.law import lattice
from dpc.law.verification import EDGE
from testbed.compiling import EVALUATE, REPLAY, UNTOUCHED, answers
from testbed.plants import COUPLED, PLANTS, run_loop
from tests.support.combinations import Case, features
from tests.support.laws import NAMES, law_named, points_of
from tests.support.marks import needs

pytestmark = needs("gcc")
SMALL_PLANTS = [name for name in PLANTS if not name.startswith("three_masses")]


def assert_same_function(folder, law, count=10_000):
    """At points inside, on and beyond the regions, and at the centre of each."""
    table = law._table
    points = np.vstack([points_of(law, count), table.parameters_at(table.centres)])
    expected, regions = law(points, outside="nan"), law.locate(points)
    actual = answers(folder, law, "double", EVALUATE, points, form="lattice")
    status, values, feasible = actual[:, 0], actual[:, 1:], regions >= 0
    assert not status[feasible].any()
    doubtful = points[(status == 0) & ~feasible]  # within rounding of the edge
    assert np.all(law.locate(doubtful + EDGE * (points[count] - doubtful)) >= 0)
    assert_array_equal(values[status != 0], UNTOUCHED)
    gains = np.abs(table.over_parameter(table.gains[table.functions[regions]])[..., :-1])
    rounding = 1e-14 * np.einsum("knj,kj->kn", gains, np.abs(points))
    span = np.diff(table.limits, axis=0)
    allowed = 1e-9 * np.where(np.isfinite(span), span, table.scales) + rounding
    assert np.all(np.abs(values - expected)[feasible] <= allowed[feasible])


@pytest.mark.parametrize("name", SMALL_PLANTS)
def test_the_lattice_of_each_plant_equals_its_law(tmp_path, name):
    assert_same_function(tmp_path, PLANTS[name].from_data().explicit().first_input())


@pytest.mark.thorough
@pytest.mark.parametrize("name", NAMES)
def test_a_loaded_law_of_any_kind_has_a_lattice(tmp_path, name):
    law_named(name).save(tmp_path / "a.law")
    assert_same_function(tmp_path, dpc.PiecewiseAffineLaw.load(tmp_path / "a.law"))


@pytest.mark.thorough
@settings(max_examples=settings().max_examples // 2)
@given(st.integers(0, 2**31), features)
def test_the_lattice_of_a_random_controller_equals_its_law(tmp_path_factory, seed, chosen):
    case = Case(seed, chosen, 1, 2)
    for controller in case.controllers()[seed % 4 :][:1]:
        bounds = {"disturbance_bounds": (-0.3, 0.3)} if case.q else {}
        law = controller.explicit(reference_bounds=(-0.2, 0.2), **bounds).first_input()
        assert_same_function(tmp_path_factory.mktemp("c"), law, 2000)


@pytest.mark.parametrize(("dtype", "tolerance"), [("double", 1e-9), ("float", 2e-4)])
def test_the_loop_around_a_lattice_matches_receding_horizon(tmp_path, dtype, tolerance):
    law, set_point = law_named("offset_free").first_input(), [1, -0.5]
    u, y = run_loop(COUPLED, dpc.RecedingHorizon(law), 30, [1, 0, -1], set_point)
    rows = np.column_stack([np.tile(set_point, (30, 1)), u.T, y.T])
    actual = answers(tmp_path, law, dtype, REPLAY, rows, form="lattice")
    assert_allclose(actual[:, 2:], u.T, rtol=0, atol=tolerance)


def test_in_float_it_has_no_hole_and_refuses_what_is_not_finite(tmp_path):
    law = law_named("paper").first_input()
    points = points_of(law, 10_000)
    points = np.vstack([np.diag([np.nan, np.inf, 3e38, 1e3]), points[law.locate(points) >= 0]])
    actual = answers(tmp_path, law, "float", EVALUATE, points, form="lattice")
    assert actual[:4, 0].tolist() == [2, 2, 2, 1] and not actual[4:, 0].any()
    assert_allclose(actual[4:, 1:], law(points[4:]), rtol=0, atol=2e-4)


def test_a_clipped_line_needs_one_piece(tmp_path):
    law = dpc.ParametricQP(1, -1, [1, -1], [0, 0], [2, 2]).explicit()
    actual = answers(tmp_path, law, "double", EVALUATE, [[-3], [1], [3]], form="lattice")
    assert_allclose(actual, [[0, -2], [0, 1], [0, 2]])


def test_it_is_far_smaller_than_the_regions(tmp_path):
    law = PLANTS["double_integrator_15"].from_data().explicit().first_input()
    with warnings.catch_warnings(action="ignore"):
        regions, terms = (law.to_c(tmp_path, "law", "float", x) for x in ("regions", "lattice"))
    assert regions.table_bytes > 15 * terms.table_bytes
    assert regions.worst_case_operations > 40 * terms.worst_case_operations


def test_limits_stop_it_and_write_nothing(tmp_path, monkeypatch, capsys):
    law = law_named("offset_free")
    with pytest.raises(dpc.LimitError, match="time_limit=0.01 s.*first_input"):
        law.to_c(tmp_path / "out", "law", form="lattice", time_limit=0.01, progress=True)
    assert "Proving the lattice" in capsys.readouterr().err
    monkeypatch.setattr(lattice, "MOST_PAIRS", 1000)
    with pytest.raises(dpc.LimitError, match="too large for a lattice"):
        law.to_c(tmp_path / "out", "law", form="lattice")
    with pytest.raises(ValueError, match="form must be"):
        law.to_c(tmp_path / "out", "law", form="tree")
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_law_with_steep_slivers_gets_a_coarser_proof_or_is_refused(tmp_path, monkeypatch):
    A = [[0, 1, 0, 0], [-2, 0, 1, 0], [0, 0, 0, 1], [1, 0, -2, 0]]
    masses = control.c2d(control.ss(A, [[0], [1], [0], [0]], [[0, 0, 1, 0]], 0), 0.5)
    controller = dpc.MPCController(12, R=0.01, u_bounds=(-1, 1), y_bounds=(-4, 4)).fit(masses)
    law = controller.explicit().first_input()
    actual, points = law.lattice(), np.random.default_rng(0).uniform(-6, 6, (20_000, 4))
    assert 1e-9 < actual.errors[0] < 2e-4 and np.sum(law.locate(points) >= 0) > 500
    assert_allclose(actual(points), law(points, outside="nan"), atol=actual.errors[0])
    monkeypatch.setattr(lattice, "ATTEMPTS", lattice.ATTEMPTS[:1])
    with pytest.raises(dpc.DPCError, match="so steep"):
        law.to_c(tmp_path, "law", form="lattice")
    assert law.to_c(tmp_path, "law", form="regions").rounding_error < 1e-4

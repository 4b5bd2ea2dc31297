"""Evaluating a law, its regions, `verify` and `first_input`."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dpc
from testbed.plants import DOUBLE_INTEGRATOR, SCALAR
from tests.support.laws import NAMES, law_named, points_of
from tests.support.partitions import assert_proper_partition, largest_ball


@pytest.mark.parametrize("name", NAMES)
def test_single_calls_batches_and_regions_agree(name):
    law = law_named(name)
    points = points_of(law, 200)
    values, places = law(points, outside="nan"), law.locate(points)
    assert_array_equal([law(x, outside="nan") for x in points], values)
    assert [law.locate(x.tolist()) for x in points] == places.tolist()
    assert_array_equal(np.isnan(values[:, 0]), places == -1)
    for x, value, place in zip(*(a[places >= 0] for a in (points, values, places)), strict=True):
        region, size = law.regions[place], 1 + np.abs(x).max()
        assert np.all(region.A @ x <= region.b + 1e-8 * size)
        assert_allclose(region.gain @ x + region.offset, value, atol=1e-8 * size)


def test_a_regions_active_set_is_the_online_one():
    controller = DOUBLE_INTEGRATOR.mpc()
    for region in controller.explicit().regions:
        assert controller.solve(largest_ball(region.A, region.b)[0]).active_set == region.active_set


def test_vertices_get_the_right_value():
    controller = DOUBLE_INTEGRATOR.mpc()
    law, count = controller.explicit(), 0
    for region in law.regions:
        for pair in map(list, itertools.combinations(range(len(region.b)), 2)):
            if abs(np.linalg.det(region.A[pair])) > 1e-6:
                vertex = np.linalg.solve(region.A[pair], region.b[pair])
                if np.all(region.A @ vertex <= region.b + 1e-11):
                    assert_allclose(law(vertex), controller.solve(vertex).inputs[0], atol=1e-8)
                    count += 1
    assert count >= 3 * 33


@pytest.mark.parametrize(
    ("xi", "message"),
    [
        (np.array([0, 0, np.nan, 0]), "NaN"),
        ([[0, 0, 0, 0], [0, np.inf, 0, 0]], "inf"),
        (np.zeros(3), "shape"),
        (np.full(4, 1e308), "too large"),
    ],
)
def test_a_bad_parameter_is_an_error_even_where_nan_is_allowed(xi, message):
    with pytest.raises(dpc.DataError, match=message):
        law_named("paper")(xi, outside="nan")


def test_verify_finds_errors_holes_and_extrapolation():
    law = DOUBLE_INTEGRATOR.mpc().explicit()
    assert law.verify(DOUBLE_INTEGRATOR.mpc(R=0.0101)).max_error > 1e-4
    wider, narrower = (law.verify(DOUBLE_INTEGRATOR.mpc(y_bounds=(-y, y))) for y in (26, 24))
    assert len(wider.holes) and not wider
    assert len(narrower.extrapolated) and not narrower
    with pytest.raises(dpc.DataError, match="not this controller's"):
        law.verify(SCALAR.mpc())


@pytest.mark.parametrize("name", NAMES)
def test_the_first_input_is_that_of_the_whole_law(name):
    law = law_named(name)
    first, points = law.first_input(), points_of(law, 5000)
    expected = law(points, outside="nan")[:, : law.layout.inputs]
    assert_allclose(first(points, outside="nan"), expected, atol=1e-9)
    assert len(first) < len(law) or len(law) == 1


def test_merged_regions_form_a_proper_partition():
    law = DOUBLE_INTEGRATOR.mpc().explicit().first_input()
    assert_proper_partition(law)
    assert law.verify(DOUBLE_INTEGRATOR.mpc())


def test_saturation_merges_to_three_regions():
    assert len(SCALAR.mpc(horizon=6, y_bounds=None).explicit().first_input()) == 3

"""The box around bounds that couple channels."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dpc
from dpc.geometry.bounds import as_limits

INF = np.inf


@pytest.mark.parametrize("units", [[1, 1], [1e-9, 1e-9], [1e9, 1e-6], [3e12, 7e12]])
@pytest.mark.parametrize(
    ("A", "b", "expected"),
    [
        ([[-1, 0], [0, -1], [1, 1]], [0, 0, 2.5], [[0, 0], [2.5, 2.5]]),
        ([[-1, 0], [0, -1], [2, 1], [1, 0]], [-1, 0, 6, 2], [[1, 0], [2, 4]]),
        ([[1, 1], [1, -1], [-1, 1], [-1, -1]], [1, 1, 1, 1], [[-1, -1], [1, 1]]),
        ([[-1, 0], [1, 1]], [0, 3], [[0, -INF], [INF, 3]]),
        ([[1, 1]], [0], [[-INF, -INF], [INF, INF]]),
    ],
)
def test_the_enclosing_box_touches_the_corners_in_any_units(A, b, expected, units):
    limits = as_limits(dpc.Polyhedron(np.divide(A, units), b), "u_bounds")
    assert_allclose(limits.enclosing_box(2) / units, expected, atol=1e-12)


@pytest.mark.parametrize(
    "bounds", [([0.1, -INF], [0.7, 3]), dpc.Polyhedron([[-1, 0], [1, 0], [0, 2]], [-0.1, 0.7, 6])]
)
def test_without_coupled_rows_the_enclosing_box_is_the_bounds(bounds):
    assert_array_equal(as_limits(bounds, "u_bounds").enclosing_box(2), [[0.1, -INF], [0.7, 3]])

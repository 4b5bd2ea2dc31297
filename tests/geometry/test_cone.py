"""The feasibility test against SciPy's linear programming."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dpc
from dpc.geometry.cone import facets, interior_point
from tests.support.partitions import largest_ball


def has_interior(rows):
    return largest_ball(-rows[:, :-1], rows[:, -1])[1] > 1e-8


@given(st.integers(0, 2**31), st.integers(1, 5), st.integers(1, 14))
def test_interiors_and_facets_of_degenerate_polyhedra(seed, dimension, count):
    rows = np.random.default_rng(seed).integers(-1, 2, (count, dimension + 1))
    rows[:, -1] += 1
    rows = np.unique(np.vstack([rows[rows[:, :-1].any(axis=1)], np.eye(1, dimension + 1)]), axis=0)
    point = interior_point(rows)
    assert (point is not None) == has_interior(rows)
    if point is not None:
        assert np.all(rows @ np.append(point, 1) > 0)
        needed = [has_interior(flip[:, None] * rows) for flip in 1 - 2 * np.eye(len(rows))]
        assert facets(rows).tolist() == needed


@given(st.integers(0, 2**31), st.integers(4, 8))
def test_rounding_at_degenerate_vertices_drops_no_facet(seed, dimension):
    """Opposite pairs of rows in a skewed basis, as bounds on signals give them."""
    generator = np.random.default_rng(seed)
    normals = np.vstack([np.eye(dimension), generator.integers(-1, 2, (2, dimension))])
    normals = np.unique(
        np.vstack([normals, -normals[generator.random(len(normals)) < 0.8]]), axis=0
    )
    exact = np.column_stack([normals, generator.integers(1, 3, len(normals))])[normals.any(axis=1)]
    rows = exact.copy()
    rows[:, :-1] = exact[:, :-1] @ generator.normal(size=(dimension, dimension))
    needed = [has_interior(flip[:, None] * exact) for flip in 1 - 2 * np.eye(len(exact))]
    assert facets(rows).tolist() == needed


def test_a_polyhedron_knows_its_points_and_checks_its_shape():
    triangle = dpc.Polyhedron([[-1, 0], [0, -1], [1, 1]], [0, 0, 1])
    assert triangle.contains([0.5, 0.5]) and not triangle.contains([0.6, 0.5])
    assert not triangle.is_empty() and dpc.Polyhedron([[1], [-1]], [0, -1]).is_empty()
    with pytest.raises(ValueError, match="shape"):
        dpc.Polyhedron(np.eye(2), [1, 2, 3])

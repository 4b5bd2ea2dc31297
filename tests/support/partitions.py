"""Checks of a law's regions that use SciPy's linear programming alone."""

import numpy as np
from scipy.optimize import linprog


def largest_ball(A, b):
    """The centre and the radius, up to 1, of the largest ball in {x : A x ≤ b}."""
    size = A.shape[1]
    bounds = [(None, None)] * size + [(None, 1)]
    rows = np.column_stack([A, np.linalg.norm(A, axis=1)])
    found = linprog(-np.eye(size + 1)[-1], rows, b, bounds=bounds).x
    return found[:-1], found[-1]


def assert_proper_partition(law, thinnest=1e-9):
    """Each region has an interior and no redundant row, and holds no other's centre."""
    regions = list(law.regions)
    for region in regions:
        centre, radius = largest_ball(region.A, region.b)
        assert radius > thinnest
        assert sum(np.all(other.A @ centre < other.b) for other in regions) == 1
        for flipped in 1 - 2 * np.eye(len(region.b)):
            assert largest_ball(flipped[:, None] * region.A, flipped * region.b)[1] > thinnest

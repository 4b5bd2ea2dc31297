"""Centres, corners, neighbours and names of regions, against linear programs and the solver."""

import pickle
from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dpc
from testbed.plants import DOUBLE_INTEGRATOR, PLANTS, SCALAR

CONTROLLERS = {
    "line": SCALAR.mpc,
    "plane": DOUBLE_INTEGRATOR.mpc,
    "unbounded": lambda: DOUBLE_INTEGRATOR.mpc(y_bounds=None),
    "space": lambda: PLANTS["triple_integrator"].mpc(horizon=4),
}


def corners_by_trying_all(A, b):
    """Of every choice of as many rows as there are dimensions."""
    choices = [list(x) for x in combinations(range(len(A)), A.shape[1])]
    points = [np.linalg.solve(A[x], b[x]) for x in choices if abs(np.linalg.det(A[x])) > 1e-9]
    return np.reshape([x for x in points if np.all(A @ x <= b + 1e-7)], (-1, A.shape[1]))


@pytest.mark.parametrize("name", CONTROLLERS)
def test_a_region_knows_its_centre_its_bounds_its_corners_and_its_neighbours(name):
    law = (controller := CONTROLLERS[name]()).explicit()
    for i, region in enumerate(law.regions):
        assert law.locate(region.centre) == i
        assert region.active == controller.solve(region.centre).active
        corners = corners_by_trying_all(region.A, region.b)
        expected = corners @ law.projection[:, :-1].T + law.projection[:, -1]
        apart = np.linalg.norm(region.vertices()[:, None] - expected, axis=2)
        assert max(*(apart.min(axis=k, initial=9).max(initial=0) for k in (0, 1))) < 1e-5
        assert all(i in law.regions[j].neighbours for j in region.neighbours)
        for a, b in zip(region.A, region.b, strict=True):
            if len(on_facet := corners[np.abs(corners @ a - b) < 1e-7]) >= law.dimension:
                assert law.locate(on_facet.mean(axis=0) + 1e-6 * a) in (-1, *region.neighbours)


def test_names_outlast_merging_a_file_and_a_pickle_and_a_bare_qp_has_rows(tmp_path):
    law = DOUBLE_INTEGRATOR.from_data().explicit().first_input()
    law.save(tmp_path / "a.law")
    names = [x.active for x in law.regions]
    assert {"u[0] ≤ 1", "u[0] ≥ -1"} <= set().union(*names)
    for other in dpc.PiecewiseAffineLaw.load(tmp_path / "a.law"), pickle.loads(pickle.dumps(law)):
        assert [x.active for x in other.regions] == names
    region = dpc.ParametricQP(H=1, F=-1, G=[1], E=[0], d=[2]).explicit().regions[1]
    assert (region.active, region.neighbours) == (("row 0",), (0,))
    assert_allclose(region.gain @ region.centre + region.offset, 2)

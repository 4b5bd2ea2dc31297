"""Problems from the literature give their known answers, from the model and from a record."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dpc
from testbed.plants import KINDS
from testbed.published import NAMES, Published
from tests.support.marks import needs_reference

pytestmark = needs_reference
WAYS = [(name, kind) for name in NAMES for kind in (None, "window", *KINDS)]
WAYS = [(name, kind) for name, kind in WAYS if name != "bemporad_siso" or kind not in KINDS]


@pytest.mark.parametrize(("name", "kind"), WAYS)
def test_the_published_points(name, kind):
    problem, compared = Published(name, kind), 0
    for point in problem.case["points"]:
        xi = problem.window(point["x"], point["last_input"]) if kind else point["x"]
        if xi is not None:
            actual = problem.controller.solve(
                xi, point["reference"], None if kind else point["last_input"], point["disturbance"]
            )
            assert_allclose(actual.u, point["u"], rtol=0, atol=1e-5)
            compared += 1
    assert compared >= (2 if name == "wood_berry" and kind else 6)


@pytest.mark.parametrize(("name", "kind"), WAYS)
def test_the_published_closed_loop_cost(name, kind):
    problem = Published(name, kind)
    run, horizon, m = problem.case["scenario"], problem.options["horizon"], len(problem.commanded)
    x, last, steps, total = np.array(run["x0"], float), np.zeros(m), run["steps"], 0.0
    disturbances = np.array(run.get("disturbance", np.zeros((0, steps))), float)
    Q, R, R_rate = (
        np.array(problem.options.get(w, np.zeros((m, m)))) for w in ("Q", "R", "R_rate")
    )
    loop = dpc.RecedingHorizon(problem.controller, problem.window(x, last) if kind else None)
    for k, r in enumerate(np.array(run["reference"], float).T):
        ahead = disturbances[
            :, np.minimum(k + np.arange(horizon if run["forecast"] else 1), steps - 1)
        ]
        u = loop.next_input(r, None if kind else x, ahead if len(ahead) else None)
        _, y, x = problem.step(x, u, ahead[:, 0])
        loop.update(u, y[problem.measured])
        total += (y - r) @ Q @ (y - r) + u @ R @ u + (u - last) @ R_rate @ (u - last)
        last = u
    assert total == pytest.approx(problem.case["closed_loop_cost"], rel=1e-6)


@pytest.mark.parametrize(("name", "kind"), [way for way in WAYS if way[0] in NAMES[:2]])
def test_the_published_number_of_regions(name, kind):
    problem = Published(name, kind)
    law = problem.controller.explicit()
    assert len(law) == problem.case["regions"] and law.verify(problem.controller, 300)

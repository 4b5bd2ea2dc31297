"""The nine plants and the fifty QPs. ``pytest --slow`` adds the slow ones."""

import numpy as np
import pytest
import quadprog
from numpy.testing import assert_allclose

import dpc
from testbed import reference
from testbed.plants import KINDS, PLANTS
from tests.support.marks import needs_reference

SAMPLES = 10_000
#: What another solver counts, for the plants on which two do not agree.
ABOUT = {"double_integrator_15": 680, "two_masses": 443, "two_masses_two_forces": 2220}
ABOUT |= {"three_masses": 5800, "three_masses_6": 87_000}
POP_COUNTS = {
    name: case.get("regions") or case.get("regions_about") or np.inf
    for name, case in reference.cases("pop").items()
}


def cases(names, slow):
    return [pytest.param(x, marks=[pytest.mark.slow] if x in slow else []) for x in names]


def assert_count(law, agreed, about):
    """Where solvers disagree on the count, it is by their thinnest regions."""
    assert len(law) == (agreed or pytest.approx(about, rel=0.15, abs=2))


def assert_whole(law, problem):
    outcome = law.verify(problem, samples=SAMPLES)
    print(law, outcome)
    assert outcome and outcome.samples == SAMPLES
    assert outcome.ill_conditioned <= 0.025 * SAMPLES


def assert_matches_bare_quadprog(law, qp):
    """At points between the regions' centres, with no allowance for conditioning."""
    generator, centres = np.random.default_rng(0), law._table.parameters_at(law._table.centres)
    ends = generator.choice(centres[np.abs(law._table.centres).max(axis=1) < 1e4], (SAMPLES, 3))
    points = np.einsum("kj,kjn->kn", generator.dirichlet(np.ones(3), SAMPLES), ends)
    # quadprog's tolerances are absolute: unscaled, it stops short of the optimum on some QPs.
    H, F, c = (x / qp.H.max() for x in (qp.H, qp.F, qp.c))
    size = np.abs(np.column_stack([qp.G, qp.E])).max(axis=1)
    G, E, d = (x.T / size for x in (qp.G, qp.E, qp.d))
    expected = [quadprog.solve_qp(H, -F @ x - c, -G, -x @ E - d)[0] for x in points]
    errors = np.abs(law(points) - expected).max(axis=1)
    assert np.all(errors <= 1e-6 * np.maximum(np.abs(expected).max(axis=1), 1))


@pytest.mark.thorough
@pytest.mark.parametrize("source", ["model", "data"])
@pytest.mark.parametrize("name", cases(PLANTS, ["three_masses_6"]))
def test_a_plants_law_is_whole(name, source):
    case = PLANTS[name]
    controller = case.mpc() if source == "model" else case.from_data()
    law = controller.explicit()
    assert_count(law, case.regions, ABOUT.get(name))
    assert_whole(law, controller)
    if source == "model":
        assert_matches_bare_quadprog(law, controller.qp)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", [name for name, case in PLANTS.items() if case.regions])
def test_every_controller_finds_the_known_count_from_data(name, kind):
    assert len(PLANTS[name].from_data(kind).explicit()) == PLANTS[name].regions


@needs_reference
@pytest.mark.parametrize("name", PLANTS)
def test_the_plants_are_the_reference_ones(name):
    our_case, theirs = PLANTS[name], reference.cases("plants")[name]
    for key in "ABCD":
        assert_allclose(getattr(our_case.system, key), theirs[key], atol=1e-9)
    assert (our_case.past, our_case.regions) == (theirs["past"], theirs.get("regions"))
    ours, given = (
        our_case.mpc().qp,
        our_case.mpc(**{key: theirs[key] for key in our_case.options}).qp,
    )
    for key in "HFGEd":
        assert_allclose(getattr(ours, key), getattr(given, key), atol=1e-12)


@needs_reference
@pytest.mark.thorough
@pytest.mark.parametrize(
    "name", cases(POP_COUNTS or ["none"], [x for x, count in POP_COUNTS.items() if count > 5000])
)
def test_a_pop_problems_law_is_whole(name):
    qp, domain = reference.pop_problem(name)
    try:
        law = qp.explicit(domain)
    except dpc.LimitError as error:
        print(error)
        assert POP_COUNTS[name] == np.inf and "max_regions=300000" in str(error)
        return
    if POP_COUNTS[name] < np.inf:
        assert_count(law, reference.cases("pop")[name].get("regions"), POP_COUNTS[name])
    assert_whole(law, qp)
    assert_matches_bare_quadprog(law, qp)

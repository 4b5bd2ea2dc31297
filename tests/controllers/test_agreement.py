"""The three controllers, their laws and CVXPY agree on random plants with random options."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import dpc
from testbed.oracles import model_optimum
from testbed.plants import KINDS, random_plant, record_of, window_of
from tests.support.combinations import features


@st.composite
def plants(draw, channels=3, states=5):
    generator = np.random.default_rng(draw(st.integers(0, 2**31)))
    m, p, n = (draw(st.integers(1, most)) for most in (channels, channels, states))
    radius, direct = draw(st.sampled_from([0.6, 0.95, 1.05, 1.2])), draw(st.booleans())
    system, observability_index = random_plant(generator, m, p, n, radius, direct)
    return generator, system, observability_index + draw(st.integers(0, 2))


def base_options(generator, system, horizon):
    p, m = system.D.shape
    root = generator.normal(size=(p, p))
    return {
        "horizon": horizon,
        "Q": root @ root.T / p + 0.1 * np.eye(p),
        "R": generator.uniform(0.1, 1, m),
        "u_bounds": (-generator.uniform(0.2, 1, m), generator.uniform(0.2, 1, m)),
        "y_bounds": (-generator.uniform(1, 4, p), generator.uniform(1, 4, p)),
    }


def fitted(system, past, options):
    """The model's controller, then the three from data."""
    samples = 2 * (system.ninputs + 1) * (past + options["horizon"] + system.nstates)
    record = record_of(system, samples)
    return [dpc.MPCController(past=past, **options).fit(system)] + [
        kind(past=past, **options).fit(record) for kind in KINDS
    ]


def check(controllers, xi, reference, expected):
    for controller in controllers:
        if expected is None:
            with pytest.raises(dpc.InfeasibleError):
                controller.solve(xi, reference)
            continue
        solution = controller.solve(xi, reference)
        actual = solution.inputs, solution.outputs, solution.cost
        for value, wanted in zip(actual, expected, strict=True):
            assert_allclose(value, wanted, rtol=0, atol=1e-6 * max(1, np.abs(wanted).max()))
        assert_allclose(solution.u, solution.inputs[:, 0], rtol=0)


@given(plants(), st.integers(2, 6), st.booleans())
def test_controllers_agree_with_cvxpy(plant, horizon, polyhedral):
    generator, system, past = plant
    options = base_options(generator, system, horizon)
    if polyhedral:
        for name, size in (("u_bounds", system.ninputs), ("y_bounds", system.noutputs)):
            rows = generator.normal(size=(2 * size + 1, size))
            options[name] = dpc.Polyhedron(rows, generator.uniform(0.5, 3, len(rows)))
    controllers = fitted(system, past, options)
    by_state = dpc.MPCController(**options).fit(system)
    for size in (0.1, 0.4, 1.0):
        xi, x, _ = window_of(system, past, generator, size)
        expected = model_optimum(system, x, options)
        check(controllers, xi, None, expected)
        check([by_state], x, None, expected)


@given(plants(), st.integers(2, 6))
def test_unique_multipliers_are_the_same_and_meet_the_kkt_conditions(plant, horizon):
    generator, system, past = plant
    options = base_options(generator, system, horizon)
    mpc, *others = fitted(system, past, options)
    qp = mpc.qp
    for size in (0.01, 0.1, 0.3, 0.6):
        xi = window_of(system, past, generator, size)[0]
        try:
            solution = mpc.solve(xi)
        except dpc.InfeasibleError:
            continue
        scale = max(1, solution.multipliers.max())
        gradient = qp.H @ solution.z + qp.F @ xi + qp.G.T @ solution.multipliers
        assert_allclose(gradient, 0, atol=1e-8 * scale)
        tight = qp.G[qp.E @ xi + qp.d - qp.G @ solution.z < 1e-7]
        if not len(tight) or np.linalg.matrix_rank(tight, 1e-4) == len(tight):
            for other in others:
                assert_allclose(
                    other.solve(xi).multipliers, solution.multipliers, atol=1e-6 * scale
                )


def with_features(generator, system, horizon, chosen):
    m = system.ninputs
    extras = {
        "R_rate": generator.uniform(0.1, 1, m),
        "du_bounds": (-generator.uniform(0.2, 0.8, m), generator.uniform(0.2, 0.8, m)),
        "soft_outputs": 10 ** generator.uniform(0, 2),
        "control_horizon": int(generator.integers(1, horizon)),
        "offset_free": True,
    }
    options = base_options(generator, system, horizon) | {
        x: extras[x] for x in extras if x in chosen
    }
    return options | ({"R": 0, "R_rate": extras["R_rate"]} if "offset_free" in chosen else {})


@pytest.mark.thorough
@given(plants(), st.integers(2, 6), features)
def test_any_combination_of_options_agrees_with_cvxpy(plant, horizon, chosen):
    generator, system, past = plant
    options, past = with_features(generator, system, horizon, chosen), past + 1
    controllers, (p, m) = fitted(system, past, options), system.D.shape
    previews = (None, generator.normal(size=p), generator.normal(size=(p, horizon)))
    for size, reference in zip((0.6, 0.3, 0.1), previews, strict=True):
        xi, x, last = window_of(system, past, generator, size)
        offsets = 0.0, 0.0
        if "offset_free" in chosen:  # the window shows the disturbances, and nothing else does
            offsets = 0.1 * generator.normal(size=m), 0.1 * generator.normal(size=p)
            xi += np.concatenate([np.tile(-offsets[0], past), np.tile(offsets[1], past)])
            last = last - offsets[0]
        wanted = 0.0 if reference is None else reference
        check(controllers, xi, reference, model_optimum(system, x, options, wanted, last, offsets))


@pytest.mark.thorough
@given(plants(channels=2, states=3), st.integers(2, 3), features, st.booleans())
def test_any_combination_of_options_agrees_with_its_law(plant, horizon, chosen, tracks):
    generator, system, past = plant
    horizon = 2 if system.D.size > 1 else horizon  # the laws of larger plants take minutes
    options, past = with_features(generator, system, horizon, chosen), past + 1
    set_point = generator.uniform(-1, 1, system.noutputs)
    asked = {"reference_bounds": (-1, 1)} if tracks else {"reference": set_point}
    windows = [window_of(system, past, generator, size)[0] for size in np.geomspace(0.03, 2, 20)]
    for controller in fitted(system, past, options):
        law = controller.explicit(**asked)
        assert law.verify(controller, samples=100)
        for xi in windows:
            value = law(xi, set_point if tracks else None, outside="nan")
            if np.isnan(value).any():
                check([controller], xi, set_point, None)
            else:
                assert_allclose(value, controller.solve(xi, set_point).inputs.T.ravel(), atol=1e-6)

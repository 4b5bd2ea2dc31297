"""Any combination of options gives one answer on every path, or is refused with its reason."""

import copy
import pickle
import shutil

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import dpc
from testbed.compiling import answers
from tests.support.combinations import Case, features, main_path
from tests.support.problems import optimum

STEP = """
    real x[LAW_MEASURED + LAW_OUTPUTS + LAW_DISTURBANCES + %d], out[1 + LAW_INPUTS];
    const real *r = x + LAW_MEASURED, *d = r + LAW_OUTPUTS, *bounds = d + LAW_DISTURBANCES;
    law_state state;
    law_init(&state, 0);
    (void)bounds;
    while (fread(x, sizeof x, 1, stdin)) {
        out[0] = (real)law_step(&state, x, r, %s out + 1);
        fwrite(out, sizeof out, 1, stdout);
    }
"""
STATUSES = {"optimal": 0, "hold": 1, "startup": 3, "bridged": 6}


# A random plant need not allow the peak that is asked for.
pytestmark = pytest.mark.filterwarnings("ignore:(max_sensitivity|input_noise)")


@given(st.integers(0, 2**31), features, st.integers(2, 5))
def test_the_controllers_agree_with_cvxpy(seed, chosen, horizon):
    assert_agree_with_cvxpy(Case(seed, chosen, 2, horizon), horizon, 2e-5)


@settings(max_examples=settings().max_examples // 2)
@given(st.integers(0, 2**31), main_path)
@example(0, {"max_sensitivity", "current_output"})
@example(1, {"max_sensitivity", "current_output", "noisy"})
def test_on_the_plants_own_windows_a_design_for_loads_or_slight_noise_changes_no_plan(seed, chosen):
    assert_agree_with_cvxpy(Case(seed, chosen, 1, 4), 4, 2e-3 if "noisy" in chosen else 2e-5)


def assert_agree_with_cvxpy(case, horizon, tolerance):
    controllers, rng = case.controllers(), case.rng
    for size, columns in ((0.3, 0), (0.15, 1), (0.05, horizon)) if controllers else ():
        xi, x, last, offsets = case.situation(size)
        r, d = (size * rng.normal(size=(count, columns or 1)) for count in (case.m, case.q))
        arguments = {"reference": case.without_unweighted(r), "disturbance": d if case.q else None}
        bounds, output = case.bounds(columns or 1), case.output(x, offsets)
        arguments = (arguments if columns else {}) | bounds | {"output": output}
        if not columns:
            r, d = 0 * r, last[case.given, None]
        r, d = (np.broadcast_to(values, (len(values), horizon)) for values in (r, d))
        options = case.options | bounds
        expected = optimum(case.system, options, x, last[case.commanded], r, d, offsets)
        for controller in controllers:
            if expected is None:
                with pytest.raises(dpc.InfeasibleError):
                    controller.solve(xi, **arguments)
                continue
            solution = controller.solve(xi, **arguments)
            assert_allclose(solution.inputs, expected[0], atol=tolerance)
            assert_allclose(
                solution.outputs, expected[1], atol=tolerance * max(1, np.abs(expected[1]).max())
            )
            predicted = controller.predict(
                xi, solution.inputs, arguments.get("disturbance"), output
            )
            assert_allclose(predicted, solution.outputs, atol=1e-7)


@pytest.mark.thorough
@settings(max_examples=settings().max_examples // 2)
@given(st.integers(0, 2**31), features | main_path)
def test_the_law_its_file_the_loop_the_block_and_c_agree(tmp_path_factory, seed, chosen):
    case, folder = Case(seed, chosen, 1, 2), tmp_path_factory.mktemp("paths")
    controllers = case.controllers()
    if controllers:
        controller = controllers[seed % 4]
        m, q, steps = case.m, case.q, case.past + 5
        r, d = (
            np.r_[0.02 * case.rng.normal(), np.full(m - 1, 0.01)],
            0.02 * case.rng.normal(size=(steps, q)),
        )
        lower, upper = np.r_[-0.2, r[1:]], np.r_[0.2, r[1:]]
        law = controller.explicit(
            reference_bounds=(lower, upper), disturbance_bounds=(-0.3, 0.3) if q else None
        )
        assert law.verify(controller, 100)
        law.save(folder / "a.law")
        policies = (
            controller,
            pickle.loads(pickle.dumps(controller)),
            law,
            dpc.PiecewiseAffineLaw.load(folder / "a.law"),
        )
        r, lost = case.without_unweighted(r), case.past + 2
        if not controller.takes_any_window:
            with pytest.raises(dpc.DataError, match="DeePC on exact data"):
                dpc.RecedingHorizon(controller, bridge=1)
            lost = None
        riding = {"fallback": "hold", "bridge": int(bool(lost))}
        u, y, statuses = closed_loop(case, controller, r, d, lost, {})
        for policy in policies:
            loop = dpc.RecedingHorizon(policy, **riding)
            for k, now in enumerate(d if q else [None] * steps):
                output = y[k] if controller.current_output else None
                assert_allclose(loop.next_input(r, None, now, output), u[k], atol=1e-6)
                loop.update(u[k], y[k], now)
                assert loop.status == statuses[k]

        signals = np.hstack([y, np.tile(r, (steps, 1)), d])
        for policy in (controller, law):
            block, state = policy.to_iosystem(True, **riding), 0
            for k, ports in enumerate(signals):
                state = np.zeros(block.nstates) + state
                assert_allclose(block.output(k, state, ports), u[k], atol=1e-6)
                state = block.dynamics(k, state, ports)

        def assert_c_follows(policy, bounds, **options):
            u, y, statuses = closed_loop(case, controller, r, d, lost, bounds)
            flat = np.tile(np.ravel([*bounds.values()]), (steps, 1))
            body = STEP % (flat.shape[1], "d," * bool(q) + "bounds," * bool(bounds))
            rows = np.hstack([y, np.tile(r, (steps, 1)), d, flat])
            actual = answers(folder, policy, "double", body, rows, bridge=1, **options)
            assert actual[:, 0].tolist() == [STATUSES[x] for x in statuses]
            assert_allclose(actual[:, 1:], u, atol=1e-6)

        if shutil.which("gcc"):
            bounds = case.bounds(1)
            assert_c_follows(law.first_input(), {})
            assert_c_follows(controller, bounds, reference=True, adjustable=bounds)


def closed_loop(case, controller, r, d, lost, bounds):
    """The inputs, the readings and the statuses under `step`, with the reading at `lost` lost."""
    loop, rows = dpc.RecedingHorizon(controller, fallback="hold", bridge=int(bool(lost))), []
    system, (u_level, y_level) = case.system, case.levels
    x = 0.3 * np.random.default_rng(0).normal(size=system.nstates)
    for k, now in enumerate(d):
        every, now = np.zeros(case.m + case.q), now if case.q else None
        every[case.given] = now
        y = (system.C @ x + y_level)[case.measured] * (np.nan if k == lost else 1)
        every[case.commanded] = copy.copy(loop).step(y, r, now, **bounds)  # for a direct term
        y += (system.D @ (every + u_level))[case.measured]
        rows.append((loop.step(y, r, now, **bounds), y, loop.status))
        x = system.A @ x + system.B @ (every + u_level)
    return map(np.array, zip(*rows, strict=True))
